"""What keeps solves cheap, tested without a clock."""

import gc
import weakref

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spilu

from calsolve import calibrate, solve
from calsolve.inference.mcmc import nuts
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.solve.history import history
from calsolve.linalg import poisson
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.methods.run import run_in_jax
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.operators.compiling import KEPT, compiled
from calsolve.linalg.operators.convert import as_system
from support import close


@pytest.mark.parametrize(("method", "name"), [("cg", "probes"), ("gmres", "null_scale")])
def test_new_values_do_not_recompile(method, name, compilations, rng, monkeypatch):
    monkeypatch.setenv("CALSOLVE_BACKEND", "jax")

    def work(seed):
        A, b = (seed + 1) * poisson(11), rng.standard_normal(121)
        solve(A, b, method=method, steps=4, calibration=name, seed=seed).error_interval()

    work(0)
    count = len(compilations)
    work(1)
    assert len(compilations) == count > 0


def test_the_same_ilu_preconditioner_does_not_recompile(compilations):
    A, counts = poisson(11), []
    ilu = spilu(A.tocsc(), drop_tol=0.1)
    for _ in range(2):
        solve(A, np.ones(121), steps=2, preconditioner=ilu, calibration="joint_scale")
        counts.append(len(compilations))
    assert counts[0] == counts[1]


def test_cg_keeps_a_few_vectors_and_an_interval_builds_no_basis(monkeypatch):
    A, b = poisson(60), np.ones(3600)
    solver = MethodSpec("cg", 10**6).bind(as_system(A)).solver
    memory = jax.jit(run_in_jax).lower(solver, b, None, Stop(10**6)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10 * b.nbytes
    monkeypatch.delattr(Method, "projection")
    post = solve(A, b, steps=50, calibration="null_scale")
    assert post.error_bound() > 0
    with pytest.raises(AttributeError):
        post.sample(1)


def test_nuts_for_the_scale_sees_nothing_of_size_n(monkeypatch):
    sizes = []

    def sample(self, args, seed):
        sizes.extend(np.size(leaf) for leaf in jax.tree.leaves(args))
        raise InterruptedError

    monkeypatch.setattr(nuts.Sampler, "__call__", sample)
    with pytest.raises(InterruptedError):
        calibrate(poisson(60), "null_scale", steps=50, scale_prior=dist.HalfCauchy(1.0))
    assert max(sizes) == 1


@pytest.mark.parametrize(
    "wrap",
    [lambda A, t: aslinearoperator(t * A), lambda A, t: lambda v: A @ v + t * v],
    ids=["LinearOperator", "function"],
)
def test_a_new_operator_compiles_nothing_and_is_not_kept(wrap, compilations):
    A, b = poisson(4).toarray(), np.ones(16)
    solve(wrap(A, 1.5), b)
    count, operator = len(compilations), wrap(2 * A, 2.5)
    close(operator(solve(operator, b).mean), b, 1e-4)
    kept = weakref.ref(operator)
    del operator
    gc.collect()
    assert (len(compilations), kept()) == (count, None)


def test_only_so_many_programs_are_kept():
    double, client = compiled(lambda x: 2 * x), jax.devices()[0].client
    counts = []
    for n in range(KEPT + 20):
        double(np.ones(n))
        if n in (KEPT, KEPT + 19):
            gc.collect()
            counts.append(len(client.live_executables()))
    assert counts[1] <= counts[0]


def counted(A, calls):
    """A ``LinearOperator`` that notes each of its products."""
    matvec, rmatvec = (lambda v, B=B: calls.append(1) or B @ v for B in (A, A.conj().T))
    return LinearOperator(A.shape, matvec, rmatvec, dtype=A.dtype)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rtol": 1e-15},
        {"error_tol": 1e-4, "x0": np.ones(64)},
        *({"method": name, "steps": 5} for name in ("minres", "gmres", "bicg", "bicgstab")),
        *({"calibration": name, "steps": 5} for name in CALIBRATIONS if name != "energy"),
    ],
    ids=lambda options: " ".join(str(x)[:12] for x in options.values()),
)
@pytest.mark.parametrize("columns", [(), (3,)])
def test_every_product_is_counted(options, columns, rng):
    calls, b = [], rng.standard_normal((64, *columns)) * np.geomspace(1, 1e-3, *columns or [1])
    post = solve(counted(poisson(8), calls), b, **options)
    assert sum(post.products) == len(calls)


@pytest.mark.parametrize("shift", [0, -2.1, 1j], ids=["definite", "indefinite", "complex"])
def test_a_calibration_and_its_later_solves_count_their_own_products(shift):
    A = counted(poisson(8) + shift * np.eye(64), calls := [])
    probes = calibrate(A)
    assert probes.products == len(calls)
    assert sum(solve(A, np.arange(64), calibration=probes).products) == len(calls)


def test_a_known_preconditioner_is_applied_once_for_each_step():
    A = poisson(8)
    M, probes = counted(np.linalg.inv(A + np.eye(64)), calls := []), calibrate(A)
    for checks in 2, 1:
        calls.clear()
        assert solve(A, np.arange(64), preconditioner=M, calibration=probes).steps + checks == len(
            calls
        )


def test_a_bound_for_cg_tests_a_changed_preconditioner_again():
    A, entries = poisson(8), np.eye(64)
    solve(A, np.ones(64), preconditioner=(M := aslinearoperator(entries)))
    entries[0, 1:] = 0.5
    with pytest.raises(ValueError, match="needs a symmetric preconditioner"):
        solve(A, np.ones(64), preconditioner=M, calibration="radau")


def test_the_history_of_one_watched_run_is_that_of_shorter_solves(rng):
    A, (x, x0) = poisson(8), rng.standard_normal((2, 64, 2))
    x[:, 1] = x0[:, 1]  # so this column ends at once
    post = solve(A, A @ x, x0=x0, steps=30)
    found = history(post, 0.9, x)
    for m, high, error in zip(found.steps[::5], found.high[::5], found.error[::5], strict=True):
        short = solve(A, A @ x, x0=x0, steps=m, calibration=post.calibration)
        np.testing.assert_allclose(high, short.error_bound(), 1e-4, 1e-12)
        np.testing.assert_allclose(error, np.linalg.norm(x - short.mean, axis=0), 1e-4, 1e-12)
