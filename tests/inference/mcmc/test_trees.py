"""Plain ArviZ calls on the trees that ``fit`` returns."""

import arviz_stats
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats

import calsolve
from calsolve.inference.mcmc import fit
from support import close, every_arviz_tool_works, follows

A = calsolve.linalg.poisson(6)
SHORT = {"chains": 2, "draws": 200, "warmup": 100}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_pit_passes_an_independent_projection_and_fails_cg(monkeypatch):
    monkeypatch.setattr(fit, "PREDICTIVE_VALUES", 2**18)  # which thins the vectors alone
    V = np.random.default_rng(0).standard_normal((36, 12))
    for how, is_right in ({"method": (V, V)}, True), ({"steps": 8}, False):
        data = calsolve.experiment(A, k=200, **how)
        tree = calsolve.fit(calsolve.prior("null_scale"), data, **SHORT)
        assert tree["posterior_predictive"]["error"].sizes["draw"] < 200
        assert follows(arviz_stats.loo_pit(tree)["error_log_norm"], scipy.stats.uniform) == is_right


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_statistic_is_in_the_models_own_norm_and_the_vectors_stay():
    data = calsolve.experiment(A, steps=3, k=6)
    tree = calsolve.fit(calsolve.prior("energy"), data, **SHORT)
    dense = A @ np.eye(36)
    for group in "observed_data", "posterior_predictive":
        e = tree[group]["error"].values
        close(tree[group]["error_log_norm"], np.log((e @ dense * e).sum(-1)) / 2, 1e-6)
    close(tree.observed_data.error, data.error)
    assert arviz_stats.loo(tree).elpd == arviz_stats.loo(tree, var_name="error").elpd
    assert arviz_stats.loo_pit(tree)["error_log_norm"].dims == ("solve",)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_a_scoped_model_of_the_components():
    def model(data):
        with numpyro.handlers.scope(prefix="level"):
            width = numpyro.sample("width", dist.LogNormal())
        with numpyro.plate("solve", data.count, dim=-2), numpyro.plate("component", data.n):
            numpyro.sample("error", dist.Normal(0, width), obs=data.error)

    data = calsolve.experiment(A, steps=3, k=6)
    tree = calsolve.fit(model, data, **SHORT)
    assert list(tree["posterior"].data_vars) == list(tree["log_prior"].data_vars) == ["level.width"]
    assert tree["posterior"]["level/width"].shape == (2, 200)
    close(tree["observed_data"]["error_log_norm"], data.log_error)
    terms = tree["log_likelihood"]
    close(terms["error_log_norm"], terms["error"].sum("component"))
    every_arviz_tool_works(tree)
