"""Van der Vorst's stabilised BiCG, preconditioned on the right."""

from typing import ClassVar, NamedTuple, Self

from calsolve.linalg.deferred import Array, jnp
from calsolve.linalg.methods.shadow import is_lost, new_shadow
from calsolve.linalg.methods.solver import Correction, Flag, Options, Solver, Stop, first_flag
from calsolve.linalg.operators.base import Operator, precondition
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.vectors import EPS, divide, dot, magnitude, root


class State(NamedTuple):
    x: Array
    r: Array
    p: Array
    shadow: Array
    rho: Array
    renewed: Array
    """Whether the shadow residual was replaced after the last step."""
    steps: Array
    flag: Array


class BiCGStab(Solver):
    """Short recurrences with no transpose, at two products a step."""

    name: ClassVar[str] = "bicgstab"
    accepts: ClassVar[tuple[str, ...]] = ("preconditioner",)
    is_projection: ClassVar[bool] = False

    M: Operator | None = None

    @classmethod
    def build(cls, matrix: Matrix, options: Options) -> Self:
        M = options.preconditioner
        return cls(matrix.operator, M.operator if M else None)

    def iterate(self, r: Array, stop: Stop, reference: Array) -> Correction:
        def judge(r: Array) -> Array:
            return stop.flag(root(dot(r, r)), stop.observe(r), reference)

        def step(state: State) -> State:
            x, r, p, shadow, rho, renewed, steps, flag = state
            Mp, running = precondition(self.M, p), flag == Flag.RUNNING
            v = self.A @ Mp
            curvature = dot(shadow, v)
            lost = jnp.abs(curvature) <= EPS**2 * dot(jnp.abs(shadow), jnp.abs(v))
            moves = running & ~lost & (rho != 0)
            alpha = divide(rho, curvature, moves)
            s = r - alpha * v
            Ms = precondition(self.M, s)
            t = self.A @ Ms
            unit = t / magnitude(t)
            # The second half of the step is left out if the first is enough.
            whole = moves & (judge(s) == Flag.RUNNING) & (dot(unit, t) > 0)
            omega = divide(dot(unit, s), dot(unit, t), whole)
            x, r = x + alpha * Mp + omega * Ms, s - omega * t
            new = dot(shadow, r)
            beta = divide(new, rho, moves) * divide(alpha, omega, omega != 0)
            flag = first_flag(
                (~running, flag),
                (~moves, jnp.where(renewed, int(Flag.BREAKDOWN), flag)),
                (judge(r) != Flag.RUNNING, judge(r)),
                (omega == 0, Flag.BREAKDOWN),
            )
            renew = ~moves | is_lost(new, jnp.abs(rho))
            shadow = jnp.where(renew, new_shadow(r), shadow)
            p = jnp.where(renew, r, r + beta * (p - omega * v))
            return State(x, r, p, shadow, dot(shadow, r), renew, steps + running, flag)

        flag = judge(r)
        start = State(0 * r, r, r, r, dot(r, r), jnp.zeros_like(flag, bool), 0 * flag, flag)
        end = stop.loop(lambda state: stop.allows(state.flag, state.steps), step, start)
        return Correction(end.x, end.steps, end.flag, 2 * end.steps)

    @property
    def vectors(self) -> int:
        return 8
