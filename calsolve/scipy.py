"""``cg``, ``minres``, ``gmres`` and ``bicgstab``, with the signatures of ``scipy.sparse.linalg``.

Each returns ``x, info``. With SciPy's arguments alone, no error bar is computed. Four more keywords
ask for a small error too, and ``info`` is then 0 only if both the residual and the error are small:

- ``error_rtol``, ``error_tol`` and ``confidence`` are those of :func:`calsolve.solve`.
- ``calibration`` is "probes", "radau", "adaptive", or the result of :func:`calsolve.calibrate`.

Given only the last two, ``error_rtol`` is ``rtol``.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.judgement import Status
from calsolve.inference.solve.solve import solve
from calsolve.linalg import checks
from calsolve.linalg.methods.stop import CONFIDENCE
from calsolve.linalg.methods.watching import Step, StepCallback
from calsolve.linalg.operators.convert import as_system, require_square
from calsolve.linalg.operators.host import Callback, Host
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.matrix_free import MatrixFree
from calsolve.linalg.operators.preconditioner import as_preconditioner
from calsolve.linalg.types import ArrayLike, MatrixLike, PreconditionerLike
from calsolve.linalg.vectors import Values, is_complex, norm

__all__ = ["bicgstab", "cg", "gmres", "minres"]

Guess: TypeAlias = ArrayLike | str | None
Watch: TypeAlias = Callable[[Any], object] | None
BREAKDOWN = -10
"""The ``info`` with which SciPy reports a breakdown."""


def cg(
    A: MatrixLike,
    b: ArrayLike,
    x0: Guess = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: PreconditionerLike | None = None,
    callback: Watch = None,
    error_rtol: float | None = None,
    error_tol: float | None = None,
    confidence: float | None = None,
    calibration: str | Calibration | None = None,
) -> tuple[Values, int]:
    """Solve Ax = b by conjugate gradients, as ``scipy.sparse.linalg.cg`` does.

    If A or M is not symmetric and positive definite, MINRES or GMRES takes the place of CG.

    >>> x, info = cg(np.diag([1.0, 2.0]), [1.0, 1.0], error_rtol=1e-8)
    >>> x.round(6).tolist(), info
    ([1.0, 0.5], 0)
    """
    problem = _Problem.of(A, b, x0, M, rtol, atol, error_rtol, error_tol, confidence, calibration)
    matrix = problem.matrix
    is_indefinite = not (matrix.asymmetry or matrix.looks_positive_definite)
    method = "minres" if is_indefinite and problem.M is None else None
    steps = _count("maxiter", maxiter, 10 * matrix.n)
    return problem.result(problem.solve(steps, problem.showing_x(callback), method=method))


def bicgstab(
    A: MatrixLike,
    b: ArrayLike,
    x0: Guess = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: PreconditionerLike | None = None,
    callback: Watch = None,
    error_rtol: float | None = None,
    error_tol: float | None = None,
    confidence: float | None = None,
    calibration: str | Calibration | None = None,
) -> tuple[Values, int]:
    """Solve Ax = b by BiCGStab, as ``scipy.sparse.linalg.bicgstab`` does."""
    problem = _Problem.of(A, b, x0, M, rtol, atol, error_rtol, error_tol, confidence, calibration)
    steps = _count("maxiter", maxiter, 10 * problem.matrix.n)
    end = problem.solve(steps, problem.showing_x(callback), method="bicgstab")
    x, info = problem.result(end)
    return x, BREAKDOWN if end.status == Status.BREAKDOWN else info


def minres(
    A: MatrixLike,
    b: ArrayLike,
    x0: Guess = None,
    *,
    rtol: float = 1e-5,
    shift: float = 0.0,
    maxiter: int | None = None,
    M: PreconditionerLike | None = None,
    callback: Watch = None,
    show: bool = False,
    check: bool = False,
    error_rtol: float | None = None,
    error_tol: float | None = None,
    confidence: float | None = None,
    calibration: str | Calibration | None = None,
) -> tuple[Values, int]:
    """Solve (A − shift·I)x = b by MINRES, as ``scipy.sparse.linalg.minres`` does.

    ``rtol`` is relative to ‖b‖, where SciPy's is relative to ‖A‖‖x‖. If A or M is not symmetric,
    ``check`` refuses it, and otherwise GMRES takes the place of MINRES.
    """
    problem = _Problem.of(
        A, b, x0, M, rtol, 0.0, error_rtol, error_tol, confidence, calibration, shift
    )
    is_unsymmetric = any(x.asymmetry for x in (problem.matrix, problem.M) if x)
    method = "gmres" if is_unsymmetric and not check else "minres"
    steps = _count("maxiter", maxiter, 5 * problem.matrix.n)
    end = problem.solve(steps, problem.showing_x(callback), method=method)
    if end.status == Status.INDEFINITE:
        raise ValueError("MINRES needs a positive definite M, and found it indefinite. Use gmres.")
    is_cut_short = maxiter is not None and end.status in (Status.MAX_STEPS, Status.TRUNCATED)
    is_sound = is_cut_short and end.residual_norm <= problem.residual_norm(problem.x0)
    is_beyond_scipy = problem.bounds_error or is_unsymmetric or is_complex(end.x)
    if not (end.status == Status.CONVERGED or is_sound or end.is_solved or is_beyond_scipy):
        end = min(end, _least_squares(problem, end, steps), key=lambda end: end.residual_norm)
    if show:
        print(f"minres: {end.status} after {end.steps} iterations, ‖r‖ = {end.residual_norm:.4e}")
    x, info = problem._replace(dtype=np.dtype(float)).result(end)  # SciPy's is never single
    # At rounding level, ‖r‖ is as small beside ‖A‖‖x‖ as SciPy's own test could ask.
    return x, 0 if end.is_solved and not problem.bounds_error else info


def gmres(
    A: MatrixLike,
    b: ArrayLike,
    x0: Guess = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: PreconditionerLike | None = None,
    callback: Watch = None,
    callback_type: str | None = None,
    error_rtol: float | None = None,
    error_tol: float | None = None,
    confidence: float | None = None,
    calibration: str | Calibration | None = None,
) -> tuple[Values, int]:
    """Solve Ax = b by restarted GMRES, as ``scipy.sparse.linalg.gmres`` does.

    ``maxiter`` counts cycles of ``restart`` steps, or single steps for a "legacy" callback. M is
    applied on the right, so a "pr_norm" callback sees ‖b − Ax‖/‖b‖ itself.
    """
    if callback_type not in (None, "x", "pr_norm", "legacy"):
        raise ValueError(
            f"callback_type must be 'x', 'pr_norm' or 'legacy', but it is {callback_type!r}."
        )
    if callback is not None and callback_type is None:
        warnings.warn(
            "gmres was called without specifying callback_type, so maxiter counts single steps. "
            "Pass 'legacy' to keep that, or 'pr_norm' to count restart cycles.",
            DeprecationWarning,
            stacklevel=2,
        )
    problem = _Problem.of(A, b, x0, M, rtol, atol, error_rtol, error_tol, confidence, calibration)
    size = min(_count("restart", restart, 20, least=1), problem.matrix.n)
    is_legacy = callback is not None and callback_type in (None, "legacy")
    per_iteration = 1 if is_legacy else size
    steps = per_iteration * _count("maxiter", maxiter, 10 * problem.matrix.n)

    b_norm = np.float64(norm(problem.b))

    def watch(now: Step) -> None:
        assert callback is not None
        if callback_type != "x":
            callback(now.residual_norm / b_norm)
        elif now.step % size == 0:
            callback(now.x.astype(problem.dtype))

    end = problem.solve(steps, watch if callback else None, method="gmres", restart=size)
    x, info = problem.result(end)
    if callback and callback_type == "x" and end.steps % size:  # the last cycle was cut short
        callback(x.copy())
    return x, math.ceil(info / per_iteration)


class _End(NamedTuple):
    """How a solve ended. ``is_solved`` says that its residual is at rounding level."""

    x: Values
    status: Status
    steps: int
    residual_norm: float
    is_solved: bool = False


class _Problem(NamedTuple):
    """SciPy's arguments, as :func:`calsolve.solve` takes them. ``dtype`` is that of the result."""

    matrix: Matrix
    b: Values
    x0: Values | None
    M: Matrix | None
    dtype: np.dtype[Any]
    options: dict[str, Any]

    @staticmethod
    def of(
        A: Any,
        b: ArrayLike,
        x0: Guess,
        M: PreconditionerLike | None,
        rtol: float,
        atol: float,
        error_rtol: float | None,
        error_tol: float | None,
        confidence: float | None,
        calibration: str | Calibration | None,
        shift: float = 0.0,
    ) -> "_Problem":
        if atol is None or isinstance(atol, str):
            raise ValueError(f"atol must be a number that is not negative, but it is {atol!r}.")
        options: dict[str, Any] = {
            "rtol": checks.non_negative("rtol", rtol),
            "atol": checks.non_negative("atol", min(atol, np.finfo(float).max)),
            "calibration": None,
        }
        b = np.asarray(b)
        dtype = np.result_type(_floating(getattr(A, "dtype", float)), _floating(b.dtype))
        if any(x is not None for x in (error_rtol, error_tol, confidence, calibration)):
            options |= {
                "error_rtol": rtol if error_rtol is None and error_tol is None else error_rtol,
                "error_tol": error_tol,
                "confidence": CONFIDENCE if confidence is None else confidence,
                "calibration": calibration or "probes",
            }
            dtype = np.result_type(dtype, float)  # rounding to float32 would add to the error

        if M is None and hasattr(A, "psolve"):
            M = A.psolve
        A = _shifted(A, shift) if shift else A
        if isinstance(A, LinearOperator) and options["calibration"] is None:
            # With no error bar at stake, it may be as far from linear as a rough inner solve is.
            require_square("A", A.shape)
            matrix: Matrix = MatrixFree(Callback(Host.of(A), A.shape[0]))
        else:
            matrix = as_system(A, b.size, is_complex(b))
        b = _vector("b", b, matrix.n)
        inverse = None if M is None else as_preconditioner(M, matrix, None, is_complex(b))
        if isinstance(x0, str):
            if x0 != "Mb":
                raise ValueError(f"x0 must be a vector or 'Mb', but it is {x0!r}.")
            x0 = b if inverse is None else inverse.times(b)
        start = None if x0 is None else _vector("x0", x0, matrix.n)
        return _Problem(matrix, b, start, inverse, dtype, options)

    @property
    def bounds_error(self) -> bool:
        return self.options["calibration"] is not None

    def residual_norm(self, x: Values | None) -> float:
        """‖b − Ax‖, where ``None`` stands for zero."""
        return float(norm(self.b if x is None else self.b - self.matrix.times(x)))

    def showing_x(self, callback: Watch) -> StepCallback | None:
        """Our callback, for one of SciPy's that takes the iterate."""
        return callback and (lambda now: callback(now.x.astype(self.dtype)))

    def solve(self, steps: int, callback: StepCallback | None, **method: Any) -> _End:
        """Solve. Like SciPy, restart GMRES for as long as the residual falls at all."""
        end = _End(self.x0, Status.STAGNATED, 0, np.inf)  # type: ignore[arg-type]
        while True:
            post = solve(
                self.matrix,
                self.b,
                x0=end.x,
                preconditioner=self.M,
                steps=steps - end.steps,
                callback=callback,
                **self.options,
                **method,
            )
            has_gained = post.steps > 0 and post.residual_norm < (1 - 1e-8) * end.residual_norm
            is_solved = post.status == Status.ROUNDING_FLOOR and post._solved.is_solved
            taken = end.steps + post.steps
            end = _End(post.mean, post.status, taken, float(post.residual_norm), is_solved)
            may_go_on = "restart" in method and end.steps < steps and not self.bounds_error
            if not (end.status == Status.STAGNATED and has_gained and may_go_on):
                return end

    def result(self, end: _End) -> tuple[Values, int]:
        """x in SciPy's type, and an ``info`` that is 0 or the number of steps."""
        dtype = np.result_type(self.dtype, np.complex64) if is_complex(end.x) else self.dtype
        has_tolerance = self.options["rtol"] or self.options["atol"] or self.bounds_error
        is_met = end.status == Status.CONVERGED and (has_tolerance or end.residual_norm == 0)
        return end.x.astype(dtype, copy=False), 0 if is_met else max(end.steps, 1)


def _least_squares(problem: _Problem, failed: _End, steps: int) -> _End:
    """The answer of SciPy's own MINRES, for a system on which ours has failed.

    On a nearly singular A, MINRES passes a least-squares solution and then diverges. SciPy stops
    there. We cannot, since for a solvable system that test stops far too soon.
    """
    A, M = (
        x and LinearOperator((x.n, x.n), x.times, dtype=failed.x.dtype)
        for x in (problem.matrix, problem.M)
    )
    rtol = problem.options["rtol"]
    x, _ = scipy.sparse.linalg.minres(A, problem.b, problem.x0, rtol=rtol, maxiter=steps, M=M)
    return failed._replace(x=x, residual_norm=problem.residual_norm(x))


def _count(name: str, value: int | None, default: int, least: int = 0) -> int:
    if isinstance(value, float) and (value.is_integer() or value == np.inf):
        value = int(min(value, 2.0**31))
    return default if value is None else checks.integer(name, value, least)


def _floating(dtype: Any) -> np.dtype[Any]:
    """The type in which SciPy holds such numbers."""
    return np.dtype(dtype) if np.dtype(dtype).char in "fdFD" else np.dtype(float)


def _vector(name: str, value: ArrayLike, n: int) -> Values:
    array = checks.finite_array(name, np.asarray(value))
    if array.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"A is {n}×{n}, so {name} must have the shape ({n},) or ({n}, 1), not {array.shape}."
        )
    return array.ravel()


def _shifted(A: Any, shift: float) -> Any:
    """A − shift·I, with entries if A has them."""
    identity = scipy.sparse.eye_array(*A.shape)
    if isinstance(A, LinearOperator) or hasattr(A, "matvec"):
        return aslinearoperator(A) - aslinearoperator(shift * identity)
    return A - shift * identity
