"""Telling one matrix from another."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from calsolve.linalg.tracing import xp
from calsolve.linalg.types import Entries, Floats
from calsolve.linalg.vectors import Mask, Values, is_complex, norm


class Fingerprint(NamedTuple):
    """What identifies a matrix: a hash of its entries if it has any, and one product."""

    digest: str
    product: Values


class Witness(NamedTuple):
    """Products that an operator must repeat for a guarantee that was proved with it to hold.

    A change that a random vector cannot show may still move the least eigenvalue a hundredfold.
    The solution of a system with a random right-hand side lies mostly along such directions, and
    so does show it.

    Attributes:
        vectors, images: Some vectors and their products, both shaped (n, j).
        weights: Shaped (n, 1) or (1, 1). A product may change by 1 in the norm with these weights.
    """

    vectors: Values
    images: Values
    weights: Values

    def holds(self, times: Callable[[Values], Values]) -> Mask:
        """Whether an operator, given by its product, still maps the vectors to their images."""
        return xp.all(norm(self.weights * (times(self.vectors) - self.images)) <= 1)


def fixed_vector(n: int, which: int) -> Floats:
    """A fixed, irregular vector. Saved fingerprints depend on it, so it uses no generator."""
    i = np.arange(1, n + 1, dtype=np.uint64)
    i *= np.uint64(0x9E3779B97F4A7C15 + 2 * which)
    i ^= i >> np.uint64(31)
    i *= np.uint64(0xBF58476D1CE4E5B9)
    i >>= np.uint64(11)
    vector = i.view(np.int64).astype(float)
    vector /= 2.0**52
    vector -= 1
    return vector


def digest_of_entries(entries: Entries) -> str:
    """The hash of a matrix's arrays in canonical CSR form, however it is stored."""
    values = "<c16" if is_complex(entries) else "<f8"
    if not isinstance(entries, np.ndarray):
        types = zip(
            (entries.indptr, entries.indices, entries.data), ("<i8", "<i8", values), strict=True
        )
        return digest(*(array.astype(dtype, copy=False) for array, dtype in types))
    starts = np.r_[0, np.count_nonzero(entries, axis=1).cumsum()].astype("<i8")
    state = xxhash.xxh3_128()
    columns = np.arange(entries.shape[1], dtype="<i8")
    _feed(state, starts.dtype, starts.shape, [starts])
    size = (int(starts[-1]),)
    full = starts[-1] == entries.size
    for dtype, rows in (("<i8", np.broadcast_to(columns, entries.shape)), (values, entries)):
        kept = rows if full else (row[own != 0] for row, own in zip(rows, entries, strict=True))
        _feed(state, np.dtype(dtype), size, (np.ascontiguousarray(row, dtype) for row in kept))
    return state.hexdigest()


def _feed(
    state: xxhash.xxh3_128,
    dtype: np.dtype[Any],
    shape: tuple[int, ...],
    parts: Iterable[NDArray[Any]],
    fortran: bool = False,
) -> None:
    state.update(f"{dtype.str}{shape}{fortran}".encode())
    for part in parts:
        state.update(part.data)


def digest(*arrays: NDArray[Any]) -> str:
    """A 128-bit hash. Saved fingerprints depend on it."""
    state = xxhash.xxh3_128()
    for array in map(np.asarray, arrays):
        _feed(state, array.dtype, array.shape, [array.ravel(order="K")], array.flags.fnc)
    return state.hexdigest()
