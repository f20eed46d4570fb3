"""What a truncated solve shows of its own error, at the cost of no product."""

from typing import NamedTuple

from calsolve.linalg.methods.cg import CGState
from calsolve.linalg.methods.solver import Iteration, Monitor, Progress
from calsolve.linalg.pytree import static
from calsolve.linalg.spaces.scalars import Scalar, any_column, hypot, ratio, sqrt, where
from calsolve.linalg.spaces.space import Space, Vector
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import Numbers, Values, norm


class CGSigns(NamedTuple):
    """CG's signs of progress. Each grows in proportion to b."""

    smoothed_residual: Values
    """(Σ ‖rⱼ‖⁻²)^(−1/2), which unlike ‖r‖ does not oscillate."""
    over_ritz: Values
    """That, over an estimate of the smallest Ritz value."""
    stride: Values
    """How far the iterate moved in the last quarter of the steps."""

    def logs(self, residual_norm: Values) -> dict[str, Values]:
        """The features that a regression reads, by name."""
        smoothed = _log(self.smoothed_residual)
        return {
            "log_smoothed_residual": smoothed,
            "log_ritz_value": smoothed - _log(self.over_ritz),
            "log_stride": _log(self.stride),
        }


class ArnoldiSigns(NamedTuple):
    """The residual before the last quarter of the last cycle, and how far x then moved."""

    earlier_residual: Values
    stride: Values

    def logs(self, residual_norm: Values) -> dict[str, Values]:
        """The features that a regression reads, by name."""
        return {
            "log_residual": _log(residual_norm),
            "log_earlier_residual": _log(self.earlier_residual),
            "log_stride": _log(self.stride),
        }


class _Signs(NamedTuple):
    """What :class:`CGFeatures` keeps.

    Attributes:
        steps, smoothed: The steps taken, and the smoothed residual.
        earlier: The iterate before the last quarter of the steps.
        best, column, overlap, lead: The estimate of the norm of the inverse of CG's Lanczos matrix,
            and the three numbers that its next update needs.
    """

    steps: Scalar
    smoothed: Scalar
    earlier: Vector
    best: Scalar
    column: Scalar
    overlap: Scalar
    lead: Scalar


class CGFeatures(Monitor):
    """Reports the :class:`CGSigns` of a run whose last quarter begins after ``early`` steps.

    The smallest Ritz value comes from Meurant and Tichý's incremental estimate. Each step solves a
    2×2 eigenproblem, in the span of the best vector so far and the new column of the inverse
    bidiagonal factor.
    """

    early: int = static()

    def start(self, iteration: Iteration, state: CGState) -> _Signs:
        zero = 0 * state.size
        return _Signs(0, state.size, iteration.space.zeros(), zero, zero, zero, zero)

    def update(self, space: Space, old: _Signs, state: CGState, moved: Scalar) -> _Signs:
        both = hypot(old.smoothed, state.size)
        smoothed = old.smoothed * ratio(state.size, both, both > 0)
        share = state.length * old.lead
        column, cross = share * old.column + state.length, sqrt(share) * old.overlap
        half_gap = (old.best - column) / 2
        radius = hypot(half_gap, cross)
        cos_twice = ratio(half_gap, radius, radius > 0)
        overlap = sqrt((1 + cos_twice) / 2) * cross + sqrt((1 - cos_twice) / 2) * column
        lead = ratio(state.growth, state.length, moved & (state.growth > 0))

        def keep_iterate(earlier: Vector) -> Vector:
            space.assign(earlier, space.values(space.copy(state.x)))
            return earlier

        steps = old.steps + any_column(moved)
        return _Signs(
            steps,
            where(moved, smoothed, old.smoothed),
            space.when(steps == self.early, keep_iterate, old.earlier),
            where(moved, (old.best + column) / 2 + radius, old.best),
            *(column, overlap, lead),
        )

    def finish(self, iteration: Iteration, end: Progress) -> Progress:
        space, signs = iteration.space, end.record
        stride = norm(space.values(end.state.x) - space.values(signs.earlier))
        stride = where(signs.steps >= self.early, stride, 0 * stride)
        return end._replace(record=CGSigns(signs.smoothed, signs.smoothed * signs.best, stride))


def before_last_quarter(steps: Numbers) -> Values:
    """The step after which the last quarter of these steps begins."""
    return xp.maximum(steps - xp.maximum(steps // 4, 1), 0)


def _log(size: Values) -> Values:
    return xp.log(xp.maximum(size, 1e-300))


def features(signs: object, residual_norm: Values, correction: Values) -> dict[str, Values]:
    """The features by name, one value per column. ``correction`` is x̃ − x₀."""
    if isinstance(signs, CGSigns | ArnoldiSigns):
        own = signs.logs(residual_norm)
    else:
        own = {"log_residual": _log(residual_norm)}
    return {"constant": 1 + 0 * residual_norm, **own, "log_size": _log(norm(correction))}
