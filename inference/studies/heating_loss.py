"""The solver's uncertainty, pushed through the loss of the heating problem: Figure 6."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse.linalg import splu

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.seeds import Seed
from calsolve.inference.solve.solve import solve
from calsolve.linalg.systems import Heating
from calsolve.linalg.vectors import Values

RADII = np.linspace(0.02, 0.68, 34)
PAPER_SAMPLES = 30


def losses(
    problem: Heating, calibration: Calibration, m: int, seed: Seed, count: int = 400
) -> dict[str, Values]:
    """For each r: the exact loss, that of m steps of CG, and a band from one calibration.

    ``mu`` and ``sigma`` come from 30 samples, as in the paper. ``low`` and ``high`` bound the
    central 90% of ``count`` samples.
    """
    lu, rows = splu(problem.A.tocsc()), []
    for r in RADII:
        b = problem.rhs(r)
        post = solve(problem.A, b, method="cg", steps=m, calibration=calibration)
        draws = problem.loss(post.sample(count, seed))
        few, (low, high) = draws[:PAPER_SAMPLES], np.quantile(draws, [0.05, 0.95])
        exact, plain = problem.loss(lu.solve(b)), problem.loss(post.mean)
        rows.append((r, exact, plain, few.mean(), few.std(ddof=1), low, high))
    names = "r", "exact", "iterate", "mu", "sigma", "low", "high"
    return dict(zip(names, np.transpose(rows), strict=True))


def coverage(part: Mapping[str, Values]) -> float:
    """The share of r at which the 90% band holds the exact loss."""
    return float(np.mean((part["low"] <= part["exact"]) & (part["exact"] <= part["high"])))
