"""Real systems under which a calibration's assumptions hold exactly.

They are written from the assumptions, and share no code with the models or the closed forms.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from calsolve.inference.validation.derivations import CASES
from calsolve.inference.validation.verdict import NotApplicable
from calsolve.linalg.projection import Projection
from calsolve.linalg.vectors import Values, norm

Generator = np.random.Generator
Draw = Callable[[Generator, float], Values]
"""Given a scale s, one trial's solutions, one per row: the one to solve for, then the examples."""


class Scenario(NamedTuple):
    """Solves that meet a calibration's assumptions.

    ``proper`` says that the s of ``draw`` is the calibration's own scale, so that a trial may draw
    it from a proper inverse-gamma prior.
    """

    draw: Draw
    proper: bool

    def trial(self, rng: Generator, s: float) -> tuple[Values, dict[str, Any]]:
        """The solution, and the options that calibrate for it."""
        x, *examples = self.draw(rng, s)
        return x, {"solutions": np.array(examples)} if examples else {}


def _paper(name: str) -> Callable[[Projection, int], Scenario]:
    def scenario(projection: Projection, k: int) -> Scenario:
        case = CASES[name](projection, k)

        def draw(rng: Generator, s: float) -> Values:
            solves = case.simulate(rng, s, case.k + 1)
            return solves.mean + solves.error

        return Scenario(draw, True)

    return scenario


def _errors(projection: Projection, count: int) -> Values:
    """Unit vectors that the projection leaves as they are, one per row."""
    e: Values = np.asarray(
        projection.P1 @ np.random.default_rng(0).standard_normal((projection.n, count))
    )
    return (e / norm(e)).T


def _inside(projection: Projection) -> Values:
    """A unit vector that the projection finds exactly."""
    v: Values = np.asarray(projection.V @ np.ones(projection.m))
    return v / norm(v)


def _probes(projection: Projection, k: int) -> Scenario:
    x = _errors(projection, 1) + _inside(projection)
    return Scenario(lambda rng, s: np.sqrt(s) * x, True)


def _log_normal(projection: Projection, k: int) -> Scenario:
    e, v = _errors(projection, 1), _inside(projection)
    return Scenario(lambda rng, s: v + rng.lognormal(0, 1, (k + 1, 1)) * e, False)


def _regression(projection: Projection, k: int) -> Scenario:
    """log ‖e‖ is log ‖r‖ less the log of the gain of A along e. That gain is made log-normal."""
    Q = np.linalg.qr(_errors(projection, min(8, projection.n - projection.m)).T)[0]
    _, gains, turn = np.linalg.svd(projection.matrix.times(Q), full_matrices=False)
    if gains[0] < 1.001 * gains[-1]:
        raise NotApplicable(
            "A lengthens every error alike, so the residual tells its size exactly."
        )
    (most, least), ends, v = gains[[0, -1]], (Q @ turn.T).T[[0, -1]], _inside(projection)
    middle, width = np.sqrt(most * least), np.log(most / least) / 14

    def draw(rng: Generator, s: float) -> Values:
        gain = middle * np.exp(width * rng.standard_normal(13))
        share = (gain**2 - least**2) / (most**2 - least**2)
        residual, size = np.exp(rng.uniform(-1, 1, (2, 13, 1)))
        directions = np.sqrt(np.c_[share, 1 - share]) @ ends
        return np.asarray(size * v + residual * (middle / gain)[:, None] * directions)

    return Scenario(draw, False)


SCENARIOS: dict[str, Callable[[Projection, int], Scenario]] = {
    **{name: _paper(name) for name in CASES},
    "probes": _probes,
    "log_scale": _log_normal,
    "rank": _log_normal,
    "regression": _regression,
}
"""By calibration: a function of the projection and the number of examples."""

LEAST_EXAMPLES = {"log_scale": 2, "rank": 19}
"""With fewer, these give no interval at the levels that are tested."""
