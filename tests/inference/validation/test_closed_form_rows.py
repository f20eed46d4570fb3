"""``validate`` checks a closed form exactly, wherever a slip could hide, and says where it is."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats

import calsolve
from calsolve.inference.mcmc import nuts
from calsolve.inference.validation.closed_forms import check_closed_form
from calsolve.linalg import poisson
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.operators.convert import as_system

A = poisson(4)


def check(model):
    return check_closed_form(model, MethodSpec("cg", 4).bind(as_system(A)), 2, 0)


def variance_model(squares):
    def model(data):
        s = numpyro.sample("s", dist.InverseGamma(2, 1))
        with numpyro.plate("solve", data.count):
            numpyro.sample("log_error", dist.Normal(0, s**0.5), obs=data.log_error)

    def posterior(data):
        return {
            "s": scipy.stats.invgamma(2 + data.count / 2, scale=1 + squares(data.log_error) / 2)
        }

    model.closed_form = posterior
    return model


def test_a_slip_that_vanishes_for_two_solves_is_located_before_any_sampling(monkeypatch):
    monkeypatch.setattr(nuts, "Sampler", None)
    model = variance_model(lambda y: np.var(y, ddof=1) + len(y) * y.mean() ** 2)
    result = calsolve.validate(A, steps=4, priors=[model])
    (row,) = result.rows()
    assert (row["check"], row["result"]) == ("exact: s", "FAILED")
    assert row["fault"].startswith("At n = 16, k = 30, x0 = 0: ")
    assert row["fault"].endswith("It holds at n = 16, k = 2, x0 = 0.")
    assert "FAILED exact: s" in "\n".join(result.summary())
    assert not result.trust


def test_a_claim_that_is_nan_for_one_solve_fails_under_a_proper_prior():
    assert check(variance_model(lambda y: y @ y))
    model = variance_model(lambda y: (len(y) - 1) * np.var(y, ddof=1) + len(y) * y.mean() ** 2)
    (row,) = check(model).checks
    assert not row.passed
    assert row.fault.startswith("At n = 5, k = 1, x0 ≠ 0: The claimed law of s is NaN")


@pytest.mark.slow
@pytest.mark.parametrize("centre_is_known", [False, True])
def test_under_an_improper_prior_only_a_k_with_no_posterior_is_left_out(centre_is_known):
    """Both claims are NaN for one solve, but with a known centre there is a posterior."""

    def model(data):
        s = numpyro.sample("s", calsolve.models.inverse_gamma())
        flat = dist.ImproperUniform(dist.constraints.real, (), ())
        centre = 0.0 if centre_is_known else numpyro.sample("centre", flat)
        with numpyro.plate("solve", data.count):
            numpyro.sample("log_error", dist.Normal(centre, s**0.5), obs=data.log_error)

    def posterior(data):
        y, k = data.log_error, data.count
        squares = (k - 1) * np.var(y, ddof=1)
        if centre_is_known:
            numpyro.sample("s", dist.InverseGamma(k / 2, (squares + k * y.mean() ** 2) / 2))
        else:
            s = numpyro.sample("s", dist.InverseGamma((k - 1) / 2, squares / 2))
            numpyro.sample("centre", dist.Normal(y.mean(), (s / k) ** 0.5))

    model.closed_form = posterior
    verdict = check(model)
    assert verdict.passed != centre_is_known
    assert any("k = 1" in sentence for sentence in verdict.unchecked) != centre_is_known


def test_the_iterate_for_the_step_fails_only_from_another_start():
    def model(data):
        calsolve.prior("joint_scale", alpha=2, beta=1)(data)

    def posterior(data):
        squares = np.sum(data.mean**2, axis=1)
        return {"s": scipy.stats.invgamma(2 + data.m / 2, scale=1 + squares / 2)}

    model.closed_form = posterior
    (row,) = check(model).checks
    assert not row.passed
    failures, passes = row.fault.split("It holds at")
    assert "x0 = 0" not in failures
    assert "x0 ≠ 0" not in passes


def test_a_model_tied_to_one_size_gets_few_solves_of_that_size():
    def model(data):
        s = numpyro.sample("s", dist.InverseGamma(2, 1))
        with numpyro.plate("solve", data.count):
            numpyro.sample("error", dist.Normal(np.zeros(16), s**0.5).to_event(1), obs=data.error)

    def posterior(data):
        shape = 2 + 8 * max(data.count, 2)
        return {"s": scipy.stats.invgamma(shape, scale=1 + np.sum(data.error**2) / 2)}

    model.closed_form = posterior
    verdict = check(model)
    assert verdict.checks[0].fault.startswith("At n = 16, k = 1")
    assert "not checked at n = 5" in verdict.unchecked[0]
