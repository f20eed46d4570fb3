"""Tests of draws against a claimed law, and the verdict that several of them give."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import xarray as xr
from arviz_stats.base import array_stats

from calsolve.inference.core.sampler import DEFAULT, SamplerOptions
from calsolve.inference.mcmc import fit, nuts
from calsolve.inference.mcmc.sites import Model
from calsolve.inference.seeds import Seed
from calsolve.linalg import checks
from calsolve.linalg.vectors import Values

FALSE_ALARM = 1e-3
"""The most that a correct derivation risks failing a whole verdict."""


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


class Agreement(NamedTuple):
    """A comparison with no chance in it, which passes if ``distance`` is within ``tolerance``."""

    name: str
    distance: float
    tolerance: float
    coverage: float = float("nan")

    @property
    def passed(self) -> bool:
        return self.distance <= self.tolerance


class NotApplicable(Exception):
    """A check cannot run on this matrix, for the reason given."""


def check_independent(name: str, values: Values, law: Any) -> Check:
    """Test independent values."""
    return Check(name, np.asarray(_cdf(law)(values)), np.size(values))


def effective_size(values: Values) -> float:
    """The least effective size of MCMC draws, shaped (chain, draw), at five quantiles."""
    with np.errstate(all="ignore"):
        sizes = [
            array_stats.ess(values, chain_axis=0, draw_axis=1, method="quantile", prob=p)
            for p in (0.1, 0.3, 0.5, 0.7, 0.9)
        ]
    return float(np.min([*sizes, values.size]))


def check_chains(name: str, values: Values, law: Any) -> Check:
    """Test MCMC draws, shaped (chain, draw)."""
    values = np.asarray(values)
    return Check(name, np.asarray(_cdf(law)(values)), effective_size(values))


def check_claims(chains: nuts.Chains, claims: Mapping[str, Any], prefix: str = "") -> list[Check]:
    """Test the claimed posterior of each site that holds one number."""
    sites = chains.latent | chains.derived
    scalars = {name: x.reshape(x.shape[:2]) for name, x in sites.items() if x[0, 0].size == 1}
    for name in claims:
        if name not in scalars:
            raise ValueError(
                f"The model has no scalar site {name!r}. It has: {', '.join(scalars) or 'none'}."
            )
    return [check_chains(prefix + name, scalars[name], law) for name, law in claims.items()]


def _cdf(law: Any) -> Callable[[Values], Values]:
    cdf: Callable[[Values], Values] = getattr(law, "cdf", law)
    if not callable(cdf):
        raise TypeError(
            "A claimed law must be a SciPy or NumPyro distribution, or a distribution function, "
            f"not {type(law).__name__}."
        )
    return cdf


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether a sampler converged and every check passed. It is true if so.

    Attributes:
        checks: Each has a ``name``, a ``distance``, a ``tolerance`` and ``passed``.
        sampler: R-hat, effective sample size and divergences.
        trees: ArviZ DataTrees by name. "fit" is the run of NUTS.
    """

    checks: tuple[Check | Agreement, ...]
    sampler: nuts.Diagnostics
    trees: dict[str, xr.DataTree] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return self.sampler.converged and all(check.passed for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        converged = "" if self.sampler.converged else ": not converged"
        lines = [f"{'passed' if self.passed else 'FAILED'} ({self.sampler}{converged})"]
        lines += [
            f"  {check.name}: KS distance {check.distance:.3f}, tolerance {check.tolerance:.3f}, "
            + ("ok" if check.passed else "FAILED")
            for check in self.checks
        ]
        return "\n".join(lines)


def share_false_alarm(
    tests: Sequence[Check | Agreement], false_alarm: float
) -> tuple[Check | Agreement, ...]:
    """Split half of a false-alarm rate evenly, by Bonferroni's inequality.

    The other half is left for the convergence criteria and for error in the effective sizes.
    """
    share = false_alarm / 2 / max(sum(isinstance(test, Check) for test in tests), 1)
    return tuple(x._replace(false_alarm=share) if isinstance(x, Check) else x for x in tests)


def check_derivation(
    model: Model,
    *args: Any,
    claims: Mapping[str, Any],
    seed: Seed = 0,
    draws: int = 1000,
    false_alarm: float = FALSE_ALARM,
    sampler: SamplerOptions | None = None,
) -> Verdict:
    """Check a posterior derived by hand against NUTS on ``model(*args)``, as ``validate`` does.

    Args:
        model: A NumPyro model that is conditioned on raw observations, and that shares no code
            with the derivation.
        claims: For each scalar site, latent or deterministic, its claimed posterior: a frozen
            SciPy distribution, a NumPyro distribution, or a distribution function. To check a
            vector, add a deterministic site for a scalar function of it.
        draws: Draws in each of four chains. More draws catch smaller mistakes.
        false_alarm: The most that a correct derivation risks failing.
        sampler: As for :func:`calibrate`.
    """
    false_alarm = checks.probability("false_alarm", false_alarm)
    if not claims:
        raise ValueError("claims is empty. Give the claimed law of at least one site.")
    result = nuts.sample(model, args, seed, DEFAULT._replace(draws=draws).updated(sampler))
    tests = check_claims(result, claims)
    tree = fit.to_tree(model, args, result, seed)
    return Verdict(share_false_alarm(tests, false_alarm), result.diagnostics(), {"fit": tree})
