"""Plots of the checks on a prior."""

import textwrap

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import xarray as xr
from matplotlib.figure import Figure

from calsolve.inference.validation.density_ratio import Exact
from calsolve.inference.validation.verdict import Check, Verdict
from calsolve.plots.style import BLUE, GREY, RED, panels

REPLICATES = 30


def plot_verdict(verdict: Verdict) -> Figure:
    """How far NUTS is from each claimed law, as a share of the tolerance.

    For a prior from ``validate``, a first panel shows the draws of s under the closed form. If the
    exact check failed, the figure shows how the two log densities differ instead.
    """
    if failed := [row for row in verdict.checks if isinstance(row, Exact) and not row.passed]:
        return _plot_faults(failed[:3])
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
        if type(check) is Check and "~" not in check.name:  # those have a plot of their own
            empirical = np.mean(check.uniform.ravel() <= levels[:, None], axis=1)
            ax.plot(levels, (empirical - levels) / check.tolerance, label=check.name)
    low, high = ax.get_ylim()
    ax.set(xlabel="claimed probability", ylabel="CDF gap / tolerance", title="Draws against claims")
    ax.set_ylim(low, high + 0.45 * (high - low))
    ax.legend(frameon=False, ncols=2, fontsize="small", loc="upper center")
    return figure


def _plot_faults(rows: list[Exact]) -> Figure:
    figure, (axes,) = panels(1, len(rows), 5.2)
    for ax, row in zip(axes, rows, strict=True):
        ax.set_title(row.name)
        if row.profile is None:
            ax.text(0.5, 0.5, textwrap.fill(str(row.fault), 40), ha="center", va="center")
            ax.set_axis_off()
            continue
        label, values, difference = row.profile
        ax.axhline(0, color=GREY, ls="--", lw=1, label="a right claim")
        ax.plot(values, difference, color=RED, label="this claim")
        for end, who in (np.inf, "model"), (-np.inf, "claim"):
            if np.any(alone := difference == end):
                style = {"color": BLUE, "alpha": 0.2, "label": f"only the {who} has mass"}
                ax.fill_between(values, 0, 1, alone, transform=ax.get_xaxis_transform(), **style)
        ax.set(xlabel=label, ylabel="log model − log claim, centred")
        ax.locator_params(axis="x", nbins=5)
        ax.legend(frameon=False)
    return figure


def plot_predictive(tree: xr.DataTree, title: str = "") -> Figure:
    """A posterior predictive check on the statistics of many solves, from ``validate``.

    Each curve is an exact empirical distribution function. ArviZ's ``plot_ppc_dist`` takes the same
    tree, but bins on a linear grid, which hides most of a statistic that spans decades.
    """
    observed = tree["observed_data"].data_vars
    figure, (axes,) = panels(1, len(observed), 4.8)
    for ax, (name, real) in zip(axes, observed.items(), strict=True):
        drawn = np.asarray(tree["posterior_predictive"][str(name)]).reshape(-1, real.size)
        drawn = drawn[:: max(len(drawn) // REPLICATES, 1)][:REPLICATES]
        for i, replicate in enumerate(drawn):
            ax.ecdf(
                replicate, color=BLUE, alpha=0.3, lw=1, label=None if i else "model's replicates"
            )
        ax.ecdf(real.values.ravel(), color="black", label="real solves")
        values = np.append(real, drawn)
        if values.max() > 30 * values.min() > 0:
            ax.set_xscale("log")
        ax.set(xlabel=real.attrs.get("long_name", name), ylabel="share of solves below")
    axes[0].legend(frameon=False, loc="best")
    figure.suptitle(title)
    return figure
