"""What PETSc's MatView and VecView print by default. Their MATLAB form is a script."""

import array
import re

import numpy as np

from calsolve.io.formats.contents import Array, Contents, assemble, joined, require_size
from calsolve.io.formats.text import entries, number, numbered_lines, without_blanks_in_numbers

_OBJECT = re.compile(r"^[ \t]*(Mat|Vec)(?:rix|tor)? Object:(.*)$", re.M)
_NAME = re.compile(r"\s*(?:\(\w*\)\s*)?([A-Za-z_]\w*)")
_NOTE = re.compile(r"^[ \t]*(?:type: .*|Process \[\d+\][ \t]*$|\d+:(?= )|[#%].*)", re.M)
_ROW = re.compile(r"\s*row ([0-9]{1,18}):((?:\s*\([0-9]{1,18}, *[^\s()]+\))*)\s*")
_FIRST_ROW = re.compile(r"^[ \t]*row 0:(?:[ \t]*$|[ \t]*\(\d+,)", re.M)


def is_header(text: str) -> bool:
    """Whether the text starts as PETSc's viewers print."""
    return any(pattern.search(text[:4096]) for pattern in (_OBJECT, _FIRST_ROW))


def read(text: str) -> Contents:
    """Each Mat and Vec under its name, or under "Mat" or "Vec" if it has none."""
    text = without_blanks_in_numbers(text)
    starts = list(_OBJECT.finditer(text))
    if not starts:
        return Contents({"": _sparse(text, 1, symmetric=False)})
    arrays = []
    for start, stop in zip(starts, [*(x.start() for x in starts[1:]), len(text)], strict=True):
        line = text.count("\n", 0, start.end()) + 1
        name = _NAME.match(start[2])
        values = _array(start[1], text[start.end() : stop], line)
        arrays.append((name[1] if name else start[1], values))
    return Contents.of(arrays)


def _array(kind: str, body: str, line: int) -> Array:
    symmetric, body = bool(re.search(r"type: \w*sbaij", body)), _NOTE.sub("", body)
    if kind == "Mat" and _FIRST_ROW.search(body):
        return _sparse(body, line, symmetric)
    width = len(body.lstrip().partition("\n")[0].split()) if kind == "Mat" else 1
    return entries(body, line, None, max(width, 1))


def _sparse(body: str, first_line: int, symmetric: bool) -> Array:
    """Lines such as "row 0: (0, 4.) (1, -1.)". A symmetric type prints its upper triangle."""
    places, parts = array.array("q"), array.array("d")  # far smaller than lists
    is_complex = False
    rows = 0
    for line, text in numbered_lines(body, first_line):
        row = _ROW.fullmatch(text)
        if row is None or int(row[1]) != rows:
            raise ValueError(f"line {line} is not a whole line such as 'row {rows}: (0, 1.5)'.")
        rows += 1
        for column, token in re.findall(r"\((\d+), *([^)]+)\)", row[2]):
            value = number(token, line)
            places.extend((rows, int(column) + 1))
            parts.extend((value.real, value.imag))
            is_complex |= isinstance(value, complex)
    i, j = np.reshape(places, (-1, 2)).T
    values = joined(np.reshape(parts, (-1, 2))[:, : 2 if is_complex else 1])
    values = np.ascontiguousarray(values)
    del parts
    if symmetric:
        i, j, values = (x[i <= j] for x in (i, j, values))
    if symmetric and values[i != j].imag.any():
        raise ValueError(
            "it holds one triangle of a complex matrix, and does not say whether that is symmetric "
            "or Hermitian. Convert it to the type aij before you print it."
        )
    columns = int(j.max(initial=rows))
    require_size(rows, columns, len(values))
    return assemble((rows, columns), i, j, values, int(symmetric))
