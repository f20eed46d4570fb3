"""The plot of a solve's error interval against the step."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from calsolve.inference.solve.history import history
from calsolve.inference.solve.posterior import Posterior
from calsolve.linalg.norms import FORMULAS
from calsolve.linalg.types import ArrayLike
from calsolve.plots.style import PALETTE, panels


def plot_history(post: Posterior, level: float, truth: ArrayLike | None = None) -> Figure:
    """The interval for the error against the step, with one band per right-hand side."""
    norm, steps, low, high, error = history(post, level, truth)
    if not np.isfinite(high).all():
        raise ValueError(f"There is no error bar to plot. {' '.join(post.notes)}")
    figure, ((ax,),) = panels(1, 1, 5.6)
    for i, colour in zip(range(high.shape[1]), itertools.cycle(PALETTE)):
        label = None if i else f"{100 * level:g}% interval, from probes"
        ax.fill_between(steps, low[:, i], high[:, i], color=colour, alpha=0.35, lw=0, label=label)
        ax.plot(steps, high[:, i], color=colour, lw=1, label=None if i else "its upper end")
        if error is not None:
            ax.plot(steps, error[:, i], color="black", lw=1.2, label=None if i else "true error")
    if post.calibration.name != "probes" and post.norm == norm:
        ends = np.reshape(post.error_interval(level), (2, -1))
        ax.plot([post.steps] * 2, ends, "k_-", label=post.calibration.name)
    ax.set(
        xlabel=f"step of {post._solved.method.solver.name.upper()}",
        ylabel=f"{norm} error, {FORMULAS[norm]}",
        yscale="log" if high.any() else "linear",
    )
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return figure
