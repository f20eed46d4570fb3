"""What keeps solves cheap, tested without a clock."""

import gc
import weakref

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.sparse.linalg import aslinearoperator, spilu

from calsolve import calibrate, solve
from calsolve.inference.mcmc import nuts
from calsolve.linalg import poisson
from calsolve.linalg.methods.binding import Method, bind
from calsolve.linalg.methods.solver import Options, Stop, run_in_jax
from calsolve.linalg.operators.compiling import KEPT, compiled
from calsolve.linalg.operators.convert import as_matrix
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
    solver = bind(as_matrix(A), "cg", Options(10**6)).solver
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
