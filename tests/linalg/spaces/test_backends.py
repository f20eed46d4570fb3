"""The three spaces against each other, and what decides between them."""

import pickle

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from calsolve import calibrate, solve
from calsolve.inference import seeds
from calsolve.inference.priors import kept_probes
from calsolve.linalg import convection_diffusion, poisson
from calsolve.linalg.kernels import code
from calsolve.linalg.methods import adjoint
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.operators.convert import as_system
from support import KRYLOV, close

SHIFT = sp.diags_array(np.linspace(0, 4, 144))
SYMMETRIC, SKEW = (poisson(12) + SHIFT).tocsr(), (convection_diffusion(12) + SHIFT).tocsr()


def on_both(monkeypatch, other, work):
    results = []
    for backend in "cpu", other:
        monkeypatch.setenv("CALSOLVE_BACKEND", backend)
        results.append(work())
    return results


@pytest.mark.parametrize("jacobi", [False, True])
@pytest.mark.parametrize("method", KRYLOV)
@pytest.mark.parametrize("other", ["numpy", "jax"])
def test_iterates_counts_and_features_agree(method, jacobi, other, monkeypatch, rng):
    matrix = as_system(SYMMETRIC if method in ("cg", "minres") else SKEW)
    spec = MethodSpec(
        method, 8, "jacobi" if jacobi else None, restart=5 if method == "gmres" else None
    )
    b, x0 = rng.standard_normal((2, 144, 11)) * np.geomspace(1e-150, 1e150, 11)
    b[:, 3] = 0
    ours, theirs = on_both(monkeypatch, other, lambda: spec.bind(matrix).observed().run(b, x0, 8))
    assert (ours.backend, theirs.backend) == ("kernels", other)
    for mine, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        unit = np.abs(np.atleast_2d(other)).max(axis=0) + 1e-300
        close(mine / unit, other / unit, 1e-8)


@pytest.mark.parametrize(
    "options",
    [{"method": "cg"}, {"method": "gmres"}, {"calibration": "radau", "preconditioner": "jacobi"}],
    ids=str,
)
@pytest.mark.parametrize("other", ["numpy", "jax"])
def test_stopping_on_the_error_agrees(options, other, monkeypatch, rng):
    b = rng.standard_normal((144, 3)) * [1, 100, 1e-3]

    def work():
        kept_probes._kept.clear()  # so that each space solves its own
        return solve(SYMMETRIC, b, error_tol=1e-4, **options)

    ours, theirs = on_both(monkeypatch, other, work)
    assert ours.products == theirs.products
    np.testing.assert_allclose(ours.error_interval(), theirs.error_interval(), 1e-5)


@pytest.mark.parametrize("method", KRYLOV)
def test_a_new_size_or_pattern_compiles_nothing(method, compilations, monkeypatch):
    def work(n, density):
        A = sp.random_array((n, n), density=density, rng=n)
        M = sp.diags_array(np.linspace(1, 2, n))
        assert solve(
            A + A.T + 30 * sp.eye_array(n), np.ones(n), method=method, preconditioner=M
        ).guaranteed

    monkeypatch.setenv("CALSOLVE_BACKEND", "cpu")
    work(100, 0.05)
    kernels = len(code._engines)
    work(333, 0.01)
    assert (len(code._engines), compilations) == (kernels, [])


@pytest.mark.parametrize("enough", [True, False])
def test_probes_in_float32_are_verified_in_float64(enough, monkeypatch):
    monkeypatch.setenv("CALSOLVE_BACKEND", "cpu")
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(2048, 2048))
    A = poisson(256) if enough else sp.kron(sp.eye_array(32), line, "csr")
    kinds, run = [], adjoint.run
    monkeypatch.setattr(adjoint, "run", lambda *a, **k: kinds.append(k) or run(*a, **k))
    probes = calibrate(A)
    assert kinds[0] == {"rough": True}
    assert len(kinds) == (1 if enough else 2)
    residuals = np.linalg.norm(
        A @ probes.vectors.T - seeds.normal(0, "probes", (256**2, 8)), axis=0
    )
    close(probes.residual_norms, residuals, 1e-6)
    assert residuals.max() <= 0.05


def test_a_posterior_is_pickled_without_a_copy_for_either_backend():
    post = solve(poisson(12), np.ones(144), steps=4)
    size = len(pickle.dumps(post))
    post.sample(1)
    assert len(pickle.dumps(post)) < 1.05 * size


def test_an_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("CALSOLVE_BACKEND", "numba")
    with pytest.raises(ValueError, match="'cpu' or 'jax'"):
        solve(np.eye(2), np.ones(2))


def change(field, index, value):
    def spoil(A):
        getattr(A, field)[index] = value

    return spoil


@pytest.mark.parametrize(
    ("form", "spoil", "cause"),
    [
        ("csr", change("indices", 5, 16), "indices holds 16"),
        ("csr", change("indices", 0, -1), "indices holds -1"),
        ("csc", change("indptr", -1, 10**6), "indptr holds 1000000"),
        ("csr", change("indptr", 3, 0), "never fall"),
        ("csr", change("indptr", 0, 1), "start at 0"),
        ("csr", lambda A: setattr(A, "data", A.data[:-1]), "63 values for 64 indices"),
        ("csr", lambda A: setattr(A, "indptr", A.indptr[:-1]), "needs 17"),
        ("bsr", change("indices", 0, 99), "indices holds 99"),
        ("coo", change("col", 0, 2**30), "col holds"),
        ("dia", lambda A: setattr(A, "data", A.data[1:]), "for 5 offsets"),
        ("dia", lambda A: setattr(A, "offsets", A.offsets + 0.5), "not a vector of integers"),
        ("dia", lambda A: setattr(A, "offsets", A.offsets + np.int64(2**32)), "offsets holds"),
        ("csr", lambda A: setattr(A, "indices", A.indices.tolist()), "not a NumPy array"),
        ("lil", lambda A: A.rows[0].append(3), "do not match"),
        ("lil", change("rows", 0, None), "must hold lists"),
    ],
)
def test_a_malformed_matrix_is_refused_even_after_a_solve(form, spoil, cause):
    A = sp.csr_array(poisson(4).toarray()).asformat(form)
    solve(A, np.ones(16))
    spoil(A)
    with pytest.raises(ValueError, match=f"A is a malformed {form.upper()} matrix: .*{cause}"):
        solve(A, np.ones(16))
