"""The Gauss–Radau bound on CG's error, which needs a μ below the spectrum of MA."""

from typing import NamedTuple

import numpy as np

from calsolve.linalg.methods.cg import CGState
from calsolve.linalg.methods.solver import Iteration, Monitor, Progress
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.spaces.scalars import Scalar, ratio, sqrt, where
from calsolve.linalg.spaces.space import Space, Sums, Vector, inner
from calsolve.linalg.vectors import Numbers, Values, norm

MARGIN = 0.99
"""The share of μ that is used. Rounding can put a Ritz value just below an exact μ."""


class Quadrature(NamedTuple):
    """Bounds on A⁻¹r for CG's own, recurred r. ``upper`` is in the A-norm; ∞ if μ is disproved."""

    upper: Values
    lower_energy: Values
    lower_euclidean: Values
    residual: Values


def _last_look(p: Vector, Ap: Vector, r: Vector) -> Sums:
    return inner(p, r), inner(p, Ap)


class GaussRadau(Monitor):
    """Bounds the A-norm of CG's error by √(gρ). Its record is the weight g, and that bound."""

    mu: Numbers

    def start(self, iteration: Iteration, state: CGState) -> tuple[Scalar, Scalar]:
        g = 0 * state.rho + 1 / (MARGIN * self.mu)
        return g, sqrt(g) * sqrt(state.rho)

    def update(
        self, space: Space, record: tuple[Scalar, Scalar], state: CGState, moved: Scalar
    ) -> tuple[Scalar, Scalar]:
        # g ≤ γ says that a Ritz value has passed μ. Then g is set to 0, and stays 0.
        rest = record[0] - state.length
        g = ratio(rest, MARGIN * self.mu * rest + state.growth, (rest > 0) & (state.growth >= 0))
        bound = where(g > 0, sqrt(g) * sqrt(state.rho), np.inf)
        return where(moved, g, record[0]), where(moved, bound, record[1])

    def error_bound(self, record: tuple[Scalar, Scalar]) -> Scalar:
        return record[1]

    def finish(self, iteration: Iteration, end: Progress) -> Progress:
        """Add lower bounds on the error: for any p, |pᴴr| is at most ‖p‖_A ‖e‖_A and ‖Ap‖ ‖e‖."""
        space, s = iteration.space, end.state
        along, curvature = space.product(s.Ap, s.p, _last_look, s.p, s.Ap, s.r)
        sizes = sqrt(curvature), space.scalar(norm(space.values(s.Ap)))
        energy, euclidean = (ratio(abs(along), size, size > 0) for size in sizes)
        return end._replace(
            record=Quadrature(end.record[1], energy, euclidean, space.values(s.r)),
            flag=where(curvature.real < 0, Flag.INDEFINITE, end.flag),
            products=end.products + 1,
        )
