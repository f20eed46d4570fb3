"""``solve``: run a method, calibrate it, and say how it ended."""

from __future__ import annotations  # so that help() shows the names of the aliases

import warnings
from typing import Unpack

from calsolve.inference import seeds
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.examples import size_from
from calsolve.inference.core.judgement import judge, require_use_for_confidence
from calsolve.inference.core.options import Prior, PriorOptions, lists_options
from calsolve.inference.core.system import System
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.priors.plan import Plan
from calsolve.inference.progress import reporting
from calsolve.inference.seeds import Seed
from calsolve.inference.solve.calibrated_run import DEFAULT_RTOL, learn_then_run, run_then_learn
from calsolve.inference.solve.evidence import evidence_of
from calsolve.inference.solve.posterior import Posterior
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.methods.stop import CONFIDENCE, Stop
from calsolve.linalg.methods.watching import Reporter, StepCallback
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.operators.matrix import Tally
from calsolve.linalg.operators.preconditioner import recognise
from calsolve.linalg.tracing import concrete_unless, require_concrete
from calsolve.linalg.types import ArrayLike, MatrixLike, MethodLike, NormLike, PreconditionerLike
from calsolve.linalg.vectors import EPS, is_complex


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
    confidence: float = CONFIDENCE,
    norm: NormLike | None = None,
    outputs: MatrixLike | None = None,
    reorthogonalize: bool = False,
    restart: int | None = None,
    seed: Seed = 0,
    nullspace: ArrayLike | None = None,
    callback: StepCallback | None = None,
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
            steps and named preconditioner, if it serves no others. Its random draws are made,
            so ``seed`` cannot change them. ``None`` gives the bare solve, with no error bar.
        x0: The starting guess. The default is zero.
        preconditioner: An approximation to A⁻¹, of any kind that ``A`` may be; a SuperLU object
            from ``spilu``; or "jacobi", "amg" or "ilu".
        rtol, atol: Stop once ‖b − Ax‖ ≤ max(rtol ‖b‖, atol). With no ``steps`` and no tolerance,
            ``rtol`` is 1e-5.
        error_tol: Stop once the bound on ‖x* − x‖ is below this. The bound allows for the stop.
            It needs "probes", "radau" or "adaptive". With ``rtol`` or ``atol``, both must be met.
        error_rtol: The same, as a fraction of ‖x*‖. With ``error_tol``, the looser one decides.
        confidence: The probability that a solve which converges has met its tolerance on the
            error. "adaptive" is an estimate, and promises none.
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
        callback: A function that is called after each step, with an object that has the ``step``,
            the ``residual_norm``, the latest ``error_bound``, the iterate ``x`` and the ``column``
            of b. Without it, a long solve shows its progress in a terminal or a notebook.
        options: Those of the calibration, such as ``k``, as for :func:`calibrate`.

    Returns:
        A :class:`Posterior`, with the iterate as ``mean`` and an ``error_interval``.

    Inside ``jit``, ``vmap`` or ``grad``, values cannot be checked, and the status is "traced".
    Return ``ok`` to learn whether the solve succeeded.
    A solve that converges is differentiated as A⁻¹b, and a truncated one through its steps.

    >>> import calsolve, numpy as np
    >>> A = calsolve.linalg.poisson(8)
    >>> post = solve(A, np.ones(64), steps=5)
    >>> post.mean.shape, post.steps, post.status.value
    ((64,), 5, 'truncated')
    """
    spec = MethodSpec(method, steps, preconditioner, reorthogonalize, restart, nullspace)
    measure = NormSpec.read(norm, outputs, size_from(None, A, spec, b), A)
    plan = Plan.of(
        calibration, options, spec=spec, seed=seed, norm=measure, x0=x0, A=A, confidence=confidence
    )
    stop = Stop.of(0, confidence, rtol=rtol, atol=atol, error_tol=error_tol, error_rtol=error_rtol)
    stop = _checked(stop, plan, DEFAULT_RTOL if rtol is None else EPS)
    remarks = _on_unused_seed(plan)

    silence = None if callback is None else lambda *_: None  # a callback may print for itself
    with reporting("solving", silence), Tally() as tally:
        system = System.of(A, b, x0, plan.spec)
        applies = system.valid & (plan.ready.require_matrix(system.matrix) if plan.ready else True)
        bound = _bind(system, plan, stop)
        inputs: tuple[object, ...] = bound.solver, system.b, system.x0, plan.options.arrays
        inputs += (getattr(plan.ready, "lambda_min", None),)
        if callback is not None:
            stop = stop.replace(reporter=_reporter(callback, inputs))
        with concrete_unless(*inputs):
            run_and_learn = run_then_learn if plan.learns_from_examples else learn_then_run
            outcome = run_and_learn(bound, system, stop.replace(steps=bound.steps), plan)
            solved = outcome.solved
            remarks = system.notes + remarks + _on_switch(bound, solved.method)
            judgement = judge(evidence_of(outcome, stop, applies, remarks))
    return Posterior(
        solved, outcome.calibration, judgement, None if solved.traced else tally.products
    )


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
    preconditioner: PreconditionerLike | None = None,
) -> Posterior:
    """Put an error bar on an approximate solution ``x`` from any solver, by probes.

    Args:
        calibration: Probes from :func:`calibrate`, which takes ``k`` or your own
            ``probe_solver``. ``x`` must have been computed without them.
        seed: The seed for eight new probes, if there is no calibration. They are independent
            of those that ``solve`` and ``calibrate`` draw from the same seed.
        nullspace, norm, outputs: As for :func:`solve`.
        preconditioner: For the solves of new probes.

    Returns:
        A :class:`Posterior`. It takes no step, so if all is well its status is "truncated".

    >>> low, high = certify([[1, 0], [0, 1]], [1.0, 0.0], [1.0, 0.5]).error_interval(0.999)
    >>> low < 0.5 < high
    True
    """
    if not (calibration is None or getattr(calibration, "serves_any_iterate", False)):
        raise ValueError("certify needs the result of calibrate(A, 'probes').")
    checks.refuse_petsc("A", A)
    checks.require_aligned(A, b=b, x=x)
    b = checks.finite_array("b", b)
    b = checks.system_vectors("b", b, b.shape[0] if b.ndim else 1)
    return solve(
        A,
        b,
        x0=checks.initial_guess(x, b, "x"),
        steps=0,
        calibration=calibration or "probes",
        seed=seed if calibration else seeds.derived(seed, "certify"),
        nullspace=nullspace,
        norm=norm,
        outputs=outputs,
        preconditioner=preconditioner,
    )


def _reporter(callback: StepCallback, inputs: object) -> Reporter:
    if not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}.")
    require_concrete(inputs, "A callback cannot watch a solve inside jit, vmap or grad.")
    return Reporter(callback)


def _on_unused_seed(plan: Plan) -> tuple[str, ...]:
    """A warning and a note if a seed was given that the ready calibration was not made with."""
    seed = plan.options.seed
    if not plan.ready or (isinstance(seed, int) and seed in (0, plan.ready.seed)):
        return ()
    note = (
        "seed has no effect beside a ready calibration, whose random draws are already made. For "
        "new ones, pass seed to calibrate."
    )
    warnings.warn(note, stacklevel=3)
    return (note,)


def _checked(stop: Stop, plan: Plan, default_rtol: float) -> Stop:
    """Tolerances that the calibration can check, or the default if nothing would end the solve."""
    if stop.limits_error and not plan.kind.can_stop:
        able = ", ".join(repr(name) for name, kind in CALIBRATIONS.items() if kind.can_stop)
        asked = "error_rtol" if stop.error_tol is None else "error_tol"
        raise ValueError(
            f"{asked} needs a bound that holds at every step, and {plan.name!r} has none. "
            f"These have: {able}."
        )
    require_use_for_confidence(stop, plan.kind.name)
    return stop if stop.has_tolerance or plan.spec.has_length else stop.replace(rtol=default_rtol)


def _bind(system: System, plan: Plan, stop: Stop) -> Method:
    """The method, with what the calibration needs of it."""
    spec = plan.spec._replace(has_tolerance=stop.has_tolerance)
    if spec.preconditioner is None and plan.ready:
        name = recognise(plan.ready.scope.preconditioner, system.matrix, spec.method)
        spec = spec._replace(preconditioner=name)
    takes_complex = is_complex(system.b, system.x0)
    method = spec.bind(system.matrix, max(10 * system.matrix.n, 100), takes_complex)
    plan.kind.require_complex_form(takes_complex or method.is_complex)
    return plan.kind.prepare(method, plan.ready.k if plan.ready else plan.options.k)


def _on_switch(first: Method, last: Method) -> tuple[str, ...]:
    """A note if another method had to take over."""
    if (name := last.solver.name) == first.solver.name:
        return ()
    return (
        f"CG found that A or the preconditioner is not positive definite, so the solve used "
        f"{name.upper()}. Pass method={name!r} to start with it.",
    )
