"""The paper's Figures 2 to 6, from the numbers of the studies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from calsolve.inference.studies import energy_error, heating_loss
from calsolve.inference.studies.ensemble import KS, METHODS, Cell
from calsolve.plots.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, panels

Part = Mapping[str, Any]
Rows = Sequence[Mapping[str, Any]]
REGIMES = {"point": "s fixed", "hierarchical": "s integrated out"}
K_COLOURS = dict(zip(KS, (BLUE, ORANGE, GREEN), strict=True))


def weights(label: str, part: Part) -> Figure:
    """Figure 2, and r(d) of Conjecture 1."""
    figure, ((left, right),) = panels(1, 2, 5.2)
    left.semilogy(part["step"], part["weight"], linewidth=1)
    left.set(xlabel="step i", ylabel=r"$\gamma_i \|r_{i-1}\|^2$", title=f"CG's weights on {label}")
    for d in (5, 10, 20):
        ranks = np.sort(part[f"r({d})"][:-d])
        right.ecdf(ranks, label=f"d = {d}")
    right.set(xlabel="r(d)", ylabel="share of steps m with at most this r", title="Optimal rank")
    right.set_xticks(range(0, 21, 5))
    right.legend(frameon=False, loc="lower right")
    return figure


def _pick(cells: Sequence[Cell], **wanted: Any) -> list[Cell]:
    return [c for c in cells if all(getattr(c, key) == value for key, value in wanted.items())]


def _density(ax: Any, cell: Cell, label: str, colour: str, target: str | None) -> None:
    """The density of the log of a statistic, so that laws far apart fit on one axis."""
    unit = 1 if cell.regime == "hierarchical" else cell.law.mean()
    low, high = np.quantile(cell.values, [0.002, 0.998])
    grid = np.geomspace(low, high, 200)
    logs = cell._replace(values=np.log(cell.values))
    ax.semilogx(grid / unit, logs.density(np.log(grid)), color=colour, label=label)
    if target:
        grid = np.geomspace(cell.law.ppf(1e-4), cell.law.isf(1e-4), 200)
        own = colour if cell.regime == "hierarchical" else "black"
        density = grid * cell.law.pdf(grid)
        ax.fill_between(grid / unit, density, color=own, alpha=0.2, linewidth=0, label=target)
    ax.set(xlabel="squared error over what the prior expects", ylabel="density of the log")
    ax.tick_params(axis="x", which="minor", labelbottom=False)


def _scores(ax: Any, cells: Sequence[Cell], colours: Mapping[int, str]) -> None:
    """The density of the normal scores of "spectral" after 5 steps, for each k in ``colours``."""
    grid = np.linspace(-4, 4, 200)
    for k, colour in colours.items():
        (cell,) = _pick(cells, m=5, prior="spectral", k=k)
        ax.plot(grid, cell.density(grid), color=colour, label=_examples(k))
    ax.fill_between(grid, cell.law.pdf(grid), color="black", alpha=0.2, lw=0, label="target")
    ax.set(xlabel="normal score of the error's norm", ylabel="density")
    ax.set_ylim(bottom=0)
    ax.set_title(f"5 steps of {cell.method.upper()}, spectral")
    ax.legend(frameon=False, loc="upper right", fontsize="small")


def _examples(k: int) -> str:
    return "1 example" if k == 1 else f"{k} examples"


def _distance(ax: Any, rows: Rows, label: str, style: dict[str, Any], **wanted: Any) -> None:
    chosen = [row for row in rows if all(row[key] == value for key, value in wanted.items())]
    ax.plot([row["m"] for row in chosen], [row["l1"] for row in chosen], label=label, **style)
    ax.set(xlabel="steps taken", ylabel="area between line and target", ylim=(0, 2.1))
    ax.set_yticks([0, 0.5, 1, 1.5, 2], ["0: exact", "0.5", "1", "1.5", "2: apart"])


def _caption(figure: Figure, finding: str) -> None:
    figure.suptitle(finding, fontweight="bold")
    figure.supxlabel(
        "Lines show real solves of random positive definite systems. Shaded targets show what each "
        "prior predicts for them: a χ² law if its scale s is fixed\nat an estimate, and an F law "
        "if s is integrated out. Each of spectral's predictions is mapped to the standard normal "
        "law.\nA line left of its target means error bars that are too large; a wider one, error "
        "bars that are too narrow.",
        fontsize="medium",
    )


def priors(cells: Sequence[Cell], rows: Rows) -> Figure:
    """Figure 3: every prior, with k = 1, and "spectral" with k = 25 too."""
    figure, axes = panels(2, 4, height=3.8)
    spectral = {KS[0]: PURPLE, KS[-1]: GREEN}
    colours = {"joint_scale": ORANGE, "null_scale": BLUE}
    for method, (point, hierarchical, scores, distances) in zip(METHODS, axes, strict=True):
        for cell in _pick(cells, method=method, m=5):
            if cell.k > 1 or cell.prior == "spectral":
                continue
            colour, is_point = colours.get(cell.prior, RED), cell.regime != "hierarchical"
            fixed = cell.regime == "fixed"
            name = f"covariance {cell.prior}" if fixed else cell.prior
            target = "target of all three" if fixed else None if is_point else "its target"
            _density(point if is_point else hierarchical, cell, name, colour, target)
            style = {"color": colour, "marker": "o" if is_point else "x", "fillstyle": "none"}
            style["markersize"] = "10" if fixed else "5"
            style["linestyle"] = "-" if is_point else "--"
            label = name if fixed else f"{name}, {REGIMES[cell.regime]}"
            which = {"prior": cell.prior, "regime": cell.regime, "k": cell.k}
            _distance(distances, rows, label, style, method=method, **which)
        for ax, regime in zip((point, hierarchical), REGIMES.values(), strict=True):
            ax.set(title=f"5 steps of {method.upper()}, {regime}", ylim=(0, 3.8))
            ax.legend(frameon=False, loc="upper left", ncols=2, fontsize="small")
        _scores(scores, _pick(cells, method=method), spectral)
        for k, colour in spectral.items():
            style = {"color": colour, "marker": "s", "markersize": "4"}
            label = f"spectral, {_examples(k)}"
            _distance(distances, rows, label, style, method=method, prior="spectral", k=k)
        distances.set_title(f"{method.upper()}: the misfit at each step")
        distances.legend(
            frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small"
        )
    _caption(figure, "How well does each prior predict the size of the error?")
    return figure


def observations(cells: Sequence[Cell], rows: Rows) -> Figure:
    """Figure 4: ``null_scale`` with more calibration solves, and below it ``spectral``."""
    figure, axes = panels(3, 3, height=3.4)
    for method, shown, (density, *distances) in zip(METHODS, REGIMES, axes[:2], strict=True):
        for cell in _pick(cells, method=method, m=5, prior="null_scale", regime=shown):
            shared = "target of all three" if cell.k == KS[-1] else None
            target = "its target" if shown == "hierarchical" else shared
            _density(density, cell, _examples(cell.k), K_COLOURS[cell.k], target)
        density.set_xticks(ticks := [0.25, 0.5, 1, 2, 4], [f"{tick:g}" for tick in ticks])
        density.set_title(
            f"5 steps of {method.upper()}, null_scale, {REGIMES[shown]}", fontsize="medium"
        )
        density.legend(frameon=False, fontsize="small", loc="upper right")
        for ax, (regime, words) in zip(distances, REGIMES.items(), strict=True):
            for k, colour in K_COLOURS.items():
                style = {"color": colour, "marker": "o", "fillstyle": "none"}
                _distance(ax, rows, _examples(k), style, method=method, regime=regime, k=k)
            ax.set_title(f"{method.upper()}, null_scale, {words}")
            ax.legend(frameon=False, loc="lower right")
    _scores(axes[2, 0], _pick(cells, method="cg"), K_COLOURS)
    for method, ax in zip(METHODS, axes[2, 1:], strict=True):
        for k, colour in K_COLOURS.items():
            style = {"color": colour, "marker": "o", "fillstyle": "none"}
            _distance(ax, rows, _examples(k), style, method=method, prior="spectral", k=k)
        ax.set_title(f"{method.upper()}, spectral")
        ax.legend(frameon=False, loc="upper right")
    _caption(figure, "Does a prior improve when it learns from more example solves?")
    return figure


def energy_errors(parts: Mapping[str, Part | None]) -> Figure:
    """Figure 5. A missing matrix leaves its column empty, and says so."""
    figure, axes = panels(2, len(parts))
    names = {"lookahead": f"lookahead, d = {energy_error.D}", "energy": "energy, k = 1"}
    for (title, part), column in zip(parts.items(), axes.T, strict=True):
        column[0].set_title(title, fontsize="medium")
        column[1].sharey(column[0])
        for ax, (prior, name), colour in zip(column, names.items(), (ORANGE, BLUE), strict=True):
            if part is None:
                ax.set_axis_off()
                ax.text(0.5, 0.5, "matrix missing", ha="center", color=GREY)
                continue
            steps, samples = (
                np.repeat(part["steps"], energy_error.SAMPLES),
                part[f"{prior}_samples"],
            )
            ax.semilogy(steps, samples.ravel(), "_", color=colour, markersize=9, label=f"S: {name}")
            ax.semilogy(part["steps"], part["exact"][:, 0], color="black", lw=1, label="exact")
            ax.set(xlabel="steps m", ylabel=r"$e^T A e$")
            ax.locator_params(axis="x", integer=True, nbins=6)
            ax.legend(frameon=False, loc="upper right")
    return figure


def heating(parts: Mapping[int, Part]) -> Figure:
    """Figure 6: the paper's band for the loss, and below it that of the default calibration."""
    figure, axes = panels(3, len(parts), height=2.8)
    for (whole, close, ours), (m, part) in zip(axes.T, parts.items(), strict=True):
        r, width, band = part["r"], 5 * part["sigma"], {"color": BLUE, "linewidth": 0}
        for ax, origin in (whole, 0), (close, part["mu"]):
            exact, mean, low, high = (part[key] - origin for key in ("exact", "mu", "low", "high"))
            ax.plot(r, exact, "--", color="black", label="exact loss")
            ax.plot(r, mean, color=BLUE, lw=0.8, label="mean of null_scale's samples")
            ax.fill_between(r, low, high, alpha=0.5, label="its 90% band", **band)
            wide = "± 5 standard deviations, as in the paper"
            ax.fill_between(r, mean - width, mean + width, alpha=0.15, label=wide, **band)
        held = f"the 90% band holds the loss at {heating_loss.coverage(part):.0%} of r"
        whole.set(ylabel="loss", title=f"{m} steps of CG")
        close.set(ylabel="loss minus the mean")
        close.set_ylim(-2.5 * width.max(), 2.5 * width.max())
        close.set_title(f"Close up: {held}", fontsize="medium")

        probes = {"exact": part["exact"], "low": part["probes_low"], "high": part["probes_high"]}
        exact, low, high = (values - part["iterate"] for values in probes.values())
        ours.plot(r, exact, "--", color="black")
        ours.fill_between(r, low, high, alpha=0.4, color=GREEN, lw=0, label="90% band of probes")
        ours.set(
            xlabel="distance r of the heaters from the centre", ylabel="loss minus the iterate's"
        )
        ours.set_title(
            f"With probes it holds at {heating_loss.coverage(probes):.0%} of r", fontsize="medium"
        )
    handles = [x for ax in (axes[0, 0], axes[2, 0]) for x in ax.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, frameon=False, ncols=5, loc="outside lower center")
    figure.suptitle(
        "A heated plate: the loss is the gap between its temperature and a target",
        fontweight="bold",
    )
    return figure
