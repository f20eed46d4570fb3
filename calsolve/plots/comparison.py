"""The plots of a comparison of priors."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from calsolve.inference.validation.comparison import Comparison, is_sweep, setting
from calsolve.inference.validation.trust import ENOUGH
from calsolve.plots.style import GREY, PALETTE, RED, panels

Styles = dict[str, dict[str, Any]]
"""The colour and the marker of each prior."""
_NOMINAL: dict[str, Any] = {"color": "black", "lw": 1, "ls": "--"}


def plot_comparison(comparison: Comparison) -> Figure:
    """The result of ``compare``: each prior's score, and the coverage and width of its intervals.

    Priors whose 90% intervals hold less than 80% of the time are red. A sweep shows the coverage
    against the step instead, for each matrix. With ``along``, a further panel for each matrix and
    number of steps shows the coverage along each direction, against its eigenvalue.
    """
    table, directions = comparison.table, comparison.directions
    if directions is not None and directions.empty:
        directions = None
    if is_sweep(table):
        return _sweep(table, directions)
    height = 1.4 + 0.3 * len(table)
    if directions is None:
        figure, (top,) = panels(1, 3, 3.5, height)
    else:
        figure, (top, bottom) = panels(2, 3, 3.5, (height + 3.6) / 2)
        figure.set_layout_engine("constrained", hspace=0.08)
        grid = top[0].get_gridspec()
        grid.set_height_ratios([height - 0.9, 2.7])
        for ax in bottom[1:]:
            ax.remove()
        bottom[0].set_subplotspec(grid[1, :])
        bottom[0].set_title("Coverage along each direction: 90% is right")
        styles = styles_of(directions)
        draw_directions(bottom[0], directions, styles)
        add_legend(figure, styles)
    _draw_table(table, *top)
    return figure


def styles_of(table: pd.DataFrame) -> Styles:
    """A style for each prior. Markers differ too, so that the lines can be told apart in grey."""
    looks = zip(itertools.cycle(PALETTE), itertools.cycle("os^DvPX"))
    return {
        prior: {"color": colour, "marker": marker, "markersize": 5}
        for prior, (colour, marker) in zip(table.index.unique("prior"), looks, strict=False)
    }


def add_legend(figure: Figure, styles: Styles) -> None:
    """Name the priors below the panels."""
    lines = [Line2D([], [], **style) for style in styles.values()]
    legend = figure.legend(
        [*lines, Line2D([], [], **_NOMINAL)],
        [*styles, "nominal 90%"],
        loc="outside lower center",
        ncols=max(int(figure.get_figwidth() / 1.7), 1),
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def draw_directions(ax: Axes, directions: pd.DataFrame, styles: Styles) -> None:
    """Coverage against the eigenvalue, for one matrix and one number of steps."""
    kind = directions["kind"].iloc[0]
    for prior, rows in directions.reset_index().groupby("prior", sort=False):
        if kind == "given":  # these have no order, so no line joins them
            ax.plot(rows["direction"], 100 * rows["coverage"], ls="", **styles[prior])
        else:
            ax.plot(rows["eigenvalue"], 100 * rows["coverage"], **styles[prior])
    _frame_coverage(ax, r"coverage of $g^\top e$ (%)")
    values = directions["eigenvalue"]
    if kind == "given":
        ax.set_xlabel("number of the direction $g$")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    ax.set_xlabel(f"{kind.replace('vector', 'value')} of the direction $g$")
    zero = 1e-13 * values.abs().max()  # an eigenvalue that only rounding keeps from 0
    if values.min() > zero:
        ax.set_xscale("log")
        if values.max() < 300 * values.min():  # powers of ten alone would be too few
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(NullFormatter())
        return
    sizes = values.abs()
    least = sizes[sizes > zero].min()
    ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=1)
    ax.xaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
    if values.min() >= -zero:
        ax.set_xlim(left=-least / 10)


def _frame_coverage(ax: Axes, label: str) -> None:
    ax.axhline(90, zorder=1, **_NOMINAL)
    ax.set(ylabel=label, ylim=(-4, 104), yticks=[0, 25, 50, 75, 90, 100])


def _sweep(table: pd.DataFrame, directions: pd.DataFrame | None) -> Figure:
    """Each matrix's coverage against the step. With directions, each matrix starts a row."""
    matrices = dict(list(table.groupby("matrix", sort=False)))
    cases = {}
    if directions is not None:
        cases = dict(list(directions.groupby(["matrix", "steps"], sort=False)))
    each = 1 + max(sum(key[0] == name for key in cases) for name in matrices)
    columns = min(each, 4) if cases else min(len(matrices), 3)
    stride = -(-each // columns) * columns if cases else 1
    rows = -(-stride * len(matrices) // columns)
    figure, axes = panels(rows, columns, 3.5 if columns > 2 else 4.8, 3.2 + 0.5 / rows)
    figure.set_layout_engine("constrained", wspace=0.05, hspace=0.08)
    styles = styles_of(table)
    for i, (name, part) in enumerate(matrices.items()):
        ax, *others = axes.flat[i * stride :]
        for prior, line in part.reset_index().groupby("prior", sort=False):
            ax.plot(line["steps"], 100 * line["coverage"], **styles[prior])
        _frame_coverage(ax, "coverage of the error's norm (%)")
        ax.set_xlabel("steps")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5]))
        ax.set_title(str(name), parse_math=False)
        for ax, key in zip(others, (key for key in cases if key[0] == name), strict=False):
            draw_directions(ax, cases[key], styles)
            ax.set_title(setting(*key), parse_math=False)
    for ax in axes.flat:
        if not ax.lines:
            ax.remove()
    add_legend(figure, styles)
    return figure


def _draw_table(table: pd.DataFrame, score: Axes, coverage: Axes, width: Axes) -> None:
    rows = np.arange(len(table))
    for row, (_, prior) in enumerate(table.iterrows()):
        colour = "black" if prior["coverage"] >= ENOUGH else RED
        coverage.plot(100 * prior["coverage"], row, "o", color=colour)
        width.plot(prior["width"], row, "o", color=colour)
        if np.isfinite(prior["elpd_diff"]):
            face = "white" if prior["warning"] else colour
            style: dict[str, Any] = {"color": colour, "mfc": face, "ms": 4, "capsize": 5}
            score.errorbar(prior["elpd_diff"], row, xerr=prior["dse"], fmt="o", **style)
        else:
            score.text(0, row, "no score", color=GREY, va="center")
    largest = np.nanmax([10, *(table["elpd_diff"] + table["dse"]).replace(np.inf, np.nan)])
    score.set_xscale("symlog", linthresh=10)
    hollow = "\nhollow if unreliable" if table["warning"].any() else ""
    score.set(title="Score: 0 is best", xlabel=f"elpd behind the best, ± its error{hollow}")
    score.set_xlim(-2, 2 * largest)
    coverage.axvline(90, color="black", lw=1, ls="--")
    coverage.set(
        title="Coverage: 90% is right",
        xlabel=f"% of 90% intervals that held; red if < {100 * ENOUGH:g}",
        xlim=(-4, 104),
    )
    width.set(title="Width: 1 is sharpest", xlabel="upper end over lower end", xscale="log")
    ticks = [1, 2, 5, 10, 100, 1000]
    width.set_xticks(ticks, map(str, ticks))
    width.set_xlim(0.9, 1.3 * np.nanmax([4, *table["width"].replace(np.inf, np.nan)]))
    width.minorticks_off()
    is_mixed = table["norm"].nunique() > 1
    names = [
        f"{name} ({norm} norm)" if is_mixed and norm != "euclidean" else name
        for name, norm in table["norm"].items()
    ]
    for ax in (score, coverage, width):
        ax.set_yticks(rows, names if ax is score else [""] * len(rows), parse_math=False)
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.grid(axis="y", color="0.9")
