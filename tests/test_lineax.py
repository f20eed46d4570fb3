"""calsolve as one of lineax's solvers."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
from jax.flatten_util import ravel_pytree

import calsolve
from calsolve.lineax import Solver

SPD, SIZE = calsolve.linalg.poisson(4).toarray(), 16
SKEWED = SPD + np.diag(np.linspace(0.5, 1.5, SIZE - 1), 1)
B = np.random.default_rng(0).standard_normal(SIZE)
PSD = lx.positive_semidefinite_tag
slow = pytest.mark.slow


def operator(A, *tags):
    return lx.MatrixLinearOperator(jnp.asarray(A), tags)


def distance(x, exact):
    return np.linalg.norm(ravel_pytree(x)[0] - exact) / np.linalg.norm(exact)


def test_a_batch_reports_each_solve_and_its_bound():
    solver = Solver(error_rtol=np.float64(1e-4), calibration=calsolve.calibrate(SPD))

    def run(A):
        solution = lx.linear_solve(operator(A, PSD), B, solver, throw=False)
        return solution.value, solution.result == lx.RESULTS.successful, solution.stats

    x, is_successful, stats = jax.vmap(run)(np.stack([SPD, 2 * SPD]))
    plain = calsolve.solve(SPD, B, error_rtol=1e-4, calibration=solver.calibration)
    assert distance(x[0], plain.mean) < 1e-10
    assert is_successful.tolist() == stats["guaranteed"].tolist() == [True, False]
    assert stats["num_steps"][0] == plain.steps
    assert stats["error_bound"][1] == np.inf  # the calibration is for another matrix
    assert np.linalg.norm(x[0] - np.linalg.solve(SPD, B)) <= stats["error_bound"][0]


@slow
def test_failures_are_results_and_can_be_thrown():
    solver = Solver(rtol=1e-8, steps=3, calibration=None)
    for A, result in (SPD, lx.RESULTS.max_steps_reached), (-SPD, lx.RESULTS.singular):
        assert lx.linear_solve(operator(A, PSD), B, solver, throw=False).result == result
    with pytest.raises(eqx.EquinoxRuntimeError, match="maximum number"):
        lx.linear_solve(operator(SPD, PSD), B, solver)


@slow
def test_float32_pytrees_of_different_structure():
    def product(tree):
        image = SKEWED.astype("f4") @ jnp.concatenate([tree["u"].ravel(), tree["v"]])
        return [image[:3], image[3:]]

    structure = {"u": jax.ShapeDtypeStruct((2, 5), "f4"), "v": jax.ShapeDtypeStruct((6,), "f4")}
    b = B.astype("f4")
    op = lx.FunctionLinearOperator(product, structure)
    solution = lx.linear_solve(op, [b[:3], b[3:]], Solver(error_rtol=1e-3))
    assert jax.eval_shape(lambda: solution.value) == structure
    error = ravel_pytree(solution.value)[0] - np.linalg.solve(SKEWED.astype("f4") * np.ones(1), b)
    assert np.linalg.norm(error) <= solution.stats["error_bound"]
    assert not solution.stats["guaranteed"]


@slow
def test_gradient_of_an_unsymmetric_solve_with_a_ready_calibration():
    """The cotangent is far below the absolute tolerance, and far from the start."""
    solver = Solver(error_tol=1e-8, calibration=calsolve.calibrate(SKEWED))
    options = {"y0": 100 * B, "preconditioner": operator(np.linalg.inv(np.triu(SKEWED)))}

    def loss(A, b):
        return 1e-12 * lx.linear_solve(operator(A), b, solver, options=options).value.sum()

    by_A, by_b = jax.jit(jax.grad(loss, (0, 1)))(SKEWED, B)
    adjoint = np.linalg.solve(SKEWED.T, np.full(SIZE, 1e-12))
    assert distance(by_b, adjoint) < 1e-7
    assert distance(by_A, -np.outer(adjoint, np.linalg.solve(SKEWED, B)).ravel()) < 1e-7


@slow
def test_newton_with_a_traced_lambda_min_and_its_gradient():
    def total(shift, linear_solver):
        root = optx.root_find(
            lambda u, shift: SPD @ u + shift * u + u**3 - B,
            optx.Newton(1e-9, 1e-9, linear_solver=linear_solver(shift)),
            jnp.zeros(SIZE),
            shift,
            adjoint=optx.ImplicitAdjoint(linear_solver(shift)),
            tags=frozenset([PSD]),
        )
        return root.value.sum()

    def ours(shift):
        return Solver(error_rtol=1e-8, calibration="radau", lambda_min=shift)

    both = jax.jit(jax.value_and_grad(total), static_argnums=1)
    np.testing.assert_allclose(both(0.5, ours), both(0.5, lambda _: lx.LU()), rtol=1e-6)


@pytest.mark.parametrize(
    ("tags", "M", "method"),
    [
        ([PSD], None, "cg"),
        ([lx.symmetric_tag], operator(SPD, PSD), "minres"),
        ([lx.negative_semidefinite_tag], None, "minres"),
        ([PSD], operator(SKEWED), None),
        ([], None, None),
    ],
)
def test_tags_choose_the_method(tags, M, method):
    assert calsolve.lineax._method_from_tags(operator(SPD, *tags), M) == method


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (SPD[:, :5], {}, "must be square"),
        (1j * SPD, {}, "is complex"),
        (SPD, {"x0": B}, "Unknown option 'x0'"),
        (SPD, {"y0": B[:5]}, "y0 must have"),
        (SPD, {"preconditioner": SPD}, "one of lineax's operators"),
        (SPD, {"preconditioner": operator(np.eye(3))}, "has size 3"),
    ],
)
def test_refusals(A, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lx.linear_solve(operator(A), B.astype(A.dtype), Solver(), options=options)


def test_a_missing_lineax_names_the_extra():
    code = (
        "import sys, calsolve; assert not {'jax', 'lineax'} & sys.modules.keys()\n"
        "sys.modules['equinox'] = sys.modules['lineax'] = None; calsolve.lineax"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "calsolve[lineax]" in done.stderr
