"""Arithmetic on a method's coefficients. It takes the place of branches, which JAX cannot trace."""

import math
from typing import Any, TypeAlias

import numpy as np

from calsolve.linalg import vectors
from calsolve.linalg.tracing import xp

Scalar: TypeAlias = Any
"""One value per column: a NumPy or JAX array, or a Python number that stands for them all.

Python's own numbers are ten times faster than NumPy's, and a step can take microseconds.
"""


def _settled(condition: Scalar) -> Scalar:
    """A Python bool if all columns agree, as in nearly every step. It spares NumPy's calls."""
    if type(condition) is np.ndarray and (count := np.count_nonzero(condition)) in (
        0,
        condition.size,
    ):
        return bool(count)
    return condition


def where(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    """``yes`` in the columns where the condition holds, and ``no`` in the others."""
    if type(condition) is bool or type(condition := _settled(condition)) is bool:
        return yes if condition else no
    return xp.where(condition, yes, no)


def ratio(top: Scalar, bottom: Scalar, valid: Scalar) -> Scalar:
    """``top / bottom`` in the ``valid`` columns. The 0 in the others leaves them as they are."""
    if type(valid) is bool or type(valid := _settled(valid)) is bool:
        return top / bottom if valid else 0.0
    return vectors.divide(top, bottom, valid)


def sqrt(square: Scalar) -> Scalar:
    """The root of a sum of squares. It is 0 if rounding has made that negative."""
    square = square.real
    if type(square) is float:
        return 0.0 if square <= 0 else math.sqrt(square)
    return np.sqrt(np.maximum(square, 0)) if type(square) is np.ndarray else vectors.root(square)


def hypot(x: Scalar, y: Scalar) -> Scalar:
    """√(x² + y²) for real x and y, free of overflow."""
    if isinstance(x, float) and isinstance(y, float):
        return math.hypot(x, y)
    return np.hypot(x, y) if type(x) is type(y) is np.ndarray else vectors.hypot(x, y)


def any_column(mask: Scalar) -> Scalar:
    """Whether a condition holds in at least one column."""
    return mask if type(mask) is bool else mask.any()
