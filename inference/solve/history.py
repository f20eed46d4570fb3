"""The error interval against the step."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.probes import spare_probes
from calsolve.inference.solve.conclusion import conclude
from calsolve.inference.solve.posterior import Posterior
from calsolve.linalg import checks
from calsolve.linalg.methods.refinement import with_iterate
from calsolve.linalg.methods.solver import Run
from calsolve.linalg.methods.stop import Flag, Stop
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
    """Intervals from shorter runs of the same solve.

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
    rows = []
    for m, run in zip(steps.tolist(), _shorter_runs(solved, steps.tolist()), strict=True):
        low, high = conclude(replace(solved, cap=m, run=run), probes, Stop(m)).error_interval(level)
        rows.append([low, high, high if exact is None else solved.norm.of(exact - run.x)])
    low, high, error = np.array(rows).reshape(len(steps), 3, -1).swapaxes(0, 1)
    return History(probes.norm, steps, low, high, None if exact is None else error)


def _shorter_runs(solved: Solved, steps: list[int]) -> Iterator[Run]:
    """The solve as it stood after each of ``steps``: from one watched run, if the method allows."""
    method, matrix, b, x0 = solved.method, solved.method.matrix, solved.b, solved.x0
    if (
        not method.solver.has_iterates or matrix.may_be_uneven
    ):  # penalty rows make a run start again
        yield from (method.run(b, x0, m) for m in steps)
        return
    end = method.watched_by(Snapshots(tuple(steps))).run(b, x0, steps[-1])
    for m, change in zip(steps, end.findings, strict=True):
        x, going = matrix.project(change if x0 is None else x0 + change), m < end.steps
        run = with_iterate(matrix, b, end, np.where(going, x, end.x))
        yield run.replace(
            steps=np.minimum(m, end.steps), flag=np.where(going, Flag.RUNNING, end.flag)
        )
