"""Fortran's formatted input of numbers, for formats such as (16I5) and (1P,3(1X,D23.15))."""

import array
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from calsolve.io.formats.contents import Dense

Lines = Iterator[tuple[int, str]]
"""Lines with their numbers, and with their line ends."""

MAX_FORMAT = 100_000
"""The most characters in a format, once its groups are written out."""
_SEQUENCE_COLUMN = 72
"""A card may be numbered in the columns after this one."""

_GROUP = re.compile(r"(\d{0,4})\(([^()]*)\)", re.A)
_LAST_GROUP = re.compile(r"\d{0,4}\((?:[^()]|\([^()]*\))*\)[^()]*$", re.A)
_DESCRIPTOR = re.compile(
    r"(?P<scale>[+-]?\d{1,2})P|(?P<skip>\d{1,3})X|BN|S[PS]?|,"
    r"|(?P<repeat>[1-9]\d{0,3})?(?P<letter>[IFDG]|E[SN]?)(?P<width>[1-9]\d{0,2})"
    r"(?:\.(?P<decimals>\d{1,2}))?(?:E\d)?(?=,|$)",
    re.A,
)
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]([+-]?\d{1,4})|([+-]\d{1,4}))?", re.I | re.A
)
_TOUCHING_SIGN = re.compile(r"([EDQ][+-]\d+)(?=[+-])", re.I | re.A)
_BLANK_SIGN = re.compile(r"(?<=[\d.][EDQ]) (?=\d)", re.I | re.A)


class _Field(NamedTuple):
    """Where a number stands on its line, and how it is read."""

    start: int
    stop: int
    letter: str
    decimals: int
    scale: int

    def value(self, word: str, line: int) -> float:
        match = _NUMBER.fullmatch(word)
        if match is None or (self.letter == "I" and not word.lstrip("+-").isdigit()):
            raise ValueError(f"on line {line}, {word[:40]!r} does not fit the Fortran format.")
        if self.letter == "I":
            return float(word)
        exponent = int(match[2] or match[3] or -self.scale)
        if "." not in word and self.decimals and float(match[1]):
            if self.letter != "F":
                raise ValueError(
                    f"on line {line}, {word[:40]!r} has no decimal point, so Fortran would divide "
                    f"it by 1e{self.decimals}. Write the point."
                )
            exponent -= self.decimals
        return float(f"{match[1]}e{exponent}")


class Format(NamedTuple):
    """The fields of the first line, and of later lines, which start again at the last group."""

    first: list[_Field]
    later: list[_Field]

    @staticmethod
    def parse(text: str) -> "Format":
        inner = text[1:-1]
        group = _LAST_GROUP.search(inner)
        if first := _fields(inner, 0):
            later = _fields(group[0] if group else inner, first[-1].scale)
            if later:
                return Format(first, later)
        raise ValueError(
            f"the Fortran format {text[:30]} is not one such as (4E20.12). It may have groups and "
            "the descriptors I, F, E, D, G, P and X."
        )

    def read(self, lines: Lines, count: int, what: str) -> Dense:
        """The next ``count`` numbers, which start on a new line."""
        values = array.array("d")  # a quarter of the size of a list
        fields = self.first
        while len(values) < count:
            number, line = next(lines, (0, ""))
            if not line.endswith("\n") and all(len(line) != field.stop for field in fields):
                raise ValueError(
                    f"it ends after {len(values):,} of {count:,} {what}. It is truncated."
                )
            words = _words(line.rstrip("\n"), fields)[: count - len(values)]
            values.extend(fields[k % len(fields)].value(x, number) for k, x in enumerate(words))
            fields = self.later
        return np.asarray(values)


def formats_in(line: str) -> list[Format]:
    """The formats on a line, each in its own parentheses."""
    nested = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
    return [Format.parse(text) for text in re.findall(nested, line.upper().replace(" ", ""))]


def _fields(text: str, scale: int) -> list[_Field]:
    """The fields of a list of descriptors, or none if it is not understood."""
    while group := _GROUP.search(text):
        repeat = int(group[1] or 1)
        if len(text) + repeat * len(group[0]) > MAX_FORMAT:
            return []
        text = text[: group.start()] + ",".join([group[2]] * repeat) + text[group.end() :]
    fields: list[_Field] = []
    place = column = 0
    while place < len(text):
        item = _DESCRIPTOR.match(text, place)
        if item is None or len(fields) > MAX_FORMAT:
            return []
        place, scale = item.end(), int(item["scale"] or scale)
        column += int(item["skip"] or 0)
        for _ in range(int(item["repeat"] or 1) if item["letter"] else 0):
            start, column = column, column + int(item["width"])
            fields.append(_Field(start, column, item["letter"], int(item["decimals"] or 0), scale))
    return fields


def _words(line: str, fields: list[_Field]) -> list[str]:
    """The numbers on a line. They may touch, and many writers do not keep to their own widths."""
    line, end = _BLANK_SIGN.sub("+", line), fields[-1].stop
    used = line[:end].rstrip()
    words, cells = _split(used), [line[x.start : x.stop] for x in fields if x.stop <= len(line)]
    filled = [cell.lstrip(" ") for cell in cells if cell.strip()]
    in_columns = all(cell.split() == [cell] for cell in filled)
    if in_columns and len(filled) < len(cells) and filled == words and fields[0].letter != "I":
        return [cell.strip() or "0" for cell in cells]  # a blank field is zero
    cut = [line[x.start : x.stop].replace(" ", "") for x in fields if x.start < len(used)]
    if len(words) < len(cut):
        return cut
    if in_columns and end >= _SEQUENCE_COLUMN:
        return words
    count = len(words) if in_columns else max(len(words), len(fields))
    return _split(line)[:count]  # the last may run over the end of the format


def _split(text: str) -> list[str]:
    """Split at blanks, and at a sign that follows an exponent."""
    return _TOUCHING_SIGN.sub(r"\1 ", text).split()
