"""Cells of the CSV files that calsolve writes, which people open in spreadsheets."""

import re

_FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[-+=@])")
"""Where a formula would start. Some spreadsheets also end a cell at a semicolon or a tab."""


def without_formula(cell: object) -> object:
    """The cell, with an apostrophe before any text that a spreadsheet would run as a formula."""
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell
