"""A complex B for ``outputs``, and the probes of a complex symmetric A."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from calsolve import calibrate, certify, load, solve
from calsolve.linalg import convection_diffusion, deferred, poisson

N = 36
MATRICES = {
    "real": convection_diffusion(6).toarray(),
    "complex": convection_diffusion(6).toarray() + 0.5j * np.eye(N),
}
FOURIER = np.fft.fft(np.eye(N))[1:4]
FORMS = {
    "dense": FOURIER,
    "sparse": scipy.sparse.coo_array(FOURIER),
    "operator": aslinearoperator(FOURIER),
    "undeclared": LinearOperator((3, N), FOURIER.dot, FOURIER.conj().T.dot, dtype=float),
    "function": lambda x: jnp.fft.fft(x)[1:4],
}
WAVE = FOURIER[0].conj()
close = np.testing.assert_allclose


def levels(A, error, B, k):
    """For 200 sets of probes, the level at which the bound would equal ‖FOURIER[0] @ error‖."""
    posts = (
        certify(A, A @ error, 0 * error, calibration=calibrate(A, outputs=B, k=k, seed=seed))
        for seed in range(200)
    )
    medians = np.array([post.error_bound(0.5) for post in posts])
    law = stats.chi2(2 * k if np.iscomplexobj(A) else k - k % 2 * np.iscomplexobj(error))
    return law.sf(law.median() * (medians / abs(FOURIER[0] @ error)) ** 2)


@pytest.mark.parametrize(
    ("kind", "error", "k"),
    [("complex", WAVE, 2), ("complex", WAVE.real, 2), ("real", WAVE, 5), ("real", WAVE.real, 3)],
)
def test_bounds_cover_at_every_level(kind, error, k):
    """Each case raises a false alarm one time in 1,000."""
    A = np.diag(MATRICES[kind].diagonal())
    assert stats.kstest(levels(A, error, FOURIER[:1], k), "uniform").pvalue > 1e-3


def test_stacking_the_parts_of_b_would_not_cover():
    stacked = np.vstack([FOURIER[:1].real, FOURIER[:1].imag])
    A = np.diag(MATRICES["complex"].diagonal())
    assert stats.kstest(levels(A, WAVE, stacked, 2), "uniform").pvalue < 1e-6


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("kind", "turn"), [("real", 0), ("real", 1j), ("complex", 0)])
def test_every_form_meets_a_relative_tolerance(form, kind, turn, rng):
    A, b = MATRICES[kind], rng.standard_normal(N) + turn * rng.standard_normal(N)
    post = solve(A, b, outputs=FORMS[form], error_rtol=1e-3)
    truth = FOURIER @ np.linalg.solve(A, b)
    assert post.status == "converged"
    close(post.outputs, FOURIER @ post.mean)
    assert np.linalg.norm(post.outputs - truth) <= post.error_bound(0.999)
    assert 1e-5 < post.error_bound() / np.linalg.norm(truth) <= 1e-3
    close(pickle.loads(pickle.dumps(post)).error_bound(), post.error_bound())
    close(solve(A, b, outputs=FOURIER, error_rtol=1e-3).error_bound(), post.error_bound(), 1e-3)


def test_a_real_function_sees_both_parts_of_a_complex_solution():
    A = MATRICES["complex"]
    post = solve(A, WAVE, outputs=lambda x: x[::6], steps=5)
    close(post.outputs, post.mean[::6])
    close(post.error_bound(), solve(A, WAVE, outputs=np.eye(N)[::6], steps=5).error_bound())


def test_a_function_that_takes_a_real_part_needs_a_real_solution():
    def B(x):
        return (FOURIER @ x).real

    post = solve(MATRICES["real"], WAVE.real, outputs=B)
    close(post.outputs, B(post.mean))
    with pytest.raises(ValueError, match="not linear over the complex numbers"):
        _ = solve(MATRICES["real"], WAVE, outputs=B).outputs


@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_saving(form, tmp_path):
    A, B = MATRICES["real"], FORMS[form]
    post = solve(A, WAVE.real, outputs=B, steps=5)
    post.save(tmp_path / "post.nc")
    loaded = load(tmp_path / "post.nc", outputs=B if form == "operator" else None)
    close(loaded.outputs, post.outputs)
    close(loaded.std, post.std)
    again = solve(A, WAVE, calibration=loaded.calibration, error_rtol=1e-4)
    close(again.outputs, FOURIER @ np.linalg.solve(A, WAVE), atol=again.error_bound(0.999))
    with pytest.raises(ValueError, match="another norm"):
        solve(A, WAVE, calibration=loaded.calibration, outputs=FOURIER.conj())


@pytest.mark.parametrize("form", ["sparse", "operator"])
def test_jit(form):
    cal = calibrate(A := poisson(6), outputs=FORMS[form])

    def run(b):
        post = solve(A, b, calibration=cal, error_rtol=1e-2)
        return post.outputs, post.error_bound()

    for traced, plain in zip(jax.jit(run)(WAVE.real), run(WAVE.real), strict=True):
        close(traced, plain, 1e-6)


def test_a_calibration_from_examples_measures_the_same_norm():
    stacked = np.vstack([FOURIER.real, FOURIER.imag])  # which is right for a real error
    own, other = (
        solve(poisson(6), WAVE.real, steps=3, calibration="log_scale", outputs=B)
        for B in (FOURIER, stacked)
    )
    close(own.error_bound(), other.error_bound())


@pytest.mark.parametrize(
    ("B", "message"),
    [
        (LinearOperator((3, N), FOURIER.dot, FOURIER.T.dot, dtype=complex), "conjugate transpose"),
        (LinearOperator((3, N), FOURIER.dot, dtype=complex), "an rmatvec"),
        (lambda x: jnp.fft.fft(x**3), "not linear"),
        (LinearOperator((10**13, N), np.sum, np.sum, dtype=float), "fewer outputs"),
        (scipy.sparse.coo_array((10**13, N)), "fewer outputs"),
        (np.broadcast_to(1.0, (10**13, N)), "fewer outputs"),
        (lambda x: jnp.broadcast_to(x[0], 10**13), "fewer outputs"),
    ],
)
def test_refusals(B, message):
    with pytest.raises(ValueError, match=message):
        solve(poisson(6), WAVE.real, outputs=B)


def test_a_complex_symmetric_matrix_needs_no_adjoint_of_its_preconditioner():
    identity = scipy.sparse.eye_array(400)
    A = poisson(20) - (1 + 0.05j) * identity
    lu = splu((A - 0.1j * identity).tocsc())
    bare = LinearOperator(A.shape, lu.solve, dtype=complex)
    whole, half = (calibrate(A, preconditioner=M) for M in (lu, bare))
    assert half.problem is None
    assert 0 < half.products <= whole.products


def test_a_complex_symmetric_operator_needs_no_rmatvec():
    A = poisson(6) - (1 + 0.5j) * scipy.sparse.eye_array(N)
    bare, whole = (
        solve(LinearOperator(A.shape, A.dot, rmatvec, dtype=complex), WAVE, steps=5)
        for rmatvec in (None, A.conj().dot)
    )
    assert bare.guaranteed
    close(bare.error_bound(), whole.error_bound())
    with pytest.raises(ValueError, match="an rmatvec"):
        solve(LinearOperator(A.shape, MATRICES["complex"].dot, dtype=complex), WAVE)


def test_the_stand_in_for_jax_pickles_as_the_module():
    """Our own closures hold it, and what it has kept depends on what ran before."""
    assert pickle.loads(pickle.dumps(deferred.jnp)) is jnp
