"""calsolve as a solver for lineax, and so for pytrees, lineax's operators and Optimistix."""

import dataclasses
from typing import Any

try:
    import equinox as eqx
    import lineax as lx
except ModuleNotFoundError as error:
    raise ImportError("calsolve.lineax needs lineax: pip install 'calsolve[lineax]'.") from error

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.judgement import SEVERITY, Status
from calsolve.inference.seeds import Seed
from calsolve.inference.solve.posterior import Posterior
from calsolve.inference.solve.solve import solve
from calsolve.linalg.methods.stop import CONFIDENCE
from calsolve.linalg.tracing import constant
from calsolve.linalg.types import VectorFunction
from calsolve.linalg.vectors import Numbers

__all__ = ["Solver"]

_FAILURES = {
    Status.UNCERTIFIED: lx.RESULTS.singular,
    Status.MAX_STEPS: lx.RESULTS.max_steps_reached,
    Status.ROUNDING_FLOOR: lx.RESULTS.stagnation,
    Status.STAGNATED: lx.RESULTS.stagnation,
    Status.INDEFINITE: lx.RESULTS.singular,
    Status.BREAKDOWN: lx.RESULTS.breakdown,
}


class LineaxState(eqx.Module):
    """An operator. lineax asks for a transposed one in order to differentiate in reverse mode."""

    operator: lx.AbstractLinearOperator
    is_for_gradient: bool = eqx.field(static=True, default=False)


def _plain(value: Any) -> Any:
    """A NumPy scalar as one of Python's, since lineax would trace it."""
    return value.item() if isinstance(value, np.generic) else value


class LineaxSolver(lx.AbstractLinearSolver[LineaxState]):  # type: ignore[misc]
    """A solver for ``lineax.linear_solve``, for a real square operator.

    Its arguments are those of :func:`calsolve.solve`, and ``seed`` and ``lambda_min`` may be
    traced. The default method is CG for an operator that is tagged positive semidefinite, MINRES
    for one that is tagged symmetric, and otherwise GMRES. It takes lineax's options ``y0`` and
    ``preconditioner``. For CG or MINRES to be chosen, that must be tagged positive semidefinite.

    The solution's ``result`` is successful if the solve is ``ok``. Its ``stats`` hold
    ``error_bound``, at the level ``confidence`` and over all leaves together; ``guaranteed``,
    which a failed solve is not; and ``num_steps``.
    """

    _: dataclasses.KW_ONLY
    rtol: float | None = eqx.field(default=None, converter=_plain)
    atol: float | None = eqx.field(default=None, converter=_plain)
    error_tol: float | None = eqx.field(default=None, converter=_plain)
    error_rtol: float | None = eqx.field(default=None, converter=_plain)
    confidence: float = eqx.field(default=CONFIDENCE, converter=_plain)
    method: str | None = None
    steps: int | None = eqx.field(default=None, converter=_plain)
    restart: int | None = eqx.field(default=None, converter=_plain)
    reorthogonalize: bool = eqx.field(default=False, converter=_plain)
    calibration: str | Calibration | None = "probes"
    norm: str | None = None
    k: int | None = eqx.field(default=None, converter=_plain)
    probe_steps: int | None = eqx.field(default=None, converter=_plain)
    seed: Seed = eqx.field(default=0, converter=_plain)
    # lineax refuses a solver that has a derivative, and the solution does not depend on this.
    lambda_min: Numbers | None = eqx.field(default=None, converter=constant)

    def __check_init__(self) -> None:
        if not isinstance(self.norm, str | None):
            raise TypeError("norm must be 'euclidean' or 'energy'. For others, use calsolve.solve.")
        if isinstance(self.calibration, Calibration) and self.calibration.nullspace is not None:
            raise ValueError("This calibration is for a singular matrix. Use calsolve.solve.")

    def init(self, operator: lx.AbstractLinearOperator, options: dict[str, Any]) -> LineaxState:
        _require_real_and_square("operator", operator)
        return LineaxState(lx.linearise(operator))

    def compute(
        self, state: LineaxState, vector: Any, options: dict[str, Any]
    ) -> tuple[Any, lx.RESULTS, dict[str, Any]]:
        operator = state.operator
        y0, M = _start_and_preconditioner(operator, options)
        own = self._for_gradient(operator) if state.is_for_gradient else self
        keywords = {field.name: getattr(own, field.name) for field in dataclasses.fields(own)}
        keywords["method"] = own.method or _method_from_tags(operator, M)
        post = solve(
            _on_vectors(operator),
            _flatten(vector),
            x0=None if y0 is None else _flatten(y0),
            preconditioner=None if M is None else _on_vectors(lx.linearise(M)),
            **keywords,
        )
        bound = np.inf if own.calibration is None else post.error_bound(own.confidence)
        stats = {
            "error_bound": jnp.asarray(bound, float),
            "guaranteed": jnp.asarray(post.guaranteed & post.ok),
            "num_steps": jnp.asarray(post.steps),
        }
        return _unflatten(post.mean, operator.in_structure()), _result(post), stats

    def _for_gradient(self, transposed: lx.AbstractLinearOperator) -> "LineaxSolver":
        """The settings for the solve with Aᵀ.

        A cotangent has units of its own, so only a relative tolerance carries over. If there is
        none, half of the digits are asked for.
        """
        leaves = jax.tree.leaves(transposed.in_structure())
        half = max(float(np.finfo(np.promote_types(x.dtype, "f4")).eps) for x in leaves) ** 0.5
        steps = self.steps if self.rtol or self.error_rtol else None
        own = dataclasses.replace(self, atol=None, error_tol=None, steps=steps)
        if self.error_tol is None and self.error_rtol is None:  # nobody will read an error bar
            return own._with_calibration(None, rtol=self.rtol or half, confidence=CONFIDENCE)
        own = dataclasses.replace(own, error_rtol=self.error_rtol or half)
        ready = self.calibration
        if not isinstance(ready, Calibration):
            return own
        # Probes for A say nothing of Aᵀ, and those for some outputs nothing of the rest.
        is_symmetric = ready.needs_definite or lx.is_symmetric(transposed)
        if is_symmetric and ready.norm in ("euclidean", "energy"):
            return own
        return own._with_calibration("probes")

    def _with_calibration(self, name: str | None, **changes: Any) -> "LineaxSolver":
        """This solver with another calibration, and without the options of its own."""
        if name is None:
            changes["probe_steps"] = None
        return dataclasses.replace(
            self, calibration=name, norm=None, k=None, lambda_min=None, **changes
        )

    def transpose(
        self, state: LineaxState, options: dict[str, Any]
    ) -> tuple[LineaxState, dict[str, Any]]:
        M = options.get("preconditioner")
        transposed = LineaxState(state.operator.transpose(), is_for_gradient=True)
        return transposed, {} if M is None else {"preconditioner": M.transpose()}

    def conj(
        self, state: LineaxState, options: dict[str, Any]
    ) -> tuple[LineaxState, dict[str, Any]]:
        return state, options  # all is real

    def assume_full_rank(self) -> bool:
        return True


Solver = LineaxSolver


def _require_real_and_square(name: str, operator: lx.AbstractLinearOperator) -> None:
    if operator.in_size() != operator.out_size():
        raise ValueError(
            f"The {name} must be square, but it maps {operator.in_size()} numbers to "
            f"{operator.out_size()}. For least squares, wrap the solver in lineax.Normal."
        )
    leaves = jax.tree.leaves((operator.in_structure(), operator.out_structure()))
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise TypeError(
            f"The {name} is complex, and must be real. Solve for the real and imaginary parts as "
            "two leaves, or call calsolve.solve outside jit, vmap and grad."
        )


def _start_and_preconditioner(
    operator: lx.AbstractLinearOperator, options: dict[str, Any]
) -> tuple[Any, lx.AbstractLinearOperator | None]:
    """lineax's options, checked."""
    for name in options.keys() - {"y0", "preconditioner"}:
        raise ValueError(f"Unknown option {name!r}. The options are 'y0' and 'preconditioner'.")
    y0 = options.get("y0")
    shapes = jax.tree.map(lambda leaf: leaf.shape, operator.in_structure())
    if y0 is not None and jax.tree.map(jnp.shape, y0) != shapes:
        raise ValueError(f"y0 must have the structure and shapes of the solution, {shapes}.")
    M = options.get("preconditioner")
    if M is not None:
        if not isinstance(M, lx.AbstractLinearOperator):
            raise TypeError(
                f"The preconditioner must be one of lineax's operators, not {type(M).__name__}."
            )
        _require_real_and_square("preconditioner", M)
        if M.in_size() != operator.in_size():
            raise ValueError(
                f"The preconditioner has size {M.in_size()}, but the operator has size "
                f"{operator.in_size()}."
            )
    return y0, M


def _method_from_tags(
    operator: lx.AbstractLinearOperator, M: lx.AbstractLinearOperator | None
) -> str | None:
    """The method that the tags allow, since a traced operator cannot be tested."""
    if M is not None and not lx.is_positive_semidefinite(M):
        return None
    if lx.is_positive_semidefinite(operator):
        return "cg"
    return "minres" if lx.is_symmetric(operator) else None


def _flatten(tree: Any) -> Array:
    vector: Array = ravel_pytree(tree)[0]
    return vector


def _unflatten(vector: Any, structure: Any) -> Any:
    """The vector as a pytree, with the shapes and types of this structure."""
    like, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, structure))
    return unravel(jnp.asarray(vector, like.dtype))


def _on_vectors(operator: lx.AbstractLinearOperator) -> VectorFunction:
    structure = operator.in_structure()
    return lambda vector: _flatten(operator.mv(_unflatten(vector, structure)))


def _result(post: Posterior) -> lx.RESULTS:
    severity = post._judgement.severity
    if severity is None:
        return _FAILURES.get(post.status, lx.RESULTS.successful)
    result = lx.RESULTS.successful
    for status, failure in _FAILURES.items():
        result = lx.RESULTS.where(severity == SEVERITY[status], failure, result)
    return result
