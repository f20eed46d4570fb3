"""Checking and converting each kind of matrix that users pass, once."""

import weakref
from typing import Any

import numpy as np
import scipy.sparse

from calsolve.linalg import checks, containers
from calsolve.linalg.deferred import Array, jax
from calsolve.linalg.operators import factor
from calsolve.linalg.operators.base import Dense, Operator
from calsolve.linalg.operators.fingerprint import digest
from calsolve.linalg.operators.host import Host
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.matrix_free import from_function, from_host
from calsolve.linalg.operators.stored import Stored
from calsolve.linalg.operators.structure import require_sound
from calsolve.linalg.tracing import concrete_unless, is_traced
from calsolve.linalg.types import Entries


def explicit_entries(name: str, A: Any) -> Entries:
    """A finite float64 copy of ``A``: a canonical CSR array if it is sparse, else a NumPy array."""
    A = containers.without_tensors(name, A)
    if not scipy.sparse.issparse(A):
        return checks.real_array(name, A).copy()
    require_sound(name, A)
    checks.require_real(name, A.tocoo().data if A.dtype.kind == "c" else A)
    # Convert first: duplicates of a small integer type would overflow as they are summed.
    if A.format == "coo":
        A = scipy.sparse.coo_array((A.data.astype(float), A.coords), shape=A.shape)
    csr = scipy.sparse.csr_array(A, dtype=float, copy=True)
    csr.sum_duplicates()
    if not csr.data.all():
        csr.eliminate_zeros()
    if max(csr.nnz, *csr.shape) < 2**31:  # narrow indices are faster to read
        csr.indices, csr.indptr = (
            x.astype(np.int32, copy=False) for x in (csr.indices, csr.indptr)
        )
    if not np.isfinite(csr.data).all():
        bad = np.argmin(np.isfinite(csr.data))
        raise checks.not_finite(name, tuple(c[bad] for c in csr.tocoo().coords), csr.data[bad])
    return csr


_converted: dict[tuple[int, str], tuple[str, Matrix]] = {}


def as_matrix(A: Any, n: int | None = None, name: str = "A") -> Matrix:
    """Check and convert any supported kind of square matrix. A function needs its size ``n``.

    The conversion is kept for as long as the user's matrix lives. Its contents are hashed at each
    call, so a matrix that was changed in place is converted again.
    """
    checks.require_float64()
    if isinstance(A, Matrix):
        return A
    state = _state(name, A)
    if state is None:
        return _convert(A, n, name)
    key = id(A), name
    if key not in _converted or _converted[key][0] != state:
        matrix = _convert(A, n, name)
        if key not in _converted:
            weakref.finalize(A, _converted.pop, key, None)
        _converted[key] = state, matrix
    return _converted[key][1]


def _state(name: str, A: Any) -> str | None:
    """A value that changes whenever the contents of ``A`` do, or ``None`` if there is none."""
    if scipy.sparse.issparse(A):
        if A.format in ("csr", "csc", "bsr"):
            return f"{A.shape}{digest(A.data, A.indices, A.indptr)}"
        if A.format == "dia":
            return f"{A.shape}{digest(A.data, A.offsets)}"
        if A.format != "coo":
            require_sound(name, A)
        coo = A.tocoo(copy=False)
        return f"{A.shape}{digest(coo.data, *coo.coords)}"
    if isinstance(A, np.ndarray) and A.dtype.kind in "biuf":
        return digest(np.asarray(A))
    if (isinstance(A, Array) or _is_jax_sparse(A)) and not is_traced(A):
        return "immutable"
    return None


def _is_jax_sparse(A: Any) -> bool:
    return type(A).__module__.startswith("jax.experimental.sparse")


def require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            f"{name} must be a square matrix, but its shape is {tuple(shape)}. "
            "For least squares, pass the normal equations AᵀA and Aᵀb."
        )


def _convert(A: Any, n: int | None, name: str) -> Matrix:
    if isinstance(A, Operator):
        require_square(name, A.shape)
        return Matrix(A, name=name)
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        require_square(name, A.shape)
        return from_host(Host(A.matvec, getattr(A, "rmatvec", None)), A.shape[0], name)
    if hasattr(A, "aspreconditioner"):
        raise TypeError(f"{name} is a multigrid solver. Pass its .aspreconditioner().")
    if (lu := factor.owner(A)) is not None:
        return from_host(factor.lu_host(lu), lu.shape[0], name)
    if callable(A):
        return from_function(A, n, name)
    if _is_jax_sparse(A):
        require_square(name, A.shape)
        if is_traced(A):
            return _with_diagonal(
                from_function(A.__matmul__, A.shape[0], name), _sparse_diagonal(A)
            )
    entries = explicit_entries(name, _jax_sparse_to_scipy(A) if _is_jax_sparse(A) else A)
    require_square(name, entries.shape)
    if is_traced(entries):
        return _with_diagonal(Matrix(Dense(entries), name=name), entries.diagonal())
    return Matrix(Stored(entries), entries, name=name, stored=containers.roundoff(A))


def _with_diagonal(matrix: Matrix, diagonal: Array | None) -> Matrix:
    matrix.traced_diagonal = diagonal
    return matrix


def _sparse_diagonal(A: Any) -> Array | None:
    coo = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if getattr(coo, "n_sparse", None) != 2:
        return None
    row, column = coo.indices.T
    return jax.ops.segment_sum(coo.data * (row == column), row, A.shape[0])


def _jax_sparse_to_scipy(A: Any) -> Entries:
    if hasattr(A, "n_batch"):  # BCOO or BCSR
        with concrete_unless():
            coo = A.to_bcoo() if hasattr(A, "to_bcoo") else A
            coo = coo.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
        (row, column), data = np.asarray(coo.indices).T, _widened(coo.data)
        real = (row < A.shape[0]) & (column < A.shape[1])  # the rest is padding
        return scipy.sparse.coo_array((data[real], (row[real], column[real])), shape=A.shape)
    if hasattr(A, "row"):
        return scipy.sparse.coo_array((_widened(A.data), (A.row, A.col)), shape=A.shape)
    kind = scipy.sparse.csc_array if type(A).__name__ == "CSC" else scipy.sparse.csr_array
    return kind((_widened(A.data), A.indices, A.indptr), shape=A.shape)


def _widened(data: Array) -> Entries:
    """In double precision, since SciPy's sparse arrays take no 16-bit floats."""
    return np.asarray(data, np.promote_types(data.dtype, float))
