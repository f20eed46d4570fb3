"""Validation accepts the paper's derivations and rejects wrong ones.

A correct derivation fails each verdict here at most once in 1,000.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats

import calsolve
from calsolve import conjugate, models
from calsolve.inference.mcmc import nuts
from calsolve.inference.validation import derivations as cases
from calsolve.inference.validation.norm_models import NORM_CHECKS
from calsolve.inference.validation.paper import check_case
from calsolve.linalg import convection_diffusion, poisson, random_spd
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.operators.convert import as_system
from support import close, shared

SIZE, STEPS = 60, 10


def make(prior):
    matrix = as_system(random_spd(SIZE))
    projection = cases.independent_projection(matrix, STEPS, np.random.default_rng(0), True)
    return cases.CASES[prior](projection, 2)


def failures(case, s=0.04, **wrong):
    case = case._replace(derivation=case.derivation._replace(**wrong))
    verdict = check_case(case, 0, 1e-3, s).verdict
    assert verdict.sampler.converged
    return {check.name for check in verdict.checks if not check.passed}


@pytest.mark.parametrize("s", [1e-24, 1e24])
@pytest.mark.parametrize(
    "prior",
    [
        "null_scale",
        pytest.param("joint_scale", marks=pytest.mark.slow),
        pytest.param("energy", marks=pytest.mark.slow),
    ],
)
def test_right_derivations_pass_at_any_scale(prior, s):
    assert failures(make(prior), s) == set()


def test_rejects_n_for_n_minus_m():
    def scale(extra, own):
        return conjugate.null_scale(extra.error, 0)

    assert {"NUTS: s", "Z ~ χ²(60)"} <= failures(make("null_scale"), scale=scale, q=SIZE)


def test_rejects_beta_without_the_half():
    case = make("joint_scale")

    def scale(extra, own):
        right = case.derivation.scale(extra, own)
        return right._replace(root_beta=np.sqrt(2 * right.beta))

    assert {"NUTS: s", "Z/50 ~ F(50, 10)"} <= failures(case, scale=scale)


def test_rejects_p1_for_p2():
    case = make("null_scale")

    def variance(w):
        return w, float(np.sum((case.projection.P1.T @ w) ** 2))

    assert "NUTS: x, along V" in failures(case, variance=variance)


def test_rejects_the_euclidean_norm_for_the_a_norm():
    euclidean = make("null_scale").derivation
    found = failures(make("energy"), scale=euclidean.scale, squared_norm=euclidean.squared_norm)
    assert {"NUTS: s", "S ~ sχ²(50)"} <= found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "wrong"),
    [
        ("probes", lambda seen: conjugate.update(0, 0, len(seen), np.sqrt(2 * seen @ seen))),
        ("log_scale", lambda logs: (len(logs) - 1, logs.mean(), logs.std() / np.sqrt(len(logs)))),
    ],
    ids=["beta without the half", "the law of the mean for that of a new solve"],
)
def test_rejects_wrong_closed_forms_past_the_paper(prior, wrong, monkeypatch):
    method = MethodSpec("cg", STEPS).bind(as_system(random_spd(SIZE)))
    assert NORM_CHECKS[prior](method, 0, 1e-3)
    monkeypatch.setattr(conjugate, prior, wrong)
    assert not NORM_CHECKS[prior](method, 0, 1e-3)


def test_fit_gives_a_full_tree_for_krylov_errors(rng):
    A, spaces, errors = random_spd(SIZE), [], []
    for x in rng.standard_normal((2, SIZE)):  # each solve has a P2 of its own
        projection = calsolve.linalg.Projection(A, calsolve.linalg.krylov_basis(A, A @ x, STEPS))
        spaces.append(models.Covariance.orthogonal(projection))
        errors.append(projection.P1 @ x)
    errors = np.array(errors)
    tree = calsolve.fit(
        models.null_scale, models.Covariance.stack(spaces), errors, models.inverse_gamma()
    )
    assert tree["posterior_predictive"]["error"].dims == ("chain", "draw", "solve", "component")
    assert tree["log_likelihood"]["error"].dims == ("chain", "draw", "solve")
    assert tree["sample_stats"]["diverging"].shape == (4, 1000)
    assert tree["sample_stats"].attrs["converged"]
    close(tree["observed_data"]["error"], errors)
    close(tree["posterior"]["s"].mean(), conjugate.null_scale(errors, STEPS).point(), 0.03)


def test_check_derivation_on_a_users_model(rng):
    def model(counts):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    y = rng.poisson(3, 10)
    right, wrong = (scipy.stats.gamma(2 + y.sum(), scale=1 / n) for n in (11, 10))
    assert calsolve.check_derivation(model, y, claims={"rate": right})
    assert not calsolve.check_derivation(model, y, claims={"rate": wrong})
    with pytest.raises(ValueError, match=r"names 's'.*rate"):
        calsolve.check_derivation(model, y, claims={"s": right})


def test_chains_that_disagree_have_not_converged(rng):
    s, calm = rng.standard_normal((4, 500)), {"diverging": np.zeros((4, 500), bool)}
    assert nuts.Chains({"s": s}, {}, calm).diagnostics().converged
    assert not nuts.Chains({"s": s + np.arange(4)[:, None]}, {}, calm).diagnostics().converged
    assert not nuts.Chains({"s": s}, {}, {"diverging": s > 1}).diagnostics().converged


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "priors"),
    [(convection_diffusion(8), None), (poisson(8) - 3 * np.eye(64), ["energy", "spectral"])],
)
def test_energy_is_skipped_with_the_reason(A, priors):
    result = calsolve.validate(A, priors=priors)
    assert result.passed
    assert result.method == "gmres"
    assert "symmetric" in result.skipped["energy"] or "definite" in result.skipped["energy"]


@pytest.mark.slow
def test_a_real_matrix():
    """`.ci/installed` validates every prior on bcsstm07."""
    priors = ["probes", "joint_scale", "energy", "lookahead"]
    result = calsolve.validate(calsolve.read_matrix(shared("matrices/bcsstk18.mtx")), priors=priors)
    assert result.passed, result
    assert not any(check.passed for check in result.findings["joint_scale"])
