"""The matrix that a validation or a comparison is about, and its name in a report."""

import scipy.sparse

from calsolve.linalg import poisson
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.types import Entries

SIDE = 20
DEFAULT_NAME = f"the Poisson matrix of a {SIDE}×{SIDE} grid"


def default_matrix() -> Entries:
    """The matrix for a user who gives none."""
    return poisson(SIDE)


def describe(matrix: Matrix) -> str:
    """A user's matrix in a few words, since it has no name."""
    entries, size = matrix.original.entries, f"{matrix.n:,}×{matrix.n:,}"
    if entries is None:
        return f"an operator of size {size}"
    if scipy.sparse.issparse(entries):
        return f"a sparse {size} matrix with {entries.nnz:,} entries"
    return f"a dense {size} matrix"
