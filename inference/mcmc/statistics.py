"""One number for each observed vector, which ArviZ's predictive checks need.

A vector has one log likelihood, so LOO-PIT needs one observed number beside it. And a plot of the
components pools them, which hides that the sizes of whole errors vary more than a model allows.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import ExpandedDistribution, MaskedDistribution

from calsolve.inference.mcmc.sites import Site
from calsolve.linalg.vectors import Values
from calsolve.models.distributions import SubspaceNormal, SubspaceStudent

SUFFIX = "_log_norm"
"""What a statistic's name adds to that of its site."""


def vector_axes(observed: dict[str, Site]) -> dict[str, int]:
    """For a model of solves, how many last axes of each observed site make up one vector."""
    plates = {frame.name for site in observed.values() for frame in site["cond_indep_stack"]}
    counts = {name: site["fn"].event_dim for name, site in observed.items()}
    if "error" in observed and jnp.ndim(observed["error"]["value"]) == 2:
        counts["error"] = 1  # even if its components are in a plate
    elif "solve" not in plates:
        return {}
    return {name: count for name, count in counts.items() if count}


def log_norm(site: Site, axes: int) -> Callable[[Values], Array]:
    """log ‖x‖, or for a law on a subspace ½ log Z, where Z = xᵀΨ†x is the paper's statistic."""
    law = site["fn"]
    while isinstance(law, ExpandedDistribution | MaskedDistribution):
        law = law.base_dist

    def statistic(x: Values) -> Array:
        if isinstance(law, SubspaceNormal | SubspaceStudent):
            return jnp.log(law.covariance.quadratic(x - law.loc)) / 2
        return jnp.log(jnp.square(x).sum(tuple(range(-axes, 0)))) / 2

    return statistic
