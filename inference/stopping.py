"""Running a method until its tolerances are met by the true residual."""

import jax
import numpy as np

from calsolve.inference.priors.probes import Probes
from calsolve.inference.solved import Solved, Tolerance
from calsolve.linalg.methods import Method
from calsolve.linalg.pytree import is_traced, namespace
from calsolve.linalg.solver import Flag, Run, Stop, run
from calsolve.linalg.vectors import Values, norm

LEVEL = 0.95
"""The level of the bound that ``error_tol`` is compared with."""
STOPPING_LEVEL = 0.99
"""The level that ends the iteration. Checking at every step gives the probes many chances to read
low, so stopping at ``LEVEL`` itself misses the tolerance more than one time in twenty."""
RESTARTS = 3


def run_until(
    method: Method,
    b: Values,
    x0: Values | None,
    cap: int,
    tolerance: Tolerance,
    probes: Probes | None = None,
) -> Solved:
    """Take ``cap`` steps, or fewer if the tolerance is met first.

    Near rounding level, a recurrence can claim a tolerance that the true residual misses. With
    probes, which serve any iterate, the method then starts again from where it stopped.
    """
    if not tolerance.given:
        return Solved(method, b, x0, cap, _on_host(method.run(b, x0, cap)))
    stop = _stop(cap, norm(b), tolerance, probes)
    solved = Solved(method, b, x0, cap, _on_host(run(method.solver, b, x0, stop)))
    for _ in range(RESTARTS if probes and not solved.traced and not method.fixed else 0):
        old, met = solved.run, meets(solved, tolerance, probes)
        if not np.any(~met & (old.flag == Flag.TOLERANCE)):
            break
        tighter = Tolerance(*(None if x is None else x / 2 for x in tolerance))  # type: ignore[arg-type]
        stop = _stop(cap - int(old.steps.max()), old.b_norm, tighter, probes)
        new = _on_host(run(method.solver, b, old.x, stop))
        total = new.replace(steps=old.steps + new.steps, products=old.products + new.products)
        solved = Solved(method, b, x0, cap, total)
    return solved


def meets(solved: Solved, tolerance: Tolerance, probes: Probes | None) -> Values:
    """Whether each column meets the tolerance."""
    limit = _residual_limit(solved.run.b_norm, tolerance)
    met = np.asarray(limit is None or solved.run.residual_norm <= limit)
    if tolerance.error is not None and probes is not None:
        bar = probes.error_bar(solved)
        met = met & (bar.upper(bar.law.quantile(LEVEL)) <= tolerance.error)
    return met


def _stop(steps: int, b_norm: Values, tolerance: Tolerance, probes: Probes | None) -> Stop:
    stop = Stop(steps, _residual_limit(b_norm, tolerance))
    if tolerance.error is None or probes is None:
        return stop
    seen = np.full(np.shape(b_norm), probes.largest_reading(tolerance.error, STOPPING_LEVEL))
    return stop.replace(probes=probes.vectors, seen=seen)


def _residual_limit(b_norm: Values, tolerance: Tolerance) -> Values | None:
    if not (tolerance.rtol or tolerance.atol):
        return None
    return namespace(b_norm).maximum(tolerance.rtol * b_norm, tolerance.atol)


def _on_host(result: Run) -> Run:
    return result if is_traced(result) else jax.device_get(result)
