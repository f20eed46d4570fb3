"""Checking and converting each kind of matrix that users pass, once."""

import functools
import weakref
from typing import Any

import jax
import numpy as np
import scipy.sparse

from calsolve.linalg import checks
from calsolve.linalg.matrix import Matrix, digest, explicit_operator, fixed_vector
from calsolve.linalg.operators import Callback, Dense, Function, Operator
from calsolve.linalg.pytree import concrete_unless, is_traced
from calsolve.linalg.vectors import EPS, Values, norm


def explicit_entries(name: str, A: Any) -> Any:
    """A finite float64 copy of ``A``: a canonical CSR array if it is sparse, else a NumPy array."""
    if not scipy.sparse.issparse(A):
        return checks.real_array(name, A).copy()
    checks.require_real(name, A.tocoo().data if A.dtype.kind == "c" else A)
    # Convert first: duplicates of a small integer type would overflow as they are summed.
    if A.format == "coo":
        A = scipy.sparse.coo_array((A.data.astype(float), A.coords), shape=A.shape)
    csr = scipy.sparse.csr_array(A, dtype=float, copy=True)
    csr.sum_duplicates()
    csr.eliminate_zeros()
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
    if isinstance(A, Matrix):
        return A
    state = _state(A)
    if state is None:
        return _convert(A, n, name)
    key = id(A), name
    if key not in _converted or _converted[key][0] != state:
        matrix = _convert(A, n, name)
        if key not in _converted:
            weakref.finalize(A, _converted.pop, key, None)
        _converted[key] = state, matrix
    return _converted[key][1]


def _state(A: Any) -> str | None:
    """A value that changes whenever the contents of ``A`` do, or ``None`` if there is none."""
    if scipy.sparse.issparse(A):
        if A.format in ("csr", "csc", "bsr"):
            return f"{A.shape}{digest(A.data, A.indices, A.indptr)}"
        if A.format == "dia":
            return f"{A.shape}{digest(A.data, A.offsets)}"
        coo = A.tocoo(copy=False)
        return f"{A.shape}{digest(coo.data, *coo.coords)}"
    if isinstance(A, np.ndarray) and A.dtype.kind in "biuf":
        return digest(np.asarray(A))
    if (isinstance(A, jax.Array) or _is_jax_sparse(A)) and not is_traced(A):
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
        return Matrix(A, name=name, traced=is_traced(A))
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        return _from_linear_operator(A, name)
    if callable(A):
        return _from_function(A, n, name)
    if _is_jax_sparse(A):
        require_square(name, A.shape)
        if is_traced(A):
            return _from_function(A.__matmul__, A.shape[0], name)
        A = _jax_sparse_to_scipy(A)
    entries = explicit_entries(name, A)
    require_square(name, entries.shape)
    if is_traced(entries):
        return Matrix(Dense(entries), name=name, traced=True)
    dtype = getattr(A, "dtype", None)
    precision = float(np.finfo(np.float32).eps) if dtype == np.float32 else EPS
    return Matrix(explicit_operator(entries), entries, name=name, precision=precision)


def _jax_sparse_to_scipy(A: Any) -> Any:
    if hasattr(A, "n_batch"):  # BCOO or BCSR
        with concrete_unless():
            coo = A.to_bcoo() if hasattr(A, "to_bcoo") else A
            coo = coo.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
        (row, column), data = np.asarray(coo.indices).T, np.asarray(coo.data)
        real = (row < A.shape[0]) & (column < A.shape[1])  # the rest is padding
        return scipy.sparse.coo_array((data[real], (row[real], column[real])), shape=A.shape)
    if hasattr(A, "row"):
        return scipy.sparse.coo_array((A.data, (A.row, A.col)), shape=A.shape)
    kind = scipy.sparse.csc_array if type(A).__name__ == "CSC" else scipy.sparse.csr_array
    return kind((A.data, A.indices, A.indptr), shape=A.shape)


def _from_linear_operator(A: Any, name: str) -> Matrix:
    require_square(name, A.shape)
    _check_products(name, A.matvec, A.shape[0])
    return Matrix(Callback(A), name=name)


def _from_function(function: Any, n: int | None, name: str) -> Matrix:
    if n is None:
        raise TypeError(f"{name} is a function, so its size is unknown. Pass n as well.")
    try:
        hash(function)
    except TypeError:  # an object that holds arrays; compiled code is looked up by hash
        function = functools.partial(function)
    try:
        # A fresh lambda, or JAX would answer from an earlier trace of `function`.
        closed = jax.make_jaxpr(lambda x: function(x))(fixed_vector(n, 1))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} is a function that JAX cannot trace. Write it with jax.numpy, "
            "or wrap it in scipy.sparse.linalg.LinearOperator."
        ) from error
    if is_traced(closed.consts):
        return Matrix(Function(function, n, object()), name=name, traced=True)
    with concrete_unless():
        product = _check_products(name, lambda x: function(jax.numpy.asarray(x)), n)
    return Matrix(Function(function, n, digest(product)), name=name)


def _check_products(name: str, function: Any, n: int) -> Values:
    """Try a user's product on test vectors, so that a fault shows here and not in compiled code."""
    u, v = fixed_vector(n, 1), fixed_vector(n, 2)
    Au, Av, Aw = (checks.real_array(f"({name} @ v)", function(x.copy())) for x in (u, v, u - v))
    if Au.shape != (n,):
        raise ValueError(f"{name} must map shape ({n},) to ({n},), but it returned {Au.shape}.")
    if name == "A" and norm(Au - Av - Aw) > 1e-4 * (norm(Au) + norm(Av)):
        raise ValueError("A is not linear: A(u − v) ≠ A(u) − A(v). Move any constant term into b.")
    return Au
