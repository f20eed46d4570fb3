"""CG's search directions ṽᵢ and weights φᵢ = γᵢ‖rᵢ₋₁‖², from section 8 of the paper.

The step xᵢ − xᵢ₋₁ is √φᵢ ṽᵢ, and φᵢ is the drop in ‖e‖²_A that it brings.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from calsolve.linalg import checks
from calsolve.linalg.arnoldi import require_basis_fits
from calsolve.linalg.methods.cg import CG
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.solver import Iteration, Monitor, Progress
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators.convert import as_real_matrix
from calsolve.linalg.pytree import static
from calsolve.linalg.spaces.scalars import Scalar, sqrt, where
from calsolve.linalg.types import ArrayLike, MatrixLike
from calsolve.linalg.vectors import Values


class Increments(NamedTuple):
    """Steps of CG, one per row, and the A-norm √φᵢ of each. Steps past the solution are zero."""

    vectors: Values
    norms: Values


class NextSteps(Monitor):
    """Takes ``count`` more steps of CG, and reports them without adding them to the iterate."""

    one_column: ClassVar[bool] = True

    count: int = static()

    def finish(self, iteration: Iteration, end: Progress) -> Progress:
        further, start = iteration.beyond(end)
        space, like = iteration.space, iteration.space.values(end.state.x)

        def step(carry: tuple[Progress, Increments, Scalar]) -> tuple[Progress, Increments, Scalar]:
            ahead, (vectors, norms), i = carry
            space.assign(ahead.state.x, 0 * space.values(ahead.state.x))
            ahead = further.step(ahead)
            vectors = space.put(vectors, i, space.values(ahead.state.x))
            return ahead, Increments(vectors, space.put(norms, i, sqrt(ahead.state.drop))), i + 1

        def going(carry: tuple[Progress, Increments, Scalar]) -> Scalar:
            return (carry[0].flag == Flag.RUNNING) & (carry[2] < self.count)

        empty = Increments(np.zeros((self.count, len(like)), like.dtype), np.zeros(self.count))
        ahead, increments, _ = space.loop(going, step, (start, empty, 0), self.count)
        flag = where(ahead.flag == Flag.INDEFINITE, Flag.INDEFINITE, end.flag)
        return end._replace(record=increments, flag=flag, products=ahead.products)


def cg_increments(
    A: MatrixLike, r: ArrayLike, count: int, *, reorthogonalize: bool = True
) -> Increments:
    """The first ``count`` steps of CG from the residual ``r``, with their A-norms."""
    r, count = checks.real_array("r", r), checks.integer("count", count, 1)
    if r.ndim != 1 or not r.any():
        raise ValueError(f"r must be one nonzero vector, but it has shape {r.shape} or is zero.")
    matrix = as_real_matrix(A, len(r))
    require_basis_fits(matrix.n, count, "Ask for fewer steps.")
    matrix.require_symmetric("CG", "Its steps are defined for a positive definite one.")
    kept = min(count, matrix.n) if reorthogonalize else 0
    cg = CG(matrix.operator, monitor=NextSteps(count), kept=kept)
    increments: Increments = run(
        cg, checks.vectors("r", r, matrix.n), None, Stop(0), recorded=0
    ).findings
    return increments
