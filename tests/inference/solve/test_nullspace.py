"""Singular systems with a declared null space. Coverage tests are at ``support.FALSE_ALARM``."""

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.linalg import aslinearoperator

from calsolve import calibrate, certify, load, solve
from support import close, covers

SIZE = 24
ONES = np.ones(SIZE)


def laplacian(weights):
    return np.diag(weights.sum(axis=1)) - weights


PATH = laplacian(np.eye(SIZE, k=1) + np.eye(SIZE, k=-1))
DIRECTED = laplacian(np.eye(SIZE, k=1) + 1.2 * np.eye(SIZE, k=-1))
PIECES = scipy.linalg.block_diag(laplacian(np.ones((3, 3))), [[0]], laplacian(-PATH[4:, 4:]))
SYSTEMS = {
    "neumann": (PATH, ONES),
    "directed": (DIRECTED, ONES),
    "three pieces": (PIECES, np.repeat(np.eye(3), [3, 1, 20], axis=0)),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_intervals_cover_the_solution_orthogonal_to_the_null_space(name, rng):
    A, N = SYSTEMS[name]
    b = A @ rng.standard_normal(SIZE)
    exact, hits, inflated = np.linalg.pinv(A) @ b, [], []
    for seed in range(300):
        post = solve(A, b, steps=4, nullspace=N, x0=5 * ONES, seed=seed)
        (low, high), error = post.error_interval(0.9), np.linalg.norm(exact - post.mean)
        hits.append(low <= error <= high)
        inflated.append(low <= 1.5 * error <= high)
    assert post.guaranteed
    assert covers(hits, 0.9)
    assert not covers(inflated, 0.9)
    for options in ({"rtol": 1e-11}, {"steps": 500, "preconditioner": "jacobi"}):
        post = solve(A, b, nullspace=N, **options)
        assert post.status == "converged"
        close(post.mean, exact, 1e-8)


def test_a_calibration_keeps_the_null_space_and_samples_respect_it(rng, tmp_path):
    b = PATH @ rng.standard_normal(SIZE)
    post = solve(PATH, b, steps=4, calibration=calibrate(PATH, nullspace=ONES))
    post.save(tmp_path / "post.nc")
    draws = load(tmp_path / "post.nc").sample(5)
    close(draws, post.sample(5))
    assert np.abs(draws @ ONES).max() < 1e-12
    shifted = certify(PATH, b, post.mean + 7, calibration=post.calibration)
    close(shifted.error_interval(), post.error_interval())


def test_an_inconsistent_b_is_refused_or_gets_no_bar(rng):
    b = PATH @ rng.standard_normal(SIZE)
    with pytest.raises(ValueError, match=r"not consistent.*b\.mean"):
        solve(PATH, b + 0.01, nullspace=ONES)
    with pytest.raises(ValueError, match="null space of Aᵀ"):
        solve(DIRECTED, b, nullspace=ONES)
    assert solve(PATH, b.astype(np.float32), nullspace=ONES, rtol=1e-12).status == "converged"
    bound = jax.jit(lambda b: solve(PATH, b, steps=4, nullspace=ONES).error_bound())
    assert bound(b) < bound(b + 0.01) == np.inf


@pytest.mark.slow
def test_the_gradient_is_that_of_the_pseudoinverse(rng):
    gradient = jax.grad(lambda x: solve(PATH, PATH @ x, nullspace=ONES, rtol=1e-10).mean[0])
    close(gradient(rng.standard_normal(SIZE)), np.eye(SIZE)[0] - 1 / SIZE, 1e-8)


def test_a_wrong_null_space():
    b = PIECES @ np.arange(SIZE)
    with pytest.raises(ValueError, match="not in the null space"):
        solve(PATH + np.eye(SIZE), b, nullspace=ONES)
    with pytest.raises(ValueError, match="independent"):
        solve(PATH, b, nullspace=np.c_[ONES, ONES])
    assert solve(PIECES, b, nullspace=ONES, steps=4).status == "uncertified"


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("ground", [1e-7, 1e-12])
def test_a_nearly_singular_matrix_gets_no_guarantee(ground, wrap, rng):
    A = PATH + np.diag(np.r_[ground, np.zeros(SIZE - 1)])
    post = solve(wrap(A), A @ rng.standard_normal(SIZE), nullspace=ONES)
    assert not post.guaranteed
    assert "nearly singular" in " ".join(post.notes)
    assert not solve(wrap(A), A @ np.arange(SIZE), calibration=post.calibration).guaranteed


def test_a_ground_is_seen_in_a_row_where_the_null_vector_is_small_and_under_jit():
    scale = np.geomspace(1e6, 1, SIZE)
    A = scale[:, None] * (PATH + np.diag(np.r_[1e-9, np.zeros(SIZE - 1)])) * scale
    assert not solve(A, A @ (np.arange(SIZE) / scale), nullspace=1 / scale, steps=2).guaranteed

    @jax.jit
    def guaranteed(ground):
        A = PATH + ground * np.eye(SIZE)
        return solve(A, PATH[0], method="cg", steps=2, nullspace=ONES).guaranteed

    assert guaranteed(0.0)
    assert not guaranteed(1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_in_the_entries_or_in_a_computed_basis_keeps_the_guarantee(dtype, rng):
    weights = np.triu(rng.lognormal(0, 1, (SIZE, SIZE)), 1)
    weights[:7, 7:] = 0
    A = laplacian(weights + weights.T)
    N = scipy.linalg.null_space(A)
    assert solve(A.astype(dtype), A[0], nullspace=N, steps=3).guaranteed


@pytest.mark.parametrize("name", [*SYSTEMS, "normalised"])
def test_the_refusal_gives_the_line_that_projects_b(name, rng):
    root = np.sqrt(PATH.diagonal())
    A, N = SYSTEMS.get(name, (PATH / root / root[:, None], root))
    names = {"A": A, "N": N, "b": (b := rng.standard_normal(SIZE)), "np": np, "scipy": scipy}
    with pytest.raises(ValueError, match="not consistent") as refusal:
        solve(A, b, nullspace=N)
    exec(str(refusal.value).rpartition(": ")[2], names)
    close(solve(A, names["b"], nullspace=N, rtol=1e-10).mean, np.linalg.pinv(A) @ b, 1e-6)


def test_float32_is_held_to_the_rounding_of_its_own_entries():
    A = PATH.astype(np.float32)
    for ground, note in (1e-6, "nearly singular"), (1e-5, "nearly singular"), (0, ""):
        A[0, 0] = 1 + ground
        post = solve(A, PATH[5], nullspace=ONES, steps=3)
        assert (post.guaranteed, note in " ".join(post.notes)) == (not ground, True)
