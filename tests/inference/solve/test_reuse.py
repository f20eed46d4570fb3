"""A ready calibration: what it remembers, and what it refuses to serve."""

import jax
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from calsolve import Family, calibrate, certify, experiment, load, save, solve
from calsolve.linalg import poisson
from calsolve.linalg.operators.fingerprint import fixed_vector
from support import close

SIZE = 25
A, B = poisson(5).toarray() + np.diag(np.linspace(0, 3, SIZE)), np.ones(SIZE)
STEP = np.eye(SIZE - 1, SIZE, 1) - np.eye(SIZE - 1, SIZE)
PATH = STEP.T @ STEP


def operator(function):
    return LinearOperator((SIZE, SIZE), function, dtype=float)


def shifted(shift):
    return operator(lambda v: PATH @ v + shift * v)


def test_a_certificate_refuses_an_operator_with_a_lower_eigenvalue(tmp_path):
    M = np.linalg.inv(PATH + 1e-3 * np.eye(SIZE))
    save(calibrate(shifted(1e-12), "radau", preconditioner=M), tmp_path / "cal.nc")
    options = {"steps": 2, "preconditioner": M, "calibration": load(tmp_path / "cal.nc")}
    assert solve(shifted(1e-12), B, **options).guaranteed
    with pytest.raises(ValueError, match="another matrix"):
        solve(shifted(1e-14), B, **options)


def test_a_certificate_refuses_a_preconditioner_that_changed_beside_its_largest_eigenvalue():
    def inverse(weight):
        return operator(lambda v: 1e11 * v.mean() + weight * v)

    cal = calibrate(shifted(1e-11), "radau", preconditioner=inverse(1), lambda_min=0.01)
    assert solve(shifted(1e-11), B, steps=0, preconditioner=inverse(1), calibration=cal).guaranteed
    with pytest.raises(ValueError, match="another preconditioner"):
        solve(shifted(1e-11), B, steps=0, preconditioner=inverse(0.9), calibration=cal)


def test_probes_refuse_a_change_that_the_fingerprint_cannot_see():
    hidden = np.linalg.qr(np.c_[fixed_vector(SIZE, 1), B])[0][:, 1]

    def with_least(value):
        return aslinearoperator(np.eye(SIZE) + (value - 1) * np.outer(hidden, hidden))

    cal = calibrate(with_least(1e-3))
    assert solve(with_least(1e-3), B, steps=1, calibration=cal).guaranteed
    with pytest.raises(ValueError, match="another matrix"):
        solve(with_least(1e-5), B, steps=1, calibration=cal)


@pytest.mark.parametrize("name", ["probes", "radau"])
def test_the_same_matrix_is_served_in_any_form(name):
    cal = calibrate(PATH, name, nullspace=B)

    def bound(matrix):
        return solve(matrix, PATH[3], method="cg", steps=3, calibration=cal).error_bound()

    close(bound(aslinearoperator(PATH)), bound(PATH))
    close(jax.jit(bound)(PATH), bound(PATH))


@pytest.mark.parametrize(
    ("name", "method"), [("log_scale", "cg"), ("regression", "minres"), ("radau", "cg")]
)
def test_jacobi_is_remembered(name, method, tmp_path):
    how = {"method": method, "steps": 3, "preconditioner": "jacobi"}
    save(cal := calibrate(A, name, **how), tmp_path / "cal.nc")
    expected = solve(A, B, calibration=cal, **how)
    for ready in (cal, load(tmp_path / "cal.nc")):
        post = solve(A, B, steps=3, calibration=ready)
        close(post.mean, expected.mean)
        assert post.error_interval() == expected.error_interval()


def test_a_seed_that_can_have_no_effect_is_reported():
    cal = calibrate(A, seed=3)
    for call in (solve, lambda *system, **options: certify(*system, B, **options)):
        with pytest.warns(UserWarning, match="seed has no effect"):
            assert "seed has no effect" in call(A, B, calibration=cal, seed=4).notes[0]
        assert call(A, B, calibration=cal, seed=3).notes == call(A, B, calibration=cal).notes == ()


def kernel_system(noise, rng):
    t = np.linspace(0, 10, 60)
    return np.exp(-((t[:, None] - t) ** 2) / rng.uniform(1, 4)) + noise * np.eye(60), np.sin(t)


def log_noise(A, b):
    return [jax.numpy.log(A[0, 0] - 1)]


def test_features_of_the_users_own_expose_a_stranger(rng, tmp_path):
    family = Family([kernel_system(10 ** rng.uniform(-2, -1), rng) for _ in range(40)])
    how, path = {"method": "cg", "steps": 4}, tmp_path / "saved.nc"
    cal = calibrate(family, "regression", features=log_noise, quantity=lambda x: x[:2], **how)
    assert experiment(family, features=log_noise, **how).feature_names[-1] == "user_0"
    (member, b), stranger = kernel_system(0.03, rng), kernel_system(1e-9, rng)
    assert solve(*stranger, calibration=cal).status == "uncertified"
    post = solve(member, np.c_[b, 1.1 * b], calibration=cal)
    assert post.status == "truncated"
    traced = jax.jit(lambda A: solve(A, b, calibration=cal).error_bound())
    close(traced(member), post.error_bound()[0], 1e-6)

    post.save(path)
    close(load(path, quantity=lambda x: x[:2]).quantity.mean, post.quantity.mean)
    save(cal, path)
    with pytest.raises(ValueError, match=r"load\(path, features="):
        load(path)
    again = solve(member, b, calibration=load(path, features=log_noise))
    close(again.error_bound(), post.error_bound()[0], 1e-6)
    with pytest.raises(ValueError, match="gives 2 numbers here, but gave 1"):
        solve(member, b, calibration=load(path, features=lambda A, b: [1, 2]))


def test_features_enter_the_regression(rng):
    """Here the user knows the error itself, which leaves the interval no width."""

    def log_error(A, b):
        return np.log(np.linalg.norm(np.linalg.solve(A, b) - solve(A, b, steps=3).mean))

    b, cal = A @ rng.standard_normal(SIZE), calibrate(A, "regression", steps=3, features=log_error)
    close(solve(A, b, calibration=cal).error_interval(), [np.exp(log_error(A, b))] * 2, 1e-6)


@pytest.mark.parametrize(
    ("name", "features", "cause"),
    [
        ("probes", log_noise, "takes no features"),
        ("regression", [1.0], "function of A and b"),
        ("regression", lambda A, b: [np.nan], r"features\(A, b\)\[0\] = nan"),
        ("regression", lambda A, b: [1e-8], "logarithm"),
        ("regression", lambda A, b: np.r_[b, b**2], "more examples than features"),
        ("regression", lambda A, b: {"noise": 1.0}, "real numbers, not dict"),
    ],
)
def test_useless_features_are_refused(name, features, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        calibrate(A, name, steps=3, features=features)
