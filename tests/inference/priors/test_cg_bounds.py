"""``radau`` and ``adaptive``."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from calsolve import calibrate, solve
from calsolve.inference import seeds
from calsolve.linalg import poisson
from calsolve.linalg.methods import certificate
from calsolve.linalg.operators.convert import as_system
from support import FALSE_ALARM, N, close, spd

pytestmark = pytest.mark.usefixtures("backend")

A = spd(np.random.default_rng(1), condition=1e3)
B = np.c_[np.ones(N), np.eye(N)[3], A @ np.cos(np.arange(N))]
PRECONDITIONERS = {"none": None, "jacobi": "jacobi", "dense": np.linalg.inv(A + 30 * np.eye(N))}


def sizes(post, b=B, matrix=A):
    wide = post.mean.astype(np.longdouble)
    e = np.linalg.solve(matrix, (b - matrix.astype(np.longdouble) @ wide).astype(float))
    return np.sqrt((e * (matrix @ e if post.norm == "energy" else e)).sum(axis=0))


@pytest.mark.parametrize("norm", ["energy", "euclidean"])
@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.also_in_jax(name="dense", norm="euclidean")
def test_radau_holds_at_every_step_down_to_rounding(name, norm):
    """A certificate is wrong at most once in 200, so these six fail at most 3 times in 100."""
    M = PRECONDITIONERS[name]
    cal = calibrate(A, "radau", preconditioner=M, norm=norm)
    for steps in range(0, 90, 2):
        post = solve(A, B, steps=steps, preconditioner=M, calibration=cal)
        low, high = post.error_interval()
        assert post.guaranteed
        assert np.all((low <= sizes(post)) & (sizes(post) <= high))
    assert high.max() < 1e-9
    post = solve(A, B, error_tol=1e-6, preconditioner=M, calibration=cal)
    assert (post.status, post.guaranteed, sizes(post).max() <= 1e-6) == ("converged", True, True)
    assert "conservative" in repr(post)
    assert np.isinf(post.error_bound(0.999)).all()


def test_radau_is_the_gauss_radau_rule():
    """The rule by its definition: extend the Lanczos matrix so that μ is an eigenvalue."""
    b, mu, m = B[:, 0], 0.5, 6
    T, _ = scipy.linalg.hessenberg(
        scipy.linalg.qr(b[:, None])[0].T @ A @ scipy.linalg.qr(b[:, None])[0], True
    )
    node, extended = 0.99 * mu, T[: m + 1, : m + 1].copy()
    extended[m, m] = node + T[m, m - 1] ** 2 * np.linalg.inv(T[:m, :m] - node * np.eye(m))[-1, -1]
    square = (b @ b) * (np.linalg.inv(extended)[0, 0] - np.linalg.inv(T[:m, :m])[0, 0])
    cal = calibrate(A, "radau", lambda_min=mu)
    close(solve(A, b, steps=m, calibration=cal).error_bound(1 - 1e-9), np.sqrt(square))
    close(
        jax.jit(lambda b: solve(A, b, steps=m, calibration=cal).error_bound())(b), np.sqrt(square)
    )


@pytest.mark.also_in_jax
def test_a_lambda_min_that_is_exact_holds_and_one_that_is_too_large_is_reported():
    for stop in ({"steps": 80}, {"error_tol": 1e-8}):
        assert solve(A, B, calibration=calibrate(A, "radau", lambda_min=1.0), **stop).guaranteed
        post = solve(A, B, calibration=calibrate(A, "radau", lambda_min=1.2), **stop)
        assert (post.status.ok, post.guaranteed, post.error_bound()[0]) == (False, False, np.inf)
        assert "below lambda_min = 1.2" in " ".join(post.notes)


def test_radau_is_refused_where_its_eigenvalue_is_not_the_right_one():
    with pytest.raises(ValueError, match="no preconditioner"):
        solve(A, B, preconditioner="jacobi", calibration=calibrate(A, "radau"))
    with pytest.raises(ValueError, match="made with a preconditioner"):
        solve(A, B, calibration=calibrate(A, "radau", preconditioner=PRECONDITIONERS["dense"]))
    with pytest.warns(RuntimeWarning, match="indefinite"):
        calibrate(A - 2 * np.eye(N), "radau")


def test_a_certificate_is_wrong_no_more_often_than_it_says(monkeypatch):
    """With a residual just under its limit, the certificate is nearly as bold as it may be."""
    monkeypatch.setattr(certificate, "AIM", 0.9)
    matrix = as_system(np.diag(np.r_[1e-6, np.linspace(1, 30, N - 1)]))

    def plausible(risk):
        draws = (seeds.normal(seed, "z", (N,)) for seed in range(300))
        wrong = sum(certificate.of_product(matrix, None, z, risk, 1000).least > 1e-6 for z in draws)
        return scipy.stats.binom.sf(wrong - 1, 300, 0.1) > FALSE_ALARM

    assert plausible(0.1)
    assert not plausible(0.6)


def first_accepted(drops, residuals, m):
    """The step at which the published algorithm, guarded, accepts an estimate for iterate m."""
    waiting = 0
    for k in range(1, len(drops)):
        sums = np.cumsum(drops[k::-1])[::-1]
        start = max(np.flatnonzero(sums[waiting] <= 1e-4 * sums), default=0)
        safety = (sums / drops[: k + 1])[start:k].max()
        left = max(safety * drops[k], sums[0] * (residuals[k] / residuals[0]) ** 2)
        while waiting < k and left <= 0.25 * (sums[waiting] - drops[k]):
            waiting += 1
        if waiting > m:
            return k + 1, np.sqrt(sums[m])


@pytest.mark.parametrize("m", [0, 2, 7])
@pytest.mark.also_in_jax(m=2)
def test_adaptive_is_the_published_algorithm_with_a_guard(m, rng):
    matrix, b = spd(rng), B[:, 0]
    posts = [solve(matrix, b, steps=j, calibration="lookahead") for j in range(18)]
    drops = -np.diff([sizes(post, b, matrix) ** 2 for post in posts])
    ahead, lower = first_accepted(drops, [post.residual_norm for post in posts], m)
    post = solve(matrix, b, steps=m, calibration="adaptive")
    # The true residual and the lower bound take one product each.
    assert (post.steps, post.products.solve, post.guaranteed) == (m, ahead + 2, False)
    close(post.error_interval(), [lower, lower / np.sqrt(0.75)], 1e-6)


@pytest.mark.also_in_jax
def test_adaptive_stops_on_its_estimate_and_can_be_fooled(rng):
    matrix = spd(rng)
    post = solve(matrix, B, error_tol=1e-4, calibration="adaptive")
    assert (post.status, post.error_bound().max() <= 1e-4) == ("converged", True)
    assert 1e-8 < sizes(post, B, matrix).max() <= 1e-4
    stalls, b = np.diag(np.r_[1e-9, np.linspace(1, 2, N - 1)]), np.r_[1e-6, np.ones(N - 1)]
    post = solve(stalls, b, error_tol=1e-4, calibration="adaptive")
    assert sizes(post, b, stalls) > 100 * post.error_bound()
    assert "No guarantee" in post.notes[0]
    assert "used an estimate" in post.notes[1]


@pytest.mark.parametrize("jump", [1e4, 1e8])
def test_adaptive_goes_on_while_the_residual_is_large(jump):
    """Stiff stretches of a rod make CG's error stall."""
    stiffness = np.where(np.arange(120) % 20 >= 12, jump, 1.0)
    strain = np.eye(120) - np.eye(120, k=-1)
    rod, b = strain.T @ (stiffness[:, None] * strain), np.ones(120)
    options = {"preconditioner": "jacobi", "calibration": "adaptive"}
    tolerance = 0.05 * np.sqrt(b @ np.linalg.solve(rod, b))
    post = solve(rod, b, error_tol=tolerance, **options)
    assert (post.status, sizes(post, b, rod) <= tolerance) == ("converged", True)
    x0 = np.cos(np.arange(120) ** 2)  # its residual is far larger than b
    assert sizes(solve(rod, b, x0=x0, error_tol=tolerance, **options), b, rod) <= tolerance
    early = solve(rod, b, steps=3, **options)
    assert sizes(early, b, rod) <= early.error_bound()


@pytest.mark.parametrize("name", ["radau", "adaptive"])
def test_bands_follow_the_error_where_a_kernel_magnifies_it(name, rng):
    """Errors that were even in the energy norm would give bands thousands of times too narrow."""
    t = rng.uniform(0, 10, 150)
    kernel = np.exp(-((t[:, None] - t) ** 2))
    K, y = kernel + 0.01 * np.eye(150), np.sin(t) + 0.1 * rng.standard_normal(150)
    post = solve(K, y, steps=30, calibration=name)
    e = post.sample(200) - post.mean
    close(np.sqrt((e * (e @ K)).sum(axis=1)), post.error_bound(), 1e-6)
    gaps = np.abs(kernel @ (np.linalg.solve(K, y) - post.mean))
    assert np.mean(gaps <= 1.645 * (e @ kernel).std(axis=0)) >= 0.85


def test_adaptive_does_not_follow_its_recurrence_below_rounding():
    grid, b = poisson(20), np.ones(400)
    for steps in range(40, 60):
        post = solve(grid, b, steps=steps, calibration="adaptive")
        size, (low, high) = sizes(post, b, grid.toarray()), post.error_interval()
        assert 0.99 * max(low, post.lower_bound) <= size <= high < 100 * size
    traced = jax.jit(lambda b: solve(grid, b, steps=59, calibration="adaptive").error_bound())
    assert traced(b) >= size / 2


@pytest.mark.parametrize("name", ["adaptive", "radau"])
@pytest.mark.parametrize("stop", [{"error_tol": 1e-8}, {"steps": 2000}], ids=str)
@pytest.mark.parametrize(("penalty", "distance"), [(0, 1e10), (1e30, 1)])
@pytest.mark.also_in_jax(penalty=0, stop={"error_tol": 1e-8})
def test_the_rounding_of_a_far_start_is_solved_away(name, stop, penalty, distance, rng):
    grid, b = poisson(20).toarray(), rng.standard_normal((400, 2))
    grid += np.diag(penalty * (np.arange(400) < 20))
    x0 = [distance, 0] * rng.standard_normal(b.shape)
    post = solve(grid, b, x0=x0, calibration=name, preconditioner="jacobi", **stop)
    assert post.status == "converged"
    assert np.all(sizes(post, b, grid) <= post.error_bound())
    assert post.error_bound().max() <= 1e-8


def test_adaptive_accepts_the_exact_solution_beside_a_penalty():
    grid, b = poisson(12).toarray() + np.diag(1e30 * (np.arange(144) == 0)), np.ones(144)
    options = {"calibration": "adaptive", "preconditioner": "jacobi", "error_rtol": 1e-9}
    post = solve(grid, b, x0=np.linalg.solve(grid, b), **options)
    assert post.status == "converged"
    assert sizes(post, b, grid) <= post.error_bound()


def test_the_probes_that_bound_a_solved_system_use_its_preconditioner():
    grid = poisson(20).toarray()
    M = np.linalg.inv(grid + 1e-3 * np.eye(400))
    post = solve(grid, np.ones(400), steps=100, calibration="adaptive", preconditioner=M)
    assert "from probes" in repr(post)
    assert sum(post.products) < 100  # they would take about 270 without it


@pytest.mark.parametrize("steps", [None, 15])
def test_a_disproved_lambda_min_is_named_as_the_cause_of_a_missed_tolerance(steps):
    options = {"calibration": "radau", "lambda_min": 1.0, "error_rtol": 1e-6, "steps": steps}
    post = solve(poisson(20), np.ones(400), **options)
    assert post.status == "uncertified"
    assert "below lambda_min" in post.notes[0]


def test_adaptive_allows_for_the_rounding_of_x_in_a_penalty_row():
    A, b = poisson(6).toarray(), np.ones(36)
    A[0, 0], b[0] = 3e30, 1e30  # so x[0] is off by 2e-17, which is 0.03 in the A-norm
    post = solve(A, b, preconditioner="jacobi", calibration="adaptive", error_tol=1e-5)
    assert post.status == "rounding_floor"
    assert post.error_bound() > 0.03


@pytest.mark.parametrize("scale", np.geomspace(0.1, 10, 12))
def test_an_exact_preconditioner_is_certified(scale):
    ready = calibrate(np.diag(scale * np.arange(1.0, 9)), "radau", preconditioner="jacobi")
    assert 0.9 < ready.lambda_min < 1
