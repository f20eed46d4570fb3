"""Inputs that break other solvers, for every method."""

import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from calsolve import calibrate, solve
from calsolve.inference.priors import CALIBRATIONS
from calsolve.linalg.methods.binding import METHODS
from support import close

pytestmark = pytest.mark.usefixtures("backend")

SIZE = 6  # dense and of one size, so that each method compiles few times
EYE = np.eye(SIZE)
LINE = 2 * EYE - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
DRIFT = LINE + 0.5 * (EYE - np.eye(SIZE, k=-1))
B = np.array([1.0, -2, 4, 0.5, 3, -1])
SURE = 1 - 1e-6

every_method = pytest.mark.parametrize("method", METHODS)


def honest(post, A, b):
    """Whether the error is within a finite bound that fails once in a million."""
    return np.linalg.norm(np.linalg.solve(A, b) - post.mean) <= post.error_bound(SURE) < np.inf


@every_method
@pytest.mark.parametrize(
    ("A", "x", "x0"),
    [
        (LINE, 0 * B, None),
        (LINE, 0 * B, B),
        (LINE, B / 7, B / 7),
        (EYE, B, None),
        (np.diag([1.0, 1, 1, 3, 3, 3]), B, None),
        (np.diag([1.0, 2, 3, 4, 5, 6]), np.array([1e8, 1, 1, 1, 1, 1]), None),
        (np.array([[4.0]]), np.array([0.5]), None),
    ],
    ids=["zero", "zero from x0", "exact x0", "identity", "breakdown", "mixed sizes", "1x1"],
)
@pytest.mark.also_in_jax(method="cg")
def test_easy_systems_are_solved_exactly(method, A, x, x0):
    post = solve(A, A @ x, method=method, x0=x0, steps=50)
    tiny = 1e-13 * np.abs(x).max()
    assert np.abs(post.mean - x).max() <= tiny
    assert 0 <= post.error_interval()[0] <= post.error_interval()[1] <= tiny
    assert post.status == "converged"


@pytest.mark.parametrize(
    "method", [*sorted(METHODS.keys() - {"two_grid"}), (EYE, EYE)], ids=lambda m: str(m)[:12]
)
def test_more_steps_than_n(method):
    post = solve(LINE, B, method=method, steps=1000)
    close(post.mean, np.linalg.solve(LINE, B), 1e-13)
    assert (post.status, post.error_bound() < 1e-12) == ("converged", True)


@pytest.mark.parametrize("name", CALIBRATIONS)
@pytest.mark.parametrize(("A", "b"), [(LINE, 0 * B), (EYE, B)], ids=["zero", "identity"])
def test_every_calibration_knows_when_no_error_is_left(name, A, b):
    if name == "effective_dof" and not b.any():
        pytest.skip("it would run NUTS, which test_nonconjugate covers")
    post = solve(A, b, steps=3, calibration=name)
    assert post.status == "converged"
    assert post.error_bound() < 1e-13
    assert np.all(post.std < 1e-13)
    assert np.abs(post.sample(3) - b).max() < 1e-13


@every_method
@pytest.mark.parametrize(("of_A", "of_b"), [(1, 1e-170), (1, 1e170), (1e-100, 1), (1e100, 1e170)])
@pytest.mark.also_in_jax(method="minres")
def test_the_answer_and_its_interval_scale(method, of_A, of_b):
    plain = solve(LINE, B, method=method, steps=2)
    post = solve(of_A * LINE, of_b * B, method=method, steps=2)
    close(post.mean / of_b * of_A, plain.mean)
    close(np.array(post.error_interval()) / of_b * of_A, plain.error_interval())


@pytest.mark.parametrize("name", ["probes", "joint_scale", "lookahead"])
@pytest.mark.parametrize("factor", [1e-170, 1e170])
def test_std_scales(name, factor):
    plain, post = (solve(LINE, f * B, steps=2, calibration=name) for f in (1, factor))
    close(post.std / factor, plain.std, 1e-6)


@every_method
def test_types_and_storage_do_not_matter(method):
    coo, order = sp.coo_array(LINE), np.random.default_rng(0).permutation(34)
    rows, columns = np.r_[coo.row, coo.row, 0, 5][order], np.r_[coo.col, coo.col, 5, 0][order]
    messy = sp.coo_array((np.r_[coo.data / 2, coo.data / 2, 0, 0][order], (rows, columns)))
    plain = solve(LINE, 2 * B, method=method, steps=2)
    for A, b in [
        (LINE.astype(np.int8), (2 * B).astype(int)),
        (LINE.astype(np.float32), (2 * B).astype(np.float32)),
        (LINE.tolist(), list(2 * B)),
        (LINE + 1e-15 * np.eye(SIZE, k=1), 2 * B),
        (messy, 2 * B),
    ]:
        post = solve(A, b, method=method, steps=2)
        close(post.mean, plain.mean)
        close(post.error_interval(), plain.error_interval(), 1e-6)
    assert messy.nnz == 34  # the user's matrix is untouched


@every_method
@pytest.mark.also_in_jax(method="gauss_seidel")
@pytest.mark.also_in_jax(method="two_grid")
def test_blocks_with_a_zero_column(method):
    plain = solve(LINE, B, method=method, steps=2)
    post = solve(LINE, np.c_[B, 0 * B, 1e100 * B], method=method, steps=2)
    close(post.mean / [1, 1, 1e100], np.c_[plain.mean, 0 * B, plain.mean])
    close(post.error_bound() / [1, 1, 1e100], plain.error_bound() * np.array([1, 0, 1]))


@pytest.mark.parametrize("name", ["probes", "null_scale", "lookahead"])
@pytest.mark.also_in_jax(name="lookahead")
def test_shapes_follow_b(name):
    for b in (B[:, None], np.c_[B, 0 * B, B]):
        post = solve(LINE, b, steps=2, calibration=name)
        assert post.mean.shape == post.std.shape == post.sample(2).shape[1:] == b.shape
        assert post.error_bound().shape == post.residual_norm.shape == b.shape[1:]
    assert not post.std[:, 1].any()


SINGULAR = LINE - np.diag([1.0, 0, 0, 0, 0, 1])


@every_method
@pytest.mark.parametrize("b", [B, SINGULAR @ B], ids=["inconsistent", "consistent"])
@pytest.mark.parametrize("stop", [{}, {"steps": 50}, {"error_tol": 1e-3}])
@pytest.mark.also_in_jax(method="cg", stop={})
@pytest.mark.also_in_jax(method="gmres", stop={})
def test_singular_systems_never_succeed(method, b, stop):
    if method == "two_grid":
        with pytest.raises(ValueError, match="singular"):
            solve(SINGULAR, b, method=method, **stop)
        return
    post = solve(SINGULAR, b, method=method, **stop)
    assert not post.status.ok
    assert post.error_bound() == np.inf
    assert "may be singular" in " ".join(post.notes)


@every_method
@pytest.mark.also_in_jax
def test_indefinite_systems_are_solved_or_say_why_not(method):
    A = LINE - 1.3 * EYE
    post = solve(A, B, method=method, rtol=1e-10)
    assert honest(post, A, B)
    assert post.status.ok == (method not in ("cg", "gauss_seidel", "two_grid"))
    assert (post.status == "indefinite") == (method == "cg")
    if method == "cg":
        assert solve(A, B, method=method, steps=5, calibration="null_scale").error_bound() == np.inf


@pytest.mark.parametrize("method", ["gmres", "fom", "bicg"])
@pytest.mark.also_in_jax
def test_stagnation(method):
    shift = np.roll(EYE, 1, axis=0)
    post = solve(shift, EYE[0], method=method, **({} if method == "bicg" else {"restart": 2}))
    assert post.status == ("converged" if method == "bicg" else "stagnated")
    assert honest(post, shift, EYE[0])


@every_method
@pytest.mark.parametrize("stop", [{"rtol": 1e-25}, {"error_tol": 1e-25}])
@pytest.mark.also_in_jax(method="cg")
@pytest.mark.also_in_jax(method="gmres")
def test_a_tolerance_below_rounding(method, stop):
    post = solve(LINE / 3, B / 7, method=method, steps=1000, **stop)
    assert post.status == ("max_steps" if method == "two_grid" else "rounding_floor")
    assert post.steps < 1000
    assert post.error_bound() > 1e-17


@pytest.mark.parametrize("name", ["probes", "null_scale"])
def test_a_tiny_residual_does_not_hide_a_large_error(name):
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((SIZE, SIZE)))[0]
    A = U * [1e-11, 1, 1, 2, 2, 2] @ U.T
    x0 = B + 1e-6 * U[:, 0]
    post = solve(A, A @ B, x0=x0, steps=0 if name == "probes" else 1, calibration=name)
    assert post.residual_norm < 1e-14
    assert post.error_bound(SURE) > np.linalg.norm(post.mean - B) > 1e-7


def without_transpose(A):
    return spla.LinearOperator(A.shape, lambda x: A @ x, dtype=float)


@every_method
@pytest.mark.parametrize("wrap", [np.asarray, without_transpose])
def test_an_unsymmetric_preconditioner(method, wrap):
    M = wrap(np.linalg.inv(np.tril(DRIFT)))
    takes_none = "preconditioner" not in METHODS[method].accepts
    if not (
        takes_none or method in ("cg", "minres") or (method, wrap) == ("bicg", without_transpose)
    ):
        post = solve(DRIFT, B, method=method, steps=2, preconditioner=M)
        assert post.guaranteed
        assert honest(post, DRIFT, B)
    else:
        with pytest.raises(ValueError, match="preconditioner"):
            solve(LINE, B, method=method, steps=2, preconditioner=M)


@every_method
@pytest.mark.also_in_jax(method="gmres")
def test_an_operator_with_no_transpose(method):
    with pytest.raises(ValueError, match=r"rmatvec|symmetric matrix|entries"):
        solve(without_transpose(DRIFT), B, method=method, steps=2)
    if method in ("gmres", "fom"):
        assert solve(
            without_transpose(DRIFT), B, method=method, steps=2, calibration="log_scale"
        ).status.ok
    if method not in ("gauss_seidel", "two_grid"):  # a symmetric one is its own transpose
        assert solve(without_transpose(LINE), B, method=method, steps=2).guaranteed


def test_a_wrong_transpose_is_caught():
    with pytest.raises(ValueError, match="transpose of A is wrong"):
        calibrate(spla.LinearOperator(DRIFT.shape, DRIFT.__matmul__, DRIFT.__matmul__))


@pytest.mark.also_in_jax
def test_a_basis_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"basis of 1,000,000 vectors.*GB.*restart"):
        solve(sp.eye_array(10**6, format="csr"), np.ones(10**6), method="gmres", steps=10**6)


STIFF = np.diag(np.geomspace(1, 1e9, SIZE)) + 0.1


@pytest.mark.parametrize(
    ("common", "option"),
    [
        ({}, {"method": "gmres"}),
        ({}, {"steps": 2}),
        ({}, {"calibration": "null_scale"}),
        ({}, {"x0": B}),
        ({}, {"preconditioner": np.diag(B**2)}),
        ({}, {"rtol": 2}),
        ({}, {"atol": 100}),
        ({}, {"error_tol": 1e3}),
        ({"A": STIFF, "steps": 5}, {"reorthogonalize": True}),
        ({"method": "gmres"}, {"restart": 2}),
        ({}, {"k": 3}),
        ({}, {"seed": 1}),
        ({}, {"alpha": 1}),
        ({}, {"beta": 1}),
        ({}, {"point": "mean"}),
        ({"point": "mean"}, {"point": "mode"}),
        ({}, {"solutions": EYE[:2]}),
        ({"calibration": "null_scale"}, {"solutions": EYE[:2]}),
        ({}, {"rhs": EYE[:2]}),
        ({}, {"probe_solver": lambda z: 0 * z}),
        ({}, {"probe_steps": 1}),
        pytest.param({}, {"scale_prior": dist.LogNormal(5, 0.1)}, marks=pytest.mark.slow),
    ],
    ids=lambda value: "+".join(value),
)
def test_every_option_changes_the_result(common, option):
    def result(**options):
        post = solve(**{"A": LINE, "b": B, "steps": 3, **options})
        return np.r_[post.mean, post.error_bound(), post.std]

    assert not np.allclose(result(**common), result(**common | option), rtol=1e-4, atol=0)


@pytest.mark.parametrize("method", ["bicg", "bicgstab"])
@pytest.mark.parametrize("kind", ["boundary rows", "scaled boundary rows", "saddle point"])
@pytest.mark.also_in_jax
def test_a_breakdown_in_the_first_steps_is_recovered_from(kind, method):
    A = 2.5 * np.eye(24) - np.eye(24, k=1) - np.eye(24, k=-1)
    if kind == "saddle point":  # bᵀAb = 0
        A[:3, :3], A[:3, 3:12:3], A[3:12:3, :3] = 0, np.eye(3), np.eye(3)
    else:
        A[:3] = np.eye(3, 24) * (1 if kind == "boundary rows" else 0.7)
    b = np.c_[np.r_[0.3, 1.1, 0.9, np.zeros(21)], np.ones(24)]
    post = solve(A, b, method=method, rtol=1e-10)
    assert post.status == "converged"
    close(post.mean, np.linalg.solve(A, b), 1e-8)
