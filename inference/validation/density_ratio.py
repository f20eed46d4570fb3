"""The exact check of a claimed posterior q: log p(θ, data) − log q(θ) must not depend on θ.

That constant is the log evidence. The two densities are compared at draws from q, far out in its
tails, and where only the model may have mass. No sampler runs, so only rounding can raise a false
alarm, and the limit is set from that.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import biject_to

from calsolve.inference import seeds
from calsolve.inference.mcmc.claims import Claim, ClaimedLaw
from calsolve.inference.mcmc.sites import Model, Sites
from calsolve.inference.seeds import Seed
from calsolve.inference.validation import diagnosis
from calsolve.inference.validation.diagnosis import Densities, Profile
from calsolve.inference.validation.model_density import ModelDensity, constrained
from calsolve.linalg.vectors import EPS, Values

DRAWS = 32
STRETCHES = (2.0, 4.0, 8.0, 30.0, 1e3, 1e6)
"""A draw is moved this many times as far from the median, which reaches levels far beyond 1e-9."""
RESOLUTION = 1e-6
"""The least change in the difference that counts, for each unit that the log density has fallen."""
REACH = 300
"""Points are left out once both log densities have fallen so far, since either may underflow."""
QUADRATURE_LIMIT = 1e-3
"""Points are left out if quadrature leaves a larger error in the model's log density."""


class Exact(NamedTuple):
    """The exact check of one claimed law.

    Attributes:
        distance, tolerance: How far the difference of the log densities is from its usual value,
            and how far rounding may take it, at the worst point.
        fault: Where and how the claim is wrong, if it is.
        profile: The difference along the site that is to blame.
    """

    name: str
    distance: float
    tolerance: float
    fault: str | None = None
    profile: Profile | None = None
    coverage: float = float("nan")

    @property
    def passed(self) -> bool:
        return self.distance <= self.tolerance


class ExactCheck(NamedTuple):
    """A row for each law that could be checked, a sentence on all else, and the log evidence.

    ``is_discrete`` says that the model has no continuous latent site, so NUTS cannot run on it.
    """

    rows: tuple[Exact, ...]
    unchecked: tuple[str, ...]
    log_evidence: float | None
    is_discrete: bool = False


def check_exactly(model: Model, args: Sequence[Any], claim: Claim, seed: Seed) -> ExactCheck:
    """Compare each law of a claim with ``model(*args)``.

    A law for only some of the latent sites is compared with the model's marginal, by quadrature.
    The log evidence is given if one law covers all the sites, and is right.
    """
    density = ModelDensity(model, args)
    latent = list(density.shapes)
    claim.require_sites(latent + density.derived)
    rows, unchecked = [], []
    log_evidence = None
    for law in claim.laws:
        reason = _why_not(law, density)
        found = None if reason else _check(law, density, seed)
        if found is None:
            reason = reason or "rounding or quadrature leaves the densities too inaccurate"
            unchecked.append(f"Only NUTS checks the law of {', '.join(law.names)}, since {reason}.")
            continue
        row, constant = found
        rows.append(row)
        if row.passed and law is claim.joint(latent):
            log_evidence = constant
    if absent := [name for name in latent if name not in claim.names]:
        unchecked.append(f"Nothing is claimed of {', '.join(absent)}.")
    if len(apart := [name for name in claim.names if name in latent]) > 1 and len(claim.laws) > 1:
        unchecked.append(
            f"The dependence between {' and '.join(apart)} is not checked, since a dict gives only "
            "their marginal laws. A guide can state it."
        )
    is_discrete = all(support.is_discrete for support in density.supports.values())
    return ExactCheck(tuple(rows), tuple(unchecked), log_evidence, is_discrete)


def _why_not(law: ClaimedLaw, density: ModelDensity) -> str | None:
    if not law.has_density:
        return "a distribution function gives no density"
    if not set(law.names) <= density.shapes.keys():
        return "a deterministic site has no density in the model"
    if not density.can_integrate(law.names):
        return "the other latent sites are too many to integrate out, or discrete"
    return None


def _check(law: ClaimedLaw, density: ModelDensity, seed: Seed) -> tuple[Exact, float] | None:
    """The row for one law, and the constant; or ``None`` if quadrature cannot tell."""
    name = f"exact: {', '.join(law.names)}"
    draws = law.sample(DRAWS, density.shapes, seed)
    for site, values in draws.items():
        if np.isnan(values).any():
            fault = f"The claimed law of {site} is NaN, or has a parameter that is not valid."
            return Exact(name, np.inf, RESOLUTION, fault), np.nan
        if not (density.supports[site].is_discrete or np.ptp(values, axis=0).any()):
            fault = f"The claimed law of {site} is a single point, but the model has a density."
            return Exact(name, np.inf, RESOLUTION, fault), np.nan

    with np.errstate(all="ignore"):
        moves = list(_moves(draws, density, seeds.generator(seed, "exact")))
    points: Sites = {
        x: np.concatenate([draws[x], *(moved[x] for _, moved in moves)]) for x in law.names
    }
    moved_sites = [None] * DRAWS + [site for site, moved in moves for _ in moved[site]]
    with np.errstate(all="ignore"):
        found = _densities(law, density, points)
        is_drawn = np.arange(len(moved_sites)) < DRAWS
        usable = is_drawn & np.isfinite(found.difference) & np.isfinite(found.tolerance)
        if np.isfinite(found.tolerance[is_drawn]).sum() < 4:
            return None
        model, claimed, constant, usual = (
            np.median(x[usable]) if usable.any() else 0.0
            for x in (found.model, found.claim, found.difference, found.tolerance)
        )
        fall = np.fmin(model - found.model, claimed - found.claim)
        tolerance = usual + found.tolerance + RESOLUTION * np.nan_to_num(np.abs(fall), posinf=0)
        distance = np.nan_to_num(np.abs(found.difference - constant), nan=np.inf, posinf=np.inf)
        counts = (is_drawn | (fall < REACH) & ~np.isnan(found.model)) & np.isfinite(tolerance)
        worst = int(np.argmax(np.where(counts, distance / tolerance, -1)))
        row = Exact(name, float(distance[worst]), float(tolerance[worst]))
        if row.passed:
            return row, float(constant)
        fault, profile = diagnosis.diagnose(
            lambda points: _densities(law, density, points),
            draws,
            {site: x[worst] for site, x in points.items()},
            moved_sites[worst],
        )
    return row._replace(fault=fault, profile=profile), float(constant)


def _densities(law: ClaimedLaw, density: ModelDensity, points: Sites) -> Densities:
    """Both log densities. The tolerance is ∞ where their difference cannot be trusted."""
    points = {name: points[name] for name in law.names}
    terms = law.log_terms(points)
    claimed = _total(terms)
    model, error = density.of(points)
    tolerance = RESOLUTION / 2 + np.where(np.isfinite(model), error, 0.0)
    if len(points) < len(density.shapes):
        tolerance[error > QUADRATURE_LIMIT] = np.inf
    tolerance[claimed == np.inf] = np.inf  # a draw has been rounded onto the edge of its support
    for values in points.values():
        tiny = (values != 0) & (np.abs(values) < 1e-120)  # whose square or inverse may not fit
        tolerance[tiny.reshape(len(values), -1).any(axis=1)] = np.inf
    # A parameter that is off in its last digits acts as a shift of the point by as much.
    for shift in (1 + 4 * EPS, 1 - 4 * EPS):
        shifted = {x: y * shift if y.dtype.kind == "f" else y for x, y in points.items()}
        change = np.abs(_total(law.log_terms(shifted)) - claimed)
        tolerance = tolerance + 64 * np.nan_to_num(change, nan=0.0, posinf=np.inf)
    return Densities(model, claimed, tolerance, terms)


def _total(terms: Sites) -> Values:
    """The sum of the terms. Outside one site's support, those of the later sites may be NaN."""
    stacked = np.array(list(terms.values()))
    return np.where(np.any(stacked == -np.inf, axis=0), -np.inf, stacked.sum(axis=0))


def _moves(
    draws: Sites, density: ModelDensity, rng: np.random.Generator
) -> Iterator[tuple[str, Sites]]:
    """Points that are draws but for one site, with the name of that site.

    The site moves both in the unconstrained coordinates of the model, which reach all of its
    support, and in its own, which can leave it.
    """
    for name, values in draws.items():
        support = density.supports[name]
        if support.is_discrete:
            others = np.concatenate([values - 1, values + 1, 2 * values + 2, 0 * values])
            yield name, _with(draws, name, others)
            continue
        free = np.asarray(biject_to(support).inv(values))
        free = np.concatenate([_stretched(free, rng), _elsewhere(free)])
        moved = constrained(support, free)[0]
        if support.event_dim < 2:  # SciPy reads only one triangle of a symmetric matrix
            moved = np.concatenate([moved, _stretched(values, rng)])
        sizes = np.abs(moved.reshape(len(moved), -1))
        in_range = np.all((sizes < 1e120) & ((sizes > 1e-120) | (values[0].ravel() == 0)), axis=1)
        yield name, {x: y[in_range] for x, y in _with(draws, name, moved).items()}
    if len(draws) > 1:  # a second mode is often the mirror image of the first
        name = next(iter(draws))
        yield name, {x: np.where(density.supports[x](-y).all(), -y, y) for x, y in draws.items()}


def _with(draws: Sites, name: str, values: Values) -> Sites:
    rows = np.arange(len(values)) % DRAWS
    return {other: values if other == name else x[rows] for other, x in draws.items()}


def _stretched(values: Values, rng: np.random.Generator) -> Values:
    """Draws with one entry moved away from its median, to both sides and by each stretch."""
    flat = values.reshape(DRAWS, -1)
    factors = np.repeat(STRETCHES, 4) * np.tile([1, -1], 2 * len(STRETCHES))
    rows = np.arange(len(factors))
    moved = flat[rows % DRAWS]
    entries = rng.integers(flat.shape[1], size=len(rows))
    low, middle, high = np.nanquantile(flat[:, entries], [0.25, 0.5, 0.75], axis=0)
    moved[rows, entries] = middle + factors * (high - low) * rng.uniform(0.5, 1, len(rows))
    return moved.reshape(-1, *values.shape[1:])


def _elsewhere(free: Values) -> Values:
    """Unconstrained points that owe little to the claim: mirror images, and a few constants."""
    constants = [np.full(free.shape[1:], x) for x in (-10.1, -1.7, 0.13, 1.9, 9.7)]
    return np.concatenate([-free[:4], constants])
