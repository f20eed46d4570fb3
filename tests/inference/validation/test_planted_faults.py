"""Slips planted in the source of the closed forms. Each must fail a row of ``validate``.

To save time, only the rows that compare one solve's intervals with an independent account are run.
"""

import functools
import inspect
import textwrap

import numpy as np
import pytest

import calsolve
import support
from calsolve import conjugate
from calsolve.inference.core.laws import GammaRatio
from calsolve.inference.priors import (
    from_examples,
    joint_scale,
    log_scale,
    lookahead,
    null_scale,
    probe_design,
    probe_law,
    radau,
    rank,
    regression,
)
from calsolve.inference.priors.plan import Plan
from calsolve.inference.solve.intervals import Intervals
from calsolve.inference.validation import levels
from calsolve.inference.validation.closed_forms import check_ours
from calsolve.inference.validation.derivations import independent_projection
from calsolve.inference.validation.other_norms import probes_in_other_norms
from calsolve.inference.validation.suite import BOUNDS
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.operators.convert import as_system
from calsolve.models import scale

Scale, Linear = conjugate.ScalePosterior, conjugate.LinearPosterior
Law, Null, Joint = probe_law.ProbeLaw, null_scale.NullScale, joint_scale.JointScale
Radau, Regression = radau.Radau, regression.Regression

FAULTS = {  # the calibration that is validated, the function, its right text, and the slip
    "rank's ends move inward": (
        "rank",
        rank.Ranks.quantile,
        "math.floor(place) if p < 0.5 else math.ceil(place)",
        "math.floor(place) + 1 if p < 0.5 else math.ceil(place) - 1",
    ),
    "the level is capped": (
        "null_scale",
        Intervals.error_bound,
        'checks.probability("level", level)',
        "min(level, 0.95)",
    ),
    "mean and mode are swapped": (
        "null_scale",
        Scale.divisor,
        '- 1 if point == "mean"',
        '- 1 if point == "mode"',
    ),
    "always eight probes": ("probes", Law._law, "self.beta, self.count", "self.beta, 8"),
    "alpha + 1": ("null_scale", Null.scale.fget, "self.alpha,", "self.alpha + 1,"),
    "k is left out": ("null_scale", Null.scale.fget, "self.k * self.q", "self.q"),
    "the point is ignored": ("null_scale", Null.error_bar, "self.point", "None"),
    "NUTS gets twice q": ("null_scale", Null.learn_from, "q, options.seed", "2 * q, options.seed"),
    "n - m + 1": ("null_scale", conjugate.degrees_of_freedom, "return n - m", "return n - m + 1"),
    "beta has no root": ("null_scale", conjugate.update, "np.sqrt(beta)", "beta"),
    "1/beta": (
        "null_scale",
        scale.inverse_gamma,
        "return InverseGamma(alpha, beta)",
        "return InverseGamma(alpha, 1 / beta)",
    ),
    "the mode is beta/alpha": (
        "null_scale",
        Scale.divisor,
        "else self.alpha + 1",
        "else self.alpha",
    ),
    "a lost root of 2": ("joint_scale", GammaRatio.of, "np.sqrt(2)", "1.0"),
    "x0 is forgotten": ("joint_scale", Joint._error_bar, "solved.correction", "solved.run.x"),
    "q for m": ("joint_scale", Joint._error_bar, "self.beta, m, size", "self.beta, q, size"),
    "the Euclidean norm for the A-norm": (
        "energy",
        from_examples.FromExamples.observe,
        "norms.append(xp.atleast_1d(size))",
        "norms.append(xp.atleast_1d(xp.sqrt((error**2).sum(axis=0))))",
    ),
    "probes ignore beta": ("probes", Law._law, "self.beta", "0.0"),
    "probes ignore the point": ("probes", Law._law, "self.point", "None"),
    "probes give NUTS twice k": (
        "probes",
        Law.error_bar,
        "self.scale_prior, self.count",
        "self.scale_prior, 2 * self.count",
    ),
    "k degrees of freedom": ("log_scale", conjugate.log_scale, "k - 1,", "k,"),
    "no root of 1 + 1/k": ("log_scale", conjugate.log_scale, "1 + 1 / k", "1"),
    "a biased variance": ("log_scale", conjugate.log_scale, "ddof=1", "ddof=0"),
    "NUTS's spread is not halved": (
        "log_scale",
        log_scale.LogScale.learn_from,
        "noise / 2",
        "noise",
    ),
    "rank takes k for k + 1": (
        "rank",
        rank.Ranks.quantile,
        "len(self.values) + 1",
        "len(self.values)",
    ),
    "rank rounds to the nearest": ("rank", rank.Ranks.quantile, "math.ceil(place)", "round(place)"),
    "the intercept costs no freedom": (
        "regression",
        conjugate.regression,
        "k - 1 - int",
        "k - int",
    ),
    "leverage lacks 1/k": ("regression", Linear.leverage, "1 / self.k + ", ""),
    "regression ignores its prior": (
        "regression",
        Regression.learn_from,
        "alpha=options.alpha",
        "alpha=0.0",
    ),
    "lookahead ignores k": (
        "lookahead",
        lookahead.Lookahead.prepare,
        "k or cls.default_k",
        "cls.default_k",
    ),
    "lookahead's chi lacks a 2": (
        "lookahead",
        lookahead._chi2_points.__wrapped__,
        "2 * special",
        "special",
    ),
    "radau stretches by the least weight": (
        "radau",
        Radau.learn,
        "xp.max(weights)",
        "xp.min(weights)",
    ),
    "radau claims every level": ("radau", Radau.bar_from, "1 - self.risk", "1.0"),
}


DERIVATIONS = {  # slips that the exact check must catch by itself
    "beta has no root": FAULTS["beta has no root"],
    "k degrees of freedom": FAULTS["k degrees of freedom"],
    "the intercept costs no freedom": FAULTS["the intercept costs no freedom"],
    "the slopes are 0.1% off": (
        "regression",
        Linear.mean,
        "@ self.slopes",
        "@ self.slopes * 1.001",
    ),
}


def plant(monkeypatch, function, right, wrong):
    """Plant one slip, with no cached quantiles to hide it."""
    support.plant(monkeypatch, function, right, wrong)
    monkeypatch.setattr(lookahead, "_chi2_points", inspect.unwrap(lookahead._chi2_points))


@functools.cache
def system():
    matrix = as_system(calsolve.linalg.poisson(8))
    return MethodSpec("cg", 6).bind(matrix), independent_projection(
        matrix, 6, np.random.default_rng(0), True
    )


def failures(name):
    method, projection = system()
    rows = (
        BOUNDS[name](method, 0)
        if name in BOUNDS
        else levels.LEVEL_CHECKS[name](projection, 2, 0, None)
    )
    return (row.name for row in rows if not row.passed)


@pytest.mark.slow
def test_the_right_code_fails_no_row():
    """The six rows that rest on draws each fail at most once in 1,000."""
    assert [row for name in {fault[0] for fault in FAULTS.values()} for row in failures(name)] == []


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, monkeypatch):
    name, *slip = FAULTS[fault]
    plant(monkeypatch, *slip)
    print(row := next(failures(name), None))
    assert row


@pytest.mark.slow
@pytest.mark.parametrize("fault", DERIVATIONS)
def test_a_slip_in_a_closed_form_fails_the_exact_check(fault, monkeypatch):
    name, *slip = DERIVATIONS[fault]
    assert check_ours(Plan.of(name), *system(), 2, 0)
    plant(monkeypatch, *slip)
    assert not check_ours(Plan.of(name), *system(), 2, 0)


@pytest.mark.parametrize(
    ("right", "slip"),
    [
        ("root.colour(g, ROOT_SHARE * limit)", "own.times(g)"),
        ("z = _for_outputs(own, A, k, seed)", "z = _for_outputs(own, A, k, seed) / 2"),
    ],
)
def test_a_slip_in_another_norm_is_caught(right, slip, monkeypatch):
    assert all(row.passed for row in probes_in_other_norms())
    source = textwrap.dedent(inspect.getsource(probe_design.ProbeDesign.of))
    assert right in source
    exec(source.replace(right, slip), names := dict(vars(probe_design)))
    monkeypatch.setattr(probe_design.ProbeDesign, "of", names["of"])
    assert not all(row.passed for row in probes_in_other_norms())
