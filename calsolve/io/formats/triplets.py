"""Sparse arrays written as lines of row, column and value, with or without a line of sizes."""

import numpy as np

from calsolve.io.formats.contents import Array, Dense, assemble, choice, is_index, require_size


def has_indices(table: Dense) -> bool:
    """Whether the table has three columns, of which the first two could be indices."""
    return table.ndim == 2 and table.shape[1] == 3 and is_index(table[:, :2])


def has_sizes(table: Dense) -> bool:
    """Whether the first line is that of a Matrix Market file: rows, columns and entries."""
    is_counted = has_indices(table) and bool(table[0, 2] == len(table) - 1)
    return is_counted and _first_bounds_the_rest(table)


def could_be_matrix(table: Dense) -> bool:
    """Whether the lines give a square matrix with an entry in every row and every column."""
    if not has_indices(table):
        return False
    entries = table[has_sizes(table) :]
    stored = entries[:, 2] != 0
    low, high = min(entries[:, :2].min(), 1), table[:, :2].max()
    high -= has_sizes(table) and low == 0
    rows, columns = (len(np.unique(entries[stored, k])) for k in (0, 1))
    return bool(rows == columns == high - low + 1 > 1)


def rivals_dense(table: Dense) -> bool:
    """Whether a table that makes sense as it stands is as likely to be a matrix's triplets."""
    if not could_be_matrix(table):
        return False
    places = table[has_sizes(table) :, :2]
    if len(np.unique(places, axis=0)) < len(places):
        return False
    if table.shape != (3, 3) or (table != table.T).any():
        return True
    # A symmetric table such as [[2, 1, 1], [1, 2, 1], [1, 1, 2]] is dense, unless it is sorted too.
    return any(pairs == sorted(pairs) for pairs in (places.tolist(), places[:, ::-1].tolist()))


def read(table: Dense, symmetric: bool | None) -> Array:
    """The sparse array. Indices start at 0 if any is 0, and repeated entries are summed.

    With ``symmetric=None`` a lone triangle is refused, since it may stand for both.
    """
    if not has_indices(table):
        raise ValueError(
            "triplets need three columns: a row, a column and a value. The first two are whole "
            "numbers that start at 0 or 1."
        )
    sized = has_sizes(table)
    _check_first_line(table.real, sized)
    (i, j), values = table[sized:, :2].real.T, table[sized:, 2]
    if min(i.min(), j.min()) == 0:
        i, j = i + 1, j + 1
    rows, columns = map(int, table[0, :2].real if sized else (i.max(), j.max()))
    require_size(rows, columns, len(values))
    if symmetric is None and rows == columns and (i < j).any() != (i > j).any():
        raise ValueError(
            "it lists only one triangle, and does not say whether the matrix is symmetric. If it "
            f"is, give {choice('layout', 'symmetric')}. If it is triangular, give "
            "layout='triplets'."
        )
    return assemble((rows, columns), i, j, values, int(bool(symmetric)))


def _first_bounds_the_rest(table: Dense) -> bool:
    return len(table) > 1 and bool((table[0, :2] >= np.maximum(table[1:, :2].max(0), 1)).all())


def _check_first_line(table: Dense, sized: bool) -> None:
    """Refuse a first line that may be either the sizes or the entry in the last corner."""
    (rows, columns, count), (i, j, _) = table[0], table[1:].T
    line = f"its first line, {rows:.0f} {columns:.0f} {count:.15g},"
    diagonal = np.unique(i[i == j])
    lacks_corner = (
        len(diagonal) == rows - 1 == columns - 1 and not np.isin([0, rows], diagonal).any()
    )
    if sized and lacks_corner:
        raise ValueError(
            f"{line} may be the sizes or the last diagonal entry. If it is the sizes, add a "
            "%%MatrixMarket line above it. If it is an entry, move it to the end."
        )
    if (
        not sized
        and _first_bounds_the_rest(table)
        and count % 1 == 0
        and count >= min(rows, columns)
    ):
        raise ValueError(
            f"{line} looks like the sizes, but {len(i):,} entries follow. It may be truncated. If "
            "that line is an entry, move it to the end."
        )
