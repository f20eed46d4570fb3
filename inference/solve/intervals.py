"""What every result says of the size of its error, wherever its vectors are held."""

from typing import NamedTuple

import numpy as np

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.judgement import Judgement, Status
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.priors.bare import Bare
from calsolve.linalg import checks
from calsolve.linalg.norms import FORMULAS
from calsolve.linalg.tracing import exported, xp
from calsolve.linalg.types import PerColumn


class Products(NamedTuple):
    """Products with A or Aᵀ, over all right-hand sides."""

    solve: int
    calibration: int


class Intervals:
    """The base of a posterior."""

    _judgement: Judgement
    calibration: Calibration

    @property
    def _bar(self) -> ErrorBar:
        return self._judgement.bar

    @property
    def status(self) -> Status:
        """How the solve ended. Inside ``jit``, ``vmap`` or ``grad`` it is "traced"."""
        return self._judgement.status

    @property
    def ok(self) -> bool:
        """Whether every column did what was asked, and has a valid error bar if one was wanted.

        Inside ``jit``, ``vmap`` or ``grad`` it is a boolean array, which a function can return.
        """
        ok: bool = exported(self._judgement.ok)
        return ok

    @property
    def notes(self) -> tuple[str, ...]:
        """What the error bar assumes, or what went wrong and what to do."""
        return self._judgement.notes

    @property
    def norm(self) -> str:
        """The norm that the intervals speak of: "euclidean", "energy", "weighted" or "outputs"."""
        return self.calibration.norm

    @property
    def guaranteed(self) -> bool:
        """Whether the intervals have at least their stated coverage, with no assumption about b."""
        holds: bool = exported(self._judgement.is_exact & xp.all(self._bar.valid))
        return holds

    def error_interval(self, level: float = 0.9) -> tuple[PerColumn, PerColumn]:
        """The equal-tailed interval for the norm (not squared) of x* − mean.

        It is (0, ∞) when nothing can be said; ``notes`` then gives the reason.
        """
        tail = (1 - checks.probability("level", level)) / 2
        return exported(self._bar.lower(self._bar.law.quantile(tail))), self.error_bound(1 - tail)

    def error_bound(self, level: float = 0.95) -> PerColumn:
        """The one-sided upper bound on the norm of x* − mean."""
        return exported(self._bar.upper(self._bar.law.quantile(checks.probability("level", level))))

    @property
    def _remarks(self) -> list[str]:
        """The notes, and what a guarantee does not say."""
        remark = self.calibration.remark if self.guaranteed else None
        return [*self.notes, *([remark] if remark and remark not in self.notes else [])]

    def _report(self, head: str, residual_norm: PerColumn) -> str:
        lines = [head]
        if not isinstance(self.calibration, Bare):
            low, high = self.error_interval(0.9)
            formula = "" if self.norm in ("euclidean", "energy") else f" {FORMULAS[self.norm]}"
            columns = " (widest over the columns)" if np.ndim(high) else ""
            lines.append(
                f"90% interval for the {self.norm} error{formula}: {np.min(low):.3g} to "
                f"{np.max(high):.3g}{columns}"
            )
        return "\n  ".join([*lines, f"residual norm: {np.max(residual_norm):.3g}", *self._remarks])
