"""Matrices of any shape, which map a solution to its outputs."""

from typing import Any

import numpy as np
import scipy.sparse

from calsolve.linalg import checks
from calsolve.linalg.deferred import jnp
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.convert import explicit_entries, is_jax_sparse, jax_sparse_to_scipy
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.operators.host import Callback, Host
from calsolve.linalg.operators.matrix import Matrix, Role
from calsolve.linalg.operators.matrix_free import MatrixFree
from calsolve.linalg.operators.stored import Stored
from calsolve.linalg.vectors import is_complex, norm


class Rectangular(Matrix):
    """The matrix B of some outputs, with ``n`` columns and any number of rows."""

    @property
    def adjoint(self) -> Operator:
        return self.operator.T


class RectangularOperator(Rectangular, MatrixFree):
    """Such a matrix that is known only by its products."""


def as_outputs(B: Any, n: int | None) -> Matrix:
    """Check and convert a matrix, a single row, a ``LinearOperator`` or a linear JAX function.

    A vector of booleans picks components, as it would as an index.
    """
    checks.refuse_petsc("B", B)
    if hasattr(B, "matvec"):
        return _verified(Callback(Host.of(B), B.shape[1], rows=B.shape[0]))
    if callable(B):
        return _verified(_function(B, n))
    if _is_mask(B):
        B = scipy.sparse.eye_array(len(B), format="csr")[np.flatnonzero(B)]
    entries = explicit_entries("B", jax_sparse_to_scipy(B) if is_jax_sparse(B) else B)
    if entries.ndim == 1:
        entries = explicit_entries("B", entries.reshape(1, -1))
    if entries.ndim != 2 or 0 in entries.shape:
        raise ValueError(f"B must have one row for each output, but its shape is {entries.shape}.")
    return Rectangular(Stored(entries), entries, role=Role.OUTPUTS)


def _is_mask(B: Any) -> bool:
    if isinstance(B, list):
        return bool(B) and all(isinstance(x, bool | np.bool_) for x in B)
    return getattr(B, "ndim", 0) == 1 and B.dtype == bool and not scipy.sparse.issparse(B)


def _function(B: Any, n: int | None) -> Operator:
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
    if op.output.ndim != 1 or is_complex(op.output):
        raise ValueError(f"B must return a real vector, but it returned {op.output}.")
    return op


def _verified(operator: Operator) -> Matrix:
    """The operator, if it is linear and its transpose is its own. Probes rest on both."""
    matrix = RectangularOperator(operator, role=Role.OUTPUTS)
    if matrix.traced or matrix.is_complex:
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
    if not norm(u @ pulled - Bu @ w) <= 1e-4 * norm(Bu):
        raise ValueError("The rmatvec of B is not the transpose of its matvec. Mend it.")
    return matrix
