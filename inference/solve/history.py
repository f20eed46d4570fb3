"""The error interval against the step."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calsolve.inference.core.judgement import judge
from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.kept_probes import spare_probes
from calsolve.inference.solve.evidence import CalibratedRun, evidence_of
from calsolve.inference.solve.posterior import Posterior
from calsolve.linalg import checks
from calsolve.linalg.methods.refinement import with_iterate
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.solver import Solver
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.monitors.snapshots import Snapshots
from calsolve.linalg.types import ArrayLike
from calsolve.linalg.vectors import Values

POINTS = 25


class History(NamedTuple):
    """One row per step count, and one column per right-hand side, in the norm of that name."""

    norm: str
    steps: Values
    low: Values
    high: Values
    error: Values | None


def history(post: Posterior, level: float, truth: ArrayLike | None = None) -> History:
    """Intervals for the iterates that the solve went through.

    They come from probes whatever the posterior's calibration, since only probes serve every step.
    Those that must be solved for now are Euclidean, unless the user gave a matrix for the norm.
    """
    solved, probes = post._solved, post.calibration
    post.error_bound()  # which refuses a solve that has no calibration
    solved.method.require_unchanged()
    solved.norm_spec.require_unchanged()
    if not probes.serves_any_iterate:
        probes = spare_probes(solved.method, probes.norm_spec)
        solved = replace(solved, norm_spec=probes.norm_spec)
    steps = np.unique(np.linspace(0, post.steps, POINTS).round().astype(int))
    exact = None if truth is None else checks.initial_guess(truth, solved.b, "truth")
    columns = [_iterates(column, steps) for column in solved.columns()]
    rows = []
    for x in np.stack(columns, -1).reshape(len(steps), *solved.b.shape):
        early = replace(solved, run=with_iterate(solved.method.matrix, solved.b, solved.run, x))
        evidence = evidence_of(CalibratedRun(early, probes, probes.error_bar(early)), Stop(0))
        low, high = Posterior(early, probes, judge(evidence)).error_interval(level)
        rows.append([low, high, high if exact is None else solved.norm.of(exact - x)])
    low, high, error = np.array(rows).reshape(len(steps), 3, -1).swapaxes(0, 1)
    return History(probes.norm, steps, low, high, None if exact is None else error)


def _iterates(solved: Solved, steps: Values) -> Values:
    """One column's iterate after each of ``steps``, in rows, by running each segment again."""
    matrix, end = solved.method.matrix, solved.run
    x0 = 0 * solved.b if solved.x0 is None else matrix.project(solved.x0)
    segments = [(0, x0, solved.first_residual)]
    if end.restarts:
        segments += zip(*end.restarts, strict=True)
    lasts = [first for first, _, _ in segments[1:]] + [end.steps]

    iterates = np.tile(end.x, (len(steps), 1))
    for (first, x, residual), last in zip(segments, lasts, strict=True):
        if np.any(inside := (first <= steps) & (steps < last)):
            changes = _changes(solved.method.solver, residual, (steps[inside] - first).tolist())
            iterates[inside] = matrix.project((x + changes).T).T
    return iterates


def _changes(solver: Solver, residual: Values, steps: list[int]) -> Values:
    """The iterates for Ax = ``residual`` from zero: of one watched run, if the method allows."""
    if not solver.has_iterates:
        return np.array([run(solver, residual, None, Stop(m, floor=0.0)).x for m in steps])
    watched = solver.replace(monitor=Snapshots(tuple(steps)))
    changes: Values = run(watched, residual, None, Stop(steps[-1], floor=0.0)).findings
    return changes
