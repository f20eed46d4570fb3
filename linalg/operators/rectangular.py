"""Matrices of any shape, real or complex, which map a solution to its outputs."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from calsolve.linalg import checks
from calsolve.linalg.deferred import Array, jnp
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.convert import explicit_entries, is_jax_sparse, jax_sparse_to_scipy
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.operators.host import Callback, Host
from calsolve.linalg.operators.matrix import Matrix, Role
from calsolve.linalg.operators.matrix_free import MatrixFree
from calsolve.linalg.operators.stored import Stored
from calsolve.linalg.tracing import concrete_unless
from calsolve.linalg.types import Entries, VectorFunction
from calsolve.linalg.vectors import Values, is_complex, norm


class ComplexMap(Operator):
    """A complex B, held as the real operator [Re B; Im B] so that JAX can apply it too."""

    parts: Operator

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.parts.shape
        return rows // 2, columns

    @property
    def runs_on_host(self) -> bool:
        return self.parts.runs_on_host

    @property
    def is_complex(self) -> bool:
        return True

    def apply(self, x: Values) -> Values:
        image = self.parts.apply(x)
        rows = len(image) // 2
        return image[:rows] + 1j * image[rows:]


class Rectangular(Matrix):
    """The matrix B of some outputs, with ``n`` columns and any number of rows."""

    def adjoint_times(self, x: Values) -> Values:
        if isinstance(self.operator, ComplexMap):
            return self._counted(self.operator.parts.T, np.concatenate([x, -1j * x]))
        return self._counted(self.operator.T, x)


class RectangularOperator(Rectangular, MatrixFree):
    """A matrix B of outputs that is known only by its products."""


class OutputFunction(RectangularOperator):
    """A matrix B of outputs that is given as a JAX function, and is traced on real vectors."""

    def __init__(self, function: VectorFunction, n: int | None) -> None:
        super().__init__(_in_jax(function, n), role=Role.OUTPUTS)
        self._untraced = Host(lambda x: function(jnp.asarray(x)), dtype=complex)

    @cached_property
    def _is_complex_linear(self) -> bool:
        """Whether applying it to each part of a complex vector gives what the user means."""
        try:
            with concrete_unless():
                turned = self._untraced.times(1j * fixed_vector(self.n, 1))
        except (TypeError, ValueError):  # it takes real vectors alone, so nothing is in doubt
            return True
        return bool(norm(turned - 1j * self._product) <= 1e-4 * norm(self._product))

    def times(self, x: Values) -> Values:
        if is_complex(x) and not self._is_complex_linear:
            raise ValueError(
                "The solution is complex, and B is not linear over the complex numbers: "
                "B(iv) ≠ iB(v). Leave any real part or conjugate out of it."
            )
        return super().times(x)


def as_outputs(B: Any, n: int | None) -> Matrix:
    """Check and convert a matrix, a single row, a ``LinearOperator`` or a linear JAX function.

    A vector of booleans picks components, as it would as an index.
    """
    checks.refuse_petsc("B", B)
    if len(getattr(B, "shape", ())) == 2:
        _require_room(B.shape[0], B.size if isinstance(B, np.ndarray) else 0)
    if hasattr(B, "matvec"):
        return _verified(RectangularOperator(_on_host(B), role=Role.OUTPUTS))
    if callable(B):
        return _verified(OutputFunction(B, n))
    if _is_mask(B):
        B = scipy.sparse.eye_array(len(B), format="csr")[np.flatnonzero(B)]
    entries = explicit_entries("B", jax_sparse_to_scipy(B) if is_jax_sparse(B) else B)
    if entries.ndim == 1:
        entries = explicit_entries("B", entries.reshape(1, -1))
    if entries.ndim != 2 or 0 in entries.shape:
        raise ValueError(f"B must have one row for each output, but its shape is {entries.shape}.")
    return Rectangular(_stored(entries), entries, role=Role.OUTPUTS)


def _require_room(rows: int, entries: int = 0) -> None:
    """Refuse a B whose copy and whose tests, which hold some 16 products at once, cannot fit."""
    checks.require_memory(
        16 * int(rows) + entries, f"outputs=B with {rows:,} rows", "Use fewer outputs."
    )


def _is_mask(B: Any) -> bool:
    if isinstance(B, list):
        return bool(B) and all(isinstance(x, bool | np.bool_) for x in B)
    return getattr(B, "ndim", 0) == 1 and B.dtype == bool and not scipy.sparse.issparse(B)


def _stored(entries: Entries) -> Operator:
    if not is_complex(entries):
        return Stored(entries)
    stack = scipy.sparse.vstack if scipy.sparse.issparse(entries) else np.vstack
    return ComplexMap(Stored(stack([entries.real, entries.imag])))


def _on_host(B: Any) -> Operator:
    host = Host.of(B)
    rows, n = B.shape
    if host.dtype is float and not np.iscomplexobj(B.matvec(fixed_vector(n, 1))):
        return Callback(host, n, rows=rows)
    host.dtype = complex

    def matvec(x: Values) -> Values:
        image = host.times(x)
        return np.concatenate([image.real, image.imag])

    def rmatvec(w: Values) -> Values:
        return host.times(w[:rows] + 1j * w[rows:], transposed=True).real

    return ComplexMap(Callback(Host(matvec, rmatvec), n, rows=2 * rows))


def _in_jax(B: Any, n: int | None) -> Operator:
    from calsolve.linalg.operators.function import Function  # which imports JAX

    remedy = "Pass a matrix, or a LinearOperator with an rmatvec."
    if n is None:
        raise TypeError(f"B is a function, so its size is unknown. {remedy}")
    try:
        op = Function.of(lambda x: jnp.atleast_1d(B(x)), n)
    except Exception as error:  # code that meets a tracer can raise anything
        raise TypeError(
            f"B is a function that JAX cannot trace, so its transpose is unknown. {remedy}"
        ) from error
    if op.output.ndim != 1:
        raise ValueError(f"B must return a vector, but it returned {op.output}.")
    _require_room(op.output.size)
    if not is_complex(op.output):
        return op

    def parts(x: Array) -> Array:
        image = jnp.atleast_1d(B(x))
        stacked: Array = jnp.concatenate([image.real, image.imag])
        return stacked

    return ComplexMap(Function.of(parts, n))


def _verified(matrix: RectangularOperator) -> Matrix:
    """The operator, if it is linear and its adjoint is its own. Probes rest on both."""
    if matrix.traced:
        return matrix
    matrix.require_linear()
    u = fixed_vector(matrix.n, 1)
    Bu = matrix.fingerprint.product
    w = np.column_stack([fixed_vector(len(Bu), i) for i in range(3, 7)])
    try:
        pulled = matrix.adjoint_times(w)
    except (NotImplementedError, TypeError, ValueError):  # how SciPy says that there is none
        raise ValueError(
            "The probes need the transpose of B. Give the LinearOperator an rmatvec."
        ) from None
    if not norm(u @ pulled - Bu.conj() @ w) <= 1e-4 * norm(Bu):
        transpose = "conjugate transpose" if matrix.is_complex else "transpose"
        raise ValueError(f"The rmatvec of B is not the {transpose} of its matvec. Mend it.")
    return matrix
