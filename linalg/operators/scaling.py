"""Rows of very different size, as boundary conditions set by a penalty give."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from calsolve.linalg.tracing import xp
from calsolve.linalg.types import Entries
from calsolve.linalg.vectors import Numbers, Values, divide

GAP = 1e5
"""Rows count as heavy if they lie above a gap of this factor among the sizes of all rows."""


def least(sizes: Values) -> Values:
    """The size of the lightest row that is not zero."""
    return xp.where(sizes > 0, sizes, sizes.max()).min()


def light_ceiling(
    sizes: Values, lightest: Numbers, largest: Callable[[Values], Numbers]
) -> Numbers:
    """The size of the largest row that is not heavy. ``largest`` may reduce over several ranks."""
    ceiling = lightest
    for _ in range(6):  # climb, for as long as there is a row within reach
        ceiling = largest(xp.where(sizes / GAP <= ceiling, sizes, 0.0))
    return ceiling


def balancing_weights(sizes: Values) -> Values:
    """Weights that bring heavy rows down to the size of the others, which get weight 1."""
    ceiling = light_ceiling(sizes, least(sizes), lambda values: values.max())
    return xp.where(sizes > ceiling, divide(ceiling, sizes, sizes > 0), 1.0)


def equilibrating_diagonal(entries: Entries) -> Values:
    """The diagonal of CR, where every row and column of RAC has a largest entry near 1.

    This is Ruiz's iteration. As a preconditioner it does what Jacobi's does where the diagonal is
    strong, and it stays useful where that is tiny or zero.
    """
    coo = scipy.sparse.coo_array(entries)
    scales = np.ones((2, coo.shape[0]))
    for _ in range(12):
        scaled = np.abs(coo.data) * scales[0, coo.row] * scales[1, coo.col]
        largest = np.zeros_like(scales)
        for side, index in zip(largest, coo.coords, strict=True):
            np.maximum.at(side, index, scaled)
        scales /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return np.asarray(scales[0] * scales[1])
