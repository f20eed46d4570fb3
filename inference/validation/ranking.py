"""Priors ranked on one set of solves: one matrix or family, and one number of steps."""

import inspect
from collections.abc import Iterable
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from calsolve.inference import seeds
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.examples import Example, Examples
from calsolve.inference.core.options import Options, Prior
from calsolve.inference.mcmc.layout import Layout
from calsolve.inference.priors import tables
from calsolve.inference.priors.from_examples import FromExamples
from calsolve.inference.priors.plan import Plan
from calsolve.inference.solve.posterior import Posterior
from calsolve.inference.solve.solve import solve
from calsolve.inference.validation import scores, spectrum, trees
from calsolve.inference.validation.comparison import GOOD_K, Comparison
from calsolve.inference.validation.direction_scores import DirectionScores, score_along
from calsolve.inference.validation.folds import Fold
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.norm_spec import ENERGY, NormSpec
from calsolve.linalg.types import ArrayLike
from calsolve.linalg.vectors import Values


def rank(
    priors: Iterable[tuple[str, str | Prior]],
    groups: list[Fold],
    options: Options,
    asked: NormSpec | None,
    along: str | ArrayLike | None,
) -> Comparison:
    """Score and test each named prior on these solves. ``asked`` is the user's norm, if any."""
    tested = [example for fold in groups for example in fold.tested]
    matrices = [example.solved.method.matrix for example in tested]
    directions = None if along is None else spectrum.directions(along, matrices)
    data = tables.of_examples(Examples(lambda: iter(tested)), options.seed, modes=options.modes)
    norm = tested[0].solved.norm
    norm_varies = norm.name == "energy" and spectrum.differ(matrices)

    rows, scored, aimed, skipped = {}, {}, {}, {}
    for name, prior in priors:
        rng = seeds.generator(options.seed, name)
        try:
            choice = Plan.of(prior, norm=asked)
            if "modes" in choice.kind.accepts:
                choice = Plan.of(prior, {"modes": options.modes}, norm=asked)
            choice.kind.prepare(tested[0].solved.method, None)
            model = choice.model
            if model and norm_varies and Layout.of(model, data).target == "error":
                model = None  # a vector is scored in one norm, and each matrix has its own
            is_fitted_once = choice.runs_nuts and choice.learns_from_examples and model
            is_refitted = not is_fitted_once or choice.kind.norm_spec is ENERGY
            row = _held_out(prior, choice, groups, rng) if is_refitted else None
            if model is not None:
                seed = int(rng.integers(2**63))
                scored[name] = scores.score(model, data, seed, options.sampler, norm)
            row = row or _reweighted(choice, scored[name], groups[0], rng)
            if model is not None and directions is not None:
                found = score_along(model, data, scored[name], directions.G, seed)
                if found is not None:
                    aimed[name] = found
            rows[name] = row
        except Exception as error:  # a user's model may raise anything, and must not end the run
            scored.pop(name, None)
            kind = "" if isinstance(error, ValueError) else f"It raised {type(error).__name__}. "
            skipped[name] = kind + str(error)
    if not rows:
        raise ValueError(f"No prior applies. {' '.join(dict.fromkeys(skipped.values()))}")
    table = _ranked(scored).join(pd.DataFrame.from_dict(rows, orient="index"), how="right")
    table = table.sort_values("elpd", ascending=False, kind="stable").rename_axis("prior")
    table = table.assign(warning=table["pareto_k"] > GOOD_K)
    if directions is None:
        return Comparison(table, skipped, scored)
    aimed = {name: aimed[name] for name in table.index if name in aimed}
    return Comparison(table.join(_along(aimed)), skipped, scored, _by_direction(aimed, directions))


def _along(aimed: dict[str, DirectionScores]) -> pd.DataFrame:
    """Each prior's figures over all directions. Solves are independent, and directions are not."""
    terms = {name: np.mean(found.log_density, axis=1) for name, found in aimed.items()}
    best = max(terms.values(), key=np.sum, default=0.0)
    rows = {}
    for name, found in aimed.items():
        coverage = np.mean(found.held, axis=0)
        with trees.quietly():  # a score may be −∞
            error = np.sqrt(len(terms[name]) * np.var(terms[name] - best))
        rows[name] = terms[name].sum(), error, coverage.mean(), coverage.min()
    columns = ["elpd_along", "dse_along", "coverage_along", "worst_along"]
    return pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)


def _by_direction(
    aimed: dict[str, DirectionScores], directions: spectrum.Directions
) -> pd.DataFrame:
    """One row for each prior and direction."""
    numbers = range(len(directions.G))
    columns = {
        "kind": directions.kind,
        "eigenvalue": np.tile(directions.values, len(aimed)),
        "elpd": np.ravel([np.sum(found.log_density, axis=0) for found in aimed.values()]),
        "coverage": np.ravel([np.mean(found.held, axis=0) for found in aimed.values()]),
    }
    index = pd.MultiIndex.from_product([list(aimed), numbers], names=["prior", "direction"])
    return pd.DataFrame(columns, index)


def _held_out(
    prior: str | Prior, choice: Plan, groups: list[Fold], rng: np.random.Generator
) -> dict[str, Any]:
    """How real intervals fare on solves that their calibration has not seen."""
    kind, norm = choice.kind, choice.options.norm
    sizes, ends = [], []
    for fold in groups:
        options = choice.options._replace(seed=seeds.canonical(int(rng.integers(2**63))))
        calibration: str | Prior | Calibration = prior
        if issubclass(kind, FromExamples):
            calibration = kind.learn_from(fold.others(kind.default_k, rng), options)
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
    """How held-out intervals fare for a prior that needs NUTS, by reweighting its one fit."""
    cost = FromExamples.observe(fold.others(choice.kind.default_k, rng), Options())["products"]
    with np.errstate(over="ignore"):
        sizes = np.exp(np.asarray(tree["observed_data"]["log_error"]))
        return _row(sizes, np.exp(scores.intervals(tree)), choice.options.norm.name, int(cost))


def _row(sizes: Values, ends: Values, kind: str, products: int) -> dict[str, Any]:
    low, high = ends
    with np.errstate(divide="ignore"):
        width = np.median(high / low)
    coverage = np.mean((low <= sizes) & (sizes <= high))
    return {"coverage": coverage, "width": width, "norm": kind, "products": products}


def _again(
    example: Example, calibration: str | Prior | Calibration, norm: NormSpec, seed: int
) -> Posterior:
    """The example's solve repeated through ``solve``, with this calibration."""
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
