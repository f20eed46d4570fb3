"""Sparse LU factors as operators."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from calsolve.linalg.operators import Callback, Operator


class Factor(NamedTuple):
    """The inverse of a sparse matrix, and the SuperLU object behind it."""

    inverse: Operator
    lu: Any

    @property
    def pivots(self) -> Any:
        return self.lu.U.diagonal()

    @property
    def log_det(self) -> float:
        """log |det|."""
        return float(np.log(np.abs(self.pivots)).sum())


def lu_operator(lu: Any) -> Any:
    """A SuperLU object as a ``LinearOperator`` that has a transpose."""
    from scipy.sparse.linalg import LinearOperator  # slow to import, and plain solves need none

    return LinearOperator(lu.shape, lu.solve, lambda x: lu.solve(x, "T"), dtype=float)


def factorise(matrix: Any, **options: Any) -> Factor | None:
    """The factor of a sparse matrix, or ``None`` if it is exactly singular."""
    from scipy.sparse.linalg import splu

    try:
        lu = splu(scipy.sparse.csc_array(matrix), **options)
    except RuntimeError:
        return None
    return Factor(Callback(lu_operator(lu)), lu)
