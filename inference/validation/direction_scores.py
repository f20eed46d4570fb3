"""A vector model's held-out predictive law for gᵀe, the error along a direction g.

Densities of whole vectors cannot be compared, since priors live on different subspaces. Those of
the one number gᵀe can.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax
from jax.scipy import stats
from jax.scipy.special import logsumexp
from numpyro.distributions import StudentT
from scipy import special

from calsolve.inference import seeds
from calsolve.inference.core.options import Prior
from calsolve.inference.mcmc import conditioning, prediction, programs, sites
from calsolve.inference.mcmc.axes import tree_name
from calsolve.inference.mcmc.conditioning import Forecast
from calsolve.inference.mcmc.layout import Layout
from calsolve.inference.mcmc.sites import Sites
from calsolve.inference.seeds import Seed
from calsolve.inference.validation import scores, trees
from calsolve.linalg.vectors import Values, norm
from calsolve.models import Experiment, SubspaceNormal, SubspaceStudent

SIMULATIONS, SIMULATED = 200, 200
"""The draws of a solve's own sites and error, and how many draws of the shared sites get those."""

RESOLUTION = 1e-8
"""No law of gᵀe is narrower than this share of ‖g‖‖e‖, so one with no variance has a density."""


class DirectionScores(NamedTuple):
    """The log density of gᵀe, and whether its central 90% interval held, by solve and direction."""

    log_density: Values
    held: Values


def score_along(
    model: Prior, data: Experiment, tree: xr.DataTree, G: Values, seed: Seed
) -> DirectionScores | None:
    """Score each gᵀe as if the fit had not seen its solve. A model of log ‖e‖ gives ``None``.

    Args:
        tree: What ``scores.score`` gave for this model and data.
        G: The directions, shaped (directions, n).
    """
    layout = Layout.of(model, data)
    if layout.target != "error":
        return None
    shared = sites.flat({n: np.asarray(tree["posterior"][tree_name(n)]) for n in layout.shared})
    data, key = scores.in_euclidean_norm(data), seeds.key(seed, "directions")
    log_density, below = _given_shared(model, data, layout, shared, np.asarray(G, float), key)
    log_density = np.maximum(np.nan_to_num(log_density, nan=-np.inf), trees.LEAST)
    weights = np.full(log_density.shape, 1 / len(log_density))
    if layout.observes_target:  # else no error was fitted, so each is held out already
        weights = special.softmax(-log_density, axis=0)
    weights = np.minimum(weights, len(weights) ** -0.5)  # Ionides's truncation
    weights /= weights.sum(axis=0)
    level = (weights * below).sum(axis=0)
    held = (level >= 0.05) & (level <= 0.95)
    return DirectionScores(special.logsumexp(log_density, axis=0, b=weights), held)


def _given_shared(
    model: Prior, data: Experiment, layout: Layout, shared: Sites, G: Values, key: Array
) -> tuple[Values, Values]:
    """The log density and distribution function at each gᵀe, shaped (draws, solves, directions)."""
    errors, forecast = np.asarray(data.error), Forecast.of(model, data)
    at, least = errors @ G.T, np.maximum(RESOLUTION * np.outer(norm(errors.T), norm(G.T)), 1e-300)

    def has_formula() -> bool:
        first, point = {name: x[0] for name, x in shared.items()}, np.zeros(forecast.dimension)
        site, _ = forecast.draw(first, data, forecast.neutral(data), point, key)
        return type(sites.bare_law(site)) in (SubspaceNormal, SubspaceStudent)

    is_exact = sites.abstractly(has_formula)
    count = max(map(len, shared.values()), default=1)
    if is_exact and shared and not layout.own:

        def exact(values: Sites) -> tuple[Array, Array]:
            law = sites.bare_law(prediction.target(model, values, data, key))
            return _marginal(law, G, at, least)

        batch = scores.batch_size(count, 20)
        found: tuple[Values, Values] = programs.evaluate(
            lambda shared: lax.map(exact, shared, batch_size=batch), shared
        )
        return found

    length = SIMULATIONS if shared else 20 * SIMULATIONS
    noise = conditioning.student_noise(length, forecast.dimension)
    kept = np.linspace(0, count - 1, min(count, SIMULATED), dtype=int)

    def simulate(shared: Sites, key: Array) -> tuple[Array, Array]:
        def run(row: tuple[Sites, Array]) -> tuple[Array, Array]:
            def one(inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array] | Array, Array]:
                site, weight = forecast.draw(row[0], data, proposal, *inputs)
                if is_exact:
                    return _marginal(sites.bare_law(site), G, at, least), weight
                return site["value"] @ G.T, weight

            found, logs = lax.map(one, (noise, keys), batch_size=50)
            logs = scores.normalised(logs)[..., None]
            if not is_exact:
                centres, width = scores.kernels(found, logs)
                width = jnp.maximum(width, least)
                found = (
                    stats.logistic.logpdf(at, centres, width),
                    stats.logistic.cdf(at, centres, width),
                )
            density, below = (jnp.where(logs > -jnp.inf, x, 0.0) for x in found)
            return logsumexp(density + logs, axis=0), (jnp.exp(logs) * below).sum(axis=0)

        # The same keys for every draw, so that the density is smooth in the shared sites.
        proposal, keys = forecast.propose(shared, data, key), jax.random.split(key, length)
        results: tuple[Array, Array] = lax.map(run, (shared, kept))
        return results

    density, below = programs.evaluate(simulate, {n: x[kept] for n, x in shared.items()}, key)
    return density, below


def _marginal(
    law: SubspaceNormal | SubspaceStudent, G: Values, at: Values, least: Values
) -> tuple[Array, Array]:
    """The log density and distribution function of each gᵀe, with a scale of ``least`` or more."""
    space = law.covariance
    noise = jnp.zeros((len(G), *(space.batch_shape or (1,)), space.shape[1]))
    along = np.broadcast_to(G[:, None], (*noise.shape[:2], G.shape[1]))
    (images,) = jax.vjp(space.colour, noise)[1](along)  # Rᵀg, where RRᵀ = Ψ
    scale = jnp.maximum(jnp.sqrt(law.s[..., None]) * jnp.linalg.norm(images, axis=-1).T, least)
    z = (at - law.loc @ G.T) / scale
    if isinstance(law, SubspaceStudent):
        student = StudentT(law.df[..., None])
        return student.log_prob(z) - jnp.log(scale), student.cdf(z)
    return stats.norm.logpdf(z) - jnp.log(scale), stats.norm.cdf(z)
