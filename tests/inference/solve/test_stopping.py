"""The proved rule for stopping on probes."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import calsolve
from calsolve import calibrate, solve
from calsolve.inference.priors import probe_law
from calsolve.inference.priors.probes import Probes
from calsolve.inference.validation.stalls import stopping_on_a_stall
from calsolve.linalg import convection_diffusion, poisson
from calsolve.linalg.methods import stop
from support import KRYLOV, plant

A = poisson(24)
n = A.shape[0]
x = np.random.default_rng(0).standard_normal(n)
b = A @ x


def relative_error(post, solution=x):
    return np.linalg.norm(solution - post.mean) / np.linalg.norm(solution)


@pytest.mark.parametrize("k", [1, 2, 8])
def test_an_error_that_turns_while_it_stalls_does_not_fool_the_rule(k):
    """A right rule fails each case less than once in a million."""
    assert stopping_on_a_stall(k, 0).passed


def test_it_does_fool_a_99_percent_bound_at_every_step(monkeypatch):
    monkeypatch.setattr(probe_law, "LOOK_SHARE", 0.2)
    monkeypatch.setattr(Probes, "stopped_bar", Probes.error_bar)
    plant(monkeypatch, stop.Gauge.is_due, "self.probes is None", "True")
    assert not stopping_on_a_stall(2, 0).passed


def test_the_shares_of_the_risk_add_up_to_no_more_than_all_of_it():
    every = [*range(32), *range(32, 64, 2), *range(64, 128, 4)]
    assert stop.LOOKS[: len(every)].tolist() == every
    assert (len(stop.LOOKS) + 12) * probe_law.LOOK_SHARE + probe_law.LAST_SHARE <= 1


@pytest.mark.parametrize("k", [1, 3, 8])
def test_the_interval_is_that_of_the_proof(k):
    cal = calibrate(A, k=k)
    post = solve(A, b, error_rtol=1e-2, calibration=cal)
    reading = np.linalg.norm(cal.vectors @ (b - A @ post.mean))
    drift, chi = np.linalg.norm(cal.residual_norms), scipy.stats.chi(k)
    low, high = reading / (chi.isf(0.05 / 384) + drift), reading / (chi.ppf(0.05 / 384) - drift)
    np.testing.assert_allclose(post.error_interval(0.9), (low, high), rtol=1e-6)
    assert high <= 1e-2 * np.linalg.norm(x)


@pytest.mark.also_in_jax(method="cg")
@pytest.mark.parametrize("method", [*KRYLOV, "gauss_seidel"])
def test_every_method_stops_at_a_look_with_a_guarantee_and_no_note(method):
    for tolerance in 1e-2, 1e-4, 1e-6:
        post = solve(A, b, method=method, error_rtol=tolerance)
        assert (post.status, post.guaranteed, post.notes) == ("converged", True, ())
        assert post.steps in stop.LOOKS
        assert relative_error(post) <= tolerance


@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_jit_stops_at_the_same_look(method):
    cal = calibrate(A)

    def run(b):
        post = solve(A, b, method=method, error_rtol=1e-6, confidence=0.999, calibration=cal)
        return post.steps, post.error_bound(), post.guaranteed

    np.testing.assert_allclose(jax.jit(run)(b), run(b), rtol=1e-4)
    assert run(b)[2]


@pytest.mark.parametrize("as_given", [lambda A: A, aslinearoperator], ids=["stored", "operator"])
@pytest.mark.parametrize("confidence", [0.95, 0.999999])
@pytest.mark.parametrize("case", ["energy", "weights", "outputs", "complex b", "complex A"])
def test_other_norms_and_complex_systems_keep_the_guarantee(case, confidence, as_given):
    matrix, solution, gram, options = A, x, scipy.sparse.eye_array(n), {}
    if case == "energy":
        gram, options = A, {"norm": "energy"}
    elif case == "weights":
        weights = np.geomspace(1, 100, n)
        gram, options = scipy.sparse.diags_array(weights), {"norm": weights}
    elif case == "outputs":
        B = np.eye(n)[::50]
        gram, options = B.T @ B, {"outputs": B}
    else:
        solution = x + 1j * x[::-1]
        matrix = A + 0.1j * gram if case == "complex A" else A
    post = solve(
        as_given(matrix), matrix @ solution, error_tol=1e-4, confidence=confidence, **options
    )
    error = solution - post.mean
    assert (post.status, post.guaranteed, post.notes) == ("converged", True, ())
    assert np.sqrt(abs(np.vdot(error, gram @ error))) <= post.error_bound(confidence) <= 1e-4


def test_a_higher_confidence_costs_a_few_more_steps():
    cal = calibrate(A)
    usual, sure = (
        solve(A, b, error_rtol=1e-6, confidence=level, calibration=cal)
        for level in (0.95, 0.999999)
    )
    assert usual.steps < sure.steps <= 1.2 * usual.steps
    assert (sure.calibration, sure.notes) == (cal, ())
    assert sure.error_bound(0.999999) <= 1e-6 * np.linalg.norm(x) < usual.error_bound(0.999999)


@pytest.mark.parametrize(("name", "options"), [("probes", {"k": 2}), ("radau", {})])
def test_a_calibration_that_is_too_rough_for_the_confidence_is_solved_again(name, options):
    asked = {"error_tol": 1e-5, "confidence": 0.999999}
    post = solve(A, b, calibration=calibrate(A, name, **options), **asked)
    assert post.guaranteed
    assert post.error_bound(0.999999) <= 1e-5
    assert "pass confidence=0.999999 to calibrate" in post.notes[0]
    fit = calibrate(A, name, confidence=0.999999, **options)
    for post in solve(A, b, calibration=fit, **asked), solve(A, b, calibration=name, **asked):
        assert (post.status, post.notes) == ("converged", ())
        assert post.error_bound(0.999999) <= 1e-5


def test_adaptive_promises_no_confidence():
    post = solve(A, b, calibration="adaptive", error_tol=1e-5, confidence=0.999)
    assert not post.guaranteed
    assert "whatever the confidence" in " ".join(post.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_tol": 1.0, "confidence": 95}, "at least 0.5 and below 1"),
        ({"error_tol": 1.0, "confidence": 0.05}, "at least 0.5 and below 1"),
        ({"rtol": 1e-3, "confidence": 0.99}, r"error_bound\(0.99\)"),
    ],
)
def test_a_confidence_that_means_nothing_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(A, b, **options)


def test_k_is_chosen_by_cost():
    operator = aslinearoperator(A)
    assert solve(A, b, error_rtol=1e-3, preconditioner="jacobi").calibration.k == 8
    assert solve(operator, b, error_rtol=1e-3).calibration.k == 2
    assert solve(A, b, error_rtol=1e-3, preconditioner=lambda r: r / 4).calibration.k == 2
    assert solve(operator, b, error_rtol=1e-3, confidence=0.999999).calibration.k == 3
    assert solve(operator, b, rtol=1e-3).calibration.k == calibrate(operator).k == 8


@pytest.mark.parametrize("matrix", [A, aslinearoperator(A)], ids=["eight", "two"])
def test_std_and_samples_are_not_inflated_by_the_stop(matrix):
    post = solve(matrix, b, error_rtol=1e-4)
    unstopped = solve(A, b, steps=post.steps)
    np.testing.assert_allclose(post.std, unstopped.std, rtol=1e-3)
    np.testing.assert_allclose(post.sample(3) - x, unstopped.sample(3) - x, rtol=0.01, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"outputs": np.eye(n)[:3]}], ids=["euclidean", "outputs"])
def test_two_probes_still_give_a_bound_at_any_level(options):
    post = solve(aslinearoperator(A), b, error_rtol=1e-4, **options)
    bounds = [post.error_bound(1 - 10.0**-digits) for digits in range(1, 6)]
    assert np.all(np.isfinite(bounds))
    assert bounds == sorted(bounds)


@pytest.mark.parametrize("matrix", [A, convection_diffusion(24)], ids=["cg", "gmres"])
def test_new_probes_meet_a_tolerance_that_two_cannot_show(matrix):
    """Two probes would need an error of 1e-15."""
    solution = np.round(100 * x)
    post = solve(aslinearoperator(matrix), matrix @ solution, error_rtol=3e-14)
    assert (post.status, post.guaranteed, post.notes) == ("converged", True, ())
    assert post._bar.law.share == probe_law.LAST_SHARE
    assert relative_error(post, solution) <= 3e-14


@pytest.mark.parametrize("matrix", [A, aslinearoperator(A)], ids=["eight", "two"])
def test_new_probes_judge_a_run_that_its_limit_of_steps_cuts_short(matrix):
    """The limit is the first step at which one look at eight probes would do, at 99%."""
    limit = 1e-6 * np.linalg.norm(x)
    steps = next(m for m in range(50, n) if solve(A, b, steps=m).error_bound(0.99) <= limit)
    post = solve(matrix, b, error_rtol=1e-6, steps=steps)
    assert (post.status, post._bar.law.share) == ("converged", probe_law.LAST_SHARE)
    assert solve(matrix, b, error_rtol=1e-6, steps=steps // 2).products.solve < steps


def test_a_run_that_goes_on_from_the_probes_step_is_judged_by_new_ones():
    """A preconditioner that rounds to float32 makes GMRES's recurrence claim too much."""
    lu = splu(scipy.sparse.csc_array(A + 0.1 * scipy.sparse.eye_array(n)))
    M = LinearOperator(A.shape, lambda r: lu.solve(r).astype(np.float32), dtype=float)
    cal = calibrate(A)

    def run(b):
        return solve(A, b, method="gmres", preconditioner=M, error_rtol=1e-11, calibration=cal)

    post = run(b)
    assert post._solved.run.is_resumed
    assert post._bar.law.share == probe_law.LAST_SHARE
    assert (post.status, post.guaranteed) == ("converged", True)
    assert not jax.jit(lambda b: run(b).guaranteed)(b)


def test_looks_are_counted_on_from_an_earlier_segment():
    counts = []
    for shift in 0.1, 0.2, 0.3:
        shifted = (A - shift * scipy.sparse.eye_array(n)).tocsr()
        before = solve(shifted, shifted @ x, method="cg").steps
        post = solve(shifted, shifted @ x, error_rtol=1e-6)
        assert post.guaranteed
        counts.append((post.steps, before + post.steps))
    own, in_all = np.isin(counts, stop.LOOKS).T
    assert in_all.all()
    assert not own.all()


def test_certify_takes_a_preconditioner_for_its_new_probes():
    plain, helped = (calsolve.certify(A, b, 0.9 * x, preconditioner=M) for M in (None, "ilu"))
    assert helped.products.calibration < plain.products.calibration / 3
    assert helped.error_bound() == pytest.approx(plain.error_bound(), rel=0.05)


def test_a_stopped_posterior_is_saved_whole(tmp_path):
    post = solve(A, np.c_[b, np.ones(n)], error_tol=1e-4, outputs=np.eye(n)[:3])
    post.save(tmp_path / "post.nc")
    loaded = calsolve.load(tmp_path / "post.nc")
    assert loaded.guaranteed
    np.testing.assert_array_equal(loaded.error_interval(0.99), post.error_interval(0.99))
