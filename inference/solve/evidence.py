"""Reading the evidence for a verdict off a finished solve."""

import functools
from typing import NamedTuple

import numpy as np

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.judgement import Ending, Evidence, Status
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.from_examples import FromExamples
from calsolve.inference.priors.kept_probes import spare_probes
from calsolve.inference.priors.probes import Probes
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.segments import meets_residual
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators.scaling import balancing_weights
from calsolve.linalg.tracing import confirmed, is_traced, xp
from calsolve.linalg.vectors import Mask, Values, along_rows, norm

SMALLEST = 1e-300
"""The norm below which the entries of a solution lose their digits to underflow."""
_SETTLED = (
    "The system is solved to rounding level, where this model has nothing to say. The upper bound "
    "is from probes."
)


class CalibratedRun(NamedTuple):
    """A finished run, with the error bar that its calibration gives before any checks.

    ``is_independent`` and ``remarks`` are as in ``Evidence``.
    """

    solved: Solved
    calibration: Calibration
    bar: ErrorBar
    is_independent: Mask = True
    remarks: tuple[str, ...] = ()


def evidence_of(
    outcome: CalibratedRun, stop: Stop, applies: Mask = True, remarks: tuple[str, ...] = ()
) -> Evidence:
    """The evidence on a solve. ``applies`` is the verdict of checks on traced values."""
    solved, calibration, bar = outcome[:3]
    remarks += outcome.remarks
    bar = _checked_bar(solved, calibration, bar, applies)
    if isinstance(calibration, FromExamples) and confirmed(bar.valid):
        remarks += calibration.remarks_on(solved)
    return Evidence(
        calibration,
        bar,
        stop,
        _ending(solved, calibration, stop),
        solved.method.matrix.nullspace_is_exact,
        solved.noise,
        _noise_of_norm(solved, calibration),
        remarks,
        outcome.is_independent,
    )


def _noise_of_norm(solved: Solved, calibration: Calibration) -> float:
    """How far a user's operator for the norm is from linear, at the iterate and around it.

    A threshold in a function of the outputs can lie between the iterate and the solution.
    """
    operator, x = solved.norm_spec.given, solved.run.x
    if operator is None or operator.entries is not None or solved.traced:
        return 0.0
    points = [x]
    if isinstance(calibration, Probes) and calibration.guard:
        euclidean = calibration.guard.error_bar(solved)
        reach = euclidean.upper(euclidean.law.quantile(0.99))
        points += [x + reach, x - reach]
    return max(map(operator.noise_at, points))


def _checked_bar(
    solved: Solved, calibration: Calibration, bar: ErrorBar, applies: Mask
) -> ErrorBar:
    """The bar, made void or replaced where the calibration's assumptions cannot hold."""
    run = solved.run
    valid = applies & bar.valid & (calibration.problem is None) & xp.isfinite(run.x_norm)
    zero = (run.b_norm == 0) & (run.x_norm == 0)
    if calibration.needs_definite:  # what one column finds out about A holds for all
        valid = valid & xp.all(run.flag != Flag.INDEFINITE)
    if not calibration.serves_any_iterate:
        valid = valid & (run.flag < Flag.STAGNATED) | zero
    bar = bar._replace(
        floor=xp.where(zero, 0.0, bar.floor),
        valid=valid,
        problem=calibration.problem or bar.problem,
        settled=zero,
    )
    if calibration.sees_rounding or is_traced(run, bar):
        return bar
    return _settled_bar(solved, bar) if np.any(solved.at_rounding_level & ~zero) else bar


def _settled_bar(solved: Solved, bar: ErrorBar) -> ErrorBar:
    """Bound the columns that are solved to rounding level by probes, in place of the model.

    A tiny residual alone would not do: the error can be the condition number times larger.
    """
    matrix, run, done = solved.method.matrix, solved.run, solved.at_rounding_level
    if matrix.adjoint is None:
        return bar
    probes = spare_probes(solved.method, solved.norm_spec)
    check = probes.error_bar(solved)
    bound = check.law.quantile(0.999) + check.floor
    if solved.norm_spec.name == "energy":  # eᵀAe ≤ ‖e‖‖r‖
        terms = norm(matrix.magnitudes(run.x)) + run.b_norm
        residual = run.residual_norm + 4 * solved.noise * terms
        bound = np.sqrt(bound) * np.sqrt(residual)
    return bar._replace(
        floor=np.where(done, bound, bar.floor),
        valid=np.where(done, check.valid, bar.valid),
        problem=probes.problem or (_SETTLED if np.all(done) else bar.problem),
        settled=done,
    )


def _ending(solved: Solved, calibration: Calibration, stop: Stop) -> Ending:
    solved = solved.detached() if solved.traced else solved
    run = solved.run
    size = None
    if stop.error_rtol is not None or (stop.rtol and calibration.serves_any_iterate):
        size = run.x_norm if calibration.norm == "euclidean" else solved.norm.of(run.x)
    met = meets_residual(solved.method.matrix, solved.b, run, stop)
    return Ending(
        run.flag,
        met if stop.has_tolerance else None,
        size,
        functools.partial(_advice, solved.method, calibration),
        solved.at_rounding_level,
        _is_in_range(solved),
        stop.error_rtol is not None and _is_mostly_penalty(solved),
    )


def _is_in_range(solved: Solved) -> Values:
    """Whether the solution neither overflowed nor underflowed. Divergence is another matter."""
    run = solved.run
    fits: Values = xp.isfinite(run.x_norm) | (run.flag >= Flag.STAGNATED)
    tiny = (run.x_norm < SMALLEST) & (run.b_norm > 0) & (run.steps > 0)
    if confirmed(~tiny):
        return fits
    return fits & ~(tiny & (run.b_norm / solved.method.matrix.row_sizes.max() < SMALLEST))


def _is_mostly_penalty(solved: Solved) -> bool:
    matrix, x = solved.method.matrix, solved.run.x
    if solved.norm_spec.name != "energy" or solved.traced or not matrix.may_be_uneven:
        return False
    light = along_rows(balancing_weights(matrix.row_sizes), x) * x
    return bool(np.any(solved.norm.of(x) > 10 * solved.norm.of(light)))


def _advice(method: Method, calibration: Calibration, status: Status) -> str:
    """What to do after a failure. It suspects the preconditioner, or names one that may help."""
    if status == Status.INDEFINITE:
        fault = "A or the preconditioner is not positive definite"
        if calibration.needs_definite:
            return f"{fault}, as {calibration.name!r} needs. Leave out calibration and method."
        return f"{fault}. Use method='minres' or 'gmres'."
    remedy = "use a preconditioner"
    if method.matrix.original.entries is not None:
        remedy += ", such as 'amg'" if method.solver.name in ("cg", "minres") else ", such as 'ilu'"
    if method.preconditioner is not None:
        remedy = "try another preconditioner or none, since the preconditioner may not suit A"
    elif method.matrix.jacobi and "preconditioner" in method.solver.accepts:
        sizes = np.abs(np.asarray(method.matrix.diagonal))
        if sizes.max() > 10 * sizes.min():
            remedy = "pass preconditioner='jacobi', since the diagonal of A varies widely"
    if status == Status.MAX_STEPS:
        return f"The tolerance was not met. Raise steps, or {remedy}."
    if status == Status.STAGNATED:
        return (
            "The residual stopped falling. A may be singular, and need a nullspace. If it is not, "
            f"{remedy}. GMRES may also need a larger restart."
        )
    return (
        f"The iteration diverged or broke down. A may be singular. If it is not, use "
        f"method='gmres', or {remedy}."
    )
