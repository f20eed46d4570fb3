"""Example solves with one matrix, made from solutions that are known."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calsolve.inference import seeds
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.linalg import checks
from calsolve.linalg.deferred import jax
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.methods.segments import run_to_end
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.tracing import is_traced
from calsolve.linalg.vectors import Numbers, Values, is_complex, norm


class Example(NamedTuple):
    """A truncated solve of one or more right-hand sides, its error, and what that cost to know.

    ``from_zero`` may hold the same solve as one of A(x − x₀) = b − Ax₀. It gives the subspace that
    holds the error without the rounding of a far x₀.
    """

    solved: Solved
    error: Values
    products: Numbers
    from_zero: Solved | None = None


class Examples(NamedTuple):
    """A source of examples. ``varied`` says that each may have a matrix of its own."""

    solve: Callable[[], Iterator[Example]]
    varied: bool = False

    @staticmethod
    def of(method: Method, options: Options, default_k: int) -> "Examples":
        """Solves with the recurrence that the user's solve uses (Algorithm 1 of the paper).

        They are run on x − x₀, so that the errors are accurate however far x₀ is, and then moved.
        """
        matrix = method.matrix
        x0 = None if options.x0 is None else checks.system_vectors("x0", options.x0, matrix.n)
        require_real(method.is_complex or is_complex(x0))
        truth = matrix.project(known_solutions(matrix.n, options, default_k))
        k = truth.shape[1]
        if k == 1:
            truth = truth[:, 0]  # a vector compiles to the same code as b does
        b = matrix.times(truth)
        method, run = run_to_end(method, b, None, Stop(method.steps))
        solved = Solved(method, b, None, method.steps, run, None, options.norm)
        example = Example(solved, truth - run.x, k)
        # Only the user's code reads b or the iterate, and a traced x₀ would make them traced.
        if x0 is not None and (options.model or options.features or not is_traced(x0)):
            example = _moved(example, x0.reshape(matrix.n, -1)[:, :k])
        solved = example.solved.with_features(options.features, options.A)
        return Examples(lambda: iter([example._replace(solved=solved)]))


def _moved(example: Example, starts: Values) -> Example:
    """Solves from zero as solves from x₀. They take the columns of ``starts`` in turn."""
    solved = example.solved
    matrix = solved.method.matrix
    count = starts.shape[1]
    columns = np.arange(solved.b.shape[1]) % count if solved.b.ndim == 2 else 0
    shift = matrix.project(starts)
    b = solved.b + matrix.times(shift)[:, columns]
    x = solved.run.x + shift[:, columns]
    run = solved.run.replace(x=x, x_norm=norm(x), b_norm=norm(b))
    moved = replace(solved, b=b, x0=starts[:, columns], run=run)
    return Example(moved, example.error, example.products + count, solved)


def require_real(has_complex: bool) -> None:
    """Refuse a complex system where example solves are needed."""
    if has_complex:
        raise TypeError(
            "The system is complex, and the models that learn from example solves have no complex "
            "form. Use calibration='probes'."
        )


def size_from(n: int | None, A: object, spec: MethodSpec, *vectors: object) -> int | None:
    """The size of a system, if any argument shows it. A function does not.

    ``vectors`` are arguments such as b and x0, which hold one vector in each column.
    """
    if n is not None:
        return checks.integer("n", n, 1)
    V = spec.method[0] if isinstance(spec.method, tuple | list) and spec.method else None
    for array in (A, *vectors, V, spec.nullspace):
        if isinstance(shape := getattr(array, "shape", None), tuple) and shape:
            return int(shape[0])
        if isinstance(array, list | tuple):
            return len(array)
    return None


def known_solutions(n: int, options: Options, default_k: int) -> Values:
    """x* − x₀ for each calibration solve, shaped (n, k)."""
    given, k = options.solutions, options.k
    count = k or default_k
    checks.require_memory(10 * count * n, f"Solving {count:,} examples", "Lower k.")
    if given is None:  # the prior is centred on x₀
        return seeds.normal(options.seed, "solutions", (count, n)).T
    if callable(given):
        draw = given.sample if hasattr(given, "log_prob") and hasattr(given, "sample") else given
        given = [draw(key) for key in jax.random.split(seeds.key(options.seed, "solutions"), count)]
    solutions = rows("solutions", given, n)
    if k is not None and k > len(solutions):
        raise ValueError(f"k = {k}, but there are only {len(solutions)} solutions.")
    solutions = solutions[:k].T
    if options.x0 is None:
        return solutions
    x0 = checks.system_vectors("x0", options.x0, n).reshape(n, -1)
    if x0.size != n and (x0 != x0[:, :1]).any():
        raise ValueError("With known solutions, every right-hand side must share one x0.")
    return solutions - x0[:, :1]


def rows(name: str, value: object, n: int) -> Values:
    """Vectors of length n, one per row. Columns are accepted where that is unambiguous."""
    array = checks.real_array(name, value)
    if array.ndim not in (1, 2) or n not in array.shape or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}, but it must have shape (k, {n}).")
    return array.reshape(-1, n) if array.shape[-1] == n else array.T
