"""A checked matrix, with the facts that solvers ask about it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.sparse
import xxhash

from calsolve.linalg.operators import Callback, Dense, Diagonal, Operator, multiply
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
    """An operator, with its entries if it has any. Made by ``as_matrix``.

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
        return self.times(fixed_vector(self.n, 1))

    @cached_property
    def gain(self) -> float:
        """The typical factor by which the matrix lengthens a vector."""
        return float(norm(self._product) / norm(fixed_vector(self.n, 1)))

    @cached_property
    def fingerprint(self) -> Fingerprint:
        if self.entries is None:
            return Fingerprint("", self._product)
        csr = scipy.sparse.csr_array(self.entries)
        parts = csr.indptr.astype("<i8"), csr.indices.astype("<i8"), csr.data.astype("<f8")
        return Fingerprint(digest(*parts), self._product)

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
            u, v = fixed_vector(self.n, 1), fixed_vector(self.n, 2)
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
        u, v = fixed_vector(self.n, 1), fixed_vector(self.n, 2)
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


def fixed_vector(n: int, which: int) -> Values:
    """A fixed, irregular vector. Saved fingerprints depend on it, so it uses no generator."""
    i = np.arange(1, n + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15 + 2 * which)
    i = (i ^ (i >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (i >> np.uint64(11)) / 2.0**52 - 1


def digest(*arrays: Any) -> str:
    """A 128-bit hash. Saved fingerprints depend on it."""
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
