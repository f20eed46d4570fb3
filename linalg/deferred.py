"""JAX, imported when it is first used.

Importing JAX takes longer than most solves, and a solve with a concrete matrix needs none of it.
Modules on the way of such a solve take these names from here. In a process where JAX would
hang or crash, they raise an error instead.
"""

import functools
import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

import llvmlite.binding as llvm

__all__ = ["Array", "jax", "jax_is_loaded", "jnp", "lax", "may_compile", "require_jax"]


def jax_is_loaded() -> bool:
    """If it is not, no value can be a JAX array, let alone a traced one."""
    return sys.modules.get("jax") is not None


@functools.cache
def may_compile() -> bool:
    """Whether memory may be made executable. A hardened service can forbid that."""
    try:
        llvm.check_jit_execution()
    except OSError:
        return False
    return True


_lost_its_threads = False
"""Whether this process was forked from one in which JAX had started."""


def require_jax() -> None:
    """Refuse to compute with JAX where it would hang, or kill the process."""
    if _lost_its_threads:
        raise RuntimeError(
            "This needs JAX, which hangs in a process that was forked after JAX had started. Start "
            "the workers with multiprocessing.get_context('spawn') or 'forkserver'."
        )
    if not may_compile():
        raise RuntimeError(
            "This needs JAX, which compiles code, and this process may not make memory executable. "
            "Lift that limit (systemd's MemoryDenyWriteExecute, or SELinux's deny_execmem), or "
            "keep to solves and their intervals, which need no JAX."
        )


_INSPECTING = {"Array", "config", "core", "default_backend", "dtypes", "tree", "tree_util"}
"""The names in ``jax`` that compute nothing, and so are safe in any process."""


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    def _after_fork(self) -> None:
        global _lost_its_threads
        bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
        if bridge and getattr(bridge, "backends_are_initialized", lambda: True)():
            _lost_its_threads, self.__dict__ = True, {"_name": self._name}

    def __reduce__(self) -> tuple[Any, ...]:
        """As the module itself, and not the names that it has kept, of which some do not pickle."""
        return importlib.import_module, (self._name,)

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # tools that inspect a module's contents ask for these
            raise AttributeError(attribute)
        if attribute not in _INSPECTING:
            require_jax()
        setattr(self, attribute, value := getattr(importlib.import_module(self._name), attribute))
        return value


class _StandIn(type):
    def __instancecheck__(cls, value: object) -> bool:
        return jax_is_loaded() and isinstance(value, jax.Array)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    from jax import Array, lax
else:
    jax, jnp, lax = _Module("jax"), _Module("jax.numpy"), _Module("jax.lax")

    class Array(metaclass=_StandIn):
        """``jax.Array``, for annotations and ``isinstance``."""
