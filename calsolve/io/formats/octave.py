"""The text that Octave's ``save`` writes by default."""

import re

import numpy as np

from calsolve.io.formats.contents import (
    Array,
    Contents,
    Dense,
    assemble,
    require_size,
)
from calsolve.io.formats.text import blocks, entries

_START = r"^[ \t]*[#%] name: *(\S+)\s*^[ \t]*[#%] type: *(?:global )?(.*\S)"
_VARIABLE = re.compile(_START, re.M | re.I)
_HEADER = re.compile(
    rf"{_START}(?:(?<=scalar)|\s*[#%] (?:rows|nnz|ndims|base|elements|size)\b)", re.M | re.I
)
_PAIR = re.compile(r"\(([^,()]+),([^,()]+)\)")
_SIZE = re.compile(r"^[ \t]*[#%] (\w+): *([0-9]{1,30})[ \t]*$", re.M)


def is_header(text: str) -> bool:
    """Whether the text declares a variable as Octave does."""
    return _HEADER.search(text[:65536]) is not None


def read(text: str) -> Contents:
    """The numeric variables. The fields of a struct count as variables."""
    starts, arrays, line, counted = list(_VARIABLE.finditer(text)), [], 1, 0
    for start, stop in zip(starts, [*(x.start() for x in starts[1:]), len(text)], strict=True):
        line, counted = line + text.count("\n", counted, start.end()), start.end()
        try:
            array = _array(start[2].lower(), text[start.end() : stop], line)
        except ValueError as error:
            raise ValueError(f"in the variable {start[1]}, {error}") from None
        if array is not None:
            arrays.append((start[1], array.astype(bool) if "bool" in start[2] else array))
    return Contents.of(arrays)


def _array(kind: str, body: str, line: int) -> Array | None:
    if "complex" in kind:
        body = "".join(_PAIR.sub(r"\1+\2j", block) for block in blocks(body))
    if kind.endswith("scalar") or kind == "bool":
        return entries(body, line, 1, 1)
    if kind.endswith("range"):
        return _range(*entries(body, line, None, 1).ravel()[:3])
    sizes = {name.lower(): int(size) for name, size in _SIZE.findall(body)}
    if not kind.endswith("matrix") or kind.startswith(("permutation", "null")):
        return None
    if "ndims" in sizes:
        return _column_major(entries(body, line, None, 1).ravel(), sizes["ndims"])
    for name in ("rows", "columns", "nnz")[: 2 + ("sparse" in kind)]:
        if name not in sizes:
            raise ValueError(f"the line '# {name}:' is missing.")
    rows, columns = sizes["rows"], sizes["columns"]
    if not rows * columns:
        return None
    require_size(rows, columns, sizes.get("nnz", 0))
    if "sparse" in kind:
        i, j, values = entries(body, line, sizes["nnz"], 3).T
        return assemble((rows, columns), i, j, values, 0)
    if "diagonal" in kind:
        values = entries(body, line, min(rows, columns), 1).ravel()
        i = np.arange(1.0, len(values) + 1)
        return assemble((rows, columns), i, i, values, 0)
    return entries(body, line, rows, columns)


def _range(*numbers: float) -> Dense:
    """Octave stores 1:n as its start, its limit and its step."""
    if len(numbers) != 3 or not numbers[2] or not np.isfinite(numbers).all():
        raise ValueError("a range needs a finite start, limit and step.")
    start, limit, step = map(float, numbers)
    count = int(np.clip((limit - start) / step * (1 + 1e-15) + 1, 0, 1e18))
    require_size(1, max(count, 1), count)
    return start + step * np.arange(count, dtype=np.float64)[None]


def _column_major(numbers: Dense, ndim: int) -> Dense:
    """An array written as its shape, and then one value per line."""
    shape, values = numbers[:ndim].real, numbers[ndim:]
    if len(shape) != ndim or (shape < 0).any() or (shape % 1).any() or shape.prod() != len(values):
        raise ValueError(f"the shape does not fit its {len(values):,} values. It may be truncated.")
    return values.reshape(shape.astype(int), order="F")
