"""A converged solve is differentiated as A⁻¹b, and a truncated one through its steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from calsolve import calibrate, solve
from calsolve.linalg import convection_diffusion, poisson
from support import close

SYMMETRIC, UNSYMMETRIC = poisson(4).toarray(), convection_diffusion(4).toarray()
WEIGHTS, ONES = np.cos(np.arange(16.0) ** 2), np.ones(16)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("A", "options"),
    [
        (SYMMETRIC, {"steps": 40}),
        (SYMMETRIC, {"rtol": 1e-10}),
        (UNSYMMETRIC, {"error_tol": 1e-8, "preconditioner": "jacobi"}),
        pytest.param(UNSYMMETRIC, {"method": "bicgstab", "steps": 40}, marks=slow),
        pytest.param(SYMMETRIC - 3.3 * np.eye(16), {}, marks=slow),
    ],
    ids=["steps", "rtol", "error_tol", "bicgstab", "indefinite"],
)
def test_a_converged_solve_has_the_gradient_of_the_inverse(A, options):
    cal = calibrate(A)
    gradient = jax.grad(lambda b: WEIGHTS @ solve(A, b, calibration=cal, **options).mean)
    for row in jax.jit(jax.vmap(gradient))(np.stack([0 * ONES, ONES, WEIGHTS])):
        close(row, np.linalg.solve(A.T, WEIGHTS))


@slow
def test_two_derivatives_with_respect_to_the_matrix():
    def solved(t):
        return WEIGHTS @ solve(UNSYMMETRIC + t * jnp.diag(WEIGHTS), ONES, rtol=1e-12).mean

    def exact(t):
        return WEIGHTS @ jnp.linalg.solve(UNSYMMETRIC + t * jnp.diag(WEIGHTS), ONES)

    close(jax.jit(jax.grad(jax.grad(solved)))(0.1), jax.grad(jax.grad(exact))(0.1), 1e-7)


def test_a_solve_cut_short_of_its_tolerance_is_differentiated_through_its_steps():
    cal = calibrate(SYMMETRIC)

    def function(b):
        return WEIGHTS @ solve(SYMMETRIC, b, steps=3, rtol=1e-10, calibration=cal).mean

    b, step = np.arange(16.0), 1e-6 * WEIGHTS
    close(
        jax.jit(jax.grad(function))(b) @ step, (function(b + step) - function(b - step)) / 2, 1e-6
    )


def test_a_traced_sparse_matrix():
    L = BCOO.fromdense(SYMMETRIC)

    def bound(t):
        A = BCOO((t * L.data, L.indices), shape=L.shape)
        return solve(A, WEIGHTS, method="cg", steps=2).error_bound()

    value, slope = jax.jit(jax.value_and_grad(bound))(2.0)
    close(slope, -value / 2, 1e-5)


@pytest.mark.parametrize("steps", [3, 40])
def test_both_modes_through_a_linear_operator(steps):
    def jacobian(A, mode):
        cal = calibrate(A)
        return jax.jit(mode(lambda b: solve(A, b, steps=steps, calibration=cal).mean))(WEIGHTS)

    expected = jacobian(SYMMETRIC, jax.jacfwd)
    close(jacobian(aslinearoperator(SYMMETRIC), jax.jacfwd), expected)
    close(jacobian(LinearOperator((16, 16), SYMMETRIC.__matmul__), jax.jacrev), expected)


@pytest.mark.parametrize("options", [{"steps": 2}, {"steps": 2, "method": "gmres"}, {"rtol": 1e-8}])
@pytest.mark.parametrize("shift", [0, -0.7639], ids=["easy", "ill-conditioned"])
def test_a_warm_start_at_the_solution_has_the_gradient_of_the_inverse(shift, options):
    A = SYMMETRIC + shift * np.eye(16)
    b = A @ (x := np.linalg.solve(A, ONES + WEIGHTS)) * (1 + 2e-15 * WEIGHTS)
    options = {"calibration": calibrate(A), **options}
    gradient = jax.grad(lambda b, x0: WEIGHTS @ solve(A, b, x0=x0, **options).mean, (0, 1))
    by_b, by_start = jax.jit(gradient)(b, x)
    close(by_b, np.linalg.solve(A, WEIGHTS), 1e-7)
    assert not by_start.any()
