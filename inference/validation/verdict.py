"""Tests of draws against a claimed law, and the verdict that several of them give."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.stats
import xarray as xr
from arviz_stats.base import array_stats

from calsolve.inference import seeds
from calsolve.inference.core.sampler import DEFAULT, SamplerOptions
from calsolve.inference.mcmc import fit, nuts
from calsolve.inference.mcmc.claims import Claim, ClaimedLaw, Claims
from calsolve.inference.mcmc.sites import Model, Sites
from calsolve.inference.seeds import Seed
from calsolve.inference.validation.density_ratio import Exact, check_exactly
from calsolve.inference.validation.diagnosis import entry_label
from calsolve.linalg import checks
from calsolve.linalg.vectors import Values

FALSE_ALARM = 1e-3
"""The most that a correct derivation risks failing a whole verdict."""
TAILS = 0.01
REFERENCE_DRAWS = 2**14
"""The draws that stand for a claimed law which has no distribution function."""


class Check(NamedTuple):
    """A Kolmogorov–Smirnov test of some values against a law.

    Attributes:
        uniform: The values mapped through the law's distribution function. If the law is right,
            they are uniform on (0, 1).
        size: Their number, or their effective number if they come from a Markov chain.
        false_alarm: The chance of failing when the law is right.
    """

    name: str
    uniform: Values
    size: float
    false_alarm: float = FALSE_ALARM

    @property
    def distance(self) -> float:
        """The largest gap between the two distribution functions."""
        return float(scipy.stats.ks_1samp(self.uniform.ravel(), lambda u: u).statistic)

    @property
    def tolerance(self) -> float:
        """The Dvoretzky–Kiefer–Wolfowitz bound on that gap."""
        return float(np.sqrt(np.log(2 / self.false_alarm) / (2 * self.size)))

    @property
    def coverage(self) -> float:
        """The share of the values within the law's equal-tailed 90% interval."""
        return float(np.mean(np.abs(self.uniform - 0.5) <= 0.45))

    @property
    def passed(self) -> bool:
        return self.distance <= self.tolerance


class TailCheck(Check):
    """A test of the share of the values beyond the law's central 99%, to which KS is blind."""

    @property
    def distance(self) -> float:
        """How far that share is from 1%."""
        return float(abs(np.mean(np.abs(self.uniform - 0.5) > (1 - TAILS) / 2) - TAILS))

    @property
    def tolerance(self) -> float:
        """Bernstein's bound on that gap."""
        log = np.log(2 / self.false_alarm) / self.size
        return float(log / 3 + np.sqrt(log**2 / 9 + 2 * log * TAILS * (1 - TAILS)))


class Agreement(NamedTuple):
    """A comparison with no chance in it, which passes if ``distance`` is within ``tolerance``."""

    name: str
    distance: float
    tolerance: float
    coverage: float = float("nan")

    @property
    def passed(self) -> bool:
        return self.distance <= self.tolerance


Row: TypeAlias = Check | Agreement | Exact


class NotApplicable(Exception):
    """A check cannot run on this matrix, for the reason given."""


def check_independent(name: str, values: Values, law: Any) -> Check:
    """Test independent values."""
    return Check(name, np.asarray(law.cdf(values)), np.size(values))


def effective_size(values: Values, levels: Sequence[float] = (0.1, 0.3, 0.5, 0.7, 0.9)) -> float:
    """The least effective size of MCMC draws, shaped (chain, draw), at these quantiles."""
    with np.errstate(all="ignore"):
        sizes = [
            array_stats.ess(values, chain_axis=0, draw_axis=1, method="quantile", prob=p)
            for p in levels
        ]
    return float(np.min([*sizes, values.size]))


def check_chains(name: str, values: Values, law: Any) -> Check:
    """Test MCMC draws, shaped (chain, draw)."""
    values = np.asarray(values)
    return Check(name, np.asarray(law.cdf(values)), effective_size(values))


def check_claims(chains: nuts.Chains, claim: Claim, prefix: str = "") -> list[Check]:
    """Test NUTS's draws of each claimed site. Of a vector, the first, middle and last entry are.

    A claim that is not one law for all sites may have escaped the exact check, so its tails get a
    test of their own.
    """
    found = chains.latent | chains.derived
    claim.require_sites(list(found))
    tests: list[Check] = []
    for law in claim.laws:
        for label, uniform, reference in _claimed_levels(law, found):
            tests.append(Check(prefix + label, uniform, _with(effective_size(uniform), reference)))
            if not claim.joint(list(chains.latent)):
                size = _with(effective_size(uniform, (0.02, 0.98)), reference)
                tests.append(TailCheck(f"{prefix}{label}, tails", uniform, size))
    return tests


def _claimed_levels(law: ClaimedLaw, found: Sites) -> Iterator[tuple[str, Values, float]]:
    """For some entries: the claimed level of each draw, and the draws behind that level."""
    shapes = {name: found[name].shape[2:] for name in law.names}
    is_discrete = any(found[name].dtype.kind != "f" for name in law.names)
    by_formula = law.cdf is not None and not (is_discrete and law.has_density)
    count = min(REFERENCE_DRAWS, 2**24 // sum(map(math.prod, shapes.values())))
    reference = {} if by_formula else law.sample(count, shapes, 0)
    for name, shape in shapes.items():
        values = np.asarray(law.cdf(found[name]) if law.cdf and by_formula else found[name])
        values = values.reshape(*found[name].shape[:2], -1)
        size = values.shape[-1]
        for entry in sorted({0, size // 2, size - 1}):
            label = entry_label(name, entry, shape)
            if by_formula:
                yield label, values[..., entry], np.inf
            elif np.ptp(own := np.sort(reference[name].reshape(count, -1)[:, entry])):
                low, high = (own.searchsorted(values[..., entry], x) for x in ("left", "right"))
                ties = seeds.generator(0, label).uniform(size=low.shape)
                yield label, (low + ties * (high - low)) / count, count


def _with(size: float, other: float) -> float:
    """The size of one sample whose error is as large as those of two samples together."""
    return float((size**-0.5 + other**-0.5) ** -2)


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether a sampler converged and every check passed. It is true if so.

    Attributes:
        checks: Each has a ``name``, a ``distance``, a ``tolerance`` and ``passed``. One whose name
            starts with "exact" also has a ``fault``, which says where a failed claim is wrong.
        sampler: R-hat, effective sample size and divergences.
        trees: ArviZ DataTrees by name. "fit" is the run of NUTS.
        unchecked: A sentence on each site, or dependence, that the exact check did not cover.
        log_evidence: log p(data), if the claim is one law for all latent sites and is exact. Under
            an improper prior it is defined only up to that prior's constant.
    """

    checks: tuple[Row, ...]
    sampler: nuts.Diagnostics
    trees: dict[str, xr.DataTree] = field(default_factory=dict)
    unchecked: tuple[str, ...] = ()
    log_evidence: float | None = None

    @property
    def passed(self) -> bool:
        return self.sampler.converged and all(check.passed for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        converged = "" if self.sampler.converged else ": not converged"
        lines = [f"{'passed' if self.passed else 'FAILED'} ({self.sampler}{converged})"]
        for check in self.checks:
            gap = f"distance {check.distance:.3f}, tolerance {check.tolerance:.3f}"
            if isinstance(check, Exact):
                gap = (
                    f"log densities differ by {check.distance:.2g}, tolerance {check.tolerance:.2g}"
                )
            lines.append(f"  {check.name}: {gap}, {'ok' if check.passed else 'FAILED'}")
            if isinstance(check, Exact) and check.fault:
                lines.append(textwrap.indent(textwrap.fill(check.fault, 96), "    "))
        return "\n".join([*lines, *self.unchecked])


class _FitOnDemand(dict[str, xr.DataTree]):
    """The trees of a claim that failed before NUTS ran. It runs if "fit" is asked for."""

    def __init__(self, run: Callable[[], xr.DataTree]) -> None:
        self._run = run

    def __missing__(self, name: str) -> xr.DataTree:
        if name != "fit":
            raise KeyError(name)
        return self.setdefault(name, self._run())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def share_false_alarm(tests: Sequence[Row], false_alarm: float) -> tuple[Row, ...]:
    """Split half of a false-alarm rate evenly, by Bonferroni's inequality.

    The other half is left for the convergence criteria and for error in the effective sizes.
    """
    share = false_alarm / 2 / max(sum(isinstance(test, Check) for test in tests), 1)
    return tuple(x._replace(false_alarm=share) if isinstance(x, Check) else x for x in tests)


def check_derivation(
    model: Model,
    *args: Any,
    claims: Claims,
    seed: Seed = 0,
    draws: int = 1000,
    false_alarm: float = FALSE_ALARM,
    sampler: SamplerOptions | None = None,
) -> Verdict:
    """Check a posterior derived by hand against ``model(*args)``: exactly, and then by NUTS.

    A claim is right if and only if its log density differs from the model's by a constant. If it
    does not, the verdict says where, and NUTS does not run.

    Args:
        model: A NumPyro model that is conditioned on raw observations, and that shares no code
            with the derivation.
        claims: A guide, which is a NumPyro function of the same arguments that samples the latent
            sites from their claimed posterior. Or a dict, or a function that returns one, with the
            marginal law of some sites, latent or deterministic: a frozen SciPy distribution, a
            NumPyro distribution, or a distribution function. Sites may be vectors.
        draws: NUTS's draws in each of four chains.
        false_alarm: The most that a correct derivation risks failing.
        sampler: As for :func:`calibrate`.

    >>> import numpyro, numpyro.distributions as dist
    >>> def coin(heads):
    ...     p = numpyro.sample("p", dist.Beta(1, 1))
    ...     numpyro.sample("heads", dist.Binomial(10, p), obs=heads)
    >>> verdict = check_derivation(coin, 7, claims={"p": dist.Beta(7, 4)})
    >>> verdict.checks[0].fault.split(". ")[-1]
    'The right law is beta with first shape 8, not 7.'
    """
    false_alarm = checks.probability("false_alarm", false_alarm)
    settings = DEFAULT._replace(draws=draws).updated(sampler)
    claim = Claim.of(claims, args)
    if not claim.laws:
        raise ValueError("claims is empty. Give the claimed law of at least one site.")
    rows, unchecked, log_evidence, is_discrete = check_exactly(model, args, claim, seed)
    if not all(row.passed for row in rows):
        later = _FitOnDemand(
            lambda: fit.to_tree(model, args, nuts.sample(model, args, seed, settings), seed)
        )
        return Verdict(rows, nuts.NO_SAMPLER, later, unchecked)
    if is_discrete and len(rows) == len(claim.laws):
        return Verdict(rows, nuts.NO_SAMPLER, {}, unchecked, log_evidence)
    chains = nuts.sample(model, args, seed, settings)
    tests = share_false_alarm([*rows, *check_claims(chains, claim)], false_alarm)
    if not tests:
        raise ValueError(f"No part of the claim could be checked. {' '.join(unchecked)}")
    trees = {"fit": fit.to_tree(model, args, chains, seed)}
    return Verdict(tests, chains.diagnostics(), trees, unchecked, log_evidence)
