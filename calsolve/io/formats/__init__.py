"""File formats. A file is recognised by its content, never by its name."""

import re

from calsolve.io.formats import (
    archives,
    binary,
    harwell_boeing,
    matlab_script,
    matrix_market,
    octave,
    petsc,
    table,
    variables,
)
from calsolve.io.formats.contents import Contents
from calsolve.io.formats.text import decode


def parse(content: bytes, *, in_archive: bool = False) -> Contents:
    """What a file holds. Any fault in it is a ``ValueError``. Archives are not nested."""
    if not in_archive:
        content = archives.decompressed(content)
    if not in_archive and archives.is_tar(content):
        matrix, rhs = archives.problem_in_tar(content)
        del content
        problem = parse(matrix, in_archive=True)
        if rhs is None:
            return problem
        A, b = problem.arrays, parse(rhs, in_archive=True).arrays
        return Contents({"A": A[variables.matrix(A)], "b": b[variables.rhs(b)]})
    if content.startswith(b"\x93NUMPY"):
        return Contents({"": binary.read_npy(content)})
    if content.startswith(b"PK"):
        return binary.read_npz(content)
    if content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI"):
        return binary.read_mat(content)
    text = decode(content)
    del content  # to leave its memory for the numbers
    if re.search(r"%\s*matrix\s*market\s+(matrix|vector)\b", text[:65536], re.I):
        return Contents({"": matrix_market.read(text)})
    for module in (harwell_boeing, octave, matlab_script, petsc):
        if module.is_header(text):
            contents: Contents = module.read(text)
            return contents
    if matrix_market.is_bare_array(text):
        return Contents({"": matrix_market.read_bare_array(text)})
    return table.read(text)
