"""Where the chains of NUTS start: as far apart as the posterior allows.

R-hat sees a second mode only if some chain starts in it, but a chain that starts far from every
mode may never arrive. So short pilot runs set out from widely scattered points, and the chains
start where the pilots that reached high density ended. All points are flat and unconstrained.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from calsolve.linalg.vectors import Values

PAIRS_PER_CHAIN = 2
PATIENCE = 20
"""A pilot has settled once its log density has not gained 1 in this many steps."""
BUDGETS = 2000, 10_000, 50_000
"""The gradients that a pilot may cost in each round. Later rounds are for stiff posteriors."""

WIDTHS = 690.0, 690.0, 64.0, 8.0, 8.0, 1.0
"""The half-widths of the search's grids. exp(690) is 1e300."""


class Pilot(NamedTuple):
    """The end of a run. ``stride`` is the size of its recent moves along each axis."""

    point: Values
    potential: Values
    stride: Values
    settled: Values


def search(potential: Callable[[Array], Array], start: Array, axes: Array) -> Array:
    """Move to the mode along each of ``axes`` in turn, on ever finer grids.

    A scale can be anywhere from 1e-300 to 1e300, far beyond the reach of NumPyro's warm-up.
    ``start`` is one point, or one in each row if ``potential`` gives a value for each.
    """

    def move(point: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
        axis, width = line
        offsets = width * jnp.linspace(-1, 1, 33)
        values = lax.map(lambda x: potential(point.at[..., axis].add(x)), offsets)
        values = jnp.where(jnp.isfinite(values), values, jnp.inf)
        # Beside a huge scale a location is flat, and must not wander to the end of its grid.
        gains = values.min(axis=0) < values[len(offsets) // 2] - 1e-3
        return point.at[..., axis].add(jnp.where(gains, offsets[values.argmin(axis=0)], 0)), None

    lines = jnp.tile(axes, len(WIDTHS)), jnp.repeat(jnp.array(WIDTHS), len(axes))
    return lax.scan(move, start, lines)[0]


def disperse(
    run: Callable[[Values, int], Pilot],
    centre: Values,
    real: Values,
    chains: int,
    rng: np.random.Generator,
) -> Values:
    """The chains' starts, one per row. ``run`` takes a pilot from a point, within a budget."""
    pilots = [run(point, BUDGETS[0]) for point in _scatter(centre, real, chains, rng)]
    for budget in BUDGETS[1:]:
        if 2 * len(_arrived(pilots)) >= len(pilots):
            break
        pilots = [pilot if pilot.settled else run(pilot.point, budget) for pilot in pilots]
    return _far_apart(_arrived(pilots) or pilots[:1], chains)


def _scatter(centre: Values, real: Values, chains: int, rng: np.random.Generator) -> Values:
    """The pilots' starts, one per row: the searched ``centre``, and pairs of opposite points.

    The radius grows from pair to pair. On the ``real`` axes, which have no constraint, it goes from
    2 to 2,000, and every other pair lies about zero, across which a model with an unknown sign has
    its other mode. The other axes are logarithms or the like. There the radius goes from 2 to 20,
    and every pair lies about the centre, which keeps the scale that the search found.
    """
    points = [centre, np.where(real, -centre, centre)]
    for i, growth in enumerate(np.geomspace(1, 1000, PAIRS_PER_CHAIN * chains)):
        middle = centre if i % 2 else np.where(real, 0, centre)
        radius = 2 * np.where(real, growth, np.cbrt(growth))
        offset = radius * rng.uniform(-1, 1, len(centre))
        points += [middle + offset, middle - offset]
    return np.array(points, centre.dtype)


def _arrived(pilots: list[Pilot]) -> list[Pilot]:
    """The pilots that are neither lost nor in a mode of no weight, best first.

    The margin allows for a mode that is lower only because it is wider along every axis.
    """
    finite = [pilot for pilot in pilots if np.isfinite(pilot.potential)]
    ranked = sorted(finite, key=lambda pilot: float(pilot.potential))
    return [p for p in ranked if p.potential <= ranked[0].potential + 10 + 3 * len(p.point)]


def _far_apart(pilots: list[Pilot], count: int) -> Values:
    """The first pilot's point, then each time the one farthest in all from those taken."""
    points = np.array([pilot.point for pilot in pilots])
    stride = np.median([pilot.stride for pilot in pilots], axis=0)
    scaled = points / np.where(stride > 0, stride, 1)
    taken, distance = [0], np.zeros(len(points))
    while len(taken) < count:
        distance += np.abs(scaled - scaled[taken[-1]]).max(axis=1)
        taken.append(int(distance.argmax()))
    return points[taken]
