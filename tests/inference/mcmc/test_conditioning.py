"""Models that predict a solve from what it shows, and other things that NumPyro's users write.

The importance sampler's points are fixed. Only the sites that it leaves alone are drawn at random.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats

from calsolve import calibrate, load, models, prior, solve
from calsolve.inference.mcmc import nuts
from support import M, N, close, spd

A, B = spd(np.random.default_rng(1)), np.cos(np.arange(N))
slow = pytest.mark.slow


def same_law(post, exact, slack=0.04):
    """The default slack is five standard errors of a level from 4,000 independent draws."""
    return all(
        exact.error_bound(p - slack) < post.error_bound(p) < exact.error_bound(p + slack)
        for p in (0.05, 0.5, 0.95)
    )


def like_probes(law):
    def model(data):
        with numpyro.plate("solve", data.count):
            size = jnp.sqrt(numpyro.sample("square", law))
            reading = dist.Normal(jnp.zeros(8), size[:, None]).to_event(1)
            numpyro.sample("readings", reading, obs=data.readings)
            numpyro.deterministic("log_error", jnp.log(size))

    return model


@pytest.mark.parametrize(("alpha", "beta"), [(0, 0), pytest.param(3, 2, marks=slow)])
def test_a_copy_of_probes_gives_our_intervals_at_any_scale(alpha, beta, tmp_path):
    model = like_probes(models.inverse_gamma(alpha, beta))
    cal, ours = calibrate(A, model, steps=M), calibrate(A, alpha=alpha, beta=beta)
    for scale in 1e-12, 1, 1e12:
        post = solve(A, scale * B, calibration=cal)
        assert same_law(post, solve(A, scale * B, steps=M, calibration=ours), 0.002)
    assert not same_law(post, solve(A, 1.05 * scale * B, steps=M, calibration=ours), 0.002)
    post.save(tmp_path / "post.nc")
    again = load(tmp_path / "post.nc", model=model).calibration
    bound = jax.jit(lambda b: solve(A, b, calibration=again).error_bound())
    close(bound(scale * B), post.error_bound(), 1e-3)


@pytest.mark.parametrize(
    "name",
    ["joint_scale", pytest.param("energy", marks=slow), pytest.param("lookahead", marks=slow)],
)
def test_a_copy_of_a_model_of_the_vector_gives_our_intervals(name):
    options = {"k": 2} if name == "energy" else {}
    ours = solve(A, B, steps=M, calibration=name, **options)
    cal = calibrate(A, lambda data: prior(name)(data), steps=M, norm=ours.norm, **options)
    post = solve(A, B, calibration=cal)
    assert post.norm == ours.norm
    assert same_law(post, ours, 0.045)
    np.testing.assert_allclose(post.std, ours.std, rtol=0.25)


def readings_beside_the_error(data):
    centre = numpyro.sample("centre", dist.Normal(0, 10))
    with numpyro.plate("solve", data.count):
        log_error = numpyro.sample("log_error", dist.Normal(centre, 3), obs=data.log_error)
        reading = dist.Normal(jnp.zeros(8), jnp.exp(log_error)[:, None]).to_event(1)
        numpyro.sample("readings", reading, obs=data.readings)


def test_readings_that_are_observed_beside_the_error_move_its_interval():
    """Against Bayes's rule on a grid. The centre's posterior is normal."""
    cal = calibrate(A, readings_beside_the_error, steps=M)
    logs, probes = np.log(cal.norms), calibrate(A)
    variance = 1 / (1 / 100 + len(logs) / 9)
    law = scipy.stats.norm(variance * logs.sum() / 9, np.sqrt(9 + variance))
    for scale in 1, 1000:
        post = solve(A, scale * B, calibration=cal)
        readings, grid = probes.observe(scale * B - A @ post.mean), np.linspace(-15, 15, 30001)
        density = law.pdf(grid) * scipy.stats.norm.pdf(readings[:, None], 0, np.exp(grid)).prod(0)
        levels = np.interp(np.log(post.error_interval()), grid, density.cumsum() / density.sum())
        np.testing.assert_allclose(levels, [0.05, 0.95], atol=0.015)


def test_a_second_mode_is_kept():
    """Three times in ten, the readings understate the error a thousandfold."""

    def model(data):
        with numpyro.plate("solve", data.count):
            log_error = numpyro.sample("log_size", dist.Normal(0, 100))
            seen = jnp.exp(log_error) / 1000 ** numpyro.sample("hidden", dist.Bernoulli(0.3))
            numpyro.sample(
                "readings", dist.Normal(np.zeros(8), seen[:, None]).to_event(1), obs=data.readings
            )
            numpyro.deterministic("log_error", log_error)

    post = solve(A, B, steps=M, calibration=model)
    assert 100 < post.error_bound(0.85) / post.error_bound(0.55) < 3000


def test_readings_outside_the_plate_are_refused():
    def model(data):
        size = numpyro.sample("size", dist.LogNormal(0, 10))
        numpyro.sample("readings", dist.Normal(0, size), obs=data.readings)
        with numpyro.plate("solve", data.count):
            numpyro.sample("log_error", dist.Normal(jnp.log(size)), obs=data.log_error)

    with pytest.raises(ValueError, match="'readings', outside the plate"):
        calibrate(A, model, steps=M)


@slow
def test_a_solve_that_no_draw_explains_gets_no_bar():
    def one_scale(data):
        size = numpyro.sample("size", dist.LogNormal(0, 10))
        with numpyro.plate("solve", data.count):
            numpyro.sample("log_error", dist.Normal(jnp.log(size), 0.5), obs=data.log_error)
            numpyro.sample(
                "readings", dist.Normal(0, size).expand([8]).to_event(1), obs=data.readings
            )

    cal, b = calibrate(A, one_scale, steps=M), A @ np.random.default_rng(5).standard_normal(N)
    assert solve(A, b, calibration=cal).status.ok
    assert solve(A, 1000 * b, calibration=cal).error_interval() == (0, np.inf)


def by_residual(library):
    def model(data):
        b = numpyro.sample("b", dist.Normal(0, 10).expand([2]).to_event(1))
        with numpyro.plate("solve", data.count):
            law = dist.Normal(b[0] + library.log(data.residual_norm), 0.3)
            numpyro.sample("log_error", law, obs=data.log_error)

    return model


def test_a_model_may_call_numpy_on_its_data_and_name_a_site_b(tmp_path):
    cal, b = calibrate(A, by_residual(np), steps=M), np.c_[B, 10 * B]
    post = solve(A, b, calibration=cal)
    close(post.error_bound()[1], 10 * post.error_bound()[0], 1e-6)
    post.save(tmp_path / "post.nc")
    twin = load(tmp_path / "post.nc", model=by_residual(jnp)).calibration
    close(solve(A, b, calibration=twin).error_bound(), post.error_bound())
    with pytest.raises(ValueError, match=r"Write it with jax\.numpy"):
        jax.jit(lambda b: solve(A, b, calibration=cal).error_bound())(B)


@slow
def test_a_mixture_with_a_discrete_site_is_that_mixture():
    def two_regimes(data):
        centre = numpyro.sample("centre", dist.Normal(0, 10))
        with numpyro.plate("solve", data.count):
            stalled = numpyro.sample("stalled", dist.Bernoulli(0.2))
            numpyro.sample("log_error", dist.Normal(centre + 9 * stalled, 0.5), obs=data.log_error)

    post = solve(A, B, steps=M, calibration=two_regimes)
    assert 7 < np.log(post.error_bound(0.85) / post.error_bound(0.75)) < 9


def test_sampler_options_reach_nuts_or_are_refused(monkeypatch):
    seen = []
    monkeypatch.setattr(nuts, "Kernel", lambda *args: seen.append(args[2]) or 1 / 0)
    options = {"steps": M, "sampler": {"target_accept": 0.99, "draws": 30}}
    for calibration in (
        by_residual(jnp),
        "effective_dof",
        prior("log_scale", scale_prior=dist.HalfNormal()),
    ):
        with pytest.raises(ZeroDivisionError):
            calibrate(A, calibration, **options)
    with pytest.raises(ZeroDivisionError):
        solve(A, B, steps=M, calibration=calibrate(A, scale_prior=dist.HalfNormal(), **options))
    assert {(x.target_accept, x.draws) for x in seen} == {(0.99, 30)}
    with pytest.raises(ValueError, match="takes no sampler"):
        calibrate(A, "log_scale", **options)
    with pytest.raises(ValueError, match=r"no option 'num_samples'.*draws"):
        calibrate(A, "effective_dof", steps=M, sampler={"num_samples": 9})
