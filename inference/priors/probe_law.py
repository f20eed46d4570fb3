"""What the readings of probes say of the error. No vector is held here, so PETSc shares it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from calsolve.inference import conjugate
from calsolve.inference.core.laws import ErrorBar, GammaRatio, Stopped, Widened, least_reading
from calsolve.inference.core.sampler import SamplerOptions
from calsolve.inference.seeds import Seed
from calsolve.linalg.methods.stop import LOOKS, Gauge
from calsolve.linalg.tracing import constant, is_traced, refuted, xp
from calsolve.linalg.vectors import Numbers, Values, hypot, norm

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

LAST_SHARE = 1 / 4
"""The share of the risk that is kept for new probes on the last iterate, should it need them."""
ENDS = 15
"""The most points, besides the ``LOOKS``, at which a run's segments can end and be judged."""
LOOK_SHARE = (1 - LAST_SHARE) / (len(LOOKS) + ENDS)
"""The share of the risk that each look takes."""
SHARING_REMARK = (
    "Coverage is over the draw of the probes: solves that share them can miss together. "
    "For a bound that holds for nearly all of them, use error_bound(0.999)."
)


@dataclass(frozen=True)
class ProbeLaw:
    """The law of ‖e‖, given ``count`` independent readings that are each N(0, ‖e‖²).

    The probes' residuals move the norm of the readings by at most ``drift`` times the error. For
    outputs they move it by at most ``leak`` times the Euclidean norm of the error instead, which a
    ``guard`` of Euclidean probes bounds. The other fields are the user's options for the prior on
    ‖e‖².
    """

    count: int
    drift: Numbers = 0.0
    leak: float = 0.0
    guard: "ProbeLaw | None" = None
    alpha: float = 0.0
    beta: float = 0.0
    point: str | None = None
    scale_prior: "Distribution | None" = None
    sampler: SamplerOptions | None = None
    seed: Seed = 0

    @staticmethod
    def of(
        count: int, residual_norms: Values, leak: float, guard: "ProbeLaw | None", **prior: Any
    ) -> "ProbeLaw":
        """The law for probes with these weighted residuals, and the leak of their design."""
        if guard is None:
            return ProbeLaw(count, norm(residual_norms) + leak, **prior)
        return ProbeLaw(count, 0.0, leak, guard, **prior)

    def error_bar(
        self, size: Values, floor: Values, guard: ErrorBar | None = None, share: float | None = None
    ) -> ErrorBar:
        """The bar for readings of norm ``size``, of which rounding can hide ``floor``.

        After a stop on the probes, ``share`` is this iterate's share of the risk.
        """
        if self.scale_prior is not None:
            from calsolve.inference.mcmc import scale as sampled  # NumPyro is slow to import

            size = xp.where(size + floor > 0, hypot(size, floor), 1.0)
            bar = sampled.scale_bar(
                self.scale_prior, self.count, size, None, self.seed, self.sampler
            )
            return bar._replace(floor=floor)
        law = self._law(size, share)
        if guard is None:
            return ErrorBar(law, floor)
        error = cast(GammaRatio, guard.law)
        slack = error.replace(unit=self.leak / np.sqrt(2) * (error.unit + 2 * guard.floor))
        return ErrorBar(Widened(law, slack), floor, guard.valid)

    def _law(self, size: Numbers, share: float | None) -> GammaRatio:
        scale = conjugate.update(self.alpha, self.beta, self.count, size)
        law = GammaRatio.of(scale, None, self.point)
        if share is None or law.bottom is None:
            return law
        ones = np.ones_like(law.bottom)
        return Stopped(law.unit, None, law.bottom, share * ones, constant(self.drift) * ones)

    def least_reading(self, confidence: float) -> float:
        """The c for which exact probes read at least c‖e‖ at every look, with this confidence."""
        return float(least_reading(self.count, LOOK_SHARE * (1 - confidence)))

    def can_give(self, confidence: float) -> bool:
        """Whether the residuals leave a tenth of that c, which is enough to stop on."""
        if self.guard:
            return self.guard.can_give(guard_confidence(confidence))
        return not refuted(self.drift <= 0.9 * self.least_reading(confidence))

    def gauge(self, confidence: float, rows: Values, guard_rows: Values | None = None) -> Gauge:
        """The bound for a run to stop on, from the rows that give the readings.

        It is 1% above that of :meth:`error_bar`, so that the true residual bears it out.
        """
        if self.scale_prior is not None:
            raise ValueError("error_tol needs a conjugate prior. Use alpha and beta, or neither.")
        gain = 1.01 * replace(self, beta=0.0)._law(np.ones(()), LOOK_SHARE).quantile(confidence)
        if self.guard:  # a + s ≤ 1.05 √(a² + 10 s²), and 1% more pays for the guard's risk
            slack = self.guard._law(np.asarray(self.leak), LOOK_SHARE)
            weight = np.sqrt(10) * slack.quantile(guard_confidence(confidence))
            rows = xp.concatenate([rows, weight * guard_rows])
            gain = 1.06 * gain
        offset = float(np.sqrt(2 * self.beta)) or None
        return Gauge(gain if is_traced(gain) else float(gain), rows, offset)


def guard_confidence(confidence: float) -> float:
    """The confidence that the guard's probes must give, as they get only a share of the risk."""
    return 1 - Widened.SHARE * (1 - confidence)
