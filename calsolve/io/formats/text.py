"""Text as people save it, and numbers as they write them."""

import codecs
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from calsolve.io.formats.contents import Dense
from calsolve.linalg.checks import memory_limit

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
_LOOKALIKES |= {"\ufeff": "", "\u200b": "", "\x1a": "", "\r\n": "\n", "\r": "\n"}

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ed]([+-]?\d+))?", re.I | re.A)
_COMPLEX = re.compile(
    r"\(?(?:(.*[\d.nf])(?=[+-]))??([+-]?[\d.]+(?:[ed][+-]?\d+)?)[ij]\)?", re.I | re.A
)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.I)
_SPACED_IMAGINARY = re.compile(r"(?<=[\d.]) *(?:\+ +(-)|([+-]) +)([\d.]+(?:[eE][+-]?\d+)?) ?[ij]\b")
_BLOCK = 2**16


def _grouped(separator: str) -> re.Pattern[str]:
    return re.compile(rf"[+-]?[1-9]\d{{0,2}}([{separator}]\d{{3}})+", re.A)


_GROUPED = {".": _grouped(", '’"), ",": _grouped(". '’")}
"""By decimal mark: a whole number with separators between its thousands."""


def decode(content: bytes) -> str:
    """The text, with plain spaces, minus signs and line ends."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and (head := content[:400]).count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Every code page agrees on digits, so a wrong guess can only garble a comment.
        text = content.decode(encoding or "cp1252", "replace")
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    if re.search(r"[\x00-\x08]", text[:4096]):
        raise ValueError(
            "it is in no format that calsolve reads: Matrix Market, Harwell–Boeing, "
            "Rutherford–Boeing, MATLAB 5 or later, Octave's or PETSc's text, .npy, .npz, CSV or "
            "plain text."
        )
    return text


def to_float(token: str, mark: str = ".") -> float | None:
    """The value of a token with this decimal mark, or ``None`` if it is not a number."""
    whole, point, rest = token.partition(mark)
    if _GROUPED[mark].fullmatch(whole):
        whole = re.sub(r"[^\d+-]", "", whole)
    elif mark == "," and "." in token:
        return None
    if match := _NUMBER.fullmatch(f"{whole}{'.' if point else ''}{rest}"):
        return float(f"{match[1]}e{match[2] or 0}")
    return float(token) if _NOT_FINITE.fullmatch(token) else None


def blocks(text: str, start: int = 0) -> Iterator[str]:
    """The text in pieces of whole lines, so that it can be rewritten without a copy of it all."""
    while start < len(text):
        stop = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield text[start:stop]
        start = stop


def numbered_lines(text: str, first_line: int = 1) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, one at a time, each with its number and its line end."""
    lines = enumerate((match[0] for match in re.finditer(r".*\n|.+", text)), first_line)
    return ((index, line) for index, line in lines if line.strip())


def without_blanks_in_numbers(text: str) -> str:
    """Text in which a complex number such as "4. + 2. i" or "4. + -2.i" is one word."""
    if "+ " not in text and "- " not in text:
        return text
    return "".join(_SPACED_IMAGINARY.sub(r"\1\2\3i", block) for block in blocks(text))


def number(token: str, line: int, mark: str = ".") -> complex:
    """The value of a token such as 1.5 or 1.5-2j, or an error that names it and its line."""
    value: complex | None = to_float(token, mark)
    if value is None and (parts := _COMPLEX.fullmatch(token.replace("+-", "-"))):
        real, imaginary = to_float(parts[1] or "0", mark), to_float(parts[2], mark)
        value = None if real is None or imaginary is None else complex(real, imaginary)
    if value is None:
        what = (
            f"{token[:40]!r} is not a real number, nor a complex one such as 1.5-2j"
            if token
            else "a value is missing"
        )
        raise ValueError(f"on line {line}, {what}.")
    return value


def decimal_mark(tokens: Iterable[tuple[int, str]], *, expect_comma: bool = False) -> str:
    """The decimal mark of some tokens, each given with its line number.

    A token such as 1,234 fits either mark. If no other token decides, ``expect_comma`` does, or
    else the file is refused.
    """
    doubtful = None
    for line, token in tokens:
        point, comma = to_float(token, "."), to_float(token, ",")
        if (point is None) != (comma is None):
            return "," if point is None else "."
        if point is not None and "," in token:
            doubtful = doubtful or (line, token)
    if doubtful and not expect_comma:
        raise ValueError(
            f"on line {doubtful[0]}, the comma in {doubtful[1]!r} may mark decimals or thousands. "
            "Write decimal points, and no separator for thousands."
        )
    return "," if doubtful else "."


def parse_regular(
    text: str,
    start: int = 0,
    delimiter: str | None = None,
    mark: str = ".",
    *,
    comments: bool = False,
    quote: str | None = None,
) -> Dense | None:
    """The lines from ``start`` on, by NumPy's parser, if all hold equally many numbers and no more.

    Otherwise the result is ``None``. A ``delimiter`` of ``None`` stands for blanks, ``mark`` is the
    decimal mark, and with ``comments`` a line ends at # or %.
    """

    def lines(block: str, dtype: type) -> list[str]:
        if comments:
            block = block.replace("#", "%")
        if dtype is complex:
            if " i" in block or " j" in block:
                block = without_blanks_in_numbers(block)
            block = block.replace(" + ", "+").replace(" - ", "-").replace("i", "j")
            if block.count("(") != block.count("j)"):
                raise ValueError("NumPy reads (2) as 2, but a spreadsheet may mean −2.")
        if delimiter:
            block = block.replace(f"{delimiter}\n", "\n")
        return block.replace(mark, ".").replace("D", "e").replace("d", "e").split("\n")

    if mark == "," and (delimiter == "," or text.find(".", start) >= 0):
        return None
    for dtype in (float, complex):
        rows = itertools.chain.from_iterable(lines(block, dtype) for block in blocks(text, start))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # NumPy warns if there are no rows
                comment = "%" if comments else None
                table: Dense = np.loadtxt(
                    rows, dtype, comments=comment, delimiter=delimiter, quotechar=quote, ndmin=2
                )
            return table
        except ValueError:
            if not re.compile(r"[ij](?<=[\d. ].)\b").search(text, start):
                break
    return None


def require_memory_by_line(text: str) -> None:
    """Refuse text whose lines and cells, as Python objects, would take over half of memory."""
    lines = text.count("\n")
    cells = lines + sum(len(re.findall(r"[,;|\t] *| +", block)) for block in blocks(text))
    needed = 4 * len(text) + 600 * lines + 150 * cells
    if needed > (limit := memory_limit()) / 2:
        raise ValueError(
            f"its lines are irregular, and reading them one by one needs {needed / 1e9:,.1f} GB of "
            f"the {limit / 1e9:,.1f} GB that this process has. Below any header, write equally "
            "many numbers on each line and nothing else, or save it as .npy or .npz."
        )


def entries(body: str, first_line: int, count: int | None, width: int) -> Dense:
    """Lines of numbers between blanks, shaped (count, width). ``None`` allows any count."""
    table = parse_regular(body, comments=True)
    if table is not None and width == 1:
        table = table.reshape(-1, 1)
    if table is None or table.shape[1] != width:
        table = _entries_by_line(body, first_line, width)
    if count is not None and len(table) != count:
        cause = "It is truncated." if len(table) < count else "Mend the line of sizes."
        raise ValueError(f"it declares {count:,} entries, but holds {len(table):,}. {cause}")
    return table


def _entries_by_line(body: str, first_line: int, width: int) -> Dense:
    """The slow way, which takes decimal commas, and names a faulty line."""
    require_memory_by_line(body)
    split = (re.split("[%#]", line)[0].split() for line in body.split("\n"))
    lines = [(line, tokens) for line, tokens in enumerate(split, first_line) if tokens]
    for line, tokens in lines:
        if len(tokens) != width > 1:
            cause = " It may be truncated." if line == lines[-1][0] else ""
            raise ValueError(f"line {line} has {len(tokens)} fields, and needs {width}.{cause}")
    cells = [(line, token) for line, tokens in lines for token in tokens]
    mark = decimal_mark(cells)
    return np.array([number(token, line, mark) for line, token in cells]).reshape(-1, width)
