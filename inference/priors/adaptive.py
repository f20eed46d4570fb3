"""The estimate that numerical analysts use for one CG solve: look ahead as long as is needed."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from calsolve.inference.core.calibration import FromMatrix
from calsolve.inference.core.laws import Bracket, ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.core.scope import Scope
from calsolve.inference.core.solved import Solved
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.solver import Run
from calsolve.linalg.methods.stop import Flag, Gauge, Stop
from calsolve.linalg.monitors.adaptive import AdaptiveEstimate
from calsolve.linalg.norm_spec import ENERGY, NormSpec
from calsolve.linalg.tracing import confirmed, constant, refuted, xp
from calsolve.linalg.vectors import EPS, Mask, Numbers, Values, energy_norm

DRIFT = 1e-4
"""The share by which the norms of the true and the recurred residual may differ unheeded."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Adaptive(FromMatrix):
    """Meurant, Papež and Tichý's estimate of CG's error, with one interval for all levels.

    It learns nothing, and so serves any matrix.
    """

    name: str = "adaptive"
    norm_spec: NormSpec = ENERGY
    assumption: ClassVar[str] = (
        "the error does not stall after the steps seen; if it does, the upper end is far too low"
    )
    stopping_note: ClassVar[str] = (
        "The solve used an estimate of its error to decide when to stop, so it may have missed its "
        "tolerance, whatever the confidence. For a bound that holds even if the error stalls, use "
        "calibration='radau'."
    )
    accepts: ClassVar[tuple[str, ...]] = ()
    needs_definite: ClassVar[bool] = True
    has_complex_form: ClassVar[bool] = True
    can_stop: ClassVar[bool] = True

    @classmethod
    def prepare(cls, method: Method, k: int | None) -> Method:
        method.require_cg(cls.name)
        return method.watched_by(AdaptiveEstimate(method.matrix.n))

    @classmethod
    def learn(cls, method: Method, options: Options) -> Self:
        return cls(scope=Scope(nullspace=method.matrix.nullspace), seed=options.seed)

    def gauge(self, b: Values, confidence: float) -> Gauge:
        return Gauge()

    def error_bar(self, solved: Solved) -> ErrorBar:
        upper = _upper_end(solved)
        lower = solved.least_energy_error(solved.run.findings.ahead)
        valid = xp.isfinite(upper)
        problem = "No error bar: CG did not settle within 10n further steps. Use a preconditioner."
        law = Bracket(xp.minimum(lower, upper), upper, np.ones(solved.b.shape[1:]))
        is_unsettled = refuted(valid | (solved.run.flag >= Flag.STAGNATED))
        return ErrorBar(
            law, _rounding(solved), valid, problem if is_unsettled else None, least=law.lower
        )


def _is_faithful(result: Run) -> Mask:
    """Whether CG's recurred residual is still the true one, in each column.

    Rounding makes the two drift apart. The recurred one then goes on falling after the error has
    stopped, and so does any estimate that rests on it.
    """
    recurred = result.findings.residual_norm
    faithful: Mask = xp.abs(constant(result.residual_norm) - recurred) <= DRIFT * recurred
    return faithful


def _upper_end(solved: Solved) -> Values:
    """CG's own estimate, or where it has drifted, one that looks ahead from the true residual.

    That residual is then rounded by about as much as its own size, so its estimate is doubled.
    """
    upper: Values = solved.run.findings.upper
    if confirmed(faithful := _is_faithful(solved.run)):
        return upper
    solver, residual = constant((solved.method.solver, solved.run.residual))
    fresh = run(solver, xp.where(faithful, 0.0, residual), None, Stop(0)).findings
    return xp.maximum(upper, 2 * fresh.upper)


def _rounding(solved: Solved) -> Numbers:
    """The A-norm of the rounding in x itself, which CG cannot see. A penalty row makes it large."""
    matrix, x = solved.method.matrix, constant(solved.run.x)
    if not matrix.may_be_uneven:
        return 0.0
    return EPS * energy_norm(xp.abs(x), constant(matrix.magnitudes(x)))
