"""Saying where a claimed posterior is wrong, and which parameters would have been right."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.optimize
import scipy.stats

from calsolve.inference.mcmc.sites import Sites
from calsolve.linalg.vectors import Values

POINTS = 41
MOST_ENTRIES = 2048
"""The most entries of one site that are searched for the fault."""

Parameters: TypeAlias = dict[str, float]


class Densities(NamedTuple):
    """At some points: the model's and the claim's log density, and what rounding can explain.

    ``terms`` splits the claim's into the factor of each site.
    """

    model: Values
    claim: Values
    tolerance: Values
    terms: Sites

    @property
    def difference(self) -> Values:
        return self.model - self.claim


class Profile(NamedTuple):
    """log p − log q along one entry of a site, less its median. It is 0 for a right claim."""

    label: str
    values: Values
    difference: Values


def diagnose(
    evaluate: Callable[[Sites], Densities], draws: Sites, worst: Sites, moved: str | None
) -> tuple[str, Profile | None]:
    """A sentence or two on the fault, and its profile.

    Args:
        draws: Draws from the claim, with its sites in the order in which it draws them.
        worst, moved: The point that failed worst, and the site in which it differs from a draw.
    """
    at_worst = evaluate({name: x[None] for name, x in worst.items()})
    found = _entry_to_blame(evaluate, draws)
    if found and np.isfinite(at_worst.difference[0]):
        return _wrong_law(evaluate, draws, *found)

    name = moved or next(iter(draws))
    flat, offender = draws[name].reshape(len(draws[name]), -1), worst[name].ravel()
    spread = np.ptp(flat, axis=0)
    entry = int(np.argmax(np.abs(offender - np.median(flat, axis=0)) / np.where(spread, spread, 1)))
    label = entry_label(name, entry, worst[name].shape)
    ends = np.append(flat[:, entry], offender[entry])
    values = np.linspace(ends.min(), ends.max(), 4 * POINTS).astype(flat.dtype)
    profile = _profile(label, values, evaluate(_line(worst, name, entry, values)))
    where = f"{label} = {offender[entry]:.3g}" if moved else _describe(worst)
    if np.isnan(at_worst.claim[0]):
        return f"The claimed density is NaN at {where}.", profile
    if at_worst.claim[0] == -np.inf:
        return f"The claim misses part of the support: the model has mass at {where}.", profile
    if not np.isfinite(at_worst.model[0]):
        return f"The claim has mass at {where}, where the model has none.", profile
    return f"The claim is wrong at {where}, though it may be right nearer its centre.", profile


def _entry_to_blame(
    evaluate: Callable[[Sites], Densities], draws: Sites
) -> tuple[str, int, int] | None:
    """The last site along which the difference varies, its worst entry, and how many are wrong.

    The laws of any later sites are then right, so the difference is this site's own fault.
    """
    first = {name: x[0] for name, x in draws.items()}
    for name in reversed(draws):
        flat = draws[name].reshape(len(draws[name]), -1)[:, :MOST_ENTRIES]
        ends = np.quantile(flat, [0, 0.4, 1], axis=0, method="nearest")
        lines = [_line(first, name, entry, values) for entry, values in enumerate(ends.T)]
        found = evaluate({x: np.concatenate([line[x] for line in lines]) for x in draws})
        change = np.ptp(found.difference.reshape(-1, 3), axis=1)
        excess = np.nan_to_num(change / found.tolerance.reshape(-1, 3).sum(axis=1), posinf=0)
        if excess.max() > 1:
            return name, int(excess.argmax()), int(np.sum(excess > 1))
    return None


def _wrong_law(
    evaluate: Callable[[Sites], Densities], draws: Sites, name: str, entry: int, count: int
) -> tuple[str, Profile]:
    first, second = ({site: x[i] for site, x in draws.items()} for i in (0, 1))
    label = entry_label(name, entry, first[name].shape)
    own = draws[name].reshape(len(draws[name]), -1)[:, entry]
    values = np.linspace(own.min(), own.max(), POINTS).astype(own.dtype)
    found = evaluate(_line(first, name, entry, values))
    profile = _profile(label, values, found)
    change = np.ptp(profile.difference[np.isfinite(profile.difference)])
    sentences = [
        f"The claim for {label} is wrong: from {values[0]:.3g} to {values[-1]:.3g}, the difference "
        f"of the log densities varies by {change:.2g}."
    ]
    if count > 1:
        sentences.append(f"That is the worst of at least {count} wrong entries of {name}.")

    given = {site: first[site] for site in list(draws)[: list(draws).index(name)]}
    limit = 10 * float(found.tolerance[np.isfinite(found.tolerance)].max(initial=0))

    def misses_dependence(point: Sites) -> bool:
        """Whether the true law along the entry is another one at this point, and the claim not."""
        again = evaluate(_line(point, name, entry, values))
        claim_moves = np.ptp(again.terms[name] - found.terms[name]) > limit
        return not claim_moves and bool(np.ptp(again.difference - found.difference) > limit)

    if given and misses_dependence(second | {name: first[name]}):
        sentences.append(
            f"It takes {name} to be independent of {', '.join(given)}, which it is not."
        )
    if first[name].size > 1 and misses_dependence(first | {name: second[name]}):
        sentences.append(f"It takes the entries of {name} to be independent, which they are not.")
    usable = np.isfinite(found.difference + found.tolerance)
    claimed, true = found.terms[name], found.terms[name] + found.difference
    if right := _right_parameters(values[usable], claimed[usable], true[usable], limit):
        conditions = [_describe(given)] if given else []
        if first[name].size > 1:
            conditions.append(f"the other entries of {name}")
        start = f"Given {' and '.join(conditions)}, the" if conditions else "The"
        sentences.append(f"{start} right law is {right}.")
    return " ".join(sentences), profile


def _line(point: Sites, name: str, entry: int, values: Values) -> Sites:
    """Copies of a point, in which one entry of one site takes these values."""
    points: Sites = {site: np.repeat(x[None], len(values), axis=0) for site, x in point.items()}
    points[name].reshape(len(values), -1)[:, entry] = values
    return points


def _profile(label: str, values: Values, found: Densities) -> Profile:
    difference = np.where(np.isfinite(found.tolerance), found.difference, np.nan)
    finite = difference[np.isfinite(difference)]
    return Profile(label, values, difference - (np.median(finite) if finite.size else 0.0))


def entry_label(name: str, entry: int, shape: tuple[int, ...]) -> str:
    """The name of one entry of a site, such as "w[1]"."""
    if np.prod(shape) == 1:
        return name
    return f"{name}[{', '.join(map(str, np.unravel_index(entry, shape)))}]"


def _describe(point: Sites) -> str:
    return ", ".join(
        f"{name} = {x.item():.3g}" if x.size == 1 else f"one draw of {name}"
        for name, x in point.items()
    )


def _right_parameters(x: Values, claimed: Values, true: Values, limit: float) -> str | None:
    """The true law in words, beside the claimed one, if both are of standard families."""
    if len(np.unique(x)) < 8 or x.dtype.kind != "f":
        return None
    family, right = next(_fits(x, true, limit), (None, {}))
    claimed_family, wrong = next(_fits(x, claimed, limit), (None, {}))
    if family is None:
        return None
    if family != claimed_family:
        listed = ", ".join(f"{name} {value:.4g}" for name, value in right.items())
        return f"{family} with {listed}" + (f", not {claimed_family}" if claimed_family else "")
    gaps = {
        name: abs(right[name] - value) / max(abs(value), abs(right[name]), _unit(name, right))
        for name, value in wrong.items()
    }
    digits = int(np.clip(np.ceil(-np.log10(max(gaps.values()))) + 1, 3, 10))
    changes = [
        f"{name} {right[name]:.{digits}g}, not {wrong[name]:.{digits}g}"
        for name, gap in gaps.items()
        if gap >= min(10.0**-digits, max(gaps.values()))
    ]
    return f"{family} with {', and '.join(changes)}"


def _unit(name: str, parameters: Parameters) -> float:
    """What a change in a location is measured by, since the location itself may be 0."""
    return list(parameters.values())[-1] if name in ("mean", "log mean", "location") else 0.0


def _fits(x: Values, log_density: Values, limit: float) -> Iterator[tuple[str, Parameters]]:
    """The standard families that have this log density at x, but for a constant."""
    if found := _normal(x, log_density, limit):
        yield "normal", {"mean": found[0], "standard deviation": found[1]}
    if x.min() > 0:
        if found := _linear([np.log(x), 1 / x], log_density, limit):
            yield "inverse-gamma", {"shape": -found[0] - 1, "scale": -found[1]}
        if found := _linear([np.log(x), x], log_density, limit):
            yield "gamma", {"shape": found[0] + 1, "rate": -found[1]}
        if found := _normal(np.log(x), log_density + np.log(x), limit):
            yield "log-normal", {"log mean": found[0], "log standard deviation": found[1]}
        if x.max() < 1 and (found := _linear([np.log(x), np.log1p(-x)], log_density, limit)):
            yield "beta", {"first shape": found[0] + 1, "second shape": found[1] + 1}
    if found := _student(x, log_density, limit):
        yield "Student", dict(zip(("degrees of freedom", "location", "scale"), found, strict=True))


def _linear(statistics: list[Values], log_density: Values, limit: float) -> list[float]:
    """The weights that make the log density of these statistics, or none if none do."""
    columns = np.transpose(statistics)
    columns = columns - columns.mean(axis=0)
    sizes = np.abs(columns).max(axis=0)
    target = log_density - log_density.mean()
    weights = np.linalg.lstsq(columns / sizes, target)[0]
    fits = np.abs(columns / sizes @ weights - target).max() <= limit
    return list(weights / sizes) if fits else []


def _normal(x: Values, log_density: Values, limit: float) -> list[float]:
    centre, width = float(x.mean()), float(x.std())
    z = (x - centre) / width
    found = _linear([z, z**2], log_density, limit)
    if not found or found[1] > -limit:
        return []
    return [centre - width * found[0] / (2 * found[1]), width / np.sqrt(-2 * found[1])]


def _student(x: Values, log_density: Values, limit: float) -> list[float]:
    centre, width = float(x.mean()), float(x.std())

    def residual(guess: Values) -> Values:
        df, location, scale = np.exp(guess[0]), guess[1], np.exp(guess[2])
        gap = scipy.stats.t.logpdf((x - centre) / width, df, location, scale) - log_density
        return np.asarray(gap - gap.mean())

    start = [2.0, (x[np.argmax(log_density)] - centre) / width, -0.5]
    found = scipy.optimize.least_squares(residual, start, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    if np.abs(found.fun).max() > limit:
        return []
    return [np.exp(found.x[0]), centre + width * found.x[1], width * np.exp(found.x[2])]
