"""The lowest eigenvalues and eigenvectors of a symmetric A, from SciPy's eigensolvers."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from calsolve.linalg import checks
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import refuted, require_concrete
from calsolve.linalg.types import Entries, Floats

SMALL = 2000
"""Up to this size, A is diagonalised as a dense matrix, and all its modes are kept by default."""
DEFAULT_MODES = 128
"""How many are kept of a larger one."""


class Eigenpairs(NamedTuple):
    """Ascending eigenvalues, orthonormal eigenvectors in columns, and how they were found."""

    values: Floats
    vectors: Floats
    solver: str


def default_modes(rank: int) -> int:
    """How many eigenvectors are kept if the user does not say."""
    return rank if rank <= SMALL else DEFAULT_MODES


def eigenpairs(matrix: Matrix, modes: int | None, who: str) -> Eigenpairs:
    """The ``modes`` eigenpairs nearest to zero, without those of a declared null space.

    Krylov methods are slowest along these. The latest result is kept with the matrix, and
    ``who`` names the caller in a message.
    """
    require_concrete(
        matrix.operator, f"{who} needs a concrete A. Calibrate outside jit, vmap and grad."
    )
    matrix.require_symmetric(
        who, "Only then are its eigenvectors orthogonal. Use a prior such as 'log_scale'."
    )
    count = min(modes or default_modes(matrix.rank), matrix.rank)
    kept = matrix.once(_latest)
    if count not in kept:
        found = _without_nullspace(matrix, count)
        kept.clear()
        kept[count] = found
    return kept[count]


def one_matrix(matrices: Iterable[Matrix], who: str) -> Matrix:
    """The matrix that all of these are, as ``who`` needs for its eigenvectors."""
    others = iter(matrices)
    first = next(others)
    for matrix in others:
        if matrix is not first and (
            matrix.n != first.n or refuted(matrix.matches(first.fingerprint))
        ):
            raise ValueError(
                f"{who} needs the eigenvectors of one matrix, but this Family has several. Use "
                "'regression', or a model of data.log_error."
            )
    return first


def _latest(matrix: Matrix) -> dict[int, Eigenpairs]:
    return {}


def _without_nullspace(matrix: Matrix, count: int) -> Eigenpairs:
    nullity = matrix.n - matrix.rank
    is_dense = matrix.n <= SMALL or 4 * (count + nullity) > matrix.n
    numbers = 4 * matrix.n * (matrix.n if is_dense else count + nullity)
    checks.require_memory(numbers, f"Finding {count:,} eigenvectors", "Lower modes.")
    if is_dense:
        values, vectors, solver = _all_pairs(matrix.original)
    else:
        values, vectors, solver = _some_pairs(matrix.original, count + nullity)
    order = np.argsort(np.abs(values), kind="stable")
    if matrix.nullspace is not None:
        null = np.argsort(((matrix.nullspace.T @ vectors) ** 2).sum(axis=0))[-nullity:]
        order = order[~np.isin(order, null)]
    order = order[:count]
    order = order[np.argsort(values[order], kind="stable")]
    vectors = vectors[:, order]
    signs = np.where(fixed_vector(matrix.n, 1) @ vectors < 0, -1, 1)  # as any solver would give
    return Eigenpairs(values[order], vectors * signs, solver)


def _all_pairs(matrix: Matrix) -> Eigenpairs:
    entries: Entries = matrix.times(np.eye(matrix.n)) if matrix.entries is None else matrix.entries
    dense = entries.toarray() if scipy.sparse.issparse(entries) else entries
    return Eigenpairs(*np.linalg.eigh(dense), "a dense eigensolver")


def _some_pairs(matrix: Matrix, count: int) -> Eigenpairs:
    """By ARPACK's Lanczos method: on the inverse if A has entries to factorise, else on A."""
    from scipy.sparse import linalg  # slow to import

    start = fixed_vector(matrix.n, 2)
    try:
        if matrix.entries is None:
            A = linalg.LinearOperator((matrix.n,) * 2, matrix.times, dtype=float)
            values, vectors = linalg.eigsh(A, count, which="SA", v0=start, maxiter=300)
            return Eigenpairs(values, vectors, "Lanczos")
        # Just below 0, so that a singular A can be factorised too.
        shift = -1e-10 * matrix.row_sizes[matrix.row_sizes > 0].min()
        values, vectors = linalg.eigsh(matrix.entries, count, sigma=shift, v0=start)
    except (linalg.ArpackError, RuntimeError) as error:
        raise ValueError(
            f"SciPy could not find the {count} lowest eigenvectors of A ({error}). Pass A with its "
            "entries and any nullspace, or lower modes."
        ) from None
    return Eigenpairs(values, vectors, "Lanczos on a factorisation of A")
