"""Best low-rank covariances in the (A, A⁻¹) norm, and how near CG's next steps come to them.

A covariance is given by a factor F, shaped (n, p), and stands for FFᵀ.
"""

import numpy as np

from calsolve.linalg import checks
from calsolve.linalg.monitors.lookahead import cg_increments
from calsolve.linalg.operators.convert import as_real_matrix
from calsolve.linalg.types import ArrayLike, MatrixLike
from calsolve.linalg.vectors import Values


def _spectrum(A: MatrixLike, factor: ArrayLike) -> tuple[Values, Values]:
    """The dⱼ of FFᵀ = Σ dⱼuⱼuⱼᵀ with A-orthonormal uⱼ, descending, and the columns √dⱼ uⱼ."""
    F = checks.real_array("factor", factor)
    matrix = as_real_matrix(A, len(F))
    matrix.require_symmetric("The (A, A⁻¹) norm", "It is defined for positive definite A.")
    F = checks.vectors("factor", F, matrix.n).reshape(matrix.n, -1)
    values, vectors = np.linalg.eigh(F.T @ matrix.times(F))
    return values[::-1], F @ vectors[:, ::-1]


def a_operator_norm(A: MatrixLike, factor: ArrayLike) -> float:
    """‖FFᵀ‖ = sup ‖FFᵀx‖_A / ‖x‖_A⁻¹.

    Write FFᵀ = Σ dⱼuⱼuⱼᵀ with A-orthonormal uⱼ. The norm is then the largest dⱼ (Lemma 11).

    >>> a_operator_norm(np.diag([4.0, 1.0]), np.eye(2))
    4.0
    """
    return float(_spectrum(A, factor)[0][0])


def best_low_rank(A: MatrixLike, factor: ArrayLike, rank: int) -> Values:
    """The factor of the best approximation of this rank to FFᵀ in the (A, A⁻¹) norm.

    It keeps the terms with the largest weights dⱼ (Lemma 12).
    """
    return _spectrum(A, factor)[1][:, : checks.integer("rank", rank, 1)]


def rank_of_window(weights: Values, m: int, d: int) -> int:
    """How many of the weights of steps m + 1 to m + d exceed every later one."""
    return int((weights[m : m + d] > weights[m + d :].max(initial=0)).sum())


def optimal_rank(A: MatrixLike, b: ArrayLike, m: int, d: int, *, steps: int | None = None) -> int:
    """The rank r(d) at which the best covariance is no better than d more steps of CG after m.

    The paper conjectures that a small d always gives an r(d) above 0 (Conjecture 1).
    It runs reorthogonalised CG for ``steps`` steps, by default n, and stores them all.
    """
    m, d = checks.integer("m", m, 0), checks.integer("d", d, 1)
    steps = np.size(b) if steps is None else checks.integer("steps", steps, m + d)
    return rank_of_window(np.asarray(cg_increments(A, b, steps).norms), m, d)
