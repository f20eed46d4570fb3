"""``solve``: run a method, calibrate it, and say how it ended."""

from typing import Any

import jax
import numpy as np

from calsolve.inference import conjugate
from calsolve.inference.calibrating import checked, chosen, lookup, require_same_solve, same_matrix
from calsolve.inference.calibration import Calibration, Request
from calsolve.inference.posterior import Posterior
from calsolve.inference.seeds import Seed
from calsolve.inference.solved import ADVICE, Solved, Status, Tolerance
from calsolve.inference.stopping import meets, run_until
from calsolve.linalg import checks
from calsolve.linalg.matrix import as_matrix
from calsolve.linalg.methods import as_preconditioner, bind
from calsolve.linalg.pytree import concrete_unless, is_traced
from calsolve.linalg.solver import Flag, Options
from calsolve.linalg.vectors import Values

DEFAULT_RTOL = 1e-5


def solve(
    A: Any,
    b: Any,
    *,
    method: Any = None,
    steps: int | None = None,
    calibration: str | Calibration = "null_scale",
    x0: Any = None,
    preconditioner: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    reorthogonalize: bool = False,
    restart: int | None = None,
    k: int | None = None,
    solutions: Any = None,
    alpha: float = 0.0,
    beta: float = 0.0,
    point: str | None = None,
    seed: Seed = 0,
) -> Posterior:
    """Solve Ax = b approximately, with a distribution for the error.

    Args:
        A: A NumPy or JAX array, a SciPy or JAX sparse matrix, a SciPy ``LinearOperator``, or a
            JAX function of one vector.
        b: Shaped (n,) or (n, j).
        method: A name such as "cg" or "gmres", or your own pair (V, W). The default is CG for a
            symmetric matrix with a positive diagonal, and GMRES otherwise.
        steps: The most steps to take. Given alone, exactly that many run, unless the system is
            solved first. The default is 10n.
        calibration: The name of a statistical model, or the result of :func:`calibrate`.
        x0: The starting guess. The default is zero.
        preconditioner: An approximation to A⁻¹, of any kind that ``A`` may be; a SuperLU object
            from ``spilu``; or "jacobi".
        rtol, atol: Stop once ‖b − Ax‖ ≤ max(rtol ‖b‖, atol). With no ``steps`` and no tolerance,
            ``rtol`` is 1e-5.
        reorthogonalize: Keep CG's residuals orthogonal, at the cost of storing them.
        restart: Restart GMRES after this many steps. By default it restarts only when it runs to
            a tolerance, after 30 to 500 steps as memory allows.
        k, solutions, alpha, beta, point, seed: As for :func:`calibrate`.

    >>> import calsolve
    >>> A = calsolve.linalg.poisson(8)
    >>> post = solve(A, np.ones(64), steps=5)
    >>> post.mean.shape, post.steps, post.status.value
    ((64,), 5, 'truncated')
    """
    b = checks.real_array("b", b)
    matrix = as_matrix(A, b.shape[0] if b.ndim else None)
    b = checks.vectors("b", b, matrix.n).copy()
    x0 = None if x0 is None else checks.initial_guess(x0, b).copy()
    M = as_preconditioner(preconditioner, matrix)

    ready = calibration if isinstance(calibration, Calibration) else None
    kind = type(ready) if ready else lookup(calibration)
    request = Request(k, seed, alpha, beta, point, solutions, x0)
    if ready and (extra := [name for name in chosen(request) if (name, k) != ("k", ready.k)]):
        raise ValueError(f"{extra[0]} cannot change a ready calibration. Pass it to calibrate.")
    request = checked(kind, request._replace(k=None) if ready else request)
    valid = same_matrix(ready, matrix) if ready else True

    steps = ready.steps if ready and steps is None else steps
    tolerance = Tolerance(
        checks.non_negative("rtol", rtol or 0.0), checks.non_negative("atol", atol or 0.0)
    )
    cap = max(10 * matrix.n, 100) if steps is None else checks.integer("steps", steps, 0)

    with concrete_unless(matrix.values, M and M.values, method, b, request):
        options = Options(cap, tolerance.given or steps is None, M, reorthogonalize, restart)
        bound = kind.prepare(bind(matrix, method, options), ready.k if ready else request.k)
        if steps is None and rtol is atol is None and not bound.fixed:
            tolerance = Tolerance(DEFAULT_RTOL)
        cap = bound.solver.cap(cap)
        if not tolerance.given:  # the steps are known, so refuse now what would be refused later
            if kind.counts_directions:
                conjugate.degrees_of_freedom(matrix.n, bound.solver.dimension(cap))
            if ready:
                require_same_solve(ready, bound, cap)

        solved = run_until(bound, b, x0, cap, tolerance)
        if tolerance.given and kind.per_method:
            solved = _with_equal_steps(solved)
            cap = int(solved.steps.max())
            if ready:
                require_same_solve(ready, bound, cap)
        return conclude(solved, ready or kind.learn(bound, cap, request), tolerance, valid)


def _with_equal_steps(solved: Solved) -> Solved:
    """One calibration serves all columns only if they take equally many steps."""
    if solved.traced:
        raise ValueError(
            "Inside jit, vmap or grad this calibration needs steps and no tolerance, since it "
            "must know the number of steps."
        )
    most = int(solved.steps.max())
    if np.all((solved.steps == most) | solved.at_rounding_level):
        return solved
    return run_until(solved.method, solved.b, solved.x0, most, Tolerance())


def conclude(
    solved: Solved, calibration: Calibration, tolerance: Tolerance, valid: Values = True
) -> Posterior:
    """Put an error bar on a finished solve, and give it a status."""
    bar = calibration.error_bar(solved)
    problem = calibration.problem or bar.problem
    valid = valid & bar.valid & (calibration.problem is None)
    if not calibration.guaranteed:  # a model's assumptions are void once the method has failed
        valid = valid & (solved.run.flag < Flag.STAGNATED)
    bar = bar._replace(valid=valid)
    notes = [problem] if problem else []
    if not calibration.guaranteed and not problem:
        notes.append(f"No guarantee: {calibration.name!r} assumes that {calibration.assumption}.")
    if is_traced(solved.run, bar):
        return Posterior(solved, bar, calibration, Status.TRACED, tuple(notes))
    statuses = solved.statuses(meets(solved, tolerance) if tolerance.given else None)
    if not np.all(valid):
        statuses.append(Status.UNCERTIFIED)
    status = max(statuses, key=list(Status).index)
    advice = [ADVICE[status]] if status in ADVICE else []
    return Posterior(solved, jax.device_get(bar), calibration, status, (*advice, *notes))
