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
from numpyro.distributions import Delta, Distribution
from numpyro.ops.provenance import eval_provenance

from calsolve.inference import seeds
from calsolve.inference.core.options import Prior
from calsolve.inference.core.sampler import SamplerOptions, Settings
from calsolve.inference.mcmc import conditioning, fit, prediction, programs, quadrature, sites
from calsolve.inference.mcmc.axes import name_plates
from calsolve.inference.mcmc.conditioning import Forecast
from calsolve.inference.mcmc.coupling import coupled_sites, describe_coupling
from calsolve.inference.mcmc.layout import Layout, describe_peek, peeking_sites
from calsolve.inference.mcmc.made_up import forecast_one, made_up_solve, shape_of
from calsolve.inference.mcmc.nuts import Chains
from calsolve.inference.mcmc.sites import Site, Sites
from calsolve.inference.priors.fitted import name_of
from calsolve.inference.priors.plan import BuiltIn
from calsolve.inference.seeds import Seed
from calsolve.inference.validation import trees
from calsolve.linalg.norms import Norm
from calsolve.linalg.vectors import Values
from calsolve.models import Experiment, sizes
from calsolve.models.sizes import Table

SETTINGS = Settings(draws=500)

SIMULATIONS, SIMULATED = 400, 125
"""The draws behind a density that has no formula, and how many draws of each chain get one."""

NORMS, NORMS_BY_SOLVE, NORMS_BY_BOTH = 2000, 400, 100
"""The draws behind the law of a normal vector's norm: if all solves have one covariance, if each
has its own, and if those also change with the shared sites."""

LEEWAY = 0.01
"""How far from 1 the computed integral of a normalised density may be."""


class Scores(NamedTuple):
    """The log density of each log ‖e‖, and a replicate of it, with draws along the first axis."""

    log_density: Values
    replicates: Values


class _Measure(NamedTuple):
    """How a model's error becomes log ‖e‖, and the values that were ``observed``.

    ``table`` holds the law of log ‖e‖ for e ~ N(0, Ψ), where that has no formula. If Ψ changes
    with the shared sites, it has a first axis for their draws until :meth:`at` picks one.
    """

    observed: Values
    norm: Norm | None
    table: Table | None

    def at(self, draw: Values | int) -> "_Measure":
        if self.table is None or self.table.centre.ndim == 1:
            return self
        return self._replace(table=Table(*(jnp.asarray(x)[draw] for x in self.table)))

    def law(self, site: Site) -> Distribution | None:
        """The law of log ‖e‖, or ``None`` if only its draws are known."""
        if self.table is None:
            return None if self.norm else prediction.log_error_law(site)
        shift = jnp.log(sites.bare_law(site).s) / 2
        return sizes.Tabulated(self.table, jnp.broadcast_to(shift, site["fn"].batch_shape))

    def log_density(self, site: Site, at: Values) -> Array | None:
        """What the model calls the log density of log ‖e‖, or ``None`` if it has no formula."""
        law = self.law(site)
        if law is None or law.support.is_discrete:
            return None
        return jnp.where(law.support(at), law.log_prob(at), -jnp.inf)

    def draw(self, site: Site, key: Array) -> Array:
        if self.table is None:
            return prediction.log_error(site, key, self.norm)
        law = self.law(site)
        assert law is not None
        return jnp.asarray(law.sample(key))


def score(
    model: Prior,
    data: Experiment,
    seed: Seed,
    sampler: SamplerOptions | None = None,
    norm: Norm | None = None,
) -> xr.DataTree:
    """Fit the model to all solves, and give the log likelihood and replicates of each log ‖e‖.

    A model of the vector is scored in ``norm``, by default the Euclidean one. A model of log ‖e‖
    is scored in the norm of ``data.log_error``.
    """
    layout, key = Layout.of(model, data), seeds.key(seed, "score")
    if layout.target != "error" or (norm and norm.name == "euclidean"):
        norm = None
    assert data.log_error is not None
    observed = _log_norms(data, norm) if norm else data.log_error
    if norm:
        data = in_euclidean_norm(data)
    if not layout.shared | layout.own:
        raise ValueError("The model has no latent site, so there is nothing to fit.")
    if not isinstance(model, BuiltIn):
        _require_fair(model, data)
    chains = prediction.posterior(model, data, layout, seed, SETTINGS.updated(sampler))
    if complaint := prediction.complaint(name_of(model), chains):
        raise ValueError(complaint)
    shared = sites.flat(prediction.shared(layout, chains))
    if not isinstance(model, BuiltIn):
        one = made_up_solve(shape_of(data)).unobserved()
        forecast_one(model, shared, one.replace(n=data.n))
        if names := coupled_sites(model, shared, data):
            raise ValueError(describe_coupling(names))
    chains, found = _scores(model, data, layout, chains, _Measure(observed, norm, None), key)
    shape = (*next(iter(chains.latent.values())).shape[:2], data.count)
    terms = found.log_density
    if layout.observes_target and layout.shared:
        terms = terms.reshape(shape)
    else:  # no error was fitted, so each is held out already
        terms = np.logaddexp.reduce(terms) - np.log(len(terms))
    groups = (observed, found.replicates.reshape(shape), terms)
    seen, predicted, likelihood = ({"log_error": np.asarray(x)} for x in groups)
    tree = trees.of(chains, seen, predicted, likelihood, "solve")
    priors = programs.evaluate(lambda latent: fit.log_prior(model, (data,), latent), chains.latent)
    tree["log_prior"] = arviz_base.dict_to_dataset(priors)
    return name_plates(tree, model, (data,))


def intervals(tree: xr.DataTree) -> Values:
    """Held-out 90% intervals of log ‖e‖, shaped (2, solves), from a tree of :func:`score`."""
    return trees.held_out_intervals(tree, "log_error")


def in_euclidean_norm(data: Experiment) -> Experiment:
    """``data`` with the ``log_error`` that a model of the vector sees, whatever the user's norm."""
    return data.replace(log_error=_log_norms(data, Norm()))


def _log_norms(data: Experiment, norm: Norm) -> Values:
    return np.asarray(np.log(np.maximum(norm.of(np.asarray(data.error).T), 1e-300)))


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
    model: Prior, data: Experiment, layout: Layout, chains: Chains, measure: _Measure, key: Array
) -> tuple[Chains, Scores]:
    """The scores, and the draws to which they belong: fewer, if the density must be simulated."""
    length = next(iter(chains.latent.values())).shape[1]
    fewer = chains.thinned(max(length // SIMULATED, 1))
    few = sites.flat(prediction.shared(layout, fewer))
    if layout.target == "error":
        own = {name: chains.latent[name][0, 0] for name in layout.own}
        measure = measure._replace(table=_table(model, few, own, data, measure, key))
    if isinstance(model, BuiltIn) and list(layout.own) == ["s"]:
        return chains, _with_own_scale(model, data, chains, measure, key)
    if measure.table is not None and measure.table.centre.ndim > 1:
        chains = fewer
    shared = sites.flat(prediction.shared(layout, chains))
    forecast = Forecast.of(model, data)
    if shared and not (layout.own or forecast.observed):
        found = _by_formula(model, shared, data, measure, key)
        is_ours = isinstance(model, BuiltIn) or measure.table is not None
        if found and (is_ours or _are_usable(forecast, shared, data, measure, key, found).all()):
            return chains, found
    count = np.prod(next(iter(fewer.latent.values())).shape[:2])
    return fewer, _by_simulation(forecast, few, data, measure, key, int(count))


def _table(
    model: Prior, shared: Sites, own: Sites, data: Experiment, measure: _Measure, key: Array
) -> Table | None:
    """The ``table`` of a measure, if e ~ N(0, sΨ) needs one and no site in the plate changes Ψ."""
    first = {name: x[0] for name, x in shared.items()}

    def space(shared: Sites, own: Sites, key: Array) -> Any:
        site = prediction.target(model, shared | own, data, key)
        law = sites.bare_law(site)
        return law.covariance if sizes.is_centred_normal(law) and not measure.law(site) else None

    def batch_shape() -> tuple[int, ...] | None:
        return getattr(space(first, own, key), "batch_shape", None)

    batch = sites.abstractly(batch_shape)
    if batch is None:
        return None
    leaves = eval_provenance(
        lambda **x: jax.tree.leaves(space(**x)), shared=first, own=own, key=key
    )
    causes = set().union(*leaves)
    if causes - {"shared"}:
        return None
    count = NORMS
    if batch:
        count = NORMS_BY_BOTH if causes else NORMS_BY_SOLVE

    def draws(shared: Sites) -> Array:
        return sizes.log_norms(space(shared, own, key), count, measure.norm or Norm())

    return Table.of(_each(draws, shared, 1) if causes else programs.evaluate(draws, first))


def _each(function: Callable[[Any], Any], rows: Any, batch: int) -> Any:
    return programs.evaluate(lambda rows: lax.map(function, rows, batch_size=batch), rows)


def _by_formula(
    model: Prior, shared: Sites, data: Experiment, measure: _Measure, key: Array
) -> Scores | None:
    def one(row: tuple[Sites, Array, Values | int]) -> tuple[Array | None, Array]:
        values, key, i = row
        site, own = prediction.target(model, values, data, key), measure.at(i)
        return own.log_density(site, measure.observed), own.draw(site, key)

    def lacks_formula() -> bool:
        return one(({name: x[0] for name, x in shared.items()}, key, 0))[0] is None

    if sites.abstractly(lacks_formula):
        return None
    count = len(next(iter(shared.values())))
    rows = shared, jax.random.split(key, count), np.arange(count)
    return Scores(*_each(one, rows, batch_size(count, 50)))


def batch_size(count: int, most: int) -> int:
    """A batch size that leaves no remainder, which would be compiled apart."""
    return max(size for size in range(1, most + 1) if count % size == 0)


def _are_usable(
    forecast: Forecast,
    shared: Sites,
    data: Experiment,
    measure: _Measure,
    key: Array,
    found: Scores,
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
        logs = measure.at(0).log_density(site, nodes)
        density = jnp.zeros(nodes.shape) if logs is None else jnp.exp(logs)
        return (density * widths).sum(axis=0), density.max(axis=0) * (high - low)

    proposal = forecast.neutral(data)
    mass, peak = _each(one, (few, jax.random.split(key, 4)), 1)
    return np.asarray(((np.abs(mass - 1) <= LEEWAY) & (peak <= 4)).all(axis=0))


def _by_simulation(
    forecast: Forecast, shared: Sites, data: Experiment, measure: _Measure, key: Array, count: int
) -> Scores:
    """For each draw of the shared sites, draw each solve's own sites and its error many times.

    With no shared site there is one such simulation, ten times as long, for ``count`` replicates.
    """
    runs, length = (count, SIMULATIONS) if shared else (1, 10 * SIMULATIONS)
    noise, at = conditioning.student_noise(length, forecast.dimension), measure.observed
    levels = np.random.default_rng(0).uniform(size=(runs, count // runs, data.count))

    def simulate(shared: Sites, key: Array) -> tuple[Array, Array, Array]:
        def run(row: tuple[Sites, Array, Array]) -> tuple[Array, Array, Array]:
            own = measure.at(row[2])

            def one(inputs: tuple[Array, Array]) -> tuple[Array, Array, Array]:
                site, weight = forecast.draw(row[0], data, proposal, *inputs)
                size = own.draw(site, jax.random.fold_in(inputs[1], 1))
                density = own.log_density(site, at)
                return size, weight, jnp.zeros_like(size) if density is None else density

            # The same keys for every draw, so that the density is smooth in the shared sites.
            draws, logs, densities = lax.map(one, (noise, keys), batch_size=50)
            logs = normalised(logs)
            below = (jnp.exp(logs).cumsum(axis=0)[:, None] < row[1]).sum(axis=0)
            replicates = jnp.take_along_axis(draws, jnp.minimum(below, length - 1), axis=0)
            return logsumexp(densities + logs, axis=0), _smoothed(draws, logs, at), replicates

        proposal, keys = forecast.propose(shared, data, key), jax.random.split(key, length)
        results: tuple[Array, Array, Array] = lax.map(run, (shared, levels, np.arange(runs)))
        return results

    averaged, smoothed, replicates = programs.evaluate(simulate, shared, key)
    found = Scores(smoothed, replicates.reshape(count, data.count))
    if forecast.observed or not _are_usable(forecast, shared, data, measure, key, found).all():
        return found
    return found._replace(log_density=averaged)


def normalised(log_weights: Array) -> Array:
    """Log weights that sum to 1 along the first axis."""
    # Equal weights are constants, which the compiler would take seconds to fold.
    return jax.nn.log_softmax(lax.optimization_barrier(log_weights), axis=0)


def _smoothed(draws: Array, log_weights: Array, at: Values) -> Array:
    """A kernel estimate of the log density of each column."""
    terms = jax.scipy.stats.logistic.logpdf(at, *kernels(draws, log_weights))
    return jnp.asarray(logsumexp(terms + log_weights, axis=0))


def kernels(draws: Array, log_weights: Array) -> tuple[Array, Array]:
    """The centres and scale of logistic kernels that keep the mean and variance of each column.

    The logistic kernel's tails are heavier than the normal's, and so kinder to an outlier.
    """
    weights = jnp.exp(log_weights)
    draws = jnp.where(weights > 0, draws, 0.0)
    mean = (weights * draws).sum(axis=0)
    spread = jnp.sqrt((weights * (draws - mean) ** 2).sum(axis=0))
    share = conditioning.effective_size(log_weights) ** -0.2
    return mean + (draws - mean) * jnp.sqrt(1 - share**2), share * spread * np.sqrt(3) / np.pi


def _with_own_scale(
    model: Prior, data: Experiment, chains: Chains, measure: _Measure, key: Array
) -> Scores:
    """For our models with one scale s per solve. Quadrature integrates it out, exactly."""

    def joint(log_s: Array) -> Array:
        return jnp.asarray(sum(quadrature.log_terms(model, data, {"s": log_s})))

    def site(s: Values, key: Array) -> Site:
        return prediction.target(model, {"s": s}, data, key)

    def with_error(log_s: Array) -> Array:
        law = measure.law(site(jnp.exp(log_s), key))
        assert law is not None
        return jnp.asarray(joint(log_s) + law.log_prob(measure.observed))

    if sites.abstractly(lambda: isinstance(sites.bare_law(site(data.residual_norm, key)), Delta)):
        density = programs.evaluate(joint, 2 * measure.observed) + np.log(2)  # s is ‖e‖² itself
    else:
        density = quadrature.log_integrals(with_error, data.count)
    s = sites.flat(chains.latent)["s"]
    rows = s, jax.random.split(key, len(s))
    replicates = _each(lambda row: measure.draw(site(*row), row[1]), rows, batch_size(len(s), 50))
    return Scores((density - quadrature.log_integrals(joint, data.count))[None], replicates)
