"""Sparse storage that XLA multiplies quickly, chosen from the pattern of the matrix.

XLA fuses slices and gathers into one loop, and does not fuse the scatter in JAX's BCOO product.
So every format here computes each row of the product by reading alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from calsolve.linalg.operators import Operator
from calsolve.linalg.pytree import Node, static
from calsolve.linalg.vectors import along_rows

MAX_DIAGONALS = 40
MAX_UNROLLED = 32
"""The widest rows whose product is written out term by term. Compile time grows with it."""


class Diagonals(Operator):
    """``bands[d][i]`` is the entry in row ``i`` and column ``i + offsets[d]``."""

    bands: tuple[Array, ...]
    offsets: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bands[0]), len(self.bands[0])

    def apply(self, x: Array) -> Array:
        def shifted(offset: int) -> Array:
            return lax.pad(x, 0.0, [(-offset, offset, 0)] + [(0, 0, 0)] * (x.ndim - 1))

        terms = zip(self.bands, self.offsets, strict=True)
        return jnp.asarray(sum(along_rows(band, x) * shifted(offset) for band, offset in terms))


class Bucket(Node):
    """Rows padded with zeros to one width. Both arrays are shaped (width, rows)."""

    columns: Array
    values: Array

    def apply(self, x: Array) -> Array:
        if len(self.columns) > MAX_UNROLLED:
            return jnp.asarray((along_rows(self.values, x) * _take(x, self.columns)).sum(axis=0))
        terms = zip(self.values, self.columns, strict=True)
        return jnp.asarray(sum(along_rows(v, x) * _take(x, c) for v, c in terms))


class Rows(Operator):
    """Rows grouped by length, so that one long row pads no other.

    ``order`` puts the buckets' rows back in place. One bucket (the ELL format) needs none.
    """

    buckets: tuple[Bucket, ...]
    order: Array | None
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def apply(self, x: Array) -> Array:
        parts = [bucket.apply(x) for bucket in self.buckets]
        if self.order is None:
            return parts[0]
        # Without the barrier XLA computes every bucket again inside the final gather.
        return _take(lax.optimization_barrier(jnp.concatenate(parts)), self.order)


def _take(x: Array, index: Array) -> Array:
    return x.at[index].get(mode="promise_in_bounds")


def sparse_operator(csr: Any) -> Operator:
    """The fastest format for a SciPy CSR array that has no duplicate entries."""
    return _as_diagonals(csr) or _as_rows(csr)


def _as_diagonals(csr: Any) -> Diagonals | None:
    n, lengths = csr.shape[0], np.diff(csr.indptr)
    if n != csr.shape[1] or not 0 < lengths.max() <= MAX_DIAGONALS:
        return None
    present = np.zeros(2 * n, bool)
    present[csr.indices - np.repeat(np.arange(-n, 0), lengths)] = True
    offsets = [int(offset) for offset in np.flatnonzero(present) - n]
    if len(offsets) > MAX_DIAGONALS or len(offsets) * n > 2 * csr.nnz:
        return None
    bands = [np.pad(csr.diagonal(k), (max(-k, 0), max(k, 0))) for k in offsets]
    return Diagonals(jax.device_put(tuple(bands)), tuple(offsets))


def _as_rows(csr: Any) -> Rows:
    lengths = np.maximum(np.diff(csr.indptr), 1)
    if lengths.max() * len(lengths) <= 1.5 * lengths.sum():
        return Rows((_bucket(csr, np.arange(len(lengths))),), None, csr.shape)
    size_class = np.ceil(np.log2(lengths))
    groups = [np.flatnonzero(size_class == c) for c in np.unique(size_class)]
    order = np.argsort(np.concatenate(groups)).astype(np.uint32)
    return Rows(tuple(_bucket(csr, rows) for rows in groups), jax.device_put(order), csr.shape)


def _bucket(csr: Any, rows: Any) -> Bucket:
    start, length = csr.indptr[rows], np.diff(csr.indptr)[rows]
    slot = np.arange(max(length.max(), 1))[:, None]
    used = slot < length
    # Unsigned indices spare XLA the test for negative ones.
    columns, values = np.zeros(used.shape, np.uint32), np.zeros(used.shape)
    source = (start + slot)[used]
    columns[used], values[used] = csr.indices[source], csr.data[source]
    return Bucket(jax.device_put(columns), jax.device_put(values))
