"""A NumPyro model of the user's own, and ours as functions of the same data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpyro import infer, optim

import calsolve
from calsolve import calibrate, experiment, load, models, prior, save, solve
from calsolve.inference.mcmc import nuts
from calsolve.inference.validation.verdict import check_chains
from support import M, N, close, follows, spd

A, B = spd(np.random.default_rng(1)), np.cos(np.arange(N))
KEY, slow = jax.random.key(0), pytest.mark.slow
WITH_A_MODEL = "probes null_scale joint_scale energy lookahead log_scale effective_dof regression"


def log_normal(data):
    """calsolve's log_scale, written again."""
    centre = numpyro.sample("centre", dist.Normal(0, 100))
    width = numpyro.sample("width", dist.LogUniform(1e-3, 1e3))
    with numpyro.plate("solve", data.count):
        numpyro.sample("log_error", dist.Normal(centre, width), obs=data.log_error)


def even(data):
    """calsolve's null_scale, written again."""
    s = numpyro.sample("s", dist.InverseGamma(2, 1))
    with numpyro.plate("solve", data.count):
        numpyro.sample("error", models.SubspaceNormal(data.null_space, s), obs=data.error)


def same_law(post, exact):
    """With an effective size over 1,000, a quantile's level has a standard error below 0.016."""
    return all(
        exact.error_bound(p - 0.07) < post.error_bound(p) < exact.error_bound(p + 0.07)
        for p in (0.1, 0.5, 0.9)
    )


@pytest.fixture(scope="module")
def fitted():
    return calibrate(A, log_normal, steps=M, k=8)


def test_an_experiment_holds_real_solves(rng):
    X = rng.standard_normal((3, N))
    data = experiment(A, method="cg", steps=M, solutions=X)
    means = solve(A, A @ X.T, steps=M).mean.T
    assert (data.count, data.n, data.m, data.features.shape) == (
        3,
        N,
        M,
        (3, len(data.feature_names)),
    )
    close(data.error, X - means)
    close(data.log_error, np.log(np.linalg.norm(X - means, axis=1)))
    close(data.residual_norm, np.linalg.norm((X - means) @ A, axis=1))
    assert not data._used()
    close(data.null_space.project(data.error), data.error)
    assert not np.allclose(data.null_space.project(data.error[::-1])[0], data.error[2])
    close(np.einsum("knm,km->kn", data.V, data.coefficients), data.mean)
    close(data.next_steps.sum(axis=1), solve(A, A @ X.T, steps=M + 5).mean.T - means)


def test_a_model_of_the_norm_gives_the_closed_form(fitted, monkeypatch):
    monkeypatch.delattr(nuts, "sample")  # a solve runs no sampler
    post = solve(A, B, calibration=fitted)
    assert same_law(post, solve(A, B, steps=M, calibration="log_scale", k=8))
    assert not same_law(post, solve(A, B, steps=M + 1, calibration="log_scale", k=8))
    assert (post.calibration.name, post.status, post.guaranteed) == (
        "log_normal",
        "truncated",
        False,
    )
    close(jax.jit(lambda b: solve(A, b, calibration=fitted).error_bound())(B), post.error_bound())
    close(solve(A, np.c_[B, 0 * B], calibration=fitted).error_bound(), [post.error_bound(), 0])


def test_a_model_of_the_vector_gives_the_closed_form_and_its_directions():
    post = solve(A, B, steps=M, calibration=even, k=2)
    exact = solve(A, B, steps=M, calibration="null_scale", k=2, alpha=2, beta=1)
    assert same_law(post, exact)
    np.testing.assert_allclose(post.std, exact.std, rtol=0.2)
    V = calsolve.linalg.krylov_basis(A, B, M)
    assert np.abs((post.sample(3) - post.mean) @ A @ V).max() < 1e-9


@slow
def test_a_latent_scale_per_solve_is_drawn_afresh(rng):
    def own_scale(data):
        spread = numpyro.sample("spread", dist.HalfNormal(5))
        with numpyro.plate("solve", data.count):
            s = numpyro.sample("s", dist.LogNormal(-3, spread))
            numpyro.sample("error", models.SubspaceNormal(data.null_space, s), obs=data.error)

    X = rng.lognormal(0, 1.5, (30, 1)) * rng.standard_normal((30, N))
    low, high = solve(A, B, steps=M, calibration=own_scale, solutions=X).error_interval(0.9)
    assert 20 < high / low < 2000  # e^(3.3 × 1.5) is 140, and χ²(19) alone would give 1.7


@slow
def test_a_latent_exponent_in_the_covariance_is_found(rng):
    values, U = np.linalg.eigh(A)

    def smooth(data):
        s, gamma = (
            numpyro.sample("s", dist.LogNormal(0, 3)),
            numpyro.sample("gamma", dist.Uniform(0, 4)),
        )
        space = models.Covariance.orthogonal(data.null_space, U * values**-gamma @ U.T)
        with numpyro.plate("solve", data.count):
            numpyro.sample("error", models.SubspaceNormal(space, s), obs=data.error)

    V = rng.standard_normal((N, M))
    P2 = calsolve.linalg.Projection(A, V).P2
    X = np.asarray(P2 @ (U * values**-0.75 @ rng.standard_normal((N, 10)))).T
    cal = calibrate(A, smooth, method=(V, V), solutions=X)
    gamma = cal.samples["gamma"]
    assert abs(gamma.mean() - 1.5) < 4 * gamma.std() < 0.6
    assert solve(A, B, method=(V, V), calibration=cal).status.ok


@slow
def test_a_model_of_the_features_knows_a_stranger(rng):
    def by_residual(data):
        gain = numpyro.sample("gain", dist.Normal(0, 10))
        with numpyro.plate("solve", data.count):
            numpyro.sample(
                "log_error", dist.Normal(jnp.log(data.residual_norm) + gain), obs=data.log_error
            )

    family = calsolve.Family(
        [(A + t * np.eye(N), rng.standard_normal(N)) for t in rng.uniform(size=30)]
    )
    cal = calibrate(family, by_residual, steps=M)
    assert solve(A + np.eye(N) / 2, rng.standard_normal(N), calibration=cal).status.ok
    assert solve(1e-6 * A, B, calibration=cal).error_interval() == (0, np.inf)


def test_a_file_holds_no_code(fitted, tmp_path):
    post, path = solve(A, B, calibration=fitted), tmp_path / "saved.nc"
    save(fitted, path)
    assert solve(A, B, calibration=load(path, model=log_normal)).error_bound() == post.error_bound()
    with pytest.raises(ValueError, match=r"load\(path, model=log_normal\)"):
        load(path)

    def edited(data):
        centre = numpyro.sample("centre", dist.Normal(0, 100))
        width = numpyro.sample("width", dist.LogUniform(1e-3, 1e3))
        with numpyro.plate("solve", data.count):
            numpyro.sample("log_error", dist.Normal(centre / 2, width), obs=data.log_error)

    for other in (even, edited):
        with pytest.raises(ValueError, match="another one, or has changed"):
            load(path, model=other)
    post.save(path)
    assert load(path).error_interval() == post.error_interval()
    with pytest.raises(ValueError, match="needs its model"):
        solve(A, B, calibration=load(path).calibration)


def variant(site="log_error", plate="solve", obs=lambda data: data.log_error):
    def model(data):
        s = numpyro.sample("s", dist.Normal())
        with numpyro.plate(plate, data.count):
            numpyro.sample(site, dist.Normal(s), obs=obs(data))

    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (variant(site="y"), r"observes the sites \['y'\]"),
        (variant(plate="k"), "outside the plate"),
        (variant(obs=lambda data: None), "does not pass obs=data.log_error"),
        (variant(obs=lambda data: data.residual_norm), "does not pass obs"),
        (variant(obs=lambda data: 2 * data.log_error), "fails when the errors are None"),
        (models.null_scale, "has the arguments"),
    ],
)
def test_a_wrong_model_is_told_what_a_prior_is(model, message):
    with pytest.raises(ValueError, match=f'{message}.*plate\\("solve"'):
        calibrate(A, model, steps=M, k=8)


def test_a_sampler_that_has_not_converged_gives_no_bar(monkeypatch):
    monkeypatch.setattr(nuts, "MIN_ESS", 10**6)
    with pytest.warns(RuntimeWarning, match="did not converge on 'log_normal'.*raise k"):
        cal = calibrate(A, log_normal, steps=M, k=8)
    post = solve(A, B, calibration=cal)
    assert (post.status, post.error_bound()) == ("uncertified", np.inf)


def test_ours_go_through_the_same_door():
    by_name = solve(A, B, steps=M, calibration="null_scale", alpha=2, beta=1)
    assert (
        solve(A, B, steps=M, calibration=prior("null_scale", alpha=2, beta=1)).error_bound()
        == by_name.error_bound()
    )
    with pytest.raises(ValueError, match=r"no model.*null_scale"):
        prior("rank")


def test_numpyros_own_tools_on_one_of_ours():
    """Each check has a false-alarm rate of 1e-3 or less."""
    model, data = prior("null_scale"), experiment(A, steps=M, k=2)
    law = model.closed_form(data)["s"]
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(KEY, data)
    s = mcmc.get_samples()["s"]
    assert check_chains("s", s.reshape(2, -1), law).passed
    assert not check_chains("s", 1.1 * s.reshape(2, -1), law).passed
    errors = infer.Predictive(model, {"s": s})(KEY, data.unobserved())["error"]
    assert follows((errors**2).sum(-1) / s[:, None], scipy.stats.chi2(N - M))
    assert not follows((errors**2).sum(-1) / s[:, None], scipy.stats.chi2(N))


@slow
@pytest.mark.parametrize("name", WITH_A_MODEL.split())
def test_svi_and_predictive_work_on_each_of_ours(name):
    model, data = prior(name), experiment(A, steps=M, k=12)
    guide = infer.autoguide.AutoNormal(model, init_loc_fn=infer.init_to_feasible)
    result = infer.SVI(model, guide, optim.Adam(0.1), infer.Trace_ELBO()).run(
        KEY, 200, data, progress_bar=False
    )
    predictive = infer.Predictive(model, guide=guide, params=result.params, num_samples=3)
    predicted = predictive(KEY, data.unobserved())
    values = predicted.get("error", predicted.get("log_error"))
    assert values.shape[:2] == (3, 12)
    assert jnp.isfinite(values).all()
