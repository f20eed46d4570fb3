"""Whether a solve's features are like those of the examples."""

from typing import NamedTuple

import numpy as np
from scipy import special

from calsolve.inference import conjugate
from calsolve.inference.core.solved import Solved
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import Mask, Values

OUTSIDE = 1e-5
"""How often a member of the family is taken to be outside it, if its features are normal."""
OUTSIDE_FAMILY = (
    "this solve is not like those that the calibration learnt from, as its features show. Add "
    "systems like it to the examples, or use calibration='probes'."
)


def features_of(solved: Solved) -> Values:
    """The features along the last axis."""
    return xp.stack(list(solved.features.values()), -1)


class Envelope(NamedTuple):
    """The region that the examples' features span. ``reach`` is the largest leverage in it."""

    fit: conjugate.LinearPosterior
    reach: float

    @staticmethod
    def of(features: Values) -> "Envelope":
        fit = conjugate.regression(features, np.zeros(k := len(features)))
        p = max(fit.whitening.shape[1], 1)
        if k <= p + 1:  # too few to say what is unusual
            return Envelope(fit._replace(unseen=fit.unseen[:, :0]), np.inf)
        normal = (1 + 1 / k) * p / (k - p) * special.fdtri(p, k - p, 1 - OUTSIDE) + 1 / k
        return Envelope(fit, float(max(normal, 4 * fit.leverage(features).max())))

    def holds(self, features: Values) -> Mask:
        """Whether each row of features could be that of a member of the family."""
        strayed = abs((features[..., 1:] - self.fit.centre) @ self.fit.unseen).sum(-1)
        return (self.fit.leverage(features) <= self.reach) & (strayed <= 1e-3)
