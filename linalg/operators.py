"""Linear maps as pytrees: dense, diagonal, a JAX function, or a function that runs on the host."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback
from jax.scipy.linalg import lu_solve, solve_triangular

from calsolve.linalg.pytree import Node, static
from calsolve.linalg.vectors import along_rows


class Operator(Node):
    """A linear map. ``op @ x`` takes a vector, shaped (n,), or a block, shaped (n, j)."""

    __array_ufunc__ = None  # makes `ndarray @ op` a TypeError rather than an object array

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def apply(self, x: Array) -> Array:
        """The product, for a JAX array ``x``. Subclasses define this."""
        raise NotImplementedError

    def __matmul__(self, x: Any) -> Array:
        return self.apply(jnp.asarray(x, float))

    @property
    def T(self) -> "Operator":
        """The transpose."""
        return Transposed(self)

    def to_dense(self) -> Array:
        """The entries. Meant for thin operators and for small reference checks."""
        return self @ jnp.eye(self.shape[1])


class Transposed(Operator):
    """The transpose of any operator, by automatic differentiation."""

    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[::-1]

    def apply(self, x: Array) -> Array:
        _, pullback = jax.vjp(self.inner.apply, jnp.zeros((self.shape[0], *x.shape[1:])))
        product: Array = pullback(x)[0]
        return product

    @property
    def T(self) -> Operator:
        return self.inner


class Dense(Operator):
    """A matrix stored whole."""

    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def apply(self, x: Array) -> Array:
        return self.entries @ x

    def to_dense(self) -> Array:
        return self.entries


class Diagonal(Operator):
    """A diagonal matrix."""

    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    def apply(self, x: Array) -> Array:
        return jnp.asarray(along_rows(self.entries, x) * x)

    @property
    def T(self) -> Operator:
        return self


class Product(Operator):
    """``left @ right``, applied one after the other."""

    left: Operator
    right: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    def apply(self, x: Array) -> Array:
        return self.left @ (self.right @ x)


class DenseInverse(Operator):
    """The inverse of a small matrix, from ``jax.scipy.linalg.lu_factor``."""

    lu: Array
    pivots: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lu), len(self.lu)

    def apply(self, x: Array) -> Array:
        return jnp.asarray(lu_solve((self.lu, self.pivots), x))


class TriangularInverse(Operator):
    """The inverse of the lower triangle of a dense matrix, or of its transpose."""

    entries: Array
    transposed: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    def apply(self, x: Array) -> Array:
        return solve_triangular(self.entries, x, trans=int(self.transposed), lower=True)


class Function(Operator):
    """A linear JAX function of one vector.

    JAX compiles a function's captured values into the program. ``version`` must therefore
    change whenever they do.
    """

    function: Callable[[Array], Array] = static()
    n: int = static()
    version: Hashable = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def apply(self, x: Array) -> Array:
        apply = self.function if x.ndim == 1 else jax.vmap(self.function, 1, 1)
        return jnp.asarray(apply(x), float)


class Callback(Operator):
    """A SciPy ``LinearOperator``. Compiled code calls back to the host for each product."""

    host: Any = static()
    transposed: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.host.shape
        return (columns, rows) if self.transposed else (rows, columns)

    def apply(self, x: Array) -> Array:
        return _call_host(self, x)

    @property
    def T(self) -> Operator:
        return Callback(self.host, not self.transposed)

    def on_host(self, x: Any, axis: int = 0) -> Any:
        """The product with each vector along ``axis``, in NumPy."""
        apply = self.host.rmatvec if self.transposed else self.host.matvec
        # Vector by vector, and on copies: many user functions mishandle the (n, 1) arrays that
        # `matmat` passes, and some write to their argument.
        return np.apply_along_axis(
            lambda v: np.asarray(apply(v.copy()), float), axis, np.asarray(x)
        )


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _call_host(op: Callback, x: Array) -> Array:
    result = jax.ShapeDtypeStruct((op.shape[0], *x.shape[1:]), x.dtype)
    on_host = functools.partial(op.on_host, axis=-x.ndim)  # `vmap` adds axes in front

    def fill(_: Any, out: Any, x: Any) -> None:
        np.asarray(out)[...] = on_host(x)

    # On the CPU, `pure_callback` copies its input in the thread pool that is waiting for it, and
    # deadlocks when few cores are free. `buffer_callback` hands over the memory itself.
    product: Array = jax.lax.platform_dependent(
        x,
        cpu=buffer_callback(fill, result, vmap_method="expand_dims"),
        default=lambda x: jax.pure_callback(on_host, result, x, vmap_method="expand_dims"),
    )
    return product


_call_host.defvjp(lambda op, x: (_call_host(op, x), None), lambda op, _, g: (op.T @ g,))


def precondition(M: Operator | None, x: Array) -> Array:
    """``M @ x``, where ``None`` stands for the identity."""
    return x if M is None else M @ x


@jax.jit
def multiply(op: Operator, x: Array) -> Array:
    """``op @ x``, compiled. Outside ``jit``, the bare product runs one primitive at a time."""
    return op @ x
