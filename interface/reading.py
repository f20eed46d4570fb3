"""Matrices and vectors from files."""

import tarfile
from typing import Any

import scipy.io
import scipy.sparse

from calsolve.atomic import PathLike


def read_matrix(path: PathLike) -> Any:
    """Read a Matrix Market file, or the collection's .tar.gz or .mat."""
    if str(path).endswith(".mat"):
        matrix = scipy.io.loadmat(path, spmatrix=False)["Problem"]["A"][0, 0]
    elif str(path).endswith(".tar.gz"):
        with tarfile.open(path) as archive:
            member = archive.extractfile(
                min((n for n in archive.getnames() if n.endswith(".mtx")), key=len)
            )
            matrix = scipy.io.mmread(member, spmatrix=False)
    else:
        matrix = scipy.io.mmread(path, spmatrix=False)
    return matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix


def read_vector(path: PathLike) -> Any:
    """Read a vector from a Matrix Market file."""
    array = read_matrix(path)
    return (array.toarray() if scipy.sparse.issparse(array) else array).squeeze()
