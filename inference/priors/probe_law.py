"""What the readings of probes say of the error. No vector is held here, so PETSc shares it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from calsolve.inference import conjugate
from calsolve.inference.core.laws import ErrorBar, GammaRatio, Widened
from calsolve.inference.core.sampler import SamplerOptions
from calsolve.inference.seeds import Seed
from calsolve.linalg.methods.stop import Gauge
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import Values, hypot

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

STOPPING_LEVEL = 0.99
"""The level that ends an iteration. Checking at every step gives the probes many chances to read
low, so stopping at 95% would miss the tolerance more than one time in twenty."""
STOPPING_NOTE = (
    "The solve used its own error bound to decide when to stop, so the coverage of that bound "
    "is measured and not exact. For an exact one, call certify with new probes."
)
SHARING_REMARK = (
    "Coverage is over the draw of the probes: solves that share them can miss together. "
    "For a bound that holds for nearly all of them, use error_bound(0.999)."
)


@dataclass(frozen=True)
class ProbeLaw:
    """The law of ‖e‖, given ``count`` independent readings that are each N(0, ‖e‖²).

    For outputs, the probes' residuals move the norm of the readings by at most ``leak`` times the
    Euclidean norm of the error, which a guard of Euclidean probes bounds. The other fields are the
    user's options for the prior on ‖e‖².
    """

    count: int
    leak: float = 0.0
    alpha: float = 0.0
    beta: float = 0.0
    point: str | None = None
    scale_prior: "Distribution | None" = None
    sampler: SamplerOptions | None = None
    seed: Seed = 0

    def error_bar(self, size: Values, floor: Values, guard: ErrorBar | None = None) -> ErrorBar:
        """The bar for readings of norm ``size``, of which rounding can hide ``floor``."""
        if self.scale_prior is not None:
            from calsolve.inference.mcmc import scale as sampled  # NumPyro is slow to import

            size = xp.where(size + floor > 0, hypot(size, floor), 1.0)
            bar = sampled.scale_bar(
                self.scale_prior, self.count, size, None, self.seed, self.sampler
            )
            return bar._replace(floor=floor)
        scale = conjugate.update(self.alpha, self.beta, self.count, size)
        law = GammaRatio.of(scale, None, self.point)
        if guard is None:
            return ErrorBar(law, floor)
        error = cast(GammaRatio, guard.law)
        slack = error.replace(unit=self.leak / np.sqrt(2) * (error.unit + 2 * guard.floor))
        return ErrorBar(Widened(law, slack), floor, guard.valid)

    def gauge(self, rows: Values, guard: tuple[Values, int] | None = None) -> Gauge:
        """The bound for a run to stop on, from the rows that give the readings.

        ``guard`` holds the guard's rows, and the number of its readings.
        """
        if self.scale_prior is not None:
            raise ValueError("error_tol needs a conjugate prior. Use alpha and beta, or neither.")
        unit = conjugate.ScalePosterior(self.alpha + self.count / 2, np.sqrt(0.5))
        gain = float(GammaRatio.of(unit, None, self.point).quantile(STOPPING_LEVEL))
        if guard:  # twice the slack of the 95% bound, as it adds in quadrature here
            guard_rows, count = guard
            slack = GammaRatio.of(conjugate.update(0, 0, count, 2 * self.leak), None, None)
            rows = xp.concatenate([rows, slack.quantile(1 - 0.05 * Widened.SHARE) * guard_rows])
        return Gauge(gain, rows, float(np.sqrt(2 * self.beta)) or None)
