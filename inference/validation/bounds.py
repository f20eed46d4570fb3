"""Tests of the calibrations that read CG's own steps, on real solves."""

from typing import cast

import numpy as np
import scipy.stats

from calsolve.inference import seeds
from calsolve.inference.priors.plan import prior
from calsolve.inference.priors.radau import Radau
from calsolve.inference.solve.calibrate import calibrate
from calsolve.inference.solve.posterior import Posterior
from calsolve.inference.solve.solve import solve
from calsolve.inference.validation import intervals, trees
from calsolve.inference.validation.levels import LEVELS, RESOLUTION, tiny_projection
from calsolve.inference.validation.verdict import Agreement, Check, NotApplicable
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.monitors.radau import MARGIN
from calsolve.linalg.norm_spec import ENERGY, NormSpec
from calsolve.linalg.vectors import Values

CERTIFICATES = 5


def _truncated(
    method: Method, name: str, seed: int, k: int | None = None
) -> tuple[Posterior, Values]:
    A, x = method.matrix, seeds.normal(seed, "solution", (method.matrix.n,))
    post = solve(A, A.times(x), method="cg", steps=method.steps, calibration=name, k=k)
    if post.status != "truncated":
        raise NotApplicable(f"A solve of {method.steps} steps ends as {post.status.value}.")
    return post, x


def _true_drop(post: Posterior, x: Values, method: Method) -> Agreement:
    """The lower bound must be the root of what the steps ahead really take off eᵀAe."""
    A = method.matrix
    later = method.run(A.times(x), None, int(post._solved.run.products) - 1).x
    now, then = (ENERGY.on(A).of(x - iterate) for iterate in (post.mean, later))
    # Rounding makes two runs of CG drift apart, but by little beside the error now.
    gap = abs(post.lower_bound**2 - (now**2 - then**2)) / now**2
    return Agreement("lower bound = true drop", float(gap), 0.01)


def lookahead(method: Method, seed: int) -> list[Check | Agreement]:
    """The rows that check the calibration "lookahead" on real solves."""
    post, x = _truncated(method, "lookahead", seed)
    one, _ = _truncated(method, "lookahead", seed, k=1)
    levels = scipy.stats.chi(1, scale=one.lower_bound).cdf([one.error_bound(x) for x in LEVELS])
    steps = abs(int(one._solved.run.products) - method.steps - 2)  # the true residual takes one
    return [
        _true_drop(post, x, method),
        intervals.against_draws(post, prior("lookahead"), {}, seed),
        Agreement("k = 1 gives χ(1)", float(np.abs(levels - LEVELS).max() + steps), RESOLUTION),
    ]


def adaptive(method: Method, seed: int) -> list[Check | Agreement]:
    """The rows that check the calibration "adaptive" on real solves."""
    post, x = _truncated(method, "adaptive", seed)
    low, high = post.error_interval()
    share = Agreement("upper² = lower² / 0.75", float(abs((low / high) ** 2 - 0.75)), 1e-6)
    return [_true_drop(post, x, method), share]


def radau(method: Method, seed: int) -> list[Check | Agreement]:
    """Each certificate may be wrong once in 200, so three of five are wrong once in a million."""
    A, rng, failures = method.matrix, seeds.generator(seed, "radau"), 0
    M = None if A.jacobi is None or not A.may_be_uneven else "jacobi"
    for i in range(CERTIFICATES):
        with trees.quietly():
            kind = ("energy", "euclidean")[i % 2]
            ready = calibrate(
                A, "radau", preconditioner=M, norm=NormSpec(kind), seed=int(rng.integers(2**63))
            )
        if ready.problem:
            raise NotApplicable(ready.problem)
        # What CG leaves of noise is smooth, and on that the bound is tightest.
        noise = rng.standard_normal((A.n, 2))
        x = np.c_[noise, noise - method.run(A.times(noise), None, method.steps).x]
        held = True
        for steps in np.unique(np.geomspace(1, ready.products, 6).astype(int)):
            post = solve(A, A.times(x), steps=int(steps), preconditioner=M, calibration=ready)
            (low, high), size = post.error_interval(), NormSpec(kind).on(A).of(x - post.mean)
            held &= post.guaranteed and bool(np.all((low <= size) & (size <= high)))
        failures += not held
    share = failures / CERTIFICATES
    return [Agreement("certificates that fail", share, 0.5, 1 - share), *_radau_by_definition()]


def _radau_by_definition() -> list[Agreement]:
    """On a tiny system with Jacobi's preconditioner, against the rule from its defining matrix.

    That is the Lanczos matrix, with a last entry that makes μ an eigenvalue.
    """
    A, b, m = tiny_projection().matrix.entries, np.arange(1.0, 6.0), 2
    root = A.diagonal() ** -0.5
    scaled, start = root[:, None] * A * root, root * b
    Q = np.linalg.qr(
        np.column_stack([np.linalg.matrix_power(scaled, j) @ start for j in range(m + 1)])
    )[0]
    T, least = Q.T @ scaled @ Q, np.linalg.eigvalsh(scaled)[0]
    node = MARGIN * (mu := least / 2)
    T[m, m] = node + T[m, m - 1] ** 2 * np.linalg.inv(T[:m, :m] - node * np.eye(m))[-1, -1]
    energy = np.sqrt(start @ start * (np.linalg.inv(T)[0, 0] - np.linalg.inv(T[:m, :m])[0, 0]))
    rows = []
    for kind, bound in ("energy", energy), ("euclidean", energy * root.max() / np.sqrt(mu)):
        ready = calibrate(A, "radau", preconditioner="jacobi", lambda_min=mu, norm=kind)
        gap = abs(solve(A, b, steps=m, calibration=ready).error_bound() / bound - 1)
        rows.append(Agreement(f"Gauss–Radau rule, {kind}", gap, 1e-6))
    # The seed is fixed, so this certificate has no luck of its own.
    ready = calibrate(A, "radau", preconditioner="jacobi")
    post = solve(A, b, steps=m, calibration=ready)
    wrong = cast(Radau, ready).lambda_min > least or np.isfinite(post.error_bound(0.999))
    return [*rows, Agreement("certificate claims too much", float(wrong), 0.0)]
