"""Matrices and vectors from files."""

from typing import Any

import numpy as np
import scipy.sparse

from calsolve import formats
from calsolve.atomic import PathLike
from calsolve.formats.contents import COMPLEX, Contents, byte_limit, require_size
from calsolve.linalg import checks
from calsolve.linalg.convert import explicit_entries


def read_matrix(path: PathLike) -> Any:
    """Read a real square matrix: a CSR array if the file is sparse, else a NumPy array.

    The file may be Matrix Market, Harwell–Boeing, Rutherford–Boeing, MATLAB, .npy, .npz, CSV or
    plain text, compressed or not, or the SuiteSparse collection's .tar.gz. Any fault in it raises
    a ``ValueError`` that names the file and the cause.
    """
    return read_problem(path).array


def read_problem(path: PathLike) -> Contents:
    """The checked matrix of a file, and the right-hand side that it includes, if any."""
    contents = _parse(path)
    A = _checked(path, "A", contents.array)
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        size, hint = " × ".join(map(str, A.shape)), ""
        if A.shape[1:] == (3,):
            hint = " If its lines are row, column and value, give it a Matrix Market header."
        raise ValueError(f"Cannot use {path}: it is {size}, which is not square.{hint}")
    return contents._replace(array=A)


def read_vector(path: PathLike) -> Any:
    """Read a vector, shaped (n,), from a row or a column in any format of :func:`read_matrix`.

    Several columns give an array shaped (n, j). A matrix file that includes a right-hand side
    gives that.
    """
    array, rhs = _parse(path)
    b = _checked(path, "b", array if rhs is None else rhs)
    if scipy.sparse.issparse(b):
        if rhs is None and b.ndim == 2 and b.shape[0] == b.shape[1] > 1:
            raise ValueError(f"Cannot use {path}: it holds a square matrix, and no vector.")
        checks.require_memory(np.prod(b.shape, dtype=float), f"The vectors in {path}", "")
        b = b.toarray()
    return b.ravel() if b.ndim < 2 or 1 in b.shape else b


def _parse(path: PathLike) -> Contents:
    chunks, size, limit = [], 0, byte_limit()
    with open(path, "rb") as file:
        while chunk := file.read(2**24):  # in chunks, since a pipe has no size and may never end
            chunks.append(chunk)
            if (size := size + len(chunk)) > limit:
                raise ValueError(
                    f"Cannot read {path}: it is over the limit of {limit / 1e6:,.0f} MB."
                )
    try:
        return formats.parse(b"".join(chunks))
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def _checked(path: PathLike, name: str, array: Any) -> Any:
    try:
        if array.dtype.kind == "c":
            raise ValueError(COMPLEX)
        if array.ndim > 2 or 0 in array.shape:
            raise ValueError(f"it holds an array of shape {array.shape}.")
        if scipy.sparse.issparse(array):
            require_size(array.shape[0], array.shape[-1], array.nnz)
            if hasattr(array, "check_format"):
                array.check_format(full_check=True)  # SciPy trusts indices, and could crash on them
        return explicit_entries(name, np.atleast_2d(array) if array.ndim == 0 else array)
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot use {path}: {error}") from None
