"""What a parser returns, and the limits and checks that all parsers share."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from calsolve.linalg.checks import memory_limit, require_memory

Dense: TypeAlias = NDArray[Any]
"""An array of float64 or complex128."""
Indices: TypeAlias = NDArray[np.float64 | np.intp]
Array: TypeAlias = Any
"""A NumPy array or a SciPy sparse array, which has no published type."""

MAX_ROWS = 500_000_000
MAX_ENTRIES = 10_000_000_000
MAX_RATIO, ANY_RATIO = 200, 2**27
"""A file may expand to ``ANY_RATIO`` bytes, or to ``MAX_RATIO`` times its size if that is more."""


class Header(NamedTuple):
    """What a text table shows about its columns of numbers."""

    names: Mapping[int, str | None]
    """By position in the file: the column's name, "" for row labels, or ``None`` if it has none."""
    starts_whole: bool = False
    """Whether the first column is written with digits alone."""
    numbered: bool = False
    """Whether a column of row numbers, named as such, has been dropped."""
    above: Sequence[tuple[int, str]] = ()
    """The numbered lines above the data. One may be a header that does not fit the columns."""


class Contents(NamedTuple):
    """The arrays of a file by name. In a format without names, the one array is under ""."""

    arrays: Mapping[str, Array]
    header: Header | None = None
    """Given for a text table, whose columns are yet to be interpreted."""

    @staticmethod
    def of(arrays: Sequence[tuple[str, Array]]) -> "Contents":
        """Arrays that share a name, say b, become b.1 and b.2."""
        if not arrays:
            raise ValueError(
                "it holds no numeric variable. Save the fields of a struct as variables."
            )
        totals, seen, named = Counter(name for name, _ in arrays), Counter[str](), {}
        for name, array in arrays:
            seen[name] += 1
            named[f"{name}.{seen[name]}" if totals[name] > 1 else name] = array
        return Contents(named)

    @property
    def array(self) -> Array:
        """The first array."""
        return next(iter(self.arrays.values()))


def choice(argument: str, value: str | int) -> str:
    """For a message: how to pass this argument, in Python and on the command line."""
    return f"{argument}={value!r} (on the command line, FILE:{argument}={value})"


def is_square(array: Array) -> bool:
    return bool(array.ndim == 2 and array.shape[0] == array.shape[1] > 1)


def is_index(values: Dense) -> bool:
    """Whether all are whole numbers from 0 up."""
    return bool(((values >= 0) & (values < 2**53) & (values == np.floor(values.real))).all())


def byte_limit() -> float:
    """The largest file, after expansion. Parsing takes several times its size."""
    return memory_limit() / 6


def expansion_limit(compressed: int) -> int:
    """The most bytes that a file of this size may expand to."""
    return int(min(max(ANY_RATIO, MAX_RATIO * compressed), byte_limit()))


def require_expansion(expanded: int, compressed: int) -> None:
    """Refuse a file that expands beyond that limit."""
    if expanded > (limit := expansion_limit(compressed)):
        raise ValueError(
            f"it expands beyond the limit of {limit / 1e6:,.0f} MB. If it is a real matrix, "
            "store it uncompressed."
        )


def require_size(rows: int, columns: int, entries: int) -> None:
    """Check the sizes that a header claims, before anything of that size is made."""
    claim = f"it claims {rows:,} × {columns:,} with {entries:,} entries"
    if min(rows, columns) < 1 or entries < 0:
        raise ValueError(f"{claim}, but a matrix needs at least one row and one column.")
    if max(rows, columns) > MAX_ROWS or entries > MAX_ENTRIES:
        raise ValueError(f"{claim}. The limits are {MAX_ROWS:,} rows and {MAX_ENTRIES:,} entries.")
    require_memory(8 * max(rows, columns) + 6 * entries, f"{claim}, which", "")


def joined(parts: Dense) -> Dense:
    """The values in rows of one real number each, or of a real and an imaginary part."""
    return parts[:, 0] if parts.shape[1] == 1 else np.ascontiguousarray(parts).view(complex)[:, 0]


def assemble(
    shape: tuple[int, int],
    i: Indices,
    j: Indices,
    values: Dense,
    mirror: int,
    hermitian: bool = False,
) -> Array:
    """A sparse matrix from 1-based indices. ``mirror`` is 1 if symmetric, −1 if skew, else 0.

    If it is ``hermitian``, the mirrored entries are conjugated.
    """
    if np.iscomplexobj(i) or np.iscomplexobj(j):
        i, j = (np.where(x.imag, np.nan, x.real) for x in (i, j))
    bad = (
        (i < 1)
        | (i > shape[0])
        | (j < 1)
        | (j > shape[1])
        | (i != np.floor(i))
        | (j != np.floor(j))
    )
    if bad.any():
        k = bad.argmax()
        raise ValueError(
            f"entry {k + 1} is at ({i[k]:g}, {j[k]:g}), outside a {shape[0]} × {shape[1]} matrix. "
            "Indices are whole numbers that start at 1."
        )
    index: Any = np.int32 if 2 * len(i) < 2**31 else np.int64
    i, j = i.astype(index) - 1, j.astype(index) - 1
    if mirror:
        if shape[0] != shape[1]:
            raise ValueError(f"it is marked symmetric, but it is {shape[0]} × {shape[1]}.")
        n, below, above = np.int64(shape[0]), i > j, i < j
        twice = np.empty(0)
        if below.any() and above.any():
            twice = np.intersect1d(i[below] * n + j[below], j[above] * n + i[above])
        if twice.size:
            row, column = (x + 1 for x in divmod(int(twice[0]), shape[0]))
            raise ValueError(
                f"it is marked symmetric, but lists both ({row}, {column}) and ({column}, {row}). "
                "Keep one triangle, or mark it general."
            )
        off = i != j
        if mirror < 0 and values[~off].any():
            row = int(i[~off][values[~off] != 0][0]) + 1
            raise ValueError(
                f"it is marked skew-symmetric, but ({row}, {row}) is not zero. Remove the "
                "diagonal, or list both triangles and mark it general."
            )
        if hermitian and values[~off].imag.any():
            row = int(i[~off][values[~off].imag != 0][0]) + 1
            raise ValueError(
                f"it is marked Hermitian, but ({row}, {row}) is not real. "
                "Mark it symmetric or general."
            )
        i, j = np.r_[i, j[off]], np.r_[j, i[off]]
        values = np.r_[values, mirror * (values[off].conj() if hermitian else values[off])]
    return scipy.sparse.coo_array((values, (i, j)), shape).tocsr()
