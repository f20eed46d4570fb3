"""The settings of NUTS. This module imports no JAX, so any call can check them."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from calsolve.linalg import checks

SamplerOptions: TypeAlias = Mapping[str, Any]
"""The user's ``sampler``: some of the fields of :class:`Settings`."""


class Settings(NamedTuple):
    """Each field is described in :func:`calsolve.fit`."""

    chains: int = 4
    draws: int = 1000
    warmup: int = 500
    target_accept: float = 0.9
    max_tree_depth: int = 10
    dense_mass: bool = False

    def updated(self, options: SamplerOptions | None) -> "Settings":
        """These settings with the user's in their place, checked."""
        if not isinstance(options, Mapping | None):
            raise TypeError(
                "sampler must be a dict, such as {'target_accept': 0.95}, not "
                f"{type(options).__name__}."
            )
        if unknown := [name for name in options or () if name not in self._fields]:
            raise ValueError(
                f"sampler has no option {unknown[0]!r}. Choose from {', '.join(self._fields)}."
            )
        new = self._replace(**options or {})
        new = Settings(
            checks.integer("chains", new.chains, 2),
            checks.integer("draws", new.draws, 4),
            checks.integer("warmup", new.warmup, 1),
            checks.probability("target_accept", new.target_accept),
            checks.integer("max_tree_depth", new.max_tree_depth, 1),
            bool(new.dense_mass),
        )
        steps = new.chains * (new.warmup + new.draws)
        checks.require_memory(16 * steps, f"Taking {steps:,} draws", "Ask for fewer.")
        return new


DEFAULT = Settings()
