"""The A-norm of CG's error, against Reid et al.'s estimate and the paper's: Figures 2 and 5."""

import numpy as np

from calsolve.inference import conjugate, seeds
from calsolve.inference.seeds import Seed
from calsolve.linalg.low_rank import rank_of_window
from calsolve.linalg.monitors.lookahead import cg_increments
from calsolve.linalg.operators.convert import as_real_matrix
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.types import MatrixLike
from calsolve.linalg.vectors import Values, dot

D = 5
SAMPLES = 100
TRIALS = 12


def weights(A: MatrixLike, seed: Seed) -> dict[str, Values]:
    """φᵢ = γᵢ‖rᵢ₋₁‖² for n steps of plain CG, and r(d) after each step for d = 5, 10 and 20."""
    matrix = as_real_matrix(A)
    b = matrix.times(seeds.normal(seed, "weights", (matrix.n,)))
    phi = np.asarray(cg_increments(matrix, b, matrix.n, reorthogonalize=False).norms) ** 2
    steps = range(matrix.n)
    ranks = {f"r({d})": [rank_of_window(phi, m + 1, d) for m in steps] for d in (5, 10, 20)}
    return {"step": np.arange(1, matrix.n + 1), "weight": phi, **ranks}


def _history(matrix: Matrix, truth: Values, count: int) -> tuple[Values, Values]:
    """eᵀAe after 0, 1, … steps of plain CG, and the weight of the step that follows each."""
    squares, phi = [], []
    for x in truth.T:
        steps = cg_increments(matrix, matrix.times(x), count, reorthogonalize=False)
        errors = (x - np.cumsum(steps.vectors, axis=0) + steps.vectors).T
        squares.append(dot(errors, matrix.times(errors)))
        phi.append(steps.norms**2)
    return np.stack(squares, -1), np.stack(phi, -1)


def estimates(A: MatrixLike, steps: range, seed: Seed) -> dict[str, Values]:
    """The true eᵀAe and both estimates of it, shaped (m, trial), and samples of S for trial 0."""
    matrix, rng, m = as_real_matrix(A), seeds.generator(seed, "energy study"), np.array(steps)
    squares, phi = _history(matrix, rng.standard_normal((matrix.n, 2 * TRIALS)), steps[-1] + D)
    ahead = phi[m[:, None] + np.arange(D), :TRIALS]
    q = conjugate.degrees_of_freedom(matrix.n, m)[:, None]
    s = np.asarray(conjugate.update(0, 0, q, np.sqrt(squares[m, TRIALS:])).point())
    return {
        "steps": m,
        "exact": squares[m, :TRIALS],
        "lookahead": ahead.sum(axis=1),
        "energy": s * q,
        "lookahead_samples": (ahead[:, :, :1] * rng.chisquare(1, (len(m), D, SAMPLES))).sum(axis=1),
        "energy_samples": s[:, :1] * rng.chisquare(q, (len(m), SAMPLES)),
    }
