"""The verdict on a solve: its status, its guarantee and its notes, from a few numbers.

No vector is read here, so one function serves a solve in NumPy, in JAX and over PETSc's ranks.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.laws import ErrorBar
from calsolve.linalg.methods.stop import CONFIDENCE, Flag, Stop
from calsolve.linalg.operators.matrix_free import ROUNDING
from calsolve.linalg.tracing import exported, is_traced, on_host, refuted, xp
from calsolve.linalg.vectors import Mask, Numbers, Values, divide

INEXACT = 1e-10
"""Products with a larger relative error than this void a guarantee."""


class Status(enum.StrEnum):
    """How a solve ended, from best to worst. A member equals its string."""

    CONVERGED = "converged"
    TRUNCATED = "truncated"
    TRACED = "traced"
    UNCERTIFIED = "uncertified"
    MAX_STEPS = "max_steps"
    ROUNDING_FLOOR = "rounding_floor"
    STAGNATED = "stagnated"
    INDEFINITE = "indefinite"
    BREAKDOWN = "breakdown"

    @property
    def ok(self) -> bool:
        """Whether no failure is known. Inside ``jit`` none is, so ask the posterior's ``ok``."""
        return SEVERITY[self] <= SEVERITY[Status.TRACED]


SEVERITY = {status: place for place, status in enumerate(Status)}
"""Each status as an integer, which JAX can hold."""
_FAILURES = {
    Flag.STAGNATED: Status.STAGNATED,
    Flag.INDEFINITE: Status.INDEFINITE,
    Flag.BREAKDOWN: Status.BREAKDOWN,
}
SOLVED_AGAIN = (
    "The ready calibration is not accurate enough for confidence={0}, so it was solved for again. "
    "To do that only once, make a new one, and pass confidence={0} to calibrate."
)
_AT_FLOOR = "Rounding keeps the solve from the accuracy asked for. Loosen the tolerance."
_OUT_OF_RANGE = (
    "The solution is too large or too small for float64, so there is no answer and no error bar. "
    "Scale A or b."
)
_INEXACT = (
    "No guarantee: products with A have a relative error near {:.0e}, as float32, finite "
    "differences or an inner solve give. The interval is widened by an estimate of that noise."
)
_NONLINEAR_NORM = (
    "No guarantee: at this answer, the operator that measures the error is linear only to a "
    "relative {:.0e}. For a nonlinear function of x, use post.propagate."
)
_NOT_NULL = (
    "No guarantee: A @ nullspace is small, but larger than rounding explains. If A is only nearly "
    "singular, its solution can lie far from this one, along nullspace; leave nullspace out. If "
    "it is singular, give nullspace and the entries of A to full precision."
)
_DEPENDENT = (
    "No guarantee: the solve went on from a step that its probes had chosen, and new probes to "
    "judge the answer could not be solved. Call certify with a new calibration."
)
_MISLEADING = (
    "The residual meets the tolerance, but the error is still about {:.0%} of the solution. A is "
    "ill-conditioned or badly scaled; use error_tol or error_rtol to stop on the error."
)
_PENALISED = (
    "Rows with a huge penalty make up nearly all of the solution's energy norm, so error_rtol asks "
    "little of the other rows. Use norm='euclidean', or eliminate those rows."
)
_NEAR_ZERO = "If the solution or its outputs can be zero, give error_tol beside error_rtol."


class Ending(NamedTuple):
    """How a run ended, with one value for each column.

    Attributes:
        flag: The method's own view, as a ``Flag``.
        meets_residual: Whether the true residual meets its tolerance, or ``None`` if it has none.
        size: The norm of the answer, or ``None`` if no relative tolerance needs it.
        advice: What to do after each kind of failure, in the words of the user's solver.
        is_solved: Whether the system is solved to rounding level.
        is_in_range: Whether float64 can hold the solution.
        is_mostly_penalty: Whether penalty rows make up nearly all of ``size``.
    """

    flag: Numbers
    meets_residual: Mask | None
    size: Numbers | None
    advice: Callable[[Status], str]
    is_solved: Mask = False
    is_in_range: Mask = True
    is_mostly_penalty: bool = False


class Evidence(NamedTuple):
    """All that the status, the guarantee and the notes of a solve are decided from.

    Attributes:
        stop: What was asked for.
        ending: How the run ended.
        nullspace_is_exact: Whether only rounding keeps A from mapping its null space to 0.
        noise, norm_noise: The relative error of the answer's product with A, and with the M or B
            of the norm.
        remarks: Notes that were made on the way.
        is_independent: Whether the probes chose no more than the step at which to stop.
    """

    calibration: Calibration
    bar: ErrorBar
    stop: Stop
    ending: Ending
    nullspace_is_exact: Mask
    noise: float = 0.0
    norm_noise: float = 0.0
    remarks: tuple[str, ...] = ()
    is_independent: Mask = True


class Judgement(NamedTuple):
    """An error bar with its verdict. ``is_exact`` says that it is guaranteed where it is valid.

    If the status is "traced", ``severity`` is the ``SEVERITY`` of the one that it turns out to be.
    """

    bar: ErrorBar
    is_exact: Mask
    status: Status
    notes: tuple[str, ...]
    severity: Values | None = None

    @property
    def ok(self) -> Mask:
        """Whether the solve did what was asked, and has an error bar."""
        if self.severity is None:
            return self.status.ok
        return self.severity <= SEVERITY[Status.TRACED]


def judge(evidence: Evidence) -> Judgement:
    """The status, the guarantee and the notes of a solve."""
    calibration, bar, stop, ending = evidence[:4]
    doubts = _doubts(evidence)
    is_sound = evidence.nullspace_is_exact & evidence.is_independent
    is_exact = calibration.guaranteed and not doubts and exported(is_sound)
    assumed = (bar.problem,) if bar.problem else calibration.notes
    notes = (*evidence.remarks, *assumed, *doubts)
    bar = on_host(bar._replace(valid=bar.valid & ending.is_in_range))
    severity = _severity(bar, stop, ending)
    if is_traced(severity, bar):
        return Judgement(bar, is_exact, Status.TRACED, notes, severity)

    status = list(Status)[int(severity)]
    if refuted(ending.is_in_range):
        bar = bar._replace(least=0.0)
        return Judgement(bar, is_exact, status, (_OUT_OF_RANGE, *evidence.remarks))
    if status == Status.ROUNDING_FLOOR:
        notes = (_AT_FLOOR, *notes)
    elif status in (Status.MAX_STEPS, *_FAILURES.values()):
        notes = (ending.advice(status), *notes)
    notes = (*notes, *_hints(evidence, ending, status))
    return Judgement(bar, is_exact, status, tuple(dict.fromkeys(notes)))


def require_use_for_confidence(stop: Stop, calibration: str) -> None:
    """Refuse a confidence that would change nothing. It does tighten the certificate of "radau"."""
    if stop.confidence != CONFIDENCE and not (stop.limits_error or calibration == "radau"):
        raise ValueError(
            "confidence is the chance of meeting error_tol or error_rtol, so pass one of those. "
            f"For a bound at that level, call error_bound({stop.confidence}) on the result."
        )


def meets_error(stop: Stop, bar: ErrorBar, size: Numbers | None) -> Mask:
    """Whether the bound meets the tolerance on the error, for an answer of norm ``size``."""
    bound = bar.upper(bar.law.quantile(stop.confidence))
    met: Mask = (bound <= stop.error_limit(lambda: size)) & (bound < np.inf)
    return met


def may_meet_error(stop: Stop, bar: ErrorBar, size: Numbers | None) -> Mask:
    """Whether the bound misses the tolerance, although a tighter one could meet it."""
    limit = stop.error_limit(lambda: size)
    is_near = (bar.lower(bar.law.quantile(0.05)) <= limit) & (bar.floor <= 3 * limit)
    may_meet: Mask = bar.valid & is_near & ~meets_error(stop, bar, size)
    return may_meet


def _doubts(evidence: Evidence) -> list[str]:
    """The reasons to withdraw a calibration's guarantee."""
    doubts = []
    calibration = evidence.calibration
    if evidence.stop.limits_error and calibration.stopping_note and not calibration.problem:
        doubts.append(calibration.stopping_note)
    if evidence.noise > INEXACT or _is_near_noise(evidence):
        doubts.append(_INEXACT.format(evidence.noise))
    if evidence.norm_noise > 1e-5:  # it moves the bound by about as much, so float32 passes
        doubts.append(_NONLINEAR_NORM.format(evidence.norm_noise))
    if refuted(evidence.nullspace_is_exact):
        doubts.append(_NOT_NULL)
    if refuted(evidence.is_independent):
        doubts.append(_DEPENDENT)
    return doubts


def _is_near_noise(evidence: Evidence) -> bool:
    """Whether products are inexact at all, and the error has come down to where that matters.

    The floor takes noise to be random. That of an inner solve is not, and can count for far more.
    """
    bar = evidence.bar
    return evidence.noise > ROUNDING and refuted(bar.law.typical >= 1000 * bar.floor)


def _severity(bar: ErrorBar, stop: Stop, ending: Ending) -> Values:
    """The ``SEVERITY`` of the worst status of any column. Each case overrules those before it."""
    met = ending.meets_residual
    if stop.limits_error:
        met = (True if met is None else met) & meets_error(stop, bar, ending.size)
    is_spent = ending.is_solved | (ending.flag == Flag.SOLVED) | (ending.flag == Flag.TOLERANCE)
    cases: list[tuple[Mask, Status]] = [
        *((ending.flag == flag, status) for flag, status in _FAILURES.items()),
        (is_spent, Status.ROUNDING_FLOOR),
        (ending.is_solved if met is None else met, Status.CONVERGED),
        (xp.logical_not(ending.is_in_range), Status.BREAKDOWN),
    ]
    each: Numbers = SEVERITY[Status.TRUNCATED if met is None else Status.MAX_STEPS]
    for holds, status in cases:
        each = xp.where(holds, SEVERITY[status], each)
    worst = xp.max(each)

    # With no bound to meet, steps and rounding are not to blame for missing it.
    excused = Status.ROUNDING_FLOOR if stop.limits_error else Status.UNCERTIFIED
    is_uncertified = ~xp.all(bar.valid) & (worst <= SEVERITY[excused])
    return xp.where(is_uncertified, SEVERITY[Status.UNCERTIFIED], worst)


def _hints(evidence: Evidence, ending: Ending, status: Status) -> list[str]:
    """Warnings that a tolerance does not mean what the user may think."""
    calibration, bar, stop = evidence[:3]
    hints = []
    trusts_residual = status == Status.CONVERGED and stop.rtol and stop.rtol <= 1e-3
    if trusts_residual and calibration.serves_any_iterate and ending.size is not None:
        error = bar.lower(bar.law.typical)
        size = np.where(ending.size > 0, ending.size, error)  # an answer of 0 is all error
        share = np.max(divide(error, size, size > 0))
        if share > max(0.01, 100 * stop.rtol):
            hints.append(_MISLEADING.format(share))
    if stop.error_rtol is not None:
        if ending.is_mostly_penalty:
            hints.append(_PENALISED)
        if status == Status.ROUNDING_FLOOR and stop.error_tol is None:
            hints.append(_NEAR_ZERO)
    return hints
