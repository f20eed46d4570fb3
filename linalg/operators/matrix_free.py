"""Checking an operator that is known only by its products: a function or a ``LinearOperator``."""

import collections
import threading
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from calsolve.linalg import checks
from calsolve.linalg.deferred import jax, jax_is_loaded
from calsolve.linalg.operators import symmetry
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.fingerprint import digest, fixed_vector
from calsolve.linalg.operators.host import Callback, Host
from calsolve.linalg.operators.matrix import Matrix, Role, Tally
from calsolve.linalg.tracing import concrete_unless, is_traced
from calsolve.linalg.types import VectorFunction
from calsolve.linalg.vectors import EPS, Values, VectorMap, divide, is_complex, magnitude, norm

ROUNDING = 256 * EPS
"""A relative error in a product that is no larger than this is put down to rounding."""
UNDERFLOW = 1e-305
"""The absolute error that underflow may leave in a product."""

_FLATTEN = "For unknowns on a grid, pass b.ravel() and lambda v: A(v.reshape(b.shape)).ravel()."
_IF_NOT_LINEAR = {
    Role.SYSTEM: "Move any constant term into b",
    Role.NORM: "Pass the product Mv, with no constant term",
    Role.OUTPUTS: "For another function of the solution, use post.propagate",
}

_watching = threading.RLock()
"""Python's warning filters are shared by all threads."""
_symmetric = collections.deque[str](maxlen=64)
"""The latest preconditioners to pass the test of symmetry, each by the hash of a product."""


class MatrixFree(Matrix):
    """A user's operator, whose accuracy must be measured.

    Types do not tell: an operator may round inside, take finite differences, or iterate.
    """

    @cached_property
    def precision(self) -> float:
        return self._precision if self.traced else max(self._precision, self._additivity[0])

    @cached_property
    def _additivity(self) -> tuple[float, bool]:
        """How far A(u − v) is from Au − Av in the worst row, and whether A passes for linear."""
        u, v = fixed_vector(self.n, 1), fixed_vector(self.n, 2)
        # A factor of i exposes a function that drops imaginary parts. The B of outputs needs none,
        # since it is given the real and imaginary parts separately.
        turn = 1j if self.is_complex and self.role is not Role.OUTPUTS else 1
        Au, Av = self._product, self.times(v)
        defect = np.abs(Au - turn * Av - self.times(u - turn * v))
        worst = self._worst_row(defect, np.abs(Au) + np.abs(Av))
        return worst, bool(worst <= 1e-2 and norm(defect) <= 1e-4 * (norm(Au) + norm(Av)))

    def _worst_row(self, defect: Values, products: Values) -> float:
        """The largest defect of products at unit size, relative to its row, or EPS for rounding."""
        worst = float(divide(defect, self.row_sizes + products, self.row_sizes > 0).max())
        return EPS if worst <= ROUNDING else worst

    def require_linear(self) -> None:
        """Refuse an operator that is plainly not linear. A poor preconditioner does no harm."""
        if self.traced:
            return
        checks.finite_array(f"({self.name} @ v)", self._product)
        if self.role is Role.PRECONDITIONER or self._additivity[1]:
            return
        A = self.name
        remedy = _IF_NOT_LINEAR[self.role]
        if self.is_complex and self.role is Role.SYSTEM:
            remedy += ", and keep the imaginary part of a complex argument"
        raise ValueError(f"{A} is not linear: {A}(u − v) ≠ {A}(u) − {A}(v). {remedy}.")

    def noise_at(self, x: Values) -> float:
        if self.traced or is_traced(x):
            return self.precision
        columns = np.asarray(x).reshape(self.n, -1).T
        return max([self.precision, *(self._noise(v) for v in columns if np.isfinite(v).all())])

    def _noise(self, x: Values) -> float:
        """How far Ax / s is from Au + A(x / s − u), where u and x / s are of unit size.

        This tests a multiple and a sum at once. An inner solve to an absolute tolerance fails the
        first, and one to a relative tolerance only the second.
        """
        scale = magnitude(x)
        unit = x / scale
        rest = self.times(unit - fixed_vector(self.n, 1))
        expected = self._product + rest
        products = np.abs(self._product) + np.abs(rest)
        with np.errstate(all="ignore"):
            defect = np.abs(self.times(x) / scale - expected) - UNDERFLOW / scale
            # These rows overflow in any case.
            defect[np.isinf(4 * scale * (self.row_sizes + products))] = 0
        if not np.isfinite(defect).all():
            return 1.0
        if self._worst_row(defect, products) > self.precision:
            # A long sum whose terms cancel rounds in proportion to the sum of their sizes.
            products = products + np.abs(self.times(np.abs(unit)))
        return min(self._worst_row(defect, products), 1.0)

    def has_changed(self) -> bool:
        if not self.operator.runs_on_host:  # JAX's functions hold copies of their values
            return False
        change = np.abs(self.times(fixed_vector(self.n, 1)) - self._product)
        if not change.any():
            return False
        return not np.all(change <= max(1e-12, 4 * self.precision) * self.row_sizes)


class OnHost(MatrixFree):
    """A square operator that runs outside JAX."""

    def __init__(self, host: Host, n: int, role: Role) -> None:
        product, roundoff = _first_product(host, n, role)
        super().__init__(Callback(host, n), role=role, precision=roundoff)
        self._host = host
        self._product = product
        if role is Role.PRECONDITIONER:
            return
        self.require_linear()
        if not self._has_rmatvec():
            host.rmatvec = self._rmatvec_by_symmetry()

    def _rmatvec_by_symmetry(self) -> VectorMap | None:
        """The product with Aᴴ, if A equals Aᴴ or Aᵀ."""
        matvec = self._host.matvec
        if not self.asymmetry:
            return matvec
        if not self.is_complex:
            return None

        def blend(v: Values) -> Values:
            """A real operator that is symmetric if both parts of A are, and hardly ever else."""
            return np.asarray(np.exp(1j) * self.times(v)).real

        if symmetry.in_products(self._symbol, blend, self.row_sizes, self.precision):
            return None
        return lambda v: np.conj(matvec(v.conj()))

    def _has_rmatvec(self) -> bool:
        try:
            self._counted(self.operator.T, fixed_vector(self.n, 2))
        except (NotImplementedError, TypeError, ValueError):  # how SciPy says that there is none
            return False
        return True

    @cached_property
    def adjoint(self) -> Operator | None:
        if self._host.rmatvec is self._host.matvec:
            return self.operator
        return self._tested_transpose()


class HostPreconditioner(OnHost):
    """A preconditioner on the host, checked lazily, as a product can cost a tenth of a solve."""

    @cached_property
    def asymmetry(self) -> str | None:
        """Evidence that the preconditioner is not symmetric, or ``None``, in few products.

        One product recognises a preconditioner that has passed before, and a second settles a clear
        case. The test by rows is for what lies between.
        """
        key = digest(np.asarray(self._product))
        if key not in _symmetric:
            u, v = fixed_vector(self.n, 1), fixed_vector(self.n, 2)
            pairs = u, self._product, v, self.times(v)
            gap = symmetry.gap(*pairs)
            if gap > 1e-2 * norm(self._product):
                return symmetry.evidence(self._symbol, *pairs)
            small_row = np.quantile(np.abs(self._product[:: 1 + self.n // 1000]), 0.1)
            if gap > 1e-11 * np.sqrt(self.n) * small_row and (found := super().asymmetry):
                return found
            _symmetric.append(key)
        self._host.rmatvec = self._host.matvec
        return None

    @cached_property
    def adjoint(self) -> Operator | None:
        return self._tested_transpose() if self.asymmetry else self.operator


def from_host(host: Host, n: int, role: Role) -> Matrix:
    """A product that runs on the host, checked as its role requires."""
    kind = HostPreconditioner if role is Role.PRECONDITIONER else OnHost
    return kind(host, n, role)


def from_function(
    function: VectorFunction, n: int | None, role: Role, takes_complex: bool = False
) -> Matrix:
    """A function of one vector: in JAX if that is in use and can trace it, and else on the host.

    With ``takes_complex`` it is to be given complex vectors, so it always runs on the host.
    A function that refuses double precision is given single precision.
    """
    if n is None:
        raise TypeError(f"{role.value} is a function, so its size is unknown. Pass n as well.")
    if jax_is_loaded() and not takes_complex and (matrix := _traced(function, n, role)):
        return matrix
    vector = "complex vector" if takes_complex else "vector"
    remedy = "Pass a real one as a LinearOperator." if takes_complex else _FLATTEN

    def explained(v: Values) -> Any:
        try:
            return function(v)
        except Exception as error:
            raise TypeError(
                f"{role.value} must be a function of one {vector} of length {n}, but on one it "
                f"raised {type(error).__name__}: {error}. {remedy}"
            ) from error

    def in_single_precision(v: Values) -> Any:
        with np.errstate(over="ignore"):  # a method reports its own overflow
            return explained(v.astype(np.complex64 if is_complex(v) else np.float32))

    dtype = complex if takes_complex else float
    try:
        matrix = from_host(Host(explained, None, dtype), n, role)
    except TypeError as refusal:
        try:
            matrix = from_host(Host(in_single_precision, None, dtype), n, role)
        except TypeError:  # so precision was not the cause
            raise refusal from refusal.__cause__
    # Probes need the transpose of an unsymmetric A, which only JAX can derive from a function.
    if role is Role.SYSTEM and matrix.asymmetry and not (matrix.is_complex or jax_is_loaded()):
        return _traced(function, n, role) or matrix
    return matrix


def _traced(function: VectorFunction, n: int, role: Role) -> Matrix | None:
    """The function as an operator of JAX's, if it can be traced and is real."""
    from calsolve.linalg.operators.function import Function  # which imports JAX

    try:
        op = Function.of(function, n)
    except Exception:  # NumPy, SciPy and compiled code each object in their own way
        return None
    if is_complex(op.output) and not is_traced(op):
        return None
    _require_shape(role.value, op.output.shape, n)
    checks.require_real(f"({role.value} @ v)", op.output)
    matrix = MatrixFree(op, role=role, precision=op.precision)
    matrix.require_linear()
    return matrix


def grid_warning(function: object, shape: tuple[int, ...]) -> str | None:
    """A warning if a function acts on an array shaped like b otherwise than column by column."""
    if len(shape) != 2 or not callable(function) or hasattr(function, "matvec"):
        return None
    grid = fixed_vector(shape[0] * shape[1], 1).reshape(shape)
    try:
        with concrete_unless():
            whole, first = (
                function(jax.device_put(x) if jax_is_loaded() else x.copy())
                for x in (grid, grid[:, 0])
            )
    except Exception:  # it takes vectors alone, so nothing is in doubt
        return None
    if is_traced(whole) or np.shape(whole) != shape:
        return None
    if np.allclose(np.asarray(whole)[:, 0], first, rtol=1e-4, atol=1e-4 * np.median(np.abs(first))):
        return None
    return (
        f"b was read as {shape[1]} right-hand sides of length {shape[0]}, but the function A also "
        f"takes the whole {shape[0]}×{shape[1]} array, and is then another operator. {_FLATTEN}"
    )


def _require_shape(name: str, shape: tuple[int, ...], n: int) -> None:
    if shape != (n,):
        raise ValueError(f"{name} must map shape ({n},) to ({n},), but it returned {shape}.")


def _first_product(host: Host, n: int, role: Role) -> tuple[Values, float]:
    """A checked product and the roundoff of its type. It also shows whether ``host`` is complex."""
    with _watching, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", np.exceptions.ComplexWarning)
        given = host.matvec(fixed_vector(n, 1).astype(host.dtype))
    if role is Role.SYSTEM:
        Tally.add(1)
    name = role.value
    if any(one.category is np.exceptions.ComplexWarning for one in caught):
        if host.dtype is complex:
            raise ValueError(f"{name} casts a complex vector to real. Keep the imaginary part.")
        host.dtype = complex  # as with a result that is written to zeros_like(v)
        return _first_product(host, n, role)
    product = checks.finite_array(f"({name} @ v)", given)
    _require_shape(name, product.shape, n)
    if is_complex(product):
        host.dtype = complex
    return product.copy(), checks.roundoff(given)
