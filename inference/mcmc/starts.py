"""Where the chains of NUTS start: as far apart as the posterior allows.

R-hat sees a second mode only if some chain starts in it, but a chain that starts far from every
mode may never arrive. So short pilot runs set out from widely scattered points, and the chains
start where the pilots that reached high density ended. All points are flat and unconstrained.

Far out, rounding can make a mode that the model does not have: Student's log density is a
difference of log gammas, which is noise at 1e16 degrees of freedom. No chain starts there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.vectors import Values

PAIRS_PER_CHAIN = 2
PATIENCE = 20
"""A pilot has settled once its log density has not gained 1 in this many steps."""
BUDGETS = 2000, 10_000, 50_000
"""The gradients that a pilot may cost in each round. Later rounds are for stiff posteriors."""

WIDTHS = 690.0, 690.0, 64.0, 8.0, 8.0, 1.0
"""The half-widths of the search's grids. exp(690) is 1e300."""

NEAR = 15.0
"""Within this distance of zero the arithmetic is trusted. exp(15) is 3e6."""
NOISE = 0.1
"""The rounding in a log density from which it is no guide to where the chains should start."""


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


def suspects(point: Values, real: Values) -> list[Values]:
    """Where to look for noise before trusting ``point``: there, and on the way there.

    Terms that have cancelled exactly leave a smooth but false density. It lies beyond a band of
    noise, where the logarithms are near that of 1/eps, which is 36.
    """
    if np.abs(point).max() <= NEAR:
        return []
    passed = [size for size in (32, 34, 36) if (~real & (np.abs(point) > size)).any()]
    return [point, *(np.where(real, point, np.clip(point, -size, size)) for size in passed)]


def is_noise(potential: Callable[[Array], tuple[Array, Array]], point: Array, real: Array) -> Array:
    """Whether the potential near ``point`` changes otherwise than its gradient says.

    ``potential`` gives the value and the gradient. Tiny steps show values that jitter, and longer
    ones show terms that a huge one has swallowed. The longer ones keep off the ``real`` axes, whose
    scale is unknown.
    """
    tiny = jnp.outer(jnp.array([1e-13, -1e-11, 1e-9, -1e-7]), point)
    longer = jnp.outer(jnp.array([0.01, -0.03, 0.1]), ~real * fixed_vector(len(point), 1))
    steps = jnp.concatenate([jnp.zeros_like(point)[None], tiny, longer])
    values, gradients = lax.map(potential, point + steps)
    first, last = steps @ gradients[0], (steps * gradients).sum(axis=1)
    unexplained = jnp.abs(values - values[0] - (first + last) / 2)
    allowed = NOISE + 5 * jnp.abs(last - first) + 1e-9 * jnp.abs(values[0])
    return (jnp.isfinite(values) & (unexplained > allowed)).any()


def find_centre(
    search_within: Callable[[Values], Values], noisy: Callable[[Values], bool], axes: Values, d: int
) -> Values:
    """The end of a search, in which the ``axes`` that lead into noise are kept near zero.

    ``search_within`` takes a bound on the size of each of the ``d`` coordinates.
    """
    unbounded = search_within(np.full(d, np.inf))
    if not noisy(unbounded):
        return unbounded
    bounds = np.full(d, NEAR)
    centre = search_within(bounds)
    for axis in axes:
        wider = np.where(np.arange(d) == axis, np.inf, bounds)
        if not noisy(point := search_within(wider)):
            centre, bounds = point, wider
    return centre


def disperse(
    run: Callable[[Values, int], Pilot],
    noisy: Callable[[Values], bool],
    centre: Values,
    real: Values,
    chains: int,
    rng: np.random.Generator,
) -> Values:
    """The chains' starts, one per row. ``run`` takes a pilot from a point, within a budget."""
    pilots = [run(point, BUDGETS[0]) for point in _scatter(centre, real, chains, rng)]
    for budget in BUDGETS[1:]:
        if 2 * len(_arrived(pilots, noisy)) >= len(pilots):
            break
        pilots = [pilot if pilot.settled else run(pilot.point, budget) for pilot in pilots]
    return _far_apart(_arrived(pilots, noisy) or pilots[:1], chains)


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


def _arrived(pilots: list[Pilot], noisy: Callable[[Values], bool]) -> list[Pilot]:
    """The pilots that are not lost, in noise, or in a mode of no weight, best first.

    If no pilot has settled outside the noise, those in it are all that there is.
    """
    finite = [pilot for pilot in pilots if np.isfinite(pilot.potential)]
    ranked = sorted(finite, key=lambda pilot: float(pilot.potential))
    best = next((p for p in ranked if p.settled and not noisy(p.point)), None)
    if best is not None:
        ranked = [p for p in ranked if not (_rivals(p, best) and noisy(p.point))]
    return [p for p in ranked if _rivals(p, ranked[0])]


def _rivals(pilot: Pilot, best: Pilot) -> bool:
    """Whether a pilot's mode may hold much mass beside the best, even if lower but wider."""
    return bool(pilot.potential <= best.potential + 10 + 3 * len(pilot.point))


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
