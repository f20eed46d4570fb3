"""One projection on subspaces that do not depend on b: the user's, or a coarse grid's."""

from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse

from calsolve.linalg import checks
from calsolve.linalg.methods.gauss_seidel import SweepState
from calsolve.linalg.methods.solver import Iteration, Progress, Solver
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.operators.matrix import Matrix, Role
from calsolve.linalg.projection import Projection
from calsolve.linalg.pytree import static
from calsolve.linalg.spaces.space import Space, Vector
from calsolve.linalg.tracing import concrete
from calsolve.linalg.vectors import Numbers, norm


class FixedSubspaces(Solver):
    """The projection on a given (V, W), whose M is V(WᵀAV)⁻¹Wᵀ. It takes one step only."""

    name: ClassVar[str] = "projection"
    accepts: ClassVar[tuple[str, ...]] = ()
    is_projection: ClassVar[bool] = True

    m: int = static(default=0)

    @staticmethod
    def subspaces(matrix: Matrix, method: Any) -> Projection:
        """The projection that the user's ``method`` argument stands for."""
        return method if isinstance(method, Projection) else Projection(matrix, *method)

    @classmethod
    def of(cls, projection: Projection) -> Self:
        return cls(projection.matrix.operator, projection.correction, m=projection.m)

    def iterate(self, space: Space, r: Vector, stop: Stop) -> Progress:
        """Take the one step, even for r = 0, since the map has a derivative there too."""
        x, steps = space.zeros(), 1 * (stop.steps > 0)
        space.precondition(x, r)
        space.assign(x, steps * space.values(x))
        left = space.vector(space.values(r) - space.times(space.values(x)))
        state = SweepState(x, left, r, x, space.scalar(norm(space.values(left))))
        alert = stop.first_alert(state.size)
        iteration = Iteration(self, space, stop)
        flag, _ = iteration.verdict(steps, state, None, alert)
        if stop.reporter and steps:
            iteration.report(steps, state, None)
        return Progress(state, None, steps + 0 * flag, flag, 1 + 0 * flag)

    def label(self, steps: int) -> str:
        if not concrete(self) or self.M is None:
            return self.name
        # The size of one product tells two pairs (V, W) apart.
        return f"{self.name}(m={self.m}, gain={Matrix(self.M, role=Role.PRECONDITIONER).gain:.6g})"

    def cap(self, steps: int) -> int:
        return min(steps, 1)

    def dimension(self, steps: Numbers) -> Numbers:
        return self.m * (steps > 0)


class TwoGrid(FixedSubspaces):
    """V = W = PyAMG's classical interpolation. For your own, pass a sparse pair (V, W)."""

    name: ClassVar[str] = "two_grid"

    @staticmethod
    def subspaces(matrix: Matrix, method: object) -> Projection:
        return matrix.once(_coarse_correction)


def _coarse_correction(matrix: Matrix) -> Projection:
    try:
        import pyamg  # optional
    except ImportError:
        raise ValueError(
            "method='two_grid' needs PyAMG: install calsolve with its 'amg' extra, "
            "or pass your own interpolation as method=(V, W)."
        ) from None
    A = scipy.sparse.csr_array(matrix.require_entries("The two-grid method"), copy=True)
    checks.require_real("A", A)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    finest = pyamg.ruge_stuben_solver(A, max_levels=2, max_coarse=0).levels[0]
    # PyAMG does not coarsen a matrix whose unknowns are not coupled.
    V = finest.P if hasattr(finest, "P") else scipy.sparse.eye_array(matrix.n)
    if not np.isfinite(V.data).all():
        raise ValueError(
            "PyAMG found no interpolation for this matrix. Pass your own as method=(V, W)."
        )
    return Projection(matrix, V)
