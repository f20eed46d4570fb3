"""The scores behind compare, against laws that are known in closed form."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import calsolve
from calsolve.inference.mcmc.coupling import coupled_sites
from calsolve.inference.validation import scores
from calsolve.inference.validation.direction_scores import score_along
from calsolve.linalg.norms import Norm
from calsolve.linalg.operators.base import Dense
from calsolve.models import Covariance, SubspaceNormal, SubspaceStudent, sizes

A = calsolve.linalg.poisson(6)
U = np.linalg.eigh(A.toarray())[1]


@pytest.fixture(scope="module")
def data():
    return calsolve.experiment(A, steps=4, k=40)


@pytest.mark.parametrize("rest", [None, 0.01])
@pytest.mark.parametrize(
    "norm", [Norm(), Norm("energy", Dense(A.toarray())), Norm("outputs", Dense(np.eye(3, 36)))]
)
def test_the_norm_of_an_uneven_normal_has_its_true_law(norm, rest):
    """By the DKW inequality, each case raises a false alarm less than once in 1,000."""
    variances = np.array([1.0, 0.1, 0.03, 0.01])
    root = U * np.sqrt(np.r_[variances, np.full(32, rest or 0)])
    truth = np.log(2 * norm.of(root @ np.random.default_rng(1).standard_normal((36, 50_000))))
    draws = sizes.log_norms(Covariance.spectral(U[:, :4], variances, rest), 4000, norm)
    law = sizes.Tabulated(sizes.Table.of(np.asarray(draws)), np.log([2.0]))
    grid = np.linspace(-15, 10, 5001)
    cdf = np.exp(np.asarray(law.log_prob(grid[:, None]))[:, 0]).cumsum() * (grid[1] - grid[0])
    assert cdf[-1] == pytest.approx(1, abs=0.01)
    assert stats.kstest(truth, lambda x: np.interp(x, grid, cdf)).statistic < 0.05


def test_a_scale_for_each_mode_gains_nothing_from_the_solve_that_it_scores(data):
    """A refit without a solve gives a Student law. Not leaving it out gains 0.025 on average."""
    model = calsolve.prior("spectral")
    found = score_along(model, data, scores.score(model, data, 0), U.T, 0)
    along = np.asarray(data.error) @ U
    refitted = stats.t(39, scale=np.sqrt(((along**2).sum(axis=0) - along**2) / 39))
    assert abs(np.mean(found.log_density - refitted.logpdf(along))) < 0.005
    assert np.mean(found.held == (np.abs(refitted.cdf(along) - 0.5) < 0.45)) > 0.99


def _normal(s):
    return SubspaceNormal(Covariance.spectral(U[:, :-1], np.ones(35)), s)


@pytest.mark.parametrize(
    ("law", "truth", "gap"),
    [
        (_normal, stats.norm(), 1e-6),
        (lambda s: SubspaceStudent(4.0, _normal(s).covariance, s), stats.t(4), 1e-6),
        (lambda s: dist.Normal(jnp.zeros(36), jnp.sqrt(s)).to_event(1), stats.norm(), 0.15),
    ],
)
def test_any_law_of_the_vector_is_scored_along_a_direction(data, law, truth, gap):
    """The last law is known by 4,000 draws, whose log density has a standard error near 0.04."""

    def model(data):
        with numpyro.plate("solve", data.count):
            numpyro.sample("error", law(9.0), obs=data.error)

    found = score_along(model, data, None, U.T[[0, -1]], 0)
    expected = truth.logpdf(data.error @ U[:, 0] / 3) - np.log(3)
    assert np.abs(found.log_density[:, 0] - expected).mean() < gap
    assert np.isfinite(found.log_density).all()  # the first two have no variance along the last


def test_a_vector_model_is_scored_in_the_norm_that_is_asked_for(data):
    """One output of the spectral prior is normal, given the scales."""
    tree = scores.score(calsolve.prior("spectral"), data, 0, None, Norm("outputs", Dense(U.T[:1])))
    along = np.abs(data.error @ U[:, 0])
    np.testing.assert_allclose(tree["observed_data"]["log_error"], np.log(along))
    terms = np.asarray(tree["log_likelihood"]["log_error"]).reshape(-1, data.count)
    expected = stats.t(40, scale=np.sqrt(np.mean(along**2))).logpdf(along) + np.log(2 * along)
    assert np.median(np.abs(special.logsumexp(terms, 0, 1 / len(terms)) - expected)) < 0.15
    assert scores.intervals(tree).shape == (2, data.count)


@pytest.mark.parametrize(
    ("covariate", "is_coupled"),
    [
        (lambda x: x - x.mean(), True),
        (lambda x: x / x.max(), True),
        (lambda x: jnp.arange(len(x)), True),
        (lambda x: x - 1, False),
    ],
)
def test_a_model_that_couples_the_solves_is_found(data, covariate, is_coupled):
    def model(data):
        slope = numpyro.sample("slope", dist.Normal())
        with numpyro.plate("solve", data.count):
            own = numpyro.sample("own", dist.Normal())
            centre = own + slope * covariate(data.residual_norm)
            numpyro.sample("log_error", dist.Normal(centre), obs=data.log_error)

    assert bool(coupled_sites(model, {"slope": np.ones(1)}, data)) == is_coupled


def test_a_model_that_couples_the_solves_is_refused_by_compare_and_warned_of(data):
    def centred(data):
        level = numpyro.sample("level", dist.Normal())
        with numpyro.plate("solve", data.count):
            centre = level + data.residual_norm - data.residual_norm.mean()
            numpyro.sample("log_error", dist.Normal(centre), obs=data.log_error)

    centred.closed_form = lambda data: {"level": stats.norm()}
    with pytest.raises(ValueError, match="depends on the other solves"):
        scores.score(centred, data, 0)
    with pytest.warns(UserWarning, match="depends on the other solves"):
        calsolve.calibrate(A, centred, steps=4)


def test_compare_does_not_test_on_the_solves_of_an_experiment():
    pilot = calsolve.experiment(A, steps=4, k=200).log_error
    tree = calsolve.compare(A, steps=4, priors=["log_scale"]).trees["log_scale"]
    tested = np.asarray(tree["observed_data"]["log_error"])
    assert not np.isclose(tested[:, None], pilot, rtol=1e-10, atol=0).any()
