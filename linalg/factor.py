"""Sparse LU factors as operators."""

from dataclasses import dataclass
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


@dataclass(frozen=True)
class LUOperator:
    """A SuperLU object as a linear operator. Equal wrappers share compiled code."""

    lu: Any

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.lu.shape
        return rows, columns

    def matvec(self, x: Any) -> Any:
        return self.lu.solve(x)

    def rmatvec(self, x: Any) -> Any:
        return self.lu.solve(x, "T")


def factorise(matrix: Any, **options: Any) -> Factor | None:
    """The factor of a sparse matrix, or ``None`` if it is exactly singular."""
    from scipy.sparse.linalg import splu  # slow to import, and plain solves do not need it

    try:
        lu = splu(scipy.sparse.csc_array(matrix), **options)
    except RuntimeError:
        return None
    return Factor(Callback(LUOperator(lu)), lu)
