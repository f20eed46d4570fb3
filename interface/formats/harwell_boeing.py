"""Harwell–Boeing and Rutherford–Boeing. SciPy reads only the unsymmetric real kind."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from calsolve.formats.contents import COMPLEX, Contents, assemble, require_size
from calsolve.linalg.vectors import Values

_TYPE = re.compile(r"\s*([rcpiq][suhzr][ae])\s+(\d{1,30})\s+(\d{1,30})\s+(\d{1,30})\b", re.I | re.A)
_FORMAT = re.compile(
    r"\((?:([+-]?\d{1,2})P,?)?(\d{0,4})\(?(I|F|D|G|E[SN]?)([1-9]\d{0,2})(?:\.(\d{1,2}))?(?:E\d)?\)?\)",
    re.A,
)
_FIELD = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]([+-]?\d{1,4})|([+-]\d{1,4}))?", re.I | re.A
)
_MIRRORS = {"S": 1, "H": 1, "Z": -1, "U": 0, "R": 0}

Lines = Iterator[tuple[int, str]]


class _Format(NamedTuple):
    """A Fortran format such as (1P,3D24.15)."""

    scale: int
    repeat: int
    letter: str
    width: int
    decimals: int

    @staticmethod
    def parse(text: str) -> "_Format":
        match = _FORMAT.fullmatch(text)
        if match is None:
            raise ValueError(f"the Fortran format {text[:30]} is not one such as (4E20.12).")
        scale, repeat, letter, width, decimals = match.groups()
        return _Format(int(scale or 0), int(repeat or 1), letter, int(width), int(decimals or 0))

    def fields(self, line: str) -> list[str]:
        """Fields may touch, so they are cut by width, unless blanks give as many or more."""
        used = line[: self.repeat * self.width].rstrip()
        cut = [used[i : i + self.width].replace(" ", "") for i in range(0, len(used), self.width)]
        words = used.split()
        return words if len(words) >= len(cut) else cut

    def value(self, field: str, line: int) -> float:
        match = _FIELD.fullmatch(field)
        if match is None or (self.letter == "I" and not field.lstrip("+-").isdigit()):
            raise ValueError(f"on line {line}, {field[:40]!r} does not fit the Fortran format.")
        if self.letter == "I":
            return float(field)
        exponent = int(match[2] or match[3] or -self.scale)
        if "." not in field and self.decimals and float(match[1]):
            if self.letter != "F":
                raise ValueError(
                    f"on line {line}, {field[:40]!r} has no decimal point, so Fortran would divide "
                    f"it by 1e{self.decimals}. Write the point."
                )
            exponent -= self.decimals
        return float(f"{match[1]}e{exponent}")

    def read(self, lines: Lines, count: int, what: str) -> Values:
        values: list[float] = []
        while len(values) < count:
            number, line = next(lines, (0, ""))
            if not number or (not line.endswith("\n") and len(line) % self.width):
                raise ValueError(
                    f"it ends after {len(values):,} of {count:,} {what}. It is truncated."
                )
            values += [
                self.value(field, number) for field in self.fields(line)[: count - len(values)]
            ]
        return np.array(values)


def is_header(text: str) -> bool:
    """Whether a line such as "RSA 48 48 224" is near the top, with Fortran formats below it."""
    lines = [line for line in text[:4096].split("\n") if line.strip()][:4]
    return any(_TYPE.match(line) and "(" in below for line, below in itertools.pairwise(lines[1:]))


def read(text: str) -> Contents:
    """The matrix as a CSR array, and its right-hand sides if they are stored in full."""
    lines = ((i, line) for i, line in enumerate(re.findall(r".*\n|.+", text), 1) if line.strip())
    cards: list[str] = []
    while not cards or not (header := _TYPE.match(cards[-1])) or len(cards) < 2:
        cards.append(next(lines)[1])
    field, symmetry, storage = list(header[1].upper())
    rows, columns, count = map(int, header.groups()[1:])
    if field == "C":
        raise ValueError(COMPLEX)
    if storage == "E" or field == "Q":
        raise ValueError(
            f"its type is {header[1]}: it holds no assembled values. Assemble it first."
        )
    require_size(rows, columns, count)
    written = re.findall(r"\((?:[^()]|\([^()]*\))*\)", next(lines)[1].upper().replace(" ", ""))
    formats = [_Format.parse(text) for text in written]
    has_rhs = any(word.strip("0") for word in cards[-2].split()[4:5])
    if len(formats) < 2 + (field != "P") + has_rhs:
        raise ValueError(f"its line of Fortran formats has only {len(formats)}.")
    rhs_card = next(lines, (0, ""))[1].upper().split() if has_rhs else []

    pointers = formats[0].read(lines, columns + 1, "column pointers")
    lengths = np.diff(pointers)
    if pointers[0] != 1 or pointers[-1] != count + 1 or (lengths < 0).any() or (lengths % 1).any():
        raise ValueError(f"its column pointers must rise from 1 to {count + 1}.")
    i = formats[1].read(lines, count, "row indices")
    values = np.ones(count) if field == "P" else formats[2].read(lines, count, "values")
    j = np.repeat(np.arange(1, columns + 1), lengths.astype(int))
    matrix = assemble((rows, columns), i, j, values, _MIRRORS[symmetry])
    if (
        len(rhs_card) < 2
        or not rhs_card[0].startswith("F")
        or not re.fullmatch("[1-9][0-9]{0,9}", rhs_card[1])
    ):
        return Contents(matrix)
    rhs = formats[-1].read(lines, rows * int(rhs_card[1]), "right-hand side values")
    return Contents(matrix, rhs.reshape(-1, rows).T)
