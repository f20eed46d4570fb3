"""Reading a NumPyro model's sites: their values, densities and plates."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import Unit
from numpyro.infer import init_to_feasible

from calsolve.linalg.vectors import Values

Result = TypeVar("Result")
Model: TypeAlias = Callable[..., Any]
Site: TypeAlias = dict[str, Any]
"""NumPyro's record of one site."""
Sites: TypeAlias = dict[str, Values]
"""Values by the name of their site."""


def run(model: Model, *args: Any, free: tuple[str, ...] = ()) -> dict[str, Site]:
    """All of the model's sites, at a point that draws from no prior but at ``free`` sites."""

    def value(site: Site) -> Any:
        return None if site.get("name") in free else init_to_feasible(site)

    feasible = handlers.substitute(handlers.seed(model, 0), substitute_fn=value)
    return dict(handlers.trace(feasible).get_trace(*args))


def trace(model: Model, *args: Any, free: tuple[str, ...] = ()) -> dict[str, Site]:
    """The sample sites among those."""
    sites = run(model, *args, free=free)
    return {name: site for name, site in sites.items() if site["type"] == "sample"}


def abstractly(function: Callable[..., Result], *args: Any) -> Result:
    """``function(*args)`` with no arithmetic done. Its result must hold no array."""
    results = []
    jax.eval_shape(lambda *args: results.append(function(*args)), *args)
    return results[0]


def log_density(site: Site) -> Array:
    """The site's term in the joint log density, with its batch shape."""
    term = site["fn"].log_prob(site["value"])
    return jnp.asarray(term if site["scale"] is None else site["scale"] * term)


def bare_law(site: Site) -> Any:
    """The site's distribution, without the masks and the broadcasting that handlers add."""
    law = site["fn"]
    while type(law).__name__ in ("ExpandedDistribution", "MaskedDistribution"):
        law = law.base_dist
    return law


def is_factor(site: Site) -> bool:
    """Whether it comes from ``numpyro.factor``."""
    return isinstance(bare_law(site), Unit)


def plate_axes(site: Site) -> dict[str, int]:
    """For each plate around a site, the axis of its value that runs along that plate."""
    if site["type"] not in ("sample", "deterministic"):
        return {}
    shape, frames = jnp.shape(site["value"]), site.get("cond_indep_stack", ())
    # A deterministic site does not say how many of its last axes make up one event.
    events = [site["fn"].event_dim] if "fn" in site else range(len(shape))
    for event in events:
        axes = {frame: len(shape) - event + frame.dim for frame in frames}
        axes = {frame: i for frame, i in axes.items() if i >= 0 and shape[i] == frame.size}
        if len(axes) == len(frames) or "fn" in site:
            return {frame.name: i for frame, i in axes.items()}
    return {}


def in_plate(site: Site) -> bool:
    """Whether it lies in the plate "solve"."""
    return any(frame.name == "solve" for frame in site.get("cond_indep_stack", ()))


def per_solve(term: Array, site: Site) -> Array:
    """A term with the batch shape of a site in the plate "solve", summed to shape (count,)."""
    (frame,) = (frame for frame in site["cond_indep_stack"] if frame.name == "solve")
    term = jnp.broadcast_to(term, jnp.broadcast_shapes(term.shape, site["fn"].batch_shape))
    return jnp.moveaxis(term, frame.dim, 0).reshape(frame.size, -1).sum(axis=1)


def flat(sites: Sites) -> Sites:
    """Draws with the axes of chain and draw made one."""
    return {name: x.reshape(-1, *x.shape[2:]) for name, x in sites.items()}
