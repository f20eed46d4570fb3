import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import calsolve
from calsolve.linalg import poisson
from calsolve.linalg.operators.convert import as_system
from calsolve.linalg.operators.preconditioner import as_preconditioner
from support import close

pytest.importorskip("pyamg")
both = pytest.mark.parametrize("name", ["amg", "ilu"])
L = sp.csr_array(poisson(16))
N = L.shape[0]
X = np.random.default_rng(0).normal(size=N)
DRIFT = sp.diags_array([np.ones(N - 1), -np.ones(N - 1)], offsets=[1, -1]) * L[0, 0] / 10
PHASES = sp.diags_array(np.exp(0.01j * np.arange(N)))
UNITS = sp.diags_array(np.geomspace(1, 100, N))
WIDE = L.copy()
WIDE.indices, WIDE.indptr = L.indices.astype(np.int64), L.indptr.astype(np.int64)
MATRICES = {
    "definite": L,
    "negative": -L,
    "unsymmetric": L + DRIFT,
    "hermitian": PHASES @ L @ PHASES.conj(),
    "complex": (1 + 2j) * L + DRIFT,
    "uneven": UNITS @ L @ UNITS,
    "tiny": 1e-100 * L,
    "dense": L.toarray(),
    "int64": WIDE,
    "float32": L.astype(np.float32),
    "diagonal": UNITS,
}


@both
@pytest.mark.parametrize("kind", MATRICES)
def test_they_speed_up_a_solve_and_its_probes(name, kind):
    A = MATRICES[kind]
    post = calsolve.solve(A, A @ X, preconditioner=name, rtol=1e-8, steps=20, probe_steps=15)
    assert post.status == "converged"
    assert post.guaranteed
    assert post.products.calibration <= 8 * 20
    close(post.mean, X, 1e-4)


@both
@pytest.mark.parametrize("kind", ["definite", "unsymmetric", "hermitian", "complex", "uneven"])
def test_the_adjoint_is_exact(name, kind):
    M = as_preconditioner(name, as_system(MATRICES[kind]))
    u, v = np.random.default_rng(1).normal(size=(2, N, 2)) @ [1, 1j]
    close(np.vdot(v, M.times(u)), np.vdot(M.adjoint_times(v), u), 1e-10)


@both
@pytest.mark.parametrize("A", [[[2.0]], [[2.0, 1.0], [0.0, 3.0]]])
def test_a_matrix_too_small_to_coarsen(name, A):
    close(calsolve.solve(A, np.sum(A, axis=1), preconditioner=name).mean, np.ones(len(A)))


@pytest.mark.parametrize("powers", [(1, 1), (1, 0), (0, 1)])
def test_ilu_copes_with_rows_and_columns_in_other_units(powers):
    units = 10 ** np.random.default_rng(2).uniform(-3, 3, 1600)
    rows, columns = (sp.diags_array(units**power) for power in powers)
    A = rows @ poisson(40) @ columns
    post = calsolve.solve(A, A @ (1 / units), preconditioner="ilu", rtol=1e-6, calibration=None)
    assert post.status == "converged"
    assert post.steps < 30


@both
def test_a_null_space_with_an_isolated_node(name):
    A = sp.block_diag([L - sp.diags_array(L.sum(axis=1)), [[0.0]]], "csr")
    basis = sp.block_diag([np.ones((N, 1)), [[1.0]]]).toarray()
    x = np.r_[X - X.mean(), 0]
    post = calsolve.solve(A, A @ x, preconditioner=name, nullspace=basis, rtol=1e-10, steps=20)
    assert post.status == "converged"
    close(post.mean, x, 1e-7)


def test_the_default_method_is_cg_only_with_a_symmetric_one():
    for name, method in (("amg", "cg"), ("ilu", "gmres")):
        post = calsolve.solve(L, X, preconditioner=name, steps=2)
        close(post.mean, calsolve.solve(L, X, preconditioner=name, steps=2, method=method).mean)
    for options in ({"method": "cg"}, {"method": "minres"}, {"calibration": "radau"}):
        with pytest.raises(ValueError, match="'ilu' is not symmetric"):
            calsolve.solve(L, X, preconditioner="ilu", **options)


@both
def test_each_is_built_once_and_takes_no_random_numbers(name):
    A = L.copy()
    assert as_preconditioner(name, as_system(A)) is as_preconditioner(name, as_system(A))
    before = pickle.dumps(np.random.get_state())
    first, second = (calsolve.solve(L.copy(), X, preconditioner=name, steps=2) for _ in range(2))
    assert pickle.dumps(np.random.get_state()) == before
    assert np.array_equal(first.mean, second.mean)


def test_a_saved_certificate_remembers_amg_in_a_new_process(tmp_path):
    cal = calsolve.calibrate(L, "radau", preconditioner="amg")
    calsolve.save(cal, tmp_path / "cal.nc")
    code = (
        "import calsolve, sys; A = calsolve.linalg.poisson(16);"
        "post = calsolve.solve(A, [1.0] * 256, calibration=calsolve.load(sys.argv[1]), steps=3);"
        "print(float(post.error_bound()))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "cal.nc"])
    here = calsolve.solve(L, np.ones(N), calibration=cal, preconditioner="amg", steps=3)
    close(float(printed), here.error_bound())
    with pytest.raises(ValueError, match="another preconditioner"):
        calsolve.solve(L, X, calibration=cal, preconditioner="jacobi")


@both
@pytest.mark.parametrize("varies", [False, True])
def test_examples_remember_it(name, varies, tmp_path):
    family = calsolve.Family((L + shift * sp.eye_array(N), X) for shift in np.linspace(0, 0.1, 12))
    cal = calsolve.calibrate(family if varies else L, "regression", steps=1, preconditioner=name)
    calsolve.save(cal, tmp_path / "cal.nc")
    post = calsolve.solve(L, X, calibration=calsolve.load(tmp_path / "cal.nc"))
    close(post.mean, calsolve.solve(L, X, preconditioner=name, steps=1).mean)
    with pytest.raises(ValueError, match="Pass solve what you passed calibrate"):
        calsolve.solve(L, X, calibration=cal, preconditioner="jacobi")


@both
def test_a_saved_or_pickled_posterior_needs_it_no_more(name, tmp_path):
    post = calsolve.solve(L + DRIFT, X, preconditioner=name, steps=1)
    post.save(tmp_path / "post.nc")
    for copy in (calsolve.load(tmp_path / "post.nc"), pickle.loads(pickle.dumps(post))):
        close(copy.sample(2), post.sample(2), 1e-6)


def test_without_pyamg_a_saved_posterior_keeps_its_interval(tmp_path, monkeypatch):
    post = calsolve.solve(L, X, preconditioner="amg", steps=1)
    post.save(tmp_path / "post.nc")
    monkeypatch.setitem(sys.modules, "pyamg", None)
    loaded = calsolve.load(tmp_path / "post.nc")
    assert loaded.error_interval() == post.error_interval()
    with pytest.raises(ValueError, match="needs PyAMG"):
        loaded.sample(1)
    with pytest.raises(ImportError, match="needs PyAMG"):
        calsolve.solve(L.copy(), X, preconditioner="amg")


@both
def test_it_needs_concrete_entries_but_b_may_be_traced(name):
    def solved(A, b):
        return calsolve.solve(A, b, preconditioner=name, steps=2, calibration=None).mean

    close(jax.jit(lambda b: solved(L.copy(), b))(X), solved(L, X))
    with pytest.raises(ValueError, match=f"'{name}' needs the entries of A"):
        solved(aslinearoperator(L), X)
    with pytest.raises(ValueError, match=f"'{name}' needs the entries of A"):
        jax.jit(solved)(L.toarray(), X)


def test_failures_name_their_cause():
    for singular in (np.diag([1.0, 0.0]), [[1.0, 1.0, 1.0], [1.0, 0.0, 0.0], [1.0, 0.0, 0.0]]):
        with pytest.raises(ValueError, match="'ilu' has a singular factor"):
            calsolve.solve(singular, np.ones(len(singular)), preconditioner="ilu")
    with pytest.raises(ValueError, match=r"A\[1, 1\] is 0"):
        calsolve.solve([[1.0, 1.0], [1.0, 0.0]], np.ones(2), preconditioner="amg")
    with pytest.raises(ValueError, match="'amg' failed for this A"):  # the sweeps overflow
        calsolve.solve(1e-30 * sp.eye_array(N) + DRIFT, X, preconditioner="amg")
    with pytest.raises(ValueError, match="'jacobi', 'amg' and 'ilu'"):
        calsolve.solve(L, X, preconditioner="ic")
