"""Integrals over one or two positive latent sites of a model, far more exact than MCMC."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from scipy import special

from calsolve.inference.core.options import Prior
from calsolve.inference.mcmc import programs
from calsolve.inference.mcmc.sites import Sites
from calsolve.linalg.vectors import Values
from calsolve.models import Experiment


def log_terms(model: Prior, data: Experiment, logs: Sites) -> list[Values]:
    """The terms of the joint log density of the data and the logs of the latent sites."""
    values = {name: jnp.exp(x) for name, x in logs.items()}
    sites = handlers.trace(handlers.substitute(model, data=values)).get_trace(data).values()
    terms = [site["fn"].log_prob(site["value"]) for site in sites if site["type"] == "sample"]
    return [*terms, *logs.values()]


def nodes(count: int) -> tuple[Values, Values]:
    """Offsets from −700 to 700 that are dense near 0, and the logs of their weights."""
    u = np.linspace(-1, 1, count) * np.arcsinh(700 / 1e-3)
    return 1e-3 * np.sinh(u), np.log(1e-3 * np.cosh(u) * (u[1] - u[0]))


def _finite(values: Array) -> Values:
    return np.where(np.isfinite(values), values, -np.inf)


def log_integrals(log_density: Callable[[Array], Array], count: int) -> Values:
    """log ∫ exp(log_density) for each of ``count`` densities on the line, side by side."""
    evaluate = programs.jit(jax.vmap(log_density), np.zeros((505, count)))
    (offsets, weights), centre = nodes(505), np.zeros(count)
    for _ in range(5):  # each pass centres the nodes better
        points = centre + offsets[:, None]
        values = _finite(evaluate(points))
        centre = points[values.argmax(axis=0), np.arange(count)]
    return np.asarray(special.logsumexp(values + weights[:, None], axis=0))


def posterior(
    model: Prior, data: Experiment, shapes: Mapping[str, Sequence[int]]
) -> tuple[Sites, Values]:
    """Values of latent sites that each hold one number, and the posterior weight of each."""
    offsets, weights = nodes(20_001 if len(shapes) == 1 else 301)
    grid, weights = (
        np.stack(np.meshgrid(*[x] * len(shapes)), -1).reshape(-1, len(shapes))
        for x in (offsets, weights)
    )

    def sites(point: Values) -> Sites:
        return {
            n: point[..., i].reshape(*point.shape[:-1], *s)
            for i, (n, s) in enumerate(shapes.items())
        }

    joint = jax.vmap(lambda x: sum(t.sum() for t in log_terms(model, data, sites(x))))
    evaluate = programs.jit(joint, grid)
    centre = np.zeros(len(shapes))
    for _ in range(4):
        points = centre + grid
        values = _finite(evaluate(points))
        centre = points[values.argmax()]
    kept = values > values.max() - 60
    return sites(np.exp(points[kept])), special.softmax(values[kept] + weights[kept].sum(axis=1))
