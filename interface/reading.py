"""Matrices and vectors from files."""

from typing import Any

import scipy.io
import scipy.sparse

from calsolve.atomic import PathLike


def read_matrix(path: PathLike) -> Any:
    """Read a Matrix Market file."""
    matrix = scipy.io.mmread(path, spmatrix=False)
    return matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix


def read_vector(path: PathLike) -> Any:
    """Read a vector from a Matrix Market file."""
    array = read_matrix(path)
    return (array.toarray() if scipy.sparse.issparse(array) else array).squeeze()
