"""Reading probes near the limit of float64, where rounding in b − Ax moves the readings."""

import math
from typing import NamedTuple

import numpy as np

from calsolve.inference import seeds
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.tracing import confirmed, constant, xp
from calsolve.linalg.vectors import Values, VectorMap, along_rows, hypot, norm


def sensitivities(y: Values, adjoint_times: VectorMap, count: int) -> Values:
    """How far rounding moves a reading: one row of weights for x, and one for b.

    ``y`` holds the probes in columns, and they give ``count`` real readings.
    """
    signs = 2 * seeds.generator(0, "signs").integers(2, size=y.shape, dtype=np.int8) - 1
    return xp.stack([norm(adjoint_times(signs * y).T), norm(y.T)]) / math.sqrt(count)


class Reader(NamedTuple):
    """Probes, with what they need of their matrix. The vectors may be one process's rows.

    Attributes:
        size: The norm of the readings of a residual.
        times, norm: The product with A, and the Euclidean norm.
        n, precision: The size of A, and the relative error of one product.
    """

    size: VectorMap
    times: VectorMap
    norm: VectorMap
    n: int
    precision: float

    @np.errstate(invalid="ignore", over="ignore")  # an x that overflowed is judged later
    def read(self, weights: Values, b: Values, x: Values, r: Values) -> tuple[Values, Values]:
        """The size of the readings of the residual r, and the error that rounding can hide."""
        pairs = zip(weights, (x, b), strict=True)
        floor = 2 * self.precision * hypot(*(self.norm(along_rows(w, v) * v) for w, v in pairs))
        size = self.size(r)
        # The floor takes the rows to round independently. If all round alike, it is √n too low.
        if not confirmed(np.sqrt(self.n) * floor <= size / 10):
            size = self.size(r + constant(self._dithered(b, x) - r))
        return size, floor

    def _dithered(self, b: Values, x: Values) -> Values:
        """b − Ax, with x split irregularly in two so that similar rows do not round alike."""
        b, x = constant((b, x))
        part = along_rows(0.75 + fixed_vector(len(x), 7) / 4, x) * x  # so x − part is exact
        return b - self.times(part) - self.times(x - part)
