"""Running a method until its true residual meets the tolerances, or changing to another one."""

import dataclasses
from collections.abc import Callable

import numpy as np

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.system import System
from calsolve.linalg.deferred import jax, jnp
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.refinement import is_hidden_by_heavy_rows
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.tracing import concrete_unless, is_traced
from calsolve.linalg.vectors import Values

LEVEL = 0.95
"""The level of the bound that a tolerance on the error is compared with."""
RESTARTS = 3


def run_until(
    method: Method, system: System, stop: Stop, norm: NormSpec, calibration: Calibration | None
) -> Solved:
    """Run a method on a system, with a calibration's bound on the error if it is to stop on that.

    If rounding ended the run too soon and the calibration can follow, the method starts again from
    where it stopped.
    """
    b, x0 = system.b, system.x0
    if calibration and stop.limits_error:
        stop = stop.replace(gauge=calibration.gauge(b), norm=norm.on(method.matrix))
    solved = Solved(method, b, x0, stop.steps, method.run(b, x0, stop), None, norm)
    if not (calibration and calibration.can_stop()) or method.fixed:
        return solved
    for _ in range(RESTARTS):
        if not _ended_too_soon(solved, stop, calibration):
            break
        old = solved.run
        new = method.run(b, old.x, stop.halved().replace(steps=stop.steps - int(old.steps.max())))
        total = new.replace(steps=old.steps + new.steps, products=old.products + new.products)
        solved = dataclasses.replace(solved, run=total)
    return solved


def _ended_too_soon(solved: Solved, stop: Stop, calibration: Calibration) -> bool:
    """Whether the method's recurrence claimed for some column what the true residual denies.

    It can claim a tolerance near rounding level. After a start far from the solution, it can also
    claim to have solved the system while the rounding of that start is still in the iterate.
    """
    if is_traced(flag := solved.run.flag):
        return False
    unsolved = (flag == Flag.SOLVED) & (solved.x0 is not None)
    unsolved = unsolved & ~solved.at_rounding_level if np.any(unsolved) else unsolved
    claims = unsolved | (flag == Flag.TOLERANCE)
    if not (stop.has_tolerance and np.any(claims)):
        return bool(np.any(claims))
    bar = calibration.error_bar(solved) if stop.limits_error else None
    return bool(np.any(claims & ~meets(solved, stop, bar)))


def meets(solved: Solved, stop: Stop, bar: ErrorBar | None) -> Values:
    """Whether each column meets the tolerances, by its true residual and its error bar."""
    run, limit = solved.run, stop.residual_limit(solved.run.b_norm)
    met: Values = np.asarray(limit is None or run.residual_norm <= limit)
    if (hidden := is_hidden_by_heavy_rows(solved.method.matrix, solved.b, run, stop)).any():
        met = met & (~hidden | solved.at_rounding_level)
    if stop.limits_error and bar is not None:
        met = met & meets_error(stop, bar, lambda: solved.norm.of(run.x))
    return met


def meets_error(stop: Stop, bar: ErrorBar, x_size: Callable[[], Values]) -> Values:
    """Whether the bound meets the error's tolerance. ``x_size`` gives the iterate's norm."""
    met: Values = bar.upper(bar.law.quantile(LEVEL)) <= stop.error_limit(x_size)
    return met


def switch_if_indefinite(
    method: Method, attempt: Callable[[Method], Solved]
) -> tuple[Solved, tuple[str, ...]]:
    """The first attempt that does not end as indefinite, and a note if the method changed."""
    first = attempt(method)
    failed = first.run.flag == Flag.INDEFINITE
    if not (method.finds_indefinite(first.cap) if first.traced else np.any(failed)):
        return first, ()
    with concrete_unless(method.solver):
        following = method.successor()
    if first.run.findings is not None:
        following = following.observed(first.cap)
    solved, _ = switch_if_indefinite(following, attempt)
    run = solved.run.replace(products=solved.run.products + first.run.products)
    if first.traced:  # which columns fail is not known yet
        # One that converged is replaced too, since its derivative needs a method that applies.
        kept = first.run.flag == Flag.RUNNING
        if first.run.findings is not None:  # the two methods report different signs of progress
            return first, ()
        run = jax.tree.map(lambda new, old: jnp.where(kept, old, new), run, first.run)
    name = solved.method.solver.name
    note = (
        f"CG found that A or the preconditioner is not positive definite, so the solve used "
        f"{name.upper()}. Pass method={name!r} to start with it."
    )
    return dataclasses.replace(solved, run=run), (note,)
