"""``run_to_end``: run a method, and run it again for as long as that is the way to finish.

One unbroken run is a segment. A solve takes another for one of three reasons:

- Penalty rows hid the others from the method's norms. The next segment solves for those others.
- Rounding made the method's recurrence claim what the true residual denies. The next segment
  starts from the iterate.
- CG found A to be indefinite, and was not the user's choice. The next method starts afresh.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from calsolve.linalg.deferred import jax, jnp
from calsolve.linalg.methods.refinement import (
    at_rounding_level,
    is_hidden_by_heavy_rows,
    refine,
    with_iterate,
)
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.solver import Run
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import concrete_unless, confirmed, is_traced, xp
from calsolve.linalg.vectors import Mask, Values, norm

if TYPE_CHECKING:
    from calsolve.linalg.methods.binding import Method

ErrorTest: TypeAlias = Callable[["Method", Run], Mask]
RESTARTS = 3


def run_to_end(
    method: "Method", b: Values, x0: Values | None, stop: Stop, meets_error: ErrorTest | None = None
) -> tuple["Method", Run]:
    """Solve for b, shaped (n,) or (n, j), from ``x0`` or zero.

    Args:
        meets_error: For a tolerance on the error, whether each column of a run meets it by its
            true residual.

    Returns:
        The method that finished, and its run, whose ``restarts`` record the segments. The iterate
        has no part in the null space, and a traced one has its derivative.
    """
    x0 = None if x0 is None else method.matrix.project(x0)
    first = _with_restarts(method, b, x0, stop, meets_error)
    if not (method.may_switch and _finds_indefinite(method, first, stop)):
        return method, first
    if is_traced(first) and first.findings is not None:
        return method, first  # the two methods would report different signs of progress

    with concrete_unless(method.solver):
        following = method.successor()
    if is_traced(first):
        # Which columns fail is not known yet. One that converged is replaced too, since its
        # derivative needs a method that applies.
        following, second = run_to_end(following, b, x0, stop, meets_error)
        second = second.replace(products=first.products + second.products)
        kept = first.flag == Flag.RUNNING
        return following, jax.tree.map(lambda new, old: jnp.where(kept, old, new), second, first)

    is_resumed = _had_met_tolerance(first)
    if stop.limits_error and is_resumed.any():
        stop = stop.halved()  # a margin for the new probes that will judge it
    stop = stop.replace(taken=stop.taken + first.steps)
    following, second = run_to_end(following, b, x0, stop, meets_error)
    return following, second.replace(
        products=first.products + second.products, is_resumed=is_resumed | second.is_resumed
    )


def _had_met_tolerance(result: Run) -> Values:
    met: Values = (result.flag == Flag.TOLERANCE) | result.is_resumed
    return met


def _with_restarts(
    method: "Method", b: Values, x0: Values | None, stop: Stop, meets_error: ErrorTest | None
) -> Run:
    result = _from(method, b, x0, stop)
    if method.fixed or is_traced(result):
        return result
    for _ in range(RESTARTS):
        if not _ended_too_soon(method, b, x0, result, stop, meets_error):
            break
        x0 = result.x
        left = stop.halved().replace(
            steps=stop.steps - int(result.steps.max()), taken=stop.taken + result.steps
        )
        later = _from(method, b, x0, left)
        later = later.replace(is_resumed=_had_met_tolerance(result) | later.is_resumed)
        result = result.followed_by(later, result.residual)
    return result


def _ended_too_soon(
    method: "Method",
    b: Values,
    x0: Values | None,
    result: Run,
    stop: Stop,
    meets_error: ErrorTest | None,
) -> bool:
    """Whether rounding ended some column before its true residual meets what was asked.

    Near rounding level, a recurrence can claim a tolerance. It can also run out before probes are
    content, where a restart would still gain. After a start far from the solution, a method can run
    out of progress while the rounding of that start is still in the iterate.
    """
    suspect = result.flag == Flag.TOLERANCE
    has_probes = stop.gauge is not None and stop.gauge.probes is not None
    if stop.limits_error and has_probes and result.restarts is None:
        suspect |= result.flag == Flag.SOLVED
    if x0 is not None and np.any(result.flag > Flag.TOLERANCE):
        was_far = norm(x0) > 1e3 * result.x_norm
        spent = (result.flag == Flag.SOLVED) | (result.flag == Flag.STAGNATED) & was_far
        suspect |= spent & ~at_rounding_level(method.matrix, b, result)
    if stop.has_tolerance and np.any(suspect):
        met = meets_residual(method.matrix, b, result, stop)
        suspect &= ~(met & meets_error(method, result) if meets_error else met)
    return bool(np.any(suspect) and np.all(np.isfinite(result.x_norm)))


def _from(method: "Method", b: Values, x0: Values | None, stop: Stop) -> Run:
    """A run from ``x0`` that goes on past penalty rows."""
    matrix, solver = method.matrix, method.solver
    if method.fixed is None and is_traced(solver, b, x0, stop):
        from calsolve.linalg.methods.derivatives import traced_run  # which imports JAX

        result = traced_run(matrix, method.preconditioner, solver, b, x0, stop)
    else:
        result = run(solver, b, x0, stop)
        if not is_traced(result):
            result = refine(matrix, solver, b, result, stop).run
    if matrix.nullspace is None:
        return result
    result = with_iterate(matrix, b, result, matrix.project(result.x))
    return result.replace(products=result.products + 1)


def _finds_indefinite(method: "Method", result: Run, stop: Stop) -> bool:
    """Whether the run showed A or M to be indefinite. For a traced one, a trial run has to tell."""
    if not is_traced(result):
        return bool(np.any(result.flag == Flag.INDEFINITE))
    if is_traced(method.solver):
        return False
    with concrete_unless():
        trial = run(method.solver, fixed_vector(method.matrix.n, 1), None, Stop(stop.steps, 1e-8))
    return bool(trial.flag == Flag.INDEFINITE)


def meets_residual(matrix: Matrix, b: Values, result: Run, stop: Stop) -> Values:
    """Whether each column's true residual meets its tolerance, if it has one."""
    limit = stop.residual_limit(result.b_norm)
    met: Values = xp.asarray(limit is None or result.residual_norm <= limit)
    if confirmed(~(hidden := is_hidden_by_heavy_rows(matrix, b, result, stop))):
        return met
    return met & (~hidden | at_rounding_level(matrix, b, result))
