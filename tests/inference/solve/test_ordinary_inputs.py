"""Systems and objects that SciPy's solvers take, and that must work here too."""

import pickle
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spilu, splu

from calsolve import calibrate, read_matrix, read_vector, solve
from calsolve.linalg import convection_diffusion, poisson
from support import close, shared

A, B = poisson(5).toarray(), np.arange(25.0)
HELMHOLTZ, DRIFT = A - 1.5 * np.eye(25), convection_diffusion(5).tocsc()


@pytest.mark.parametrize(
    ("matrix", "M", "method"),
    [(HELMHOLTZ, None, "minres"), (-A, None, "minres"), (-A, -np.eye(25), "gmres")],
    ids=["Helmholtz", "negative", "negative preconditioner"],
)
def test_the_default_method_goes_on_and_says_so(matrix, M, method):
    M = None if M is None else aslinearoperator(M)
    post = solve(aslinearoperator(matrix), B, preconditioner=M, rtol=1e-10)
    close(post.mean, np.linalg.solve(matrix, B), 1e-8)
    assert (post.status, post.guaranteed) == ("converged", True)
    assert f"method={method!r}" in post.notes[0]
    assert solve(aslinearoperator(matrix), B, method="cg").status == "indefinite"


def test_a_solve_that_cg_can_do_keeps_cg():
    b = np.eye(25)[12]
    post = solve(HELMHOLTZ, b, steps=1)
    close(post.mean, b / 2.5)
    assert not post.notes


def test_a_learnt_calibration_follows_the_method_that_applies():
    cal = calibrate(HELMHOLTZ, "log_scale", steps=12)
    assert cal.method == "minres"
    assert solve(HELMHOLTZ, B, calibration=cal).status.ok


@pytest.mark.parametrize("name", ["cvxqp1_s_5", "dual1_5"])
def test_probes_on_saddle_point_systems_cost_under_fifty_solves(name):
    path = shared(f"matrices/{name}.mtx")
    post = solve(read_matrix(path), read_vector(path.with_suffix(".rhs")))
    assert post.guaranteed
    assert post.products.calibration < 50 * post.products.solve


def test_probes_on_a_weak_diagonal_take_about_n_steps(rng):
    C = sp.random_array((20, 40), density=0.1, rng=rng) + sp.eye_array(20, 40)
    H = sp.diags_array(10 ** rng.uniform(-4, 2, 40))
    cal = calibrate(sp.block_array([[H, C.T], [C, -1e-8 * sp.eye_array(20)]]))
    assert cal.products < 8 * 3 * 60


def test_an_operator_may_reuse_its_output():
    out = np.empty(25)
    post = solve(LinearOperator(A.shape, lambda v: np.dot(A, v, out=out)), B, steps=3)
    close(post.error_interval(), solve(aslinearoperator(A), B, steps=3).error_interval())
    inverse = np.linalg.inv(A)
    assert not calibrate(A, probe_solver=lambda z: np.dot(inverse, z, out=out)).problem


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_factors_and_their_solve_methods(dtype):
    ilu, exact = spilu(DRIFT.astype(dtype)), np.linalg.solve(DRIFT.toarray(), B)
    for M in (ilu, ilu.solve):
        close(solve(DRIFT, 1e60 * B, preconditioner=M, rtol=1e-11).mean, 1e60 * exact)
    for solver in (splu(DRIFT.astype(dtype)), splu(DRIFT.T.tocsc().astype(dtype)).solve):
        assert calibrate(DRIFT, probe_solver=solver).products <= 16


def test_a_numpy_function_runs_on_the_host():
    close(solve(lambda v: A @ np.asarray(v), B, steps=3).mean, solve(A, B, steps=3).mean)


@pytest.mark.parametrize(
    "options",
    [
        {"A": DRIFT, "preconditioner": spilu(DRIFT, drop_tol=0.3)},
        {"A": DRIFT, "preconditioner": LinearOperator(A.shape, spilu(DRIFT, drop_tol=0.3).solve)},
        {"A": lambda v: A @ v + 0.5 * v},
        {"A": DRIFT, "method": "gauss_seidel"},
    ],
    ids=["ilu", "wrapped ilu", "lambda", "gauss_seidel"],
)
def test_a_posterior_can_be_pickled(options):
    post = solve(b=B, steps=2, **options, calibration="log_scale")
    draws = post.sample(2)
    again = pickle.loads(pickle.dumps(post))
    assert repr(again) == repr(post)
    close(again.sample(2), draws)


def test_nullable_frames_and_masked_arrays():
    frame, series = pd.DataFrame(A).astype("Float64"), pd.Series(B).astype("Int64")
    close(solve(frame, series, steps=3).mean, solve(A, B, steps=3).mean)
    frame.iloc[2, 3] = pd.NA
    with pytest.raises(ValueError, match=r"A\[2, 3\] = nan"):
        solve(frame, B)
    with pytest.raises(ValueError, match="masked"):
        solve(A, np.ma.masked_less(B, 3))


def test_labels_in_another_order_are_refused():
    frame, series = pd.DataFrame(A), pd.Series(B)
    for matrix, b in ((frame, series[::-1]), (frame.iloc[:, ::-1], series)):
        with pytest.raises(ValueError, match="different orders"):
            solve(matrix, b)


def test_an_operator_changed_in_place_gives_no_std():
    entries = A.copy()
    post = solve(LinearOperator(A.shape, entries.__matmul__), B, steps=3)
    entries[3, 3] += 1
    with pytest.raises(ValueError, match="has changed since this solve"):
        post.sample(1)


def test_a_right_hand_side_shaped_like_a_grid():
    def smooth(u):
        return 5 * u - sum(jnp.roll(u, 1, axis) + jnp.roll(u, -1, axis) for axis in range(u.ndim))

    with pytest.warns(UserWarning, match=r"5 right-hand sides.*b\.ravel"):
        assert "another operator" in solve(smooth, B.reshape(5, 5), steps=1).notes[0]
    with pytest.raises(TypeError, match=r"b\.ravel"):
        solve(lambda u: u - jnp.roll(u, 1, 1) / 2, B.reshape(5, 5))
    assert not solve(jax.jit(lambda u: A @ u), np.c_[B, B], steps=1).notes


def rounded_unevenly(spacing):
    """A with one entry off by one unit in the last place of a type with this spacing."""
    matrix = A.copy()
    matrix[0, 1] *= 1 + spacing
    return matrix


SINGLE, HALF, BRAIN = map(rounded_unevenly, (2.0**-23, 2.0**-10, 2.0**-7))
CONTAINERS = {
    "frame": (SINGLE, lambda x: pd.DataFrame(x.astype("f4"))),
    "nullable": (SINGLE, lambda x: pd.DataFrame(x).astype("Float32")),
    "sparse frame": (SINGLE, lambda x: pd.DataFrame(x).astype(pd.SparseDtype("f4", 0))),
    "mixed": (SINGLE, lambda x: pd.DataFrame(x).astype({1: "f4", 2: "int64", 3: "Float64"})),
    "xarray": (SINGLE, lambda x: xr.DataArray(x.astype("f4"))),
    "rows": (SINGLE, lambda x: list(x.astype("f4"))),
    "scalars": (SINGLE, lambda x: [list(row) for row in x.astype("f4")]),
    "big-endian": (SINGLE, lambda x: x.astype(">f4")),
    "float16": (HALF, lambda x: x.astype("f2")),
    "bfloat16": (BRAIN, lambda x: jnp.asarray(x, jnp.bfloat16)),
    "sparse bfloat16": (BRAIN, lambda x: BCOO.fromdense(jnp.asarray(x, jnp.bfloat16))),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_symmetry_is_judged_at_the_precision_of_the_entries(name):
    matrix, pack = CONTAINERS[name]
    post = solve(pack(matrix), B, method="cg", rtol=1e-9)
    close(post.mean, np.linalg.solve(matrix, B), 1e-7)
    assert np.linalg.norm(post.mean - np.linalg.solve(matrix, B)) <= post.error_bound()
    assert solve(A, B, method="cg", preconditioner=pack(matrix), steps=2).status.ok
    with pytest.raises(ValueError, match="needs a symmetric"):
        solve(pack(rounded_unevenly(0.5)), B, method="cg")


@pytest.mark.parametrize("pack", [pd.DataFrame, xr.DataArray, list, np.ndarray.tolist])
def test_float64_entries_keep_the_strict_test(pack):
    with pytest.raises(ValueError, match="needs a symmetric"):
        solve(pack(SINGLE), B, method="cg")


@pytest.mark.parametrize(("dtype", "drift"), [(np.float16, 0.015), (jnp.bfloat16, 0.07)])
def test_a_small_drift_in_16_bits_is_not_rounding(dtype, drift):
    matrix = (A + drift * (np.triu(A, 1) - np.tril(A, -1))).astype(dtype)
    with pytest.raises(ValueError, match="needs a symmetric"):
        solve(matrix, B, method="cg")


class Tensor:
    """As much of a dense float32 ``torch.Tensor`` as calsolve uses."""

    dtype = "torch.float32"

    def __init__(self, values, requires_grad=False, device="cpu"):
        self.values, self.ndim, self.requires_grad = values, values.ndim, requires_grad
        self.device = SimpleNamespace(type=device)

    def double(self):
        return self

    to_dense = double

    def dense_dim(self):
        return self.ndim

    def is_complex(self):
        return False

    def numpy(self, force):
        return self.values


def test_tensors_without_torch(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(Tensor=Tensor))
    post = solve(Tensor(SINGLE), Tensor(B), x0=Tensor(B), method="cg", rtol=1e-10)
    close(post.mean, np.linalg.solve(SINGLE, B), 1e-8)
    with pytest.raises(ValueError, match=r"^b is .* requires a gradient.*\.detach\(\)"):
        solve(A, Tensor(B, requires_grad=True))
    with pytest.raises(ValueError, match=r"^A is .*cuda.*\.cpu\(\)"):
        solve(Tensor(A, device="cuda"), B)
    monkeypatch.setitem(sys.modules, "torch", None)
    assert solve(A, B).status.ok
