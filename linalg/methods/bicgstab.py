"""Van der Vorst's stabilised BiCG, preconditioned on the right."""

from typing import ClassVar, NamedTuple

from calsolve.linalg.methods.shadow import is_lost, renew
from calsolve.linalg.methods.solver import Solver
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.spaces.scalars import Scalar, any_column, ratio, sqrt, where
from calsolve.linalg.spaces.space import Space, Sums, Vector, dot, inner


class BiCGStabState(NamedTuple):
    """The iterate, its residual, the direction p and the shadow residual.

    Attributes:
        Mp, Mr, v, t: Room for Mp and Mr, and for their products with A.
        rho: shadowᴴr.
        is_new: Whether the shadow was renewed after the last step.
    """

    x: Vector
    r: Vector
    p: Vector
    shadow: Vector
    Mp: Vector
    Mr: Vector
    v: Vector
    t: Vector
    size: Scalar
    rho: Scalar
    is_new: Scalar


def _fit(t: Vector, r: Vector) -> Sums:
    return inner(t, r), inner(t, t)


def _advance(
    x: Vector,
    r: Vector,
    Mp: Vector,
    Mr: Vector,
    t: Vector,
    shadow: Vector,
    *,
    alpha: Scalar,
    omega: Scalar,
) -> Sums:
    x += alpha * Mp + omega * Mr
    r -= omega * t
    return inner(r, r), inner(shadow, r)


def _direction(p: Vector, r: Vector, v: Vector, *, beta: Scalar, omega: Scalar) -> Sums:
    p -= omega * v
    p[:] = r + beta * p
    return ()


class BiCGStab(Solver):
    """Short recurrences with no transpose: a step of BiCG, and then one that minimises ‖r‖."""

    name: ClassVar[str] = "bicgstab"
    products_per_step: ClassVar[int] = 2
    squares_products: ClassVar[bool] = True

    def start(self, space: Space, r: Vector) -> BiCGStabState:
        p, shadow, v, t = (space.copy(r) for _ in range(4))
        Mp, Mr = (space.copy(r), space.copy(r)) if space.is_preconditioned else (p, r)
        (rho,) = space.sweep(dot, r, r)
        return BiCGStabState(
            space.zeros(), r, p, shadow, Mp, Mr, v, t, sqrt(rho), rho, rho.real < 0
        )

    def step(self, space: Space, s: BiCGStabState, active: Scalar) -> tuple[BiCGStabState, Scalar]:
        space.precondition(s.Mp, s.p)
        (curvature,) = space.product(s.v, s.Mp, dot, s.shadow, s.v)
        moves = active & (curvature != 0) & (s.rho != 0)
        alpha = ratio(s.rho, curvature, moves)
        left, _ = space.subtract(s.r, alpha, s.v, s.Mr)
        along, square = space.product(s.t, s.Mr, _fit, s.t, s.r)
        omega = ratio(along, square.real, moves & (square.real > 0))
        square, rho = space.sweep(
            _advance, s.x, s.r, s.Mp, s.Mr, s.t, s.shadow, alpha=alpha, omega=omega
        )
        beta = ratio(rho, s.rho, moves) * ratio(alpha, omega, omega != 0)
        space.sweep(_direction, s.p, s.r, s.v, beta=beta, omega=omega)

        def start_again(s: BiCGStabState) -> BiCGStabState:
            return s._replace(rho=renew(space, s.is_new, s.r, s.p, s.shadow))

        failed = where(moves, (omega == 0) & (left > 0), s.is_new)
        s = s._replace(size=sqrt(square), rho=rho, is_new=is_lost(rho, s.rho, moves, active))
        return space.when(any_column(s.is_new), start_again, s), where(
            failed, Flag.BREAKDOWN, Flag.RUNNING
        )
