"""The checks on one prior: NUTS against the closed form, and the paper's χ² and F tests."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.stats
import xarray as xr
from numpyro import handlers

from calsolve.inference import conjugate, seeds
from calsolve.inference.core.sampler import DEFAULT, SamplerOptions
from calsolve.inference.mcmc import fit, nuts, programs
from calsolve.inference.seeds import Seed
from calsolve.inference.validation import trees
from calsolve.inference.validation.derivations import Case, SimulatedSolves
from calsolve.inference.validation.verdict import (
    Check,
    Verdict,
    check_chains,
    check_independent,
    effective_size,
    share_false_alarm,
)
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.vectors import Values, norm

TRIALS = 500
THIN = 10
"""Of NUTS's 4,000 draws, every tenth gets a replicate of all trials."""
CHUNK_VALUES = 2**21
"""The most numbers held in one batch of solutions."""


class Trials(NamedTuple):
    """Independent solves, each with its own calibration: eᵀΨ†e, and β̃/α̃. All share one α̃."""

    squared_norm: Values
    ratio: Values
    alpha: float


class Replicates(NamedTuple):
    """NUTS's run, with the model's own draws of the χ² and F statistics, shaped (chain, draw)."""

    chains: nuts.Chains
    statistics: dict[str, Values]


class Outcome(NamedTuple):
    verdict: Verdict
    replicates: Replicates


def check_case(
    case: Case,
    seed: Seed,
    false_alarm: float,
    s: float = 0.04,
    sampler: SamplerOptions | None = None,
) -> Outcome:
    """Check a prior on data simulated from it with the true scale ``s``."""
    rng, claim, q = seeds.generator(seed, "case"), case.derivation, case.derivation.q
    solves = case.simulate(rng, s, case.k + 1)
    extra, own = solves.take(slice(1, None)), solves.take(slice(1))
    args, scale = case.arguments(extra, own, False), claim.scale(extra, own)
    chains = nuts.sample(case.model, args, seed, DEFAULT.updated(sampler), traced=True)
    s_draws = np.asarray(chains.latent["s"])
    tests = [check_chains("NUTS: s", s_draws, scale.law)]

    n, m, ratio = case.projection.n, case.projection.m, scale.beta / scale.alpha
    inside = np.asarray(case.projection.V @ rng.standard_normal(m))
    lines = {"at random": rng.standard_normal(n), "along V": inside}
    pairs = {name: claim.variance(w) for name, w in lines.items()}
    # Where Ψu = 0 there is nothing to test: V is then invariant, as it is for A = I.
    pairs = {name: (u, v) for name, (u, v) in pairs.items() if _varies(case, u, v)}
    U = np.stack([u for u, _ in pairs.values()], axis=1)
    batches = [
        np.column_stack([claim.squared_norm(e), e @ U])
        for e in _predict(case, extra, own, s_draws.ravel(), seed)
    ]
    squares, *components = np.concatenate(batches).T.reshape(-1, *s_draws.shape)
    F, t = scipy.stats.f(q, 2 * scale.alpha), scipy.stats.t(2 * scale.alpha)
    tests.append(check_chains("NUTS: x, norm", squares / (q * ratio), F))
    for (name, (_, variance)), values in zip(pairs.items(), components, strict=True):
        tests.append(check_chains(f"NUTS: x, {name}", values / np.sqrt(ratio * variance), t))

    replicates = Replicates(chains, {"chi2": squares / s_draws, "F": squares / (q * ratio)})
    trials = _trials(case, lambda count: case.simulate(rng, s, count), claim.scale)
    paper, tree = _paper_tests(case, trials, s, replicates)
    found = {"fit": _fit_tree(case, args, chains, seed), "independent": tree}
    found["fit"]["posterior"].attrs.update(alpha=float(scale.alpha), beta=float(scale.beta))
    checks = share_false_alarm(tests + paper, false_alarm)
    return Outcome(Verdict(checks, chains.diagnostics(), found), replicates)


def check_krylov(
    case: Case, method: Method, replicates: Replicates, seed: Seed
) -> tuple[list[Check], xr.DataTree] | None:
    """The paper's tests for a Krylov method and x* ~ N(0, I); ``None`` if it leaves no error."""
    rng, n, m = seeds.generator(seed, "krylov"), case.projection.n, case.projection.m

    def simulate(count: int) -> SimulatedSolves:
        truth = rng.standard_normal((n, count))
        b = method.matrix.times(truth)
        mean = np.asarray(method.run(b, None, m).x)
        return SimulatedSolves(b.T, mean.T, (truth - mean).T)

    def scale(extra: SimulatedSolves, own: SimulatedSolves) -> conjugate.ScalePosterior:
        if case.k:
            return case.derivation.scale(extra, own)
        return conjugate.update(0, 0, m, norm(own.mean[0]))  # ‖δ‖ in the solve's own basis

    if np.abs(simulate(2).error).max() < 1e-12:
        return None
    trials = _trials(case, simulate, scale)
    # No true s exists. The estimate from all trials' calibrations together stands in for it.
    return _paper_tests(case, trials, float(trials.ratio.mean()), replicates)


def _fit_tree(case: Case, args: tuple[Any, ...], chains: nuts.Chains, seed: Seed) -> xr.DataTree:
    tree = fit.to_tree(case.model, args, chains, seed, aligned=True)
    if case.k:
        return trees.by_size(tree)
    # Wᵀb is a single observation. In the basis V it is m independent ones, which LOO can leave out.
    basis, s = (
        np.linalg.inv(case.projection.coarse).T,
        np.asarray(tree["posterior"]["s"])[..., None],
    )
    seen, drawn = (
        np.asarray(tree[name]["projection"]) @ basis
        for name in ("observed_data", "posterior_predictive")
    )
    terms = scipy.stats.norm.logpdf(seen, scale=np.sqrt(s))
    whole = trees.of(
        chains.thinned(-(-chains.stats["lp"].shape[1] // s.shape[1])),
        {"coefficients": seen},
        {"coefficients": drawn},
        {"coefficients": terms},
        "direction",
    )
    whole["log_prior"] = tree["log_prior"]
    whole["sample_stats"].attrs.update(tree["sample_stats"].attrs)
    return whole


def _varies(case: Case, u: Values, variance: float) -> bool:
    column = np.asarray(case.covariance.root @ np.ones(case.covariance.shape[1]))
    return bool(variance > 1e-16 * (norm(u) * norm(column)) ** 2 / len(u))


def _chunks(total: int, width: int) -> Iterator[tuple[int, int]]:
    """The start and the size of equal batches, which compile once. The last may overshoot."""
    count = -(-total * width // CHUNK_VALUES)
    size = -(-total // count)
    return ((start, size) for start in range(0, total, size))


def _predict(
    case: Case, extra: SimulatedSolves, own: SimulatedSolves, s: Values, seed: Seed
) -> Iterator[Values]:
    """The model's own draws of x − x̃, one for each draw of s, in batches."""
    args = case.arguments(extra, own, True)

    def draw(key: jax.Array, s: jax.Array) -> jax.Array:
        model = handlers.seed(handlers.substitute(case.model, {"s": s}), key)
        x: jax.Array = handlers.trace(model).get_trace(*args)["x"]["value"]
        return x

    def draw_many(key: jax.Array, start: int, s: jax.Array) -> jax.Array:
        return jax.vmap(draw)(jax.random.split(jax.random.fold_in(key, start), len(s)), s)

    key, compiled = seeds.key(seed, "solution"), None
    for start, size in _chunks(len(s), case.projection.n):
        inputs = key, start, np.resize(batch := s[start:][:size], size)
        compiled = compiled or programs.jit(draw_many, *inputs)
        yield np.asarray(compiled(*inputs))[: len(batch)] - own.mean[0]


def _trials(
    case: Case,
    simulate: Callable[[int], SimulatedSolves],
    scale: Callable[[SimulatedSolves, SimulatedSolves], conjugate.ScalePosterior],
) -> Trials:
    each, scales = case.k + 1, []
    squares: list[Values] = []
    for _, size in _chunks(TRIALS, each * case.projection.n):
        solves = simulate(size * each)
        squares.extend(case.derivation.squared_norm(solves.error[::each]))
        scales += [
            scale(solves.take(slice(i + 1, i + each)), solves.take(slice(i, i + 1)))
            for i in range(0, size * each, each)
        ]
    ratios = [posterior.beta / posterior.alpha for posterior in scales]
    return Trials(np.array(squares[:TRIALS]), np.array(ratios[:TRIALS]), float(scales[0].alpha))


def _paper_tests(
    case: Case, trials: Trials, s: float, replicates: Replicates
) -> tuple[list[Check], xr.DataTree]:
    """Both tests, and the DataTree that sets the statistics beside the model's replicates."""
    q, name = case.derivation.q, case.statistic
    observed = {"chi2": trials.squared_norm / s, "F": trials.squared_norm / (q * trials.ratio)}
    dof = 2 * trials.alpha
    chi2 = f"Z ~ χ²({q})" if name == "Z" else f"S ~ sχ²({q})"
    laws = {"chi2": scipy.stats.chi2(q), "F": scipy.stats.f(q, dof)}
    titles = {"chi2": chi2, "F": f"{name}/{q} ~ F({q}, {dof:g})"}
    tests = [check_independent(titles[key], observed[key], laws[key]) for key in observed]

    # Each trial has a calibration of its own, so it takes its replicates from all of the draws.
    chains, rng = replicates.chains.thinned(THIN), np.random.default_rng(0)
    shape = (*chains.stats["lp"].shape, TRIALS)
    predicted = {
        key: rng.choice(x.ravel(), shape).astype(np.float32)
        for key, x in replicates.statistics.items()
    }
    held_out = {key: laws[key].logpdf(x) for key, x in observed.items()}
    tree = trees.of(chains, observed, predicted, held_out, "trial")
    pit = trees.pit(tree)
    for key, title in titles.items():
        tree["observed_data"][key].attrs["long_name"] = title.replace("S ~ s", "S/s ~ ")
        size = (TRIALS**-0.5 + effective_size(replicates.statistics[key]) ** -0.5) ** -2
        tests.append(Check(f"ArviZ PIT: {title.split('(')[0]}", np.asarray(pit[key]), size))
    return tests, tree
