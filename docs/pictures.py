"""Draws the pictures of the README, idea.md and validation.md into docs/figures."""

from pathlib import Path

import numpy as np
from scipy.sparse.linalg import cg

import calsolve
from calsolve.plots.comparison import add_legend, draw_directions, styles_of
from calsolve.plots.style import BLUE, GREEN, GREY, ORANGE, RED, panels, png


def history():
    """The README's solve. The seed is the median of 101, by the mean log of bound over error."""
    A, exact = calsolve.linalg.biharmonic(60), np.random.default_rng(0).random(3600)
    b, size, iterates = A @ exact, np.linalg.norm(exact), []
    cg(A, b, rtol=0, maxiter=1500, callback=lambda x: iterates.append(x.copy()))
    X, steps = np.transpose(iterates), np.arange(1, len(iterates) + 1)
    error = np.linalg.norm(X - exact[:, None], axis=0) / size
    residual = np.linalg.norm(b[:, None] - A @ X, axis=0) / np.linalg.norm(b)
    probes = [calsolve.calibrate(A, seed=seed) for seed in range(101)]

    def certified(cal):
        return calsolve.certify(A, np.outer(b, np.ones(150)), X[:, ::10], calibration=cal)

    probes.sort(key=lambda cal: np.log(certified(cal).error_bound() / error[::10]).mean())
    low, high = np.array(certified(probes[50]).error_interval(0.9)) / size
    stop = calsolve.solve(A, b, error_rtol=1e-3, calibration=probes[50]).steps
    usual = np.argmax(residual <= 1e-5)

    figure, ((ax,),) = panels(1, 1, 7.2, 3.3)
    ax.fill_between(steps[::10], low, high, color=BLUE, alpha=0.35, lw=0, label="90% interval")
    ax.semilogy(steps, error, color="black", label="true error")
    ax.semilogy(steps, residual, color=ORANGE, label="residual")
    for step, text, colour, offset in (
        (usual, "rtol = 1e-5\nstops here", RED, (0, 16)),
        (stop - 1, "error_rtol = 1e-3\nstops here", BLUE, (-52, -22)),
    ):
        ax.plot(step + 1, error[step], "o", color=colour)
        where = {"xytext": offset, "textcoords": "offset points", "ha": "center"}
        ax.annotate(text, (step + 1, error[step]), color=colour, **where)
    ax.set(xlabel="step of CG", ylabel="relative size")
    ax.legend(frameon=False, loc="lower left")
    return figure


def projection(ax):
    """One step with n = 2 and W = V."""
    A, v, x = np.array([[3.0, 1.0], [1.0, 1.5]]), np.array([1.0, 0.0]), np.array([1.3, 1.5])
    iterate = v * (v @ A @ x) / (v @ A @ v)
    error = x - iterate
    ax.axline((0, 0), v, color=BLUE)
    ax.axline(iterate, x, color=ORANGE)
    ax.annotate("", x, iterate, arrowprops={"arrowstyle": "-|>", "color": RED, "lw": 2.5})
    ax.plot(*np.transpose([0 * x, iterate, x]), "o", color="black")
    for text, at, colour in (
        ("start $x_0$", (-0.2, -0.25), "black"),
        (r"iterate $\tilde x$", np.add(iterate, [0.12, 0.1]), "black"),
        ("solution $x^*$", np.add(x, [0.1, 0]), "black"),
        ("error $e$", iterate + error / 2 + [0.12, 0], RED),
        ("search space:\nthe span of $V$", (0.1, 0.1), BLUE),
        ("every solution\nthat gives this\niterate", (0.05, 1.6), "#9a6a00"),
    ):
        ax.text(*at, text, color=colour)
    ax.set(xlim=(-0.4, 2.9), ylim=(-0.5, 2.2), title="The error lies in a known subspace")


def priors(ax):
    """With n = 3 and m = 1 that subspace is a plane. The curves are a sketch."""
    angle = np.linspace(0, 2 * np.pi, 200)
    circle, stretch = np.array([np.cos(angle), np.sin(angle)]), np.array([[1.35, 0.1], [0.4, 0.5]])
    examples = stretch @ np.random.default_rng(0).uniform(-0.7, 0.7, (2, 12))
    ax.plot(*examples, ".", color=GREY, label="errors of example solves")
    ax.plot(*circle, color=BLUE, label="null_scale: round, as\nlarge as the examples")
    ax.plot(
        *(stretch @ circle),
        color=GREEN,
        label="energy: long where A is weak,\nas large as the examples",
    )
    ax.plot(*(1.8 * circle), color=RED, label="joint_scale: round, as\nlarge as the iterate")
    ax.legend(frameon=False, loc="center right")
    ax.set(xlim=(-2, 7.2), ylim=(-2.2, 2.2), title="Inside it, a prior gives a shape and a size")


def idea():
    figure, ((left, right),) = panels(1, 2, 5.2, 3)
    projection(left)
    priors(right)
    for ax in (left, right):
        ax.set_aspect("equal")
        ax.set_axis_off()
    return figure


def directions():
    """Coverage along the eigenvectors, with one scale and with a scale for each."""
    A, priors = calsolve.linalg.poisson(20), ["null_scale", "spectral"]
    table = calsolve.compare(A, steps=20, priors=priors, along="spectrum").directions
    figure, ((ax,),) = panels(1, 1, 7.2, 3.6)
    styles = styles_of(table)
    draw_directions(ax, table, styles)
    add_legend(figure, styles)
    ax.set_title("20 steps of CG on a Poisson problem with n = 400")
    return figure


if __name__ == "__main__":
    for draw in (history, idea, directions):
        (Path(__file__).parent / "figures" / f"{draw.__name__}.png").write_bytes(png(draw()))
