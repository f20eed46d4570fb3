"""Any prior's predictive density for one common quantity, log ‖e‖, as a DataTree for ArviZ's LOO.

A model cannot raise its score by what it calls its density: that is used only if it integrates
to 1. Otherwise the density is estimated from the model's draws, on which its intervals rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import arviz_base
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax
from jax.scipy.special import logsumexp
from numpyro.distributions import Delta

from calsolve.inference import seeds
from calsolve.inference.core.options import Prior
from calsolve.inference.core.sampler import SamplerOptions, Settings
from calsolve.inference.mcmc import conditioning, fit, prediction, programs, quadrature, sites
from calsolve.inference.mcmc.axes import name_plates
from calsolve.inference.mcmc.conditioning import Forecast
from calsolve.inference.mcmc.layout import Layout, describe_peek, peeking_sites
from calsolve.inference.mcmc.made_up import forecast_one, made_up_solve, shape_of
from calsolve.inference.mcmc.nuts import Chains
from calsolve.inference.mcmc.sites import Site, Sites
from calsolve.inference.priors.fitted import name_of
from calsolve.inference.priors.plan import BuiltIn
from calsolve.inference.seeds import Seed
from calsolve.inference.validation import trees
from calsolve.linalg.vectors import Values
from calsolve.models import Experiment

SETTINGS = Settings(draws=500)

SIMULATIONS, SIMULATED = 400, 125
"""The draws behind a density that has no formula, and how many draws of each chain get one."""

LEEWAY = 0.01
"""How far from 1 the computed integral of a normalised density may be."""


class Scores(NamedTuple):
    """The log density of each log ‖e‖, and a replicate of it, with draws along the first axis."""

    log_density: Values
    replicates: Values


def score(
    model: Prior, data: Experiment, seed: Seed, sampler: SamplerOptions | None = None
) -> xr.DataTree:
    """Fit the model to all solves, and give the log likelihood and replicates of each log ‖e‖."""
    layout, key = Layout.of(model, data), seeds.key(seed, "score")
    if not layout.shared | layout.own:
        raise ValueError("The model has no latent site, so there is nothing to fit.")
    if not isinstance(model, BuiltIn):
        _require_fair(model, data)
    chains = prediction.posterior(model, data, layout, seed, SETTINGS.updated(sampler))
    if complaint := prediction.complaint(name_of(model), chains):
        raise ValueError(complaint)
    if isinstance(model, BuiltIn) and list(layout.own) == ["s"]:
        found = _with_own_scale(model, data, chains, key)
    else:
        chains, found = _scores(model, data, layout, chains, key)
    shape = (*next(iter(chains.latent.values())).shape[:2], data.count)
    terms = found.log_density
    if layout.observes_target and layout.shared:
        terms = terms.reshape(shape)
    else:  # no error was fitted, so each is held out already
        terms = np.logaddexp.reduce(terms) - np.log(len(terms))
    assert data.log_error is not None
    groups = (data.log_error, found.replicates.reshape(shape), terms)
    observed, predicted, likelihood = ({"log_error": np.asarray(x)} for x in groups)
    tree = trees.of(chains, observed, predicted, likelihood, "solve")
    priors = programs.evaluate(lambda latent: fit.log_prior(model, (data,), latent), chains.latent)
    tree["log_prior"] = arviz_base.dict_to_dataset(priors)
    return name_plates(tree, model, (data,))


def _require_fair(model: Prior, data: Experiment) -> None:
    """Refuse a model from which leave-one-out cross-validation could not hide a solve's error."""

    def repeats() -> bool:
        scales = (
            site["scale"] for site in sites.trace(model, data).values() if sites.in_plate(site)
        )
        return any(
            not isinstance(x, float | int | np.ndarray) or np.any(x > 1)
            for x in scales
            if x is not None
        )

    if names := peeking_sites(model, data):
        raise ValueError(describe_peek(names))
    if sites.abstractly(repeats):
        raise ValueError(
            "The model scales its likelihood up, so that a solve counts more than once and cannot "
            "be left out. Remove handlers.scale."
        )


def _scores(
    model: Prior, data: Experiment, layout: Layout, chains: Chains, key: Array
) -> tuple[Chains, Scores]:
    """The scores, and the draws to which they belong: fewer, if the density must be simulated."""
    shared = sites.flat(prediction.shared(layout, chains))
    if not isinstance(model, BuiltIn):
        one = made_up_solve(shape_of(data)).unobserved()
        forecast_one(model, shared, one.replace(n=data.n))
    forecast = Forecast.of(model, data)
    if shared and not (layout.own or forecast.observed):
        found = _by_formula(model, shared, data, key)
        if found and (
            isinstance(model, BuiltIn) or _are_usable(forecast, shared, data, key, found).all()
        ):
            return chains, found
    length = next(iter(chains.latent.values())).shape[1]
    chains = chains.thinned(max(length // SIMULATED, 1))
    count = np.prod(next(iter(chains.latent.values())).shape[:2])
    shared = sites.flat(prediction.shared(layout, chains))
    return chains, _by_simulation(forecast, shared, data, key, int(count))


def _log_density(site: Site, key: Array, at: Values) -> Array | None:
    """What the model calls the log density of log ‖e‖, or ``None`` if it has no formula."""
    law = prediction.log_error_law(site, key)
    if law is None or law.support.is_discrete:
        return None
    return jnp.where(law.support(at), law.log_prob(at), -jnp.inf)


def _each(function: Callable[[Any], Any], rows: Any, batch: int) -> Any:
    return programs.evaluate(lambda rows: lax.map(function, rows, batch_size=batch), rows)


def _by_formula(model: Prior, shared: Sites, data: Experiment, key: Array) -> Scores | None:
    def one(row: tuple[Sites, Array]) -> tuple[Array | None, Array]:
        site = prediction.target(model, row[0], data, row[1])
        density = _log_density(site, key, data.log_error)  # type: ignore[arg-type]
        return density, prediction.log_error(site, row[1], key)

    def lacks_formula() -> bool:
        return one(({name: x[0] for name, x in shared.items()}, key))[0] is None

    if sites.abstractly(lacks_formula):
        return None
    count = len(next(iter(shared.values())))
    return Scores(*_each(one, (shared, jax.random.split(key, count)), _batch(count, 50)))


def _batch(count: int, most: int) -> int:
    """A batch size that leaves no remainder, which would be compiled apart."""
    return max(size for size in range(1, most + 1) if count % size == 0)


def _are_usable(
    forecast: Forecast, shared: Sites, data: Experiment, key: Array, found: Scores
) -> Values:
    """For each solve, whether the model's own density integrates to 1, at four posterior draws.

    It must also be wide beside the replicates. A mean of a few hundred narrow ones would be noise.
    """
    low, centre, high = np.quantile(found.replicates, [0.25, 0.5, 0.75], axis=0)
    u = np.linspace(-12, 12, 6001)[:, None]
    nodes, widths = centre + (high - low) * np.sinh(u), (high - low) * np.cosh(u) * (u[1] - u[0])
    few = {name: x[np.linspace(0, len(x) - 1, 4, dtype=int)] for name, x in shared.items()}

    def one(row: tuple[Sites, Array]) -> tuple[Array, Array]:
        site, _ = forecast.draw(row[0], data, proposal, np.zeros(forecast.dimension), row[1])
        logs = _log_density(site, key, nodes)
        density = jnp.zeros(nodes.shape) if logs is None else jnp.exp(logs)
        return (density * widths).sum(axis=0), density.max(axis=0) * (high - low)

    proposal = forecast.neutral(data)
    mass, peak = _each(one, (few, jax.random.split(key, 4)), 1)
    return np.asarray(((np.abs(mass - 1) <= LEEWAY) & (peak <= 4)).all(axis=0))


def _by_simulation(
    forecast: Forecast, shared: Sites, data: Experiment, key: Array, count: int
) -> Scores:
    """For each draw of the shared sites, draw each solve's own sites and its error many times.

    With no shared site there is one such simulation, ten times as long, for ``count`` replicates.
    """
    runs, length = (count, SIMULATIONS) if shared else (1, 10 * SIMULATIONS)
    noise, at = conditioning.student_noise(length, forecast.dimension), data.log_error
    levels = np.random.default_rng(0).uniform(size=(runs, count // runs, data.count))
    assert at is not None

    def simulate(shared: Sites, key: Array) -> tuple[Array, Array, Array]:
        def run(row: tuple[Sites, Array]) -> tuple[Array, Array, Array]:
            def one(inputs: tuple[Array, Array]) -> tuple[Array, Array, Array]:
                site, weight = forecast.draw(row[0], data, proposal, *inputs)
                size = prediction.log_error(site, jax.random.fold_in(inputs[1], 1), key)
                density = _log_density(site, key, at)
                return size, weight, jnp.zeros_like(size) if density is None else density

            # The same keys for every draw, so that the density is smooth in the shared sites.
            sizes, logs, densities = lax.map(one, (noise, keys), batch_size=50)
            logs = logs - logsumexp(logs, axis=0)
            below = (jnp.exp(logs).cumsum(axis=0)[:, None] < row[1]).sum(axis=0)
            replicates = jnp.take_along_axis(sizes, jnp.minimum(below, length - 1), axis=0)
            return logsumexp(densities + logs, axis=0), _smoothed(sizes, logs, at), replicates

        proposal, keys = forecast.propose(shared, data, key), jax.random.split(key, length)
        results: tuple[Array, Array, Array] = lax.map(run, (shared, levels))
        return results

    averaged, smoothed, replicates = programs.evaluate(simulate, shared, key)
    found = Scores(smoothed, replicates.reshape(count, data.count))
    if forecast.observed or not _are_usable(forecast, shared, data, key, found).all():
        return found
    return found._replace(log_density=averaged)


def _smoothed(draws: Array, log_weights: Array, at: Values) -> Array:
    """A kernel estimate of the log density of each column, which keeps its mean and variance."""
    weights = jnp.exp(log_weights)
    draws = jnp.where(weights > 0, draws, 0.0)
    mean = (weights * draws).sum(axis=0)
    spread = jnp.sqrt((weights * (draws - mean) ** 2).sum(axis=0))
    share = conditioning.effective_size(log_weights) ** -0.2
    centres = mean + (draws - mean) * jnp.sqrt(1 - share**2)
    # The logistic kernel's tails are heavier than the normal's, and so kinder to an outlier.
    terms = jax.scipy.stats.logistic.logpdf(at, centres, share * spread * np.sqrt(3) / np.pi)
    return jnp.asarray(logsumexp(terms + log_weights, axis=0))


def _with_own_scale(model: Prior, data: Experiment, chains: Chains, key: Array) -> Scores:
    """For our models with one scale s per solve. Quadrature integrates it out, exactly."""

    def joint(log_s: Array) -> Array:
        return jnp.asarray(sum(quadrature.log_terms(model, data, {"s": log_s})))

    def site(s: Values, key: Array) -> Site:
        return prediction.target(model, {"s": s}, data, key)

    def with_error(log_s: Array) -> Array:
        law = prediction.log_error_law(site(jnp.exp(log_s), key))
        assert law is not None
        return jnp.asarray(joint(log_s) + law.log_prob(data.log_error))

    assert data.log_error is not None
    if sites.abstractly(lambda: isinstance(sites.bare_law(site(data.residual_norm, key)), Delta)):
        density = programs.evaluate(joint, 2 * data.log_error) + np.log(2)  # s is ‖e‖² itself
    else:
        density = quadrature.log_integrals(with_error, data.count)
    s = sites.flat(chains.latent)["s"]
    rows = s, jax.random.split(key, len(s))
    replicates = _each(
        lambda row: prediction.log_error(site(*row), row[1]), rows, _batch(len(s), 50)
    )
    return Scores((density - quadrature.log_integrals(joint, data.count))[None], replicates)
