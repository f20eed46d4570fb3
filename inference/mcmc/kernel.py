"""A NumPyro model as a density on flat vectors, and the compiled chains of NUTS on it."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, potential_energy

from calsolve.inference.core.sampler import Settings
from calsolve.inference.mcmc import programs, starts, unsampled
from calsolve.inference.mcmc.discrete import Enumeration
from calsolve.inference.mcmc.sites import Model, Site, Sites, abstractly, flat, run
from calsolve.linalg import checks
from calsolve.linalg.vectors import Values

RESTARTS = 2
"""How often a chain that ends in rounding noise is run again."""

Draws = tuple[Sites, Sites, Sites]
"""Latent sites, deterministic sites and sampler statistics."""


class _Evaluation(NamedTuple):
    """All that NUTS needs of a model at one point. The compiler drops what a caller ignores."""

    potential: Array
    gradient: Array
    latent: Sites
    derived: Sites


_Density = Callable[[Array, list[Any]], _Evaluation]


class _Site(NamedTuple):
    """A latent site's unconstrained shape, and whether it had no constraint to begin with."""

    shape: tuple[int, ...]
    real: bool


class _Progress(NamedTuple):
    """A chain under way: ``spent`` counts gradients, and ``idle`` the steps since ``low`` fell."""

    state: Any
    kept: Draws
    stride: Array
    spent: Array
    low: Array
    idle: Array


class Kernel:
    """NUTS on ``model(arrays)`` as the model is now, for any arrays of the same shapes.

    ``runs`` is about how many times it will run.
    """

    def __init__(self, model: Model, arrays: list[Any], settings: Settings, runs: int) -> None:
        def read(arrays: list[Any]) -> tuple[dict[str, _Site], Enumeration, list[str]]:
            found = run(model, arrays)
            unsampled.refuse_obs_mask(found)
            _require_memory(found, settings)
            random = {name: site for name, site in found.items() if site["type"] == "sample"}
            return _continuous_sites(random), Enumeration.of(random), unsampled.params(found)

        sites, discrete, params = abstractly(read, arrays)
        self._model, self._discrete, self._chains = model, discrete, settings.chains
        summed = discrete.summed_out(model) if discrete.names else model
        sizes = [math.prod(site.shape) for site in sites.values()]
        self._real = np.repeat([site.real for site in sites.values()], sizes)
        self._scalars = np.flatnonzero(np.repeat([not s.shape for s in sites.values()], sizes))

        def unflatten(point: Array) -> Sites:
            parts = zip(sites.items(), jnp.split(point, np.cumsum(sizes)[:-1]), strict=True)
            return {name: x.reshape(site.shape) for (name, site), x in parts}

        def density(point: Array, arrays: list[Any]) -> _Evaluation:
            value, gradient = jax.value_and_grad(
                lambda point: potential_energy(
                    summed, (arrays,), {}, unflatten(point), bool(discrete.names)
                )
            )(point)
            seeded = handlers.seed(model, 0) if discrete.names else model
            values = constrain_fn(
                seeded, (arrays,), {}, unflatten(point), return_deterministic=True
            )
            latent = {name: values.pop(name) for name in sites}
            return _Evaluation(value, gradient, latent, values)

        program = programs.Program(density, np.zeros(sum(sizes)), arrays)
        gradients = runs * 8 * settings.chains * (settings.warmup + settings.draws)
        self._search = program.jit(_search, calls=runs * 200 * len(self._scalars))
        self._chain = program.jit(_chain, settings._replace(chains=0), calls=gradients)
        self._is_noise = program.jit(_is_noise)
        if params:
            warnings.warn(unsampled.describe_params(params), stacklevel=6)

    def run(self, arrays: list[Any], rng: np.random.Generator) -> Draws:
        """Draws shaped (chain, draw, ...), from dispersed starts."""
        arrays = jax.device_put(arrays)

        def chain(start: Values, patience: float = math.inf, budget: float = math.inf) -> Any:
            return self._chain(arrays, start, rng.integers(2**63), float(patience), float(budget))

        def pilot(start: Values, budget: int) -> starts.Pilot:
            return starts.Pilot(*map(np.asarray, chain(start, starts.PATIENCE, budget)[0]))

        def noisy(point: Values) -> bool:
            suspects = starts.suspects(point, self._real)
            return any(self._is_noise(arrays, x, self._real) for x in suspects)

        def search(bounds: Values) -> Values:
            return np.asarray(self._search(arrays, origin, self._scalars, bounds))

        def draws_from(start: Values) -> Any:
            """One chain's draws. It is run again if it strayed to where its density is noise.

            The first, long steps of a warm-up can land there, and a chain never leaves.
            """
            end, kept = chain(start)
            for _ in range(RESTARTS):
                if noisy(np.asarray(end.point)) and not noisy(start):
                    end, kept = chain(start)
            return kept

        origin: Values = rng.uniform(-1, 1, len(self._real))
        centre = origin
        if len(self._scalars):
            centre = starts.find_centre(search, noisy, self._scalars, len(origin))
        points = starts.disperse(pilot, noisy, centre, self._real, self._chains, rng)
        runs = [draws_from(start) for start in points]
        draws: Draws = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
        return self._with_discrete(draws, arrays, rng) if self._discrete.names else draws

    def _with_discrete(self, draws: Draws, arrays: list[Any], rng: np.random.Generator) -> Draws:
        latent, _, stats = draws
        shape = stats["lp"].shape

        def complete(latent: Sites, arrays: list[Any], seed: Array) -> Any:
            def one(values: Sites, key: Array) -> tuple[Sites, Sites]:
                return self._discrete.draw(self._model, (arrays,), values, key)

            keys = jax.random.split(jax.random.key(seed), math.prod(shape))
            return jax.vmap(one)(latent, keys)

        found = programs.evaluate(complete, flat(latent), arrays, rng.integers(2**63))
        drawn, derived = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), found)
        return latent | drawn, derived, stats


def _require_memory(found: dict[str, Site], settings: Settings) -> None:
    """Refuse draws that cannot be kept. They exist twice while the chains are stacked."""
    sizes = {
        name: sum(map(jnp.size, jax.tree.leaves(site["value"])))
        for name, site in found.items()
        if site["type"] in ("sample", "deterministic") and not site.get("is_observed")
    }
    draws, size = settings.chains * settings.draws, sum(sizes.values())
    largest = max(sizes, key=sizes.__getitem__, default=None)
    checks.require_memory(
        2 * draws * size,
        f"Keeping {draws:,} draws of {size:,} numbers",
        f"Ask for fewer draws or chains, or shrink the largest site, {largest!r}.",
    )


def _continuous_sites(found: dict[str, Site]) -> dict[str, _Site]:
    sites = {}
    for name, site in found.items():
        support = site["fn"].support
        if not (site["is_observed"] or support.is_discrete):
            shape = biject_to(support).inverse_shape(jnp.shape(site["value"]))
            while isinstance(support, constraints.independent):
                support = support.base_constraint
            sites[name] = _Site(shape, isinstance(support, type(constraints.real)))
    if not sites:
        raise ValueError(
            "The model has no latent site for NUTS to sample: it needs a continuous one."
        )
    return sites


def _search(
    density: _Density, arrays: list[Any], start: Array, axes: Array, bounds: Array
) -> Array:
    def potential(point: Array) -> Array:
        inside = (jnp.abs(point) <= bounds).all()
        return jnp.where(inside, density(point, arrays).potential, jnp.inf)

    return starts.search(potential, start, axes)


def _is_noise(density: _Density, arrays: list[Any], point: Array, real: Array) -> Array:
    return starts.is_noise(lambda x: density(x, arrays)[:2], point, real)


def _chain(
    density: _Density,
    settings: Settings,
    arrays: list[Any],
    start: Array,
    seed: Array,
    patience: Array,
    budget: Array,
) -> tuple[starts.Pilot, Draws]:
    """One chain, which a finite ``patience`` or ``budget`` cuts short: pilots share its code."""
    draws, warmup = settings.draws, settings.warmup

    @jax.custom_jvp
    def potential(point: Array) -> Array:
        return density(point, arrays).potential

    @potential.defjvp
    def _(points: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        at = density(points[0], arrays)
        return at.potential, (at.gradient @ tangents[0]).astype(at.potential.dtype)

    def record(state: Any) -> Draws:
        at = density(state.z, arrays)
        stats = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "acceptance_rate": state.accept_prob,
            "n_steps": state.num_steps,
            "step_size": state.adapt_state.step_size,
        }
        return at.latent, at.derived, stats

    def unfinished(run: _Progress) -> Array:
        return (run.idle < patience) & (run.spent < budget) & jnp.less(run.state.i, warmup + draws)

    def step(run: _Progress) -> _Progress:
        state = advance(run.state)
        row = jnp.maximum(run.state.i - warmup, 0)  # the first draw overwrites the warm-up
        fell = state.potential_energy < run.low - 1
        return _Progress(
            state,
            jax.tree.map(lambda rows, x: rows.at[row].set(x), run.kept, record(state)),
            (run.stride + jnp.abs(state.z - run.state.z)) / 2,
            run.spent + state.num_steps,
            jnp.where(fell, state.potential_energy, run.low),
            jnp.where(fell, 0, run.idle + 1),
        )

    init, advance = hmc(potential, algo="NUTS")
    state = init(
        start,
        warmup,
        target_accept_prob=settings.target_accept,
        max_tree_depth=settings.max_tree_depth,
        dense_mass=settings.dense_mass,
        rng_key=jax.random.key(seed),
    )
    empty = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(draws, *jnp.shape(x))), record(state))
    zero = jnp.zeros(())
    first = _Progress(state, empty, jnp.zeros_like(start), zero, state.potential_energy, zero)
    end = lax.while_loop(unfinished, step, first)
    pilot = starts.Pilot(end.state.z, end.state.potential_energy, end.stride, end.idle >= patience)
    return pilot, end.kept
