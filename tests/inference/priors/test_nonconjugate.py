import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats

import calsolve
from calsolve import calibrate, models, solve
from calsolve.inference.mcmc import nuts
from calsolve.inference.studies import ensemble
from calsolve.linalg import Projection, random_spd
from support import M, N, close, covers, spd, subspaces


@pytest.fixture
def system(rng):
    return spd(rng), rng.standard_normal(N)


@pytest.mark.parametrize("name", ["null_scale", "energy", "joint_scale", "probes"])
def test_nuts_with_an_inverse_gamma_prior_gives_the_closed_form(name, system):
    """With an effective size over 2,000, a quantile's level has a standard error below 0.007."""
    exact = solve(*system, steps=M, calibration=name, alpha=3, beta=0.2)
    post = solve(*system, steps=M, calibration=name, scale_prior=dist.InverseGamma(3, 0.2))
    for level in (0.1, 0.5, 0.9):
        assert (
            exact.error_bound(level - 0.04)
            < post.error_bound(level)
            < exact.error_bound(level + 0.04)
        )
    assert (post.sample(3).shape, post.status, post.guaranteed) == ((3, N), "truncated", False)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (dist.HalfCauchy(1e-4), scipy.stats.halfcauchy(scale=1e-4)),
        (dist.LogNormal(0, 0.5), scipy.stats.lognorm(0.5)),
    ],
)
def test_other_priors_follow_bayes_rule(prior, density, system):
    A, b = system
    post = solve(A, b, steps=M, scale_prior=prior)
    s, readings = np.geomspace(1e-7, 1e3, 5000), post.calibration.observe(b - A @ post.mean)
    weights = s * density.pdf(s) * scipy.stats.norm.pdf(readings[:, None], 0, np.sqrt(s)).prod(0)
    assert weights[s <= post.error_bound(0.9) ** 2].sum() / weights.sum() == pytest.approx(
        0.9, abs=0.04
    )


def test_a_sampler_that_has_not_converged_is_not_used(system, monkeypatch):
    monkeypatch.setattr(nuts, "MIN_ESS", 10**6)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        cal = calibrate(system[0], "null_scale", steps=M, scale_prior=dist.InverseGamma(3, 0.2))
    post = solve(*system, calibration=cal)
    assert (post.status, post.error_bound()) == ("uncertified", np.inf)


@pytest.mark.parametrize("prior", [dist.Normal(), dist.HalfCauchy(np.ones(2)), "cauchy"])
def test_a_prior_must_be_for_one_positive_number(prior, system):
    with pytest.raises((ValueError, TypeError), match="scale_prior must"):
        solve(*system, steps=M, scale_prior=prior)


@pytest.mark.parametrize(
    ("name", "expected"), [("log_scale", True), ("rank", True), ("null_scale", False)]
)
def test_coverage_when_b_is_like_the_calibration(name, expected, rng):
    A, hits = random_spd(100), []
    for seed, x in enumerate(rng.standard_normal((400, 100))):
        post = solve(A, A @ x, steps=20, calibration=name, seed=seed)
        low, high = post.error_interval(0.9)
        hits.append(low <= np.linalg.norm(x - post.mean) <= high)
    assert covers(hits, 0.9) == expected


def test_rank_bound_is_unbounded_when_k_is_too_small(system):
    post = solve(*system, steps=M, calibration="rank", k=9)
    ordered = np.sort(post.calibration.norms)
    assert post.error_interval(0.8) == (ordered[0], ordered[-1])
    assert post.error_interval(0.9) == (0, np.inf)


@pytest.mark.slow
def test_log_scale_covers_on_the_papers_ensemble():
    design = ensemble.Design()
    squares = ensemble.Squares(**ensemble.simulate(design, range(500), 0))
    found = [
        c.record()["coverage"] for c in ensemble.cells(design, squares) if c.prior == "log_scale"
    ]
    assert 0.87 <= min(found) <= max(found) <= 0.93


@pytest.mark.slow
def test_effective_dof_finds_n_minus_m_only_where_the_theory_holds(rng):
    A = random_spd(100)
    projection = Projection(A, V := subspaces(rng, 100, 20)[0])
    x = np.asarray(projection.P2 @ rng.standard_normal((100, 200))).T
    fixed = calibrate(A, "effective_dof", method=(V, V), solutions=x)
    assert 50 < fixed.dof < 101  # the standard error of log ν is 0.1
    assert calibrate(A, "effective_dof", steps=20, k=200).dof < 15


@pytest.mark.slow
def test_log_scale_takes_any_prior(system):
    plain = solve(*system, steps=M, calibration="log_scale", k=8)
    wide = solve(*system, steps=M, calibration="log_scale", k=8, scale_prior=dist.LogNormal(0, 30))
    close(wide.error_interval(0.8), plain.error_interval(0.8), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [dist.HalfCauchy(1.0), dist.LogNormal(0.0, 2.0)])
def test_simulation_based_calibration_passes_and_can_fail(prior):
    """Each verdict has a false-alarm rate of 1e-3."""

    def simulator(squares, count, prior):
        s = numpyro.sample("s", prior)
        z = numpyro.sample("z", dist.Normal().expand([len(squares), 20]))
        numpyro.deterministic("square", s * (z**2).sum(-1))

    def verdict(count):
        args = jnp.ones(2), count, prior
        return calsolve.check_sampler(models.sum_of_squares, *args, simulator=simulator)

    assert verdict(20.0)
    assert not verdict(25.0)
