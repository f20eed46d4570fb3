"""What stopping on the error costs, and how often it meets 1e-6. Prints tables of docs/coverage.md.

    python benchmarks/stopping.py [SECTION ...] [--matrices FOLDER] [--trials N]

An oracle knows the true error, and stops at the first step that meets the tolerance.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matrices
import numpy as np
import pyamg
import scipy.sparse.linalg as spla
from error_bars import System, systems
from timing import ratios, row

import calsolve
from calsolve import linalg

TOLERANCE = 1e-6
Options = argparse.Namespace


def relative_error(post: calsolve.Posterior, x: Any) -> float:
    return float(np.linalg.norm(x - post.mean) / np.linalg.norm(x))


def oracle(solve: Callable[..., calsolve.Posterior], x: Any, enough: int) -> int:
    """Its steps, by bisection below a number that is enough."""
    low, high = 0, enough
    while high - low > 1:
        middle = (low + high) // 2
        post = solve(steps=middle, rtol=1e-15, calibration=None)
        low, high = (low, middle) if relative_error(post, x) <= TOLERANCE else (middle, high)
    return high


def rule(options: Options) -> None:
    """Every trial has new probes, solved by LU to save time. The steps are for the usual ones."""
    row("matrix", "met, worst k and b", "worst error", "k = 8", "at 0.999999", "k = 2")
    for index, system in enumerate(systems(options.matrices, 50_000)):
        b, x = system.problems(np.random.default_rng(index))
        errors = np.zeros((8, options.trials, 4))
        for k, trial in np.ndindex(errors.shape[:2]):
            seed = 1000 * (8 * index + k) + trial
            ready = calsolve.calibrate(system.A, k=k + 1, probe_solver=system.lu, seed=seed)
            post = system.solve(b, error_rtol=TOLERANCE, calibration=ready)
            sizes = np.linalg.norm(x - post.mean, axis=0) / np.linalg.norm(x, axis=0)
            errors[k, trial] = sizes / TOLERANCE if post.status.ok else np.inf
        steps = np.median([_steps(system, *pair) for pair in zip(b.T, x.T, strict=True)], axis=0)
        row(system.name, np.mean(errors <= 1, axis=1).min(), errors.max(), *steps)


def _steps(system: System, b: Any, x: Any) -> Any:
    """Steps over the oracle's: with eight stored probes, the same at 0.999999, and with two."""
    solve = functools.partial(system.solve, b)
    found = [
        solve(error_rtol=TOLERANCE, confidence=confidence, calibration=_stored(system, k)).steps
        for k, confidence in ((8, 0.95), (8, 0.999999), (2, 0.95))
    ]
    return np.array(found) / oracle(solve, x, max(found))


_calibrations: dict[tuple[str, int], calsolve.Calibration] = {}


def _stored(system: System, k: int) -> calsolve.Calibration:
    if (system.name, k) not in _calibrations:
        _calibrations[system.name, k] = calsolve.calibrate(system.A, preconditioner=system.M, k=k)
    return _calibrations[system.name, k]


class Counted(spla.LinearOperator):
    """PyAMG's V-cycle for A, with a count of its uses."""

    def __init__(self, A: Any) -> None:
        super().__init__(float, A.shape)
        self.cycle = pyamg.smoothed_aggregation_solver(A).aspreconditioner()
        self.count = 0

    def _matvec(self, r: Any) -> Any:
        self.count += 1
        return self.cycle @ r


def _for_multigrid(folder: Path | None) -> Iterator[tuple[str, Any]]:
    yield "poisson(126)", linalg.poisson(126)
    yield "poisson(300)", linalg.poisson(300)
    yield "unstructured", matrices.unstructured(150)
    yield "elasticity", matrices.elasticity(8)
    for name in ("1138_bus", "fv1", "gr_30_30", "nos3"):
        for path in folder.glob(f"{name}.*") if folder else ():
            yield name, calsolve.read_matrix(path)


def multigrid(options: Options) -> None:
    """V-cycles of a first solve, with its probes and checks. The oracle takes one for each step."""
    row("matrix", "oracle's cycles", "default over oracle", "with k = 8")
    for name, A in _for_multigrid(options.matrices):
        A = matrices.csr(A)
        system, table = System(name, A, Counted(A), spla.splu(A.tocsc()), {}), []
        b, x = system.problems(np.random.default_rng(0))
        for seed, (load, solution) in enumerate(zip(b.T, x.T, strict=True)):
            cycles = []
            for k in (None, 8):
                system = system._replace(M=Counted(A))  # which is new, and so is checked in full
                post = system.solve(load, error_rtol=TOLERANCE, k=k, seed=seed)
                assert post.guaranteed
                assert relative_error(post, solution) <= TOLERANCE
                cycles.append(system.M.count)
            best = oracle(functools.partial(system.solve, load), solution, 2 * post.steps)
            table.append([best, *np.array(cycles) / best])
        row(name, *np.median(table, axis=0))


def warm(options: Options) -> None:
    """A solve to a residual of 1e-6 with a stored calibration, against SciPy's same steps."""
    A = matrices.csr(linalg.poisson(126))
    M, b = Counted(A), np.random.default_rng(0).standard_normal(126**2)
    row("calibration", "steps", "V-cycles", "time over SciPy's")
    for name in ("probes", "radau"):
        ready = calsolve.calibrate(A, name, preconditioner=M)
        ours = functools.partial(
            calsolve.solve, A, b, preconditioner=M, calibration=ready, rtol=TOLERANCE
        )
        ours()
        M.count = 0
        steps, cycles = ours().steps, M.count
        theirs = functools.partial(spla.cg, A, b, M=M, rtol=TOLERANCE)
        row(name, steps, cycles, *ratios(theirs, ours, rounds=9)[1])


SECTIONS = {section.__name__: section for section in (rule, multigrid, warm)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--matrices", type=Path, help="a folder with the public matrices")
    parser.add_argument("--trials", type=int, default=20)
    arguments = parser.parse_args()
    for section in arguments.sections or SECTIONS:
        SECTIONS[section](arguments)
