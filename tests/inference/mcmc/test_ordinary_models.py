"""Models as NumPyro's users write them: with latent degrees of freedom, params and masks."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import calsolve
from calsolve.inference.core.sampler import Settings
from calsolve.inference.mcmc import nuts, starts

SHORT = {"draws": 300, "warmup": 200}


def test_no_chain_starts_at_a_mode_that_rounding_made(rng):
    """The false modes are at df > 1e13. The prior gives df > 1e9 a chance of 6e-10 in each draw."""

    def model(y):
        df = numpyro.sample("df", dist.HalfCauchy(1))
        width = numpyro.sample("width", dist.LogNormal(0, 50))
        numpyro.sample("y", dist.StudentT(df, 0, width), obs=y)

    sampler, y = nuts.Sampler(model, Settings(**SHORT)), rng.standard_t(4, 100)
    for seed, scale in enumerate([1.0, 1.0, 1e-24, 1e-24, 1e24, 1e24]):
        latent = sampler(scale * y, seed).latent
        assert latent["df"].max() < 1e9
        assert np.abs(np.log(latent["width"] / scale)).max() < 1.5


def test_a_smooth_false_density_beyond_the_noise_is_not_trusted():
    """At a size of exp(42), adding the counts changes nothing, and the likelihood cancels."""

    def potential(point):
        mean, size = jax.nn.sigmoid(point[0]), jnp.exp(point[1])
        law = dist.BetaBinomial(mean * size, (1 - mean) * size, 20)
        return -law.log_prob(np.arange(40) % 11 + 3).sum()

    real = np.zeros(2, bool)
    is_noise = jax.jit(lambda x: starts.is_noise(jax.value_and_grad(potential), x, real))
    for log_size, expected in (2.0, False), (20.0, False), (42.3, True), (50.0, True), (80.0, True):
        assert any(map(is_noise, starts.suspects(np.array([1.7, log_size]), real))) == expected


def test_fit_holds_a_param_and_says_so():
    """The posterior is N(1, 0.8), so 0.45 is five standard errors at an effective size of 100."""

    def model(width=2.0):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("point", 1):
            numpyro.sample("y", dist.Normal(mean, numpyro.param("width", width)), obs=np.full(1, 5))

    with pytest.warns(UserWarning, match="stays at its initial value: 'width'") as said:
        tree = calsolve.fit(model, **SHORT)
    assert said.pop(UserWarning).filename == __file__
    assert tree["posterior"]["mean"].values.mean() == pytest.approx(1, abs=0.45)
    with pytest.raises(ValueError, match="'width' has a random initial value"):
        calsolve.fit(model, dist.HalfNormal().sample)


def test_a_calibration_notes_a_param(tmp_path):
    def model(data):
        with numpyro.plate("solve", data.count):
            law = dist.Normal(0, numpyro.param("width", 1.0))
            numpyro.sample("log_error", law, obs=data.log_error)

    calibration = calsolve.calibrate(calsolve.linalg.poisson(4), model, steps=2)
    calsolve.save(calibration, tmp_path / "saved.nc")
    for one in calibration, calsolve.load(tmp_path / "saved.nc", model=model):
        assert any("initial value: 'width'" in note for note in one.notes)


def test_obs_mask_is_refused_with_its_remedy():
    def model(data):
        law = dist.Normal(numpyro.sample("centre", dist.Normal()))
        with numpyro.plate("solve", data.count):
            numpyro.sample("log_error", law, obs=data.log_error, obs_mask=np.arange(data.count) > 0)

    A = calsolve.linalg.poisson(4)
    with pytest.raises(ValueError, match=r"'log_error' has an obs_mask.*handlers\.mask"):
        calsolve.calibrate(A, model, steps=2)
    with pytest.raises(ValueError, match=r"'log_error' has an obs_mask.*handlers\.mask"):
        calsolve.fit(model, calsolve.experiment(A, steps=2, k=4))


def test_draws_that_cannot_fit_in_memory_are_refused():
    def model():
        numpyro.sample("field", dist.Normal().expand([10**8]))

    with pytest.raises(ValueError, match=r"400,000 draws of 100,000,000 numbers needs.*'field'"):
        calsolve.fit(model, draws=100_000)
