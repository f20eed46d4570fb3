"""Matrix Market. SciPy's reader stops at the first odd character, so it reads 1.5D-01 as 1.5."""

import io
import re
import warnings
from typing import Any

import numpy as np

from calsolve.formats.contents import COMPLEX, assemble, require_size
from calsolve.formats.text import decimal_mark, number
from calsolve.linalg.vectors import Values

_BANNER = re.compile(r"(?:[ \t]*(?:[%#].*)?\n)*?[ \t]*%+[ \t]*matrix[ \t]*market(.*)\n?", re.I)
_SIZES = re.compile(r"^[ \t]*[^%#\s].*$", re.M)
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read(text: str) -> Any:
    """A CSR array for the coordinate form, or a NumPy array for the array form."""
    banner = _BANNER.match(text)
    if banner is None:
        raise ValueError("the %%MatrixMarket line must come before everything but comments.")
    words = banner[1].lower().split()
    kind, form, field, symmetry = [*words, "", "", "", ""][:4]
    if field == "complex":
        raise ValueError(COMPLEX)
    known = form in ("coordinate", "array") and field in _FIELDS and symmetry in _MIRRORS
    if not known or (form, field) == ("array", "pattern"):
        raise ValueError(
            f"its first line says {' '.join(words)[:80]!r}, which is not a form such as "
            "'matrix coordinate real general'."
        )
    indices = 1 if kind == "vector" else 2
    expected, header = indices + (form == "coordinate"), _SIZES.search(text, banner.end())
    sizes = header[0].split("%")[0].split() if header else []
    if (
        not header
        or len(sizes) != expected
        or not all(re.fullmatch("[0-9]{1,30}", x) for x in sizes)
    ):
        raise ValueError(f"the line of sizes must hold {expected} whole numbers, not {sizes[:6]}.")
    rows, columns = int(sizes[0]), int(sizes[1]) if indices == 2 else 1
    body, line, mirror = (
        text[header.end() :],
        text.count("\n", 0, header.end()) + 1,
        _MIRRORS[symmetry],
    )

    if form == "coordinate":
        require_size(rows, columns, int(sizes[-1]))
        table = _entries(body, line, int(sizes[-1]), indices + (field != "pattern"))
        ones = np.ones(len(table))
        j, values = (
            table[:, 1] if indices == 2 else ones,
            ones if field == "pattern" else table[:, -1],
        )
        return assemble((rows, columns), table[:, 0], j, values, mirror)
    require_size(rows, columns, rows * columns)
    if not mirror:
        return _entries(body, line, rows * columns, 1).reshape(columns, rows).T
    values = _entries(body, line, rows * (rows + mirror) // 2, 1).ravel()
    j, i = np.triu_indices(rows, mirror < 0)
    return assemble((rows, columns), i + 1, j + 1, values, mirror).toarray()


def _entries(body: str, first_line: int, count: int, width: int) -> Values:
    """The entries, shaped (count, width)."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that there are none
            table = np.loadtxt(io.StringIO(body), comments="%", ndmin=2)
    except ValueError:
        table = None
    if table is None or table.shape[1] != width:
        table = _entries_by_line(body, first_line, width)
    if len(table) != count:
        cause = "It is truncated." if len(table) < count else "Mend the line of sizes."
        raise ValueError(f"it declares {count:,} entries, but holds {len(table):,}. {cause}")
    return table


def _entries_by_line(body: str, first_line: int, width: int) -> Values:
    """The slow way, which takes D exponents and decimal commas, and names a faulty line."""
    split = (re.split("[%#]", line)[0].split() for line in body.split("\n"))
    lines = [(line, tokens) for line, tokens in enumerate(split, first_line) if tokens]
    for line, tokens in lines:
        if len(tokens) != width > 1:
            cause = " It may be truncated." if line == lines[-1][0] else ""
            raise ValueError(f"line {line} has {len(tokens)} fields, and needs {width}.{cause}")
    cells = [(line, token) for line, tokens in lines for token in tokens]
    mark = decimal_mark(cells)
    return np.array([number(token, line, mark) for line, token in cells]).reshape(-1, width)
