"""From a finished solve to a posterior: its error bar, its status and its notes."""

import numpy as np

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.solved import ADVICE, Solved, Status, worst
from calsolve.inference.priors.probes import spare_probes
from calsolve.inference.solve.posterior import Posterior
from calsolve.inference.solve.running import meets
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators.scaling import balancing_weights
from calsolve.linalg.tracing import exported, is_traced, on_host, refuted, xp
from calsolve.linalg.vectors import Mask, along_rows, divide, norm

INEXACT = 1e-10
"""Products with a larger relative error than this void a guarantee."""
_INEXACT = (
    "No guarantee: products with A have a relative error near {:.0e}, as in float32. The interval "
    "is widened by an estimate of that noise."
)
NOT_NULL = (
    "No guarantee: A @ nullspace is small, but larger than rounding explains. If A is only nearly "
    "singular, its solution can lie far from this one, along nullspace; leave nullspace out. If "
    "it is singular, give nullspace and the entries of A to full precision."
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
_SETTLED = (
    "The system is solved to rounding level, where this model has nothing to say. The upper bound "
    "is from probes."
)


def conclude(
    solved: Solved,
    calibration: Calibration,
    stop: Stop,
    applies: Mask = True,
    remarks: tuple[str, ...] = (),
) -> Posterior:
    """Put an error bar on a solve. ``applies`` may be a traced verdict on the calibration."""
    bar = _error_bar(solved, calibration, applies)
    notes = [*remarks, *([bar.problem] if bar.problem else calibration.notes)]
    doubts = [calibration.stopping_note] if stop.limits_error and calibration.stopping_note else []
    if (precision := solved.method.matrix.precision) > INEXACT:
        doubts.append(_INEXACT.format(precision))
    singular = solved.method.matrix.nullspace_is_exact
    doubts += [NOT_NULL] * refuted(singular)
    exact = calibration.guaranteed and not doubts and exported(singular)
    if is_traced(solved.run, bar):
        return Posterior(solved, bar, exact, calibration, Status.TRACED, (*notes, *doubts))

    statuses = solved.statuses(meets(solved, stop, bar) if stop.has_tolerance else None)
    status = worst(statuses, bar.valid, stop.limits_error)
    notes = [ADVICE[status], *notes] if status in ADVICE else notes
    if (
        status == Status.CONVERGED
        and calibration.serves_any_iterate
        and stop.rtol
        and stop.rtol <= 1e-3
    ):
        size = (
            solved.run.x_norm if calibration.norm == "euclidean" else solved.norm.of(solved.run.x)
        )
        share = divide(bar.lower(bar.law.quantile(0.5)), size, size > 0).max()
        doubts += [_MISLEADING.format(share)] * bool(share > max(0.01, 100 * stop.rtol))
    if stop.error_rtol is not None:
        doubts += [_PENALISED] * _is_mostly_penalty(solved)
        doubts += [_NEAR_ZERO] * (status == Status.ROUNDING_FLOOR and stop.error_tol is None)
    return Posterior(solved, on_host(bar), exact, calibration, status, (*notes, *doubts))


def _is_mostly_penalty(solved: Solved) -> bool:
    matrix, x = solved.method.matrix, solved.run.x
    if solved.norm_spec.name != "energy" or not matrix.may_be_uneven:
        return False
    light = along_rows(balancing_weights(matrix.row_sizes), x) * x
    return bool(np.any(solved.norm.of(x) > 10 * solved.norm.of(light)))


def _error_bar(solved: Solved, calibration: Calibration, applies: Mask) -> ErrorBar:
    """The calibration's own bar, made void or replaced where its assumptions cannot hold."""
    bar, run = calibration.error_bar(solved), solved.run
    valid = applies & bar.valid & (calibration.problem is None)
    zero = (run.b_norm == 0) & (run.x_norm == 0)
    if not calibration.serves_any_iterate:
        valid = valid & (run.flag < Flag.STAGNATED) | zero
    problem = calibration.problem or bar.problem
    bar = bar._replace(
        floor=xp.where(zero, 0.0, bar.floor), valid=valid, problem=problem, settled=zero
    )
    if calibration.sees_rounding or is_traced(run, bar):
        return bar
    return _settle(solved, bar) if np.any(solved.at_rounding_level & ~zero) else bar


def _settle(solved: Solved, bar: ErrorBar) -> ErrorBar:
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
        residual = run.residual_norm + 4 * matrix.precision * terms
        bound = np.sqrt(bound) * np.sqrt(residual)
    valid = np.where(done, check.valid, bar.valid)
    problem = probes.problem or (_SETTLED if np.all(done) else bar.problem)
    return ErrorBar(bar.law, np.where(done, bound, bar.floor), valid, problem, done)
