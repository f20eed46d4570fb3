"""Matrix Market. SciPy's reader stops at the first odd character, so it reads 1.5D-01 as 1.5."""

import re

import numpy as np

from calsolve.io.formats.contents import Array, assemble, joined, require_size
from calsolve.io.formats.text import entries

_BANNER = re.compile(r"(?:[ \t]*(?:[%#].*)?\n)*?[ \t]*%+[ \t]*matrix[ \t]*market(.*)\n?", re.I)
_SIZES = re.compile(r"^[ \t]*[^%#\s].*$", re.M)
_BARE_ARRAY = re.compile(
    r"(?:\s|[%#].*)*+[1-9]\d*[ \t]+[1-9]\d*[ \t]*\n(?:\s*[-+.\d][-+.\dEeDd]*[ \t]*(?:\n|$)){2}"
)
_FIELDS = ("real", "double", "complex", "integer", "unsigned-integer", "pattern")
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read(text: str, first_line: int = 1) -> Array:
    """A CSR array for the coordinate form, or a NumPy array for the array form."""
    banner = _BANNER.match(text)
    if banner is None:
        raise ValueError("the %%MatrixMarket line must come before everything but comments.")
    words = banner[1].lower().split()
    kind, form, field, symmetry = [*words, "", "", "", ""][:4]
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
    start = header.end()
    line = text.count("\n", 0, start) + first_line
    mirror = _MIRRORS[symmetry]

    shape, hermitian, parts = (rows, columns), symmetry == "hermitian", 1 + (field == "complex")
    if form == "coordinate":
        require_size(rows, columns, int(sizes[-1]))
        table = entries(text[start:], line, int(sizes[-1]), indices + parts * (field != "pattern"))
        ones = np.broadcast_to(1.0, len(table))
        j = table[:, 1] if indices == 2 else ones
        values = ones if field == "pattern" else joined(table[:, indices:])
        return assemble(shape, table[:, 0], j, values, mirror, hermitian)
    require_size(rows, columns, rows * columns)
    if not mirror:
        return joined(entries(text[start:], line, rows * columns, parts)).reshape(columns, rows).T
    values = joined(entries(text[start:], line, rows * (rows + mirror) // 2, parts))
    column, row = np.triu_indices(rows, mirror < 0)
    return assemble(shape, row + 1, column + 1, values, mirror, hermitian).toarray()


def is_bare_array(text: str) -> bool:
    """Whether it is the array form with no banner: two sizes, and then one value per line."""
    return _BARE_ARRAY.match(text) is not None


def read_bare_array(text: str) -> Array:
    """The array form with no banner, unless the order of its values is in doubt."""
    array = read(f"%%MatrixMarket matrix array real general\n{text}", first_line=0)
    if 1 not in array.shape and not np.array_equal(array, array.T):
        raise ValueError(
            "it does not say whether its values run down the columns or along the rows. If down "
            "the columns, add the first line '%%MatrixMarket matrix array real general'."
        )
    return array
