"""``compare``: priors ranked on one matrix or family."""

from __future__ import annotations  # so that help() shows the names of the aliases

import inspect
from dataclasses import dataclass, field
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from calsolve.inference import seeds
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.examples import Example, Examples, size_from
from calsolve.inference.core.options import Options, Prior, Solutions
from calsolve.inference.core.sampler import SamplerOptions
from calsolve.inference.experiments.family import Family
from calsolve.inference.mcmc.layout import Layout
from calsolve.inference.priors import tables
from calsolve.inference.priors.from_examples import FromExamples
from calsolve.inference.priors.plan import Plan, Priors, by_name
from calsolve.inference.progress import Progress, reporting, track
from calsolve.inference.seeds import Seed
from calsolve.inference.solve.posterior import Posterior
from calsolve.inference.solve.solve import solve
from calsolve.inference.validation import folds, scores, trees
from calsolve.inference.validation.folds import Fold
from calsolve.inference.validation.trust import ENOUGH
from calsolve.linalg import poisson
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.norm_spec import ENERGY, EUCLIDEAN, NormSpec
from calsolve.linalg.types import ArrayLike, MatrixLike, MethodLike, NormLike, PreconditionerLike
from calsolve.linalg.vectors import Values

GOOD_K = 0.7
_SCOPE = "This holds for solves like those tested. Only 'probes' and 'radau' hold for any b."
_DIGITS = {"elpd": 1, "elpd_diff": 1, "dse": 1, "pareto_k": 2, "coverage": 2, "width": 2}


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of :func:`compare`. Printing it gives the table.

    Attributes:
        table: A DataFrame with one row per prior, best first. ``elpd`` is the leave-one-out score
            for log ‖e‖; ``elpd_diff`` and ``dse`` are its gap to the best and the standard error
            of that gap; ``pareto_k`` is the largest over the solves, and ``warning`` says that it
            makes the score unreliable. ``coverage`` and ``width`` (high over low) are for held-out
            90% intervals in the prior's own ``norm``. ``products`` is the cost of one
            calibration; "lookahead" and "adaptive" have none, and add steps to every solve.
        skipped: For each prior that does not apply, the reason.
        trees: For each prior that has a score, the ArviZ DataTree behind it.
    """

    table: pd.DataFrame
    skipped: dict[str, str]
    trees: dict[str, xr.DataTree] = field(default_factory=dict)

    def conclusion(self) -> str:
        """The ranking in words."""
        table = self.table
        scored, low = table.dropna(subset="elpd"), table[table["coverage"] < ENOUGH]
        lines = ["None of these has a model, so none has a score."]
        if len(scored):
            rest = scored[1:]
            ties = ", ".join(rest.index[rest["elpd_diff"] <= 2 * rest["dse"]])
            lines = [
                f"{scored.index[0]} scores best, and its 90% intervals held "
                f"{scored['coverage'].iloc[0]:.0%} of the time."
            ]
            if ties:
                lines.append(f"Within two standard errors of it: {ties}.")
        missed = ", ".join(f"{name} ({share:.0%})" for name, share in low["coverage"].items())
        if missed:
            lines.append(f"The intervals of these held too rarely: {missed}.")
        return " ".join([*lines, _SCOPE])

    def __repr__(self) -> str:
        shown = self.table.drop(columns="warning").round(_DIGITS).reset_index()
        lines = [shown.to_string(index=False, na_rep="-")]
        lines += [
            f"{prior}: a Pareto k is above {GOOD_K}, so its score is unreliable."
            for prior in self.table.index[self.table["warning"]]
        ]
        lines += [f"{prior}: skipped. {reason}" for prior, reason in self.skipped.items()]
        return "\n".join([*lines, _SCOPE])


def compare(
    A: MatrixLike | Family | None = None,
    *,
    method: MethodLike | None = None,
    steps: int | None = None,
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
) -> Comparison:
    """Rank priors by how well they predict the errors of 100 solves with known solutions.

    Args:
        A: Any matrix that :func:`solve` takes, or a :class:`Family`, all of whose systems are
            then held and tested. The default is a Poisson problem with n = 400.
        method, steps, preconditioner, nullspace: As for :func:`solve`. For a matrix, ``steps``
            defaults to 20, or n/4.
        solutions: As for :func:`calibrate`. Of an array, which needs at least 80 rows, half is
            tested and half is calibrated on.
        priors: Names and NumPyro models, or a dict that gives them names. The default is all of
            calsolve's.
        n: The size of A, if it is a function.
        progress: Called as ``progress(done, total, name)``. By default a terminal or a notebook
            shows a bar.
        sampler: As for :func:`calibrate`, for each prior that needs NUTS.
        norm, outputs: As for :func:`solve`, to score and test every prior in one norm. A model of
            the error vector has a score in the Euclidean norm alone.

    A prior that cannot be fitted or scored fairly is left out, and ``skipped`` gives the reason.
    """
    spec = MethodSpec(method, steps, preconditioner, nullspace=nullspace)
    named = by_name(priors)
    A = poisson(20) if A is None else A
    asked = NormSpec.read(norm, outputs, size_from(n, A, spec), A)
    options = Options.of(
        {"solutions": solutions, "sampler": sampler}, seed, norm=asked or EUCLIDEAN
    )
    if isinstance(A, Family):
        groups = folds.of_family(A, spec, options)
    else:
        matrix = spec.matrix(A, n)
        spec = spec if spec.has_length else spec._replace(steps=max(min(20, matrix.n // 4), 1))
        groups = folds.of_matrix(matrix, spec, options)
    tested = [example for fold in groups for example in fold.tested]
    data = tables.of_examples(Examples(lambda: iter(tested)), options.seed)

    rows, scored, skipped = {}, {}, {}
    with reporting("comparing", progress) as report:
        for name, prior in track(named, report):
            rng = seeds.generator(seed, name)
            try:
                choice = Plan.of(prior, norm=asked)
                choice.kind.prepare(tested[0].solved.method, None)
                model = choice.model
                if model and asked and asked.name != "euclidean":
                    model = None if Layout.of(model, data).target == "error" else model
                is_fitted_once = choice.runs_nuts and choice.learns_from_examples and model
                is_refitted = not is_fitted_once or choice.kind.norm_spec is ENERGY
                row = _held_out(prior, choice.options.norm, groups, rng) if is_refitted else None
                if model is not None:
                    scored[name] = scores.score(model, data, int(rng.integers(2**63)), sampler)
                rows[name] = row or _reweighted(choice, scored[name], groups[0], rng)
            except (
                Exception
            ) as error:  # a user's model may raise anything, and must not end the run
                scored.pop(name, None)
                kind = (
                    "" if isinstance(error, ValueError) else f"It raised {type(error).__name__}. "
                )
                skipped[name] = kind + str(error)
    if not rows:
        raise ValueError(f"No prior applies. {' '.join(dict.fromkeys(skipped.values()))}")
    table = _ranked(scored).join(pd.DataFrame.from_dict(rows, orient="index"), how="right")
    table = table.sort_values("elpd", ascending=False, kind="stable").rename_axis("prior")
    return Comparison(table.assign(warning=table["pareto_k"] > GOOD_K), skipped, scored)


def _held_out(
    prior: str | Prior, norm: NormSpec, groups: list[Fold], rng: np.random.Generator
) -> dict[str, Any]:
    """How real intervals fare on solves that their calibration has not seen."""
    sizes, ends = [], []
    for fold in groups:
        seed = int(rng.integers(2**63))
        plan = Plan.of(prior, seed=seed, norm=norm)
        kind = plan.kind
        calibration: str | Prior | Calibration = prior
        if issubclass(kind, FromExamples):
            calibration = kind.learn_from(fold.others(kind.default_k, rng), plan.options)
        for example in fold.tested:
            post = _again(example, calibration, norm, int(rng.integers(2**63)))
            if post.calibration.problem or np.any(post._solved.run.flag >= Flag.STAGNATED):
                raise ValueError(post.calibration.problem or post.notes[0])
            sizes.append(post._solved.norm.of(example.error))
            ends.append(np.reshape(post.error_interval(0.9), (2, -1)))
    return _row(np.hstack(sizes), np.hstack(ends), post.norm, post.products.calibration)


def _reweighted(
    choice: Plan, tree: xr.DataTree, fold: Fold, rng: np.random.Generator
) -> dict[str, Any]:
    """The same for a prior that needs NUTS, from the one fit behind its score."""
    cost = FromExamples.observe(fold.others(choice.kind.default_k, rng), Options())["products"]
    logs = (
        np.asarray(tree["observed_data"]["log_error"]),
        trees.held_out_intervals(tree, "log_error"),
    )
    with np.errstate(over="ignore"):
        return _row(np.exp(logs[0]), np.exp(logs[1]), choice.options.norm.name, int(cost))


def _row(sizes: Values, ends: Values, kind: str, products: int) -> dict[str, Any]:
    low, high = ends
    with np.errstate(divide="ignore"):
        width = np.median(high / low)
    coverage = np.mean((low <= sizes) & (sizes <= high))
    return {"coverage": coverage, "width": width, "norm": kind, "products": products}


def _again(
    example: Example, calibration: str | Prior | Calibration, norm: NormSpec, seed: int
) -> Posterior:
    """The example's solve, by the public function."""
    solved = example.solved
    method = solved.method
    return solve(
        method.matrix,
        solved.b,
        method=method.fixed or method.solver.name,
        steps=solved.cap,
        preconditioner=method.preconditioner,
        calibration=calibration,
        norm=norm,
        seed=0 if isinstance(calibration, Calibration) else seed,
    )


def _ranked(scored: dict[str, xr.DataTree]) -> pd.DataFrame:
    """ArviZ's comparison, in columns that are the same for all its versions."""
    columns = ["elpd", "elpd_diff", "dse", "pareto_k", "warning"]
    if not scored:
        return pd.DataFrame(columns=columns, dtype=float)
    with trees.quietly():
        loos = {name: arviz_stats.loo(tree, pointwise=True) for name, tree in scored.items()}
        rounds = "round_to" in inspect.signature(arviz_stats.compare).parameters
        table = arviz_stats.compare(
            loos, method="pseudo-bma", **({"round_to": "none"} if rounds else {})
        )
    largest = {
        name: np.nan_to_num(np.asarray(loo.pareto_k), nan=np.inf).max()
        for name, loo in loos.items()
    }
    table = table.assign(
        elpd_diff=table["elpd_diff"].abs(), pareto_k=pd.Series(largest), warning=0.0
    )
    return table[columns].astype(float)
