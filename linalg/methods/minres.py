"""MINRES, by Paige and Saunders's recurrence."""

from typing import ClassVar, NamedTuple, Self

from calsolve.linalg.arnoldi import search_basis
from calsolve.linalg.methods.solver import Solver, Spec
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.operators.base import Composition
from calsolve.linalg.operators.compiling import multiply
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.projection import Projection
from calsolve.linalg.spaces.scalars import Scalar, hypot, ratio, sqrt, where
from calsolve.linalg.spaces.space import Space, Sums, Vector, inner
from calsolve.linalg.vectors import EPS, Values, orthonormalise


class MINRESState(NamedTuple):
    """The Lanczos process, and the QR factorisation of its tridiagonal matrix by Givens rotations.

    Attributes:
        u, v, w: Pairs of this step's vector and the last one's. The u are the Lanczos vectors,
            v = Mu with uᴴv = 1, and the w are the search directions.
        q, z: Room for the next u and v, before they are scaled.
        beta: The last off-diagonal entry of the tridiagonal matrix.
        cos, sin: The last rotation.
        above, far_above: The next column's two entries above the diagonal, as rotated so far.
        phi: √(rᴴMr), which is what MINRES minimises.
    """

    x: Vector
    r: Vector
    u: tuple[Vector, Vector]
    v: tuple[Vector, Vector]
    w: tuple[Vector, Vector]
    q: Vector
    z: Vector
    size: Scalar
    beta: Scalar
    cos: Scalar
    sin: Scalar
    above: Scalar
    far_above: Scalar
    phi: Scalar


def _normalise(u: Vector, v: Vector, q: Vector, z: Vector, *, scale: Scalar) -> Sums:
    u[:] = scale * q
    v[:] = scale * z
    return ()


def _without_last(q: Vector, last_u: Vector, v: Vector, *, beta: Scalar) -> Sums:
    q -= beta * last_u
    return (inner(v, q),)


def _advance(
    x: Vector,
    r: Vector,
    q: Vector,
    z: Vector,
    v: Vector,
    w: Vector,
    last_u: Vector,
    last_v: Vector,
    last_w: Vector,
    *,
    inverse: Scalar,
    above: Scalar,
    far_above: Scalar,
    length: Scalar,
    scale: Scalar,
    keep: Scalar,
    drop: Scalar,
) -> Sums:
    """The next u, v and w take the places of the last."""
    last_w[:] = inverse * (v - far_above * last_w - above * w)
    x += length * last_w
    _normalise(last_u, last_v, q, z, scale=scale)
    r[:] = keep * r - drop * last_u
    return (inner(r, r),)


class MINRES(Solver):
    """V = K_m(MA, Mr₀) and W = MAV, for any Hermitian A and a positive definite M."""

    name: ClassVar[str] = "minres"
    is_projection: ClassVar[bool] = True
    squares_products: ClassVar[bool] = True

    @classmethod
    def build(cls, matrix: Matrix, M: Matrix | None, spec: Spec) -> Self:
        matrix.require_symmetric("MINRES", "Use method='gmres'.")
        if M is not None:
            M.require_symmetric("MINRES", "Use method='gmres', or a symmetric preconditioner.")
        return super().build(matrix, M, spec)

    def start(self, space: Space, r: Vector) -> MINRESState:
        def pair() -> tuple[Vector, Vector]:
            return space.zeros(), space.zeros()

        q, u = space.copy(r), pair()
        z, v = (space.zeros(), pair()) if space.is_preconditioned else (q, u)
        square, rho = space.subtract(q, 0.0, r, z)
        phi, zero = sqrt(rho), 0 * rho
        space.sweep(_normalise, u[0], v[0], q, z, scale=ratio(1.0, phi, phi > 0))
        vectors = space.zeros(), r, u, v, pair(), q, z
        return MINRESState(*vectors, sqrt(square), zero, zero - 1, zero, zero, zero, phi)

    def step(self, space: Space, s: MINRESState, active: Scalar) -> tuple[MINRESState, Scalar]:
        (u, last_u), (v, last_v), (w, last_w) = s.u, s.v, s.w
        alpha = space.product(s.q, v, _without_last, s.q, last_u, v, beta=s.beta)[0].real
        square, rho = space.subtract(s.q, alpha, u, s.z)
        beta, definite = sqrt(rho), (s.phi > 0) & ((rho > 0) | (square == 0))

        above, diagonal = s.cos * s.above + s.sin * alpha, s.sin * s.above - s.cos * alpha
        pivot = hypot(diagonal, beta)
        regular = pivot > 16 * EPS * hypot(alpha, s.beta)  # or A is singular on this subspace
        moves = active & definite & regular
        cos, sin = ratio(diagonal, pivot, moves), ratio(beta, pivot, moves)
        (square,) = space.sweep(
            _advance,
            *(s.x, s.r, s.q, s.z, v, w, last_u, last_v, last_w),
            inverse=ratio(1.0, pivot, moves),
            above=above,
            far_above=s.far_above,
            length=cos * s.phi,
            scale=ratio(1.0, beta, moves & (beta > 0)),
            keep=where(moves, sin * sin, 1.0),
            drop=sin * s.phi * cos,
        )
        pairs = (last_u, u), (last_v, v), (last_w, w)
        rotated = beta, cos, sin, -s.cos * beta, s.sin * beta, sin * s.phi
        state = MINRESState(s.x, s.r, *pairs, s.q, s.z, sqrt(square), *rotated)
        return state, where(moves, Flag.RUNNING, where(definite, Flag.STAGNATED, Flag.INDEFINITE))

    def projection(self, matrix: Matrix, r: Values, steps: int) -> Projection:
        V = search_basis(self.A, self.M, r, m=steps)
        MA = self.A if self.M is None else Composition(self.M, self.A)
        return Projection(matrix, V, orthonormalise(multiply(MA, V)), padded=True)
