"""Tests of the intervals that real calls of ``calibrate`` and ``solve`` return."""

import bisect
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from calsolve.inference import seeds
from calsolve.inference.core.options import Prior
from calsolve.inference.mcmc import prediction, programs
from calsolve.inference.mcmc.sites import Sites, flat
from calsolve.inference.priors import tables
from calsolve.inference.solve.calibrate import calibrate
from calsolve.inference.solve.posterior import Posterior
from calsolve.inference.solve.solve import solve
from calsolve.inference.validation import trees
from calsolve.inference.validation.scenarios import Scenario
from calsolve.inference.validation.verdict import Agreement, Check, NotApplicable, effective_size
from calsolve.linalg.projection import Projection
from calsolve.linalg.vectors import Values

LEVELS = np.arange(1, 20) / 20
TRIALS, LEAST_TRIALS = 200, 25
WORK = 2e9
"""Trials end early once their products, times n, exceed this."""
PROPER = {"alpha": 2.5, "beta": 40.0}


def end(post: Posterior, level: float) -> float:
    """The size that the error stays below with this chance, as an end of an interval."""
    if abs(level - 0.5) < 1e-9:
        return float(post.error_bound(0.5))
    return float(post.error_interval(abs(2 * level - 1))[int(level > 0.5)])


class Subject(NamedTuple):
    """A calibration of ours, with the projection on which its assumptions are met."""

    name: str
    projection: Projection
    scenario: Scenario

    def solve(self, x: Values, seed: int, options: dict[str, Any]) -> Posterior:
        """Calibrate with these options, and solve the system whose solution is ``x``."""
        A, method = self.projection.matrix, self.projection
        with trees.quietly():
            ready = calibrate(A, self.name, method=method, seed=seed, **options)
        if ready.problem:
            raise NotApplicable(ready.problem)
        return solve(A, A.times(x), method=method, calibration=ready, x0=options.get("x0"))


def coverage(subject: Subject, seed: int) -> Check:
    """Where the true error falls among the intervals, over independent calibrations and solves.

    Every other trial draws its scale from a proper prior, and calibrates with that prior.
    """
    rng, work = seeds.generator(seed, "coverage"), 0.0
    uniform: list[float] = []
    while len(uniform) < TRIALS and (work < WORK or len(uniform) < LEAST_TRIALS):
        prior = PROPER if subject.scenario.proper and len(uniform) % 2 else {}
        s = prior["beta"] / rng.gamma(prior["alpha"]) if prior else 1.0
        x, options = subject.scenario.trial(rng, s)
        post = subject.solve(x, int(rng.integers(2**63)), options | prior)
        size = post._solved.norm.of(x - post.mean)
        below = bisect.bisect(LEVELS, float(size), key=lambda level: end(post, level))
        uniform.append((below + rng.uniform()) / (len(LEVELS) + 1))
        work += post.products.calibration * len(x)
    return Check(f"{len(uniform)} real intervals", np.array(uniform), len(uniform))


def against_draws(
    post: Posterior, model: Prior, draws: Sites, seed: int, modes: int | None = None
) -> Check:
    """One solve's intervals against errors that the model draws whole, one for each of ``draws``.

    The intervals rest on draws of their own, which doubles the tolerance.
    """
    new = tables.of_solve(post._solved, seed, modes)
    norm = post._solved.norm

    def size(values: Sites, key: Array) -> Values:
        site = prediction.target(model, values, new, key)
        value = site["value"][0]
        return jnp.exp(value) if site["name"] == "log_error" else norm.of(value)

    def all_sizes(draws: Sites, key: Array) -> Array:
        rows = draws, jax.random.split(key, count)
        return jnp.asarray(lax.map(lambda row: size(*row), rows, batch_size=math.gcd(count, 100)))

    shape = next((x.shape[:2] for x in draws.values()), (4, 1000))
    count = math.prod(shape)
    sizes = programs.evaluate(all_sizes, flat(draws), seeds.key(seed, "draws")).reshape(shape)
    cells = np.searchsorted([end(post, level) for level in LEVELS], sizes)
    uniform = (cells + seeds.generator(seed, "cells").uniform(size=shape)) / (len(LEVELS) + 1)
    return Check("intervals = model's draws", uniform, effective_size(sizes) / 4)


def rising(post: Posterior) -> Agreement:
    """Every interval must lie strictly inside that of a higher level, however far out."""
    low, high = np.transpose([post.error_interval(level) for level in (0.5, 0.9, 0.98, 0.998)])
    stuck = (np.diff(low) >= 0) & (low[1:] > 0) | (high[1:] <= high[:-1]) & np.isfinite(high[1:])
    return Agreement("intervals widen with the level", float(stuck.mean()), 0.0)
