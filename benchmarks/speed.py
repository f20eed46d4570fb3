"""Speed, as ratios to a peer in the same run. Prints the tables of docs/performance.md.

    python benchmarks/speed.py [SECTION ...] [--matrices FOLDER] [--only NAME ...]

Two of the matrices need scikit-fem. Eigen's CG is timed if g++ and Eigen's headers are installed,
as by Debian's libeigen3-dev.
"""

import argparse
import ctypes
import functools
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matrices
import numpy as np
import scipy.sparse
import scipy.sparse.linalg as spla
from timing import Work, ratios, row, seconds, settled_seconds

import calsolve
import calsolve.scipy
from calsolve import linalg

RTOL, MOST_STEPS = 1e-6, 5000
Options = argparse.Namespace


def systems(options: Options) -> Iterator[tuple[str, Any, Any]]:
    for name, make in matrices.definite(options.matrices).items():
        if name in (options.only or [name]):
            A = matrices.csr(make())
            yield name, A, noise(A.shape[0])


def noise(*shape: int) -> Any:
    return np.random.default_rng(0).standard_normal(shape)


def ours(A: Any, b: Any, new: bool = False, **options: Any) -> Work:
    """A solve and its interval. A ``new`` matrix is another object, so nothing of it is kept."""

    def work() -> Any:
        matrix = A if not new else A.view() if isinstance(A, np.ndarray) else type(A)(A)
        post = calsolve.solve(matrix, b, **{"rtol": RTOL, "steps": MOST_STEPS} | options)
        assert np.all(np.isfinite(post.error_interval())), post
        assert post.status.ok or post.steps == MOST_STEPS, post
        return post

    if len(b) < 500_000:  # the first in a process compiles kernels, which `process` measures
        work()
    return work


def scipy_cg(A: Any, b: Any, preconditioner: str | None = None) -> Work:
    diagonal = preconditioner and 1 / A.diagonal()
    M = preconditioner and spla.LinearOperator(A.shape, lambda r: diagonal * r, dtype=float)
    return functools.partial(spla.cg, A, b, rtol=RTOL, maxiter=MOST_STEPS, M=M)


@functools.cache
def eigen_library() -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        flags = shlex.split("-O3 -march=native -DNDEBUG -fopenmp -shared -fPIC")
        flags.append("-I/usr/include/eigen3")
        source, library = Path(__file__).with_name("eigen_cg.cpp"), Path(scratch, "cg.so")
        try:
            subprocess.run(["g++", *flags, source, "-o", library], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        return ctypes.CDLL(str(library))


def eigen_cg(A: Any, b: Any, preconditioner: str | None) -> Work:
    def work() -> None:
        arrays = [array.ctypes for array in (A.indptr, A.indices, A.data, b, np.empty_like(b))]
        eigen_library().cg(len(b), *arrays, ctypes.c_double(RTOL), MOST_STEPS, bool(preconditioner))

    return work


def stored(options: Options) -> None:
    row("matrix", "n", "entries", "preconditioner", "SciPy, ms", "/ SciPy", "/ Eigen")
    for name, A, b in systems(options):
        probes = calsolve.calibrate(A)
        for M in (None, "jacobi"):
            mine = ours(A, b, calibration=probes, preconditioner=M)
            eigen = [eigen_cg(A, b, M)] if eigen_library() else []
            time, (to_scipy, *others) = ratios(scipy_cg(A, b, M), mine, *eigen)
            times = 1e3 * time, to_scipy, to_scipy / others[0] if others else "–"
            row(name, len(b), A.nnz, M or "none", *times)


def new(options: Options) -> None:
    """Both use Jacobi's preconditioner where CG does not converge without one."""
    row("matrix", "new matrix", "with radau", "eight right-hand sides", "first / later")
    for name, A, b in systems(options):
        M = "jacobi" if name == "bcsstk18" else None
        fresh = ours(A, b, True, preconditioner=M)
        radau = ours(A, b, True, preconditioner=M, calibration="radau")
        block = ours(A, noise(len(b), 8), preconditioner=M, calibration=calsolve.calibrate(A))
        unseen = A[1:, 1:], b[1:]
        first = settled_seconds(
            lambda x=unseen, M=M: calsolve.solve(*x, rtol=RTOL, preconditioner=M), 0
        )
        later = settled_seconds(ours(*unseen, True, preconditioner=M))
        row(name, *ratios(scipy_cg(A, b, M), fresh, radau, block)[1], first / later)


def dense(options: Options) -> None:
    A = matrices.kernel_matrix()
    fresh = ours(A, b := noise(len(A)), True)
    time, both = ratios(scipy_cg(A, b), fresh, ours(A, b, calibration=fresh().calibration))
    row("dense", "steps", "SciPy, ms", "new matrix", "stored probes")
    row("n = 3,000", fresh().steps, 1e3 * time, *both)


def methods(options: Options) -> None:
    """Equal numbers of steps, since SciPy's MINRES stops by another rule. GMRES restarts at 20."""
    row("matrix", "GMRES", "MINRES", "BiCGStab")
    convection = matrices.csr(linalg.convection_diffusion(300))
    for name, A, b in [*systems(options), ("convection300", convection, noise(300**2))]:
        probes, cells = calsolve.calibrate(A), []
        for method, extra in (("gmres", {"restart": 20}), ("minres", {}), ("bicgstab", {})):
            if method == "minres" and A is convection:
                cells.append("–")
                continue
            limit = {"steps": 200, "rtol": None}
            reached = calsolve.solve(
                A, b, method=method, calibration=probes, rtol=RTOL, steps=200, **extra
            )
            limit["steps"] = steps = reached.steps
            cycles = (
                {"restart": min(steps, 20), "maxiter": max(steps // 20, 1)}
                if extra
                else {"maxiter": steps}
            )
            limit["steps"] = cycles["maxiter"] * cycles.get("restart", 1)
            theirs = functools.partial(getattr(spla, method), A, b, rtol=0, **cycles)
            cells += ratios(
                theirs, ours(A, b, method=method, calibration=probes, **limit, **extra)
            )[1]
        row(name, *cells)


def drop_in(options: Options) -> None:
    """``calsolve.scipy`` over SciPy, with the same arguments and a matrix that is new to us.

    MINRES takes SciPy's number of steps, since SciPy's stops sooner by another rule. GMRES gets at
    most 50 cycles.
    """
    row("matrix", "cg", "minres", "gmres", "bicgstab", "cg, a known matrix")
    for name, A, b in systems(options):
        counted: list[None] = []
        spla.minres(
            A, b, rtol=1e-9, maxiter=MOST_STEPS, callback=lambda x, to=counted: to.append(None)
        )
        cells = []
        for method, how in {
            "cg": {"rtol": RTOL, "maxiter": MOST_STEPS},
            "minres": {"rtol": 0.0, "maxiter": len(counted)},
            "gmres": {"rtol": RTOL, "maxiter": 50},
            "bicgstab": {"rtol": RTOL, "maxiter": MOST_STEPS},
        }.items():
            theirs, mine = (
                functools.partial(getattr(module, method), b=b, **how)
                for module in (spla, calsolve.scipy)
            )
            mine(A)
            jobs = [lambda mine=mine, A=A: mine(type(A)(A))]
            jobs += [functools.partial(mine, A)] if method == "cg" else []
            cells.append(ratios(functools.partial(theirs, A), *jobs, rounds=3)[1])
        row(name, *(cell[0] for cell in cells), cells[0][1])


def preconditioners() -> Iterator[tuple[str, Any, Any, dict[str, Any], Any]]:
    """A name, a matrix, its preconditioner, the method's options, and SciPy's like solver."""
    import pyamg

    A, C = (matrices.csr(make(300)) for make in (linalg.poisson, linalg.convection_diffusion))
    yield "PyAMG, CG", A, pyamg.smoothed_aggregation_solver(A).aspreconditioner(), {}, spla.cg
    ilu = spla.spilu(C.tocsc(), drop_tol=1e-3)
    yield "ILU, BiCGStab", C, ilu, {"method": "bicgstab"}, spla.bicgstab


def preconditioned(options: Options) -> None:
    """To 1e-8, on a 300 × 300 grid. The first call is the first with that preconditioner."""
    row("preconditioner", "SciPy, ms", "stored probes", "new matrix", "new, radau", "first / later")
    for name, A, M, how, peer in preconditioners():
        b, probes = noise(A.shape[0]), calsolve.calibrate(A)
        how |= {"rtol": 1e-8, "preconditioner": M}
        first = settled_seconds(
            functools.partial(calsolve.solve, A, b, calibration=probes, **how), 0
        )
        jobs = [ours(A, b, calibration=probes, **how), ours(A, b, True, **how)]
        jobs += [ours(A, b, True, calibration="radau", **how)] if peer is spla.cg else []
        theirs = spla.LinearOperator(A.shape, M.solve) if hasattr(M, "solve") else M
        time, found = ratios(functools.partial(peer, A, b, rtol=1e-8, M=theirs), *jobs)
        row(name, 1e3 * time, *[*found, "–"][:3], first / settled_seconds(jobs[0], 1))


def complex_systems(options: Options) -> None:
    """200 steps on a 300 × 300 grid, in a magnetic field for CG and else with damped waves."""
    L = matrices.csr(linalg.poisson(300))
    upper, identity = scipy.sparse.triu(L, 1) * np.exp(0.1j), scipy.sparse.eye_array(300**2)
    magnetic, helmholtz = upper + upper.conj().T + 4 * identity, L - (0.05 + 0.02j) * identity
    b = noise(300**2, 2) @ [1, 1j]
    row("complex", "SciPy, ms", "stored probes")
    for method, A, own, theirs in (
        ("cg", magnetic.tocsr(), {}, {"maxiter": 200}),
        ("bicgstab", helmholtz.tocsr(), {}, {"maxiter": 200}),
        ("gmres", helmholtz.tocsr(), {"restart": 20}, {"restart": 20, "maxiter": 10}),
    ):
        probes = calsolve.calibrate(A, probe_solver=spla.splu(A.tocsc()))
        mine = ours(A, b, method=method, steps=200, rtol=None, calibration=probes, **own)
        time, found = ratios(functools.partial(getattr(spla, method), A, b, rtol=0, **theirs), mine)
        row(method, 1e3 * time, *found)


def busy(options: Options) -> None:
    """SciPy gets one BLAS thread, since a second would slow it many times over."""
    from threadpoolctl import ThreadpoolController

    alone = ThreadpoolController().wrap(limits=1)
    row("matrix, with one core busy", "stored probes", "new matrix")
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
        try:
            for name, A, b in systems(options):
                fresh = ours(A, b, True, preconditioner="jacobi")
                mine = ours(A, b, preconditioner="jacobi", calibration=fresh().calibration)
                row(name, *ratios(alone(scipy_cg(A, b, "jacobi")), mine, fresh)[1])
        finally:
            neighbour.kill()


def bandwidth(options: Options) -> None:
    """A step must read five diagonals, and read or write a vector ten times."""
    from concurrent.futures import ThreadPoolExecutor

    halves = np.ones((2, 50_000_000))
    with ThreadPoolExecutor(2) as pool:
        scale = functools.partial(
            pool.map, lambda half: np.multiply(half, 1.0001, out=half), halves
        )
        peak = 2 * halves.nbytes / min(seconds(lambda: list(scale())) for _ in range(10))
    row("n", "CG, GB/s", "two threads scaling 800 MB in place, GB/s", "share")
    for side in (1000, 3163):
        A = matrices.csr(linalg.poisson(side))
        b = noise(side**2)
        bound = calsolve.calibrate(A, "radau", lambda_min=1e-7)
        work = ours(A, b, steps=500, rtol=None, calibration=bound)
        moved = 500 * 15 * b.nbytes
        reached = moved / float(np.median([seconds(work) for _ in range(3)]))
        row(len(b), reached / 1e9, peak / 1e9, reached / peak)


OURS = """import sys, numpy as np, calsolve
A = calsolve.read_matrix(sys.argv[1])
post = calsolve.solve(A, np.ones(A.shape[0]), rtol=1e-6, preconditioner="jacobi")
assert post.status.ok and post.error_bound() < np.inf"""
THEIRS = """import sys, numpy as np, scipy.io, scipy.sparse.linalg as spla
A = scipy.io.mmread(sys.argv[1]).tocsr()
diagonal = 1 / A.diagonal()
M = spla.LinearOperator(A.shape, lambda r: diagonal * r)
assert spla.cg(A, np.ones(A.shape[0]), rtol=1e-6, M=M)[1] == 0"""


def process(options: Options) -> None:
    """calsolve keeps nothing on disk for this, so only Python's own cache can be cold."""
    for path in options.matrices.glob("bcsstk18.*") if options.matrices else ():
        theirs, mine, command = (
            functools.partial(subprocess.check_output, [sys.executable, *words, path])
            for words in (
                ("-c", THEIRS),
                ("-c", OURS),
                ("-m", "calsolve", "solve", "--preconditioner=jacobi", "--rtol=1e-6"),
            )
        )
        time, both = ratios(theirs, mine, command, rounds=9)
        with tempfile.TemporaryDirectory() as empty:
            cold = seconds(functools.partial(mine, env=os.environ | {"PYTHONPYCACHEPREFIX": empty}))
        row("SciPy's process, s", "a script", "the command", "a script with no bytecode, s")
        row(time, *both, cold)


def one_system_in_numpy(A: Any, x: Any, m: int, galerkin: bool) -> float:
    """The body of Algorithm 3's loop, with an orthonormal Krylov basis."""
    b = A @ x
    V = np.empty((m, len(b)))
    V[0] = b / np.linalg.norm(b)
    for j in range(1, m):
        w = A @ V[j - 1]
        for _ in range(2):
            w -= V[:j] @ w @ V[:j]
        V[j] = w / np.linalg.norm(w)
    AV = V @ A
    W = V if galerkin else AV
    e = x - np.linalg.solve(W @ AV.T, W @ b) @ V
    return float(e @ e)


def study(options: Options) -> None:
    """The loop is timed on every tenth matrix."""
    import jax

    from calsolve.inference.studies import ensemble

    design = ensemble.Design()
    As, xs = ensemble.draw(design, range(design.matrices), 0)

    def loop() -> Any:
        cases = [(m, galerkin) for galerkin in (True, False) for m in design.steps]
        return [
            [one_system_in_numpy(A, x, *c) for x in X for c in cases]
            for A, X in zip(As[::10], xs[::10], strict=True)
        ]

    def ours() -> Any:
        return jax.block_until_ready(ensemble.solve_all(As, xs, design.steps))

    first, mine, start = seconds(ours), settled_seconds(ours, 3), time.perf_counter()
    errors, other = loop(), 10 * (time.perf_counter() - start)
    np.testing.assert_allclose(np.ravel(errors), np.ravel(ours().error[::10]), rtol=1e-4)
    times = f"{mine:.1f} s / {other:.0f} s; first call {first:.1f} s"
    print(f"Algorithm 3: {other / mine:.0f} times faster, {times}")


SECTIONS = {
    x.__name__: x
    for x in (
        stored,
        new,
        dense,
        methods,
        drop_in,
        preconditioned,
        complex_systems,
        busy,
        bandwidth,
        process,
        study,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--matrices", type=Path, help="a folder with the public matrices")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the matrices to time")
    arguments = parser.parse_args()
    for section in arguments.sections or SECTIONS:
        SECTIONS[section](arguments)
