"""The space for any operator and preconditioner, real or complex. It runs sweeps as they stand."""

from typing import ClassVar, Self

import numpy as np

from calsolve.linalg.operators import compiling
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.pytree import Node
from calsolve.linalg.spaces.rules import require_lawful
from calsolve.linalg.spaces.scalars import Scalar, any_column
from calsolve.linalg.spaces.space import Basis, Formula, Space, Sums, dot
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import EPS, Values, norm
from calsolve.linalg.vectors import dot as inner_products


class ArrayVector:
    """A NumPy or JAX array that sweeps can change in place, although JAX's arrays are immutable."""

    __array_ufunc__ = None  # so that `coefficients * vector` comes to __rmul__

    def __init__(self, array: Values) -> None:
        self.array = array

    def __setitem__(self, _: slice, new: "ArrayVector") -> None:
        self.array = new.array if isinstance(new, _Temporary) else new.array.copy()

    def __iadd__(self, other: "ArrayVector") -> Self:
        self.array += other.array
        return self

    def __isub__(self, other: "ArrayVector") -> Self:
        self.array -= other.array
        return self

    def __add__(self, other: "ArrayVector") -> "ArrayVector":
        if isinstance(other, _Temporary):
            return other.__iadd__(self)
        return _Temporary(self.array + other.array)

    def __sub__(self, other: "ArrayVector") -> "ArrayVector":
        return _Temporary(self.array - other.array)

    def __mul__(self, factor: Scalar) -> "ArrayVector":
        return _Temporary(
            (factor.array if isinstance(factor, ArrayVector) else factor) * self.array
        )

    __rmul__ = __mul__

    def __abs__(self) -> "ArrayVector":
        return _Temporary(xp.abs(self.array))

    def inner(self, other: "ArrayVector") -> Scalar:
        """The inner product of each column with ``other``'s, conjugating this one."""
        u, v = self.array, other.array
        if type(u) is type(v) is np.ndarray and u.ndim == 1:
            return np.vdot(u, v).item()
        return inner_products(u, v)


class _Temporary(ArrayVector):
    """The value of an expression. Nothing else holds its array, so that can be used again."""


class ArraySpace(Space):
    """What the spaces for NumPy and JAX share. ``like`` has the shape and type of every vector."""

    def __init__(
        self, A: Operator, M: Operator | None, adjoint: Operator | None, like: Values
    ) -> None:
        self.A, self.M, self._adjoint, self._like = A, M, adjoint, like
        self.is_preconditioned = M is not None

    def _apply(self, op: Operator, x: Values, wanted: Scalar) -> Values:
        """``op @ x``. Columns that are not ``wanted`` may be left as zeros."""
        raise NotImplementedError

    def vector(self, values: Values) -> ArrayVector:
        return ArrayVector(values.astype(self._like.dtype))

    def zeros(self) -> ArrayVector:
        return self.vector(np.zeros(self._like.shape))

    def copy(self, v: ArrayVector) -> ArrayVector:
        return self.vector(v.array)

    def values(self, v: ArrayVector) -> Values:
        return v.array

    def assign(self, v: ArrayVector, values: Values) -> None:
        v.array = values

    def times(self, x: Values) -> Values:
        return self._apply(self.A, x, True)

    def sweep(self, formula: Formula, *vectors: ArrayVector, **coefficients: Scalar) -> Sums:
        require_lawful(formula, vectors, tuple(coefficients))
        return formula(*vectors, **coefficients)

    def product(
        self,
        y: ArrayVector,
        x: ArrayVector,
        formula: Formula,
        *vectors: ArrayVector,
        **coefficients: Scalar,
    ) -> Sums:
        require_lawful(formula, vectors, tuple(coefficients), (y, x))
        y.array = self._apply(self.A, x.array, self.active)
        return formula(*vectors, **coefficients)

    def adjoint_product(self, y: ArrayVector, x: ArrayVector) -> None:
        assert self._adjoint is not None
        y.array = self._apply(self._adjoint, x.array, self.active)

    def precondition(self, z: ArrayVector, r: ArrayVector) -> None:
        if self.M is not None:
            z.array = self._apply(self.M, r.array, self.active)
        elif z is not r:
            z[:] = r

    def subtract(self, r: ArrayVector, length: Scalar, q: ArrayVector, z: ArrayVector) -> Sums:
        r -= length * q
        square = r.inner(r).real
        if self.M is None:
            self.precondition(z, r)
            return square, square
        z.array = self._apply(self.M, r.array, True)  # a monitor may read a finished column
        return square, dot(r, z)[0].real

    def read(self, probes: Values, v: ArrayVector) -> Values:
        return probes @ v.array


class NumpySpace(ArraySpace):
    """Vectors in NumPy. It skips the products of finished columns, as an operator may be slow."""

    name: ClassVar[str] = "numpy"

    def _apply(self, op: Operator, x: Values, wanted: Scalar) -> Values:
        if wanted is True or np.all(wanted):
            return _on_host(op, x)
        product = np.zeros_like(x)
        if any_column(wanted):
            product[:, wanted] = _on_host(op, x[:, wanted])
        return product

    def basis(self, size: int) -> Basis:
        return _NumpyBasis(np.empty((size + 1, len(self._like)), self._like.dtype))


def _on_host(op: Operator, x: Values) -> Values:
    return op.apply(x) if op.runs_on_host else np.array(compiling.product(op, x))


class _NumpyBasis(Node):
    """One vector in each row. Gram–Schmidt runs twice, as two products with all of them."""

    rows: np.ndarray

    def restarted(self, space: NumpySpace, first: Values) -> Self:
        self.rows[0] = first
        return self

    def extended(self, space: NumpySpace, j: int) -> tuple[Self, Values]:
        rows, h = self.rows[: j + 1], np.zeros(j + 2, self.rows.dtype)
        w = space.times(rows[j] if space.M is None else _on_host(space.M, rows[j]))
        for _ in range(2):
            along = (rows @ w.conj()).conj()
            w, h[:-1] = w - along @ rows, h[:-1] + along
        length = norm(w)
        h[-1] = length = length if length > 16 * EPS * norm(h) else 0 * length
        self.rows[j + 1] = w / length if length else 0
        return self, h

    def vector(self, j: int) -> ArrayVector:
        return ArrayVector(self.rows[j])

    def combination(self, space: NumpySpace, y: Values) -> Values:
        x: Values = y @ self.rows[: len(y)]
        return x if space.M is None else _on_host(space.M, x)
