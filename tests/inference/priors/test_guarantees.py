"""``guaranteed`` is true only where it is earned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from scipy.sparse.linalg import LinearOperator, splu

from calsolve import calibrate, certify, solve
from calsolve.linalg import poisson
from calsolve.linalg.operators.convert import as_system
from support import FALSE_ALARM

A = poisson(5).toarray()
A32, B = A.astype(np.float32), np.ones(25)
EXACT = np.linalg.solve(A, B)


def differenced(v):
    return (A @ (B + 1e-7 * v) - A @ B) / 1e-7


@pytest.mark.parametrize(
    "operator",
    [
        LinearOperator(A.shape, lambda v: A32 @ v.astype(np.float32), dtype=np.float32),
        LinearOperator(A.shape, lambda v: (A32 @ v.astype(np.float32)).astype(float)),
        LinearOperator(A.shape, differenced),
        lambda v: (A32 @ v.astype(jnp.float32)).astype(float),
    ],
    ids=["float32", "float32 inside", "finite differences", "function"],
)
def test_inexact_products_get_a_wider_bar_and_no_guarantee(operator):
    post = solve(operator, B, rtol=1e-4)
    assert (post.status, post.guaranteed) == ("converged", False)
    assert "relative error" in post.notes[0]
    post = solve(operator, B, steps=60)
    assert np.linalg.norm(post.mean - EXACT) <= post.error_bound(1 - 1e-6) < 1e-2


def test_float32_entries_are_multiplied_in_float64():
    assert solve(A32, B, steps=3).guaranteed


def test_a_traced_float32_function_has_no_guarantee():
    def guaranteed(t, dtype):
        return solve(lambda v: t * (A32 @ v.astype(dtype)), B, method="cg", steps=2).guaranteed

    assert not jax.jit(guaranteed, static_argnums=1)(1.0, jnp.float32)
    assert jax.jit(guaranteed, static_argnums=1)(1.0, jnp.float64)


def test_without_float64_a_solve_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64 is switched off"):
        solve(A, B)


@pytest.mark.parametrize("given", [True, False], ids=["a shifted rmatvec", "nearly symmetric"])
def test_a_transpose_that_is_wrong_only_along_the_probes(given, rng):
    U = np.linalg.qr(rng.standard_normal((25, 25)))[0]
    true = U * np.r_[1e-11, 1e-11, np.linspace(1, 2, 23)] @ U.T
    true += 0 if given else 3e-11 * np.outer(U[:, 0], U[:, 1])
    rmatvec = (lambda v: true @ v + 1e-7 * v) if given else None
    post = solve(LinearOperator(A.shape, true.__matmul__, rmatvec), B, steps=3)
    assert (post.status, post.guaranteed, post.error_bound()) == ("uncertified", False, np.inf)
    assert "rmatvec" in post.notes[0]


def test_a_calibration_made_under_jit_serves_its_matrix_alone():
    @jax.jit
    def result(A, factor):
        post = solve(factor * A, B, method="cg", steps=2, calibration=calibrate(A))
        return post.guaranteed, jnp.isfinite(post.error_bound())

    assert all(result(A, 1.0))
    assert not any(result(A, 0.999))


def test_certify_draws_probes_of_its_own():
    post = solve(A, B, error_tol=0.1)
    own = certify(A, B, post.mean).calibration
    z, other = (np.asarray(cal.vectors) @ A for cal in (post.calibration, own))
    assert abs(np.corrcoef(z.ravel(), other.ravel())[0, 1]) < 0.35  # 5σ for 200 pairs


def test_the_level_that_serves_nearly_all_solves_that_share_probes(rng):
    """Like loads miss together, so this is near the worst case. The test is binomial over seeds."""
    loads = rng.uniform(0.9, 1.1, (25, 50))
    shares = {0.999: [], 0.8: []}
    for seed in range(200):
        post = solve(A, loads, steps=1, seed=seed)
        errors = np.linalg.norm(np.linalg.solve(A, loads) - post.mean, axis=0)
        for level, share in shares.items():
            share.append(np.mean(errors <= post.error_bound(level)) >= 0.98)
    assert scipy.stats.binom.cdf(sum(shares[0.999]), 200, 0.95) > FALSE_ALARM
    assert scipy.stats.binom.cdf(sum(shares[0.8]), 200, 0.95) < FALSE_ALARM
    for text in (repr(post), repr(post.calibration)):
        assert "miss together" in text
        assert "error_bound(0.999)" in text


@pytest.mark.parametrize("traced", [False, True])
def test_the_bound_holds_where_all_rows_round_alike(traced):
    """x is constant, and its computed residual is about 0. It is a binomial test."""
    n, shift = 10_000, 2.0**-24
    L = scipy.sparse.diags_array(
        [-1, -1, 2 + shift, -1, -1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n), format="csr"
    )
    x = np.full(n, 1.1)
    b = L @ x if traced else as_system(L).times(x)
    error = abs((b / shift - x).sum()) / np.sqrt(n)  # its constant part: rows sum to `shift`
    factor = splu(L.tocsc())

    def bound(seed):
        probes = calibrate(L, probe_solver=factor, seed=seed)
        return (jax.jit if traced else lambda f: f)(
            lambda x: certify(L, b, x, calibration=probes).error_bound(0.999)
        )(x)

    count = 4 if traced else 40
    misses = sum(bound(seed) < error for seed in range(count))
    assert error > 0
    assert scipy.stats.binom.sf(misses - 1, count, 0.001) > FALSE_ALARM
