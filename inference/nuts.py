"""NUTS on any NumPyro model, as arrays or as an ArviZ DataTree."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import arviz_base
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from jax import Array, lax
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import Predictive, init_to_feasible, log_likelihood
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, potential_energy

from calsolve.inference import seeds
from calsolve.inference.seeds import Seed
from calsolve.linalg import checks
from calsolve.linalg.vectors import Values

Model = Callable[..., Any]
Sites = dict[str, Values]

MAX_R_HAT = 1.05
"""The customary 1.01 would reject a converged run of the default length too often."""
MIN_ESS = 100
MAX_DIVERGENT = 0.01
PREDICTIVE_VALUES = 2**22
"""The most numbers kept in ``posterior_predictive``. Beyond it, draws are thinned."""

DIMS = {
    "error": ["solve", "component"],
    "projection": ["direction"],
    "seen": ["probe"],
    "square": ["solve"],
    "log_square": ["solve"],
    "x": ["component"],
    "noise": ["noise_component"],
}


class Diagnostics(NamedTuple):
    """The worst values over all latent sites."""

    r_hat: float
    ess: float
    divergences: int
    draws: int

    @property
    def converged(self) -> bool:
        few = self.divergences <= MAX_DIVERGENT * self.draws
        return self.r_hat <= MAX_R_HAT and self.ess >= MIN_ESS and few

    def __str__(self) -> str:
        return f"R-hat {self.r_hat:.3f}, ESS {self.ess:.0f}, {self.divergences} divergences"


class Chains(NamedTuple):
    """Latent sites, deterministic sites and sampler statistics, each shaped (chain, draw, ...)."""

    latent: Sites
    derived: Sites
    stats: Sites

    def diagnostics(self) -> Diagnostics:
        series = [np.asarray(x).reshape(*x.shape[:2], -1) for x in self.latent.values()]
        values, diverging = np.concatenate(series, axis=-1), np.asarray(self.stats["diverging"])
        with np.errstate(all="ignore"):  # a stuck chain gives NaN, which fails every comparison
            r_hat = array_stats.rhat(values, chain_axis=0, draw_axis=1).max()
            ess = array_stats.ess(values, chain_axis=0, draw_axis=1).min()
        return Diagnostics(float(r_hat), float(ess), int(diverging.sum()), diverging.size)


class _Call:
    """A model with the parts of its arguments that are not arrays, as a static ``jit`` argument."""

    def __init__(self, model: Model, args: Sequence[Any]) -> None:
        leaves, self.structure = jax.tree.flatten(tuple(args))
        self.model = model
        self.fixed = {i: leaf for i, leaf in enumerate(leaves) if not _is_array(leaf)}
        self.count = len(leaves)
        fixed = [(i, x if isinstance(x, int | str) else id(x)) for i, x in self.fixed.items()]
        self._key = model, self.structure, tuple(fixed)

    def args(self, arrays: Sequence[Array]) -> tuple[Any, ...]:
        rest = iter(arrays)
        leaves = [self.fixed[i] if i in self.fixed else next(rest) for i in range(self.count)]
        return tuple(jax.tree.unflatten(self.structure, leaves))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Call) and self._key == other._key


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | float)


def _trace(model: Model, args: Sequence[Any]) -> dict[str, Any]:
    feasible = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)
    sites: dict[str, Any] = handlers.trace(feasible).get_trace(*args)
    return sites


def _latent(sites: dict[str, Any]) -> dict[str, Any]:
    return {n: s for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}


def observations(model: Model, args: Sequence[Any]) -> Sites:
    """The values of the observed sites."""
    return {
        name: np.asarray(site["value"])
        for name, site in _trace(model, args).items()
        if site["type"] == "sample" and site["is_observed"] and np.size(site["value"])
    }


def _search(potential: Callable[[Sites], Array], start: Sites) -> Sites:
    """Move each scalar site to the mode along its own axis, on ever finer grids.

    The scale can be anywhere from 1e-300 to 1e300, far beyond the reach of NumPyro's warm-up.
    """
    scalars = [name for name, value in start.items() if value.ndim == 0]

    def sweep(point: Sites, width: Array) -> tuple[Sites, None]:
        for name in scalars:
            grid = point[name] + width * jnp.linspace(-1, 1, 33)
            values = lax.map(lambda x: potential({**point, name: x}), grid)  # noqa: B023
            best = jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))
            point = {**point, name: jnp.where(jnp.isfinite(values[best]), grid[best], point[name])}
        return point, None

    return lax.scan(sweep, start, jnp.array([690.0, 690.0, 64.0, 8.0, 8.0, 1.0]))[0]


@functools.partial(jax.jit, static_argnames=("call", "chains", "draws", "warmup"))
def _run(
    call: _Call, arrays: list[Array], key: Array, chains: int, draws: int, warmup: int
) -> Chains:
    model, args = call.model, call.args(arrays)
    shapes = {
        name: biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"]))
        for name, site in _latent(_trace(model, args)).items()
    }
    if not shapes:
        raise ValueError("The model has no latent site for NUTS to sample.")

    def potential(point: Sites) -> Array:
        return jnp.asarray(potential_energy(model, args, {}, point))

    def jitter(key: Array, point: Sites, radius: float) -> Sites:
        keys = jax.random.split(key, len(point))
        return {
            name: x + jax.random.uniform(key, x.shape, minval=-radius, maxval=radius)
            for (name, x), key in zip(point.items(), keys, strict=True)
        }

    keys = jax.random.split(key, chains + 1)
    centre = _search(potential, jitter(keys[0], {n: jnp.zeros(s) for n, s in shapes.items()}, 1))

    def chain(key: Array) -> Chains:
        start_key, run_key = jax.random.split(key)
        init, advance = hmc(potential, algo="NUTS")

        def step(state: Any, _: None) -> tuple[Any, Chains]:
            state = advance(state)
            sites = constrain_fn(model, args, {}, state.z, return_deterministic=True)
            stats = {
                "diverging": state.diverging,
                "energy": state.energy,
                "lp": -state.potential_energy,
                "acceptance_rate": state.accept_prob,
                "n_steps": state.num_steps,
                "step_size": state.adapt_state.step_size,
            }
            latent = {name: sites.pop(name) for name in shapes}
            return state, Chains(latent, sites, stats)

        start = jitter(start_key, centre, 0.5)
        state = init(start, warmup, target_accept_prob=0.9, rng_key=run_key)
        everything = lax.scan(step, state, length=warmup + draws)[1]
        kept: Chains = jax.tree.map(lambda x: x[warmup:], everything)
        return kept

    result: Chains = lax.map(chain, keys[1:])
    return result


def sample(
    model: Model,
    args: Sequence[Any],
    seed: Seed,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
) -> Chains:
    """Run NUTS. New values of the same shapes reuse the compiled sampler."""
    arrays = [leaf for leaf in jax.tree.leaves(tuple(args)) if _is_array(leaf)]
    sizes = checks.integer("chains", chains, 2), checks.integer("draws", draws, 4)
    key, warmup = seeds.key(seed, "nuts"), checks.integer("warmup", warmup, 1)
    result: Chains = _run(_Call(model, args), arrays, key, *sizes, warmup)
    return result


def fit(
    model: Model,
    *args: Any,
    seed: Seed = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> xr.DataTree:
    """Run NUTS on ``model(*args)``, and return an ArviZ DataTree.

    It has the groups posterior, posterior_predictive, log_likelihood, observed_data and
    sample_stats. The attributes of sample_stats hold ``converged``, ``r_hat``, ``ess`` and
    ``divergences``. ``dims`` names the dimensions of your own sites.
    """
    result = sample(model, args, seed, chains=chains, draws=draws, warmup=warmup)
    return to_tree(model, args, result, seed, dims)


def to_tree(
    model: Model,
    args: Sequence[Any],
    result: Chains,
    seed: Seed,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> xr.DataTree:
    """The DataTree for a finished run."""
    observed = observations(model, args)
    chains, draws = result.stats["lp"].shape
    size = chains * draws * sum(value.size for value in observed.values())
    every = max(-(-size // PREDICTIVE_VALUES), 1)
    thinned = {name: x[:, ::every] for name, x in result.latent.items()}
    replicate = Predictive(
        handlers.uncondition(model), thinned, return_sites=list(observed), batch_ndims=2
    )
    likelihood = log_likelihood(model, result.latent, *args, batch_ndims=2)
    groups = {
        "posterior": result.latent | result.derived,
        "posterior_predictive": replicate(seeds.key(seed, "predictive"), *args) if observed else {},
        "log_likelihood": {name: likelihood[name] for name in observed},
        "observed_data": observed,
        "sample_stats": result.stats,
    }
    names, tree = {**DIMS, **(dims or {})}, xr.DataTree()
    for group, sites in groups.items():
        sample_dims = [] if group == "observed_data" else ["chain", "draw"]
        # A log likelihood has the site's batch dimensions alone, which come first.
        own: Any = {
            n: list(names.get(n, ()))[: x.ndim - len(sample_dims)] for n, x in sites.items()
        }
        step = every if group == "posterior_predictive" else 1
        tree[group] = arviz_base.dict_to_dataset(
            jax.device_get(sites),
            dims=own,
            coords={"draw": np.arange(0, draws, step)} if sample_dims else {},
            sample_dims=sample_dims,
            check_conventions=False,
        )
    diagnostics = result.diagnostics()
    tree["sample_stats"].attrs.update(diagnostics._asdict(), converged=int(diagnostics.converged))
    return tree
