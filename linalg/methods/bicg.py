"""Lanczos biorthogonalisation, by the recurrence of the biconjugate gradient method."""

from typing import ClassVar, NamedTuple, Self

from calsolve.linalg.arnoldi import search_basis
from calsolve.linalg.methods.shadow import is_lost, renew
from calsolve.linalg.methods.solver import Solver, Spec
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.operators.base import Composition
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.projection import Projection
from calsolve.linalg.spaces.scalars import Scalar, any_column, ratio, sqrt, where
from calsolve.linalg.spaces.space import Space, Sums, Vector, dot, inner
from calsolve.linalg.vectors import EPS, Values


class BiCGState(NamedTuple):
    """CG's vectors for AM, and their shadows for (AM)ᴴ.

    Attributes:
        Mp, Ap, shadow_Ap: Room for Mp, AMp and (AM)ᴴ times the shadow of p.
        rho: shadow_rᴴr.
        is_new: Whether the shadow was renewed after the last step.
    """

    x: Vector
    r: Vector
    p: Vector
    shadow_r: Vector
    shadow_p: Vector
    Mp: Vector
    Ap: Vector
    shadow_Ap: Vector
    size: Scalar
    rho: Scalar
    is_new: Scalar


def _curvature(shadow_p: Vector, Ap: Vector) -> Sums:
    return inner(shadow_p, Ap), inner(abs(shadow_p), abs(Ap))


def _residuals(
    r: Vector,
    shadow_r: Vector,
    Ap: Vector,
    shadow_Ap: Vector,
    *,
    length: Scalar,
    shadow_length: Scalar,
) -> Sums:
    r -= length * Ap
    shadow_r -= shadow_length * shadow_Ap
    return inner(r, r), inner(shadow_r, r)


def _advance(
    x: Vector,
    Mp: Vector,
    p: Vector,
    r: Vector,
    shadow_p: Vector,
    shadow_r: Vector,
    *,
    length: Scalar,
    growth: Scalar,
    shadow_growth: Scalar,
) -> Sums:
    x += length * Mp
    p[:] = r + growth * p
    shadow_p[:] = shadow_r + shadow_growth * shadow_p
    return ()


class BiCG(Solver):
    """V = M K_m(AM, r₀) and W = K_m((AM)ᴴ, r₀). The recurrences are short."""

    name: ClassVar[str] = "bicg"
    products_per_step: ClassVar[int] = 2
    is_projection: ClassVar[bool] = True

    @classmethod
    def build(cls, matrix: Matrix, M: Matrix | None, spec: Spec) -> Self:
        adjoint = matrix.require_adjoint("BiCG", "use method='gmres'")
        if M is None:
            return cls(matrix.operator, None, adjoint)
        adjoint = Composition(M.require_adjoint("BiCG", "use method='gmres'"), adjoint)
        return cls(matrix.operator, M.operator, adjoint)

    def start(self, space: Space, r: Vector) -> BiCGState:
        p, shadow_r, shadow_p, Ap, shadow_Ap = (space.copy(r) for _ in range(5))
        Mp, (rho,) = space.copy(r) if space.is_preconditioned else p, space.sweep(dot, r, r)
        return BiCGState(
            space.zeros(), r, p, shadow_r, shadow_p, Mp, Ap, shadow_Ap, sqrt(rho), rho, rho.real < 0
        )

    def step(self, space: Space, s: BiCGState, active: Scalar) -> tuple[BiCGState, Scalar]:
        space.precondition(s.Mp, s.p)
        curvature, scale = space.product(s.Ap, s.Mp, _curvature, s.shadow_p, s.Ap)
        moves = active & (abs(curvature) > EPS * scale) & (s.rho != 0)
        length = ratio(s.rho, curvature, moves)
        space.adjoint_product(s.shadow_Ap, s.shadow_p)
        square, rho = space.sweep(
            _residuals,
            *(s.r, s.shadow_r, s.Ap, s.shadow_Ap),
            length=length,
            shadow_length=length.conjugate(),
        )
        growth = ratio(rho, s.rho, moves)
        space.sweep(
            _advance,
            *(s.x, s.Mp, s.p, s.r, s.shadow_p, s.shadow_r),
            length=length,
            growth=growth,
            shadow_growth=growth.conjugate(),
        )

        def start_again(s: BiCGState) -> BiCGState:
            return s._replace(rho=renew(space, s.is_new, s.r, s.p, s.shadow_r, s.shadow_p))

        failure = where(moves, Flag.RUNNING, where(s.is_new, Flag.BREAKDOWN, Flag.RUNNING))
        s = s._replace(size=sqrt(square), rho=rho, is_new=is_lost(rho, s.rho, moves, active))
        return space.when(any_column(s.is_new), start_again, s), failure

    def projection(self, matrix: Matrix, r: Values, steps: int) -> Projection:
        assert self.adjoint is not None
        V = search_basis(self.A, self.M, r, m=steps)
        return Projection(matrix, V, search_basis(self.adjoint, None, r, m=steps), padded=True)
