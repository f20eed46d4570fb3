"""Processes in which JAX or compiled code cannot run. A solve there finishes, or says why not."""

import subprocess
import sys
import textwrap

import numpy as np
import pytest

from calsolve import solve
from calsolve.linalg import convection_diffusion, poisson
from calsolve.linalg.methods import run
from support import KRYLOV, close

START = """
import os, sys
import numpy as np
import calsolve
A = calsolve.linalg.poisson(5).toarray()
L = A - np.diag(A.sum(axis=1))

def refusal(work):
    try:
        work()
    except RuntimeError as error:
        return str(error)
"""


def printed(code):
    command = [sys.executable, "-c", START + textwrap.dedent(code)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
def test_a_fork_after_jax_solves_without_it_or_names_the_remedy():
    code = """
        first = calsolve.solve(L, L[3], steps=3, nullspace=np.ones(25))
        first.std, calsolve.fit
        if os.fork():
            sys.exit(os.wait()[1] != 0)
        post = calsolve.solve(L, L[3], steps=3, nullspace=np.ones(25))
        assert post.error_bound() == first.error_bound()
        assert calsolve.solve(lambda v: 2 * v, L[3]).backend == "numpy"
        print(refusal(lambda: post.std))
        import numpyro, numpyro.distributions as dist
        print(refusal(lambda: calsolve.fit(lambda: numpyro.sample("x", dist.Normal()))), flush=True)
        os._exit(0)
    """
    assert printed(code).count("get_context('spawn')") == 2


@pytest.mark.skipif(sys.platform != "linux", reason="this asks Linux to forbid executable memory")
def test_without_executable_memory_a_matrix_is_solved_and_jax_is_refused():
    code = """
        import ctypes
        if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE
            sys.exit(print("old kernel"))
        post = calsolve.solve(calsolve.linalg.poisson(210), np.ones(210**2), steps=3)
        assert post.guaranteed
        print(refusal(lambda: post.std))
    """
    if "old kernel" in (output := printed(code)):
        pytest.skip("this kernel cannot forbid executable memory")
    assert "MemoryDenyWriteExecute" in output


@pytest.mark.parametrize("method", KRYLOV)
def test_numpy_runs_the_sweeps_as_the_kernels_do(method, monkeypatch, rng):
    monkeypatch.setenv("CALSOLVE_BACKEND", "cpu")
    A = poisson(6).toarray() if method in ("cg", "minres") else convection_diffusion(6)
    b, M = rng.standard_normal((36, 3)), np.diag(rng.uniform(1, 2, 36))
    compiled = solve(A, b, method=method, steps=5, preconditioner=M)
    monkeypatch.setattr(run, "may_compile", lambda: False)
    close(solve(A, b, method=method, steps=5, preconditioner=M).mean, compiled.mean)


def test_jax_may_be_blocked_from_import():
    code = "import sys; sys.modules['jax'] = None\n" + START + "calsolve.solve(A, A[0])"
    subprocess.run([sys.executable, "-c", code], check=True)
