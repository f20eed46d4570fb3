"""The right values of formulas that ``validate`` does not reach, and a slip that each catches."""

import numpy as np
import pytest
import scipy.stats

import calsolve
from calsolve.inference.core.laws import GammaRatio, Widened
from calsolve.inference.mcmc import scale
from calsolve.inference.priors.effective_dof import EffectiveDof
from calsolve.inference.priors.probes import Probes
from calsolve.inference.priors.radau import Radau
from calsolve.models import sizes
from support import M, N, plant, spd

A = spd(np.random.default_rng(0))
X = np.random.default_rng(1).standard_normal((2, N))


def real_probes_give_k_readings_of_a_complex_error():
    b = A @ (X[0] + 1j * X[1])
    post = calsolve.solve(A, b, steps=M, k=8, probe_solver=lambda z: np.linalg.solve(A, z))
    readings = post.calibration.observe(b - A @ post.mean)
    expected = np.linalg.norm(readings) / scipy.stats.chi(8).ppf([0.95, 0.05])
    np.testing.assert_allclose(post.error_interval(0.9), expected, rtol=0.02)


def the_slack_moves_both_ends_outwards():
    law = Widened(GammaRatio(2.0, None, np.array(4.0)), GammaRatio(0.5, None, None))
    squares = scipy.stats.invgamma(4).ppf([0.0495, 0.9505])
    ends = [law.quantile(0.05), law.quantile(0.95)]
    np.testing.assert_allclose(ends, [1.5, 2.5] * np.sqrt(squares))


def the_mean_square_is_that_of_the_beta_prime_law():
    law = GammaRatio(2.0, np.array(3.0), np.array(5.0))
    np.testing.assert_allclose(law.rms**2, 4 * scipy.stats.betaprime(3, 5).mean())


def radau_brackets_the_euclidean_error_in_any_units():
    def interval(unit):
        options = {"calibration": "radau", "norm": "euclidean", "lambda_min": 0.9 * unit}
        post = calsolve.solve(unit * A, unit * A @ X[0], steps=M, **options)
        low, high = post.error_interval()
        assert 0 < low <= np.linalg.norm(X[0] - post.mean) <= high < np.inf
        return low, high

    np.testing.assert_allclose(interval(1e-4), interval(1e4), rtol=1e-6)


def effective_dof_predicts_a_scaled_chi2():
    draws = {"s": np.full(4000, 9.0), "dof": np.full(4000, 5.0)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scale, "posterior", lambda *args: (draws, None))
        post = calsolve.solve(A, A @ X[0], steps=M, calibration="effective_dof")
    expected = scipy.stats.chi(5, scale=3 / np.sqrt(5)).ppf([0.05, 0.95])
    np.testing.assert_allclose(post.error_interval(0.9), expected, rtol=0.01)


def effective_dof_observes_a_scaled_chi2():
    expected = scipy.stats.chi2(5, scale=9 / 5).logpdf(2.0)
    np.testing.assert_allclose(sizes.scaled_chi2(5.0, 9.0).log_prob(2.0), expected)


SLIPS = {
    real_probes_give_k_readings_of_a_complex_error: (
        Probes.law,
        "self._count(like)",
        "2 * self._count(like)",
    ),
    the_slack_moves_both_ends_outwards: (Widened.quantile, "unit + side", "unit - side"),
    the_mean_square_is_that_of_the_beta_prime_law: (
        GammaRatio.rms.fget,
        "bottom - 1",
        "bottom + 1",
    ),
    radau_brackets_the_euclidean_error_in_any_units: (
        Radau.bar_from,
        "found.lower_euclidean",
        "found.lower_energy",
    ),
    effective_dof_predicts_a_scaled_chi2: (
        EffectiveDof.learn_from,
        'draws["dof"]',
        '2 * draws["dof"]',
    ),
    effective_dof_observes_a_scaled_chi2: (sizes.scaled_chi2, "(dof / 2,", "(dof,"),
}


@pytest.mark.parametrize("check", SLIPS)
def test_the_value_is_right(check):
    check()


@pytest.mark.parametrize("check", SLIPS)
def test_the_slip_is_caught(check, monkeypatch):
    plant(monkeypatch, *SLIPS[check])
    with pytest.raises(AssertionError):
        check()
