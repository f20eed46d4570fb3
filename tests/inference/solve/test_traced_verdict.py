"""``ok`` and ``lambda_min`` inside JAX's transformations, and functions that need float32."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from calsolve import solve
from calsolve.linalg import poisson
from support import close

A, SIZE = poisson(5).toarray(), 25
B = np.random.default_rng(0).standard_normal(SIZE)
LEAST = np.linalg.eigvalsh(A)[0]
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("options", "right"),
    [
        ({"rtol": 1e-8, "steps": 3}, False),
        ({"error_rtol": 1e-6}, True),
        pytest.param({"steps": 3}, True, marks=slow),
        pytest.param({"error_tol": 1e-6, "steps": 3}, False, marks=slow),
        pytest.param({"rtol": 1e-20}, False, marks=slow),  # the recurrence alone would claim it
        pytest.param({"rtol": 1e-8, "probe_steps": 1}, False, marks=slow),  # no error bar
    ],
)
def test_ok_under_jit_is_what_a_plain_solve_says(options, right):
    post = solve(A, B, method="cg", **options)
    assert post.ok is post.status.ok is right
    ok = jax.jit(lambda b: solve(A, b, method="cg", **options).ok)(B)
    assert (ok.dtype, ok.shape, ok) == (bool, (), right)


def test_ok_tells_the_members_of_a_batch_apart():
    def ok(A, b):
        return solve(A, b, method="cg", steps=4, calibration=None).ok

    matrices = np.stack([A, -A, A, A])
    vectors = np.stack([B, B, 0 * B, np.nan * B])
    assert jax.jit(jax.vmap(ok))(matrices, vectors).tolist() == [True, False, True, False]


@slow
def test_ok_of_a_block_is_that_of_its_worst_column_and_survives_grad():
    def loss(b):
        post = solve(A, b, method="cg", rtol=1e-8, steps=3, calibration=None)
        return post.mean.sum(), post.ok

    easy = np.linalg.eigh(A)[1][:, 0]
    gradient = jax.jit(jax.grad(loss, has_aux=True))
    assert gradient(np.column_stack([easy, easy]))[1]
    assert not gradient(np.column_stack([easy, B]))[1]


@pytest.mark.parametrize("norm", [pytest.param("energy", marks=slow), "euclidean"])
def test_a_traced_lambda_min_gives_the_same_bound_or_none(norm):
    def run(mu):
        post = solve(A, B, calibration="radau", lambda_min=mu, norm=norm, steps=8)
        return post.error_bound(), post.lower_bound, post.ok, post.guaranteed

    given = np.array([LEAST, LEAST / 9, 0.0, -1.0, np.nan, np.inf, 10 * LEAST])
    upper, lower, ok, guaranteed = jax.jit(jax.vmap(run))(given)
    close(upper[:2], [run(mu)[0] for mu in given[:2]], 1e-6)
    assert ok.tolist() == guaranteed.tolist() == [True] * 2 + [False] * 5
    assert (upper[2:] == np.inf).all()
    assert (lower[2:] == 0).all()


@slow
def test_the_bound_is_differentiated_through_lambda_min_and_the_matrix():
    def bound(noise):
        options = {"norm": "euclidean", "preconditioner": "jacobi", "steps": 4}
        matrix = A + noise * jnp.eye(SIZE)
        mu = noise / (4 + noise)
        return solve(matrix, B, calibration="radau", lambda_min=mu, **options).error_bound()

    value, slope = jax.jit(jax.value_and_grad(bound))(0.5)
    close(value, bound(0.5), 1e-6)
    close(slope, (bound(0.5 + 1e-6) - bound(0.5 - 1e-6)) / 2e-6, 1e-5)


@slow
def test_a_traced_lambda_min_stops_a_solve_whose_matrix_needs_a_certificate():
    M = np.linalg.inv(A + np.eye(SIZE))

    def run(mu):
        options = {"preconditioner": M, "norm": "euclidean", "error_tol": 1e-4}
        post = solve(A, B, calibration="radau", lambda_min=mu, **options)
        return post.mean, post.error_bound(), post.ok

    x, bound, ok = jax.jit(run)(LEAST / (1 + LEAST))
    assert ok
    assert np.linalg.norm(x - np.linalg.solve(A, B)) <= bound <= 1e-4


def test_a_traced_lambda_min_must_be_one_number():
    with pytest.raises(ValueError, match="one number"):
        jax.jit(lambda mu: solve(A, B, calibration="radau", lambda_min=mu).mean)(np.ones(2))


def hessian_product(v):
    single = A.astype("f4")
    return jax.jvp(jax.grad(lambda w: w @ single @ w / 2), (np.ones(SIZE, "f4"),), (v,))[1]


def on_the_host(v):
    if np.asarray(v).dtype != np.float32:
        raise RuntimeError("expected scalar type Float but found Double")
    return (A.astype("f4") @ v).astype(float)  # so the type of the result gives nothing away


@pytest.mark.parametrize("function", [pytest.param(hessian_product, marks=slow), on_the_host])
def test_a_function_that_needs_float32_gets_it_and_no_guarantee(function):
    exact = np.linalg.solve(A, B)
    post = solve(function, B, error_rtol=1e-3)
    assert post.ok
    assert not post.guaranteed
    assert np.linalg.norm(post.mean - exact) <= post.error_bound()

    post = solve(function, B, error_rtol=1e-10)
    assert not post.ok
    assert np.linalg.norm(post.mean - exact) <= post.error_bound(0.999)


@slow
def test_a_float32_function_can_be_traced_and_pickled():
    def run(b):
        post = solve(hessian_product, b, method="cg", rtol=1e-4)
        return post.mean, post.ok, post.guaranteed

    x, ok, guaranteed = jax.jit(run)(B.astype("f4"))
    assert ok
    assert not guaranteed
    copy = pickle.loads(pickle.dumps(solve(hessian_product, B, method="cg", rtol=1e-4)))
    assert np.linalg.norm(copy.mean - x) < 1e-4 * np.linalg.norm(x)
