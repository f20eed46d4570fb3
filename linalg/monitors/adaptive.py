"""Meurant, Papež and Tichý's adaptive estimate of CG's error in the A-norm.

Step j lowers ‖e‖²_A by Δⱼ = γⱼ rⱼᵀMrⱼ, so after step k the sum Cⱼ = Δⱼ + … + Δₖ is a lower bound on
‖eⱼ‖²_A. It is accepted as an estimate once the newest Δ, times the most by which an earlier Δ
understated what followed it, is at most a share τ of it.

That rule is fooled when the error stalls, as it does on a medium with stiff inclusions. The
residual often stays large there, so we add a safeguard: the error that is left is never taken to be
a smaller share of the progress made than the residual is of the first one, or of b.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from calsolve.linalg.methods.cg import CGState
from calsolve.linalg.methods.solver import Iteration, Monitor, Progress
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.pytree import static
from calsolve.linalg.spaces.scalars import Scalar, ratio, sqrt, where
from calsolve.linalg.spaces.space import Space
from calsolve.linalg.tracing import constant, xp
from calsolve.linalg.vectors import EPS, Values, divide

TAU = 0.25
MEMORY = 1e-4
"""Steps count towards the safety factor back to where ‖e‖²_A was larger by the inverse of this."""


class Estimate(NamedTuple):
    """An estimate of the A-norm of A⁻¹r for CG's own, recurred r, whose norm is ``residual_norm``.

    ``upper`` holds unless the error stalls, and is ∞ if no estimate was accepted. ``ahead`` is the
    sum of the steps that CG looked ahead. It is not saved, and files before format 3 also lack
    ``residual_norm``.
    """

    upper: Values
    residual_norm: Values | None
    ahead: Values | None = None


class _Window(NamedTuple):
    """The recent steps, newest first.

    Attributes:
        drops, sums: Δⱼ and Cⱼ of each.
        steps, accepted: The steps taken, and the iterates that have an estimate.
        latest: Cⱼ of the last of those.
        total: C₀, which the window may have forgotten.
        size, scale: ‖r‖ before the next step, and the smaller of ‖r₀‖ and ‖b‖.
    """

    drops: Values
    sums: Values
    steps: Scalar
    accepted: Scalar
    latest: Scalar
    total: Scalar
    size: Scalar
    scale: Scalar


class AdaptiveEstimate(Monitor):
    """With a tolerance it stops on its estimate. Without, CG looks ahead until its iterate has one.

    ``n`` is the size of the system, which sets how far it may look back and ahead.
    """

    one_column: ClassVar[bool] = True

    n: int = static()

    @property
    def budget(self) -> int:
        """The most steps that it looks ahead."""
        return max(10 * self.n, 100)

    @property
    def room(self) -> int:
        """The most steps that it remembers."""
        return min(self.budget, max(4096, self.n // 16))

    def start(self, iteration: Iteration, state: CGState) -> _Window:
        space, b_norm = iteration.space, iteration.stop.floor / (2 * EPS)
        empty, size = np.zeros(space.extent(0, self.room)), constant(state.size)
        scale = where(size < b_norm, size, b_norm)  # a noisy x₀ can make r₀ huge
        return _Window(empty, empty, 0, 0, np.inf, 0.0, size, scale)

    def update(self, space: Space, old: _Window, state: CGState, moved: Scalar) -> _Window:
        drop, size = constant((state.drop, state.size))  # the estimate has no derivative
        drops = xp.concatenate([xp.atleast_1d(drop), old.drops])[: self.room]
        sums = xp.concatenate([np.zeros(1), old.sums])[: self.room] + drop
        index, total = old.steps - np.arange(len(drops)), old.total + drop
        earlier, waiting = (index >= 0) & (index < old.steps), index >= old.accepted

        forgotten = earlier & (xp.where(waiting, sums, 0.0).max() <= MEMORY * sums)
        recent = earlier & (index >= xp.where(forgotten, index, 0).max()) & (drops > 0)
        share = ratio(old.size, old.scale, old.scale > 0)
        left = xp.maximum(divide(sums, drops, recent).max() * drop, total * share * share)
        passes = earlier & waiting & (left <= TAU * (sums - drop)) & (drop > 0)
        accepted = xp.where(passes, index + 1, old.accepted).max()
        latest = xp.where(passes.any(), xp.where(passes, sums, np.inf).min(), old.latest)
        accepted, latest = space.scalar(accepted), space.scalar(latest)
        return _Window(drops, sums, old.steps + moved, accepted, latest, total, size, old.scale)

    def error_bound(self, record: _Window) -> Scalar:
        return sqrt(record.latest / (1 - TAU))

    def finish(self, iteration: Iteration, end: Progress) -> Progress:
        # Having met its tolerance, the iterate is at least as good as the one that was estimated.
        met = (end.flag == Flag.TOLERANCE) & (iteration.stop.gauge is not None)
        further, start = iteration._replace(space=iteration.space.without_gradient()).beyond(
            constant(end)
        )

        def going(carry: tuple[Progress, Scalar]) -> Scalar:
            ahead = carry[0]
            unsettled = (ahead.record.accepted <= end.steps) & (
                ahead.steps < end.steps + self.budget
            )
            return where(met, False, (ahead.flag == Flag.RUNNING) & unsettled)

        def look(carry: tuple[Progress, Scalar]) -> tuple[Progress, Scalar]:
            ahead = further.step(carry[0])
            return ahead, carry[1] + ahead.state.drop

        ahead, total = further.space.loop(going, look, (start, 0.0))
        known = (ahead.record.accepted > end.steps) | (ahead.flag == Flag.SOLVED)
        upper = where(met, end.record.latest, where(known, total, np.inf))
        steps = further.space.values(ahead.state.x)
        return end._replace(
            record=Estimate(sqrt(upper / (1 - TAU)), end.record.size, steps),
            flag=where(ahead.flag == Flag.INDEFINITE, Flag.INDEFINITE, end.flag),
            products=ahead.products,
        )
