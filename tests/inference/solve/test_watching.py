"""Callbacks, and the line of progress."""

import io
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from calsolve import calibrate, solve
from calsolve.inference import progress
from calsolve.linalg import poisson
from calsolve.linalg.methods.binding import METHODS

A = poisson(12)
n = A.shape[0]
x = 1e3 * np.random.default_rng(0).standard_normal(n)
b = A @ x


def watched(*system, **options):
    seen = []
    post = solve(*system, callback=lambda now: seen.append((now, now.x)), **options)
    return post, *zip(*seen, strict=True)


@pytest.mark.parametrize("method", METHODS)
def test_a_callback_sees_each_step_and_changes_nothing(method):
    options = {"method": method, "x0": np.ones(n), "steps": 7}
    post, steps, iterates = watched(A, b, **options)
    assert [now.step for now in steps] == list(range(1, post.steps + 1))
    np.testing.assert_array_equal(post.mean, solve(A, b, **options).mean)
    np.testing.assert_allclose(iterates[-1], post.mean)
    for now, iterate in zip(steps, iterates, strict=True):
        assert now.residual_norm == pytest.approx(np.linalg.norm(b - A @ iterate))
        assert np.linalg.norm(x - iterate) <= now.error_bound < np.inf


@pytest.mark.parametrize("calibration", ["probes", "radau"])
def test_the_last_bound_is_the_one_that_stopped_the_solve(calibration):
    post, steps, _ = watched(A, b, error_tol=1e-3, calibration=calibration, confidence=0.99)
    assert steps[-1].error_bound <= 1e-3 < steps[-2].error_bound
    assert steps[-1].error_bound == pytest.approx(post.error_bound(0.99), rel=0.02)


@pytest.mark.parametrize("calibration", [None, "log_scale"])
def test_a_calibration_with_no_running_bound_shows_infinity(calibration):
    _, steps, _ = watched(A, b, steps=3, calibration=calibration)
    assert [now.error_bound for now in steps] == [np.inf] * 3


def test_the_columns_of_a_block_take_turns():
    post, steps, iterates = watched(A, np.c_[b, 1j * b], steps=2)
    assert [(now.column, now.step) for now in steps] == [(0, 1), (0, 2), (1, 1), (1, 2)]
    np.testing.assert_allclose(np.transpose(iterates[1::2]), post.mean)


def test_steps_and_iterates_go_on_past_penalty_rows():
    penalty = scipy.sparse.diags_array(1e30 * (np.arange(n) < 5))
    post, steps, iterates = watched(A + penalty, b + penalty @ x, preconditioner="jacobi")
    assert post._solved.run.restarts
    assert [now.step for now in steps] == list(range(1, post.steps + 1))
    np.testing.assert_allclose(iterates[-1], post.mean)


@pytest.mark.parametrize("method", ["cg", "minres", "gmres"])
def test_a_function_of_jax_can_be_watched_but_not_inside_jit(method):
    dense = jnp.asarray(A.toarray())
    post, steps, _ = watched(lambda v: dense @ v, b, method=method, steps=4, calibration=None)
    assert steps[-1].residual_norm == pytest.approx(post.residual_norm)
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(lambda b: solve(A, b, callback=print).mean)(b)


def test_a_callback_may_solve_or_raise_and_must_read_x_in_time():
    def interrupt(now):
        assert solve(A, now.x).status == "converged"
        kept.append(now)
        if now.step == 2:
            raise StopIteration

    kept = []
    with pytest.raises(StopIteration):
        solve(A, b, callback=interrupt)
    for now in kept:
        with pytest.raises(ValueError, match="inside the callback"):
            _ = now.x


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("work", "title"), [(calibrate, "calibrating"), (solve, "solving")])
def test_long_work_shows_its_steps_in_a_terminal(work, title, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(progress, "DELAY", 0.0)

    def slow(r):
        if f"{title}: step" not in screen.getvalue():
            time.sleep(0.05)
        return r

    system = (A,) if work is calibrate else (A, b)
    options = {} if work is calibrate else {"calibration": None, "rtol": 1e-12}
    work(*system, preconditioner=LinearOperator(A.shape, slow, dtype=float), **options)
    assert f"{title}: step" in screen.getvalue()
    assert screen.getvalue().endswith("\r")  # the line is erased


def test_short_work_shows_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(progress, "DELAY", 1e3)
    assert solve(aslinearoperator(A), np.c_[b, b]).status == "converged"
    assert not screen.getvalue()
