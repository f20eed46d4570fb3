"""A run together with its calibration, which is learnt either before it or after it."""

import dataclasses
from typing import cast

import numpy as np

from calsolve.inference.core.calibration import Calibration, FromMatrix
from calsolve.inference.core.judgement import meets_error
from calsolve.inference.core.laws import Draws, ErrorBar
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.system import System
from calsolve.inference.priors.from_examples import FromExamples
from calsolve.inference.priors.kept_probes import kept_probes
from calsolve.inference.priors.plan import Plan
from calsolve.inference.priors.probes import Probes
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.segments import run_to_end
from calsolve.linalg.methods.solver import Run
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.vectors import Mask, is_complex

DEFAULT_RTOL = 1e-5


def learn_then_run(
    method: Method, system: System, stop: Stop, plan: Plan
) -> tuple[Solved, Calibration, ErrorBar]:
    """For a calibration that is learnt from the matrix, and may stop the run."""
    learn = kept_probes if plan.kind is Probes else plan.kind.learn_and_count
    calibration = cast(FromMatrix, plan.ready or learn(method, plan.options))
    applies = calibration.require_preconditioner(method.preconditioner) if plan.ready else True
    if calibration.problem and stop.limits_error:  # there is no bound to meet
        stop = stop.replace(rtol=stop.rtol or DEFAULT_RTOL, error_tol=None, error_rtol=None)
    solved = _run(calibration.attach_monitor(method), system, stop, plan.options.norm, calibration)
    bar = calibration.error_bar(solved)
    return solved, calibration, bar._replace(valid=bar.valid & applies)


def run_then_learn(
    method: Method, system: System, stop: Stop, plan: Plan
) -> tuple[Solved, Calibration, ErrorBar]:
    """For a calibration that is learnt from solves like this one, and so needs its length.

    Under a tolerance, columns can differ in length, and each length gets a calibration of its own.
    The longest is returned. A ready calibration has one length, which all columns then take.
    """
    solved = _run(method, system, stop, plan.options.norm)
    parts = solved.by_length()
    if plan.ready and len(parts) > 1:
        stop = Stop(parts[-1].cap)
        solved = _run(solved.method.repeating(stop.steps), system, stop, plan.options.norm)
        parts = [solved]

    seen, bars = [], []
    for part in parts:
        alike = part.method.repeating(part.cap)
        if stop.has_tolerance and alike.is_observed:  # the signs of progress depend on the length
            signs = alike.run(part.b, part.x0, part.cap).findings
            part = dataclasses.replace(part, run=part.run.replace(findings=signs))
        calibration = cast(
            FromExamples, plan.ready or plan.kind.learn_and_count(alike, plan.options)
        )
        applies: Mask = True
        if plan.ready and not (stop.has_tolerance and part.is_solved):
            applies = calibration.require_solve(alike, part.cap)
        part = calibration.add_features(part, plan.options.A)
        bar = calibration.error_bar(part)
        if calibration.problem and len(parts) > 1:  # which leaves no column an error bar
            return solved, calibration, ErrorBar(Draws(np.ones((1, solved.b.shape[1]))))
        seen.append((part.run, part.user_features))
        bars.append(bar._replace(valid=bar.valid & applies))
    run, features = solved.joined(seen)
    whole = dataclasses.replace(solved, cap=parts[-1].cap, run=run, user_features=features)
    return whole, calibration, solved.joined_bars(bars)


def _run(
    method: Method,
    system: System,
    stop: Stop,
    norm: NormSpec,
    calibration: FromMatrix | None = None,
) -> Solved:
    """The finished solve. A tolerance on the error is checked against the calibration's bound."""
    b, x0 = system.b, system.x0
    if method.is_complex or is_complex(x0):
        b = b.astype(complex)

    def as_solved(method: Method, run: Run) -> Solved:
        return Solved(method, b, x0, stop.steps, run, None, norm)

    if calibration is None or not stop.limits_error:
        return as_solved(*run_to_end(method, b, x0, stop))

    def is_accurate(method: Method, run: Run) -> Mask:
        size = None if stop.error_rtol is None else stop.norm.of(run.x)
        return meets_error(stop, calibration.error_bar(as_solved(method, run)), size)

    stop = stop.replace(gauge=calibration.gauge(b), norm=norm.on(method.matrix))
    return as_solved(*run_to_end(method, b, x0, stop, is_accurate))
