"""Tests that every rank runs together. ``test_ranks.py`` starts them under ``mpiexec``.

References come from SciPy, on a whole copy of each small matrix.
"""

import dolfinx_solver  # noqa: F401  (it must come before PETSc)

# isort: split
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

import calsolve
from calsolve.inference.priors.probe_law import LAST_SHARE
from calsolve.linalg.methods.stop import LOOKS
from calsolve.petsc import calibrate, certify, solve, stop_on_error
from calsolve.petsc.krylov import Krylov
from calsolve.petsc.partition import BLOCK, Partition
from petsc_support import (
    AREAS,
    COMM,
    DRIFT,
    GRID,
    MASS,
    NORMS,
    RHS,
    SENSORS,
    N,
    error,
    estimates,
    mat,
    shell,
    system,
    truncated,
    whole,
    with_options,
    with_preconditioner,
)
from support import RELEASED, broken, close, covers, follows


def test_every_released_name_remains():
    assert broken(calsolve.petsc, RELEASED["petsc"]) == []
    ksp, b, x = system()
    with stop_on_error(ksp, error_rtol=1e-3, outputs=mat(SENSORS)) as rule:
        ksp.solve(b, x)
    post = rule.posterior
    results = SimpleNamespace(rule=rule, posterior=post, calibration=post.calibration)
    assert broken(results, RELEASED["petsc results"]) == []


def test_draws_do_not_depend_on_the_split():
    n = 2 * BLOCK + 7
    edges = np.linspace(0, n, COMM.size + 1).astype(int)
    own = Partition(COMM, n, *edges[COMM.rank : COMM.rank + 2]).normal(3, "test")
    z = np.concatenate(COMM.allgather(own))
    assert np.array_equal(z, Partition(MPI.COMM_SELF, n, 0, n).normal(3, "test"))
    assert follows(z, scipy.stats.norm)
    assert len(set(z)) == n


@pytest.mark.parametrize("norm", NORMS)
def test_each_norm_is_estimated_and_stopped_on(norm):
    (options, gram), (ksp, b, x) = NORMS[norm], truncated(*system())
    ready = calibrate(ksp, k=128, **options())
    estimates(post := certify(ksp, b, x, calibration=ready), error(x, gram=gram))
    assert (post.norm, post.status) == (norm, "truncated")
    ksp.setTolerances(max_it=1000)
    post = solve(ksp, b, x, calibration=ready, error_rtol=1e-4)
    assert (post.status, post.guaranteed, ksp.is_converged) == ("converged", True, True)
    assert 1e-7 < error(x, gram=gram) / error(0 * x, gram=gram) <= 1e-4
    assert len(set(COMM.allgather(repr(post)))) == 1
    if norm == "outputs":
        close(whole(post.outputs), SENSORS @ whole(x))


def test_intervals_cover():
    ksp, b, x = truncated(*system(DRIFT, "gmres", "bjacobi"), 2)
    ends = [certify(ksp, b, x, seed=seed).error_interval(0.7) for seed in range(60)]
    size = error(x, DRIFT)
    assert covers([low <= size <= high for low, high in ends], 0.7)
    assert not covers([low <= 2 * size <= high for low, high in ends], 0.7)


def test_one_rank_gets_the_same_interval():
    spread, alone = (certify(*truncated(*system(comm=c)), seed=5) for c in (COMM, MPI.COMM_SELF))
    close(spread.error_interval(), alone.error_interval(), 1e-6)


@pytest.mark.parametrize(
    "solver",
    [
        *("cg gamg", "cg none", "minres jacobi", "pipecg jacobi", "richardson gamg"),
        *(
            "gmres gamg",
            "gmres asm",
            "gmres sor",
            "fgmres bjacobi",
            "bcgs bjacobi",
            "lgmres jacobi",
        ),
    ],
)
def test_any_solver_stops_on_the_error(solver):
    kind, pc = solver.split()
    A = DRIFT if "gmres" in kind or kind == "bcgs" else GRID
    ksp, b, x = system(A, kind, pc)
    post = solve(ksp, b, x, error_tol=1e-6, k=32)
    assert post.status == "converged"
    assert 1e-10 < error(x, A) <= 1e-6
    ready, steps = post.calibration, post.steps
    ksp.setTolerances(rtol=1e-30, max_it=steps * 7 // 8 - 1)
    assert solve(ksp, b, x, error_tol=1e-6, calibration=ready).status == "max_steps"


@pytest.mark.parametrize("kind", ["cg", "gmres", "bcgsl"])
@pytest.mark.parametrize(("confidence", "k"), [(0.95, 2), (0.999999, 3)])
def test_few_probes_stop_a_ksp_at_a_look_with_a_guarantee(kind, confidence, k):
    ksp, b, x = system(kind=kind)
    post = solve(ksp, b, x, error_tol=1e-6, confidence=confidence)
    assert (post.status, post.guaranteed, post.notes) == ("converged", True, ())
    assert (post.calibration.k, post.steps in LOOKS) == (k, True)
    assert error(x) <= post.error_bound(confidence) <= 1e-6


def test_new_probes_meet_a_tolerance_that_two_cannot_show():
    ksp, b, x = system(rhs=GRID @ np.round(100 * RHS))
    post = solve(ksp, b, x, error_rtol=1e-14)
    assert (post.status, post.guaranteed, ksp.is_converged) == ("converged", True, True)
    assert post._bar.law.share == LAST_SHARE
    assert np.linalg.norm(whole(x) - np.round(100 * RHS)) <= 1e-14 * x.norm()


@pytest.mark.parametrize(("name", "k"), [("probes", 2), ("radau", None)])
def test_a_calibration_that_is_too_rough_for_the_confidence_is_solved_again(name, k):
    ksp, b, x = system()
    for fit_for in 0.95, 0.999999:
        ready = calibrate(ksp, name, k=k, confidence=fit_for)
        post = solve(ksp, b, x, calibration=ready, error_tol=1e-5, confidence=0.999999)
        assert post.guaranteed
        assert post.error_bound(0.999999) <= 1e-5
        assert (post.calibration is ready) == (not post.notes) == (fit_for > 0.95)


def test_with_no_tolerance_the_ksp_stops_as_it_would():
    ksp, b, x = system()
    ksp.solve(b, x)
    steps = ksp.its
    post = solve(ksp, b, x, k=128)
    assert (post.status, post.steps) == ("converged", steps)
    estimates(post, error(x))


@pytest.mark.parametrize("norm", ["energy", "euclidean"])
@pytest.mark.parametrize("pc", ["jacobi", "gamg"])
def test_radau_holds_at_every_step(norm, pc):
    """A certificate is wrong once in 200, by a margin that would matter far less often."""
    ksp, b, x = system(pc=pc)
    ready, gram = calibrate(ksp, "radau", norm=norm), NORMS[norm][1]
    assert ready.products < calibrate(ksp).products / 2
    for steps in (1, 2, 5, 20, 60, 200):
        ksp.setTolerances(max_it=steps)
        post, size = solve(ksp, b, x, calibration=ready, error_tol=0), error(x, gram=gram)
        for one in post, certify(ksp, b, x, calibration=ready):
            low, high = one.error_interval()
            assert one.guaranteed
            assert low <= size <= high < 1000 * size + 1e-10
    assert solve(ksp, b, x, calibration=ready, error_rtol=1e-6).status == "converged"


def test_the_certificate_is_just_below_the_least_eigenvalue():
    least = np.linalg.eigvalsh(GRID.toarray() / GRID[0, 0])[0]
    assert least / 2 < calibrate(system()[0], "radau").bound.lambda_min <= least


def test_radau_refuses_what_it_cannot_bound():
    for message, (ksp, b, x) in {
        "A is not symmetric": system(DRIFT),
        "needs the type 'cg'": system(kind="gmres"),
        "preconditioner is not symmetric": with_preconditioner(system(), lambda r: r.cumsum()),
    }.items():
        with pytest.raises(ValueError, match=message):
            solve(ksp, b, x, calibration="radau", error_tol=1e-3)
    ready = calibrate(system()[0], "radau")
    with pytest.raises(ValueError, match="another preconditioner"):
        solve(*system(pc="none"), calibration=ready)
    indefinite = GRID - GRID[0, 0] / 4 * sp.eye_array(N)
    assert certify(*system(indefinite), calibration="radau").status == "uncertified"


def test_a_preconditioner_with_no_transpose():
    ksp, b, x = truncated(*with_preconditioner(system(DRIFT, "gmres"), lambda r: r / 4))
    estimates(certify(ksp, b, x, k=128), error(x, DRIFT))


def test_shell_matrices():
    for A, wrapped in (GRID, shell(mat(GRID))), (DRIFT, shell(mat(DRIFT), mat(DRIFT))):
        ksp, b, x = truncated(*system(wrapped, "gmres", "none"))
        estimates(certify(ksp, b, x, k=128), error(x, A))
    with pytest.raises(ValueError, match="multTranspose"):
        certify(*system(shell(mat(DRIFT)), "gmres", "none"))
    post = certify(*system(shell(mat(DRIFT), mat(GRID)), "gmres", "none"))
    assert (post.status, post.error_bound()) == ("uncertified", np.inf)
    assert "transpose disagree" in post.notes[0]


def test_a_nested_matrix_whose_split_preconditioner_has_no_transpose():
    blocks = [[DRIFT, 0.01 * sp.eye_array(N)], [None, GRID]]
    A = PETSc.Mat().createNest(
        [[x if x is None else mat(x) for x in row] for row in blocks], comm=COMM
    )
    A.assemble()
    ksp, b, x = system(A, "gmres", "fieldsplit", np.ones(2 * N))
    ksp.getPC().setFieldSplitIS(*zip("uv", A.getNestISs()[0], strict=True))
    ksp.getPC().setUp()
    parts = ksp.getPC().getFieldSplitSubKSP()
    with_preconditioner(parts, lambda r: r / 4)
    assert solve(ksp, b, x, error_tol=1e-6, k=32).status == "converged"
    halves = [
        np.concatenate(COMM.allgather(x.array_r[own.indices - x.owner_range[0]]))
        for own in A.getNestISs()[0]
    ]
    assert (
        np.linalg.norm(
            np.concatenate(halves) - spsolve(sp.block_array(blocks).tocsc(), np.ones(2 * N))
        )
        < 1e-6
    )


def test_ghosted_vectors_and_a_warm_start():
    ksp, plain, _ = system()
    b, x = (
        PETSc.Vec().createGhost([(plain.owner_range[1] + 1) % N], plain.getSizes(), comm=COMM)
        for _ in "bx"
    )
    plain.copy(b)
    ksp.setInitialGuessNonzero(True)
    post = solve(ksp, b, x, error_rtol=1e-6, k=32)
    assert error(x) <= 1e-6 * error(0 * x)
    assert solve(ksp, b, x, error_rtol=1e-5, calibration=post.calibration).steps == 0


def test_a_null_space():
    L, rhs = GRID - sp.diags_array(GRID.sum(axis=1)), RHS - RHS.mean()
    ksp, b, x = system(L, rhs=rhs)
    with pytest.warns(RuntimeWarning, match="may be singular"):
        assert calibrate(ksp, probe_steps=100).problem
    constants = PETSc.NullSpace().create(constant=True, comm=COMM)
    ksp.getOperators()[0].setNullSpace(constants)
    truncated(ksp, b, x)
    size = np.linalg.norm(np.linalg.pinv(L.toarray()) @ rhs - whole(x) + whole(x).mean())
    x.shift(1e3)  # which is no error
    b.shift(1e-3)  # nor is what no x can match
    estimates(certify(ksp, b, x, k=128), size)
    for ground, outcome in (1e-9, "larger than rounding"), (1e-2, "is not one"):
        ksp, b, x = system(L + sp.diags_array(ground * L[0, 0] * (np.arange(N) == 0)), rhs=rhs)
        ksp.getOperators()[0].setNullSpace(constants)
        try:
            post = certify(ksp, b, x)
        except ValueError as refusal:
            assert outcome in str(refusal)  # noqa: PT017
        else:
            assert not post.guaranteed
            assert outcome in repr(post)


def test_a_stored_calibration_does_not_vouch_for_a_later_null_space():
    L = GRID - sp.diags_array(GRID.sum(axis=1))
    ksp, b, x = system(L, rhs=RHS - RHS.mean())
    A, constants = ksp.getOperators()[0], PETSc.NullSpace().create(constant=True, comm=COMM)
    A.setNullSpace(constants)
    ready = calibrate(ksp)
    assert certify(ksp, b, x, calibration=ready).guaranteed
    A.setNullSpace(PETSc.NullSpace().create(vectors=[b / b.norm()], comm=COMM))
    with pytest.raises(ValueError, match="is not one"):
        certify(ksp, b, x, calibration=ready)
    A.setNullSpace(constants)
    A.shift(1e-9 * L[0, 0])
    with pytest.raises(ValueError, match="A has changed"):
        certify(ksp, b, x, calibration=ready)


def test_a_matrix_that_has_changed():
    ksp, b, x = system()
    ready, A = calibrate(ksp), ksp.getOperators()[0]
    A.scale(2.0)
    A.scale(0.5)
    assert certify(ksp, b, x, calibration=ready).guaranteed
    with stop_on_error(ksp, error_tol=1e-6, k=32) as rule:
        ksp.solve(b, x)
        first = rule.posterior.calibration
        ksp.solve(2 * b, x)
        assert rule.posterior.calibration is first
        A.shift(-0.01 * GRID[0, 0])
        ksp.solve(b, x)
        assert rule.posterior.calibration is not first
        assert error(x, GRID - 0.01 * GRID[0, 0] * sp.eye_array(N)) < 1e-6
    with pytest.raises(ValueError, match="A has changed"):
        certify(ksp, b, x, calibration=ready)
    with (
        pytest.raises(ValueError, match="A has changed"),
        stop_on_error(ksp, calibration=ready, error_tol=1.0),
    ):
        ksp.solve(b, x)
    ksp.solve(b, x)
    assert ksp.is_converged


@pytest.mark.parametrize("kind", ["cg", "gmres"])
def test_a_tolerance_below_rounding_ends_and_is_not_met(kind):
    ksp, b, x = system(kind=kind, pc="bjacobi")
    post = solve(ksp, b, x, error_rtol=1e-19)
    assert post.status in ("rounding_floor", "breakdown")
    assert post.steps < 500
    assert ksp.is_diverged


def test_bad_input_is_named():
    ksp, b, x = system()
    line = sp.diags_array(
        [-np.ones(N - 1), np.r_[1, np.full(N - 2, 2), 1], -np.ones(N - 1)], offsets=[-1, 0, 1]
    )
    for message, options in {
        "symmetric M": {"norm": mat(DRIFT)},
        "M is indefinite": {"norm": mat(GRID - GRID[0, 0] / 4 * sp.eye_array(N))},
        "M is singular": {"norm": mat(line)},
        "wrong size": {"norm": mat(sp.eye_array(N + 1))},
        "all zeros": {"outputs": mat(0 * SENSORS)},
        "must be a PETSc Mat": {"norm": MASS},
        "not for another norm": {"norm": mat(MASS), "calibration": calibrate(ksp)},
        "differs from yours": {
            "norm": mat(2 * MASS),
            "calibration": calibrate(ksp, norm=mat(MASS)),
        },
        "'probes', 'radau', or": {"calibration": calsolve.calibrate(GRID)},
        "error_tol must be": {"error_tol": -1},
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            solve(ksp, b, x, **options)
    for theirs in ksp, ksp.getOperators()[0]:
        with pytest.raises(TypeError, match=r"calsolve\.petsc"):
            calsolve.solve(theirs, b)
    with pytest.raises(TypeError, match=r"calsolve\.petsc"):
        calsolve.solve(GRID, RHS, calibration=calibrate(ksp))


def test_an_error_on_one_rank_is_raised_on_all():
    ksp, b, x = system()
    is_last = COMM.rank == COMM.size - 1
    with pytest.raises(ValueError, match="k must be"):
        calibrate(ksp, k=-1 if is_last else 8)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="same on every rank"):
            calibrate(ksp, seed=COMM.rank)
    b.array[-1] = np.nan if is_last else 1.0
    with pytest.raises(ValueError, match=rf"b\[{N - 1}\] is not finite"):
        solve(ksp, b, x)
    calls = []

    def tiring(r):
        calls.append(1)
        return r / (1 - (is_last and len(calls) > 9)) ** -1

    with pytest.raises(ZeroDivisionError):
        calibrate(with_preconditioner(system(), tiring)[0])


@pytest.mark.parametrize("name", ["probes", "radau"])
def test_a_file_serves_any_number_of_ranks(name):
    """``test_ranks.py`` runs the counts in turn, so each loads what those before it saved."""
    folder, (ksp, b, x) = Path(os.environ["SAVED"]), truncated(*system())
    options = {"outputs": mat(SENSORS)} if name == "probes" else {}
    ready = calibrate(ksp, name, **options)
    calsolve.save(ready, folder / f"{name}-{COMM.size}.nc")
    for path in sorted(folder.glob(f"{name}-*.nc")):
        post = certify(ksp, b, x, calibration=(back := calsolve.load(path)))
        close(post.error_interval(), certify(ksp, b, x, calibration=ready).error_interval(), 1e-4)
        assert post.guaranteed
    if options:
        with pytest.raises(ValueError, match="Pass it again"):
            solve(ksp, b, x, calibration=back, error_rtol=0.1)
    with pytest.raises(ValueError, match="is a folder"):
        calsolve.save(ready, folder)


def test_a_solve_imports_nothing_heavy():
    code = "import dolfinx_solver, calsolve.petsc, sys; assert 'jax' not in sys.modules"
    if COMM.size == 1:
        outside_mpiexec = {
            name: os.environ[name] for name in ("PATH", "HOME", "PYTHONPATH") if name in os.environ
        }
        subprocess.run([sys.executable, "-c", code], check=True, env=outside_mpiexec)


def test_solves_that_take_one_step():
    ksp, b, x = truncated(*system())
    lumped = sp.diags_array(AREAS)
    estimates(certify(ksp, b, x, norm=mat(lumped), k=128), error(x, gram=lumped))
    post = solve(*system(lumped), calibration="radau", error_rtol=1e-8)
    assert (post.status, post.steps) == ("converged", 1)
    assert 0.8 < post.calibration.bound.lambda_min < 1


@pytest.mark.parametrize("kind", ["newtonls", "newtontr"])
def test_inside_a_newton_method(kind):
    ksp, b, x = system()
    A, snes = ksp.getOperators()[0], PETSc.SNES().create(COMM)
    snes.setType(kind)
    snes.setFunction(lambda snes, x, f: (A.mult(x, f), f.axpy(-1.0, b)), b.duplicate())
    snes.setJacobian(lambda *_: None, A)
    with stop_on_error(snes, error_rtol=1e-3) as rule:
        snes.solve(None, x)
    assert snes.is_converged
    assert rule.posterior.status == "converged"
    snes.solve(None, 0 * x)
    snes.setUseEW(True)
    with pytest.raises(ValueError, match="snes_ksp_ew"), stop_on_error(snes, error_tol=1.0):
        pass


def test_solves_that_the_rule_cannot_follow_are_refused():
    for kind, pc in ("fbcgs", "jacobi"), ("cg", "eisenstat"):
        with pytest.raises(ValueError, match="does not show its iterate"):
            solve(*system(kind=kind, pc=pc), error_tol=1e-3)
    ksp, b, x = system(DRIFT, "gmres")
    with pytest.raises(ValueError, match="transpose of A"), stop_on_error(ksp, error_tol=1e-6):
        ksp.solveTranspose(b, x)
    b.scale(2.0)  # which fails if b was left locked
    if COMM.size > 1:
        both = calibrate(ksp), calibrate(ksp, seed=1)
        with pytest.raises(ValueError, match="same on every rank"):
            certify(ksp, b, x, calibration=both[COMM.rank > 0])
    if PETSc.Sys.getVersion() < (3, 26):  # which has no such option
        with pytest.raises(ValueError, match="another system"):
            certify(with_options(ksp, "-ksp_diagonal_scale"), b, x)


def test_files_of_format_3_open():
    """A release saved these, and gave these bounds. Never make them again."""
    ksp, b, x = truncated(*system())
    folder = Path(__file__).with_name("saved")
    outputs = calsolve.load(folder / "petsc-outputs-format3.nc", outputs=mat(SENSORS))
    close(certify(ksp, b, x, calibration=outputs).error_bound(), 12.771174768539938)
    radau = calsolve.load(folder / "petsc-radau-format3.nc")
    close(certify(ksp, b, x, calibration=radau).error_bound(), 15.938090589445524)


def test_arrays_that_change_behind_petscs_back():
    S = GRID.copy()
    arrays = S.indptr.astype("i"), S.indices.astype("i"), S.data
    A = PETSc.Mat().createAIJWithArrays(S.shape, arrays, comm=PETSc.COMM_SELF)
    ksp, b, x = truncated(*system(A, comm=MPI.COMM_SELF))
    ready = calibrate(ksp)
    S.data *= 1e-3
    with pytest.raises(ValueError, match="A has changed"):
        certify(ksp, b, x, calibration=ready)


def test_a_calibration_outlives_its_solver():
    comm = COMM.Split(COMM.rank > 0)
    ksp, b, x = system(comm=comm)
    A, ready = ksp.getOperators()[0], calibrate(ksp)
    path = Path(os.environ["SAVED"]) / f"orphan-{COMM.rank > 0}.nc"
    for owned in ksp, A, b, x:
        owned.destroy()
    comm.Free()
    calsolve.save(ready, path)
    assert calsolve.load(path).allowed == ready.allowed


def test_the_rows_of_a_file_do_not_count_against_one_ranks_memory(monkeypatch):
    calsolve.save(calibrate(system()[0], k=64), path := Path(os.environ["SAVED"]) / "large.nc")
    monkeypatch.setattr("calsolve.io.formats.contents.memory_limit", lambda: path.stat().st_size)
    assert certify(*truncated(*system()), calibration=calsolve.load(path)).guaranteed


def test_probes_go_on_when_the_residual_of_their_solver_has_drifted():
    rows = Partition(MPI.COMM_SELF, N, 0, N)
    solver = Krylov("gmres", rows, lambda v: GRID @ v, lambda r: AREAS**0.5 * r, N)
    assert solver.solve(RHS, 0.04, 1000).residual_norm > 0.05
    assert solver.refine(RHS, 0.04, 0.05, 1000).residual_norm <= 0.05


def test_probes_are_solved_if_the_users_ksp_can_solve_them():
    """The residual of a cyclic shift stands still until GMRES has taken n steps."""
    shift = sp.csr_array(np.roll(np.eye(N), 1, axis=0))
    ksp, b, x = system(shell(mat(shift), mat(shift)), "gmres", "none")
    with pytest.warns(RuntimeWarning, match="may be singular"):
        calibrate(truncated(ksp, b, x)[0], k=2)
    ksp, b, x = system(ksp.getOperators()[0], "gmres", "none")
    ksp.setGMRESRestart(N)
    assert calibrate(ksp, k=2).problem is None


def test_a_matsolve_leaves_no_stale_result():
    ksp, b, x = system(kind="preonly", pc="lu", comm=MPI.COMM_SELF)
    B = PETSc.Mat().createDense((N, 2), array=np.ones((N, 2)), comm=PETSc.COMM_SELF)
    with stop_on_error(ksp, error_rtol=1e-6) as rule:
        ksp.solve(b, x)
        assert rule.posterior.status == "converged"
        x.scale(2.0)
        ksp.matSolve(B, B.duplicate())
        with pytest.raises(ValueError, match="matSolve"):
            _ = rule.posterior


def test_bddc_serves_the_calibration_in_a_block():
    """Each rank has a strip of square elements. BDDC is another map while its KSP is solving."""
    side = 6
    nodes = np.arange((side + 1) ** 2, dtype="i").reshape(side + 1, side + 1)
    numbering = PETSc.LGMap().create(nodes.ravel() + COMM.rank * side * (side + 1), comm=COMM)
    n = (side * COMM.size + 1) * (side + 1)
    A = PETSc.Mat().createIS((n, n), lgmapr=numbering, lgmapc=numbering, comm=COMM).setUp()
    for i, j in np.ndindex(side, side):
        corners = nodes[i : i + 2, j : j + 2].ravel()
        A.setValuesLocal(corners, corners, (1 + i + COMM.rank) * (4.1 * np.eye(4) - 1), addv=True)
    A.assemble()
    ksp, b, x = system(A, pc="bddc")
    ksp.setInitialGuessNonzero(True)
    outside = solve(ksp, b, x, error_tol=1e-6, calibration="radau")
    x.set(0.0)
    with stop_on_error(ksp, error_tol=1e-6, calibration="radau") as rule:
        ksp.solve(b, x)
    assert (rule.posterior.status, rule.posterior.steps) == ("converged", outside.steps)
    close(rule.posterior.error_bound(), outside.error_bound(), 1e-3)


def test_bddc_from_a_guess_takes_no_relative_tolerance():
    ksp, b, x = system(pc="bddc")
    ksp.setInitialGuessNonzero(True)
    with pytest.raises(ValueError, match="solves for a correction"):
        solve(ksp, b, x, error_rtol=1e-3)
    with pytest.raises(ValueError, match="correction"), stop_on_error(ksp, error_rtol=1e-3):
        pass


def test_a_ksp_that_ends_too_early_by_itself_reports_that_it_diverged():
    ksp, b, x = system(kind="minres")
    post = solve(with_options(ksp, "-ksp_minres_qlp -ksp_rtol 1e-2"), b, x, error_rtol=1e-9)
    assert (post.status, ksp.is_diverged) == ("stagnated", True)


def test_destroyed_objects_are_named():
    ksp, b, x = system()
    with pytest.raises(ValueError, match="M has not been created, or has been destroyed"):
        solve(ksp, b, x, norm=mat(MASS).destroy())
    with pytest.raises(ValueError, match="b has not been created, or has been destroyed"):
        solve(ksp, b.destroy(), x)
