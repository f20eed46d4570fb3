"""``solve``: run a method, calibrate it, and say how it ended."""

from __future__ import annotations  # so that help() shows the names of the aliases

import dataclasses
import warnings
from typing import TYPE_CHECKING

import numpy as np

from calsolve.inference import conjugate, seeds
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.priors.choice import Choice
from calsolve.inference.seeds import Seed
from calsolve.inference.solve.calibration import Calibration
from calsolve.inference.solve.conclusion import conclude
from calsolve.inference.solve.fallback import persevere
from calsolve.inference.solve.learning import learn
from calsolve.inference.solve.outcome import Solved, Tolerance
from calsolve.inference.solve.posterior import Posterior
from calsolve.inference.solve.problem import Problem
from calsolve.inference.solve.recipe import Recipe
from calsolve.inference.solve.request import Prior, Request, Solutions
from calsolve.inference.solve.stopping import run_until
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import Method, as_preconditioner
from calsolve.linalg.tracing import concrete_unless, refuted, require_concrete
from calsolve.linalg.types import (
    ArrayLike,
    MatrixLike,
    MethodLike,
    PreconditionerLike,
    Solves,
    VectorFunction,
)
from calsolve.linalg.vectors import EPS, Mask

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

DEFAULT_RTOL = 1e-5


def solve(
    A: MatrixLike,
    b: ArrayLike,
    *,
    method: MethodLike | None = None,
    steps: int | None = None,
    calibration: str | Prior | Calibration = "probes",
    x0: ArrayLike | None = None,
    preconditioner: PreconditionerLike | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    error_tol: float | None = None,
    reorthogonalize: bool = False,
    restart: int | None = None,
    k: int | None = None,
    solutions: Solutions | None = None,
    alpha: float = 0.0,
    beta: float = 0.0,
    point: str | None = None,
    scale_prior: Distribution | None = None,
    rhs: ArrayLike | None = None,
    probe_solver: VectorFunction | Solves | None = None,
    probe_steps: int | None = None,
    seed: Seed = 0,
    nullspace: ArrayLike | None = None,
) -> Posterior:
    """Solve Ax = b approximately, with a distribution for the error.

    Args:
        A: A NumPy or JAX array, a SciPy or JAX sparse matrix, a SciPy ``LinearOperator``, or a
            JAX function of one vector.
        b: Shaped (n,) or (n, j).
        method: A name such as "cg" or "gmres", or your own pair (V, W). The default is CG for a
            symmetric matrix with a positive diagonal, and GMRES otherwise. If CG finds the
            matrix to be indefinite, MINRES takes over.
        steps: The most steps to take. Given alone, exactly that many run, unless the system is
            solved first. The default is 10n.
        calibration: The name of a statistical model, a NumPyro model of your own, or the result
            of :func:`calibrate`, whose null space is then the default. So are its method,
            steps and "jacobi" preconditioner, if it serves no others. Its random draws are made,
            so ``seed`` cannot change them.
        x0: The starting guess. The default is zero.
        preconditioner: An approximation to A⁻¹, of any kind that ``A`` may be; a SuperLU object
            from ``spilu``; or "jacobi".
        rtol, atol: Stop once ‖b − Ax‖ ≤ max(rtol ‖b‖, atol). With no ``steps`` and no tolerance,
            ``rtol`` is 1e-5.
        error_tol: Stop once the 95% bound on ‖x* − x‖ is below this, with a margin for having
            checked at every step. It needs a calibration that bounds the error at every step,
            as "probes", "radau" and "adaptive" do. With ``rtol`` or ``atol``, both must be met.
        reorthogonalize: Keep CG's residuals orthogonal, at the cost of storing them.
        restart: Restart GMRES after this many steps. By default it restarts only when it runs to
            a tolerance, after 30 to 500 steps as memory allows.
        k, solutions, alpha, beta, point, scale_prior, rhs, probe_solver, probe_steps, seed: As
            for :func:`calibrate`, which alone takes ``quantity``, ``lambda_min`` and ``norm``.
        nullspace: For a singular A, a basis of its null space, shaped (n,) or (n, d). x* is then
            the solution orthogonal to it, and b must lie in the range of A.

    Inside ``jit``, ``vmap`` or ``grad``, values cannot be checked, and the status is "traced".
    A solve that converges is differentiated as A⁻¹b, and a truncated one through its steps.

    >>> import calsolve
    >>> A = calsolve.linalg.poisson(8)
    >>> post = solve(A, np.ones(64), steps=5)
    >>> post.mean.shape, post.steps, post.status.value
    ((64,), 5, 'truncated')
    """
    request = Request(
        k, seed, alpha, beta, point, solutions, scale_prior, rhs, probe_solver, probe_steps
    )
    choice = Choice.of(calibration, request)
    recipe = _completed(
        Recipe(method, steps, preconditioner, reorthogonalize, restart, nullspace), choice
    )
    problem = Problem.of(A, b, x0, recipe)
    recipe, remarks = _with_remembered_jacobi(recipe, problem, choice), _on_unused_seed(choice)
    tolerance = _tolerance(rtol, atol, error_tol, recipe, choice)
    choice = choice._replace(request=choice.request._replace(x0=problem.x0))

    bound, valid = _bind(problem, recipe, choice, tolerance)
    # One that is learnt from solves like this one has to wait for the method and its steps.
    learnt = choice.ready or (None if choice.kind.per_method else learn(choice, bound))
    if learnt and learnt.problem and tolerance.error is not None:  # there is no bound to meet
        tolerance = Tolerance(tolerance.rtol or DEFAULT_RTOL, tolerance.atol)
    with concrete_unless(bound.solver, problem.b, problem.x0, choice.request):
        solved, notes = _run(problem, bound, tolerance, learnt, recipe.method is None)
        if tolerance.given and (choice.kind.per_method or choice.kind.counts_directions):
            solved = _with_equal_steps(solved, choice)
        learnt = _fitted_to(solved, choice, learnt, tolerance)
        solved = learnt.describe(solved, A)
        return conclude(solved, learnt, tolerance, valid, problem.notes + remarks + notes)


def certify(
    A: MatrixLike,
    b: ArrayLike,
    x: ArrayLike,
    *,
    calibration: Calibration | None = None,
    seed: Seed = 0,
    nullspace: ArrayLike | None = None,
) -> Posterior:
    """Put an error bar on an approximate solution ``x`` from any solver, by probes.

    Args:
        calibration: Probes from :func:`calibrate`, which takes ``k``, a preconditioner or your
            own ``probe_solver``. ``x`` must have been computed without them.
        seed: The seed for eight new probes, if there is no calibration. They are independent
            of those that ``solve`` and ``calibrate`` draw from the same seed.
        nullspace: As for :func:`solve`.

    >>> low, high = certify(np.eye(2), [1.0, 0.0], [1.0, 0.5]).error_interval(0.999)
    >>> low < 0.5 < high
    True
    """
    if not (calibration is None or getattr(calibration, "serves_any_iterate", False)):
        raise ValueError("certify needs the result of calibrate(A, 'probes').")
    checks.require_aligned(A, b=b, x=x)
    b = checks.real_array("b", b)
    b = checks.vectors("b", b, b.shape[0] if b.ndim else 1)
    x, own = (
        checks.initial_guess(x, b, "x"),
        seed if calibration else seeds.derived(seed, "certify"),
    )
    return solve(
        A, b, x0=x, steps=0, calibration=calibration or "probes", seed=own, nullspace=nullspace
    )


def _completed(recipe: Recipe, choice: Choice) -> Recipe:
    """The recipe, with a ready calibration's choices where the user made none."""
    recipe, ready = choice.with_default_method(recipe), choice.ready
    if ready is None:
        return recipe
    return recipe.following(ready.method)._replace(
        steps=ready.steps if recipe.steps is None else recipe.steps,
        nullspace=ready.nullspace if recipe.nullspace is None else recipe.nullspace,
    )


def _with_remembered_jacobi(recipe: Recipe, problem: Problem, choice: Choice) -> Recipe:
    """The recipe with Jacobi's preconditioner, if it has none and the calibration had that."""
    theirs, matrix = choice.ready and choice.ready.preconditioner, problem.matrix
    if recipe.preconditioner is not None or not theirs or len(theirs.product) != matrix.n:
        return recipe
    jacobi = matrix.jacobi and as_preconditioner("jacobi", matrix, recipe.method)
    if not jacobi or refuted(jacobi.original.matches(theirs, 1e-10)):
        return recipe
    return recipe._replace(preconditioner="jacobi")


def _on_unused_seed(choice: Choice) -> tuple[str, ...]:
    """A warning and a note if a seed was given that the ready calibration was not made with."""
    seed = choice.request.seed
    if not choice.ready or (isinstance(seed, int) and seed in (0, choice.ready.seed)):
        return ()
    note = (
        "seed has no effect beside a ready calibration, whose random draws are already made. For "
        "new ones, pass seed to calibrate."
    )
    warnings.warn(note, stacklevel=3)
    return (note,)


def _tolerance(
    rtol: float | None, atol: float | None, error_tol: float | None, recipe: Recipe, choice: Choice
) -> Tolerance:
    tolerance = Tolerance.of(rtol, atol, error_tol)
    if error_tol is not None and not choice.kind.can_stop():
        able = ", ".join(repr(name) for name, kind in CALIBRATIONS.items() if kind.can_stop())
        raise ValueError(
            f"error_tol needs a bound that holds at every step, and {choice.name!r} has none. "
            f"These have: {able}."
        )
    if tolerance.given or recipe.has_length:
        return tolerance
    return Tolerance(DEFAULT_RTOL if rtol is None else EPS)


def _bind(
    problem: Problem, recipe: Recipe, choice: Choice, tolerance: Tolerance
) -> tuple[Method, Mask]:
    """The method, and the verdict of all checks that had to wait for traced values."""
    matrix, ready = problem.matrix, choice.ready
    valid = problem.valid & (ready.require_matrix(matrix) if ready else True)
    method = recipe.bind(matrix, max(10 * matrix.n, 100), tolerance.given)
    method = choice.kind.prepare(method, choice.request.k)
    steps = method.solver.cap(method.options.steps)
    if choice.kind.counts_directions and not tolerance.given:
        conjugate.degrees_of_freedom(matrix.rank, int(method.solver.dimension(steps)))
    if ready and not (tolerance.given and ready.per_method):
        valid = valid & ready.require_solve(method, steps)
    return method, valid


def _run(
    problem: Problem,
    method: Method,
    tolerance: Tolerance,
    learnt: Calibration | None,
    may_switch: bool,
) -> tuple[Solved, tuple[str, ...]]:
    def attempt(method: Method) -> Solved:
        return run_until(method, problem.b, problem.x0, tolerance, learnt)

    method = learnt.equip(method) if learnt else method
    return persevere(method, attempt) if may_switch else (attempt(method), ())


def _with_equal_steps(solved: Solved, choice: Choice) -> Solved:
    """One calibration serves all columns only if they take equally many steps, known beforehand."""
    require_concrete(
        solved.run,
        "Inside jit, vmap or grad this calibration needs steps and no tolerance, since it "
        "must know the number of steps.",
    )
    most, method = int(solved.steps.max()), solved.method
    if choice.kind.reads_features:
        method = method.observed(most)
    elif np.all((solved.steps == most) | solved.at_rounding_level):
        return solved
    run = method.run(solved.b, solved.x0, most)
    run = run.replace(products=run.products + solved.run.products)
    return dataclasses.replace(solved, method=method, cap=most, run=run)


def _fitted_to(
    solved: Solved, choice: Choice, learnt: Calibration | None, tolerance: Tolerance
) -> Calibration:
    """The calibration for the steps that were taken: learnt now, or checked now."""
    if learnt and not (tolerance.given and learnt.per_method):
        return learnt
    steps = int(solved.steps.max()) if tolerance.given else solved.cap
    if learnt is None:
        fewer = tolerance.given and solved.is_solved  # the model is not used, but must be defined
        return learn(
            choice, solved.method, min(steps, solved.method.matrix.rank - 1) if fewer else steps
        )
    if not solved.is_solved:
        learnt.require_solve(solved.method, steps)
    return learnt
