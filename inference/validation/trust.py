"""Whether a calibration's intervals hold under a real method, whatever its derivation assumes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from calsolve.inference import seeds
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.priors.fitted import Fitted
from calsolve.inference.solve.solve import solve
from calsolve.inference.validation import intervals
from calsolve.inference.validation.sampled import Examination
from calsolve.inference.validation.verdict import Check
from calsolve.linalg.vectors import Values, divide, norm

SOLVES = 200
CALIBRATIONS, FEW = 40, 4
"""How many calibrations share the solves: FEW if each needs NUTS, or if the work runs out."""
ENOUGH = 0.8
"""The least coverage of 90% intervals that counts as holding."""


class Trust(NamedTuple):
    """How often 90% intervals held the true error, for two kinds of exact solution.

    Attributes:
        rough: The share held for x ~ N(0, I), the kind that calibrations learn from.
        smooth: The same for x as large, but made of what the method is slowest to find.
        declined: The share of smooth solves that got no interval. These do not count as held.
        width: The median of the upper end over the lower, for rough x.
        solves: The number of each kind.
    """

    rough: float
    smooth: float
    declined: float
    width: float
    guaranteed: bool
    solves: int

    @property
    def grade(self) -> int:
        """An index into :data:`ANSWERS`."""
        if self.rough < ENOUGH:
            return 3
        return 2 if self.smooth < ENOUGH else int(not self.guaranteed)

    @property
    def answer(self) -> str:
        """Whether the intervals can be trusted here, in a few words."""
        return ANSWERS[self.grade]

    @property
    def shares(self) -> str:
        """Both coverages in words, so that a refusal is not taken for a miss."""
        if self.declined == 1 and not self.rough:
            return "it gives no interval"
        return f"{self.rough:.0%} and " + (
            "no interval" if self.declined == 1 else f"{self.smooth:.0%}"
        )


ANSWERS = ("yes, for any b", "here, with no guarantee", "only for some solutions", "no")


def measure(subject: Examination) -> tuple[Trust, Check]:
    """Run ``calibrate`` and ``solve`` as a user would, with fresh seeds and solutions.

    Returns how often the 90% intervals held, and a test of where the errors of the rough solutions
    fall among the intervals of all levels.
    """
    method, rng = subject.method, seeds.generator(subject.seed, "trust")
    A, name, steps = method.matrix, method.solver.name, method.steps
    sampled = subject.plan.runs_nuts
    count = SOLVES // (FEW if sampled else CALIBRATIONS)
    rows: list[Values] = []
    cells: list[Values] = []
    guaranteed = True
    work = 0.0
    while len(rows) < FEW or (len(rows) * count < SOLVES and work < intervals.WORK):
        rough, noise = rng.standard_normal((2, A.n, count))
        left = noise - method.run(A.times(noise), None, steps).x
        x = np.c_[rough, divide(left, norm(left), norm(left) > 0) * np.sqrt(A.n)]
        ready = subject.calibrate(int(rng.integers(2**63)))
        b = A.times(x)
        if _is_blind(ready):  # one prediction, which takes thousands of draws, serves all solves
            post = solve(A, b[:, :1], method=name, steps=steps, calibration=ready)
            errors = x - method.run(b, None, steps).x
            work += 2 * count * steps * A.n
        else:
            post = solve(A, b, method=name, steps=steps, calibration=ready)
            errors = x - post.mean
        sizes = post._solved.norm.of(errors)
        found = np.broadcast_arrays(*post.error_interval(0.9), sizes)
        rows.append(np.reshape(found, (3, 2, count)))
        exceeded = [post.error_bound(level) < sizes for level in intervals.LEVELS]
        cells.append(np.sum(exceeded, axis=0)[:count])
        guaranteed &= post.guaranteed
        work += sum(post.products) * A.n
    low, high, size = np.concatenate(rows, -1)
    solves = size.shape[1]
    held = ((low <= size) & (size <= high) & np.isfinite(high)).mean(axis=1)
    with np.errstate(all="ignore"):
        width = float(np.median(high[0] / low[0]))
    declined = float(np.isinf(high[1]).mean())
    trust = Trust(float(held[0]), float(held[1]), declined, width, guaranteed, solves)

    uniform = (np.concatenate(cells) + rng.uniform(size=solves)) / (len(intervals.LEVELS) + 1)
    # The calibrations have luck of their own, as large as that of their examples.
    examples = len(rows) * max(ready.k, 1)
    effective = 1 / (solves**-0.5 + examples**-0.5) ** 2
    return trust, Check(f"{solves} real solves", uniform, effective, 0.05)


def _is_blind(ready: Calibration) -> bool:
    """Whether it is a user's model that reads nothing of the solve whose error it predicts."""
    if not isinstance(ready, Fitted) or ready.problem or not ready.samples:
        return False
    return ready.features is None and not ready._predictor._parts


def best(trust: Mapping[str, Trust]) -> str | None:
    """Of those that held for both kinds, one with a guarantee, and then the narrowest."""
    held = {name: (one.grade, one.width) for name, one in trust.items() if one.grade <= 1}
    return min(held, key=held.__getitem__, default=None)
