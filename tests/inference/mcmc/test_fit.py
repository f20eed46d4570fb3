"""NUTS on a user's model: it reads the model afresh, finds a second mode, and compiles sparingly.

A posterior mean is compared to within half a posterior standard deviation. With an effective size
of 100 or more, that is five standard errors: a false alarm less than once in 100,000.
"""

import gc
import io
import sys
from types import SimpleNamespace

import arviz_stats
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats

import calsolve
from calsolve import models
from calsolve.inference import progress
from calsolve.inference.core.sampler import Settings
from calsolve.inference.mcmc import nuts, programs, starts

SHORT = {"draws": 300, "warmup": 200}
GLOBAL = 0.0


def location(y, sigma=1.0):
    """Four observations give a posterior with their mean, and a deviation of sigma / 2."""
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 1e4)), sigma), obs=y)


def mean(chains):
    return chains.latent["mu"].mean()


def frame():
    data = pd.DataFrame({"y": np.zeros(4)})
    return lambda data: location(data["y"].to_numpy()), (data,), lambda: data.update(data + 5)


def dictionary():
    data = {"y": np.zeros(4)}
    return lambda: location(data["y"]), (), lambda: data.update(y=np.full(4, 5.0))


def array_in_place():
    y = np.zeros(4)
    return lambda: location(y), (), lambda: y.fill(5)


def attribute():
    data = SimpleNamespace(level=0.0)
    return lambda d: location(np.full(4, d.level)), (data,), lambda: setattr(data, "level", 5.0)


def global_number():
    globals().update(GLOBAL=0.0)
    return lambda: location(np.full(4, GLOBAL)), (), lambda: globals().update(GLOBAL=5.0)


def distribution():
    law = dist.Normal(np.zeros(4))
    return lambda: location(law.mean), (), lambda: setattr(law, "loc", np.full(4, 5.0))


@pytest.mark.parametrize(
    "case", [frame, dictionary, array_in_place, attribute, global_number, distribution]
)
def test_fit_sees_what_changed(case):
    model, args, change = case()
    before = calsolve.fit(model, *args, **SHORT)
    change()
    after = calsolve.fit(model, *args, **SHORT)
    for tree, level in (before, 0), (after, 5):
        mu = tree["posterior"]["mu"].values
        assert mu.mean() == pytest.approx(level, abs=0.25)
        assert np.all(tree["observed_data"]["y"] == level)
        expected = scipy.stats.norm.logpdf(level, mu)
        np.testing.assert_allclose(tree["log_likelihood"]["y"][..., 0], expected)


def test_an_unchanged_model_and_new_arrays_compile_nothing(compilations):
    first = calsolve.fit(location, np.zeros(4), **SHORT)
    compilations.clear()
    again = calsolve.fit(lambda y: location(y), np.zeros(4), **SHORT)
    calsolve.fit(location, np.ones(4), seed=1, **SHORT)
    assert not compilations
    assert again["posterior"]["mu"].equals(first["posterior"]["mu"])


def test_a_sampler_traces_once_for_arrays_and_again_for_anything_else(compilations):
    calls = []

    def model(data):
        calls.append(None)
        location(data["y"] + data["shift"] + data["count"])

    sampler = nuts.Sampler(model, Settings(**SHORT))
    sampler({"y": np.zeros(4), "shift": 0.0, "count": 0}, 0)
    calls.clear()
    compilations.clear()
    chains = sampler({"y": np.ones(4), "shift": 2.0, "count": 0}, 1)
    assert mean(chains) == pytest.approx(3, abs=0.25)
    assert not calls
    assert not compilations
    chains = sampler({"y": np.ones(4), "shift": 2.0, "count": 4}, 1)
    assert mean(chains) == pytest.approx(7, abs=0.25)


def test_a_model_may_need_concrete_arguments():
    def model(y, power):
        location(np.sqrt(y) if power < 1 else y)

    y, sampler = np.full(4, 9.0), nuts.Sampler(lambda data: model(*data), Settings(**SHORT))
    for power, level in (0.5, 3), (1.0, 9):
        assert mean(sampler((y, power), 0)) == pytest.approx(level, abs=0.25)
        tree = calsolve.fit(model, y, power, **SHORT)
        assert tree["posterior"]["mu"].values.mean() == pytest.approx(level, abs=0.25)


def test_faults_in_a_model_are_reported():
    with pytest.raises(ValueError, match="no latent site"):
        calsolve.fit(lambda y: numpyro.sample("y", dist.Normal(), obs=y), np.zeros(4))
    with pytest.raises(KeyError, match="missing"):
        nuts.Sampler(lambda data: location(data["missing"]))({"y": np.zeros(4)}, 0)


def test_programs_differ_by_a_last_digit_or_by_a_constant_deep_inside():
    for value in 1.0, np.nextafter(1.0, 2):
        table = np.zeros(10_000)
        table[5000] = value
        inner = jax.jit(lambda i, table=table: jnp.asarray(table)[i])
        assert programs.jit(inner, 0)(5000) == value
        assert programs.jit(lambda x, value=value: x * value, 1.0)(1.0) == value


def test_programs_that_call_python_are_not_shared():
    for value in 1.0, 2.0:

        def function(x, value=value):
            return jax.pure_callback(lambda: np.float64(value), x)

        assert programs.jit(function, np.zeros(()))(np.zeros(())) == value


def live_programs():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


def test_only_so_many_programs_are_kept():
    counts = []
    for i in range(2 * programs.KEPT):
        programs.jit(lambda x, i=i: x + i, 0.0)(0.0)
        if (i + 1) % programs.KEPT == 0:
            counts.append(live_programs())
    assert counts[1] <= counts[0]


@pytest.mark.slow
def test_fit_keeps_no_code_beyond_that():
    def flush():
        for i in range(programs.KEPT):
            programs.jit(lambda x, i=i: x + i, 0.0)(0.0)
        return live_programs()

    counts = []
    for sigma in 2.0, 3.0:
        tree = calsolve.fit(location, np.zeros(4), sigma, **SHORT)
        assert tree["posterior"]["mu"].values.mean() == pytest.approx(0, abs=sigma / 4)
        counts.append(flush())
    assert counts[1] <= counts[0]


@pytest.mark.slow
def test_the_checks_see_a_changed_closure(compilations):
    """Each verdict that should pass has a false-alarm rate of 1e-3."""
    shift = np.zeros(4)

    def model(y, offset=shift):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()) + offset), obs=y)

    def simulator(y):
        model(y, np.zeros(4))

    def verdicts():
        claims = {"mu": scipy.stats.norm(0, 5**-0.5)}
        return (
            calsolve.check_derivation(model, np.zeros(4), claims=claims).passed,
            calsolve.check_sampler(model, np.zeros(4), simulator=simulator, trials=30).passed,
        )

    assert verdicts() == (True, True)
    shift += 3
    compilations.clear()
    assert verdicts() == (False, False)
    assert not compilations


def mixture(weights, locations, widths):
    law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(locations, widths))
    numpyro.sample("mu", law)


def mixture_runs(*parameters):
    sampler = nuts.Sampler(lambda data: mixture(*data), Settings(draws=500, warmup=200))
    return [sampler(tuple(np.array(parameters, float)), seed) for seed in range(5)]


@pytest.mark.parametrize(
    "parameters",
    [
        ([0.5, 0.5], [-2, 2], [0.05, 0.05]),
        ([0.9, 0.1], [10, 20], [0.1, 0.5]),
        ([0.5, 0.5], [0, 300], [0.1, 3]),
    ],
    ids=["equal", "unequal and on one side of zero", "far apart"],
)
def test_a_second_mode_is_seen(parameters):
    """Of 300 other seeds, at most 2 missed a mode in any case.

    At that rate, two runs of five miss it less than once in 2,000.
    """
    assert sum(run.diagnostics().converged for run in mixture_runs(*parameters)) <= 1


def test_the_search_leaves_a_location_that_a_huge_scale_makes_flat():
    def potential(point):
        return 100 * (point[1] + ((point[0] + 12) ** 2 + 1) / 2 * jnp.exp(-2 * point[1]))

    found = starts.search(potential, jnp.array([0.5, -1.0]), jnp.arange(2))
    np.testing.assert_allclose(found, [-12, 0], atol=0.2)


def test_a_mode_of_no_weight_holds_no_chain():
    """Of 300 other seeds all converged, so two of five fail less than once in 1,000."""
    runs = mixture_runs([1e-30, 1], [0, 50], [1, 1])
    assert sum(run.diagnostics().converged and abs(mean(run) - 50) < 0.5 for run in runs) >= 4


@pytest.mark.slow
def test_a_claim_about_one_mode_of_a_vector_is_rejected():
    """The claim is right about either mode, so only R-hat can fail it. The posterior is stiff.

    None of 40 seeds missed a mode, so two of three do so less than twice in 100, at the worst.
    """

    def model(y):
        v = numpyro.sample("v", dist.Normal(0, 1e3).expand([6]))
        numpyro.deterministic("size", jnp.abs(v[2]))
        numpyro.sample("y", dist.Normal(v.at[2].power(2), 0.1), obs=y)

    claims = {"size": scipy.stats.norm(10, 0.005)}
    y = np.full(6, 100.0)
    verdicts = [calsolve.check_derivation(model, y, claims=claims, seed=i) for i in range(3)]
    assert sum(not verdict and verdict.sampler.r_hat > 1.5 for verdict in verdicts) >= 2


@pytest.mark.parametrize("s", [1e-150, 1e-24, 1e24, 1e150])
def test_the_scale_may_be_anywhere(s):
    """log s has a posterior deviation of 0.2, and a mean 0.02 above the logarithm of the truth."""
    args = np.array([50 * s]), 50.0, models.inverse_gamma()
    chains = nuts.sample(models.sum_of_squares, args, 0, Settings(draws=2000), traced=True)
    assert chains.diagnostics().converged
    assert np.log(chains.latent["s"] / s).mean() == pytest.approx(0.02, abs=0.1)


def test_discrete_sites_are_summed_out_and_then_drawn():
    """Against enumeration by hand. With 2,000 draws, 0.05 is about four standard errors."""
    y = np.array([0.2, 1.6, 4.0])

    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 0.5))
        with numpyro.plate("point", 3):
            far = numpyro.sample("far", dist.Bernoulli(0.3))
            numpyro.sample("y", dist.Normal(numpyro.deterministic("at", mu + 3 * far)), obs=y)

    states = np.indices((2, 2, 2)).reshape(3, -1).T
    likelihood = scipy.stats.multivariate_normal(np.zeros(3), np.eye(3) + 0.25).pdf(y - 3 * states)
    weights = likelihood * np.where(states, 0.3, 0.7).prod(axis=1)
    tree = calsolve.fit(model, draws=500, warmup=200)
    drawn = tree["posterior"]
    assert tree["sample_stats"].attrs["converged"]
    exact = weights @ states / weights.sum()
    np.testing.assert_allclose(drawn["far"].mean(("chain", "draw")), exact, atol=0.05)
    np.testing.assert_allclose(drawn["at"], drawn["mu"] + 3 * drawn["far"])
    with pytest.raises(ValueError, match="'count' is discrete"):
        calsolve.fit(lambda: [model(), numpyro.sample("count", dist.Poisson(1.0))])


def test_diagnostics_are_arvizs_and_pass_over_constant_entries(rng):
    x = rng.standard_normal((4, 400)) + 0.05 * rng.standard_normal((4, 400)).cumsum(axis=1)
    calm = {"diverging": np.zeros(x.shape, bool)}
    found = nuts.Chains({"L": np.stack([x, 0 * x, 1 + 0 * x], -1)}, {}, calm).diagnostics()
    assert found.r_hat == pytest.approx(arviz_stats.base.array_stats.rhat(x, 0, 1))
    assert found.ess == pytest.approx(arviz_stats.base.array_stats.ess(x, 0, 1), rel=0.05)
    assert not nuts.Chains({"stuck": 0 * x}, {}, calm).diagnostics().converged


def test_a_tree_has_the_plates_names_and_a_log_prior():
    def model(y):
        numpyro.sample("unused", dist.Normal())
        with numpyro.plate("school", 3):
            theta = numpyro.sample("theta", dist.Normal(0, 0.3).expand([2]).to_event(1))
            numpyro.sample("y", dist.Normal(numpyro.deterministic("sum", theta.sum(-1))), obs=y)

    tree = calsolve.fit(model, np.full(3, 6.0), **SHORT)
    theta = tree["posterior"]["theta"]
    assert theta.dims == ("chain", "draw", "school", "theta_dim_1")
    assert theta.sel(theta_dim_0=2).equals(theta.isel(school=2))
    for group, site in ("posterior", "sum"), ("log_likelihood", "y"), ("log_prior", "theta"):
        assert tree[group][site].dims == ("chain", "draw", "school")
    expected = scipy.stats.norm(0, 0.3).logpdf(theta).sum(-1)
    np.testing.assert_allclose(tree["log_prior"]["theta"], expected)
    assert arviz_stats.psense(tree, var_names=["sum"])["sum"].min() > 0.05
    assert len(arviz_stats.summary(tree)) == len(arviz_stats.psense_summary(tree)) == 10
    tree["posterior"]["twice"] = 2 * tree.posterior.theta
    assert tree.posterior.theta.equals(theta)
    assert len(arviz_stats.summary(tree)) == 16
    old = calsolve.fit(
        model, np.full(3, 6.0), dims={"theta": ["theta_dim_0", "theta_dim_1"]}, **SHORT
    )
    assert old["posterior"]["theta"].dims[2] == "theta_dim_0"


def test_a_long_run_shows_its_progress_in_a_terminal_alone(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    for is_terminal in True, False:
        monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
        screen.isatty = lambda is_terminal=is_terminal: is_terminal
        calsolve.fit(location, np.zeros(4), **SHORT)
        assert ("NUTS [00:0" in screen.getvalue()) == is_terminal
