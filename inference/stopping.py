"""Running a method until its tolerances are met by the true residual."""

import jax

from calsolve.inference.solved import Solved, Tolerance
from calsolve.linalg.methods import Method
from calsolve.linalg.pytree import is_traced, namespace
from calsolve.linalg.solver import Run, Stop, run
from calsolve.linalg.vectors import Values, norm


def run_until(
    method: Method, b: Values, x0: Values | None, cap: int, tolerance: Tolerance
) -> Solved:
    """Take ``cap`` steps, or fewer if the tolerance is met first."""
    if not tolerance.given:
        return Solved(method, b, x0, cap, _on_host(method.run(b, x0, cap)))
    stop = Stop(cap, _residual_limit(norm(b), tolerance))
    return Solved(method, b, x0, cap, _on_host(run(method.solver, b, x0, stop)))


def meets(solved: Solved, tolerance: Tolerance) -> Values:
    """Whether each column meets the tolerance."""
    return solved.run.residual_norm <= _residual_limit(solved.run.b_norm, tolerance)


def _residual_limit(b_norm: Values, tolerance: Tolerance) -> Values:
    return namespace(b_norm).maximum(tolerance.rtol * b_norm, tolerance.atol)


def _on_host(result: Run) -> Run:
    return result if is_traced(result) else jax.device_get(result)
