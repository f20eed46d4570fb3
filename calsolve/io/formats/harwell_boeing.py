"""Harwell–Boeing and Rutherford–Boeing. SciPy reads only the unsymmetric real kind."""

import itertools
import re

import numpy as np

from calsolve.io.formats.contents import Array, Contents, Dense, assemble, joined, require_size
from calsolve.io.formats.fortran import Format, Lines, formats_in
from calsolve.io.formats.text import numbered_lines

_TYPE = re.compile(r"\s*([rcpiq][suhzr][ae])\s+(\d{1,30})\s+(\d{1,30})\s+(\d{1,30})\b", re.I | re.A)
_MIRRORS = {"S": 1, "H": 1, "Z": -1, "U": 0, "R": 0}
_RHS = re.compile(r"\s*([FM])\D*?\s([1-9]\d{0,9})\b(?:\s+([1-9]\d{0,9})\b)?", re.I | re.A)


def is_header(text: str) -> bool:
    """Whether a line such as "RSA 48 48 224" is near the top, with Fortran formats below it."""
    lines = [line for line in text[:4096].split("\n") if line.strip()][:4]
    return any(_TYPE.match(line) and "(" in below for line, below in itertools.pairwise(lines[1:]))


def read(text: str) -> Contents:
    """The matrix as A, and its right-hand sides, if it has any, as b."""
    lines = numbered_lines(text)
    cards: list[str] = []
    while not cards or not (header := _TYPE.match(cards[-1])) or len(cards) < 2:
        cards.append(next(lines)[1])
    field, symmetry, storage = list(header[1].upper())
    rows, columns, count = map(int, header.groups()[1:])
    if storage == "E" or field == "Q":
        raise ValueError(
            f"its type is {header[1]}: it holds no assembled values. Assemble it first."
        )
    require_size(rows, columns, count)
    formats = formats_in(next(lines)[1])
    has_rhs = any(word.strip("0") for word in cards[-2].split()[4:5])
    if len(formats) < 2 + (field != "P") + has_rhs:
        raise ValueError(f"its line of Fortran formats has only {len(formats)}.")
    rhs_card = _RHS.match(next(lines, (0, ""))[1]) if has_rhs else None

    stored = [*formats[:2], *formats[2:3] * (field != "P")]
    arrays = {"A": _compressed(lines, stored, (rows, columns), count, field, symmetry)}
    if rhs_card and rhs_card[1].upper() == "F":
        values = _values(
            lines, formats[-1], rows * int(rhs_card[2]), field, "right-hand side values"
        )
        arrays["b"] = values.reshape(-1, rows).T
    elif rhs_card and rhs_card[3]:
        shape, count = (rows, int(rhs_card[2])), int(rhs_card[3])
        require_size(*shape, count)
        arrays["b"] = _compressed(lines, [*formats[:2], formats[-1]], shape, count, field, "U")
    return Contents(arrays)


def _compressed(
    lines: Lines,
    formats: list[Format],
    shape: tuple[int, int],
    count: int,
    field: str,
    symmetry: str,
) -> Array:
    """Column pointers, row indices and values. With no third format, every value is 1."""
    pointers = formats[0].read(lines, shape[1] + 1, "column pointers")
    lengths = np.diff(pointers)
    if pointers[0] != 1 or pointers[-1] != count + 1 or (lengths < 0).any() or (lengths % 1).any():
        raise ValueError(f"its column pointers must rise from 1 to {count + 1}.")
    i = formats[1].read(lines, count, "row indices")
    values = _values(lines, formats[2], count, field, "values") if formats[2:] else np.ones(count)
    j = np.repeat(np.arange(1.0, shape[1] + 1), lengths.astype(int))
    return assemble(shape, i, j, values, _MIRRORS[symmetry], symmetry == "H")


def _values(lines: Lines, form: Format, count: int, field: str, what: str) -> Dense:
    """Read ``count`` values. A complex one is written as two numbers."""
    parts = 2 if field == "C" else 1
    return joined(form.read(lines, parts * count, what).reshape(count, parts))
