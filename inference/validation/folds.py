"""The solves on which priors are compared, in groups that each get a calibration of their own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calsolve.inference import seeds
from calsolve.inference.core.examples import Example, Examples, known_solutions
from calsolve.inference.core.options import Options
from calsolve.inference.experiments import family
from calsolve.inference.experiments.family import Family
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.operators.matrix import Matrix

SOLVES = 100
FOLDS = 10


class Fold(NamedTuple):
    """Solves to test on, and a source of k others to calibrate on."""

    tested: list[Example]
    others: Callable[[int, np.random.Generator], Examples]


def _own_stream(options: Options) -> Options:
    """So that a prior which was tuned on ``experiment`` with this seed has not seen the tests."""
    return options._replace(seed=seeds.derived(options.seed, "comparison"))


def of_matrix(matrix: Matrix, spec: MethodSpec, options: Options) -> list[Fold]:
    """Half of the solutions are tested, and half are calibrated on."""
    checks.require_memory(12 * SOLVES * matrix.n, "The comparison", "Use a smaller matrix.")
    pool = known_solutions(matrix.n, _own_stream(options), 2 * SOLVES).T
    if len(pool) < 80:
        raise ValueError(f"compare needs at least 80 solutions, but there are {len(pool)}.")
    count = min(len(pool) // 2, SOLVES) // FOLDS * FOLDS
    bound = spec.bind(matrix).observed()
    (trial,) = Examples.of(bound, Options(solutions=pool[:FOLDS]), 0).solve()
    method = trial.solved.method.repeating(bound.steps)  # the default may have given way to another

    def solves(solutions: np.ndarray) -> Examples:
        return Examples.of(method, Options(solutions=solutions, norm=options.norm), 0)

    def others(k: int, rng: np.random.Generator) -> Examples:
        return solves(rng.permutation(pool[count:])[:k])

    folds = [Fold(list(solves(block).solve()), others) for block in np.split(pool[:count], FOLDS)]
    if folds[0].tested[0].solved.is_solved:
        raise ValueError(
            "These steps solve the system, so there is no error to predict. Take fewer."
        )
    return folds


def of_family(systems: Family, spec: MethodSpec, options: Options) -> list[Fold]:
    """Cross-validation: each fold is calibrated on all the others. This holds every system."""
    if not spec.has_length:
        raise ValueError("To compare priors on a Family, pass the number of steps.")
    source = family.examples(systems, spec, _own_stream(options), Method.observed)
    examples = list(source.solve())
    if len(examples) < 2 * FOLDS + 2:
        raise ValueError(
            f"compare needs at least {2 * FOLDS + 2} systems, but the family has {len(examples)}."
        )

    def fold(i: int) -> Fold:
        rest = [example for j, example in enumerate(examples) if j % FOLDS != i]
        return Fold(examples[i::FOLDS], lambda k, rng: Examples(lambda: iter(rest), varied=True))

    return [fold(i) for i in range(FOLDS)]
