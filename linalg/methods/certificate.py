"""A lower bound on the least eigenvalue, from one solve with a random right-hand side.

CG's residual is q(AM)z, for a polynomial q that falls from 1 at 0 to 0 at the least Ritz value. If
v is the lowest left eigenvector of AM, with length 1, then |q(λ)| |vᵀz| ≤ ‖z − Ay‖. For
z ~ N(0, I), |vᵀz| exceeds a small t but for a known chance. So q(λ) ≤ ‖z − Ay‖/t, which bounds λ
from below. In a complex system z is complex too, and |vᴴz|² is χ² with two degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from calsolve.linalg.methods.cg import CG, CGState
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.solver import Iteration, Monitor, Progress
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.combined import between
from calsolve.linalg.operators.fingerprint import Witness
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.pytree import static
from calsolve.linalg.spaces.scalars import Scalar
from calsolve.linalg.spaces.space import Space
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import Numbers, Values, divide, is_complex, magnitude

AIM = 0.1
"""The residual sought, as a share of t."""


class Certificate(NamedTuple):
    """A lower bound on the least eigenvalue, which is 0 if the solve failed.

    A matrix that passes the ``witness`` has eigenvalues within 10% of these, but for a like chance.
    """

    least: float
    witness: Witness | None = None


class _Coefficients(Monitor):
    """Reports CG's γ and δ for each of up to ``room`` steps, in rows, and its last recurred ‖r‖."""

    room: int = static()

    def start(self, iteration: Iteration, state: CGState) -> tuple[Values, Scalar]:
        return np.zeros((self.room, 2)), 0

    def update(
        self, space: Space, record: tuple[Values, Scalar], state: CGState, moved: Scalar
    ) -> tuple[Values, Scalar]:
        rows, count = record
        return space.put(rows, count, xp.array([state.length, state.growth])), count + 1

    def finish(self, iteration: Iteration, end: Progress) -> Progress:
        return end._replace(record=(end.record[0], end.state.size))

    def rescaled(self, findings: tuple[Values, Scalar], unit: Values) -> tuple[Values, Scalar]:
        return findings[0], unit * findings[1]


def threshold(risk: float, z: Values) -> float:
    """The t for which |vᴴz| < t has this chance."""
    return float(
        np.sqrt(-2 * np.log1p(-risk)) if is_complex(z) else np.sqrt(2) * special.erfinv(risk)
    )


def of_product(
    matrix: Matrix, M: Matrix | None, z: Values, risk: float, budget: int
) -> Certificate:
    """A bound on the least eigenvalue of MA that is wrong with chance ``risk`` at most."""
    A, inverse, t = matrix.operator, None if M is None else M.operator, threshold(risk, z)
    scale: Values = np.ones(1)
    if inverse is not None and matrix.diagonal is not None and matrix.may_be_uneven:
        # The argument holds in any fixed coordinates, and in these the residual falls sooner.
        scale = magnitude(np.sqrt(matrix.diagonal.real)[None])
        A, inverse = between(1 / scale, A), between(scale, inverse)
    least, y = least_eigenvalue(A, inverse, z, risk, budget)
    if not least:
        return Certificate(0.0)
    return Certificate(least, _witness(matrix, y / scale, 1 / (AIM * t * scale)))


def least_eigenvalue(
    A: Operator, M: Operator | None, z: Values, risk: float, budget: int
) -> tuple[float, Values]:
    """A lower bound on the least eigenvalue of MA, and the solution of Ay = z.

    The bound is 0 if the solve failed, and is wrong with chance ``risk`` at most.
    """
    t = threshold(risk, z)
    result = run(CG(A, M, monitor=_Coefficients(budget)), z, None, Stop(budget, atol=AIM * t))
    scalars, recurred = result.findings
    gamma, delta = scalars[: result.steps].T
    return first_crossing(gamma, delta, float(max(result.residual_norm, recurred)) / t), result.x


def of_matrix(matrix: Matrix, M: Matrix, z: Values, risk: float, budget: int) -> Certificate:
    """A bound on the least eigenvalue λ of A itself, by a solve that M preconditions.

    For its eigenvector v, λ|vᵀy| ≥ |vᵀz| − ‖z − Ay‖.
    """
    t = threshold(risk, z)
    result = run(CG(matrix.operator, M.operator), z, None, Stop(budget, atol=AIM * t))
    least = from_solution(t, result.residual_norm, result.x_norm)
    witness = _witness(matrix, result.x, np.ones(1) / (AIM * t))
    return Certificate(least, witness)


def from_solution(t: float, residual_norm: Numbers, y_norm: Values) -> float:
    """The bound of :func:`of_matrix`, or 0 if the residual is not below the threshold t."""
    return float(divide(t - residual_norm, y_norm, residual_norm < t))


def _witness(matrix: Matrix, y: Values, weights: Values) -> Witness:
    y = matrix.project(y)[:, None]  # the shift along a null space is not the user's
    return Witness(y, matrix.adjoint_times(y), weights[:, None])


def first_crossing(gamma: Values, delta: Values, ratio: float) -> float:
    """A point just before q first falls to ``ratio``, by CG's recurrence with A replaced by μ.

    ``ratio`` is the last residual's norm over t. Unless it is below 1, nothing follows but 0.
    """
    if not (len(gamma) and ratio < 1):
        return 0.0
    ratio = max(ratio, AIM / 2)
    slope, weight = 0.0, 1.0
    for length, keep in zip(gamma, delta, strict=True):
        slope, weight = slope + length * weight, 1 + keep * weight
    # The slope, −q′(0), is the sum of 1/θ over the Ritz values θ, so it brackets the least of them.
    # q stays below `ratio` over that share of the way to its root, so these steps cannot skip it.
    # After a single step the crossing is at 1 − ratio itself, so one point lies before that.
    mu = np.r_[0, 0.99 * (1 - ratio), np.geomspace(1 - ratio, len(gamma), 2000)] / slope
    q, p = np.ones_like(mu), np.ones_like(mu)
    with np.errstate(over="ignore", invalid="ignore"):
        for length, keep in zip(gamma, delta, strict=True):
            q = q - length * mu * p
            p = q + keep * p
    return float(mu[max(np.argmax(~(q > ratio)) - 1, 0)])
