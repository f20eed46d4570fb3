"""``compare``: priors ranked on each of some matrices, after each of some numbers of steps."""

from __future__ import annotations  # so that help() shows the names of the aliases

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from calsolve.inference.core.examples import size_from
from calsolve.inference.core.options import Options, Prior, Solutions
from calsolve.inference.core.sampler import SamplerOptions
from calsolve.inference.experiments.family import Family
from calsolve.inference.priors.plan import Priors, by_name
from calsolve.inference.progress import Progress, reporting, track
from calsolve.inference.seeds import Seed
from calsolve.inference.validation import folds, spectrum, subjects
from calsolve.inference.validation.comparison import Comparison, label
from calsolve.inference.validation.ranking import rank
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.norm_spec import EUCLIDEAN, NormSpec
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.types import ArrayLike, MatrixLike, MethodLike, NormLike, PreconditionerLike


def compare(
    A: MatrixLike | Family | Mapping[str, MatrixLike | Family] | None = None,
    *,
    method: MethodLike | None = None,
    steps: int | Sequence[int] | None = None,
    preconditioner: PreconditionerLike | None = None,
    solutions: Solutions | None = None,
    priors: Priors | None = None,
    seed: Seed = 0,
    n: int | None = None,
    progress: Progress | None = None,
    nullspace: ArrayLike | None = None,
    sampler: SamplerOptions | None = None,
    norm: NormLike | None = None,
    outputs: MatrixLike | None = None,
    along: str | ArrayLike | None = None,
    modes: int | None = None,
) -> Comparison:
    """Rank priors by how well they predict the errors of 100 solves with known solutions.

    Args:
        A: Any matrix that :func:`solve` takes, or a :class:`Family`, all of whose systems are
            then held and tested. The default is a Poisson problem with n = 400. A dict from names
            to these makes a sweep, in which all share the other arguments.
        method, steps, preconditioner, nullspace: As for :func:`solve`. For a matrix, ``steps``
            defaults to 20, or n/4. A list of steps makes a sweep.
        solutions: As for :func:`calibrate`. Of an array, which needs at least 80 rows, half is
            tested and half is calibrated on.
        priors: Names and NumPyro models, or a dict that gives them names. The default is all of
            calsolve's.
        n: The size of A, if it is a function.
        progress: Called as ``progress(done, total, name)``. By default a terminal or a notebook
            shows a bar.
        sampler: As for :func:`calibrate`, for each prior that needs NUTS.
        norm, outputs: As for :func:`solve`, to score and test every prior in one norm.
        along: Directions g, one in each row. Each model of the error vector is then also scored
            and tested on gᵀe. "spectrum" picks about nine eigenvectors from both ends and the
            middle of the spectrum, or right singular vectors if A is not symmetric.
        modes: As for :func:`calibrate`, for each prior that reads A's eigenvectors.

    A prior that cannot be fitted or scored fairly is left out, and ``skipped`` gives the reason.
    So is a case of a sweep that cannot be run, such as one whose steps solve the system. The table
    of any sweep is indexed by matrix, steps and prior, and calls a lone matrix "A".
    """
    named = by_name(priors)
    options = Options.of({"solutions": solutions, "sampler": sampler, "modes": modes}, seed)
    spec = MethodSpec(method, None, preconditioner, nullspace=nullspace)
    has_names = isinstance(A, Mapping) and not scipy.sparse.issparse(A)  # as a DOK matrix is
    if isinstance(A, list | tuple) and any(getattr(x, "ndim", 0) == 2 for x in A):
        raise TypeError("To compare on several matrices, pass a dict from their names to them.")
    has_counts = isinstance(steps, Iterable) and getattr(steps, "ndim", 1) > 0
    systems: Any = A if has_names else {"A": subjects.default_matrix() if A is None else A}
    counts: Any = _step_counts(steps) if has_counts else [steps]
    if not systems:
        raise ValueError("A is an empty dict. Name at least one matrix.")

    cases = []
    for name, system in systems.items():  # bad input is refused before any long work
        try:
            asked = NormSpec.read(norm, outputs, size_from(n, system, spec), system)
            if not isinstance(system, Family):
                system = spec.matrix(system, n)
                if along is not None:
                    spectrum.directions(along, [system])
            elif len(counts) > 1:  # a generator would serve only the first
                system = Family(list(system._each()), preconditioner=system._preconditioner)
        except (TypeError, ValueError) as error:
            if has_names:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"For the matrix {name!r}: {error}") from error
            raise
        for count in counts:
            own = spec._replace(steps=count)
            if isinstance(system, Matrix) and not own.has_length:
                own = own._replace(steps=max(min(20, system.n // 4), 1))
            cases.append(_Case(name, system, own, asked))

    with reporting("comparing", progress) as report:
        if has_names or has_counts:
            result = _sweep(cases, named, options, along, report)
        else:
            result = cases[0].run(track(named, report), options, along)
    if has_names:
        about = ", ".join(map(str, systems))
    elif isinstance(system, Matrix):
        about = subjects.DEFAULT_NAME if A is None else subjects.describe(system)
    else:
        about = "a family of systems"
    return dataclasses.replace(result, matrix=about)


class _Case(NamedTuple):
    """One matrix or family with one number of steps, and the norm that the user asked for."""

    name: str
    system: Matrix | Family
    spec: MethodSpec
    asked: NormSpec | None

    def run(
        self,
        priors: Iterable[tuple[str, str | Prior]],
        options: Options,
        along: str | ArrayLike | None,
    ) -> Comparison:
        options = options._replace(norm=self.asked or EUCLIDEAN)
        if isinstance(self.system, Family):
            groups = folds.of_family(self.system, self.spec, options)
        else:
            groups = folds.of_matrix(self.system, self.spec, options)
        return rank(priors, groups, options, self.asked, along)


def _step_counts(steps: Any) -> list[int]:
    if isinstance(steps, str) or np.ndim(steps := list(steps)) != 1 or not steps:
        raise ValueError(f"steps must be a number or a list of numbers, but steps = {steps!r}.")
    return sorted({checks.integer("steps", count, 0) for count in steps})


def _sweep(
    cases: list[_Case],
    named: dict[str, str | Prior],
    options: Options,
    along: str | ArrayLike | None,
    report: Progress | None,
) -> Comparison:
    """Every case in one result. Each has the figures that a call for it alone would give."""
    total = len(cases) * len(named)

    def announced(key: tuple[str, int], start: int) -> Iterator[tuple[str, str | Prior]]:
        for done, (name, prior) in enumerate(named.items(), start):
            if report:
                report(done, total, label((*key, name)))
            yield name, prior

    results = {}
    skipped: dict[Any, str] = {}
    trees: dict[Any, xr.DataTree] = {}
    for i, case in enumerate(cases):
        key = case.name, 1 if case.spec.steps is None else case.spec.steps  # as (V, W) takes
        try:
            result = case.run(announced(key, i * len(named)), options, along)
        except ValueError as error:
            skipped |= {(*key, name): str(error) for name in named}
            continue
        results[key] = result
        skipped |= {(*key, name): reason for name, reason in result.skipped.items()}
        trees |= {(*key, name): tree for name, tree in result.trees.items()}
    if report:
        report(total, total, "")
    if not results:
        raise ValueError(" ".join(dict.fromkeys(skipped.values())))

    def stacked(field: str) -> pd.DataFrame:
        parts = {key: getattr(result, field) for key, result in results.items()}
        return pd.concat(parts, names=["matrix", "steps"])

    directions = None if along is None else stacked("directions")
    return Comparison(stacked("table"), skipped, trees, directions)
