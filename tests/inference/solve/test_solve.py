import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import calsolve
from calsolve import calibrate, solve
from support import M, N, close, spd, subspaces, unsymmetric

pytestmark = pytest.mark.usefixtures("backend")


@pytest.fixture
def system(rng):
    return spd(rng), rng.standard_normal(N)


@pytest.mark.parametrize("name", ["null_scale", "joint_scale", "energy"])
@pytest.mark.also_in_jax(name="null_scale")
def test_a_ready_calibration_equals_one_made_in_the_solve(name, system):
    A, b = system
    cal = calibrate(A, name, method="cg", steps=M, seed=3)
    direct = solve(A, b, steps=M, calibration=name, seed=3)
    for same in (A, sp.csr_array(A), aslinearoperator(A), lambda x: A @ x):
        post = solve(same, b, steps=M, calibration=cal)
        close(post.error_interval(), direct.error_interval())
    assert (post.steps, post.status, post.guaranteed) == (M, "truncated", False)
    close(post.residual_norm, np.linalg.norm(b - A @ post.mean))


@pytest.mark.parametrize(("name", "metric"), [("null_scale", False), ("energy", True)])
def test_algorithm_1(name, metric, system, rng):
    A, X = system[0], rng.standard_normal((3, N))
    E = np.array([x - solve(A, A @ x, steps=M).mean for x in X])
    scale = calibrate(A, name, method="cg", steps=M, solutions=X, alpha=1, beta=2).scale
    assert scale.alpha == 1 + 3 * (N - M) / 2
    close(scale.beta, 2 + np.trace(E @ A @ E.T if metric else E @ E.T) / 2)


def test_solutions_may_be_a_sampler(system):
    def beta(size):
        def sampler(key):
            return size * jax.random.normal(key, (N,))

        return calibrate(system[0], "null_scale", steps=M, k=3, solutions=sampler).scale.beta

    close(beta(10), 100 * beta(1))


def test_a_calibration_is_refused_where_it_does_not_apply(system, rng):
    A, b = system
    cal = calibrate(A, "null_scale", method="cg", steps=M)
    for other, changes, message in [
        (2 * A, {}, "another matrix"),
        (A, {"steps": M + 1}, "5 steps of cg.*6 steps"),
        (A, {"method": "gmres"}, "gmres"),
        (A, {"preconditioner": "jacobi"}, "preconditioner"),
        (A, {"rtol": 0.9}, "5 steps of cg"),
        (A, {"alpha": 1.0}, "alpha cannot change"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(other, b, **{"steps": M, "calibration": cal, **changes})
    cal = calibrate(A, "null_scale", method=subspaces(rng))
    with pytest.raises(ValueError, match="projection"):
        solve(A, b, method=subspaces(rng), calibration=cal)


def test_seeds(system):
    A, b = system

    def bound(seed):
        return solve(A, b, steps=M, calibration="null_scale", seed=seed).error_bound()

    assert bound(1) == bound(jax.random.key(1)) == bound(jax.random.PRNGKey(1)) != bound(2)


@pytest.mark.also_in_jax
def test_results_do_not_alias_the_users_arrays(system):
    A, b = system
    untouched = solve(A.copy(), b.copy(), steps=M, calibration="null_scale")
    post = solve(A, b, steps=M, calibration="null_scale")
    A[:], b[:], post.mean[:] = 1, 1, 0
    close(post.sample(2), untouched.sample(2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b": np.ones(3)}, r"b has shape \(3,\).*24×24"),
        ({"b": np.ones((2, N))}, "Transpose"),
        ({"b": np.where(np.arange(N) == 7, np.nan, 1)}, r"b\[7\] = nan"),
        ({"b": np.full(N, 1j), "calibration": "rank"}, "no complex form"),
        ({"x0": np.full(N, np.inf)}, r"x0\[0\] = inf"),
        ({"A": unsymmetric(np.random.default_rng(0)), "method": "cg"}, r"A\[\d+, \d+\] =.*gmres"),
        ({"steps": N, "calibration": "null_scale"}, "m = 24 and n = 24.*fewer steps"),
        ({"steps": 99, "calibration": "joint_scale"}, "m = 99 and n = 24"),
        ({"method": "gmres", "calibration": "energy"}, "W = V"),
        ({"method": "sor"}, "Unknown method 'sor'.*cg"),
        ({"calibration": "cheap"}, "Unknown calibration 'cheap'.*null_scale"),
        ({"restart": 3}, "'cg' takes no restart"),
        ({"k": 2, "calibration": "joint_scale"}, "takes no k"),
        ({"k": 0}, "k = 0"),
        ({"steps": -1}, "steps = -1"),
        ({"steps": 2.5}, "steps = 2.5"),
        ({"alpha": -1}, "alpha = -1"),
        ({"rtol": np.nan}, "rtol = nan"),
        ({"steps": 1, "calibration": "joint_scale", "point": "mean"}, "alpha above 1"),
        ({"preconditioner": np.eye(3)}, "3×3"),
    ],
)
def test_bad_input_names_its_cause(changes, message, system):
    arguments = {"A": system[0], "b": system[1], "steps": M, **changes}
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**arguments)


@pytest.mark.parametrize("level", [0, 1, 90, np.nan])
def test_bad_level(level, system):
    with pytest.raises(ValueError, match=f"level = {level}"):
        calsolve.solve(*system, steps=M).error_interval(level)


@pytest.mark.parametrize("function", [solve, calibrate])
def test_a_misspelt_option_is_an_error(function):
    with pytest.raises(
        TypeError, match=r"unexpected keyword argument 'alfa'\. Did you mean 'alpha'"
    ):
        function(np.eye(2), *[np.ones(2)] * (function is solve), alfa=1)
