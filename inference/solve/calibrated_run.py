"""A run together with its calibration, which is learnt either before it or after it."""

import dataclasses
from typing import cast

import numpy as np

from calsolve.inference.core.calibration import FromMatrix
from calsolve.inference.core.judgement import SOLVED_AGAIN
from calsolve.inference.core.laws import Draws, ErrorBar
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.system import System
from calsolve.inference.priors.from_examples import FromExamples
from calsolve.inference.priors.kept_probes import kept_probes
from calsolve.inference.priors.plan import Plan
from calsolve.inference.priors.probes import Probes
from calsolve.inference.solve.evidence import CalibratedRun
from calsolve.inference.solve.stopping import probes_by_cost, run_to_error
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.segments import run_to_end
from calsolve.linalg.methods.stop import CONFIDENCE, Stop
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.vectors import Mask

DEFAULT_RTOL = 1e-5


def learn_then_run(method: Method, system: System, stop: Stop, plan: Plan) -> CalibratedRun:
    """For a calibration that is learnt from the matrix, and may stop the run."""
    applies: Mask = True
    if plan.ready:
        applies = plan.ready.require_preconditioner(method.preconditioner)
    calibration = _learnt(method, system, stop, plan)
    method = calibration.attach_monitor(method)
    if stop.limits_error and not calibration.problem:
        outcome = run_to_error(method, system, stop, calibration, plan.options)
    else:
        if stop.limits_error:  # there is no bound to meet
            stop = stop.replace(rtol=stop.rtol or DEFAULT_RTOL, error_tol=None, error_rtol=None)
        if stop.has_callback and calibration.has_gauge:
            stop = stop.replace(gauge=calibration.gauge(system.b_for(method), stop.confidence))
        solved = _run(method, system, stop, plan.options.norm)
        outcome = CalibratedRun(solved, calibration, calibration.error_bar(solved))
    if plan.ready and calibration is not plan.ready:
        outcome = outcome._replace(remarks=(SOLVED_AGAIN.format(stop.confidence),))
    return outcome._replace(bar=outcome.bar._replace(valid=outcome.bar.valid & applies))


def _learnt(method: Method, system: System, stop: Stop, plan: Plan) -> FromMatrix:
    if plan.ready:
        ready = cast(FromMatrix, plan.ready)
        is_asked = stop.limits_error or stop.confidence != CONFIDENCE
        return ready.tightened(method, stop.confidence) if is_asked else ready
    if plan.kind is not Probes:
        return cast(FromMatrix, plan.kind.learn_and_count(method, plan.options))
    if stop.limits_error:
        return probes_by_cost(method, system, plan.options)
    return kept_probes(method, plan.options)


def run_then_learn(method: Method, system: System, stop: Stop, plan: Plan) -> CalibratedRun:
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
        if calibration.problem and len(parts) > 1:  # then no column gets an error bar
            return CalibratedRun(
                solved, calibration, ErrorBar(Draws(np.ones((1, solved.b.shape[1]))))
            )
        seen.append((part.run, part.user_features))
        bars.append(bar._replace(valid=bar.valid & applies))
    run, features = solved.joined(seen)
    whole = dataclasses.replace(solved, cap=parts[-1].cap, run=run, user_features=features)
    return CalibratedRun(whole, calibration, solved.joined_bars(bars))


def _run(method: Method, system: System, stop: Stop, norm: NormSpec) -> Solved:
    b = system.b_for(method)
    method, run = run_to_end(method, b, system.x0, stop)
    return Solved(method, b, system.x0, stop.steps, run, None, norm)
