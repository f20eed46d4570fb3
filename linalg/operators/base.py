"""Linear maps as pytrees."""

from types import ModuleType

import numpy as np
import scipy

from calsolve.linalg.deferred import Array, jax, jnp
from calsolve.linalg.pytree import Node, static
from calsolve.linalg.types import ArrayLike
from calsolve.linalg.vectors import Values, along_rows


class Operator(Node):
    """A linear map. ``op @ x`` takes a vector, shaped (n,), or a block, shaped (n, j)."""

    __array_ufunc__ = None  # makes `ndarray @ op` a TypeError rather than an object array

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def runs_on_host(self) -> bool:
        """Whether ``apply`` also takes a NumPy array, and then needs no JAX."""
        return False

    @property
    def is_complex(self) -> bool:
        """Whether it maps real vectors to complex ones. If square, it runs on the host alone."""
        return False

    def apply(self, x: Values) -> Values:
        """The product, as an array of the same library as ``x``. Subclasses define this."""
        raise NotImplementedError

    def __matmul__(self, x: ArrayLike) -> Array:
        return jnp.asarray(self.apply(jnp.asarray(x, float)))

    @property
    def T(self) -> "Operator":
        """The transpose."""
        return Transposed(self)

    def to_dense(self) -> Values:
        """The entries. Meant for thin operators and for small reference checks."""
        return self @ jnp.eye(self.shape[1])


class Transposed(Operator):
    """The transpose of any operator, by automatic differentiation."""

    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[::-1]

    def apply(self, x: Values) -> Values:
        _, pullback = jax.vjp(self.inner.apply, jnp.zeros((self.shape[0], *x.shape[1:])))
        product: Array = pullback(x)[0]
        return product

    @property
    def T(self) -> Operator:
        return self.inner


class Dense(Operator):
    """A matrix stored whole."""

    entries: Values

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def apply(self, x: Values) -> Values:
        return jnp.asarray(self.entries @ x)

    def to_dense(self) -> Values:
        return self.entries


class Diagonal(Operator):
    """A diagonal matrix."""

    entries: Values

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    @property
    def runs_on_host(self) -> bool:
        return isinstance(self.entries, np.ndarray)

    def apply(self, x: Values) -> Values:
        return along_rows(self.entries, x) * x

    @property
    def T(self) -> Operator:
        return self


class Composition(Operator):
    """``left @ right``, applied one after the other."""

    left: Operator
    right: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def runs_on_host(self) -> bool:
        return self.left.runs_on_host and self.right.runs_on_host

    @property
    def is_complex(self) -> bool:
        return self.left.is_complex or self.right.is_complex

    def apply(self, x: Values) -> Values:
        return self.left.apply(self.right.apply(x))


class DenseInverse(Operator):
    """The inverse of a small matrix, from the ``lu_factor`` of SciPy or JAX."""

    lu: Values
    pivots: Values

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lu), len(self.lu)

    @property
    def runs_on_host(self) -> bool:
        return isinstance(self.lu, np.ndarray)

    def apply(self, x: Values) -> Values:
        solution: Values = _lapack(self, x).lu_solve((self.lu, self.pivots), x, check_finite=False)
        return solution


class TriangularInverse(Operator):
    """The inverse of the lower triangle of a dense matrix, or of its transpose."""

    entries: Values
    transposed: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    @property
    def runs_on_host(self) -> bool:
        return isinstance(self.entries, np.ndarray)

    def apply(self, x: Values) -> Values:
        solution: Values = _lapack(self, x).solve_triangular(
            self.entries, x, trans=int(self.transposed), lower=True, check_finite=False
        )
        return solution


def _lapack(op: Operator, x: Values) -> ModuleType:
    """SciPy's dense solvers for NumPy arrays, and otherwise JAX's."""
    return scipy.linalg if op.runs_on_host and isinstance(x, np.ndarray) else jax.scipy.linalg


def precondition(M: Operator | None, x: Values) -> Values:
    """``M @ x``, where ``None`` stands for the identity."""
    return x if M is None else M.apply(x)
