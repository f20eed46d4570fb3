"""Figures 3 and 4: the errors of many random systems, against the law that each prior claims."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax import Array, lax

from calsolve.inference import conjugate, seeds
from calsolve.inference.seeds import Seed
from calsolve.linalg import random_spd
from calsolve.linalg.operators.sharding import map_trials
from calsolve.linalg.vectors import Values

METHODS = ("cg", "gmres")
BASELINES = {"cg": "A⁻¹", "gmres": "(AᵀA)⁻¹"}
KS = (1, 5, 25)
DRAWS = 399
"""Draws from "spectral" among which each error is ranked. Its 90% interval spans 360 ranks."""


class Design(NamedTuple):
    """The sizes of the study. The defaults are the paper's n, M and N."""

    n: int = 100
    matrices: int = 500
    samples: int = 20
    steps: tuple[int, ...] = (5, 10, 15, 20, 25, 30, 35, 40)


class Squares(NamedTuple):
    """Squared norms, shaped (matrix, solve, method, m).

    ``baseline`` is eᵀΣ†e under the prior A⁻¹ or (AᵀA)⁻¹: eᵀAe for CG, and ‖Ae‖² for GMRES.
    """

    error: Values
    baseline: Values
    iterate: Values


class _State(NamedTuple):
    """CG's error, residual and direction; the Arnoldi basis; and the sums that give GMRES."""

    e: Array
    r: Array
    p: Array
    basis: Array
    weighted_e: Array
    weight: Array


def _one_matrix(A: Array, x: Array, steps: tuple[int, ...]) -> tuple[Squares, Array]:
    """Both methods at every m, for solutions shaped (solves, n), from one Arnoldi run each.

    The errors themselves come second, shaped (solve, method, m, n).

    For a symmetric matrix the Arnoldi vectors are CG's residuals, kept orthogonal. GMRES's iterate
    is the mean of CG's iterates so far, weighted by 1/‖r‖².
    """

    def inner(u: Array, v: Array) -> Array:
        return (u * v).sum(-1, keepdims=True)

    def step(i: Array, state: _State) -> _State:
        e, r, p, basis, weighted_e, weight = state
        rr, Ap = inner(r, r), p @ A
        basis = basis.at[:, i].set(r / jnp.sqrt(rr))
        gamma = rr / inner(p, Ap)
        e, r = e - gamma * p, r - gamma * Ap
        r = r - jnp.einsum("sm,smn->sn", jnp.einsum("smn,sn->sm", basis, r), basis)
        new = inner(r, r)
        return _State(e, r, r + new / rr * p, basis, weighted_e + e / new, weight + 1 / new)

    b = x @ A
    found = []
    errors = []
    state = _State(x, b, b, jnp.zeros((len(x), 0, len(A))), x / inner(b, b), 1 / inner(b, b))
    for start, m in itertools.pairwise((0, *steps)):
        grown = jnp.pad(state.basis, ((0, 0), (0, m - start), (0, 0)))
        state = lax.fori_loop(start, m, step, state._replace(basis=grown))
        e = jnp.stack([state.e, state.weighted_e / state.weight], axis=1)
        baseline = jnp.stack([inner(state.e, state.r), 1 / state.weight], axis=1)
        found.append(Squares(inner(e, e), baseline, inner(x[:, None] - e, x[:, None] - e)))
        errors.append(e)
    squares = Squares(*(jnp.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))
    return squares, jnp.stack(errors, axis=2)


@functools.partial(jax.jit, static_argnames="steps")
def solve_all(As: Array, xs: Array, steps: tuple[int, ...]) -> Squares:
    """Matrices shaped (M, n, n), each with solutions shaped (solves, n). ``steps`` ascends."""
    squares: Squares = lax.map(lambda pair: _one_matrix(pair[0], pair[1], steps)[0], (As, xs))
    return squares


@functools.partial(jax.jit, static_argnames="steps")
def _errors(A: Array, x: Array, steps: tuple[int, ...]) -> Array:
    return _one_matrix(A, x, steps)[1]


def draw(design: Design, indices: range, seed: Seed) -> tuple[Values, Values]:
    """Matrices, each with N solutions to assess and 25 more to calibrate on."""
    rngs = [seeds.generator(seed, f"ensemble {i}") for i in indices]
    As = np.stack([random_spd(design.n, seed=rng) for rng in rngs])
    return As, np.stack([rng.standard_normal((design.samples + max(KS), design.n)) for rng in rngs])


def simulate(design: Design, indices: range, seed: Seed) -> dict[str, Values]:
    """One part of the study: the :class:`Squares` for some of the matrices."""
    squares: Squares = map_trials(
        functools.partial(solve_all, steps=design.steps), *draw(design, indices, seed)
    )
    return squares._asdict()


def windows(squares: Values, samples: int, k: int) -> Values:
    """For each of the first solves of a matrix, the k that follow it, on a new last axis."""
    return np.lib.stride_tricks.sliding_window_view(squares[:, 1:], k, axis=1)[:, :samples]


def spectral_levels(design: Design, indices: range, seed: Seed) -> dict[str, Values]:
    """For the solves of :func:`simulate`, the chance that "spectral" gives to a smaller error.

    Its ‖e‖² is Σ wᵢtᵢ², where wᵢ is the examples' mean square along eigenvector i, and the tᵢ are
    Student with k degrees of freedom. So one table of tᵢ² serves all the solves of a matrix. The
    level is the error's rank among those draws, spread evenly over that rank's share of (0, 1).
    If the prior fits, it is exactly uniform. "level" is shaped (matrix, k, solve, method, m).
    """
    shape = (design.samples, len(METHODS), len(design.steps))
    levels = np.empty((len(indices), len(KS), *shape))
    for i, (index, A, x) in enumerate(zip(indices, *draw(design, indices, seed), strict=True)):
        rng = seeds.generator(seed, f"ensemble draws {index}")
        squares = (np.asarray(_errors(A, x, design.steps)) @ np.linalg.eigh(A)[1]) ** 2
        sizes = squares[: design.samples].sum(-1).reshape(-1, 1)
        for j, k in enumerate(KS):
            weights = windows(squares[None], design.samples, k).mean(-1).reshape(-1, design.n)
            draws = weights @ rng.standard_t(k, (design.n, DRAWS)) ** 2
            ranks = (draws < sizes).sum(-1).reshape(shape)
            levels[i, j] = (ranks + rng.random(shape)) / (DRAWS + 1)
    return {"level": levels}


class Cell(NamedTuple):
    """A test statistic over all solves, and the law that it would have if the prior fitted."""

    method: str
    m: int
    prior: str
    k: int
    regime: str
    values: Values
    law: Any

    def density(self, grid: Values) -> Values:
        """The Gaussian kernel estimate, with Silverman's bandwidth.

        That uses the interquartile range. With k = 1 the tails are so heavy that a bandwidth from
        the standard deviation would smooth the whole density away.
        """
        spread = min(1, scipy.stats.iqr(self.values) / 1.34 / self.values.std())
        kernel = scipy.stats.gaussian_kde(self.values, 0.9 * spread * len(self.values) ** -0.2)
        return np.asarray(kernel(grid))

    def record(self) -> dict[str, Any]:
        """The paper's L1 distance, the KS distance and the coverage of 90% intervals."""
        edges = np.linspace(self.law.ppf(1e-4), self.law.isf(1e-4), 129)
        grid = (edges[1:] + edges[:-1]) / 2
        # ∫|p − q| = 2 − 2∫min(p, q), which needs a grid only where the target has mass.
        overlap = np.minimum(self.density(grid), self.law.pdf(grid)) @ np.diff(edges)
        uniform = self.law.cdf(self.values)
        return {
            **{field: getattr(self, field) for field in self._fields[:5]},
            "l1": 2 - 2 * overlap,
            "ks": scipy.stats.ks_1samp(uniform, lambda u: u).statistic,
            "coverage": np.mean(np.abs(uniform - 0.5) <= 0.45),
        }


def cells(design: Design, squares: Squares) -> Iterator[Cell]:
    """Every method, m, prior, k and regime."""
    for i, method in enumerate(METHODS):
        for j, m in enumerate(design.steps):
            q, errors = design.n - m, squares.error[:, :, i, j]
            z, baseline, iterate = (x[:, : design.samples, i, j].ravel() for x in squares)
            chi2 = scipy.stats.chi2(q)
            yield Cell(method, m, BASELINES[method], 0, "fixed", baseline, chi2)
            scales = {("joint_scale", 0): conjugate.update(0, 0, m, np.sqrt(iterate))}
            for k in KS:
                size = np.sqrt(windows(errors, design.samples, k).sum(-1).ravel())
                scales["null_scale", k] = conjugate.update(0, 0, k * q, size)
            df, centre, width = conjugate.log_scale(
                np.log(windows(errors, design.samples, 5)).reshape(-1, 5).T
            )
            yield Cell(
                method,
                m,
                "log_scale",
                5,
                "student",
                (np.log(z) - centre) / width,
                scipy.stats.t(df),
            )
            for (prior, k), scale in scales.items():
                yield Cell(method, m, prior, k, "point", z / scale.point(), chi2)
                F = z * scale.alpha / (q * scale.beta)
                yield Cell(
                    method, m, prior, k, "hierarchical", F, scipy.stats.f(q, 2 * scale.alpha)
                )


def spectral_cells(design: Design, levels: Values) -> Iterator[Cell]:
    """Every method, m and k. The statistic is the level as a normal score, with the law N(0, 1)."""
    scores = scipy.stats.norm.ppf(levels)
    normal = scipy.stats.norm()
    for i, method in enumerate(METHODS):
        for j, m in enumerate(design.steps):
            for k, values in zip(KS, scores[..., i, j].swapaxes(0, 1), strict=True):
                yield Cell(method, m, "spectral", k, "score", values.ravel(), normal)
