"""Arithmetic on a vector, shaped (n,), or on each column of a block, shaped (n, j)."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, overload

import numpy as np

from calsolve.linalg.deferred import Array, jax, jnp, lax
from calsolve.linalg.tracing import constant, is_traced, xp

Values: TypeAlias = np.ndarray[Any, Any] | Array
"""A NumPy array in ordinary use; a JAX tracer inside ``jit``, ``vmap`` or ``grad``.

A NumPy scalar counts as an array with no axes. The overloads from ``Array`` to ``Array`` below are
for compiled code, where every array is traced.
"""
Numbers: TypeAlias = Values | float
"""An array, or a Python number that stands for every column."""
VectorMap: TypeAlias = Callable[[Values], Values]
"""A function from one array to another, such as a product with a matrix."""
Mask: TypeAlias = Values | np.bool_ | bool
"""A truth value for each column, or one for all."""

EPS = float(np.finfo(np.float64).eps)


@overload
def dot(x: Array, y: Values) -> Array: ...
@overload
def dot(x: Values, y: Values) -> Values: ...
def dot(x: Values, y: Values) -> Values:
    """The inner products xᴴy, column by column."""
    return xp.einsum("i...,i...->...", x.conj(), y)


def is_complex(*arrays: Values | None) -> bool:
    """Whether any of these arrays has a complex type."""
    return any(x is not None and x.dtype.kind == "c" for x in arrays)


def by_parts(real_map: Callable[[Values], Values], x: Values) -> Values:
    """A real linear map, applied to the real and imaginary parts of ``x`` in turn."""
    if not is_complex(x):
        return real_map(x)
    return real_map(np.ascontiguousarray(x.real)) + 1j * real_map(np.ascontiguousarray(x.imag))


def along_rows(weights: Values, x: Values) -> Values:
    """``weights``, one per row, shaped to multiply ``x``."""
    return weights.reshape(weights.shape + (1,) * (x.ndim - 1))


@overload
def divide(top: Numbers, bottom: Array, where: Mask) -> Array: ...
@overload
def divide(top: Numbers, bottom: Numbers, where: Mask) -> Values: ...
def divide(top: Numbers, bottom: Numbers, where: Mask) -> Values:
    """``top / bottom`` where asked and 0 elsewhere, with a finite gradient everywhere."""
    return xp.where(where, top, 0.0) / xp.where(where, bottom, 1.0)


@overload
def root(x: Array) -> Array: ...
@overload
def root(x: Numbers) -> Values: ...
def root(x: Numbers) -> Values:
    """The square root, with gradient 0 at 0 and value 0 below it."""
    return xp.where(x <= 0, 0.0, xp.sqrt(xp.where(x <= 0, 1.0, x)))


@overload
def magnitude(x: Array) -> Array: ...
@overload
def magnitude(x: Values) -> Values: ...
def magnitude(x: Values) -> Values:
    """A power of two near each column's largest entry. Dividing by it rounds nothing."""
    peak = xp.abs(constant(x)).max(axis=0)
    return xp.ldexp(1.0, xp.clip(xp.frexp(peak)[1], -1000, 1000))


@overload
def norm(x: Array) -> Array: ...
@overload
def norm(x: Values) -> Values: ...
def norm(x: Values) -> Values:
    """Euclidean norms of the columns, free of overflow and underflow."""
    if is_complex(x):
        return np.hypot(norm(x.real), norm(x.imag))
    if isinstance(x, np.ndarray):
        squares: Values = np.einsum("i...,i...->...", x, x)
        safe = (squares > 1e-280) & (squares < 1e280)
        if safe.all() if safe.ndim else safe:
            return np.sqrt(squares)
    unit = magnitude(x)
    return unit * root(((x / unit) ** 2).sum(axis=0))


def energy_norm(x: Values, Ax: Values) -> Values:
    """√(xᴴAx) for each column, free of overflow and underflow."""
    left, right = magnitude(x), magnitude(Ax)
    return left**0.5 * right**0.5 * root((x.conj() / left * (Ax / right)).sum(axis=0).real)


@overload
def hypot(*values: Array) -> Array: ...
@overload
def hypot(*values: Numbers) -> Values: ...
def hypot(*values: Numbers) -> Values:
    """The root of the sum of squares, elementwise, as safe as :func:`norm`."""
    if not is_traced(*values):
        return np.asarray(functools.reduce(np.hypot, map(np.abs, map(np.asarray, values))))
    return norm(xp.stack(xp.broadcast_arrays(*values)))


def orthogonalise(rows: Array, x: Array) -> tuple[Array, Array]:
    """Remove from ``x`` its part along the orthonormal (or zero) ``rows``, by Gram–Schmidt twice.

    Returns the remainder and the coefficients removed.
    """
    first = rows @ x
    x = x - first @ rows
    second = rows @ x
    return x - second @ rows, first + second


def direction(remainder: Array, original: Array) -> tuple[Array, Array]:
    """The unit vector along ``remainder`` and its length; zeros if only rounding is left.

    ``original`` is the length that the vector had before it was orthogonalised.
    """
    length = root(dot(remainder, remainder))
    alive = length > 16 * EPS * original
    return remainder * divide(1.0, length, alive), jnp.where(alive, length, 0.0)


def orthonormalise(columns: Values) -> Array:
    """An orthonormal basis of the same shape, with a zero for each dependent column.

    Unlike QR, this has a finite gradient when the columns are dependent.
    """
    basis: Array = jax.jit(_orthonormalise)(columns)
    return basis


def _orthonormalise(columns: Array) -> Array:
    def add(i: Array, rows: Array) -> Array:
        x = columns[:, i] / magnitude(columns[:, i])
        return rows.at[i].set(direction(orthogonalise(rows, x)[0], root(dot(x, x)))[0])

    rows: Array = lax.fori_loop(0, columns.shape[1], add, jnp.zeros(columns.shape[::-1]))
    return rows.T
