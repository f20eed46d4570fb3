"""What a parser returns, and the limits and checks that all parsers share."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from calsolve.linalg.checks import memory_limit, require_memory
from calsolve.linalg.vectors import Values

MAX_ROWS = 500_000_000
MAX_ENTRIES = 10_000_000_000
MAX_RATIO, ANY_RATIO = 200, 2**27
"""A file may expand to ``ANY_RATIO`` bytes, or to ``MAX_RATIO`` times its size if that is more."""
COMPLEX = (
    "it is complex, and calsolve solves real systems. Write it as a real system of twice the size."
)


class Contents(NamedTuple):
    """The main array of a file, dense or sparse, and a right-hand side if one is included."""

    array: Any
    rhs: Any = None


def byte_limit() -> float:
    """The largest file, after expansion. Parsing takes several times its size."""
    return memory_limit() / 6


def expansion_limit(compressed: int) -> int:
    return int(min(max(ANY_RATIO, MAX_RATIO * compressed), byte_limit()))


def require_expansion(expanded: int, compressed: int) -> None:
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


def assemble(shape: tuple[int, int], i: Values, j: Values, values: Values, mirror: int) -> Any:
    """A sparse matrix from 1-based indices. ``mirror`` is 1 if symmetric, −1 if skew, else 0."""
    bad = (i < 1) | (i > shape[0]) | (j < 1) | (j > shape[1]) | (i % 1 != 0) | (j % 1 != 0)
    if bad.any():
        k = bad.argmax()
        raise ValueError(
            f"entry {k + 1} is at ({i[k]:g}, {j[k]:g}), outside a {shape[0]} × {shape[1]} matrix. "
            "Indices are whole numbers that start at 1."
        )
    i, j = i.astype(np.int64) - 1, j.astype(np.int64) - 1
    if mirror:
        if shape[0] != shape[1]:
            raise ValueError(f"it is marked symmetric, but it is {shape[0]} × {shape[1]}.")
        twice = np.intersect1d((i * shape[0] + j)[i > j], (j * shape[0] + i)[i < j])
        if twice.size:
            row, column = (x + 1 for x in divmod(int(twice[0]), shape[0]))
            raise ValueError(
                f"it is marked symmetric, but lists both ({row}, {column}) and ({column}, {row}). "
                "Keep one triangle, or mark it general."
            )
        off = i != j
        i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, mirror * values[off]]
    index = np.int32 if len(i) < 2**31 else np.int64
    return scipy.sparse.coo_array((values, (i.astype(index), j.astype(index))), shape).tocsr()
