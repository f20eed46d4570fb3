"""The conjugate gradient method (Algorithm 2 of the paper)."""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from calsolve.linalg.arnoldi import require_basis_fits, search_basis
from calsolve.linalg.methods.solver import Progress, Solver, Spec
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.projection import Projection
from calsolve.linalg.pytree import static
from calsolve.linalg.spaces.scalars import Scalar, ratio, sqrt, where
from calsolve.linalg.spaces.space import Space, Sums, Vector, dot, inner
from calsolve.linalg.vectors import Values


class CGState(NamedTuple):
    """CG between two steps. Its monitors read the scalars.

    Attributes:
        x, r, p: The iterate, its residual, and the next direction.
        Ap, z: Room for Ap and for z = Mr.
        size, rho: ‖r‖ and ρ = rᴴMr.
        length: γ, the length of the last step. It is 0 in a column that did not move.
        growth: δ, the new ρ over the last one.
        drop: γρ for the last step, which is what it took off the error's eᴴAe.
        past: To reorthogonalise: the earlier r and z in rows, with rᴴz = 1, and their count.
    """

    x: Vector
    r: Vector
    p: Vector
    Ap: Vector
    z: Vector
    size: Scalar
    rho: Scalar
    length: Scalar
    growth: Scalar
    drop: Scalar
    past: tuple[Values, Values, Scalar] | None


def _advance(x: Vector, p: Vector, z: Vector, *, length: Scalar, growth: Scalar) -> Sums:
    x += length * p
    p[:] = z + growth * p
    return ()


class CG(Solver):
    """W = V = K_m(MA, Mr₀), for Hermitian positive definite A and M.

    It holds four vectors per right-hand side, and ``kept`` more pairs if it reorthogonalises.
    """

    name: ClassVar[str] = "cg"
    accepts: ClassVar[tuple[str, ...]] = ("preconditioner", "reorthogonalize")
    is_projection: ClassVar[bool] = True

    kept: int = static(default=0)

    @classmethod
    def build(cls, matrix: Matrix, M: Matrix | None, spec: Spec) -> Self:
        matrix.require_symmetric("CG", "Use method='gmres', with a calibration such as 'probes'.")
        if M is not None:
            M.require_symmetric("CG", "Use method='gmres', or a symmetric preconditioner.")
        kept = min(spec.steps or 0, matrix.n) if spec.reorthogonalize else 0
        require_basis_fits(matrix.n, kept, "Take fewer steps, or do not reorthogonalize.", 3)
        return cls(matrix.operator, M.operator if M else None, kept=kept)

    def iterate(self, space: Space, r: Vector, stop: Stop) -> Progress:
        is_costly = space.is_preconditioned and not space.fuses_preconditioner
        if is_costly and self.monitor is None and not self.kept:
            return _PreconditionFirst(self.A, self.M).iterate(space, r, stop)
        return super().iterate(space, r, stop)

    def start(self, space: Space, r: Vector) -> CGState:
        Ap = space.copy(r)
        z = Ap if space.is_preconditioned else r  # Ap is spent by the time that z is needed
        square, rho = space.subtract(r, 0.0, Ap, z)
        zero, past = 0 * rho, None
        if self.kept:
            like = space.values(r)
            rows = [np.zeros((self.kept, len(like)), like.dtype) for _ in range(2)]
            past = _remember(space, (rows[0], rows[1], 0), r, z, rho)
        return CGState(
            space.zeros(), r, space.copy(z), Ap, z, sqrt(square), rho, zero, zero, zero, past
        )

    def step(self, space: Space, state: CGState, active: Scalar) -> tuple[CGState, Scalar]:
        x, r, p, Ap, z, _, rho, _, _, _, past = state
        curvature = space.product(Ap, p, dot, p, Ap)[0].real
        moves = active & (curvature > 0) & (rho > 0)
        length = ratio(rho, curvature, moves)
        if past is None:
            square, new_rho = space.subtract(r, length, Ap, z)
        else:
            space.assign(
                r, _orthogonalised(space, past, space.values(r) - length * space.values(Ap))
            )
            square, new_rho = space.subtract(r, 0.0, Ap, z)
            past = _remember(space, past, r, z, new_rho)
        growth = ratio(new_rho, rho, moves)
        space.sweep(_advance, x, p, z, length=length, growth=growth)
        state = CGState(x, r, p, Ap, z, sqrt(square), new_rho, length, growth, length * rho, past)
        return state, where(moves, Flag.RUNNING, Flag.INDEFINITE)

    def projection(self, matrix: Matrix, r: Values, steps: int) -> Projection:
        return Projection(matrix, search_basis(self.A, self.M, r, m=steps), padded=True)

    @property
    def one_column(self) -> bool:
        return self.kept > 0 or super().one_column

    @property
    def has_iterates(self) -> bool:
        return True

    @property
    def is_galerkin(self) -> bool:
        return True

    @property
    def vectors(self) -> int:
        return 2 * self.kept + 4

    def label(self, steps: int) -> str:
        return "cg(reorthogonalize)" if self.kept else "cg"


def _turn(p: Vector, z: Vector, *, growth: Scalar) -> Sums:
    p[:] = z + growth * p
    return ()


def _move(x: Vector, r: Vector, p: Vector, Ap: Vector, *, length: Scalar) -> Sums:
    x += length * p
    r -= length * Ap
    return (inner(r, r),)


class _PreconditionFirst(Solver):
    """CG's own iterates, with M applied at the start of a step and so not after the last one.

    That saves a sixth of a solve with multigrid. But ρ and p lag a step behind, so no monitor can
    read them.
    """

    def start(self, space: Space, r: Vector) -> CGState:
        size = sqrt(space.sweep(dot, r, r)[0])
        x, p, Ap = space.zeros(), space.zeros(), space.zeros()
        return CGState(x, r, p, Ap, Ap, size, 0 * size, None, None, None, None)

    def step(self, space: Space, state: CGState, active: Scalar) -> tuple[CGState, Scalar]:
        x, r, p, Ap, z = state[:5]
        space.precondition(z, r)
        rho = space.sweep(dot, r, z)[0].real
        space.sweep(_turn, p, z, growth=ratio(rho, state.rho, active & (state.rho > 0)))
        curvature = space.product(Ap, p, dot, p, Ap)[0].real
        moves = active & (curvature > 0) & (rho > 0)
        (square,) = space.sweep(_move, x, r, p, Ap, length=ratio(rho, curvature, moves))
        state = state._replace(size=sqrt(square), rho=rho)
        return state, where(moves, Flag.RUNNING, Flag.INDEFINITE)


def _remember(
    space: Space, past: tuple[Values, Values, Scalar], r: Vector, z: Vector, rho: Scalar
) -> tuple[Values, Values, Scalar]:
    (rs, zs, count), scale = past, ratio(1.0, sqrt(rho), rho > 0)
    rs, zs = (space.put(rows, count, scale * space.values(v)) for rows, v in ((rs, r), (zs, z)))
    return rs, zs, count + 1


def _orthogonalised(space: Space, past: tuple[Values, Values, Scalar], r: Values) -> Values:
    """``r`` without its parts along the earlier residuals, by Gram–Schmidt twice."""
    rs, zs = (rows[: space.extent(past[2], len(rows))] for rows in past[:2])
    for _ in range(2):
        r = r - (zs @ r.conj()).conj() @ rs
    return r
