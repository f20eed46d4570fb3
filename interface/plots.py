"""Plots of checks and posteriors. Each function returns a Matplotlib figure."""

import io
import itertools
import warnings
from typing import Any

import arviz_plots
import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import xarray as xr
from matplotlib.figure import Figure

from calsolve.inference.checks import Verdict
from calsolve.inference.history import history
from calsolve.inference.posterior import Posterior

__all__ = ["plot_predictive", "plot_verdict"]

BLUE, ORANGE, GREEN, RED, PURPLE, GREY = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#555555",
)  # fmt: skip
PALETTE = (BLUE, ORANGE, GREEN, RED, PURPLE, GREY)
"""Okabe and Ito's colours, which colour-blind readers can tell apart."""


def panels(rows: int, columns: int, width: float = 4.4, height: float = 3.2) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) array of axes, in the style of every plot here."""
    size = width * columns, height * rows
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_prop_cycle(color=PALETTE)
    return figure, axes


def png(figure: Figure) -> bytes:
    """The figure as PNG. This closes it."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    plt.close(figure)
    return buffer.getvalue()


def plot_verdict(verdict: Verdict) -> Figure:
    """How far NUTS is from each claimed law, as a share of the tolerance.

    For a prior from ``validate``, a first panel shows the draws of s under the closed form.
    """
    posterior = verdict.trees["fit"]["posterior"] if "fit" in verdict.trees else xr.DataTree()
    closed_form = "alpha" in posterior.attrs
    figure, axes = panels(1, 1 + closed_form, 4.8)
    if closed_form:
        s = np.ravel(posterior["s"])
        law = scipy.stats.invgamma(posterior.attrs["alpha"], scale=posterior.attrs["beta"])
        grid = np.linspace(law.ppf(0.001), law.ppf(0.995), 200)
        axes[0, 0].hist(s, 50, density=True, color=BLUE, alpha=0.5, label="NUTS")
        axes[0, 0].plot(grid, law.pdf(grid), color="black", label="closed form")
        axes[0, 0].set(xlabel="s", ylabel="density", title="Posterior of the scale")
        axes[0, 0].xaxis.set_major_locator(plt.MaxNLocator(5))  # type: ignore[attr-defined]
        axes[0, 0].legend(frameon=False)
    ax, levels = axes[0, -1], np.linspace(0, 1, 201)
    ax.axhspan(-1, 1, color="0.92", label="tolerance")
    for check in verdict.checks:
        if "~" not in check.name:  # those have a plot of their own
            empirical = np.mean(check.uniform.ravel() <= levels[:, None], axis=1)
            ax.plot(levels, (empirical - levels) / check.tolerance, label=check.name)
    low, high = ax.get_ylim()
    ax.set(xlabel="claimed probability", ylabel="CDF gap / tolerance", title="NUTS against claim")
    ax.set_ylim(low, high + 0.45 * (high - low))
    ax.legend(frameon=False, ncols=2, fontsize="small", loc="upper center")
    return figure


def plot_predictive(tree: xr.DataTree, title: str = "") -> Figure:
    """ArviZ's posterior predictive check on the statistics of many solves, from ``validate``."""
    names = [str(name) for name in tree["observed_data"].data_vars]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # from xarray, about ArviZ's own code
        collection = arviz_plots.plot_ppc_dist(
            tree,
            kind="ecdf",
            num_samples=tree["posterior_predictive"].sizes["draw"],
            backend="matplotlib",
            visuals={"predictive_dist": {"color": BLUE}, "title": False, "remove_axis": False},
            figure_kwargs={"figsize": (4.8 * len(names), 3.2), "layout": "constrained"},
        )
    figure: Figure = collection.viz["figure"].item()
    for ax, name in zip(figure.axes, names, strict=False):
        label = tree["observed_data"][name].attrs["long_name"]
        values = np.append(tree["observed_data"][name], tree["posterior_predictive"][name])
        if values.max() > 30 * values.min() > 0:
            ax.set_xscale("log")
            ax.set_xlim(values.min() / 2, values.max() * 2)
        ax.set(xlabel=label, ylabel="cumulative probability")
        ax.spines[["top", "right"]].set_visible(False)
        ax.plot([], color="black", label="real solves")
        ax.plot([], color=BLUE, alpha=0.5, label="model's replicates")
    figure.axes[0].legend(frameon=False, loc="best")
    figure.suptitle(title)
    return figure


def plot_history(post: Posterior, level: float) -> Figure:
    """The interval for the Euclidean error against the step, with one band per right-hand side."""
    steps, low, high = history(post, level)
    if not np.isfinite(high).all():
        raise ValueError(f"There is no error bar to plot. {' '.join(post.notes)}")
    figure, ((ax,),) = panels(1, 1, 5.6)
    for i, colour in zip(range(high.shape[1]), itertools.cycle(PALETTE)):
        label = None if i else f"{100 * level:g}% interval, from probes"
        ax.fill_between(steps, low[:, i], high[:, i], color=colour, alpha=0.3, lw=0, label=label)
        ax.plot(steps, high[:, i], color=colour, lw=1)
    if post.calibration.name != "probes" and post.norm == "euclidean":
        ends = np.reshape(post.error_interval(level), (2, -1))
        ax.plot([post.steps] * 2, ends, "k_-", label=post.calibration.name)
    ax.set(xlabel="step", ylabel="‖x* − x‖", yscale="log" if high.any() else "linear")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return figure
