"""The directions along which ``compare`` scores the error: the user's own, or some from A."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import linalg

from calsolve.inference.core.examples import rows
from calsolve.linalg import eigenpairs
from calsolve.linalg.operators.convert import as_system
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.types import ArrayLike, Floats
from calsolve.linalg.vectors import divide, norm

WHO = "along='spectrum'"


class Directions(NamedTuple):
    """One direction in each row of G, and the eigenvalue or singular value of each, or NaN.

    ``kind`` is "eigenvector", "singular vector" or "given".
    """

    G: Floats
    values: Floats
    kind: str


def directions(along: str | ArrayLike, matrices: list[Matrix]) -> Directions:
    """What ``along`` means for solves with these matrices, which differ only in a Family."""
    if isinstance(along, str):
        if along != "spectrum":
            raise ValueError(
                f"along must be 'spectrum' or an array with one direction in each row, but it is "
                f"{along!r}."
            )
        if differ(matrices):
            raise ValueError(
                f"{WHO} needs one matrix, but this Family has several. Pass directions of your "
                "own, one in each row."
            )
        return matrices[0].once(_of_spectrum)
    matrix = matrices[0]
    if any(other.n != matrix.n for other in matrices):
        raise ValueError("along needs systems of one size, but those of this Family differ.")
    given = rows("along", along.toarray() if scipy.sparse.issparse(along) else along, matrix.n)  # type: ignore[union-attr]
    lengths = norm(given.T)[:, None]
    given = divide(given, lengths, lengths > 0)
    G = matrix.project(given.T)
    for row in np.flatnonzero(norm(G) <= 1e-8 * norm(given.T)):
        fault = "lies in the null space" if given[row].any() else "is zero"
        raise ValueError(f"Row {row} of along {fault}, so the error has no part along it.")
    return Directions(np.asarray(G.T), np.full(len(given), np.nan), "given")


def differ(matrices: list[Matrix]) -> bool:
    """Whether these are not all one matrix."""
    try:
        eigenpairs.one_matrix(matrices, WHO)
    except ValueError:
        return True
    return False


def _of_spectrum(matrix: Matrix) -> Directions:
    """About nine vectors in ascending order. They do not depend on any prior's ``modes``."""
    if matrix.n <= eigenpairs.SMALL:
        values, vectors = _of_small(matrix)
    elif matrix.asymmetry:
        values, vectors = _singular_of_large(matrix)
    else:
        lowest = eigenpairs.eigenpairs(matrix, None, WHO)
        values, vectors = _of_large(matrix.original, lowest.values, lowest.vectors)
    order = np.argsort(values)
    kind = "singular vector" if matrix.asymmetry else "eigenvector"
    return Directions(vectors.T[order], values[order], kind)


def _spaced(values: Floats, last: float, count: int) -> list[int]:
    """The places of the values whose ranks by size grow geometrically, from 1 to ``last``."""
    ranks = np.rint(np.geomspace(1, max(last, 1), count)).astype(int)
    return list(np.argsort(np.abs(values), kind="stable")[np.unique(ranks) - 1])


def _of_small(matrix: Matrix) -> tuple[Floats, Floats]:
    """Directions for a small A: seven from the half of its spectrum nearest zero, and its ends.

    The error lingers in that half.
    """
    if matrix.asymmetry:
        _, values, transposed = np.linalg.svd(matrix.original.times(np.eye(matrix.n)))
        values = values[: matrix.rank][::-1]
        vectors = transposed[: matrix.rank][::-1].T
    else:
        values, vectors, _ = eigenpairs.eigenpairs(matrix, None, WHO)
    count = len(values)
    chosen = sorted({0, *_spaced(values, count / 2, 7), 3 * count // 4, count - 1})
    return values[chosen], vectors[:, chosen]


def _of_large(matrix: Matrix, values: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """Directions for a large A: some of these lowest eigenpairs, and the largest.

    If A can be factorised, three from between them are added.
    """
    A = linalg.LinearOperator((matrix.n,) * 2, matrix.times, dtype=float)
    start = fixed_vector(matrix.n, 2)
    chosen = _spaced(values, len(values), 8 if matrix.entries is None else 5)
    found = [(values[chosen], vectors[:, chosen])]
    try:
        found.append(linalg.eigsh(A, 1, v0=start, ncv=40, tol=1e-6))
        if matrix.entries is not None:
            (largest,) = found[-1][0]
            for shift in np.geomspace(np.abs(values).max(), abs(largest), 5)[1:-1]:
                sigma = np.sign(largest) * shift * (1 + 1e-7)  # so that it is no eigenvalue
                found.append(linalg.eigsh(matrix.entries, 1, sigma=sigma, v0=start, tol=1e-6))
    except (linalg.ArpackError, RuntimeError) as error:
        raise ValueError(
            f"SciPy could not find the vectors for {WHO} ({error}). Pass directions of your own."
        ) from None
    values = np.hstack([pair[0] for pair in found])
    vectors = np.hstack([pair[1] for pair in found])
    is_repeat = np.triu(np.abs(vectors.T @ vectors) > 0.99, 1).any(axis=0)
    return values[~is_repeat], vectors[:, ~is_repeat]


def _singular_of_large(matrix: Matrix) -> tuple[Floats, Floats]:
    """Singular values σ and right singular vectors v of a large A.

    They come from the eigenpairs ±σ, (u, ±v)/√2 of [[0, A], [Aᵀ, 0]], which is as well conditioned
    as A.
    """
    A = scipy.sparse.csr_array(matrix.original.require_entries(f"For a large unsymmetric A, {WHO}"))
    joined = as_system(scipy.sparse.block_array([[None, A], [A.T, None]], format="csr"))
    zeros = 2 * (matrix.n - matrix.rank)
    values, vectors, _ = eigenpairs.eigenpairs(joined, eigenpairs.DEFAULT_MODES + zeros, WHO)
    kept = np.argsort(np.abs(values))[zeros:]
    kept = kept[values[kept] > 0]
    values, vectors = _of_large(joined, values[kept], vectors[:, kept])
    right = vectors[matrix.n :]
    return np.abs(values), right / norm(right)
