"""Checking and converting each kind of matrix that users pass, once."""

import weakref
from typing import Any

import numpy as np
import scipy.sparse

from calsolve.linalg import checks
from calsolve.linalg.deferred import Array, jax
from calsolve.linalg.operators import factor
from calsolve.linalg.operators.base import Dense, Operator
from calsolve.linalg.operators.fingerprint import digest
from calsolve.linalg.operators.host import Host
from calsolve.linalg.operators.matrix import Matrix, Role
from calsolve.linalg.operators.matrix_free import from_function, from_host
from calsolve.linalg.operators.stored import Stored
from calsolve.linalg.tracing import concrete_unless, is_traced
from calsolve.linalg.types import Entries, MatrixLike
from calsolve.linalg.vectors import is_complex

_converted: dict[tuple[int, Role], tuple[str, Matrix]] = {}


def explicit_entries(name: str, A: Any) -> Entries:
    """A finite copy in double precision: a canonical CSR array if sparse, else a NumPy array."""
    A = checks.without_tensors(name, A)
    if not scipy.sparse.issparse(A):
        return checks.finite_array(name, A).copy()
    require_sound(name, A)
    checks.require_numbers(name, A)
    dtype = complex if is_complex(A) else float
    # Convert first: duplicates of a small integer type would overflow as they are summed.
    if A.format == "coo":
        A = scipy.sparse.coo_array((A.data.astype(dtype), A.coords), shape=A.shape)
    csr = scipy.sparse.csr_array(A, dtype=dtype, copy=True)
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


def real_entries(name: str, A: Any) -> Entries:
    """The same, for an array that must be real."""
    checks.require_real(name, entries := explicit_entries(name, A))
    return entries


def as_system(A: Any, n: int | None = None, takes_complex: bool = False) -> Matrix:
    """The matrix of a system, checked and converted by :func:`convert`."""
    return convert(A, Role.SYSTEM, n, takes_complex)


def as_real_matrix(A: MatrixLike, n: int | None = None) -> Matrix:
    """:func:`as_system`, for the parts of the package that know only real systems."""
    matrix = as_system(A, n)
    if matrix.is_complex:
        checks.require_real("A", matrix.fingerprint.product)
    return matrix


def from_saved(entries: Entries, role: Role, symmetric: bool) -> Matrix:
    """A matrix from a file.

    ``symmetric`` says that it passed for symmetric at its first precision, which is not saved.
    """
    entries = explicit_entries(role.value, entries)
    require_square(role.value, entries.shape)
    return Matrix(Stored(entries), entries, role=role, symmetric=symmetric)


def convert(A: Any, role: Role, n: int | None = None, takes_complex: bool = False) -> Matrix:
    """Check and convert any supported kind of square matrix.

    A function needs its size ``n``, and to be told if it ``takes_complex`` vectors.

    The conversion is kept for as long as the user's matrix lives. Its contents are hashed at each
    call, so a matrix that was changed in place is converted again.
    """
    checks.require_float64()
    if isinstance(A, Matrix):
        return A
    state = _state(role.value, A)
    if state is None:
        return _convert(A, role, n, takes_complex)
    key = id(A), role
    if key not in _converted or _converted[key][0] != state:
        matrix = _convert(A, role, n, takes_complex)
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
    if isinstance(A, np.ndarray) and A.dtype.kind in "biufc" and not np.ma.is_masked(A):
        return digest(np.asarray(A))
    if is_jax_sparse(A) and not is_traced(A):  # its arrays cannot change, but can be replaced
        return f"{A.shape}{digest(*(np.asarray(x).ravel().view('u1') for x in jax.tree.leaves(A)))}"
    if isinstance(A, Array) and not is_traced(A):
        return "immutable"
    return None


def is_jax_sparse(A: Any) -> bool:
    """Whether this is one of JAX's sparse matrices. Asking does not import them."""
    return type(A).__module__.startswith("jax.experimental.sparse")


def require_square(name: str, shape: tuple[int, ...]) -> None:
    """Refuse any shape but (n, n) with n > 0."""
    if len(shape) == 2 and shape[0] == shape[1] > 0:
        return
    kind = "a square matrix with at least one row" if 0 in shape else "a square matrix"
    advice = least_squares_advice(shape) if name == Role.SYSTEM.value else ""
    raise ValueError(f"{name} must be {kind}, but its shape is {tuple(shape)}.{advice}")


def least_squares_advice(shape: tuple[int, ...]) -> str:
    """A sentence to end the refusal of an A that is not square, if least squares could use it."""
    if len(shape) != 2 or min(shape) < 2:  # a single row or column is more likely a misplaced b
        return ""
    return ' For least squares, see "Damped least squares" in docs/recipes.md.'


def _convert(A: Any, role: Role, n: int | None, takes_complex: bool) -> Matrix:
    name = role.value
    checks.refuse_petsc(name, A)
    if isinstance(A, Operator):
        require_square(name, A.shape)
        return Matrix(A, role=role)
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        require_square(name, A.shape)
        return from_host(Host.of(A), A.shape[0], role)
    if hasattr(A, "aspreconditioner"):
        raise TypeError(f"{name} is a multigrid solver. Pass its .aspreconditioner().")
    if (lu := factor.owner(A)) is not None:
        return from_host(factor.lu_host(lu), lu.shape[0], role)
    if callable(A):
        return from_function(A, n, role, takes_complex)
    if is_jax_sparse(A):
        require_square(name, A.shape)
        if is_traced(A):
            free = from_function(A.__matmul__, A.shape[0], role)
            diagonal = _sparse_diagonal(A)
            return Matrix(
                free.operator, role=role, precision=free.precision, traced_diagonal=diagonal
            )
    entries = explicit_entries(name, jax_sparse_to_scipy(A) if is_jax_sparse(A) else A)
    require_square(name, entries.shape)
    if is_traced(entries):
        return Matrix(Dense(entries), role=role, traced_diagonal=entries.diagonal())
    return Matrix(Stored(entries), entries, role=role, stored=checks.roundoff(A))


def _sparse_diagonal(A: Any) -> Array | None:
    coo = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if getattr(coo, "n_sparse", None) != 2:
        return None
    row, column = coo.indices.T
    return jax.ops.segment_sum(coo.data * (row == column), row, A.shape[0])


def jax_sparse_to_scipy(A: Any) -> Entries:
    """A concrete sparse matrix of JAX's as one of SciPy's."""
    if hasattr(A, "n_batch"):  # BCOO or BCSR
        with concrete_unless():
            coo = A.to_bcoo() if hasattr(A, "to_bcoo") else A
            coo = coo.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
        row, column = np.asarray(coo.indices).T
        data = _widened(coo.data)
        real = (row < A.shape[0]) & (column < A.shape[1])  # the rest is padding
        return scipy.sparse.coo_array((data[real], (row[real], column[real])), shape=A.shape)
    if hasattr(A, "row"):
        return scipy.sparse.coo_array((_widened(A.data), (A.row, A.col)), shape=A.shape)
    kind = scipy.sparse.csc_array if type(A).__name__ == "CSC" else scipy.sparse.csr_array
    return kind((_widened(A.data), A.indices, A.indptr), shape=A.shape)


def _widened(data: Array) -> Entries:
    """In double precision, since SciPy's sparse arrays take no 16-bit floats."""
    return np.asarray(data, np.promote_types(data.dtype, float))


def require_sound(name: str, A: Entries) -> None:
    """Refuse a sparse matrix whose arrays, built by hand or changed in place, do not fit together.

    Neither SciPy's kernels nor ours check an index before they use it.
    """
    if A.ndim == 2 and (fault := _not_arrays(A) or _FAULTS.get(A.format, lambda A: None)(A)):
        raise ValueError(
            f"{name} is a malformed {A.format.upper()} matrix: {fault}. Mend it where it is made; "
            "indices count from 0."
        )


def _not_arrays(A: Entries) -> str | None:
    for field in ("data", "indices", "indptr", "offsets", "rows"):
        if field in vars(A) and not isinstance(vars(A)[field], np.ndarray):
            return f"{field} is not a NumPy array"
    return None


def _outside(what: str, indices: Any, size: int, least: int = 0) -> str | None:
    if indices.ndim != 1 or indices.dtype.kind not in "iu":
        return f"{what} is not a vector of integers"
    if indices.size and not least <= indices.min() <= indices.max() < size:
        bad = indices[(indices < least) | (indices >= size)][0]
        return f"{what} holds {bad}, outside {least} to {size - 1}"
    return None


def _compressed(A: Entries) -> str | None:
    block = A.data.shape[1:] if A.format == "bsr" else ()
    if A.data.ndim != (3 if A.format == "bsr" else 1) or 0 in block:
        return f"data has shape {A.data.shape}"
    sizes = [size // step for size, step in zip(A.shape, block or (1, 1), strict=True)]
    major, minor = sizes[::-1] if A.format == "csc" else sizes
    if len(A.data) != len(A.indices):
        return f"it has {len(A.data)} values for {len(A.indices)} indices"
    if fault := _outside("indptr", A.indptr, len(A.data) + 1):
        return fault
    if len(A.indptr) != major + 1:
        return f"indptr has length {len(A.indptr)}, and needs {major + 1}"
    if A.indptr[0] or (A.indptr[1:] < A.indptr[:-1]).any():
        return "indptr must start at 0 and never fall"
    return _outside("indices", A.indices[: A.indptr[-1]], minor)


def _coordinates(A: Entries) -> str | None:
    if not A.data.shape == A.row.shape == A.col.shape:
        return "data, row and col differ in length"
    return _outside("row", A.row, A.shape[0]) or _outside("col", A.col, A.shape[1])


def _diagonals(A: Entries) -> str | None:
    if A.data.ndim != 2 or A.offsets.shape != A.data.shape[:1]:
        return f"data has shape {A.data.shape} for {A.offsets.size} offsets"
    # SciPy allows a diagonal that lies outside the matrix, but narrows the offsets to 32 bits.
    reach = max(2**31, *A.shape)
    return _outside("offsets", A.offsets, reach, -reach + 1)


def _lists(A: Entries) -> str | None:
    if not all(isinstance(row, list) for row in (*A.rows, *A.data)):
        return "rows and data must hold lists"
    if len(A.rows) != A.shape[0] or list(map(len, A.rows)) != list(map(len, A.data)):
        return "rows and data do not match"
    return _outside("rows", np.array([j for row in A.rows for j in row], int), A.shape[1])


_FAULTS = {
    **dict.fromkeys(("csr", "csc", "bsr"), _compressed),
    "coo": _coordinates,
    "dia": _diagonals,
    "lil": _lists,
}
