"""Checking an operator that is known only by its products: a function or a ``LinearOperator``."""

import contextlib
import threading
import warnings
import weakref
from functools import cached_property
from typing import Any

import numpy as np

from calsolve.linalg import checks
from calsolve.linalg.deferred import jax, jax_is_loaded
from calsolve.linalg.operators import symmetry
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.operators.host import Callback, Host
from calsolve.linalg.operators.matrix import Matrix, Tally
from calsolve.linalg.tracing import concrete_unless, is_traced
from calsolve.linalg.types import VectorFunction
from calsolve.linalg.vectors import EPS, Values, divide, is_complex, norm

_FLATTEN = "For unknowns on a grid, pass b.ravel() and lambda v: A(v.reshape(b.shape)).ravel()."


_watching = threading.RLock()
"""Python's warning filters are shared by all threads."""
_known_symmetric = weakref.WeakValueDictionary[tuple[int, type], Any]()
"""The user's preconditioners that have passed the test of symmetry, by identity and type."""


class HostPreconditioner(Matrix):
    """A preconditioner on the host, checked lazily, as a product can cost a tenth of a solve.

    A poor one only slows a solve. ``source`` is the user's object, whose symmetry is remembered.
    """

    _roundoff = EPS

    def __init__(self, host: Host, n: int, name: str, source: object) -> None:
        super().__init__(Callback(host, n), name=name)
        self._host, self._source = host, source
        del self.precision
        if _known_symmetric.get((id(source), host.dtype)) is source:
            self.asymmetry, host.rmatvec = None, host.matvec
        else:
            self._product, self._roundoff = _first_product(host, n, name)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_source": None}

    @cached_property
    def precision(self) -> float:  # type: ignore[override]
        return max(self._roundoff, _nonlinearity(self))

    @cached_property
    def asymmetry(self) -> str | None:
        """Two products settle a clear case. The test by rows is for what lies between."""
        u, v = fixed_vector(self.n, 1), fixed_vector(self.n, 2)
        pairs = u, self._product, v, self.times(v)
        gap, small_row = (
            symmetry.gap(*pairs),
            np.quantile(np.abs(self._product[:: 1 + self.n // 1000]), 0.1),
        )
        if gap > 1e-2 * norm(self._product):
            return symmetry.evidence(self.name, *pairs)
        if gap > 1e-11 * np.sqrt(self.n) * small_row and (
            found := symmetry.in_products(self.name, self.times, self.row_sizes, self.precision)
        ):
            return found
        self._host.rmatvec = self._host.matvec
        with contextlib.suppress(TypeError):  # not every object can be referred to weakly
            _known_symmetric[id(self._source), self._host.dtype] = self._source
        return None

    @cached_property
    def adjoint(self) -> Operator | None:
        return super().adjoint if self.asymmetry else self.operator

    def forget_verdicts(self) -> None:
        if "_product" not in vars(self):
            del self.asymmetry


def from_host(host: Host, n: int, name: str, source: object) -> Matrix:
    """A product that runs on the host. Without an adjoint, a Hermitian one is its own."""
    if name != "A":
        return HostPreconditioner(host, n, name, source)
    matrix = Matrix(Callback(host, n), name=name)
    matrix._product, matrix.precision = _first_product(host, n, name)
    matrix.precision = max(matrix.precision, _nonlinearity(matrix))
    if not _has_adjoint(host, n):
        host.rmatvec = None if matrix.asymmetry else host.matvec
    return matrix


def from_function(
    function: VectorFunction, n: int | None, name: str, takes_complex: bool = False
) -> Matrix:
    """A function of one vector: in JAX if that is in use and can trace it, and else on the host.

    With ``takes_complex`` it is to be given complex vectors, so it always runs on the host.
    """
    if n is None:
        raise TypeError(f"{name} is a function, so its size is unknown. Pass n as well.")
    if jax_is_loaded() and not takes_complex and (matrix := _traced(function, n, name)):
        return matrix
    dtype = complex if takes_complex else float

    def explained(v: Values) -> Any:
        try:
            return function(v)
        except Exception as error:
            raise TypeError(
                f"{name} must be a function of one {'complex ' * takes_complex}vector of length "
                f"{n}, but on one it raised {type(error).__name__}: {error}. "
                + ("Pass a real one as a LinearOperator." if takes_complex else _FLATTEN)
            ) from error

    matrix = from_host(Host(explained, None, dtype), n, name, function)
    # Probes need the transpose of an unsymmetric A, which only JAX can derive from a function.
    if name == "A" and matrix.asymmetry and not (matrix.is_complex or jax_is_loaded()):
        return _traced(function, n, name) or matrix
    return matrix


def _traced(function: VectorFunction, n: int, name: str) -> Matrix | None:
    """The function as an operator of JAX's, if it can be traced and is real."""
    from calsolve.linalg.operators.function import Function  # which imports JAX

    try:
        op = Function.of(function, n)
    except Exception:  # NumPy, SciPy and compiled code each object in their own way
        return None
    if is_complex(op.output) and not is_traced(op):
        return None
    _require_shape(name, op.output.shape, n)
    checks.require_real(f"({name} @ v)", op.output)
    matrix = Matrix(op, name=name, precision=op.precision)
    if not matrix.traced:
        checks.finite_array(f"({name} @ v)", matrix.fingerprint.product)
        matrix.precision = max(matrix.precision, _nonlinearity(matrix))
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


def _first_product(host: Host, n: int, name: str) -> tuple[Values, float]:
    """A checked product and the roundoff of its type. It also shows whether ``host`` is complex."""
    with _watching, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", np.exceptions.ComplexWarning)
        given = host.matvec(fixed_vector(n, 1).astype(host.dtype))
    Tally.add(name == "A")
    if any(one.category is np.exceptions.ComplexWarning for one in caught):
        if host.dtype is complex:
            raise ValueError(f"{name} casts a complex vector to real. Keep the imaginary part.")
        host.dtype = complex  # as with a result that is written to zeros_like(v)
        return _first_product(host, n, name)
    product = checks.finite_array(f"({name} @ v)", given)
    _require_shape(name, product.shape, n)
    if is_complex(product):
        host.dtype = complex
    return product.copy(), checks.roundoff(given)


def _has_adjoint(host: Host, n: int) -> bool:
    try:
        host.times(fixed_vector(n, 2), transposed=True)
    except (NotImplementedError, TypeError, ValueError):  # how SciPy says that there is none
        return False
    Tally.add(1)
    return True


def _nonlinearity(matrix: Matrix) -> float:
    """The relative error of a product, from how far A(u − v) is from Au − Av in the worst row.

    Types do not tell: an operator may round inside, take finite differences, or iterate.
    """
    u, v, sizes = fixed_vector(matrix.n, 1), fixed_vector(matrix.n, 2), matrix.row_sizes
    turn = 1j if matrix.is_complex else 1  # which exposes a function that drops imaginary parts
    Au, Av, Aw = matrix.fingerprint.product, matrix.times(v), matrix.times(u - turn * v)
    defect = Au - turn * Av - Aw
    worst = float(divide(np.abs(defect), sizes + np.abs(Au) + np.abs(Av), sizes > 0).max())
    if matrix.name == "A" and not (worst <= 1e-2 and norm(defect) <= 1e-4 * (norm(Au) + norm(Av))):
        raise ValueError(
            "A is not linear: A(u − v) ≠ A(u) − A(v). Move any constant term into b"
            + (", and keep the imaginary part of a complex argument." if matrix.is_complex else ".")
        )
    return worst if worst > 256 * EPS else EPS
