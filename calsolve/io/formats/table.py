"""CSV and plain text: one row of numbers per line."""

import csv
import itertools
import re

import numpy as np

from calsolve.io.formats.contents import Contents, Header
from calsolve.io.formats.text import (
    decimal_mark,
    number,
    parse_regular,
    require_memory_by_line,
    to_float,
    without_blanks_in_numbers,
)

Rows = list[tuple[int, list[str]]]
Names = dict[int, str | None]

_STARTS_AS_NUMBER = re.compile(r"[(\[]?[-+]?[.,]?\d|\(?[-+][ij]\)?$|\+$")
"""A lone sign or imaginary unit counts too, so that it is reported and not dropped as a note."""
_IMAGINARY_PART = re.compile(
    r"\(?(?:[-+] *(?i:%?[ij]|im|sqrt\(-1\))[ *·×(]*[-+]?[.,]?\d"
    r"|(?i:%?[ij]|im) *[*·×] *[-+]?[.,]?\d|[ij][-+]?\d*[.,]\d|∠)"
)
"""Forms such as +j2, I*2, j2.0 and ∠30, which must not be dropped as words. J2 may be a label."""
_MISSING = re.compile(r"n/?a|#n/a|null|none|missing|#[a-z/0]+[!?]|[-?.]+", re.I)
_QUOTED_ROW_NUMBER = re.compile(r'\s*"\d+"[\s,;]+[^"]*')
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+([ed][+-]?\d+)?|[ed][+-]?\d+)?", re.I)

_SAMPLE_LINES = 5
_NUMBER_LINE = re.compile(r'^[ \t"(]*[-+]?[.,]?\d', re.M)
_NOT_WHOLE = re.compile(r'\n *+"?+\d*+[^\d\s",;|].*')
_TELLING_LINES = (
    _NOT_WHOLE,  # the first cell is not written with digits alone
    re.compile(r'\n *+"?+\d*+,.*'),  # or it may have a decimal comma
    re.compile(r'\n(?! *"\d+"[ \t,;][^"\n]*$).*\d.*', re.M),  # it is not R's quoted row number
    re.compile(r"\n[^\n.]*+\..*"),  # the line has a point
    re.compile(r"\n[^\n,]*+,.*"),  # the line has a comma
)
"""Patterns for lines, any one of which can change how the whole table must be read."""


def read(text: str) -> Contents:
    """The numbers, shaped (rows, columns), and their header. Other columns are dropped."""
    return _read_bare(text) or _read_below_header(text) or _read_by_line(text)[0]


def _read_bare(text: str) -> Contents | None:
    """A table of real numbers between blanks or commas, if the text holds nothing else."""
    first = re.match(r"\s*([-+.\d].*)", text)
    if not first or re.search(r"[^0-9.eE+\-\n, ]", text):
        return None
    delimiter = "," if "," in first[1] else None
    if delimiter and _DECIMAL_COMMA.fullmatch(first[1].strip()):
        return None
    array = parse_regular(text, delimiter=delimiter)
    if array is None:
        return None
    whole = not _NOT_WHOLE.match(f"\n{first[1]}") and not _NOT_WHOLE.search(text)
    return Contents({"": array}, Header(dict.fromkeys(range(array.shape[1])), whole))


def _read_below_header(text: str) -> Contents | None:
    """A long table whose lines below the header hold only numbers, or else ``None``.

    The first lines, and one telling line of each kind, are read one by one to learn the header,
    the delimiter and the decimal mark. NumPy then parses all of them.
    """
    top = list(itertools.islice(_NUMBER_LINE.finditer(text), _SAMPLE_LINES + 1))
    if len(top) <= _SAMPLE_LINES:
        return None
    stop = top[-1].start() - 1
    telling = (pattern.search(text, stop) for pattern in _TELLING_LINES)
    sample = text[:stop] + "".join(match[0] for match in telling if match)
    try:
        (_, header), delimiter, mark = _read_by_line(sample)
    except ValueError:
        return None
    assert header is not None
    start = 0
    for _ in header.above:
        start = text.index("\n", start) + 1
    if delimiter not in (None, ",", ";", "|", "\t"):
        return None
    if delimiter != "\t" and text.find("\t", start) >= 0:
        return None
    array = parse_regular(text, start, delimiter, mark, quote='"')
    if array is None or list(header.names) != list(range(array.shape[1])):
        return None
    return Contents({"": array}, header)


def _read_by_line(text: str) -> tuple[Contents, str | None, str]:
    """Any table, with its delimiter and its decimal mark. This is slow, but names a faulty line."""
    require_memory_by_line(text)
    text = without_blanks_in_numbers(text)
    numbered = enumerate(text.split("\n"), 1)
    lines = [(i, line) for i, line in numbered if not _is_blank(line) and not _is_comment(line)]
    if not lines:
        raise ValueError("it holds no numbers.")
    data = [line.strip() for _, line in lines if _STARTS_AS_NUMBER.match(line.lstrip(' \t"'))]
    delimiter = _delimiter(data or [lines[-1][1]], lines[0][1])
    rows, names = _without_labels([(i, _cells(line, delimiter, i)) for i, line in lines])
    first_line = rows[0][0]
    above = list(enumerate(text.split("\n", first_line)[: first_line - 1], 1))
    if all(_QUOTED_ROW_NUMBER.fullmatch(line) for i, line in lines if i >= first_line):
        names[0] = ""  # as R writes the names of rows
    elif above and not any(names.values()):
        names = _names_in_comment(above[-1][1], names)
    mark = decimal_mark(
        ((i, cell) for i, cells in rows for cell in cells), expect_comma=delimiter == ";"
    )
    table = [[number(cell, i, mark) for cell in cells] for i, cells in rows]
    for i, cells in rows:
        if len(cells) != len(table[0]):
            raise ValueError(
                f"line {i} has {len(cells)} values, but line {rows[0][0]} has {len(table[0])}."
            )
    whole = all(cells[0].isdigit() for _, cells in rows)
    return Contents({"": np.array(table)}, Header(names, whole, above=above)), delimiter, mark


def _names_in_comment(line: str, names: Names) -> Names:
    """The header that NumPy's savetxt writes, as in "# node load", if the line is one."""
    words = re.split(r"[\s,;|]+", line.strip("#% \t"))
    if _is_comment(line) and len(words) == len(names) and all(x.isidentifier() for x in words):
        return dict(zip(names, words, strict=True))
    return names


def _is_blank(line: str) -> bool:
    """A lone pair of quotes is how a missing value in a single column is written."""
    return not line.strip(' \t,;|"') and line.strip() != '""'


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not re.match(
        r"\s*#(N/A|[A-Z/0]+[!?])", line
    )


def _delimiter(data: list[str], first_line: str) -> str | None:
    """The delimiter of the lines that start with a number. ``None`` stands for blanks."""
    if declared := re.fullmatch(r'"?sep=(.)"?', first_line.strip(" "), re.I):
        return declared[1]
    bare = [re.sub(r'"[^"]*"', "0.0", line) for line in data]
    bare = [re.sub(r", *[A-Za-z<].*", ",0.0", line) for line in bare]  # a note may hold any sign
    for delimiter in ";|\t":
        if any(delimiter in line for line in bare):
            return delimiter
    if not any("," in line for line in bare) or any(
        re.search(r"\d +[-+\d]", line) for line in bare
    ):
        return None
    if first_line.strip() != data[0] and "," in first_line:
        return ","
    if not all(_DECIMAL_COMMA.fullmatch(line) for line in bare):
        return ","
    if not all("," in line for line in bare) or any(re.search(r",0\d|\de", x, re.I) for x in bare):
        return None  # as two columns it would be ragged, or have numbers such as 05
    if len(bare) <= 2:
        return ","  # a 2 × 2 matrix, or a row of two
    raise ValueError(
        f"a line such as {data[0][:40]!r} may be two whole numbers, or one with a decimal comma. "
        "Write decimal points, or separate columns with semicolons."
    )


def _cells(line: str, delimiter: str | None, index: int) -> list[str]:
    try:
        text = line if delimiter else " ".join(line.split())
        cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise ValueError(f"line {index} cannot be split into values ({error}).") from None
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    """The row without the empty cells at its end."""
    end = len(cells)
    while end > 1 and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _looks_numeric(cell: str) -> bool:
    """Whether a cell is a number, or a mistyped one."""
    if _STARTS_AS_NUMBER.match(cell) or _IMAGINARY_PART.match(cell):
        return True
    return to_float(cell) is not None


def _is_word(cell: str) -> bool:
    """Whether a cell is a label, rather than a number, a mistyped number or a missing one."""
    return bool(cell) and not _looks_numeric(cell) and not _MISSING.fullmatch(cell)


def _is_title(cells: list[str], last: list[str]) -> bool:
    """Whether a row above the data is a title or a header, given the last row of data."""
    if len(last) == 1:
        cells = [" ".join(cells)]
    if len(cells) != len(last):
        places = [[k for k, x in enumerate(row) if _looks_numeric(x)] for row in (cells, last)]
        if places[0] == places[1] != [] and bool(cells[0]) == bool(last[0]):
            return False  # the two differ only by a note
        return _is_word(cells[0]) or (not cells[0] and len(cells) > 1)
    # In doubt a row is data, so that a mistyped value is reported and not dropped.
    above_numbers = [cell for cell, below in zip(cells, last, strict=True) if not _is_word(below)]
    named = [cell for cell in above_numbers if cell]
    return bool(named) and all(_is_word(x) and not re.search(r"\d[.,]\d", x) for x in named)


def _without_labels(rows: Rows) -> tuple[Rows, Names]:
    """Drop titles, the header and columns that hold no numbers. Name the other columns."""
    if all(not cells[0] for _, cells in rows) and any(any(cells) for _, cells in rows):
        margin = min(next((k for k, x in enumerate(cells) if x), len(cells)) for _, cells in rows)
        rows = [(i, cells[margin:] or [""]) for i, cells in rows]
    widths, rows = [len(cells) for _, cells in rows], [(i, _trimmed(cells)) for i, cells in rows]
    last = rows[-1][1]
    start = next((k for k, (_, cells) in enumerate(rows) if not _is_title(cells, last)), len(rows))
    if len(rows) > start + 1 and rows[start][1] == ["", *map(str, range(len(last) - 1))] != [""]:
        start += bool(last[0])  # the header that pandas writes for unnamed columns
    header, body = rows[start - 1][1] if start else [], rows[start:]
    width = max((len(cells) for _, cells in body), default=0)
    kept = [k for k in range(width) if _holds_values(body, k)]
    if not kept:
        raise ValueError("it holds no numbers.")
    first = [cells[0] for _, cells in body]
    # R gives its row labels no place in the header. Row numbers do not repeat, as indices do.
    is_numbered = all(map(str.isdigit, first)) and (
        width - 1 in kept or len(set(first)) == len(first)
    )
    names: Names = dict.fromkeys(kept)
    if len(header) == width - 1 and (0 not in kept or is_numbered) and any(first):
        names |= {k: header[k - 1] for k in kept if k}
    elif kept[-1] < len(header) <= max(widths[start:]):  # or else it is a title
        names = {k: header[k] for k in kept}
    return [(i, [cells[k] for k in kept if k < len(cells)]) for i, cells in body], names


def _holds_values(body: Rows, k: int) -> bool:
    """Whether column ``k`` is meant for numbers, and is neither notes nor left empty."""
    column = [cells[k] for _, cells in body if k < len(cells)]
    if any(map(_looks_numeric, column)):
        return True
    if k and set(column) in ({"i"}, {"j"}, {"im"}):
        return True  # the unit of the imaginary parts before it, which must be reported
    is_gap_in_lone_row = len(body) == 1 and any(body[0][1][:k])
    return not any(map(_is_word, column)) and (any(column) or is_gap_in_lone_row)
