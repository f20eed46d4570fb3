"""Lanczos biorthogonalisation, by the recurrence of the biconjugate gradient method."""

from typing import ClassVar, NamedTuple, Self

from calsolve.linalg.deferred import Array, jnp
from calsolve.linalg.methods.arnoldi import preconditioned
from calsolve.linalg.methods.cg import search_basis
from calsolve.linalg.methods.shadow import is_lost, new_shadow
from calsolve.linalg.methods.solver import Correction, Flag, Options, Solver, Stop, first_flag
from calsolve.linalg.operators.base import Operator, Product, precondition
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.projection import Projection
from calsolve.linalg.vectors import EPS, Values, divide, dot, root


class State(NamedTuple):
    y: Array
    r: Array
    p: Array
    shadow_r: Array
    shadow_p: Array
    rho: Array
    renewed: Array
    """Whether the shadow residual was replaced after the last step."""
    steps: Array
    flag: Array


class BiCG(Solver):
    """V = M K_m(AM, r₀) and W = K_m((AM)ᵀ, r₀). The recurrences are short."""

    name: ClassVar[str] = "bicg"
    accepts: ClassVar[tuple[str, ...]] = ("preconditioner",)

    M: Operator | None
    adjoint: Operator
    """(AM)ᵀ."""

    @classmethod
    def build(cls, matrix: Matrix, options: Options) -> Self:
        At = matrix.require_transposed("BiCG", "use method='gmres'")
        if (M := options.preconditioner) is None:
            return cls(matrix.operator, None, At)
        Mt = M.require_transposed("BiCG", "use method='gmres'")
        return cls(matrix.operator, M.operator, Product(Mt, At))

    def iterate(self, r: Array, stop: Stop, reference: Array) -> Correction:
        AM = preconditioned(self.A, self.M)

        def step(state: State) -> State:
            y, r, p, shadow_r, shadow_p, rho, renewed, steps, flag = state
            Ap, running = AM @ p, flag == Flag.RUNNING
            curvature = dot(shadow_p, Ap)
            lost = jnp.abs(curvature) <= EPS * dot(jnp.abs(shadow_p), jnp.abs(Ap))
            moves = running & ~lost & (rho != 0)
            gamma = divide(rho, curvature, moves)
            y, r = y + gamma * p, r - gamma * Ap
            shadow_r = shadow_r - gamma * (self.adjoint @ shadow_p)
            rho_new = dot(shadow_r, r)
            delta = divide(rho_new, rho, moves)
            flag = first_flag(
                (~running, flag),
                (~moves, jnp.where(renewed, int(Flag.BREAKDOWN), flag)),
                (moves, stop.flag(root(dot(r, r)), stop.observe(r), reference)),
            )
            renew = ~moves | is_lost(rho_new, jnp.abs(rho))
            shadow_r, delta = jnp.where(renew, new_shadow(r), shadow_r), delta * ~renew
            p, shadow_p = r + delta * p, shadow_r + delta * shadow_p
            return State(
                y, r, p, shadow_r, shadow_p, dot(shadow_r, r), renew, steps + running, flag
            )

        flag = stop.flag(root(dot(r, r)), stop.observe(r), reference)
        start = State(0 * r, r, r, r, r, dot(r, r), jnp.zeros_like(flag, bool), 0 * flag, flag)
        end = stop.loop(lambda state: stop.allows(state.flag, state.steps), step, start)
        return Correction(precondition(self.M, end.y), end.steps, end.flag, 2 * end.steps)

    def projection(self, matrix: Matrix, r: Values, steps: int) -> Projection:
        V = search_basis(self.A, self.M, r, m=steps)
        W = search_basis(self.adjoint, None, r, m=steps)
        return Projection(matrix, V, W, padded=True)
