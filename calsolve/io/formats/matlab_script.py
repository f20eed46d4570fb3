"""MATLAB scripts that only assign arrays, as PETSc writes them. Nothing is executed."""

import re

import numpy as np

from calsolve.io.formats import triplets
from calsolve.io.formats.contents import Array, Contents, Dense, assemble, joined, require_size
from calsolve.io.formats.text import entries, without_blanks_in_numbers

_GAP = re.compile(r"(?:[\s;]|[%#].*)*+")
_STATEMENT = re.compile(
    r"(?P<name>[A-Za-z_]\w*) *= *"
    r"(?:\[(?P<numbers>[^\[\]]*)\]|zeros\([\d, ]*\)|spconvert\( *(?P<source>\w+) *\))"
    r"(?=[ \t]*(?:[;%#\n]|$))"
)
_START = re.compile(r"[A-Za-z_]\w* *= *(?:zeros\(|\[\s*(?:[-+.\d][^\]]*(?:\Z|\] *;|\]\s*\Z)))")


def is_header(text: str) -> bool:
    """Whether the first statement assigns an array."""
    return _START.match(text, _after_gap(text, 0)) is not None


def read(text: str) -> Contents:
    """The arrays that the script leaves, without the triplets that it converted."""
    arrays: list[tuple[str, Array]] = []
    place = 0
    while (place := _after_gap(text, place)) < len(text):
        line, statement = text.count("\n", 0, place) + 1, _STATEMENT.match(text, place)
        if statement is None:
            raise ValueError(
                f"line {line} does not start a whole assignment of [numbers], zeros or spconvert. "
                "It may be truncated. If it is other code, run it and save the result as .mat."
            )
        place, name, source = statement.end(), statement["name"], statement["source"]
        if statement["numbers"] is not None:
            arrays.append((name, _numbers(statement["numbers"], line)))
        elif source is not None:
            if not arrays or arrays[-1][0] != source:
                raise ValueError(f"line {line} converts {source}, which is not assigned above it.")
            arrays.append((name, _spconvert(arrays.pop()[1])))
    return Contents.of(arrays)


def _after_gap(text: str, place: int) -> int:
    """Where the next statement starts, after blanks and comments."""
    gap = _GAP.match(text, place)
    return gap.end() if gap else place


def _numbers(body: str, line: int) -> Dense:
    body = without_blanks_in_numbers(re.sub(r"[%#].*", "", body))
    body = re.sub(r";[ \t]*\n?", "\n", body).replace(",", " ")
    return entries(body, line, None, max(len(body.lstrip().partition("\n")[0].split()), 1))


def _spconvert(table: Array) -> Array:
    is_table = isinstance(table, np.ndarray) and len(table) and table.shape[1] in (3, 4)
    if not is_table or not triplets.has_indices(table[:, :3]):
        raise ValueError("spconvert needs lines of row, column and value.")
    (i, j), values = table[:, :2].real.T, joined(table[:, 2:])
    rows, columns = int(i.max()), int(j.max())
    require_size(rows, columns, len(values))
    return assemble((rows, columns), i, j, values, 0)
