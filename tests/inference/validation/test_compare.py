"""On data from a prior, that prior wins or ties.

A tie is a gap within 4 standard errors plus 3 nats. Over the rivals, that risks about 1e-3.
"""

import arviz_stats
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats

import calsolve
from calsolve.linalg import Projection, convection_diffusion, random_spd
from support import a_orthonormal, every_arviz_tool_works

SIZE, STEPS = 60, 10
RIVALS = ["null_scale", "joint_scale", "energy", "log_scale", "effective_dof"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "loser"),
    [
        ("null_scale", "joint_scale"),
        ("energy", "null_scale"),
        ("joint_scale", "log_scale"),
        ("log_scale", "null_scale"),
    ],
)
def test_the_true_prior_wins_or_ties(prior, loser, rng):
    A, V = random_spd(SIZE), np.linalg.qr(rng.standard_normal((SIZE, STEPS)))[0]
    seen = V @ rng.standard_normal((STEPS, 200))
    even = np.asarray(Projection(A, V).P2 @ rng.standard_normal((SIZE, 200)))
    scales = np.exp(rng.standard_normal(200))
    x = {
        "null_scale": seen + 0.1 * even,
        "energy": seen + a_orthonormal(A, V) @ rng.standard_normal((SIZE - STEPS, 200)),
        "joint_scale": scales * (seen + even),
        "log_scale": seen + scales * even / np.linalg.norm(even, axis=0),
    }[prior]
    table = calsolve.compare(A, method=(V, V), solutions=x.T, priors=RIVALS).table
    behind = table["elpd_diff"] > 4 * table["dse"] + 3
    assert not behind[prior]
    assert behind[loser]


def test_priors_that_do_not_apply_are_skipped():
    result = calsolve.compare(convection_diffusion(8), priors=["probes", "log_scale", "energy"])
    assert set(result.table.index) == {"probes", "log_scale"}
    assert result.table["elpd"].is_monotonic_decreasing
    assert result.table.loc["probes", "products"] > 0
    assert "energy: skipped" in repr(result)


def student(data):
    s = numpyro.sample("s", dist.LogNormal(0, 10))
    with numpyro.plate("solve", data.count):
        numpyro.sample("log_error", dist.StudentT(4, jnp.log(s) / 2, 0.5), obs=data.log_error)


def test_scores_are_the_models_own_densities(rng):
    """Against formulas written here. PSIS adds an error of about 0.01 to each solve's score."""
    A, V = random_spd(SIZE), np.linalg.qr(rng.standard_normal((SIZE, STEPS)))[0]
    x = rng.standard_normal((80, SIZE))
    result = calsolve.compare(
        A, method=(V, V), solutions=x, priors=["null_scale", "joint_scale", "rank"]
    )
    e = np.asarray(Projection(A, V).P1 @ x[:40].T)
    squares, q = (e**2).sum(0), SIZE - STEPS
    laws = {
        "null_scale": scipy.stats.betaprime(q / 2, 39 * q / 2, scale=squares.sum() - squares),
        "joint_scale": scipy.stats.betaprime(q / 2, STEPS / 2, scale=((x[:40].T - e) ** 2).sum(0)),
    }
    for name, law in laws.items():
        expected = np.sum(law.logpdf(squares) + np.log(2 * squares))
        assert result.table.loc[name, "elpd"] == pytest.approx(
            expected, abs=1 if name == "null_scale" else 0.01
        )
    assert set(result.trees) == set(laws)
    assert list(arviz_stats.compare(result.trees).index) == list(result.table.index[:2])
    for tree in result.trees.values():
        every_arviz_tool_works(tree)


@pytest.mark.slow
def test_a_family_and_a_function(rng):
    family = calsolve.Family(
        [
            (random_spd(20) + t * np.eye(20), rng.standard_normal(20))
            for t in rng.lognormal(0, 1, 40)
        ]
    )
    result = calsolve.compare(
        family, steps=4, priors=[student, "regression", "probes", "lookahead"]
    )
    assert result.table.loc["regression", "elpd"] > result.table.loc["student", "elpd"]
    assert set(result.trees) == {"student", "regression", "probes", "lookahead"}


def test_an_outlier_raises_a_pareto_warning(rng):
    x = rng.standard_normal((200, SIZE))
    x[0] *= 30
    result = calsolve.compare(random_spd(SIZE), solutions=x, priors=["null_scale"])
    assert "Pareto k is above" in repr(result)


class Inflated(dist.Normal):
    """Its density lacks the factor 1/scale, which flatters a wide law."""

    def log_prob(self, value):
        return super().log_prob(value) + jnp.log(self.scale) + 2


def with_likelihood(make, scale=None):
    def model(data):
        centre = numpyro.sample("centre", dist.Normal(0, 10))
        with numpyro.plate("solve", data.count), numpyro.handlers.scale(scale=scale or 1.0):
            numpyro.sample("log_error", make(centre, data), obs=data.log_error)

    return model


def peeking(centre, data):
    return dist.Normal(centre if data.log_error is None else data.log_error, 0.5)


def test_a_ranking_cannot_be_won_unfairly():
    """Estimating a density from 400 draws moves the score of 40 solves by about 1."""
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    priors = {
        "plain": with_likelihood(lambda c, data: dist.Normal(c, 0.5)),
        "masked": with_likelihood(
            lambda c, x: dist.Normal(c, 0.5).mask(np.arange(x.count) % 2 > 0)
        ),
        "inflated": with_likelihood(lambda c, data: Inflated(c, 0.5)),
        "repeated": with_likelihood(lambda c, data: dist.Normal(c, 0.5), 50.0),
        "peeking": with_likelihood(peeking),
        "improper": with_likelihood(lambda c, data: flat),
        "broken": lambda data: {}["missing"],
    }
    x = np.random.default_rng(0).standard_normal((80, SIZE))
    result = calsolve.compare(random_spd(SIZE), steps=STEPS, solutions=x, priors=priors)
    assert set(result.table.index) == {"plain", "masked", "inflated"}
    assert result.table["elpd_diff"].max() < 4
    reasons = {"repeated": "scales", "peeking": "peeks", "improper": "drawn", "broken": "KeyError"}
    assert all(reason in result.skipped[name] for name, reason in reasons.items())
    # The plain model's held-out intervals are known: the centre's posterior is normal.
    logs = result.trees["plain"]["observed_data"]["log_error"].values
    half = 1.645 * 0.5 * np.sqrt(1 + 1 / 39)
    inside = np.abs(logs - (logs.sum() - logs) / 39) <= half
    assert result.table.loc["plain", "coverage"] == pytest.approx(inside.mean(), abs=0.051)
    assert result.table.loc["plain", "width"] == pytest.approx(np.exp(2 * half), rel=0.05)
    assert np.isfinite(arviz_stats.psense(result.trees["plain"])["centre"])


@pytest.mark.slow
def test_latent_sites_of_a_solves_own_are_integrated_out():
    """Each pair is one law written twice. A simulated density moves a score by about 1."""

    def mixture(data):
        law = dist.Normal(numpyro.sample("centre", dist.Normal(0, 10)), jnp.array([0.2, 1.0]))
        with numpyro.plate("solve", data.count):
            mixed = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.7, 0.3])), law)
            numpyro.sample("log_error", mixed, obs=data.log_error)

    def discrete(data):
        centre = numpyro.sample("centre", dist.Normal(0, 10))
        with numpyro.plate("solve", data.count):
            width = 0.2 + 0.8 * numpyro.sample("wide", dist.Bernoulli(0.3))
            numpyro.sample("log_error", dist.Normal(centre, width), obs=data.log_error)

    def copy(data):
        calsolve.prior("probes")(data)

    elpd = calsolve.compare(random_spd(SIZE), priors=[mixture, discrete, copy, "probes"]).table[
        "elpd"
    ]
    assert elpd["discrete"] == pytest.approx(elpd["mixture"], abs=3)
    assert elpd["copy"] == pytest.approx(elpd["probes"], abs=3)
