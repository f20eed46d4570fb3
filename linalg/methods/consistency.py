"""Whether a singular system has a solution."""

import numpy as np

from calsolve.linalg.methods import adjoint
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.nullspace import TOLERANCE, annihilates
from calsolve.linalg.tracing import constant, refuted, xp
from calsolve.linalg.vectors import Mask, Values, divide, norm


def consistent(matrix: Matrix, b: Values) -> tuple[Values, Mask]:
    """``b`` without what rounding left outside Range(A), and a verdict if that cannot be checked.

    A traced matrix is taken to have the same null space as its transpose.
    """
    L = matrix.once(_left_nullspace)
    outside = L @ (L.conj().T @ b)
    fits = norm(outside) <= TOLERANCE * norm(b)
    if refuted(fits) and not matrix.traced:
        share = np.max(divide(norm(constant(outside)), norm(constant(b)), ~fits))
        raise ValueError(
            f"b is not consistent, so Ax = b has no solution: {share:.2g} of its norm lies in the "
            f"null space of {'Aᵀ' if matrix.asymmetry else 'A'}. Mend the boundary data, or remove "
            f"that part{_how_to_project(matrix)}"
        )
    if matrix.traced:
        shared = norm(matrix.original.adjoint_times(L)) <= TOLERANCE * matrix.row_sizes.max()
        fits = fits & shared.all() & annihilates(matrix)
    # A computed L is good to about 1e-11, so it cannot improve a b that is nearer than that.
    mend = fits & (norm(outside) > (1e-9 * norm(b) if matrix.asymmetry else 0))
    return b - xp.where(mend, outside, 0.0), fits


def _how_to_project(matrix: Matrix) -> str:
    """The end of a sentence, with one line of code that projects b on the range of A."""
    assert matrix.nullspace is not None
    if matrix.asymmetry:
        line = "A @ scipy.sparse.linalg.lsqr(A, b, atol=1e-12, btol=1e-12, iter_lim=10 * len(b))[0]"
        return f" from each right-hand side: b = {line}"
    if np.ptp(matrix.nullspace) <= 1e-12 * np.abs(matrix.nullspace).max():
        return ": b = b - b.mean(axis=0)"
    return ", with N for your nullspace: b = b - np.c_[N] @ np.linalg.lstsq(np.c_[N], b)[0]"


def _left_nullspace(matrix: Matrix) -> Values:
    """An orthonormal basis of the null space of Aᵀ, which (A + σNNᵀ)⁻ᵀN spans."""
    assert matrix.nullspace is not None
    if not matrix.asymmetry:
        return matrix.nullspace
    matrix.require_adjoint("A nullspace", "pass the matrix's entries")
    N = matrix.nullspace.astype(complex if matrix.is_complex else float)
    found = adjoint.solve(matrix, None, N, adjoint.Accuracy(1e-11, 1e-11), max(20 * matrix.n, 1000))
    if not found.residual_norms.max() <= TOLERANCE / 100:
        raise ValueError(
            "The null space of Aᵀ could not be found, so b cannot be checked against it. "
            "nullspace may be incomplete, or overlap the range of A."
        )
    return np.linalg.qr(found.y)[0]
