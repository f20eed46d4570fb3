"""``validate`` gives the right verdict on real intervals, and on a user's model.

A correct implementation fails a validation at most once in 1,000.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats

import calsolve
from calsolve import models
from calsolve.inference.core.laws import Bracket
from calsolve.inference.priors.lookahead import WeightedChi
from calsolve.inference.priors.probes import Probes
from calsolve.inference.validation import sampled, sbc
from calsolve.linalg import poisson
from support import every_arviz_tool_works, follows

A = poisson(20)
right_quantile = WeightedChi.quantile


def four_k(self, like):
    return 4 * self.k


@pytest.mark.slow
def test_real_solves_see_a_gross_fault(monkeypatch):
    monkeypatch.setattr(Probes, "_count", four_k)
    result = calsolve.validate(poisson(6), priors=["probes"])
    assert "200 real intervals" in {
        c.name for c in result.verdicts["probes"].checks if not c.passed
    }
    assert not result.passed
    assert not result


@pytest.mark.parametrize(
    ("name", "where"),
    [
        ("lookahead", (WeightedChi, "quantile", lambda self, p: 10 * right_quantile(self, p))),
        ("radau", (Bracket, "quantile", lambda self, p: self.lower if p < 0.5 else self.upper / 3)),
        ("adaptive", (Bracket, "quantile", lambda self, p: self.lower)),
    ],
)
def test_faults_in_the_bounds(name, where, monkeypatch):
    assert calsolve.validate(A, priors=[name]).passed
    monkeypatch.setattr(*where)
    assert not calsolve.validate(A, priors=[name]).passed


def even(data):
    s = numpyro.sample("s", dist.InverseGamma(2, 1))
    with numpyro.plate("solve", data.count):
        numpyro.sample("error", models.SubspaceNormal(data.null_space, s), obs=data.error)


@pytest.mark.slow
def test_a_users_closed_form_for_a_vector_is_checked_exactly_and_then_by_nuts():
    def features(data):
        return jax.numpy.stack([np.ones(data.count), jax.numpy.log(data.residual_norm)], axis=1)

    def line(data):
        w = numpyro.sample("w", dist.Normal(0, 2).expand([2]).to_event(1))
        with numpyro.plate("solve", data.count):
            numpyro.sample("log_error", dist.Normal(features(data) @ w, 0.3), obs=data.log_error)

    def posterior(data):
        F = np.asarray(features(data))
        C = np.linalg.inv(F.T @ F / 0.09 + np.eye(2) / 4)
        return {"w": scipy.stats.multivariate_normal(C @ F.T @ data.log_error / 0.09, C)}

    line.closed_form = posterior
    result = calsolve.validate(poisson(4), steps=4, k=3, priors=[line])
    verdict = result.verdicts["line"]
    assert (result.passed, result.skipped) == (True, {}), result
    assert [check.name for check in verdict.checks[:3]] == ["exact: w", "NUTS: w[0]", "NUTS: w[1]"]
    assert verdict.trees["fit"]["observed_data"].sizes["solve"] == 3


def tilted(data):
    """The factor turns the prior N(0, 1) into N(2, 1/2)."""
    centre = numpyro.sample("centre", dist.Normal())
    numpyro.factor("tilt", 4 * centre - centre**2 / 2)
    with numpyro.plate("solve", data.count):
        numpyro.sample("log_error", dist.Normal(centre, 2), obs=data.log_error)


def test_simulation_draws_from_a_prior_with_its_factors_or_says_that_it_cannot():
    def steep():
        numpyro.factor("tilt", 9 * numpyro.sample("x", dist.Normal()))

    data = calsolve.experiment(poisson(3), steps=2, k=2)
    drawn = sbc._simulate(tilted, (data,), 200, 0)["centre"]
    assert follows(drawn, scipy.stats.norm(2, 0.5**0.5))
    assert not follows(drawn, scipy.stats.norm())
    with pytest.raises(ValueError, match="factors move its prior too far"):
        calsolve.check_sampler(steep)


@pytest.mark.slow
def test_a_factor_and_a_model_of_the_readings_pass(monkeypatch):
    monkeypatch.setattr(sampled, "SBC_TRIALS", 40)  # ignoring the factor would move a rank by 0.7

    def informed(data):
        centre = numpyro.sample("centre", dist.Normal(0, 2))
        with numpyro.plate("solve", data.count):
            size = numpyro.sample("size", dist.LogNormal(centre, 1))
            numpyro.sample("log_error", dist.Normal(jax.numpy.log(size), 0.3), obs=data.log_error)
            reading = dist.Normal(np.zeros(8), size[:, None]).to_event(1)
            numpyro.sample("readings", reading, obs=data.readings)

    result = calsolve.validate(poisson(4), priors=[tilted, informed])
    assert (result.passed, result.skipped) == (True, {}), result
    assert {"SBC: centre", "intervals = model's draws"} <= {row["check"] for row in result.rows()}


def counted_twice(data, law):
    if data.log_error is not None:
        numpyro.factor("again", law.log_prob(data.log_error))
    return law, data.log_error


def remembering(data, law, memory={}):  # noqa: B006
    if data.log_error is not None:
        memory[data.count] = data.log_error
    return dist.Normal(memory.get(data.count, 0.0), law.scale), data.log_error


def in_decades(data, law):
    return law, None if data.log_error is None else data.log_error / np.log(10)


@pytest.mark.parametrize("misuse", [counted_twice, remembering, in_decades])
def test_any_other_use_of_the_errors_is_a_peek(misuse):
    def model(data):
        law = dist.Normal(0.0, numpyro.sample("width", dist.HalfNormal()))
        with numpyro.plate("solve", data.count):
            law, observed = misuse(data, law)
            numpyro.sample("log_error", law, obs=observed)

    (row,) = calsolve.validate(poisson(3), priors=[model]).rows()
    assert (row["check"].startswith("peeks"), row["result"]) == (True, "FAILED")


@pytest.mark.parametrize("field", ["log_error", "error"])
def test_a_model_that_peeks_at_the_error_is_named(field):
    def model(data):
        seen = getattr(data, field)
        centre = numpyro.sample("weight", dist.Normal()) * (0 if seen is None else np.mean(seen))
        with numpyro.plate("solve", data.count):
            numpyro.sample("log_error", dist.Normal(centre), obs=data.log_error)

    result = calsolve.validate(poisson(3), priors=[model])
    assert [(x["check"], x["result"]) for x in result.rows()] == [
        ("peeks at the error: log_error", "FAILED")
    ]
    with pytest.warns(RuntimeWarning, match="peeks"):
        assert calsolve.calibrate(poisson(3), model, steps=2).problem


@pytest.mark.slow
def test_with_no_closed_form_it_simulates_or_says_why_not():
    def improper(data):
        calsolve.prior("null_scale")(data)

    result = calsolve.validate(poisson(4), priors=[even, improper])
    assert result.passed
    assert "SBC: s" in [check.name for check in result.verdicts["even"].checks]
    assert "needs proper priors" in result.skipped["improper"]
    every_arviz_tool_works(result.verdicts["even"].trees["fit"])


@pytest.mark.slow
def test_arviz_takes_every_tree_and_agrees_with_the_exact_tests():
    result = calsolve.validate(poisson(8), priors=["null_scale", "joint_scale"])
    for name, verdict in result.verdicts.items():
        for tree in verdict.trees.values():
            every_arviz_tool_works(tree)
        for checks in (verdict.checks, result.findings[name]):
            exact, pit = (
                [c for c in checks if "~" in c.name and ("PIT" in c.name) == own]
                for own in (False, True)
            )
            assert (
                [c.passed for c in exact]
                == [c.passed for c in pit]
                == [checks is verdict.checks] * 2
            )
            np.testing.assert_allclose(
                [c.distance for c in pit], [c.distance for c in exact], atol=0.07
            )
