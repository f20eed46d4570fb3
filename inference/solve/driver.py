"""``solve``: run a method, calibrate it, and say how it ended."""

from __future__ import annotations  # so that help() shows the names of the aliases

import dataclasses
import warnings
from typing import Unpack

import numpy as np

from calsolve.inference import conjugate, seeds
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.plan import Plan, Prior, PriorOptions, lists_options
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.system import System
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.priors.choice import choose, in_norm
from calsolve.inference.seeds import Seed
from calsolve.inference.solve.conclusion import conclude
from calsolve.inference.solve.posterior import Posterior
from calsolve.inference.solve.running import run_until, switch_if_indefinite
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.operators.matrix import Matrix, Tally
from calsolve.linalg.operators.preconditioner import as_preconditioner
from calsolve.linalg.tracing import concrete_unless, refuted, require_concrete
from calsolve.linalg.types import ArrayLike, MatrixLike, MethodLike, NormLike, PreconditionerLike
from calsolve.linalg.vectors import EPS, Mask, is_complex

DEFAULT_RTOL = 1e-5


@lists_options
def solve(
    A: MatrixLike,
    b: ArrayLike,
    *,
    method: MethodLike | None = None,
    steps: int | None = None,
    calibration: str | Prior | Calibration | None = "probes",
    x0: ArrayLike | None = None,
    preconditioner: PreconditionerLike | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    error_tol: float | None = None,
    error_rtol: float | None = None,
    norm: NormLike | None = None,
    outputs: MatrixLike | None = None,
    reorthogonalize: bool = False,
    restart: int | None = None,
    seed: Seed = 0,
    nullspace: ArrayLike | None = None,
    **options: Unpack[PriorOptions],
) -> Posterior:
    """Solve Ax = b approximately, with a distribution for the error.

    Args:
        A: A NumPy or JAX array, a SciPy or JAX sparse matrix, a SciPy ``LinearOperator``, or a
            function of one vector. It may be complex, and so may b.
        b: Shaped (n,) or (n, j).
        method: A name such as "cg" or "gmres", or your own pair (V, W). The default is CG for a
            symmetric matrix with a positive diagonal, and GMRES otherwise. If CG finds the
            matrix to be indefinite, MINRES takes over.
        steps: The most steps to take. Given alone, exactly that many run, unless the system is
            solved first. The default is 10n.
        calibration: The name of a statistical model, a NumPyro model of your own, or the result
            of :func:`calibrate`, whose norm and null space are then the default. So are its method,
            steps and "jacobi" preconditioner, if it serves no others. Its random draws are made,
            so ``seed`` cannot change them. ``None`` gives the bare solve, with no error bar.
        x0: The starting guess. The default is zero.
        preconditioner: An approximation to A⁻¹, of any kind that ``A`` may be; a SuperLU object
            from ``spilu``; or "jacobi".
        rtol, atol: Stop once ‖b − Ax‖ ≤ max(rtol ‖b‖, atol). With no ``steps`` and no tolerance,
            ``rtol`` is 1e-5.
        error_tol: Stop once the 95% bound on ‖x* − x‖ is below this, with a margin for having
            checked at every step. It needs a calibration that bounds the error at every step,
            as "probes", "radau" and "adaptive" do. With ``rtol`` or ``atol``, both must be met.
        error_rtol: The same, as a fraction of ‖x*‖. With ``error_tol``, the looser one decides.
        norm: The norm of the error: "euclidean", "energy" for √(eᵀAe), or for √(eᵀMe) a symmetric
            positive definite M or a vector of weights. The default is the calibration's own.
        outputs: A matrix, operator or linear JAX function B of any shape, to measure the error as
            ‖Be‖ instead. ``post.outputs`` is then B times the iterate.
        reorthogonalize: Keep CG's residuals orthogonal, at the cost of storing them.
        restart: Restart GMRES after this many steps. By default it restarts only when it runs to
            a tolerance, after 30 to 500 steps as memory allows.
        seed: An integer or a JAX key, for the calibration's random draws.
        nullspace: For a singular A, a basis of its null space, shaped (n,) or (n, d). x* is then
            the solution orthogonal to it, and b must lie in the range of A.
        options: Those of the calibration, such as ``k``, as for :func:`calibrate`.

    Returns:
        A :class:`Posterior`, with the iterate as ``mean`` and an ``error_interval``.

    Inside ``jit``, ``vmap`` or ``grad``, values cannot be checked, and the status is "traced".
    A solve that converges is differentiated as A⁻¹b, and a truncated one through its steps.

    >>> import calsolve
    >>> A = calsolve.linalg.poisson(8)
    >>> post = solve(A, np.ones(64), steps=5)
    >>> post.mean.shape, post.steps, post.status.value
    ((64,), 5, 'truncated')
    """
    spec = MethodSpec(method, steps, preconditioner, reorthogonalize, restart, nullspace)
    plan = choose(calibration, Plan.of(spec, seed, options, A))
    given = Stop.of(0, rtol=rtol, atol=atol, error_tol=error_tol, error_rtol=error_rtol)
    stop, remarks = (
        _checked(given, plan, DEFAULT_RTOL if rtol is None else EPS),
        _on_unused_seed(plan),
    )
    with Tally() as tally:
        system = System.of(A, b, x0, plan.spec)
        plan = in_norm(plan, norm, outputs, system.matrix.n, A)
        bound, valid = _bind(system, plan, stop)
        plan, stop = plan._replace(x0=system.x0), stop.replace(steps=bound.steps)
        # One that is learnt from solves like this one has to wait for the steps that are taken.
        learnt = plan.ready or (None if plan.kind.per_method else plan.learn(bound))
        if learnt and learnt.problem and stop.limits_error:  # there is no bound to meet
            stop = stop.replace(rtol=stop.rtol or DEFAULT_RTOL, error_tol=None, error_rtol=None)
        with concrete_unless(bound.solver, system.b, plan.arrays):
            solved, notes = _run(system, bound, stop, plan, learnt)
            learnt = _fitted_to(solved, plan, learnt, stop)
            post = conclude(
                learnt.add_features(solved, A), learnt, stop, valid, system.notes + remarks + notes
            )
    return post if solved.traced else dataclasses.replace(post, _products=tally.products)


def certify(
    A: MatrixLike,
    b: ArrayLike,
    x: ArrayLike,
    *,
    calibration: Calibration | None = None,
    seed: Seed = 0,
    nullspace: ArrayLike | None = None,
    norm: NormLike | None = None,
    outputs: MatrixLike | None = None,
) -> Posterior:
    """Put an error bar on an approximate solution ``x`` from any solver, by probes.

    Args:
        calibration: Probes from :func:`calibrate`, which takes ``k``, a preconditioner or your
            own ``probe_solver``. ``x`` must have been computed without them.
        seed: The seed for eight new probes, if there is no calibration. They are independent
            of those that ``solve`` and ``calibrate`` draw from the same seed.
        nullspace, norm, outputs: As for :func:`solve`.

    >>> low, high = certify(np.eye(2), [1.0, 0.0], [1.0, 0.5]).error_interval(0.999)
    >>> low < 0.5 < high
    True
    """
    if not (calibration is None or getattr(calibration, "serves_any_iterate", False)):
        raise ValueError("certify needs the result of calibrate(A, 'probes').")
    checks.refuse_petsc("A", A)
    checks.require_aligned(A, b=b, x=x)
    b = checks.finite_array("b", b)
    b = checks.system_vectors("b", b, b.shape[0] if b.ndim else 1)
    x, own = (
        checks.initial_guess(x, b, "x"),
        seed if calibration else seeds.derived(seed, "certify"),
    )
    return solve(
        A,
        b,
        x0=x,
        steps=0,
        calibration=calibration or "probes",
        seed=own,
        nullspace=nullspace,
        norm=norm,
        outputs=outputs,
    )


def _on_unused_seed(plan: Plan) -> tuple[str, ...]:
    """A warning and a note if a seed was given that the ready calibration was not made with."""
    if not plan.ready or (isinstance(plan.seed, int) and plan.seed in (0, plan.ready.seed)):
        return ()
    note = (
        "seed has no effect beside a ready calibration, whose random draws are already made. For "
        "new ones, pass seed to calibrate."
    )
    warnings.warn(note, stacklevel=3)
    return (note,)


def _checked(stop: Stop, plan: Plan, default_rtol: float) -> Stop:
    """Tolerances that the calibration can check, or the default if nothing would end the solve."""
    if stop.limits_error and not plan.kind.can_stop():
        able = ", ".join(repr(name) for name, kind in CALIBRATIONS.items() if kind.can_stop())
        asked = "error_rtol" if stop.error_tol is None else "error_tol"
        raise ValueError(
            f"{asked} needs a bound that holds at every step, and {plan.name!r} has none. "
            f"These have: {able}."
        )
    return stop if stop.has_tolerance or plan.spec.has_length else Stop(0, default_rtol)


def _bind(system: System, plan: Plan, stop: Stop) -> tuple[Method, Mask]:
    """The method, and the verdict of all checks that had to wait for traced values."""
    matrix, ready, spec = (
        system.matrix,
        plan.ready,
        plan.spec._replace(has_tolerance=stop.has_tolerance),
    )
    valid = system.valid & (ready.require_matrix(matrix) if ready else True)
    if ready and spec.preconditioner is None and _was_made_with_jacobi(ready, matrix, spec):
        spec = spec._replace(preconditioner="jacobi")
    takes_complex = is_complex(system.b, system.x0)
    method = spec.bind(matrix, max(10 * matrix.n, 100), takes_complex)
    plan.kind.require_complex_form(takes_complex or method.is_complex)
    method = plan.kind.prepare(method, plan.k)
    if plan.kind.counts_directions and not stop.has_tolerance:
        conjugate.degrees_of_freedom(matrix.rank, int(method.solver.dimension(method.steps)))
    if ready and not (stop.has_tolerance and ready.per_method):
        valid = valid & ready.require_solve(method, method.steps)
    return method, valid


def _was_made_with_jacobi(ready: Calibration, matrix: Matrix, spec: MethodSpec) -> bool:
    theirs = ready.preconditioner
    if not theirs or len(theirs.product) != matrix.n or not matrix.jacobi:
        return False
    jacobi = as_preconditioner("jacobi", matrix, spec.method)
    return not refuted(jacobi.original.matches(theirs, 1e-10))


def _run(
    system: System, method: Method, stop: Stop, plan: Plan, learnt: Calibration | None
) -> tuple[Solved, tuple[str, ...]]:
    """The finished solve, and a note if the default method had to be changed."""

    def attempt(method: Method) -> Solved:
        return run_until(method, system, stop, plan.norm, learnt)

    if method.is_complex or is_complex(system.x0):
        system = dataclasses.replace(system, b=system.b.astype(complex))
    method = learnt.attach_monitor(method) if learnt else method
    solved, notes = (
        switch_if_indefinite(method, attempt) if plan.spec.method is None else (attempt(method), ())
    )
    if stop.has_tolerance and (plan.kind.per_method or plan.kind.counts_directions):
        solved = _with_equal_steps(solved, plan)
    return solved, notes


def _with_equal_steps(solved: Solved, plan: Plan) -> Solved:
    """One calibration serves all columns only if they take equally many steps, known beforehand."""
    require_concrete(
        solved.run,
        "Inside jit, vmap or grad this calibration needs steps and no tolerance, since it "
        "must know the number of steps.",
    )
    most, method = int(solved.steps.max()), solved.method
    if plan.kind.reads_features:
        method = method.observed(most)
    elif np.all((solved.steps == most) | solved.at_rounding_level):
        return solved
    run = method.run(solved.b, solved.x0, most)
    run = run.replace(products=run.products + solved.run.products)
    return dataclasses.replace(solved, method=method, cap=most, run=run)


def _fitted_to(solved: Solved, plan: Plan, learnt: Calibration | None, stop: Stop) -> Calibration:
    """The calibration for the steps that were taken: learnt now, or checked now."""
    if learnt and not (stop.has_tolerance and learnt.per_method):
        return learnt
    steps = int(solved.steps.max()) if stop.has_tolerance else solved.cap
    if learnt is None:
        if stop.has_tolerance and solved.is_solved:  # the model is not used, but must be defined
            steps = min(steps, solved.method.matrix.rank - 1)
        return plan.learn(solved.method, steps)
    if not solved.is_solved:
        learnt.require_solve(solved.method, steps)
    return learnt
