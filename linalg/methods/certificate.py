"""A lower bound on the least eigenvalue, from one solve with a random right-hand side.

CG's residual is q(AM)z, for a polynomial q that falls from 1 at 0 to 0 at the least Ritz value. If
v is the lowest left eigenvector of AM, with length 1, then |q(λ)| |vᵀz| ≤ ‖z − Ay‖. For
z ~ N(0, I), |vᵀz| exceeds a small t but for a known chance. So q(λ) ≤ ‖z − Ay‖/t, which bounds λ
from below.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy import special

from calsolve.linalg.methods.cg import CG
from calsolve.linalg.methods.cg_recording import RecordingCG
from calsolve.linalg.methods.fused.dispatch import run
from calsolve.linalg.methods.solver import Stop
from calsolve.linalg.operators.base import Diagonal, Operator, Product
from calsolve.linalg.operators.fingerprint import Witness
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.stored import Stored
from calsolve.linalg.vectors import Values, divide, magnitude

AIM = 0.1
"""The residual sought, as a share of t."""


class Certificate(NamedTuple):
    """The bound, which is 0 if the solve failed, and the products spent.

    A matrix that passes the ``witness`` has eigenvalues within 10% of these, but for a like chance.
    """

    least: float
    products: int
    witness: Witness | None = None


def _threshold(risk: float) -> float:
    """The t for which |N(0, 1)| < t has this chance."""
    return float(np.sqrt(2) * special.erfinv(risk))


def of_product(
    matrix: Matrix, M: Matrix | None, z: Values, risk: float, budget: int
) -> Certificate:
    """A bound on the least eigenvalue of MA that is wrong with chance ``risk`` at most."""
    A, inverse, t = matrix.operator, None if M is None else M.operator, _threshold(risk)
    scale: Values = np.ones(1)
    if inverse is not None and matrix.diagonal is not None and matrix.may_be_uneven:
        # The argument holds in any fixed coordinates, and in these the residual falls sooner.
        scale = magnitude(np.sqrt(matrix.diagonal)[None])
        A, inverse = _between(1 / scale, A), _between(scale, inverse)
    result = run(RecordingCG(A, inverse, 0, budget), z, None, Stop(budget, AIM * t))
    scalars, recurred = result.extra
    ratio = max(float(result.residual_norm), float(recurred), AIM * t / 2) / t
    if not ratio < 1:
        return Certificate(0.0, int(result.products))
    # `run` has multiplied all of `extra` by the power of two that it took out of z.
    gamma, delta = scalars[: result.steps].T / magnitude(z)
    witness = _witness(matrix, result.x / scale, 1 / (AIM * t * scale))
    return Certificate(_first_crossing(gamma, delta, ratio), int(result.products) + 1, witness)


def of_matrix(matrix: Matrix, M: Matrix, z: Values, risk: float, budget: int) -> Certificate:
    """The same for A itself, by a preconditioned solve: λ|vᵀy| ≥ |vᵀz| − ‖z − Ay‖."""
    t = _threshold(risk)
    result = run(CG(matrix.operator, M.operator), z, None, Stop(budget, AIM * t))
    least = divide(t - result.residual_norm, result.x_norm, result.residual_norm < t)
    witness = _witness(matrix, result.x, np.ones(1) / (AIM * t))
    return Certificate(float(least), int(result.products) + 1, witness)


def _witness(matrix: Matrix, y: Values, weights: Values) -> Witness:
    y = matrix.project(y)[:, None]  # the shift along a null space is not the user's
    return Witness(y, matrix.times(y), weights[:, None])


def _between(weights: Values, op: Operator) -> Operator:
    """DAD. The weights are powers of two, so scaling stored entries rounds nothing."""
    if not isinstance(op, Stored):
        return Product(Diagonal(weights), Product(op, Diagonal(weights)))
    if op.entries.ndim == 1:
        return Stored(weights * op.entries * weights)
    D = scipy.sparse.diags_array(weights, format="csr")
    return Stored(D @ op.entries @ D)


def _first_crossing(gamma: Values, delta: Values, ratio: float) -> float:
    """A point just before q first falls to ``ratio``, by CG's recurrence with A replaced by μ."""
    if not len(gamma):
        return 0.0
    slope, weight = 0.0, 1.0
    for length, keep in zip(gamma, delta, strict=True):
        slope, weight = slope + length * weight, 1 + keep * weight
    # The slope, −q′(0), is the sum of 1/θ over the Ritz values θ, so it brackets the least of them.
    # q stays below `ratio` over that share of the way to its root, so these steps cannot skip it.
    mu = np.r_[0, np.geomspace(1 - ratio, len(gamma), 2000) / slope]
    q, p = np.ones_like(mu), np.ones_like(mu)
    with np.errstate(over="ignore", invalid="ignore"):
        for length, keep in zip(gamma, delta, strict=True):
            q = q - length * mu * p
            p = q + keep * p
    return float(mu[max(np.argmax(~(q > ratio)) - 1, 0)])
