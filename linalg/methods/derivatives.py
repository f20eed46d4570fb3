"""A run inside ``jit``, ``vmap`` or ``grad``, with the right derivative for how it ended.

A truncated run is differentiated through its steps. A converged one stands for A⁻¹b, and is
differentiated as that: its steps span only what this b needed, which is nothing for b = 0
or for a warm start at the solution.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from calsolve.linalg.methods.cg import CG
from calsolve.linalg.methods.gmres import GMRES, default_size
from calsolve.linalg.methods.minres import MINRES
from calsolve.linalg.methods.refinement import (
    Round,
    correct,
    refine,
    residual_is_noise,
    with_iterate,
)
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.solver import Run, Solver
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import constant
from calsolve.linalg.vectors import Mask, Values

MAX_RECORDED = 2**23
"""The most numbers that a run to a tolerance records, in case it is cut short."""


def traced_run(
    matrix: Matrix,
    M: Matrix | None,
    solver: Solver,
    b: Values,
    x0: Values | None,
    stop: Stop,
) -> Run:
    """Run an iterative method on traced values. ``stop.steps`` must be a Python integer."""
    gauge, norm = constant((stop.gauge, stop.norm))
    steps, stop = stop.steps, stop.replace(gauge=gauge, norm=norm)
    recorded = steps < 10 * matrix.n and steps * solver.vectors * b.size <= MAX_RECORDED
    if not stop.has_tolerance:
        first = run(solver, b, x0, stop, recorded=steps)
    elif recorded:
        first = _loop_or_scan(steps, solver, b, x0, stop)
    else:
        first = run(*lax.stop_gradient((solver, b, x0)), stop)
    if steps == 0:
        return first

    if matrix.may_be_uneven and not stop.has_tolerance:
        first = _corrected_once(matrix, solver, b, first, stop)
    final = lax.stop_gradient(first)
    corrected: Mask = False
    if matrix.may_be_uneven and stop.has_tolerance:
        A, constants = lax.stop_gradient((matrix.operator, (solver, b, final)))
        rows = Matrix(A, precision=matrix.precision) if matrix.traced else matrix
        final, corrected, *_ = refine(rows, *constants, stop)
    done = _has_converged(final, 1e-10) | residual_is_noise(matrix, lax.stop_gradient(b), final)
    unknown = ~done & (corrected | (stop.has_tolerance and not recorded))
    exact = _implicit(matrix, M, solver, b, final.x, done, unknown)
    findings = jax.tree.map(lambda x, y: jnp.where(done, x, y), final.findings, first.findings)
    final = final.replace(b_norm=first.b_norm, findings=findings)
    return with_iterate(matrix, b, final, jnp.where(done | unknown, exact, first.x))


def _corrected_once(matrix: Matrix, solver: Solver, b: Values, first: Run, stop: Stop) -> Run:
    """Go on past penalty rows, differentiably. Where there are none, nothing is run or recorded."""

    @jax.checkpoint
    def once(first: Run) -> Run:
        return correct(matrix, solver, b, Round.first(first), stop, recorded=stop.steps).run

    result: Run = lax.cond((first.flag != Flag.RUNNING).any(), once, lambda first: first, first)
    return result


def _has_converged(result: Run, rtol: float) -> Array:
    """Whether the method ended by itself, or got stuck below this relative residual."""
    stuck = (result.flag >= Flag.STAGNATED) & (result.residual_norm <= rtol * result.b_norm)
    return jnp.asarray((result.flag == Flag.TOLERANCE) | (result.flag == Flag.SOLVED) | stuck)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loop_or_scan(steps: int, solver: Solver, b: Values, x0: Values | None, stop: Stop) -> Run:
    """A loop that ends early, which becomes a ``scan`` only when it is differentiated."""
    return run(solver, b, x0, stop)


@_loop_or_scan.defjvp
def _scan_jvp(steps: int, primals: Any, tangents: Any) -> Any:
    def scan(solver: Solver, b: Values, x0: Values | None, stop: Stop) -> Run:
        return run(solver, b, x0, stop, recorded=steps)

    return jax.jvp(scan, primals, tangents)


def _implicit(
    matrix: Matrix, M: Matrix | None, solver: Solver, b: Values, x: Values, done: Array, lost: Array
) -> Array:
    """``x``, with the derivative of A⁻¹b in the columns that are ``done``, and NaN if ``lost``."""
    A, At = matrix.operator, matrix.adjoint

    def solve(transposed: bool, _: object, rhs: Array) -> Array:
        if isinstance(solver, CG | MINRES):
            own: Solver = (CG if isinstance(solver, CG) else MINRES)(A, solver.M)
        else:
            inverse = None if M is None else (M.adjoint if transposed else None) or M.operator
            own = GMRES(At if transposed and At else A, inverse, size=default_size(matrix.n))
        wanted = jnp.where(done, rhs, 0.0)  # a zero column costs no steps
        stop = Stop(max(10 * matrix.n, 1000), rtol=1e-12)
        result = run(own, wanted, None, stop)
        # A penalty row makes its entry of a tangent huge, but not that of a cotangent.
        if matrix.may_be_uneven and not transposed:
            rows = Matrix(own.A, precision=matrix.precision)
            result = refine(rows, own, wanted, result, stop).run
        failed = (lost & rhs.any(axis=0)) | ~_has_converged(result, 1e-6)
        return jnp.where(failed, jnp.nan, result.x)  # NaN is better than a wrong derivative

    def tangent_solve(_: object, rhs: Array) -> Array:
        backward = functools.partial(solve, True) if At else None
        solution: Array = lax.custom_linear_solve(
            A.apply, rhs, functools.partial(solve, False), backward
        )
        return solution

    root: Array = lax.custom_root(lambda x: A @ x - b, x, lambda _, x: x, tangent_solve)
    return root
