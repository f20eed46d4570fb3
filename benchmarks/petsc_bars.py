"""Error bars for PETSc on DOLFINx problems. Prints the tables of docs/petsc.md.

    mpiexec -n RANKS python benchmarks/petsc_bars.py coverage|first|newton|time|memory [--trials N]

Run it in the environment that `make test-petsc` makes.
"""

import dolfinx_solver  # noqa: F401  (it must come before PETSc)

# isort: split
import argparse
import contextlib
import ctypes
import functools
import time
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem, assemble_matrix
from mpi4py import MPI
from petsc4py import PETSc
from timing import row

import calsolve.petsc

COMM = MPI.COMM_WORLD
TOLERANCES = (1e-2, 1e-4, 1e-6)


def assembled(form: Any, V: Any, value: Any) -> PETSc.Mat:
    """The matrix, with the unknowns on the face x = 0 held fixed."""
    facet = V.mesh.topology.dim - 1
    face = mesh.locate_entities_boundary(V.mesh, facet, lambda x: np.isclose(x[0], 0.0))
    fixed = fem.dirichletbc(value, fem.locate_dofs_topological(V, facet, face), V)
    A = assemble_matrix(fem.form(form), bcs=[fixed])
    A.assemble()
    A.setAttr("space", V)  # the matrix uses the mesh's communicator, which must outlive it
    return A


def scalar(cells: int, contrast: float, wind: float = 0.0) -> PETSc.Mat:
    """Diffusion through a medium with inclusions, and convection."""
    domain = mesh.create_unit_square(COMM, cells, cells)
    V, k = (fem.functionspace(domain, kind) for kind in (("Lagrange", 1), ("DG", 0)))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(k)
    k.interpolate(lambda x: 1 + (contrast - 1) * (np.sin(25 * x[0]) * np.sin(25 * x[1]) > 0.5))
    form = k * ufl.inner(ufl.grad(u), ufl.grad(v)) + wind * (u.dx(0) + u.dx(1) / 2) * v
    return assembled(form * ufl.dx, V, 0.0)


def elasticity() -> PETSc.Mat:
    domain = mesh.create_box(COMM, [[0, 0, 0], [4, 1, 1]], [20, 5, 5])
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return assembled((2 * strains + 1.5 * ufl.div(u) * ufl.div(v)) * ufl.dx, V, np.zeros(3))


def solver(A: PETSc.Mat, kind: str, pc: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(A)
    ksp.setType(kind)
    ksp.getPC().setType(pc)
    ksp.setFromOptions()
    return ksp


def oracle(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, exact: PETSc.Vec, limit: float) -> int:
    """Stop the KSP at the first step whose true error is within the limit."""
    work = x.duplicate()

    def test(ksp: PETSc.KSP, steps: int, size: float) -> int:
        ksp.buildSolution(work).axpy(-1.0, exact)
        ksp.setResidualNorm(0.0)  # as the rule does, so that GMRES goes on past a restart
        return 3 * (work.norm() <= limit)

    ksp.setConvergenceTest(test)
    ksp.solve(b, x)
    ksp.setConvergenceTest(None)
    work.destroy()
    return ksp.getIterationNumber()


def coverage(trials: int) -> None:
    """Each trial has new probes and a new load, and asks for one of three accuracies."""
    cases = {
        "diffusion, contrast 1e6": (scalar(64, 1e6), "cg", "gamg"),
        "the same": (scalar(64, 1e6), "gmres", "gamg"),
        "elasticity": (elasticity(), "cg", "bjacobi"),
        "convection–diffusion": (scalar(64, 1.0, 60.0), "gmres", "bjacobi"),
    }
    PETSc.Options()["pc_gamg_threshold"] = 0.01  # so that aggregates keep to one material
    for name, (A, kind, pc) in cases.items():
        ksp, direct, table = solver(A, kind, pc), solver(A, "preonly", "lu"), []
        (x, b), (exact, work) = A.createVecs(), A.createVecs()
        for seed in range(trials):
            rng = np.random.default_rng([seed, COMM.rank])
            b.setArray(rng.standard_normal(b.getLocalSize()) + seed % 2)
            direct.solve(b, exact)
            limit = TOLERANCES[seed % 3] * exact.norm()
            ready = calsolve.petsc.calibrate(ksp, seed=seed)

            def error() -> float:
                work.waxpy(-1.0, x, exact)  # noqa: B023
                return work.norm()  # noqa: B023

            best = oracle(ksp, b, x, exact, limit)
            low, high = calsolve.petsc.certify(ksp, b, x, calibration=ready).error_interval(0.9)
            held = low <= error() <= high
            post = calsolve.petsc.solve(ksp, b, x, calibration=ready, error_tol=limit)
            table.append(
                [held, post.status.ok and error() <= limit, post.steps, best, ready.products]
            )
        held, met, steps, best, products = np.transpose(table)
        cost = products.mean() / steps[2::3].mean()
        if COMM.rank == 0:
            cells = held.mean(), f"{met.mean():.3f}", np.mean(steps / best), f"{cost:.1f}"
            row(name, f"{b.getSize():,}", f"{kind}, {pc}", COMM.size, *cells)


def cycles() -> int:
    """How often any multigrid preconditioner has been applied, by its coarsest solves."""
    events = PETSc.Log.Event("MatSolve"), PETSc.Log.Event("MatSolveTranspos")
    return sum(int(event.getPerfInfo()["count"]) for event in events)


def first_solve(trials: int) -> None:
    """GAMG's cycles for a solve to 1e-6, with its probes and checks, over the oracle's."""
    PETSc.Log.begin()
    PETSc.Options()["pc_gamg_threshold"] = 0.01
    cases = {
        "Poisson": (scalar(128, 1.0), "cg"),
        "diffusion, contrast 1e3": (scalar(64, 1e3), "cg"),
        "diffusion, contrast 1e6": (scalar(64, 1e6), "cg"),
        "the same": (scalar(64, 1e6), "gmres"),
        "elasticity": (elasticity(), "cg"),
    }
    for name, (A, kind) in cases.items():
        ksp, direct, table = solver(A, kind, "gamg"), solver(A, "preonly", "lu"), []
        (x, b), exact = A.createVecs(), A.createVecRight()
        for seed in range(10):
            rng = np.random.default_rng([seed, COMM.rank])
            b.setArray(rng.standard_normal(b.getLocalSize()) + seed % 2)
            direct.solve(b, exact)
            ksp.setUp()
            counts = [cycles()]
            oracle(ksp, b, x, exact, 1e-6 * exact.norm())
            for k in (None, 8):
                counts.append(cycles())
                assert calsolve.petsc.solve(ksp, b, x, error_rtol=1e-6, k=k, seed=seed).guaranteed
            best, *ours = np.diff([*counts, cycles()])
            table.append([best, *np.array(ours) / best])
        if COMM.rank == 0:
            row(name, kind, *np.median(table, axis=0))


def newton(trials: int) -> None:
    """A SNES for −∇·(1 + u²)∇u = 10, with `error_rtol` in place of the same `ksp_rtol`."""
    PETSc.Log.begin()
    V = fem.functionspace(domain := mesh.create_unit_square(COMM, 200, 200), ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    face = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0.0))
    problem = NonlinearProblem(
        ((1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 10 * v) * ufl.dx,
        u,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, face), V)],
        petsc_options_prefix="newton_",
        petsc_options={"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-6},
    )

    def work(block: Any) -> Any:
        u.x.array[:] = 0
        before = np.array([cycles(), time.perf_counter()])
        with block:
            problem.solve()
        assert problem.solver.getConvergedReason() > 0
        return [cycles(), time.perf_counter()] - before

    work(contextlib.nullcontext())
    for k in (None, 8):
        rule = functools.partial(calsolve.petsc.stop_on_error, problem.solver, error_rtol=1e-6, k=k)
        found = np.median([work(rule()) / work(contextlib.nullcontext()) for _ in range(3)], axis=0)
        if COMM.rank == 0:
            row(f"k = {k or 'default'}", "cycles and time over the plain solve's", *found)


def large() -> tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]:
    A = scalar(1000, 1.0)
    ksp, (x, b) = solver(A, "cg", "gamg"), A.createVecs()
    b.set(1.0)
    ksp.solve(b, x)
    return ksp, b, x


def step_time(trials: int) -> None:
    """A whole call with a stored calibration, over the bare KSP for as many steps."""
    ksp, b, x = large()
    for name in ("probes", "radau"):
        start = time.perf_counter()
        ready, ratios = calsolve.petsc.calibrate(ksp, name), []
        making = time.perf_counter() - start
        for _ in range(5):
            ksp.setTolerances(max_it=10_000)
            start = time.perf_counter()
            post = calsolve.petsc.solve(ksp, b, x, calibration=ready, error_rtol=1e-8)
            middle = time.perf_counter()
            ksp.setTolerances(rtol=1e-30, max_it=post.steps)
            ksp.solve(b, x)
            ratios.append((middle - start) / (bare := time.perf_counter() - middle))
        if COMM.rank == 0:
            row(name, COMM.size, post.status, post.steps, float(np.median(ratios)), making / bare)


def memory(trials: int) -> None:
    """The peak resident memory beyond that of the user's own solve, on the rank that adds most."""

    def resident(field: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field))

    ksp, b, x = large()
    ctypes.CDLL(None).malloc_trim(0)  # or we would be given what the assembly has freed
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = resident("VmRSS")
    calsolve.petsc.solve(ksp, b, x, error_rtol=1e-4)
    added = COMM.allreduce(resident("VmHWM") - before, op=MPI.MAX)
    if COMM.rank == 0:
        row(COMM.size, f"{added / 1024:.0f} MiB")


if __name__ == "__main__":
    sections = {
        "coverage": coverage,
        "first": first_solve,
        "newton": newton,
        "time": step_time,
        "memory": memory,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=sections)
    parser.add_argument("--trials", type=int, default=200)
    options = parser.parse_args()
    sections[options.section](options.trials)
