"""Example solves from systems of the user's own, in which the matrix may vary."""

from __future__ import annotations  # so that help() shows the names of the aliases

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calsolve.inference.core.examples import Example, Examples, require_real
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.system import System
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.methods.segments import run_to_end
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators.matrix import Tally
from calsolve.linalg.tracing import require_concrete
from calsolve.linalg.types import ArrayLike, MatrixLike, PreconditionerLike
from calsolve.linalg.vectors import Values, is_complex, norm

Member = tuple[MatrixLike, ArrayLike] | tuple[MatrixLike, ArrayLike, ArrayLike]
ACCURACY = 0.05
"""The error that a reference solution may have, as a share of the error that it is to measure."""


class Family:
    """Systems like those that you will solve.

    It is for :func:`calibrate`, :func:`experiment` and :func:`compare`.

    Args:
        systems: Pairs (A, b), or triples (A, b, x) where x is known. The matrices may differ in
            size and kind. They are taken one at a time, so a generator is never held whole; but it
            can serve only one call.
        preconditioner: A function from each A to its preconditioner, if that varies.

    Each system is solved for the steps that you name, and then accurately, unless x is given. A
    reference solution is refused if its own error may exceed 5% of the error that it is to measure.

    >>> import calsolve
    >>> L, b = calsolve.linalg.poisson(6), np.ones(36)
    >>> family = Family((L + shift * np.eye(36), b) for shift in np.linspace(0, 1, 12))
    >>> calsolve.calibrate(family, "regression", method="cg", steps=3).k
    12
    """

    def __init__(
        self,
        systems: Iterable[Member],
        *,
        preconditioner: Callable[[Any], PreconditionerLike] | None = None,
    ) -> None:
        if not isinstance(systems, Iterable):
            raise TypeError(
                f"A Family takes a list or a generator of (A, b), not {type(systems).__name__}."
            )
        if not (preconditioner is None or callable(preconditioner)):
            raise TypeError(
                "A Family's preconditioner is a function from A to its preconditioner. Pass "
                "a name such as 'jacobi', or one that serves every system, to calibrate."
            )
        self._systems, self._preconditioner, self._spent = systems, preconditioner, False

    def _each(self) -> Iterator[Member]:
        if self._spent:
            raise ValueError(
                "This Family is a generator, and has been used up. Make it again, or from a list "
                "if your model needs each solve's subspace, which takes a second pass."
            )
        systems = iter(self._systems)
        self._spent = systems is self._systems
        return systems


def examples(
    family: Family, spec: MethodSpec, options: Options, prepare: Callable[[Method], Method]
) -> Examples:
    """The first k systems, or all, each solved by the spec as ``prepare`` adapts it."""
    if options.solutions is not None:
        raise ValueError(
            "A Family takes no solutions. Give each known one with its system: (A, b, x)."
        )
    if family._preconditioner and spec.preconditioner is not None:
        raise ValueError("The Family makes its own preconditioners. Pass no other.")

    def solve() -> Iterator[Example]:
        own = spec
        count = 0
        kept = False
        for count, system in enumerate(itertools.islice(family._each(), options.k), 1):
            try:
                solved, x = _truncated(system, family, own, options.x0, prepare)
                solved = replace(solved, norm_spec=options.norm).with_features(
                    options.features, system[0]
                )
                found = [_measured(solved, i, x) for i in range(len(solved.columns()))]
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"In system {count - 1} of the family: {error}") from error
            own = own._replace(method=own.method or solved.method.solver.name)
            kept = kept or any(found)
            yield from filter(None, found)
        if count < (options.k or 1):
            raise ValueError(
                f"The family has {count} systems, but k = {options.k or 1} are needed."
            )
        if not kept:
            raise ValueError(
                "These steps solve every system, so there is no error to learn. Take fewer."
            )

    return Examples(solve, varied=True)


def _truncated(
    system: Member,
    family: Family,
    spec: MethodSpec,
    x0: ArrayLike | None,
    prepare: Callable[[Method], Method],
) -> tuple[Solved, Values | None]:
    if not (isinstance(system, Sequence) and len(system) in (2, 3)):
        raise TypeError(f"it must be (A, b) or (A, b, x), but it is {type(system).__name__}.")
    A, b, x = system[0], system[1], system[2] if len(system) == 3 else None
    if family._preconditioner:
        spec = spec._replace(preconditioner=family._preconditioner(A))
    problem = System.of(A, b, x0, spec)
    require_concrete(
        (problem.matrix.operator, problem.b), "it is traced. Calibrate outside jit, vmap and grad."
    )
    method = prepare(spec.bind(problem.matrix, 1))
    require_real(method.is_complex or is_complex(problem.b, problem.x0))
    method, run = run_to_end(method, problem.b, problem.x0, Stop(method.steps))
    if np.any(run.flag == Flag.INDEFINITE):
        raise ValueError("A is not positive definite. Use method='minres' or 'gmres'.")
    if x is not None:
        x = problem.matrix.project(checks.initial_guess(x, problem.b, "x"))
    return Solved(method, problem.b, problem.x0, method.steps, run), x


def _measured(block: Solved, column: int, given: Values | None) -> Example | None:
    """One column with its error, or ``None`` if that is too near rounding to measure."""
    solved = block.columns()[column]
    method, iterate = solved.method, solved.run.x
    with Tally() as tally:
        if given is None:
            error, _ = _correction(method, solved.run.residual, 1e-8)
        else:
            error = given.reshape(len(given), -1)[:, column] - iterate
        # A small residual would not do: the error can be the condition number times larger.
        rest, found = _correction(method, solved.b - method.matrix.times(iterate + error), 1e-6)
    Tally.add(tally.products)
    size, doubt = solved.norm.of(error), solved.norm.of(rest)
    if found and doubt < ACCURACY * size:
        return Example(solved, error, tally.products)
    if max(norm(error), norm(rest)) <= 1e-9 * norm(iterate):
        return None
    if not found:
        raise ValueError(
            "no accurate solution could be found or checked. A may be singular; if it is not, give "
            "a preconditioner."
        )
    remedy = "A is too ill-conditioned" if given is None else "Give a more accurate x, or none"
    raise ValueError(
        f"the reference solution is off by about {doubt:.2g}, and cannot measure an error of "
        f"{size:.2g}. {remedy}, or take fewer steps."
    )


def _correction(method: Method, r: Values, rtol: float) -> tuple[Values, bool]:
    """A⁻¹r, and whether it was found."""
    stop = Stop(max(20 * method.matrix.n, 1000), rtol)
    run = method.finisher(stop.steps, has_tolerance=True).run(r, None, stop)
    missed = norm(method.matrix.project(run.residual))  # less what rounding put outside Range(A)
    return run.x, bool(missed <= 1e-3 * run.b_norm)
