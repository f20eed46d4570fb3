"""Sparse LU factors as operators."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from calsolve.linalg.operators.host import Callback, Host
from calsolve.linalg.types import Entries, Floats
from calsolve.linalg.vectors import Values, along_rows, is_complex, magnitude


class Factor(NamedTuple):
    """The inverse of a sparse matrix, and the SuperLU object behind it."""

    inverse: Callback
    lu: Any

    @property
    def pivots(self) -> Floats:
        """The diagonal of U."""
        return np.asarray(self.lu.U.diagonal())

    @property
    def log_det(self) -> float:
        """log |det|."""
        return float(np.log(np.abs(self.pivots)).sum())


def owner(value: object) -> Any | None:
    """The SuperLU object that ``value`` is, or is the ``solve`` method of."""
    lu = getattr(value, "__self__", value)
    return lu if hasattr(lu, "perm_r") else None


def lu_host(lu: Any) -> Host:
    """Solves with a SuperLU object and with its adjoint, for any number of columns at once."""
    dtype = complex if is_complex(lu.solve(np.zeros((lu.shape[0], 0), np.float32))) else float
    matvec, rmatvec = (functools.partial(_solve, lu, trans) for trans in "NH")
    return Host(matvec, rmatvec, dtype, takes_blocks=True)


def _solve(lu: Any, trans: str, x: Values) -> Values:
    try:
        return np.asarray(lu.solve(x, trans))
    except TypeError:  # a single-precision factor takes nothing else, and has less range
        unit = magnitude(x)
        single = np.complex64 if is_complex(x) else np.float32
        return unit * np.asarray(lu.solve((x / unit).astype(single), trans), x.dtype)


def factorise(matrix: Entries, **options: Any) -> Factor | None:
    """The factor of a sparse matrix, or ``None`` if it is exactly singular."""
    from scipy.sparse.linalg import splu  # slow to import, and plain solves do not need it

    try:
        lu = splu(scipy.sparse.csc_array(matrix), **options)
    except RuntimeError:
        return None
    return Factor(Callback(lu_host(lu), lu.shape[0]), lu)


def incomplete(matrix: Entries, weights: Values) -> Host | None:
    """An approximate inverse by ``spilu``, or ``None`` if the factor is singular.

    The rows are multiplied by the positive ``weights`` before they are factorised.
    """
    from scipy.sparse.linalg import spilu  # slow to import

    try:
        lu = spilu(scipy.sparse.csc_array(scipy.sparse.diags_array(weights) @ matrix))
    except RuntimeError:
        return None
    if not np.isfinite(lu.solve(np.ones(len(weights)))).all():
        return None
    return Host(
        lambda x: lu.solve(along_rows(weights, x) * x),
        lambda x: along_rows(weights, x) * lu.solve(x, "H"),
        complex if is_complex(matrix) else float,
        takes_blocks=True,
    )
