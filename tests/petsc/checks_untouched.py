"""Whatever calsolve did with a KSP, its next solve is the same to the bit."""

import dolfinx_solver  # noqa: F401  (it must come before PETSc)

# isort: split
import contextlib
import gc
import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

from calsolve.petsc import calibrate, certify, solve, stop_on_error
from petsc_support import (
    COMM,
    DRIFT,
    GRID,
    N,
    mat,
    shell,
    system,
    truncated,
    whole,
    with_options,
)

SOLVERS = [
    *("cg jacobi", "cg gamg", "minres bjacobi", "gmres asm", "fgmres sor", "gmres gamg"),
    *("bcgs bjacobi", "lsqr none", "richardson gamg", "preonly jacobi"),
    *(["cg eisenstat"] if COMM.size == 1 else []),  # PETSc fails on it in parallel
    *(["gmres hypre", "cg hypre"] if PETSc.Sys.hasExternalPackage("hypre") else []),
]


def own_test(ksp):
    ksp.setConvergenceTest(lambda ksp, steps, size: 2 * (steps == 3))


def own_hook(ksp):
    ksp.setPreSolve(lambda ksp, b, x: ksp.setTolerances(rtol=1e-3))


SETTINGS = {
    "defaults": lambda ksp: None,
    "own test": own_test,
    "own hook": own_hook,
    "added test": lambda ksp: ksp.addConvergenceTest(lambda *_: 0),
    "maxits": lambda ksp: with_options(ksp, "-ksp_max_it 5 -ksp_converged_maxits"),
    "initial norm": lambda ksp: with_options(
        ksp, "-ksp_initial_guess_nonzero -ksp_converged_use_initial_residual_norm"
    ),
    "no norm": lambda ksp: with_options(ksp, "-ksp_norm_type none -ksp_max_it 7"),
}


def in_block(ksp, b, x, **options):
    with stop_on_error(ksp, error_rtol=1e-3, **options):
        ksp.solve(b, x)


def raising_in_block(ksp, b, x):
    with stop_on_error(ksp, error_rtol=1e-3, k=2):
        ksp.solve(b, x)
        raise ZeroDivisionError


def raising_in_test(ksp, b, x):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("calsolve.petsc.rule.KSPRun.test", lambda *_: 1 / 0)
        in_block(ksp, b, x, k=2)


USES = {
    "certify": lambda *parts: certify(*parts, k=2),
    "solve": lambda *parts: solve(*parts, error_rtol=1e-3, k=2),
    "solve with radau": lambda *parts: solve(*parts, error_rtol=1e-3, calibration="radau"),
    "block": lambda *parts: in_block(*parts, k=2),
    "block with radau": lambda *parts: in_block(*parts, calibration="radau"),
    "refused in the solve": lambda *parts: in_block(*parts, norm=mat(DRIFT)),
    "raising in the block": raising_in_block,
    "raising in the test": raising_in_test,
}


def next_solves(ksp, b, x):
    """All that shows of a solve, and of another after the type has changed."""
    shown = []
    for kind in ksp.getType(), "fgmres" if ksp.getPC().getType() != "eisenstat" else "gmres":
        ksp.setType(kind)
        x.set(1.0)
        b.scale(1.0)  # which fails if b was left locked
        ksp.solve(b, x)
        shown += [ksp.its, ksp.reason, ksp.getTolerances(), ksp.getNormType(), whole(x).tobytes()]
    return shown


UNSUPPORTED = {("lsqr none", "no norm"), ("preonly jacobi", "initial norm")}
"""PETSc itself refuses these."""
PAIRS = sorted(set(itertools.product(SOLVERS, SETTINGS)) - UNSUPPORTED)


# Three ranks are slow on two cores, so they take every sixth pair.
@pytest.mark.parametrize(("solver", "setting"), PAIRS if COMM.size < 3 else PAIRS[::6])
def test_the_next_solve_is_the_same(solver, setting):
    def fresh():
        kind, pc = solver.split()
        ksp, b, x = system(DRIFT if "gmres" in kind else GRID, kind, pc)
        ksp.setTolerances(max_it=60)
        SETTINGS[setting](ksp)
        return ksp, b, x

    expected = next_solves(*fresh())
    for name, use in USES.items():
        parts = fresh()
        with contextlib.suppress(ValueError, ZeroDivisionError):
            use(*parts)
        assert next_solves(*parts) == expected, name


def test_an_error_inside_a_solve_is_raised_at_the_end_of_the_block():
    ksp, b, x = system()
    with pytest.raises(ZeroDivisionError):
        raising_in_test(ksp, b, x)
    assert (ksp.is_diverged, ksp.its) == (True, 0)


def test_a_test_that_is_set_in_the_block_stays():
    ksp, b, x = system()
    with stop_on_error(ksp, error_tol=1e-3):
        own_test(ksp)
    ksp.solve(b, x)
    assert ksp.its == 3


def test_blocks_may_follow_each_other_but_not_nest():
    ksp, b, x = system()
    ready = calibrate(ksp)
    for _ in range(8):  # PETSc has room for five viewers of the reason
        in_block(ksp, b, x, calibration=ready)
    with stop_on_error(ksp, error_tol=1.0), pytest.raises(ValueError, match="already inside"):
        in_block(ksp, b, x)
    with stop_on_error(ksp, error_tol=1.0, calibration="radau"):
        ksp.destroy()


def test_a_snes_keeps_its_eisenstat_walker_rule():
    def newton_steps(block):
        ksp, b, x = system()
        A, snes = ksp.getOperators()[0], PETSc.SNES().create(COMM)
        snes.setFunction(lambda snes, x, f: (A.mult(x, f), f.axpy(-1.0, b)), b.duplicate())
        snes.setJacobian(lambda *_: None, A)
        snes.ksp.setTolerances(rtol=1e-12)
        with block(snes):
            snes.solve(None, x)
        snes.setUseEW(True)
        snes.solve(None, 0 * x)
        return snes.its

    plain = newton_steps(contextlib.nullcontext)
    assert newton_steps(lambda snes: stop_on_error(snes, error_rtol=1e-3)) == plain > 1


@pytest.mark.parametrize(
    "options",
    ["", "-ksp_norm_type none -ksp_max_it 9", "-ksp_atol 1e-2", "-ksp_initial_guess_nonzero"],
)
def test_failed_probes_leave_the_stop_to_the_ksp(options):
    ksp, b, x = system(pc="none")
    with pytest.warns(RuntimeWarning, match="probe_steps"):
        failed = calibrate(with_options(ksp, options), probe_steps=2)
    x.set(1.0)
    ksp.solve(b, x)
    steps = ksp.its
    x.set(1.0)
    post = solve(ksp, b, x, calibration=failed, error_tol=1e-12)
    assert (post.status, post.steps, post.error_interval()) == ("uncertified", steps, (0, np.inf))
    x.set(1.0)
    in_block(ksp, b, x, calibration=failed)
    assert ksp.its == steps


@pytest.mark.parametrize("inner", ["-pc_type jacobi", "-pc_type sor -pc_sor_local_forward"])
@pytest.mark.parametrize("A", [GRID, DRIFT], ids=["symmetric", "unsymmetric"])
def test_a_schur_complement_is_not_left_locked(A, inner):
    G, C = mat(A), mat(sp.eye_array(N))
    S = PETSc.Mat().createSchurComplement(G, G, C, C, mat(3 * A))
    with_options(S, f"{inner} -ksp_rtol 1e-13")
    ksp, b, x = truncated(*system(S, "gmres", "none"))
    before = whole(x)
    if A is DRIFT and "sor" in inner:
        with pytest.raises(ValueError, match="transpose"):
            certify(ksp, b, x, k=2)
    else:
        assert certify(ksp, b, x, k=2).status.ok
    ksp.solve(b, x)
    assert np.array_equal(whole(x), before)


def test_a_shell_without_a_transpose_is_not_asked_for_one():
    class Unfinished:
        def mult(self, _, x, y):
            x.copy(y)

        def multTranspose(self, _, x, y):
            raise NotImplementedError

    unfinished = PETSc.Mat().createPython((N, N), Unfinished(), COMM).setUp()
    total = PETSc.Mat().createNest([[shell(mat(GRID))]], comm=COMM)
    total.assemble()
    for A in unfinished, total:
        assert certify(*system(A, pc="none"), k=2).guaranteed


def test_a_trust_region_that_ends_early_keeps_our_test_and_can_be_destroyed():
    ksp, b, x = system()
    A, snes = ksp.getOperators()[0], PETSc.SNES().create(COMM)
    snes.setType("newtontr")
    snes.setFunction(lambda snes, x, f: (A.mult(x, f), f.axpy(-1.0, b)), b.duplicate())
    snes.setJacobian(lambda *_: None, A)
    with stop_on_error(snes, error_tol=1e-3):
        snes.ksp.setTolerances(max_it=1)
        snes.setMaxKSPFailures(0)
        b.scale(1e-3)  # so that the step stays inside the region
        snes.solve(None, x)
    assert snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
    own = snes.ksp
    snes.destroy()
    gc.collect()
    assert own.getRefCount() == 1
    own.destroy()
