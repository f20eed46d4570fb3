"""The result of ``compare``, and the words for it."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from calsolve.inference.validation.trust import ENOUGH

GOOD_K = 0.7
_SCOPE = "This holds for solves like those tested. Only 'probes' and 'radau' hold for any b."
_DIGITS = {"elpd": 1, "elpd_diff": 1, "dse": 1, "pareto_k": 2, "coverage": 2, "width": 2}
_DIGITS_ALONG = {"elpd_along": 1, "dse_along": 1, "coverage_along": 2, "worst_along": 2}


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of :func:`compare`. Printing it gives the table.

    In a sweep, the tables are indexed by matrix, steps and prior, and those three are the keys of
    ``skipped`` and ``trees``. Otherwise the prior's name serves alone.

    Attributes:
        table: A DataFrame with one row per prior, best first. ``elpd`` is the leave-one-out score
            for log ‖e‖; ``elpd_diff`` and ``dse`` are its gap to the best and the standard error
            of that gap; ``pareto_k`` is the largest over the solves, and ``warning`` says that it
            makes the score unreliable. ``coverage`` and ``width`` (high over low) are for held-out
            90% intervals in the prior's own ``norm``. ``products`` is the cost of one
            calibration; "lookahead" and "adaptive" have none, and add steps to every solve.
            With ``along`` there are four more, which are NaN unless the prior models the error
            vector. ``elpd_along`` is the score for gᵀe, averaged over the directions g, and
            ``dse_along`` the standard error of its gap to the best. ``coverage_along`` is the mean
            coverage over the directions, and ``worst_along`` the least.
        skipped: For each prior that does not apply, the reason.
        trees: For each prior that has a score, the ArviZ DataTree behind it.
        directions: With ``along``, a DataFrame of the ``elpd`` and ``coverage`` of gᵀe, indexed
            like ``table`` and then by the number of the direction. Its ``kind`` is "eigenvector",
            "singular vector" or "given", and ``eigenvalue`` holds the eigenvalue, the singular
            value or NaN. Without ``along`` it is ``None``.
        matrix: The matrices in a few words, for the title of a report.
    """

    table: pd.DataFrame
    skipped: dict[Any, str]
    trees: dict[Any, xr.DataTree] = field(default_factory=dict)
    directions: pd.DataFrame | None = None
    matrix: str = "A"

    def conclusion(self) -> str:
        """The ranking in words."""
        sizes = _of_sweep(self.table) if is_sweep(self.table) else _of_sizes(self.table)
        along = [] if self.directions is None else _of_directions(self.table, self.directions)
        return " ".join([*sizes, *along, _SCOPE])

    def __repr__(self) -> str:
        shown = self.table.drop(columns="warning").round(_DIGITS | _DIGITS_ALONG).reset_index()
        lines = [shown.to_string(index=False, na_rep="-")]
        lines += [
            f"{label(key)}: a Pareto k is above {GOOD_K}, so its score is unreliable."
            for key in self.table.index[self.table["warning"]]
        ]
        lines += [f"{who}: skipped. {reason}" for who, reason in left_out(self.skipped)]
        if self.directions is not None:
            lines += _of_directions(self.table, self.directions)
        return "\n".join([*lines, _SCOPE])


def is_sweep(table: pd.DataFrame) -> bool:
    """Whether a table is of several matrices or numbers of steps."""
    return "steps" in table.index.names


def setting(matrix: Hashable, steps: Hashable) -> str:
    """One case of a sweep, in words."""
    return f"{matrix} at {steps} {'step' if steps == 1 else 'steps'}"


def label(key: Any) -> str:
    """One row of a table, in words."""
    return f"{key[2]} on {setting(*key[:2])}" if isinstance(key, tuple) else str(key)


def left_out(skipped: dict[Any, str]) -> list[tuple[str, str]]:
    """Who was skipped, and why. In a sweep, a matrix gives each reason once."""
    groups: dict[tuple[Hashable, str], list[Any]] = {}
    for key, reason in skipped.items():
        groups.setdefault((key[0] if isinstance(key, tuple) else key, reason), []).append(key)
    found = []
    for (_, reason), keys in groups.items():
        if len(keys) == 1:
            found.append((label(keys[0]), reason))
            continue
        matrices, steps, priors = (
            ", ".join(map(str, dict.fromkeys(x))) for x in zip(*keys, strict=True)
        )
        if len(keys) == len({key[1] for key in keys}) * len({key[2] for key in keys}):
            found.append((f"{priors} on {setting(matrices, steps)}", reason))
        else:
            found.append(("; ".join(map(label, keys)), reason))
    return found


def _of_sizes(table: pd.DataFrame) -> list[str]:
    scored = table.dropna(subset="elpd")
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
    low = table["coverage"][table["coverage"] < ENOUGH]
    if missed := ", ".join(f"{name} ({share:.0%})" for name, share in low.items()):
        lines.append(f"The intervals of these held too rarely: {missed}.")
    return lines


def _of_sweep(table: pd.DataFrame) -> list[str]:
    lines = _winners(table["elpd"], "for the size of the error")
    coverage = table["coverage"]
    missed = [
        f"{key[2]} ({coverage[key]:.0%} on {setting(*key[:2])})"
        for key in coverage.groupby("prior", sort=False).idxmin()
        if coverage[key] < ENOUGH
    ]
    if missed:
        return [*lines, f"At worst, the intervals of these held too rarely: {', '.join(missed)}."]
    return [*lines, f"All 90% intervals held at least {coverage.min():.0%} of the time."]


def _winners(scores: pd.Series, what: str) -> list[str]:
    """How often each prior is the best, in the cases of a sweep where it has a rival."""
    cases = scores.dropna().groupby(["matrix", "steps"], sort=False)
    best = cases.idxmax()[cases.size() > 1]
    if best.empty:
        return []
    wins = pd.Series([key[2] for key in best]).value_counts()
    counts = ", ".join(f"{prior} ({count} of {len(best)})" for prior, count in wins.items())
    return [f"In the cases with rivals, the best score {what} goes to {counts}."]


def _of_directions(table: pd.DataFrame, directions: pd.DataFrame) -> list[str]:
    if directions.empty:
        return ["None of these models the error vector, so none has a score along a direction."]
    scored = table.dropna(subset="coverage_along")
    if is_sweep(table):
        lines = _winners(scored["elpd_along"], "along the directions")
    else:
        best = scored["elpd_along"].idxmax()
        lines = [
            f"Along the directions, {best} scores best, and its 90% intervals held "
            f"{scored['coverage_along'][best]:.0%} of the time."
        ]
        rest = scored.drop(best)
        gaps = scored["elpd_along"][best] - rest["elpd_along"]
        if ties := ", ".join(rest.index[gaps <= 2 * rest["dse_along"]]):
            lines.append(f"Within two standard errors of it: {ties}.")
    for key in directions["coverage"].groupby("prior", sort=False).idxmin():
        row = directions.loc[key]
        if row["coverage"] < ENOUGH:
            who = label(key[:-1]) if is_sweep(table) else key[0]
            where = {
                "eigenvector": f"the eigenvector with the eigenvalue {row['eigenvalue']:.3g}",
                "singular vector": f"the singular vector with the value {row['eigenvalue']:.3g}",
                "given": f"direction {key[-1]}",
            }[row["kind"]]
            lines.append(f"The intervals of {who} held only {row['coverage']:.0%} along {where}.")
    return lines
