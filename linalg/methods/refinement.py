"""Judging a finished run row by row, and going on if a few large rows hid the others.

A penalty of 1e30 in one row makes ‖b‖ and ‖r‖ speak of that row alone. Once the row is solved, the
method is run again on the residual of the others.
"""

from typing import NamedTuple

import numpy as np

from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.solver import Run, Solver
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators import scaling
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import confirmed, constant, map_arrays, while_loop, xp
from calsolve.linalg.vectors import Mask, Values, along_rows, norm

ROUNDS = 6
SLACK = 64
"""How many units of roundoff a row may be off by, and count as solved."""


def _is_small(matrix: Matrix, result: Run) -> Values:
    """Whether the residual is small beside b.

    A small backward error alone is no proof of a solution: a singular matrix gives that too.
    """
    return result.residual_norm <= max(1e-6, 1e3 * matrix.precision) * result.b_norm


def _looks_solved(matrix: Matrix, result: Run) -> Values:
    """Whether each column is at rounding level by its norms alone, which may hide small rows."""
    tiny = result.residual_norm <= 32 * matrix.precision * result.b_norm
    return tiny | _is_small(matrix, result) & (result.flag >= Flag.SOLVED)


def _noise(matrix: Matrix, b: Values, x: Values) -> Values:
    """The residual that rounding explains, in each row."""
    lightest = scaling.least(matrix.row_sizes) * xp.abs(x).max(axis=0)
    return SLACK * matrix.precision * (matrix.magnitudes(x) + xp.abs(b) + lightest)


def residual_is_noise(matrix: Matrix, b: Values, result: Run) -> Values:
    """Whether rounding explains each column's residual in every row, however the run ended."""
    small = _is_small(matrix, result)
    if confirmed(~small):
        return small
    return small & (xp.abs(result.residual) <= _noise(matrix, b, result.x)).all(axis=0)


def at_rounding_level(matrix: Matrix, b: Values, result: Run) -> Values:
    """Whether each column is solved, in every row, as well as the products allow."""
    solved = _looks_solved(matrix, result)
    return solved if confirmed(~solved) else solved & residual_is_noise(matrix, b, result)


def _balanced_norm(matrix: Matrix, x: Values) -> Values:
    weights = matrix.once_if_concrete(_weights)
    return norm(along_rows(weights, x) * x)


def _weights(matrix: Matrix) -> Values:
    return scaling.balancing_weights(matrix.row_sizes)


def is_hidden_by_heavy_rows(matrix: Matrix, b: Values, result: Run, stop: Stop) -> Values:
    """Whether, with heavy rows brought down to the others, a column misses even √rtol.

    A tolerance on the error sees all rows, and so needs no such help.
    """
    if stop.rtol is None or stop.limits_error or not matrix.may_be_uneven:
        return np.zeros(b.shape[1:], bool)
    loose = stop.replace(rtol=max(stop.rtol, stop.rtol**0.5))
    hidden: Values = _balanced_norm(matrix, result.residual) > loose.residual_limit(
        _balanced_norm(matrix, b)
    )
    return hidden


def _suspects(matrix: Matrix, b: Values, result: Run, stop: Stop) -> Values:
    met = result.flag == Flag.TOLERANCE
    return xp.where(
        met, is_hidden_by_heavy_rows(matrix, b, result, stop), _looks_solved(matrix, result)
    )


class Round(NamedTuple):
    """A run, which of its columns were corrected, and which may need another correction."""

    run: Run
    corrected: Values
    pending: Values
    number: Values | int = 0

    @staticmethod
    def first(result: Run) -> "Round":
        """The state before any correction. A column that stopped by itself may need one."""
        stopped = result.flag != Flag.RUNNING
        return Round(result, xp.zeros_like(stopped), stopped)


def correct(
    matrix: Matrix, solver: Solver, b: Values, state: Round, stop: Stop, recorded: int | None = None
) -> Round:
    """Run the method on the rows that are left unsolved, within what is left of ``stop``."""
    old = state.run
    pending = state.pending & _suspects(matrix, b, old, stop)
    if confirmed(~pending):  # as for nearly every solve, so this comes before any product
        return state._replace(pending=pending)
    noise = constant(_noise(matrix, b, old.x))
    pending = pending & (xp.abs(old.residual) > noise).any(axis=0)
    if confirmed(~pending):
        return state._replace(pending=pending)
    rest = xp.where(pending & (xp.abs(old.residual) > noise / 8), old.residual, 0.0)
    stop = stop.replace(
        steps=stop.steps - xp.where(pending, old.steps, 0).max(),
        taken=stop.taken + old.steps,
        rtol=None,
        atol=stop.residual_limit(constant(_balanced_norm(matrix, b))),
        error_tol=stop.error_limit(lambda: stop.norm.of(constant(old.x))),
        error_rtol=None,
        origin=old.x if stop.has_callback else None,
        floor=noise.min(axis=0) / 8,
    )
    step = run(solver, rest, None, stop, recorded=recorded)
    helps = pending & ((step.flag < Flag.STAGNATED) | (step.residual_norm < step.b_norm / 2))
    later = with_iterate(matrix, b, old, old.x + xp.where(helps, step.x, 0.0)).replace(
        steps=step.steps,
        flag=xp.where(pending, step.flag, old.flag),
        products=xp.where(pending, step.products + 1, 0),
        findings=map_arrays(lambda x, y: xp.where(helps, x, y), step.findings, old.findings),
        restarts=None,
        is_resumed=old.is_resumed | step.is_resumed,
    )
    whole = old.followed_by(later, xp.where(helps, rest, 0.0))
    going_on = helps & (step.flag != Flag.RUNNING)
    return Round(whole, state.corrected | helps, going_on, state.number + 1)


def refine(matrix: Matrix, solver: Solver, b: Values, first: Run, stop: Stop) -> Round:
    """Spend what is left of the steps on the rows that ``first`` left unsolved."""

    def going(state: Round) -> Mask:
        return state.pending.any() & (state.number < ROUNDS)

    def step(state: Round) -> Round:
        return correct(matrix, solver, b, state, stop)

    return while_loop(going, step, Round.first(first))


def with_iterate(matrix: Matrix, b: Values, result: Run, x: Values) -> Run:
    """``result`` with another x, and its residual."""
    residual = b - matrix.times(x)
    return result.replace(x=x, residual=residual, residual_norm=norm(residual), x_norm=norm(x))
