"""Checksums of saved files. They find accidental damage, and not forgery.

A file ends with a trailer, which netCDF readers ignore. It holds a hash of the bytes before it, so
the file can be checked before HDF5 parses it. One flipped bit can make HDF5 loop for ever.
"""

import io
import struct
from typing import IO

import numpy as np
import xxhash

from calsolve.linalg.vectors import Values

FIRST_FORMAT = 4
"""Files of earlier formats have no trailer."""

_MARK = b"calsolve:xxh3128"
_TRAILER = struct.Struct("<Q16s16s")
"""The number of bytes that were hashed, their hash, and the mark."""


def trailer(file: IO[bytes], length: int) -> bytes:
    """The trailer that vouches for the first ``length`` bytes of a file."""
    digest = xxhash.xxh3_128()
    file.seek(0)
    while chunk := file.read(min(2**20, length - file.tell())):
        digest.update(chunk)
    return _TRAILER.pack(length, digest.digest(), _MARK)


def verify(file: IO[bytes]) -> bool:
    """Whether a file has a trailer. If that does not match the file, raise a ``ValueError``."""
    size = file.seek(0, io.SEEK_END)
    file.seek(max(size - _TRAILER.size, 0))
    stored = file.read()
    has_trailer = len(stored) == _TRAILER.size and stored.endswith(_MARK)
    if has_trailer and stored != trailer(file, _TRAILER.unpack(stored)[0]):
        raise ValueError("it does not match its checksum")
    file.seek(0)
    return has_trailer


def of_rows(vectors: Values, start: int, n: int) -> int:
    """The share that some rows have in the checksum of vectors of length ``n``.

    ``vectors[i]`` holds the rows of vector i from ``start`` on. The shares add up, modulo 2⁶⁴, to
    the same number however the rows are split, which no ordinary hash would do. Each entry is
    combined with its position and scrambled by SplitMix64. That is one to one, so a change to a
    single entry always shows.
    """
    total = 0
    for i, vector in enumerate(vectors):
        positions = np.arange(len(vector), dtype=np.uint64) + np.uint64(i * n + start + 1)
        bits = np.asarray(vector, np.float64).view(np.uint64)
        bits = bits + positions * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
        total += int((bits ^ (bits >> 31)).sum())
    return total % 2**64
