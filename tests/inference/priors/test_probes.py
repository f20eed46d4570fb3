"""Each coverage test is binomial over independent probes, at the rate ``support.FALSE_ALARM``."""

import numpy as np
import pyamg
import pytest
import scipy.sparse.linalg as spla
import scipy.stats

import calsolve
from calsolve import calibrate, certify, solve
from calsolve.linalg import convection_diffusion, heating, poisson
from calsolve.linalg.methods.binding import METHODS
from support import close, covers, follows

pytestmark = pytest.mark.usefixtures("backend")

SYMMETRIC, UNSYMMETRIC, SIZE = poisson(12), convection_diffusion(12), 144


def kinds_of_b(A, rng):
    noise = rng.standard_normal((2, SIZE))
    return np.column_stack([A @ noise[0], noise[1], np.ones(SIZE), np.eye(SIZE)[40]])


@pytest.mark.parametrize(
    ("A", "options"),
    [
        (SYMMETRIC, {}),
        (UNSYMMETRIC, {"k": 3}),
        (UNSYMMETRIC, {"preconditioner": spla.spilu(UNSYMMETRIC.tocsc(), drop_tol=0.3)}),
    ],
)
def test_intervals_cover_for_every_kind_of_b(A, options, rng):
    b, hits, halved = kinds_of_b(A, rng), [], []
    truth = spla.spsolve(A, b)
    for seed in range(400):
        post = solve(A, b, steps=6, seed=seed, **options)
        (low, high), error = post.error_interval(0.9), np.linalg.norm(truth - post.mean, axis=0)
        hits.append((low <= error) & (error <= high))
        halved.append((low <= error / np.sqrt(2)) & (error / np.sqrt(2) <= high))
    assert post.guaranteed
    assert all(covers(column, 0.9) for column in np.transpose(hits))
    assert not covers(np.transpose(halved)[0], 0.9)  # β̃ without the ½


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gets_the_error_bar_of_its_iterate(method, rng):
    b, cal = rng.standard_normal(SIZE), calibrate(SYMMETRIC, k=200)
    post = solve(SYMMETRIC, b, method=method, steps=5, calibration=cal)
    low, high = post.error_interval(1 - 1e-4)
    assert low < np.linalg.norm(spla.spsolve(SYMMETRIC, b) - post.mean) < high < 1.6 * low
    close(certify(SYMMETRIC, b, post.mean, calibration=cal).error_interval(1 - 1e-4), (low, high))


def test_certify_leaves_x_alone_even_when_b_is_zero():
    post = certify(SYMMETRIC, np.zeros(SIZE), np.ones(SIZE))
    close(post.mean, np.ones(SIZE))
    assert post.error_bound(1 - 1e-4) > 12


@pytest.mark.parametrize(
    ("A", "make"),
    [
        (UNSYMMETRIC, lambda A: spla.splu(A.tocsc())),
        (UNSYMMETRIC, lambda A: spla.spilu(A.tocsc(), drop_tol=0.01)),
        (UNSYMMETRIC, lambda A: spla.factorized(A.T.tocsc())),
        (SYMMETRIC, pyamg.ruge_stuben_solver),
    ],
)
def test_a_users_solver_gives_the_same_probes(A, make):
    own, theirs = calibrate(A), calibrate(A, probe_solver=make(A))
    assert np.linalg.norm(A.T @ (own.vectors - theirs.vectors).T, axis=0).max() <= 0.1
    assert theirs.products < own.products / 3


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"probe_steps": 2}, "within 2 steps.*raise probe_steps"),
        ({"probe_solver": spla.factorized(UNSYMMETRIC.tocsc())}, "transpose"),
    ],
)
@pytest.mark.also_in_jax(options={"probe_steps": 2})
def test_probes_that_miss_say_so(options, remedy):
    with pytest.warns(RuntimeWarning, match=remedy):
        cal = calibrate(UNSYMMETRIC, **options)
    for stop in ({"steps": 6}, {"error_tol": 1.0}):
        post = solve(UNSYMMETRIC, np.ones(SIZE), calibration=cal, **stop)
        assert (post.status, post.guaranteed) == ("uncertified", False)
        assert post.error_interval() == (0, np.inf)
        assert "No guarantee" in repr(post)
    with pytest.raises(ValueError, match="no error bar"):
        post.sample(1)


def test_probes_are_independent_of_a_b_from_the_same_seed():
    readings = [
        calibrate(np.eye(SIZE), seed=seed).observe(
            np.random.default_rng(seed).standard_normal(SIZE)
        )
        for seed in range(50)
    ]
    assert np.abs(readings).max() < 72  # 6σ; a probe equal to b would read about 144


@pytest.mark.parametrize(("A", "method"), [(SYMMETRIC, "cg"), (UNSYMMETRIC, "gmres")])
def test_error_tol_is_met_and_wastes_few_steps(A, method, rng):
    b = rng.standard_normal(SIZE)
    truth = spla.spsolve(A, b)
    posts = [solve(A, b, method=method, error_tol=1e-4, seed=seed) for seed in range(200)]
    errors = np.array([np.linalg.norm(truth - post.mean) for post in posts])
    assert all(post.status == "converged" and post.error_bound() <= 1e-4 for post in posts)
    assert scipy.stats.binom.cdf((errors <= 1e-4).sum(), 200, 0.95) > 1e-4
    seen = []
    last = solve(A, b, method=method, error_tol=1e-4, callback=seen.append)
    assert seen[-2].error_bound > 1e-4
    assert last.guaranteed


@pytest.mark.also_in_jax
def test_sample_norms_follow_the_interval_and_std_follows_the_samples(rng):
    b = rng.standard_normal(SIZE)
    post = solve(SYMMETRIC, b, steps=6)
    e = post.sample(4000) - post.mean
    readings = post.calibration.observe(b - SYMMETRIC @ post.mean)
    assert follows((e**2).sum(1), calsolve.conjugate.probes(readings).law)
    assert not follows((e**2).sum(1), calsolve.conjugate.probes(readings, alpha=0.5).law)
    np.testing.assert_allclose(post.std, e.std(axis=0), rtol=0.2)
    V = calsolve.linalg.krylov_basis(SYMMETRIC, b, 6)
    assert np.abs(e @ SYMMETRIC @ V).max() < 1e-9


def test_propagate_takes_any_function():
    post = solve(SYMMETRIC, np.ones(SIZE), steps=6)
    values = post.propagate(lambda x: [float(np.linalg.norm(x - post.mean)), x[0]], 2000)
    assert values.shape == (2000, 2)
    assert covers(values[:, 0] <= post.error_bound(0.9), 0.9)


def test_a_band_is_not_inflated_by_what_the_function_magnifies(rng):
    """A kernel magnifies the components that CG removes first, so a direction must lack them."""
    t = rng.uniform(0, 1, SIZE)
    kernel = np.exp(-((t[:, None] - t) ** 2) / 0.02)
    K, y = kernel + 1e-3 * np.eye(SIZE), rng.standard_normal(SIZE)
    post = solve(K, y, steps=12)
    half = 1.645 * post.propagate(kernel.__matmul__, 400).std(axis=0)
    assert np.linalg.norm(half) < 10 * np.linalg.norm(kernel @ (np.linalg.solve(K, y) - post.mean))


@pytest.mark.slow
def test_samples_leave_no_far_larger_residual_than_the_solve(rng):
    """CG's residual spikes at some steps, and not at the same ones for the examples."""
    t = rng.uniform(0, 10, 150)
    K, y = np.exp(-((t[:, None] - t) ** 2)) + 0.01 * np.eye(150), rng.standard_normal(150)
    probes = calibrate(K)
    for steps in 23, 24, 25:
        post = solve(K, y, steps=steps, calibration=probes)
        residuals = np.linalg.norm((post.sample(100) - post.mean) @ K, axis=1)
        assert np.median(residuals) < 4 * post.residual_norm


@pytest.mark.slow
def test_band_for_a_smooth_loss_holds_where_the_papers_does_not():
    """A band of true coverage 0.85 holds fewer than 40 of 60 trials with chance below 2e-4."""
    problem, rng, hits = heating(5), np.random.default_rng(0), {"probes": 0, "null_scale": 0}
    for seed in range(60):
        b = problem.rhs(rng.uniform(0.02, 0.68))
        exact = problem.loss(spla.spsolve(problem.A, b))
        for name in hits:
            post = solve(problem.A, b, steps=10, calibration=name, seed=seed)
            low, high = np.quantile(post.propagate(problem.loss, 300), [0.05, 0.95])
            hits[name] += low <= exact <= high
    assert hits["null_scale"] < 40 <= hits["probes"]


def test_a_multigrid_solver_is_pointed_to_its_preconditioner():
    A = poisson(4)
    with pytest.raises(TypeError, match="aspreconditioner"):
        solve(A, np.ones(16), preconditioner=pyamg.smoothed_aggregation_solver(A))
