"""What the columns of a table mean: values, row numbers, or the indices of triplets."""

import re
from collections.abc import Sequence

import numpy as np

from calsolve.io.formats import triplets
from calsolve.io.formats.contents import Array, Dense, Header, choice, is_index, is_square

Column = int | str
"""A name in the header, or a position counted from 0."""

_INDEX = re.compile(
    r"|i|#|no|nr|nid|unnamed: \d+"
    r"|(global|local)?[ _.]?(id|idx|ind|index|row|node|dof|eqn?|equation)"
    r"([ _.]?(id|idx|index|no|nr|num|number|#))?\.?"
)
_ROW = re.compile(r"(i|r|rows?)([ _.]?(id|idx|ind|index))?")
_COLUMN = re.compile(r"(j|c|cols?|columns?)([ _.]?(id|idx|ind|index))?")
_COORDINATES = {"x", "y", "z", "t", "time"}


def pick(table: Array, header: Header | None, wanted: Column | Sequence[Column]) -> Array:
    """The columns that the user named."""
    table = table.reshape(table.shape[0], -1)
    header = header or Header(dict.fromkeys(range(table.shape[1])))
    keys = wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    places = [_place(header, key) for key in np.array(keys, dtype=object)]
    if not places:
        raise ValueError("no column was named.")
    return table[:, places]


def as_triplets(table: Dense, header: Header | None, symmetric: bool | None) -> Array:
    """The table read as triplets, in the order of columns that its header gives."""
    order = _triplet_order(table, header) if header else None
    if header and not order:
        _refuse_unused_order(table, header)
    return triplets.read(table[:, order] if order else table, symmetric)


def as_dense(table: Dense, header: Header) -> Dense:
    """The table without the columns that its header marks as row numbers."""
    return _without_index(table, header)[0]


def as_matrix(table: Dense, header: Header) -> Array:
    """A square table as it stands, or else triplets."""
    if _triplet_order(table, header):
        return as_triplets(table, header, None)
    _refuse_unused_order(table, header)
    is_labelled = "" in header.names.values() or _counts(table[:, 0])
    if is_labelled or not is_square(table):
        table = as_dense(table, header)
    if not is_square(table):
        is_sparse = triplets.has_sizes(table) or triplets.could_be_matrix(table)
        _refuse_unused_order(table, header)  # again, now that row labels are gone
        return triplets.read(table, None) if is_sparse else table
    if triplets.rivals_dense(table):
        raise ValueError(
            "it may be a dense 3 × 3 matrix, or lines of row, column and value. Give "
            f"{choice('layout', 'dense')} or layout='triplets'."
        )
    return table


def as_vectors(table: Dense, header: Header) -> Array:
    """Every column of values. A column that may be something else is refused."""
    if triplets.has_sizes(table) and 1 in table[0, :2] and len(table) > 2:
        return triplets.read(table, False)
    if _triplet_order(table, header) or triplets.rivals_dense(table):
        raise ValueError(
            "its lines look like the row, column and value of a sparse array. To read it so, give "
            f"{choice('layout', 'triplets')}. If every column is a vector, give layout='dense'."
        )
    unused = _unused_index(table, header)
    table, kept = (table, header) if unused else _without_index(table, header)
    if min(table.shape) > 1 and (doubt := unused or _doubt(table, kept)):
        raise ValueError(
            f"{doubt}. Name the column of values, as in {_suggestion(kept)}. If every column is a "
            "vector, give layout='dense'."
        )
    return table


def _place(header: Header, key: Column) -> int:
    """Where a column is in the table, which lacks the file's columns of words."""
    places = [k for k, name in enumerate(header.names.values()) if name == key]
    if len(places) > 1:
        raise ValueError(f"{len(places)} of its columns are named {key!r}. Give a position.")
    if places:
        return places[0]
    if str(key).isdecimal() and int(key) in header.names:
        return list(header.names).index(int(key))
    known = [f"{k} ({name!r})" if name else str(k) for k, name in header.names.items()]
    raise ValueError(
        f"it has no column {key!r} of numbers. Counted from 0, they are {', '.join(known[:12])}"
        f"{' and more' if len(known) > 12 else ''}."
    )


def _counts(values: Dense) -> bool:
    return bool((values[1:] == values[:-1] + 1).all())


def _lower_names(header: Header) -> list[str | None]:
    return [name and name.lower() for name in header.names.values()]


def _suggestion(header: Header) -> str:
    position, name = list(header.names.items())[-1]
    return choice("column", name or position)


def _triplet_order(table: Dense, header: Header) -> list[int] | None:
    """The places of the row, the column and the value, if the header names the first two."""
    if None in header.names.values():
        return None
    names = {k: name for k, name in enumerate(_lower_names(header)) if name}
    i, j = ([k for k, x in names.items() if kind.fullmatch(x)] for kind in (_ROW, _COLUMN))
    if len(names) == 3 and len(i) == len(j) == 1 and is_index(table[:, i + j]):
        return [*i, *j, *names.keys() - {*i, *j}]
    return None


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;|\"#%]+", line.lower())


def _refuse_unused_order(table: Dense, header: Header) -> None:
    """Refuse triplets below a line that puts the column first, but does not name their columns."""
    for number, line in header.above:
        kinds = "".join(
            "c" if _COLUMN.fullmatch(x) else "r" if _ROW.fullmatch(x) else "-" for x in _words(line)
        )
        if "cr" in kinds and "rc" not in kinds and triplets.has_indices(table):
            raise ValueError(
                f"line {number}, {line.strip()[:40]!r}, puts the column before the row, but is not "
                "a header with one name for each column, just above the numbers. Mend it, or give "
                "the positions of the row, the column and the value, as in column=[1, 0, 2], with "
                "layout='triplets'."
            )


def _unused_index(table: Dense, header: Header) -> str | None:
    """A reason to doubt the first column, if a line that is no header calls it row numbers."""
    name, first = _lower_names(header)[0], table[:, 0]
    is_marked = name is not None and _INDEX.fullmatch(name)
    if is_marked or min(table.shape) < 2 or not is_index(first) or (np.diff(first) <= 0).any():
        return None
    for number, line in header.above:
        if len(words := _words(line)) > 1 and _INDEX.fullmatch(words[0]) and name not in words:
            return (
                f"line {number}, {line.strip()[:40]!r}, may mark its first column as row numbers, "
                "but is not a header with one name for each column, just above the numbers"
            )
    return None


def _without_index(table: Dense, header: Header) -> tuple[Dense, Header]:
    names, items = _lower_names(header), list(header.names.items())
    index = [
        k
        for k, name in enumerate(names)
        if name is not None and _INDEX.fullmatch(name) and (k == 0 or name)
        if is_index(np.abs(table[:, k]))
    ]
    if not index:
        return table, header
    if len(index) == len(names):
        raise ValueError(
            "its header names row numbers, and no values. If they are the values, give "
            f"{_suggestion(header)}."
        )
    kept = [k for k in range(len(names)) if k not in index]
    rest = Header(dict(items[k] for k in kept), numbered=any(names[k] for k in index))
    for k in index:
        if (np.diff(table[:, k]) <= 0).any():
            raise ValueError(
                f"its column {items[k][1] or items[k][0]!r} numbers the rows, but does not rise "
                "from line to line. Sort the lines, or name the columns to take them in the order "
                f"of the file, as in {_suggestion(rest)}."
            )
    return table[:, kept], rest


def _doubt(table: Dense, header: Header) -> str | None:
    """Why some numbers of a table with several rows and columns may not be values."""
    names = {name for name in _lower_names(header) if name}
    if (coordinates := names & _COORDINATES) and names - _COORDINATES:
        return f"its column {min(coordinates)!r} may hold coordinates"
    if "" in header.names.values():
        return "its column with no name may label the rows"
    if not names and np.iscomplexobj(table):
        left, right = table[:, :-1], table[:, 1:]
        if (~left.imag.any(axis=0) & ~right.real.any(axis=0) & right.imag.any(axis=0)).any():
            return (
                "an imaginary column may belong to the real one before it, and if so needs no "
                "blank between them, as in 1.5-2j"
            )
    is_series = len(names) > 1 and len({re.sub(r"\d+", "", name) for name in names}) == 1
    if is_series or header.numbered:
        return None
    first, top = table[:, 0], table[0]
    among_fractions = header.starts_whole and not is_index(np.abs(table[:, 1:]))
    ordered = (
        np.sort(first) if len(first) > 5 or among_fractions else first
    )  # a few small integers may be a permutation by chance
    is_consecutive = len(first) > 2 and _counts(ordered)
    if is_index(first) and (is_consecutive or (among_fractions and (np.diff(first) > 0).all())):
        return "its first column may be row numbers"
    counts = len(top) > 2 and top[0] in (0, 1) and _counts(top)
    if counts and not names and not is_index(np.abs(table[1:])):
        return "its first line may be a header of column numbers, to be deleted"
    return None
