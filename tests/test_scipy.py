"""``calsolve.scipy`` against SciPy's own solvers."""

import inspect

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg as spla

import calsolve.scipy
from calsolve import calibrate
from calsolve.linalg import biharmonic, convection_diffusion, poisson

NAMES = ["cg", "minres", "gmres", "bicgstab"]
each_solver = pytest.mark.parametrize("name", NAMES)
A = poisson(10)
n = A.shape[0]
b = np.random.default_rng(0).standard_normal(n)
exact = spla.spsolve(A.tocsc(), b)
identity = scipy.sparse.eye_array(n)


def both(name, *args, **options):
    return [getattr(module, name)(*args, **options) for module in (calsolve.scipy, spla)]


def relative(x, solution=exact):
    return np.linalg.norm(x - solution) / np.linalg.norm(solution)


@each_solver
def test_the_signature_starts_as_scipys(name):
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
        for f in (getattr(calsolve.scipy, name), getattr(spla, name))
    )
    assert ours[: len(theirs)] == theirs


@each_solver
@pytest.mark.parametrize("x0", [None, np.ones((n, 1)), "Mb"], ids=["none", "column", "Mb"])
def test_a_solve_cut_short_has_scipys_iterate_and_info(name, x0):
    options = {"restart": 4} if name == "gmres" else {}
    M = None if name == "gmres" else scipy.sparse.diags_array(np.linspace(1, 2, n))
    (x, info), (theirs, their_info) = both(name, A, b[:, None], x0, maxiter=3, M=M, **options)
    assert (x.shape, info) == (theirs.shape, their_info) == ((n,), 3)
    np.testing.assert_allclose(x, theirs, atol=1e-10)


@each_solver
@pytest.mark.parametrize(
    "form", [lambda A: A.toarray(), scipy.sparse.coo_matrix, spla.aslinearoperator]
)
def test_every_form_of_matrix_converges(name, form):
    x, info = getattr(calsolve.scipy, name)(form(A), list(b), rtol=1e-9)
    assert info == 0
    assert np.linalg.norm(b - A @ x) <= 1e-9 * np.linalg.norm(b)


@pytest.mark.parametrize("name", ["cg", "gmres", "bicgstab"])
@pytest.mark.parametrize("types", ["ff", "fd", "ii", "fi", "fF", "Fd", "dD"])
def test_the_result_has_scipys_type(name, types):
    matrix = (A / A[0, 0] * 4).astype(types[0])
    (x, info), (theirs, _) = both(name, matrix, np.arange(n).astype(types[1]), rtol=1e-4)
    assert (x.dtype, info) == (theirs.dtype, 0)
    assert relative(x, theirs) < 1e-2


@each_solver
def test_a_zero_b_and_a_solved_start_take_no_step(name):
    solver, seen = getattr(calsolve.scipy, name), []
    options = {"callback": seen.append} | ({"callback_type": "x"} if name == "gmres" else {})
    x, info = solver(A, np.zeros(n), np.ones(n), **options)
    assert (x.tolist(), info) == ([0.0] * n, 0)
    x, info = solver(A, b, exact, **options)
    assert (x.tolist(), info, seen) == (exact.tolist(), 0, [])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("cg", "minres", "bicgstab")),
        *(("gmres", {"restart": 3, "callback_type": x}) for x in ("x", "pr_norm", "legacy")),
    ],
    ids=str,
)
def test_callbacks_see_what_scipys_see(name, options):
    ours, theirs = [], []
    for module, seen in (calsolve.scipy, ours), (spla, theirs):
        solver = getattr(module, name)
        info = solver(A, b, maxiter=5, callback=lambda x, to=seen: to.append(np.copy(x)), **options)
        assert info[1] == 5
    np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_gmres_shows_x_after_its_last_cycle_and_warns_of_no_callback_type():
    seen = []
    x, _ = calsolve.scipy.gmres(A, b, callback=seen.append, callback_type="x", restart=n)
    np.testing.assert_array_equal(seen, [x])
    with pytest.warns(DeprecationWarning, match="callback_type"):
        assert calsolve.scipy.gmres(A, b, callback=print, maxiter=2)[1] == 2


@pytest.mark.parametrize("form", [lambda A: A, lambda A: A.toarray(), spla.aslinearoperator])
def test_minres_solves_the_shifted_system(form):
    shift = 0.3 * A[0, 0]
    x, info = calsolve.scipy.minres(form(A), b, shift=shift, rtol=1e-10)
    assert info == 0
    assert relative(x, spla.spsolve((A - shift * identity).tocsc(), b)) < 1e-7


@pytest.mark.parametrize("offset", [1e-5, 1e-7])
def test_minres_does_not_blow_up_on_a_slightly_inconsistent_system(offset):
    neumann = A - scipy.sparse.diags_array(A.sum(axis=1))
    load = b - b.mean() + offset
    x, info = calsolve.scipy.minres(neumann, load, rtol=offset / 10)
    assert info > 0
    assert relative(x, spla.minres(neumann, load, rtol=offset / 10)[0]) < 1e-3


def test_minres_claims_no_success_for_a_huge_residual():
    for seed in range(20):
        U = np.linalg.qr(np.random.default_rng(seed).standard_normal((31, 31)))[0]
        matrix = (U * np.r_[1e-14, np.linspace(1, 2, 30)]) @ U.T
        x, info = calsolve.scipy.minres(matrix, b[:31])
        residual = np.linalg.norm(b[:31] - matrix @ x) / np.linalg.norm(b[:31])
        assert residual <= (1 if info else 2e-5)


@each_solver
def test_a_factorisation_in_single_precision_serves_as_m(name):
    single = A.astype(np.float32).tocsc()
    M = spla.LinearOperator(A.shape, spla.splu(single).solve, dtype=np.float32)
    x, info = getattr(calsolve.scipy, name)(single, b.astype(np.float32), M=M, rtol=1e-4)
    assert info == 0
    assert relative(x) < 1e-3


@each_solver
def test_an_operator_with_a_rough_inner_solve_is_solved(name):
    rough = spla.LinearOperator(A.shape, lambda v: spla.cg(A, v, rtol=1e-3)[0], dtype=float)
    x, info = getattr(calsolve.scipy, name)(rough, b, rtol=1e-2)
    assert info == 0
    assert np.linalg.norm(b - rough @ x) <= 1e-2 * np.linalg.norm(b)


def test_minres_refuses_what_scipy_refuses():
    for module in calsolve.scipy, spla:
        with pytest.raises(ValueError, match="indefinite"):
            module.minres(A, b, M=-identity)
        with pytest.raises(ValueError, match="symmetric"):
            module.minres(convection_diffusion(10), b, check=True)


@pytest.mark.parametrize("case", ["negative", "negative with M", "fixed rows"])
def test_cg_solves_what_scipys_solves_by_luck(case):
    matrix, rhs, M = -A, b, -identity if case == "negative with M" else None
    if case == "fixed rows":
        is_free = scipy.sparse.diags_array(1.0 * (np.arange(n) >= 10))
        matrix, rhs = is_free @ A + identity - is_free, is_free @ b
    (x, info), (theirs, their_info) = both("cg", matrix, rhs, rtol=1e-9, M=M)
    assert info == their_info == 0
    assert relative(x, theirs) < 1e-6


def test_gmres_goes_on_through_slow_cycles():
    slow = scipy.sparse.diags_array(np.r_[1.0, 4000.0])
    options = {"restart": 1, "maxiter": 20_000, "rtol": 0.5}
    (x, info), (theirs, their_info) = both("gmres", slow, np.array([1, 0.0158]), **options)
    assert info == their_info == 0
    assert relative(x, theirs) < 1e-3


@each_solver
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": np.ones((n, 2))}, "b must have the shape"),
        ({"b": b, "x0": np.ones(3)}, "x0 must have the shape"),
        ({"b": b, "M": np.eye(3)}, "preconditioner is 3×3"),
        ({"b": b, "rtol": -1.0}, "rtol"),
    ],
)
def test_bad_input_is_refused(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(calsolve.scipy, name)(A, **arguments)


def test_no_error_bar_is_paid_for_unless_it_is_asked():
    products = []
    operator = spla.LinearOperator(A.shape, lambda v: products.append(1) or A @ v, dtype=float)
    steps = []
    calsolve.scipy.cg(operator, b, callback=steps.append)
    assert len(products) <= len(steps) + 16  # the checks of an operator


@pytest.mark.parametrize("name", ["cg", "minres", "bicgstab"])
@pytest.mark.parametrize("asked", ["error_rtol", "error_tol", "confidence", "calibration"])
def test_info_is_zero_only_for_a_small_error(name, asked):
    plate = biharmonic(20)
    solution = np.random.default_rng(0).random(400)
    solver, load = getattr(calsolve.scipy, name), plate @ solution
    value = {
        "error_rtol": 1e-3,
        "error_tol": 1e-3 * np.linalg.norm(solution),
        "confidence": 0.999,
        "calibration": calibrate(plate),
    }[asked]
    steps = []
    x, info = solver(plate, load, rtol=1e-3, callback=steps.append)
    assert info == 0
    assert relative(x, solution) > 1e-2
    assert solver(plate, load, rtol=1e-3, maxiter=len(steps), **{asked: value})[1] == len(steps)
    x, info = solver(plate, load, rtol=1e-3, **{asked: value})
    assert info == 0
    assert relative(x, solution) <= 1e-3


def test_a_tolerance_below_rounding_is_no_success():
    assert calsolve.scipy.cg(A, b, rtol=1e-20)[1] > 0
    assert calsolve.scipy.gmres(A, b, error_rtol=1e-20)[1] > 0


@pytest.mark.parametrize(
    ("theirs", "ours"), [("M", "preconditioner"), ("maxiter", "steps"), ("tol", "rtol")]
)
def test_solve_names_its_own_keyword(theirs, ours):
    with pytest.raises(TypeError, match=f"called '{ours}'"):
        calsolve.solve(A, b, **{theirs: 1})
