"""Compiled code that is reused for the same computation, and never for the same function object.

``jax.jit`` knows a function by its identity, so it misses a change in anything that the function
reads besides its array arguments. Here the function is traced anew each time, which is cheap. The
arrays that it read become inputs, and the text of what is left is the key to the compiled code.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from calsolve.linalg.deferred import require_jax
from calsolve.linalg.tracing import concrete_unless, is_traced

KEPT = 16
"""The most compiled programs kept. The one least recently used is freed first."""

WORTH_OPTIMISING = 1e9
"""The arithmetic from which optimised machine code wins back the seconds that it takes to make."""


@dataclass(frozen=True)
class _Code:
    """A traced function of its constants and arguments. Equal codes compute the same."""

    digest: bytes | None
    inputs: Any
    outputs: Any
    jaxpr: Any = field(compare=False)

    def __call__(self, constants: list[Any], *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.outputs, results)


class Program:
    """``function`` as it is now, for arguments shaped like ``args``, which are pytrees of arrays.

    Later changes to its globals, its closure or the objects that it reads do not reach it.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        require_jax()
        # JAX keeps traces by function, so it must be given one that it has never seen.
        traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        self._constants = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
        digest = _digest(traced.jaxpr, self._constants, jax.tree.leaves(args))
        structures = jax.tree.structure(args), jax.tree.structure(shapes)
        self._code = _Code(digest, *structures, traced.jaxpr)

    def jit(
        self, driver: Callable[..., Any], *static: Hashable, calls: float = 1
    ) -> Callable[..., Any]:
        """Compile ``driver(function, *static, *inputs)`` as a function of ``inputs``.

        ``driver`` is known by its identity, so it must depend on its arguments alone. ``calls`` is
        about how often the function will run in all, which decides how hard the compiler tries.
        """
        build = _jit if self._code.digest is None else _shared_jit
        optimise = calls * _work(self._code.jaxpr) > WORTH_OPTIMISING
        return functools.partial(build(self._code, driver, optimise, *static), self._constants)


def jit(function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """Compile ``function`` as it is now, for arguments shaped like ``args``."""
    return Program(function, *args).jit(_apply)


def evaluate(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)`` in NumPy arrays, by one program. Eager JAX would compile each step."""
    return jax.device_get(jit(function, *args)(*args))


def _work(jaxpr: Any) -> float:
    """About how many arithmetic operations one run takes."""
    total = 0.0
    for step in jaxpr.eqns:
        size = max((getattr(x.aval, "size", 1) for x in (*step.invars, *step.outvars)), default=1)
        inner = sum(map(_work, jaxprs_in_params(step.params))) * step.params.get("length", 1)
        total += inner or size * (100 if step.primitive.name.startswith("random") else 1)
    return total


def _apply(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


def _jit(
    code: _Code, driver: Callable[..., Any], optimise: bool, *static: Hashable
) -> Callable[..., Any]:
    def run(constants: list[Any], *inputs: Any) -> Any:
        return driver(functools.partial(code, constants), *static, *inputs)

    alone, nested = jax.jit(run, compiler_options={} if optimise else _hasty()), jax.jit(run)

    def call(*inputs: Any) -> Any:
        with concrete_unless(inputs):  # only the outermost program may have options
            return (nested if is_traced(inputs) else alone)(*inputs)

    return call


def _hasty() -> dict[str, Any]:
    """The options with which XLA compiles in about a third of the time."""
    slow_emitters = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return {"xla_backend_optimization_level": 0, **slow_emitters}


_shared_jit = functools.lru_cache(KEPT)(_jit)


def _digest(jaxpr: Any, constants: list[Any], leaves: list[Any]) -> bytes | None:
    """A hash of the lowered program, or ``None`` if its text does not say all that it does."""

    def run(constants: list[Any], leaves: list[Any]) -> Any:
        return jax.core.eval_jaxpr(jaxpr, constants, *leaves)

    text = jax.jit(run, keep_unused=True).lower(constants, leaves).as_text()
    # The text names neither the Python function behind a callback, nor the value of a constant
    # that JAX has chosen to pass as a hidden argument.
    if re.search("callback|host_transfer|dense_resource|jax.const", text):
        return None
    return hashlib.sha256(text.encode()).digest()
