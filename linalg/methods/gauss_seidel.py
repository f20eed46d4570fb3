"""Gauss–Seidel: the projections on V = W = e₁, …, eₙ, one after another."""

from typing import ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse

from calsolve.linalg.methods.solver import Solver, Spec
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.operators.base import Dense, Operator, TriangularInverse
from calsolve.linalg.operators.factor import factorise
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.projection import Projection
from calsolve.linalg.spaces.scalars import Scalar, sqrt, where
from calsolve.linalg.spaces.space import Space, Sums, Vector, dot, inner
from calsolve.linalg.vectors import EPS, Numbers, Values, norm


class SweepState(NamedTuple):
    """The iterate, its true residual, the right-hand side, and room for the change in x."""

    x: Vector
    r: Vector
    b: Vector
    change: Vector
    size: Scalar


def _add(x: Vector, change: Vector, *, share: Scalar) -> Sums:
    x += share * change
    return ()


def _residual(r: Vector, b: Vector) -> Sums:
    r[:] = b - r
    return (inner(r, r),)


class GaussSeidel(Solver):
    """One step is one sweep. Its n projections together apply M = (D + L)⁻¹ to the residual."""

    name: ClassVar[str] = "gauss_seidel"
    accepts: ClassVar[tuple[str, ...]] = ()
    is_projection: ClassVar[bool] = True

    @classmethod
    def build(cls, matrix: Matrix, M: Matrix | None, spec: Spec) -> Self:
        if matrix.diagonal is not None and not matrix.diagonal.all():
            i = np.argmin(matrix.diagonal != 0)
            raise ValueError(
                f"Gauss–Seidel divides by the diagonal, but A[{i}, {i}] = 0. Use method='gmres'."
            )
        A = matrix.operator
        if isinstance(A, Dense) or isinstance(matrix.entries, np.ndarray):
            return cls(A, TriangularInverse(A.entries if isinstance(A, Dense) else matrix.entries))
        return cls(A, matrix.once(_sparse_sweep))

    def start(self, space: Space, r: Vector) -> SweepState:
        return SweepState(
            space.zeros(), r, space.copy(r), space.zeros(), sqrt(*space.sweep(dot, r, r))
        )

    def step(self, space: Space, s: SweepState, active: Scalar) -> tuple[SweepState, Scalar]:
        space.precondition(s.change, s.r)
        space.sweep(_add, s.x, s.change, share=1.0 * active)
        (square,) = space.product(s.r, s.x, _residual, s.r, s.b)
        change, size = (space.scalar(norm(space.values(v))) for v in (s.change, s.x))
        return s._replace(size=sqrt(square)), where(
            change <= 2 * EPS * size, Flag.STAGNATED, Flag.RUNNING
        )

    def projection(self, matrix: Matrix, r: Values, steps: int) -> Projection:
        return Projection(matrix, np.eye(matrix.n, 1, 1 - matrix.n))

    @property
    def is_galerkin(self) -> bool:
        return True

    def dimension(self, steps: Numbers) -> Numbers:
        return np.minimum(steps, 1)


def _sparse_sweep(matrix: Matrix) -> Operator:
    lower = scipy.sparse.tril(matrix.require_entries("Gauss–Seidel"))
    factor = factorise(lower, permc_spec="NATURAL", diag_pivot_thresh=0)
    assert factor is not None  # the diagonal has no zero
    return factor.inverse
