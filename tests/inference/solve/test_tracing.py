"""A solve inside ``jit``, ``vmap`` and ``grad``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from calsolve import calibrate, solve
from calsolve.linalg import poisson
from support import M, close

A, SIZE = poisson(5), 25
slow = pytest.mark.slow


def summary(post):
    return (post.mean**2).sum() + post.error_bound()


def check_gradient(function, x, rng, tolerance=1e-5):
    direction = rng.standard_normal(np.shape(x))
    gradient = jax.jit(jax.grad(function))(x)
    slope = (function(x + 1e-6 * direction) - function(x - 1e-6 * direction)) / 2e-6
    close(np.sum(gradient * direction), slope, tolerance)


@pytest.mark.parametrize(
    ("method", "calibration"),
    [
        ("cg", "probes"),
        ("gmres", "null_scale"),
        *[
            pytest.param(m, "probes", marks=slow)
            for m in ("fom", "bicg", "gauss_seidel", "two_grid")
        ],
        *[
            pytest.param("cg", name, marks=slow)
            for name in ("joint_scale", "energy", "lookahead", "log_scale", "rank")
        ],
    ],
)
def test_jit_vmap_and_grad_agree_with_plain_solves(method, calibration, rng):
    def function(b):
        return summary(solve(A, b, method=method, steps=M, calibration=calibration))

    B = rng.standard_normal((2, SIZE))
    close(jax.jit(jax.vmap(function))(B), [function(b) for b in B])
    check_gradient(function, B[0], rng)


@pytest.mark.parametrize(
    "method", ["cg", "bicg", *[pytest.param(m, marks=slow) for m in ("gmres", "fom")]]
)
def test_gradients_are_finite_after_early_convergence(method):
    diagonal = np.diag(np.resize([1.0, 2.0], SIZE))
    cal = calibrate(diagonal)
    gradient = jax.jit(
        jax.vmap(
            jax.grad(lambda b: summary(solve(diagonal, b, method=method, steps=8, calibration=cal)))
        )
    )
    assert np.isfinite(gradient(np.stack([np.ones(SIZE), np.eye(SIZE)[0], np.zeros(SIZE)]))).all()


@pytest.mark.parametrize("as_function", [False, pytest.param(True, marks=slow)])
def test_gradient_with_respect_to_the_matrix(as_function, rng):
    b, dense = rng.standard_normal(SIZE), A.toarray()

    @jax.jit
    def function(shift):
        shifted = (
            (lambda x: dense @ x + shift * x) if as_function else dense + shift * jnp.eye(SIZE)
        )
        return summary(solve(shifted, b, method="cg", steps=3))

    check_gradient(function, 0.5, rng, 1e-3)


def test_a_traced_matrix_cannot_borrow_anothers_calibration():
    cal = calibrate(A)
    bound = jax.jit(
        lambda A: solve(A, np.ones(SIZE), method="cg", steps=3, calibration=cal).error_bound()
    )
    assert np.isfinite(bound(A.toarray()))
    assert bound(2 * A.toarray()) == np.inf


@slow
def test_std_and_samples_can_be_traced(rng):
    cal, b = calibrate(A), rng.standard_normal(SIZE)

    def function(b, measure=jnp.linalg.norm):
        post = solve(A, b, steps=3, calibration=cal)
        return post.std.sum() + post.propagate(measure, 4).sum()

    close(jax.jit(function)(b), function(b), 1e-6)
    gradient = jax.jit(jax.grad(function))
    close(gradient(b) @ b, function(b), 1e-6)  # along b the direction of the error is constant
    at_zero = jax.jit(jax.grad(lambda b: function(b, jnp.sum)))(0 * b)  # where a norm has none
    close(at_zero, 4 * np.linalg.solve(A.T @ np.eye(SIZE), np.ones(SIZE)))
