"""Complex systems: the iterates, the law of the probes, the bounds, and what is refused."""

import pickle

import jax
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy import stats

import calsolve
from calsolve import Family, calibrate, certify, solve
from calsolve.inference.priors import CALIBRATIONS
from calsolve.linalg import poisson
from calsolve.linalg.methods import certificate
from calsolve.linalg.operators.convert import as_system
from support import KRYLOV, close

N = 64
REAL = poisson(8)
HELMHOLTZ = sp.csr_array(REAL - (1 + 0.2j) * sp.eye_array(N))
"""Damped, and so complex symmetric, indefinite and not Hermitian."""
_FIELD = sp.triu(REAL, 1) * np.exp(0.3j)
MAGNETIC = sp.csr_array(_FIELD + _FIELD.conj().T + sp.diags_array(np.linspace(4, 4.5, N)))
"""Hermitian and positive definite."""
GENERAL = sp.csr_array(HELMHOLTZ + 0.3j * sp.eye_array(N, k=2) + 2 * sp.eye_array(N))


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


@pytest.mark.parametrize(
    ("method", "A", "peer"),
    [
        ("cg", MAGNETIC, spla.cg),
        ("bicg", GENERAL, spla.bicg),
        ("bicgstab", GENERAL, spla.bicgstab),
        (
            "gmres",
            GENERAL,
            lambda *a, maxiter, **k: spla.gmres(*a, restart=maxiter, maxiter=1, **k),
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_iterates_are_scipys(method, A, peer, rng):
    b, x0 = normal(rng, 2, N)
    close(solve(A, b, x0=x0, method=method, steps=6).mean, peer(A, b, x0, rtol=0, maxiter=6)[0])


def test_minres_minimises_the_residual_as_gmres_does(rng):
    A, b = MAGNETIC - 2 * sp.eye_array(N), normal(rng, N, 2)
    close(*(solve(A, b, method=method, steps=7).mean for method in ("minres", "gmres")))


@pytest.mark.parametrize(
    "wrap",
    [
        sp.coo_array,
        lambda A: A.toarray(),
        spla.aslinearoperator,
        lambda A: jax.numpy.asarray(A.toarray()),
    ],
    ids=["coo", "dense", "LinearOperator", "jax"],
)
@pytest.mark.parametrize("A", [REAL, MAGNETIC, HELMHOLTZ], ids=["real", "Hermitian", "Helmholtz"])
def test_any_kind_of_matrix_stops_on_its_error(A, wrap, rng):
    x = normal(rng, N, 3)
    post = solve(wrap(A), A @ x, error_tol=1e-6)
    assert (post.status, post.backend) == ("converged", "numpy")
    assert np.all(np.linalg.norm(post.mean - x, axis=0) <= 1e-6)


@pytest.mark.parametrize("method", KRYLOV)
@pytest.mark.parametrize("A", [REAL, MAGNETIC], ids=["real", "Hermitian"])
@pytest.mark.parametrize("complex_b", [False, True])
def test_real_and_complex_parts_mix(method, A, complex_b, rng):
    """A real factor, a complex one and a function, whatever A and b are."""
    x = spla.spsolve(A.astype(complex), b := normal(rng, N) if complex_b else rng.random(N))
    for M in spla.splu(REAL.tocsc()), spla.splu(MAGNETIC.tocsc()), lambda v: v / 4, "jacobi":
        close(solve(A, b, method=method, preconditioner=M, rtol=1e-11).mean, x, 1e-7)


def test_a_function_gets_complex_vectors_and_must_keep_them(rng):
    def buffered(v):
        out = np.empty_like(v)
        out[:] = MAGNETIC @ v
        return out

    x = normal(rng, N)
    close(solve(buffered, MAGNETIC @ x, rtol=1e-12).mean, x)
    close(MAGNETIC @ solve(buffered, x.real, rtol=1e-12).mean, x.real)
    with pytest.raises(ValueError, match="Keep the imaginary part"):
        solve(REAL, x, preconditioner=lambda v: v.astype(float))
    with pytest.raises(ValueError, match="keep the imaginary part"):
        solve(lambda v: REAL @ v.real, x)


@pytest.mark.parametrize(
    ("A", "k", "error"),
    [(HELMHOLTZ, None, 1.0), (GENERAL, 1, 1 + 2j), (REAL, 2, 1j), (REAL, 5, "circular")],
    ids=["Helmholtz", "one probe", "real A, imaginary error", "real A, odd k"],
)
def test_levels_at_the_true_error_are_uniform(A, k, error, rng):
    """By Kolmogorov and Smirnov's test, with a false-alarm rate of 0.1% in each case.

    It fails with k degrees of freedom for 2k, and for real probes that are not paired.
    """
    e = normal(rng, N) if error == "circular" else error * rng.standard_normal(N)
    levels, grid, lu = [], np.linspace(0.005, 0.995, 199), spla.splu(A.tocsc())
    for seed in range(600):
        probes = calibrate(A, k=k, seed=seed, probe_solver=lu)
        law = certify(A, A @ e + 0j, 0 * e, calibration=probes)._bar.law
        levels.append(np.interp(np.linalg.norm(e), law.quantile(grid), grid))
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("norm", ["energy", "euclidean"])
@pytest.mark.parametrize(
    "M", [None, "jacobi", spla.splu(REAL.tocsc())], ids=["none", "jacobi", "lu"]
)
def test_radau_brackets_the_error(norm, M, rng):
    x, ready = normal(rng, N), calibrate(MAGNETIC, "radau", norm=norm, preconditioner=M)
    for steps in 1, 4, 9:
        post = solve(MAGNETIC, MAGNETIC @ x, steps=steps, calibration=ready, preconditioner=M)
        e, (low, high) = x - post.mean, post.error_interval()
        assert (
            0
            < low
            <= np.vdot(e, MAGNETIC @ e if norm == "energy" else e).real ** 0.5
            <= high
            < np.inf
        )


def test_the_complex_certificate_fails_no_more_often_than_it_says():
    """|vᴴz| must fall below the threshold with just the stated chance (false alarm: 0.1%)."""
    z = calsolve.inference.seeds.probe_vectors(0, "test", (100_000,), True)
    below = int((np.abs(z) < certificate.threshold(0.01, z)).sum())
    assert stats.binomtest(below, len(z), 0.01).pvalue > 1e-3
    least = certificate.of_product(as_system(MAGNETIC), None, z[:N], 0.005, 1000).least
    assert 0.5 < least / np.linalg.eigvalsh(MAGNETIC.toarray())[0] <= 1


def test_a_weak_damping_in_single_precision_is_not_taken_for_rounding():
    least = np.linalg.eigvalsh(REAL.toarray())[0]
    post = solve((REAL - (least + 3e-5j) * sp.eye_array(N)).astype(np.complex64), np.ones(N))
    assert (post.status, post.guaranteed) == ("converged", True)


def test_a_singular_real_matrix_takes_a_complex_b(rng):
    A, x = REAL - sp.diags_array(REAL.sum(axis=1)), normal(rng, N)
    close(solve(A, A @ x, nullspace=np.ones(N), rtol=1e-12).mean, x - x.mean())


def test_results_are_saved_pickled_and_plotted(rng, tmp_path):
    post = solve(
        HELMHOLTZ, b := normal(rng, N), steps=9, preconditioner=spla.spilu(GENERAL.tocsc())
    )
    post.save(tmp_path / "post.nc")
    for copy in calsolve.load(tmp_path / "post.nc"), pickle.loads(pickle.dumps(post)):
        assert (copy.error_interval(), copy.products) == (post.error_interval(), post.products)
        assert (
            certify(HELMHOLTZ, b, copy.mean, calibration=copy.calibration).error_bound()
            == post.error_bound()
        )
    assert solve(MAGNETIC, b, steps=9).plot().axes


@pytest.mark.parametrize("name", sorted(CALIBRATIONS.keys() - {"probes", "radau", "adaptive"}))
def test_a_calibration_with_no_complex_form_says_so(name):
    for work in (
        lambda: solve(REAL, np.full(N, 1j), steps=3, calibration=name),
        lambda: calibrate(MAGNETIC, name, steps=3),
    ):
        with pytest.raises(TypeError, match=f"'{name}' has no complex form"):
            work()


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda b: solve(HELMHOLTZ, b, method="cg"), "needs a Hermitian matrix.* is not real"),
        (lambda b: solve(MAGNETIC, b, method="two_grid"), "must be real"),
        (lambda b: solve(REAL, 1j * b, k=1), "at least k = 2"),
        (lambda b: solve(MAGNETIC, b).std, "only the norm of its error"),
        (lambda b: jax.jit(lambda b: solve(MAGNETIC, b).mean)(b), "outside jit"),
        (lambda b: jax.jit(lambda b: solve(REAL, b).mean)(1j * b), "outside jit"),
        (lambda b: solve(calsolve.linalg.shard(REAL), 1j * b), "outside jit"),
        (lambda b: solve(MAGNETIC, b, method=(np.eye(N, 3), None)), "must be real"),
        (lambda b: calibrate(Family([(MAGNETIC, b)]), "regression", steps=2), "no complex form"),
        (lambda b: calsolve.experiment(MAGNETIC, steps=2), "no complex form"),
        (lambda b: calsolve.compare(MAGNETIC, steps=2), "no complex form"),
        (lambda b: calsolve.validate(MAGNETIC), "must be real"),
    ],
)
def test_what_is_not_possible_is_named(work, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        work(np.ones(N))
