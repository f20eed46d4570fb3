"""The exact check has no chance in it: a right claim must pass, and each slip must be named."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats as st
from scipy import special

import calsolve
from calsolve.inference.mcmc import nuts
from calsolve.inference.mcmc.claims import Claim
from calsolve.inference.validation.density_ratio import check_exactly
from calsolve.inference.validation.verdict import Verdict, check_claims
from support import close

Y = np.array([0.9, -0.2, 0.5, 1.4])


def exactly(model, claims, *args, seed=0):
    return check_exactly(model, args, Claim.of(claims, args), seed)


def faults(found):
    return " ".join(row.fault for row in found.rows if not row.passed)


def unknown_mean_and_variance(y):
    s = numpyro.sample("s", dist.InverseGamma(3, 2))
    c = numpyro.sample("c", dist.Normal(0, jnp.sqrt(s)))
    numpyro.sample("y", dist.Normal(c, jnp.sqrt(s)), obs=y)


WEIGHT = len(Y) + 1
CENTRE = Y.sum() / WEIGHT
SHAPE, SCALE = 3 + len(Y) / 2, 2 + (Y @ Y - WEIGHT * CENTRE**2) / 2
WIDTH = np.sqrt(SCALE / SHAPE / WEIGHT)
MARGINALS = {"s": st.invgamma(SHAPE, scale=SCALE), "c": st.t(2 * SHAPE, CENTRE, WIDTH)}


def guide(shape=SHAPE, scale=SCALE, centre=CENTRE, weight=WEIGHT):
    def posterior(y):
        s = numpyro.sample("s", dist.InverseGamma(shape, scale))
        numpyro.sample("c", dist.Normal(centre, jnp.sqrt(s / weight)))

    return posterior


def test_a_right_guide_gives_the_evidence():
    found = exactly(unknown_mean_and_variance, guide(), Y)
    evidence = st.multivariate_t(np.zeros(4), 2 / 3 * (np.eye(4) + 1), 6).logpdf(Y)
    close(found.log_evidence, evidence)
    assert found.unchecked == ()


@pytest.mark.parametrize(
    ("slip", "said"),
    [
        ({"shape": SHAPE + 0.5}, "inverse-gamma with shape 5, not 5.5."),
        ({"scale": 1.0001 * SCALE}, f"with scale {SCALE:.6g}, not {1.0001 * SCALE:.6g}."),
        ({"centre": Y.mean()}, "normal with mean 0.52, not 0.65."),
        ({"weight": len(Y)}, "normal with standard deviation"),
        ({"scale": np.nan}, "law of s is NaN"),
    ],
)
def test_a_slip_in_a_guide_is_named(slip, said):
    found = exactly(unknown_mean_and_variance, guide(**slip), Y)
    assert said in faults(found)
    assert found.log_evidence is None


def test_right_marginals_with_the_wrong_dependence_fail():
    def independent(y):
        numpyro.sample("s", dist.InverseGamma(SHAPE, SCALE))
        numpyro.sample("c", dist.StudentT(2 * SHAPE, CENTRE, WIDTH))

    assert "independent of s" in faults(exactly(unknown_mean_and_variance, independent, Y))


def test_marginals_are_checked_by_quadrature():
    found = exactly(unknown_mean_and_variance, MARGINALS, Y)
    assert [row.passed for row in found.rows] == [True, True]
    assert found.log_evidence is None
    assert "dependence between s and c" in found.unchecked[0]
    found = exactly(unknown_mean_and_variance, {"c": st.norm(CENTRE, WIDTH)}, Y)
    assert "Student with degrees of freedom 10," in faults(found)
    assert found.unchecked == ("Nothing is claimed of s.",)
    assert "NaN" in faults(exactly(unknown_mean_and_variance, {"s": st.invgamma(np.nan)}, Y))


def line(y):
    s = numpyro.sample("s", dist.InverseGamma(3, 2))
    w = numpyro.sample("w", dist.Normal(0, jnp.sqrt(s)).expand([2]).to_event(1))
    numpyro.sample("y", dist.Normal(F @ w, jnp.sqrt(s)), obs=y)


F = np.c_[np.ones(4), [-1.0, 0.0, 0.5, 2.0]]


def test_vectors_and_two_integrals():
    C = np.linalg.inv(F.T @ F + np.eye(2))
    mean = C @ F.T @ Y
    scale = 2 + Y @ (Y - F @ mean) / 2

    def claims(mean, shape):
        w = st.multivariate_t(mean, scale / SHAPE * C, 2 * SHAPE)
        return {"w": w, "s": st.invgamma(shape, scale=scale)}

    assert [row.passed for row in exactly(line, claims(mean, SHAPE), Y).rows] == [True, True]
    said = faults(exactly(line, claims(mean + np.array([0, 0.01]), SHAPE - 1), Y))
    assert "claim for w[1] is wrong" in said
    assert "shape 5, not 4" in said
    with pytest.raises(ValueError, match=r"shape \(3,\).*shape \(2,\)"):
        exactly(line, {"w": st.norm(np.zeros(3))}, Y)


def standard(support):
    return lambda: numpyro.sample("x", support)


@pytest.mark.parametrize(
    ("true", "claimed", "said"),
    [
        (dist.Normal(), st.halfnorm(), "misses part of the support"),
        (dist.Normal(), dist.TruncatedNormal(low=-6.5), "misses part of the support"),
        (dist.HalfNormal(), dist.Normal(), "where the model has none"),
        (dist.Gamma(2.0), st.truncnorm(0, 1), "wrong|misses"),
        (dist.Poisson(3.0), st.poisson(3.01), "claim for x is wrong"),
        (
            dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), dist.Normal(np.r_[-99.0, 99])),
            st.norm(99),
            "wrong at x = -",
        ),
    ],
)
def test_the_whole_support_counts(true, claimed, said):
    assert re.search(said, faults(found := exactly(standard(true), {"x": claimed})))
    assert (
        calsolve.plots.plot_verdict(Verdict(found.rows, nuts.NO_SAMPLER)).axes[0].get_xlabel()
        == "x"
    )


@pytest.mark.parametrize(
    ("true", "claimed"),
    [
        (dist.Beta(0.3, 0.2), st.beta(0.3, 0.2)),
        (dist.Gamma(0.002), st.gamma(0.002)),
        (dist.Beta(10.0, 0.05), st.beta(10, 0.05)),  # a sixth of its draws are rounded to 1
        pytest.param(
            dist.Wishart(4.0, np.eye(2)), st.wishart(4, np.eye(2)), marks=pytest.mark.slow
        ),
        (dist.Cauchy(1e9, 1e-2), st.cauchy(1e9, 1e-2)),
        (dist.Uniform(2.0, 5.0), st.uniform(2, 3)),
        (dist.Poisson(3.0), st.poisson(3)),
        (dist.Normal(np.zeros((2, 3))), st.Normal()),
        (dist.Exponential(np.ones(3)), dist.Gamma(1.0)),
        (dist.Dirichlet(np.r_[0.5, 2, 3]), st.dirichlet([0.5, 2, 3])),
        pytest.param(dist.LKJCholesky(3, 2.0), dist.LKJCholesky(3, 2.0), marks=pytest.mark.slow),
    ],
)
def test_a_law_agrees_with_itself(true, claimed):
    for seed in range(3):
        assert abs(exactly(standard(true), {"x": claimed}, seed=seed).log_evidence) < 1e-4


def variance(errors):
    s = numpyro.sample("s", calsolve.models.inverse_gamma())
    numpyro.sample("e", dist.Normal(0, jnp.sqrt(s)), obs=errors)


@pytest.mark.parametrize("s", [1e-24, 1 / (2 * np.pi * np.e), 1e24])
@pytest.mark.parametrize("n", [1, 100_000])
def test_rounding_fails_no_right_claim_and_hides_no_slip(s, n, rng):
    errors = np.sqrt(s) * rng.standard_normal(n)
    shape, scale = n / 2, errors @ errors / 2
    found = exactly(variance, {"s": st.invgamma(shape, scale=scale)}, errors)
    close(found.log_evidence, special.gammaln(shape) - shape * np.log(2 * np.pi * scale))
    assert faults(exactly(variance, {"s": st.invgamma(shape + 0.5, scale=scale)}, errors))
    assert faults(exactly(variance, {"s": st.invgamma(shape, scale=1.001 * scale)}, errors))


def test_what_only_nuts_can_check_is_named():
    def model():
        x = numpyro.sample("x", dist.Normal().expand([4]))
        numpyro.sample("a", dist.Normal())
        numpyro.deterministic("total", x.sum())

    found = exactly(model, {"a": st.norm(), "total": st.norm(0, 2), "x": special.ndtr})
    assert found.rows == ()
    for said in ("too many to integrate", "deterministic site", "gives no density"):
        assert said in " ".join(found.unchecked)


def test_the_test_of_the_tails_tells_a_normal_from_a_student(rng):
    """Each of the four rows for the right law fails once in 1,000."""
    draws = {"c": rng.standard_t(6, (4, 1000)), "other": np.zeros((4, 1000))}
    for law, passes in (st.t(6), [True, True]), (st.norm(), [True, False]):
        for claims in {"c": law}, lambda law=law: {"c": law}:
            tests = check_claims(nuts.Chains(draws, {}, {}), Claim.of(claims, ()))
            assert [test._replace(size=2000).passed for test in tests] == passes


def test_a_wrong_claim_is_reported_before_any_sampling(monkeypatch):
    monkeypatch.setattr(nuts, "sample", lambda *args: pytest.fail("NUTS ran"))
    verdict = calsolve.check_derivation(unknown_mean_and_variance, Y, claims=guide(shape=4))
    assert not verdict
    assert "shape 5, not 4" in " ".join(repr(verdict).split())


def test_nuts_is_the_second_witness_of_a_guide():
    """It fails at most once in 1,000."""
    verdict = calsolve.check_derivation(unknown_mean_and_variance, Y, claims=guide())
    assert verdict
    assert [check.name for check in verdict.checks] == ["exact: s, c", "s", "c"]
    assert verdict.log_evidence is not None
    draws = {name: x.values for name, x in verdict.trees["fit"]["posterior"].items()}
    wrong = check_claims(nuts.Chains(draws, {}, {}), Claim.of(guide(centre=1.0), (Y,)))
    assert [check.passed for check in wrong] == [True, False]
    failed = calsolve.check_derivation(unknown_mean_and_variance, Y, claims=guide(shape=4))
    assert failed.trees["fit"]["posterior"]["s"].size == 4000


def test_a_joint_claim_replaces_nuts(monkeypatch):
    """With 4,000 draws, each end is off by more than 0.02 less than once in 1e6."""

    def model(data):
        s = numpyro.sample("s", dist.InverseGamma(3, 2))
        c = numpyro.sample("c", dist.Normal(0, jnp.sqrt(s)))
        with numpyro.plate("solve", data.count):
            numpyro.sample("log_error", dist.Normal(c, jnp.sqrt(s)), obs=data.log_error)

    model.closed_form = guide()
    monkeypatch.setattr(nuts, "sample", lambda *args: pytest.fail("NUTS ran"))
    A = calsolve.linalg.poisson(5)
    post = calsolve.solve(A, np.ones(25), steps=3, calibration=model, k=4)
    law = st.t(2 * SHAPE, CENTRE, WIDTH * np.sqrt(WEIGHT + 1))
    assert np.abs(law.cdf(np.log(post.error_interval(0.9))) - [0.05, 0.95]).max() < 0.02


@pytest.mark.parametrize(
    ("claims", "error", "said"),
    [
        (lambda y: numpyro.sample("z", dist.Normal()), ValueError, "names 'z'.*s, c"),
        (lambda y: numpyro.factor("f", 0.0), ValueError, "adds a factor"),
        (lambda y: None, TypeError, "This gives NoneType"),
        ({"s": 3.0}, TypeError, "not float"),
        (
            lambda y: numpyro.sample("c", dist.Normal(np.sqrt(numpyro.sample("s", dist.Gamma(2))))),
            TypeError,
            "Use jax.numpy",
        ),
    ],
)
def test_a_malformed_claim_is_refused(claims, error, said):
    with pytest.raises(error, match=said):
        exactly(unknown_mean_and_variance, claims, Y)


def test_a_point_estimate_is_no_posterior():
    assert "a single point" in faults(exactly(standard(dist.Normal()), {"x": dist.Delta(0.0)}))


def test_data_can_bound_a_latent_site():
    def model(y):
        numpyro.sample("y", dist.Uniform(0, numpyro.sample("t", dist.Pareto(1.0, 2.0))), obs=y)

    y = np.array([0.5, 2, 3])
    close(exactly(model, {"t": st.pareto(5, scale=3)}, y).log_evidence, np.log(0.4 / 3**5))
    assert "the model has none" in faults(exactly(model, {"t": st.pareto(5)}, y))


def test_a_model_with_only_discrete_sites_needs_no_sampler():
    def model():
        numpyro.sample("y", dist.Normal(2 * numpyro.sample("z", dist.Bernoulli(0.5))), obs=1.5)

    verdict = calsolve.check_derivation(model, claims={"z": st.bernoulli(special.expit(1))})
    assert verdict
    close(verdict.log_evidence, np.log(st.norm.pdf([1.5, 0.5]).mean()))


def test_a_law_for_numbers_takes_the_entries_to_be_independent():
    true = dist.MultivariateNormal(np.zeros(2), np.eye(2) / 2 + 0.5)
    assert "entries of x to be independent" in faults(exactly(standard(true), {"x": st.norm()}))


@pytest.mark.parametrize(("slips", "count"), [([0, 0, 0.1], None), ([0.1, 0.2, 0.3], 3)])
def test_it_says_how_many_entries_are_wrong(slips, count):
    def model():
        numpyro.sample("w", dist.Normal(jnp.zeros(3), 1))

    said = faults(exactly(model, {"w": st.norm(np.array(slips), 1)}))
    assert "claim for w[2] is wrong" in said
    assert re.findall(r"at least (\d) wrong entries", said) == ([str(count)] if count else [])
