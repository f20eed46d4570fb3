"""Rows of very different size, which swamp any test that rests on one norm."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from calsolve import calibrate, solve
from calsolve.linalg import poisson
from calsolve.linalg.operators.convert import as_system
from support import close

pytestmark = pytest.mark.usefixtures("backend")

SIZE = 30


def rod(penalty, conductivity=1.0, drift=0.0):
    eye = np.eye(SIZE)
    A = conductivity * (2 * eye - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1))
    A += drift * (eye - np.eye(SIZE, k=-1))
    A[0, 0] = A[-1, -1] = penalty
    return A


def load(penalty):
    return np.r_[3 * penalty, np.full(SIZE - 2, 0.01), -penalty]


@pytest.mark.parametrize("penalty", [1e10, 1e30])
def test_symmetry_is_seen_behind_a_penalty(penalty):
    assert not as_system(aslinearoperator(rod(penalty))).asymmetry
    assert as_system(aslinearoperator(rod(penalty, drift=0.01))).asymmetry


@pytest.mark.also_in_jax
def test_a_given_transpose_is_used_and_checked():
    A, calls = rod(1e30), []
    calibrate(LinearOperator(A.shape, A.__matmul__, lambda v: calls.append(1) or A @ v))
    assert len(calls) > 8 * 10
    drift = rod(1e30, drift=0.3)
    with pytest.raises(ValueError, match="transpose of A is wrong"):
        calibrate(LinearOperator(A.shape, drift.__matmul__, drift.__matmul__))


def test_a_constant_term_is_seen_behind_a_penalty():
    with pytest.raises(ValueError, match="not linear"):
        as_system(LinearOperator((SIZE, SIZE), lambda v: rod(1e30) @ v + 1))


def test_a_calibration_sees_a_change_behind_a_penalty():
    cal, b = calibrate(rod(1e30)), np.ones(SIZE)
    assert solve(aslinearoperator(rod(1e30)), b, steps=0, calibration=cal).guaranteed
    with pytest.raises(ValueError, match="another matrix"):
        solve(aslinearoperator(rod(1e30, 1.001)), b, steps=0, calibration=cal)


def test_a_calibration_sees_a_change_in_a_tiny_eigenvalue(rng):
    U = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]
    old, new = (U * np.r_[least, np.ones(SIZE - 1)] @ U.T for least in (5e-13, 1e-13))
    cal = calibrate(old)
    with pytest.raises(ValueError, match="another matrix"):
        solve(aslinearoperator(new), np.ones(SIZE), steps=0, calibration=cal)


def test_a_calibration_sees_a_change_in_the_preconditioner():
    A, weights = rod(2.0), np.r_[1e9, np.ones(SIZE - 1)]
    cal = calibrate(A, "log_scale", steps=2, preconditioner=np.diag(weights))
    weights[5:] = 3
    with pytest.raises(ValueError, match="another preconditioner"):
        solve(A, np.ones(SIZE), calibration=cal, preconditioner=np.diag(weights))


@pytest.mark.parametrize("stop", [{"steps": 90}, {"error_tol": 1e-7}, {}, {"rtol": 1e-8}], ids=str)
@pytest.mark.parametrize("method", ["cg", "gmres"])
@pytest.mark.parametrize("penalty", [1e10, 1e30])
@pytest.mark.also_in_jax(penalty=1e30, stop={"steps": 90})
@pytest.mark.also_in_jax(penalty=1e30, method="cg", stop={"error_tol": 1e-7})
def test_a_penalty_system_is_solved_in_every_row(penalty, method, stop):
    A, b = rod(penalty), load(penalty)
    post = solve(A, b, method=method, preconditioner="jacobi", **stop)
    assert post.status == "converged"
    close(post.mean, np.linalg.solve(A, b), 1e-4 if not stop else 1e-7)


@pytest.mark.also_in_jax
def test_too_few_steps_are_not_called_converged():
    A, b = rod(1e30), np.c_[load(1e30), np.ones(SIZE)]
    for steps in (1, 5):
        assert solve(A, b[:, 0], preconditioner="jacobi", steps=steps).status == "truncated"
    close(solve(A, b, preconditioner="jacobi", steps=90).mean, np.linalg.solve(A, b))
    assert solve(A, b[:, 0], preconditioner="jacobi", steps=5, rtol=1e-6).status == "max_steps"


def test_a_traced_penalty_system_is_solved_and_differentiated():
    A, b = sp.csr_array(rod(1e30)), load(1e30)
    cal = calibrate(A)

    def middle(b):
        return solve(A, b, preconditioner="jacobi", steps=90, calibration=cal).mean[12]

    value, gradient = jax.jit(jax.value_and_grad(middle))(b)
    row = np.linalg.inv(A.toarray())[12]
    close(value, row @ b)
    np.testing.assert_allclose(gradient, row, rtol=1e-8)


def test_a_truncated_penalty_solve_is_differentiated_through_its_steps():
    A, b = sp.csr_array(rod(1e20)), load(1e20)
    cal, step = calibrate(A), np.r_[0, np.cos(np.arange(SIZE - 2)), 0] * 1e-6

    def total(b):
        return solve(A, b, preconditioner="jacobi", steps=4, calibration=cal).mean.sum()

    close(jax.jit(jax.grad(total))(b) @ step, (total(b + step) - total(b - step)) / 2, 1e-6)


def test_a_small_residual_with_a_large_error_is_pointed_out():
    A = np.diag(np.r_[np.geomspace(1e-7, 1, 8), np.ones(SIZE - 8)])
    post = solve(A, A @ np.ones(SIZE), rtol=1e-4)
    assert post.status == "converged"
    assert "use error_tol" in post.notes[0]


@pytest.mark.filterwarnings("ignore:No error bar")
@pytest.mark.parametrize("penalty", [1e22, 1e26, 1e30])
def test_a_certificate_looks_below_a_penalty(penalty):
    """Each is wrong once in 200 at most, so two of ten are wrong once in 900."""
    A = poisson(10) + sp.diags_array(np.r_[np.full(10, penalty), np.zeros(90)])
    least = np.linalg.eigvalsh(poisson(10).toarray()[10:, 10:])[0]
    found = np.array([calibrate(A, "radau", seed=seed).lambda_min for seed in range(10)])
    assert found.any()
    assert (found > least).sum() < 2


def test_a_residual_that_grows_with_the_rows_is_no_breakdown(rng):
    d, inner = 10 ** rng.uniform(-9, 9, SIZE), rod(3.0) + np.eye(SIZE)
    post = solve(d[:, None] * inner * d, np.ones(SIZE), preconditioner="jacobi", steps=25)
    close(d * post.mean, np.linalg.solve(inner, 1 / d), 1e-8)
