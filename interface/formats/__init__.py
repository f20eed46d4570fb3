"""File formats. A file is recognised by its content, never by its name."""

import re

from calsolve.formats import archives, binary, harwell_boeing, matrix_market, table
from calsolve.formats.contents import Contents
from calsolve.formats.text import decode


def parse(content: bytes) -> Contents:
    """What a file holds. Any fault in it is a ``ValueError``."""
    content = archives.decompressed(content)
    if archives.is_tar(content):
        matrix, rhs = archives.problem_in_tar(content)
        return Contents(
            _parse_plain(matrix).array, None if rhs is None else _parse_plain(rhs).array
        )
    return _parse_plain(content)


def _parse_plain(content: bytes) -> Contents:
    if content.startswith(b"\x93NUMPY"):
        return Contents(binary.read_npy(content))
    if content.startswith(b"PK"):
        return binary.read_npz(content)
    if content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI"):
        return binary.read_mat(content)
    text = decode(content)
    if re.search(r"%\s*matrix\s*market\s+(matrix|vector)\b", text[:65536], re.I):
        return Contents(matrix_market.read(text))
    if harwell_boeing.is_header(text):
        return harwell_boeing.read(text)
    return Contents(table.read(text))
