"""Acting on JAX once it is imported, without importing it, which is slow.

JAX would also read options from environment variables, but every child process would inherit those.
"""

import importlib.util
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType


class _Hook:
    """An import hook that calls ``action`` right after JAX loads."""

    def __init__(self, action: Callable[[], None]) -> None:
        self.action, self.searching = action, False

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_act(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == name and self in sys.meta_path:
                sys.meta_path.remove(self)
                self.action()

        spec.loader.exec_module = execute_and_act  # type: ignore[method-assign]
        return spec


def with_jax(action: Callable[[], None]) -> None:
    """Call ``action`` now if JAX is loaded, and otherwise as soon as it is."""
    if sys.modules.get("jax") is not None:
        action()
    else:
        sys.meta_path.insert(0, _Hook(action))


def configure_jax(**options: object) -> None:
    def configure() -> None:
        for option, value in options.items():
            sys.modules["jax"].config.update(option, value)

    with_jax(configure)


def register_waiting_pytrees() -> None:
    if register := getattr(sys.modules.get("calsolve.linalg.pytree"), "register_nodes", None):
        register()
