"""Sparse storage that XLA multiplies quickly, chosen from the pattern of the matrix.

XLA fuses slices and gathers into one loop, and does not fuse the scatter in JAX's BCOO product.
So every format here computes each row of the product by reading alone.
"""

import numpy as np

from calsolve.linalg.deferred import Array, jnp, lax
from calsolve.linalg.kernels.storage import diagonals
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.pytree import Node, static
from calsolve.linalg.types import Entries
from calsolve.linalg.vectors import Values, along_rows

MAX_UNROLLED = 32
"""The widest rows whose product is written out term by term. Compile time grows with it."""
MIN_UNROLLED = 2**14
"""The fewest entries for which that is worth the compile time."""
BUCKET_COST = 8000
"""One more bucket costs about as much as this many padded entries."""


class Diagonals(Operator):
    """``bands[d][i]`` is the entry in row ``i`` and column ``i + offsets[d]``."""

    bands: tuple[Values, ...]
    offsets: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bands[0]), len(self.bands[0])

    def apply(self, x: Values) -> Values:
        n = len(x)
        before, after = max(-self.offsets[0], 0), max(self.offsets[-1], 0)
        padded = jnp.pad(x, [(before, after)] + [(0, 0)] * (x.ndim - 1))
        terms = zip(self.bands, self.offsets, strict=True)
        return jnp.asarray(sum(along_rows(band, x) * padded[before + k :][:n] for band, k in terms))


class Bucket(Node):
    """Rows padded with zeros to one width. Both arrays are shaped (width, rows)."""

    columns: Values
    values: Values

    def apply(self, x: Values) -> Values:
        if len(self.columns) > MAX_UNROLLED or self.values.size < MIN_UNROLLED:
            return jnp.asarray((along_rows(self.values, x) * _take(x, self.columns)).sum(axis=0))
        terms = zip(self.values, self.columns, strict=True)
        return jnp.asarray(sum(along_rows(v, x) * _take(x, c) for v, c in terms))


class BucketedRows(Operator):
    """Rows grouped by length, so that one long row pads no other.

    ``order`` puts the buckets' rows back in place. One bucket (the ELL format) needs none.
    """

    buckets: tuple[Bucket, ...]
    order: Values | None
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def apply(self, x: Values) -> Values:
        if self.order is None:
            return self.buckets[0].apply(x)
        # Updates in place give each bucket a vectorised loop. A concatenation would be fused into
        # the final gather, as one scalar loop full of branches.
        starts = np.cumsum([0, *(bucket.values.shape[1] for bucket in self.buckets)])
        stacked = jnp.zeros((starts[-1], *x.shape[1:]))
        for bucket, start in zip(self.buckets, starts, strict=False):
            stacked = lax.dynamic_update_slice_in_dim(stacked, bucket.apply(x), start, 0)
        return _take(stacked, self.order)


def _take(x: Values, index: Values) -> Array:
    return jnp.asarray(x).at[index].get(mode="promise_in_bounds")


def sparse_operator(csr: Entries, shares: int = 1) -> Operator:
    """The fastest format for a SciPy CSR array that has no duplicate entries, in NumPy arrays.

    Each bucket is padded to a number of rows that ``shares`` divides.
    """
    return _as_diagonals(csr) or _as_rows(csr, shares)


def _as_diagonals(csr: Entries) -> Diagonals | None:
    if (found := diagonals(csr)) is None:
        return None
    return Diagonals(tuple(found[1]), tuple(found[0].tolist()))


def _as_rows(csr: Entries, shares: int) -> BucketedRows:
    lengths = np.maximum(np.diff(csr.indptr), 1)
    widths = _widths(lengths)
    bucket_of = np.searchsorted(widths, lengths)
    groups = [np.flatnonzero(bucket_of == i) for i in range(len(widths))]
    buckets = tuple(_bucket(csr, rows, shares) for rows in groups)
    if len(buckets) == 1:
        return BucketedRows(buckets, None, csr.shape)
    order = np.empty(len(lengths), np.uint32)
    start = 0
    for rows, bucket in zip(groups, buckets, strict=True):
        order[rows] = start + np.arange(len(rows))
        start += bucket.values.shape[1]
    return BucketedRows(buckets, order, csr.shape)


def _widths(lengths: Values) -> list[int]:
    """The bucket widths that cost least, by dynamic programming over the distinct row lengths."""
    distinct, counts = np.unique(lengths, return_counts=True)
    below = np.cumsum([0, *counts])
    overhead = max(BUCKET_COST, lengths.sum() // 30)
    costs: list[int] = [0]
    choices: list[list[int]] = [[]]
    for end, width in enumerate(distinct, 1):
        totals = costs + width * (below[end] - below[:end]) + overhead
        costs.append(totals.min())
        choices.append([*choices[totals.argmin()], int(width)])
    # Several buckets need a last gather, which costs about two entries per row.
    single = len(lengths) * (int(distinct[-1]) - 2) + overhead
    return choices[-1][-1:] if single <= costs[-1] else choices[-1]


def _bucket(csr: Entries, rows: Values, shares: int) -> Bucket:
    spare = (0, -len(rows) % shares)
    start, length = np.pad(csr.indptr[rows], spare), np.pad(np.diff(csr.indptr)[rows], spare)
    slot = np.arange(max(length.max(), 1))[:, None]
    used = slot < length
    # Unsigned indices spare XLA the test for negative ones.
    columns, values = np.zeros(used.shape, np.uint32), np.zeros(used.shape)
    source = (start + slot)[used]
    columns[used], values[used] = csr.indices[source], csr.data[source]
    return Bucket(columns, values)
