"""A user's matrix, converted and checked once, with the facts that solvers ask about it."""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.sparse
import xxhash

from calsolve.linalg import checks
from calsolve.linalg.operators import Callback, Dense, Diagonal, Function, Operator, multiply
from calsolve.linalg.pytree import concrete_unless, is_traced
from calsolve.linalg.sparse import sparse_operator
from calsolve.linalg.vectors import EPS, Values, norm

Derived = TypeVar("Derived")


class Fingerprint(NamedTuple):
    """What identifies a matrix: a hash of its entries if it has any, and one product."""

    digest: str
    product: Values

    def matches(self, other: "Fingerprint") -> Values:
        """Whether two matrices of one size are equal."""
        if self.digest and other.digest:
            return self.digest == other.digest
        return norm(self.product - other.product) <= 1e-12 * norm(self.product)


class Matrix:
    """An operator, with its entries if it has any. Made by :func:`as_matrix`.

    ``entries`` is a private float64 copy: a canonical CSR array, a NumPy array, or ``None``.
    ``traced`` says that the values are abstract, so nothing about them can be checked. ``build``
    makes an operator from entries, such as those of the transpose.
    """

    def __init__(
        self,
        operator: Operator,
        entries: Any = None,
        *,
        name: str = "A",
        precision: float = EPS,
        traced: bool = False,
        build: Callable[[Any], Operator] | None = None,
    ) -> None:
        self.operator, self.entries, self.name, self.traced = operator, entries, name, traced
        self.n = operator.shape[0]
        self._tolerance = precision ** (2 / 3)
        self._build = build or explicit_operator
        self._derived: dict[Any, Any] = {}

    def once(self, make: "Callable[[Matrix], Derived]") -> Derived:
        """``make(self)``, computed at the first call and kept with the matrix."""
        if make not in self._derived:
            with concrete_unless(self.values):
                self._derived[make] = make(self)
        derived: Derived = self._derived[make]
        return derived

    def require_entries(self, who: str) -> Any:
        if self.entries is None:
            raise ValueError(
                f"{who} needs the entries of {self.name}. Pass a dense or sparse matrix, not a "
                "function, a LinearOperator or a traced value."
            )
        return self.entries

    @property
    def values(self) -> Any:
        """A pytree that is traced if the matrix is, also where a function hides the tracers."""
        return self._product if self.traced else None

    def times(self, x: Values) -> Values:
        """The product, on the host, with nothing to compile if the entries are known."""
        if self.traced or is_traced(x):
            return multiply(self.operator, x)
        if self.entries is not None:
            return self.entries @ x
        if isinstance(self.operator, Callback):
            return self.operator.on_host(x)
        with concrete_unless():
            return np.asarray(multiply(self.operator, x))

    def transposed_times(self, x: Values) -> Values:
        """The same for the transpose, which must exist."""
        if self.entries is not None and not is_traced(x):
            return self.entries.T @ x
        return Matrix(self.transposed or self.operator.T, traced=self.traced).times(x)

    @cached_property
    def _product(self) -> Values:
        return self.times(_test_vector(self.n, 1))

    @cached_property
    def gain(self) -> float:
        """The typical factor by which the matrix lengthens a vector."""
        return float(norm(self._product) / norm(_test_vector(self.n, 1)))

    @cached_property
    def fingerprint(self) -> Fingerprint:
        if self.entries is None:
            return Fingerprint("", self._product)
        csr = scipy.sparse.csr_array(self.entries)
        parts = csr.indptr.astype("<i8"), csr.indices.astype("<i8"), csr.data.astype("<f8")
        return Fingerprint(_digest(*parts), self._product)

    @cached_property
    def _skew(self) -> Any:
        return scipy.sparse.coo_array(self.entries - self.entries.T)

    @cached_property
    def asymmetry(self) -> str | None:
        """Evidence that the matrix is unsymmetric beyond rounding, or ``None``."""
        if self.traced:
            return None
        A = self.name
        if self.entries is None:
            u, v = _test_vector(self.n, 1), _test_vector(self.n, 2)
            uAv, vAu = u @ self.times(v), v @ self._product
            if abs(uAv - vAu) <= 100 * self._tolerance * norm(self._product):
                return None
            return f"uᵀ{A}v = {uAv:.6g} and vᵀ{A}u = {vAu:.6g} for two test vectors"
        if self._skew.nnz == 0:
            return None
        magnitudes = abs(scipy.sparse.csr_array(self.entries))
        size = np.sqrt(magnitudes.maximum(magnitudes.T).max(axis=1).toarray().ravel())
        excess = np.abs(self._skew.data) / size[self._skew.row] / size[self._skew.col]
        if excess.max() <= self._tolerance:
            return None
        i, j = self._skew.row[excess.argmax()], self._skew.col[excess.argmax()]
        upper, lower = self.entries[i, j], self.entries[j, i]
        return f"{A}[{i}, {j}] = {upper:.12g} and {A}[{j}, {i}] = {lower:.12g}"

    def require_symmetric(self, who: str, remedy: str) -> None:
        if self.asymmetry:
            kind = "matrix" if self.name == "A" else self.name
            raise ValueError(f"{who} needs a symmetric {kind}, but {self.asymmetry}. {remedy}")

    @cached_property
    def transposed(self) -> Operator | None:
        """The transpose, or ``None`` if the user's operator offers none."""
        if self.traced:
            return self.operator.T
        if self.entries is not None:
            return self.operator if self._skew.nnz == 0 else self._build(self.entries.T)
        if not self.asymmetry:
            return self.operator
        u, v = _test_vector(self.n, 1), _test_vector(self.n, 2)
        try:
            Atv = Matrix(self.operator.T).times(v)
        except (NotImplementedError, TypeError, ValueError):
            return None  # how SciPy and JAX say that there is no transpose
        if not abs(u @ Atv - v @ self._product) <= 1e-4 * norm(self._product):
            raise ValueError(
                f"The transpose of {self.name} is wrong: for two test vectors, "
                f"vᵀ(matvec u) = {v @ self._product:.6g} but uᵀ(rmatvec v) = {u @ Atv:.6g}. "
                "Mend rmatvec."
            )
        return self.operator.T

    def require_transposed(self, who: str, remedy: str) -> Operator:
        if self.transposed is None:
            raise ValueError(
                f"{who} needs products with the transpose of {self.name}, and this unsymmetric "
                f"operator has none. Give the LinearOperator an rmatvec, or {remedy}."
            )
        return self.transposed

    @cached_property
    def diagonal(self) -> Values | None:
        return None if self.entries is None else self.entries.diagonal()

    @cached_property
    def looks_positive_definite(self) -> bool:
        """Whether the matrix passes the cheap tests: symmetry and a positive diagonal."""
        return not self.asymmetry and (self.diagonal is None or bool(self.diagonal.min() > 0))

    @cached_property
    def jacobi(self) -> "Matrix | None":
        """The inverse of the diagonal, if that is known and has no zero."""
        if self.diagonal is None or not self.diagonal.all():
            return None
        inverse = 1 / self.diagonal
        entries = scipy.sparse.diags_array(inverse, format="csr")
        return Matrix(Diagonal(_to_device(inverse)), entries, name="preconditioner")


def _test_vector(n: int, which: int) -> Values:
    """A fixed, irregular vector. Saved fingerprints depend on it, so it uses no generator."""
    i = np.arange(1, n + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15 + 2 * which)
    i = (i ^ (i >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (i >> np.uint64(11)) / 2.0**52 - 1


def _digest(*arrays: Any) -> str:
    state = xxhash.xxh3_128()
    for array in arrays:
        state.update(f"{array.dtype.str}{array.shape}{array.flags.fnc}".encode())
        state.update(array.ravel(order="K").data)
    return state.hexdigest()


def _to_device(array: Any) -> Any:
    with concrete_unless():  # a cached value must not belong to the caller's trace
        return jax.device_put(array)


def explicit_operator(entries: Any) -> Operator:
    """The operator for checked float64 entries, dense or sparse, of any shape."""
    sparse = scipy.sparse.issparse(entries)
    op: Operator = _to_device(
        sparse_operator(scipy.sparse.csr_array(entries)) if sparse else Dense(entries)
    )
    return op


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
            return f"{A.shape}{_digest(A.data, A.indices, A.indptr)}"
        if A.format == "dia":
            return f"{A.shape}{_digest(A.data, A.offsets)}"
        coo = A.tocoo(copy=False)
        return f"{A.shape}{_digest(coo.data, *coo.coords)}"
    if isinstance(A, np.ndarray) and A.dtype.kind in "biuf":
        return _digest(np.asarray(A))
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
        # A fresh lambda, or JAX would answer from an earlier trace of `function`.
        closed = jax.make_jaxpr(lambda x: function(x))(_test_vector(n, 1))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} is a function that JAX cannot trace. Write it with jax.numpy, "
            "or wrap it in scipy.sparse.linalg.LinearOperator."
        ) from error
    if is_traced(closed.consts):
        return Matrix(Function(function, n, object()), name=name, traced=True)
    with concrete_unless():
        product = _check_products(name, lambda x: function(jax.numpy.asarray(x)), n)
    return Matrix(Function(function, n, _digest(product)), name=name)


def _check_products(name: str, function: Any, n: int) -> Values:
    """Try a user's product on test vectors, so that a fault shows here and not in compiled code."""
    u, v = _test_vector(n, 1), _test_vector(n, 2)
    Au, Av, Aw = (checks.real_array(f"({name} @ v)", function(x.copy())) for x in (u, v, u - v))
    if Au.shape != (n,):
        raise ValueError(f"{name} must map shape ({n},) to ({n},), but it returned {Au.shape}.")
    if name == "A" and norm(Au - Av - Aw) > 1e-4 * (norm(Au) + norm(Av)):
        raise ValueError("A is not linear: A(u − v) ≠ A(u) − A(v). Move any constant term into b.")
    return Au
