"""How often the error bars hold. Prints the tables of docs/coverage.md.

    python benchmarks/error_bars.py [SECTION ...] [--matrices FOLDER] [--trials N]

The sections are probes, models, ensemble, heating and components. The default is all.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csc_array
from scipy.sparse.linalg import spilu, splu

import calsolve
from calsolve import linalg
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.studies import ensemble, heating_loss

KINDS = ("A·noise", "noise", "ones", "point load")
PRECONDITIONED = {"bcsstk18": "jacobi", "orsirr_1": "ilu"}
"""Without these, the two need far more than n steps."""


class System(NamedTuple):
    name: str
    A: Any
    M: Any
    lu: Any
    stages: dict[str, int]

    def problems(self, rng: np.random.Generator) -> tuple[Any, Any]:
        """One right-hand side of each kind, as columns, and the exact solutions."""
        n = self.A.shape[0]
        point = np.eye(1, n, rng.integers(n))[0]
        b = np.stack(
            [self.A @ rng.standard_normal(n), rng.standard_normal(n), np.ones(n), point], 1
        )
        x = self.lu.solve(b)
        return b, x + self.lu.solve(b - self.A @ x)

    def probes(self, seed: int) -> calsolve.Calibration:
        """To save time, the hardest matrix has its probes solved by LU."""
        solver = self.lu if self.name == "bcsstk18" else None
        return calsolve.calibrate(self.A, preconditioner=self.M, probe_solver=solver, seed=seed)

    def solve(self, b: Any, **options: Any) -> calsolve.Posterior:
        return calsolve.solve(self.A, b, preconditioner=self.M, **options)


def systems(folder: Path | None, largest: float = np.inf) -> Iterator[System]:
    """Late is when noise reaches a relative residual of 1e-6. Early is a tenth of the way."""
    matrices = {
        "poisson(40)": linalg.poisson(40),
        "biharmonic(31)": linalg.biharmonic(31),
        "heating(6)": linalg.heating(6).A,
        "convection_diffusion(40)": linalg.convection_diffusion(40),
        "random_spd(100)": linalg.random_spd(100),
    }
    files = sorted(folder.glob("*.m[at][tx]")) if folder else []
    matrices |= {path.stem: calsolve.read_matrix(path) for path in files if "rhs" not in path.stem}
    for name, A in matrices.items():
        if A.shape[0] > largest or A.diagonal().min() < 0 < A.diagonal().max():  # a saddle point
            continue
        M = PRECONDITIONED.get(name)
        system = System(name, A, spilu(csc_array(A)) if M == "ilu" else M, splu(csc_array(A)), {})
        late = system.solve(np.random.default_rng(0).standard_normal(A.shape[0]), rtol=1e-6).steps
        yield system._replace(stages={"early": max(late // 10, 1), "late": late})


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)


def probes(folder: Path | None, trials: int) -> None:
    """Every trial has new probes. Ten solves of each kind of b and each stage take turns."""
    rows = {}
    for index, system in enumerate(systems(folder)):
        rng = np.random.default_rng(index)
        problems = [system.problems(rng) for _ in range(10)]
        first = calsolve.calibrate(system.A, preconditioner=system.M)
        cases = []
        for b, x in problems:
            late = [system.solve(column, rtol=1e-6, calibration=first) for column in b.T]
            early = [
                system.solve(column, steps=max(post.steps // 10, 1), calibration=first)
                for column, post in zip(b.T, late, strict=True)
            ]
            means = [post.mean[:, None] for post in early + late]
            errors = np.linalg.norm(np.tile(x, 2) - np.hstack(means), axis=0)
            cases.append((np.tile(b, 2), np.hstack(means), errors))
        hits, ratios = [], []
        for trial in range(trials):
            b, mean, errors = cases[trial % 10]
            cal = system.probes(index * trials + trial)
            low, high = calsolve.certify(system.A, b, mean, calibration=cal).error_interval(0.9)
            hits.append((low <= errors) & (errors <= high))
            ratios.append(high / errors)
        coverage = np.mean(hits, axis=0)
        rows[system.name] = {
            "least coverage": coverage.min(),
            "most coverage": coverage.max(),
            "bound/error": np.median(ratios, axis=0).max(),
            "cost in solves": first.products / system.stages["late"],
        }
    show(f"probes, k = 8, {trials} trials in each of 8 cells", pd.DataFrame(rows).T)


def models(folder: Path | None, trials: int) -> None:
    """Every calibration with its defaults, pooled over the systems and both stages.

    Each trial has a calibration of its own, and the systems take turns until there are 400.
    """
    records, everything = [], list(systems(folder, 10_000))
    for name in CALIBRATIONS:
        cases = [
            (index, system, m)
            for index, system in enumerate(everything)
            for m in system.stages.values()
        ]
        count = trial = 0
        while count < 0.4 * trials:
            for case in list(cases):
                index, system, m = case
                seed = 1000 * index + trial
                b, x = system.problems(np.random.default_rng(seed))
                try:
                    model = system.probes(seed) if name == "probes" else name
                    post = system.solve(b, steps=m, calibration=model, seed=seed)
                except ValueError:
                    cases.remove(case)  # the model does not apply: A is unsymmetric, or m ≥ n
                    continue
                e, (low, high) = x - post.mean, post.error_interval(0.9)
                size = np.sqrt((e * (system.A @ e if post.norm == "energy" else e)).sum(axis=0))
                hits, count = (
                    np.where(np.isfinite(high), (low <= size) & (size <= high), np.nan),
                    count + 1,
                )
                records.append({"calibration": name, **dict(zip(KINDS, hits, strict=True))})
            trial += 1
    groups = pd.DataFrame(records).groupby("calibration", sort=False)
    show(
        "coverage of the 90% intervals that are finite", groups.mean().assign(solves=groups.size())
    )
    show("how many are finite", groups.count())


def on_ensemble(folder: Path | None, trials: int) -> None:
    design = ensemble.Design(steps=tuple(range(3, 41)))
    squares = ensemble.Squares(**ensemble.simulate(design, range(design.matrices), 0))
    records = [
        {"method": c.method, "coverage": np.mean(np.abs(c.law.cdf(c.values) - 0.5) <= 0.45)}
        for c in ensemble.cells(design, squares)
        if c.prior == "log_scale"
    ]
    table = pd.DataFrame(records).groupby("method").agg(["min", "max"])
    show("log_scale, k = 5, on the paper's ensemble, m = 3 to 40", table)


def heating(folder: Path | None, trials: int) -> None:
    problem, records = linalg.heating(6), []
    for seed in range(max(trials // 50, 1)):
        rhs = [problem.rhs(r) for r in np.random.default_rng(seed).uniform(0.02, 0.68, 16)]
        ready = {"probes": {}, "probes, typical rhs": {"rhs": rhs}}
        cals = {name: calsolve.calibrate(problem.A, seed=seed, **kw) for name, kw in ready.items()}
        for m in (20, 30, 50):
            cals["null_scale"] = calsolve.calibrate(problem.A, "null_scale", steps=m, seed=seed)
            for name, cal in cals.items():
                part = heating_loss.losses(problem, cal, m, seed, 200)
                width = (part["high"] - part["low"]) / 2 / np.abs(part["exact"] - part["iterate"])
                records.append((name, m, heating_loss.coverage(part), np.median(width)))
    table = pd.DataFrame(records, columns=["calibration", "m", "holds", "half-width/error"])
    summary = {"holds": ["mean", "median", "min"], "half-width/error": "median"}
    show(
        "90% band for the heating loss, over seeds",
        table.groupby(["calibration", "m"]).agg(summary),
    )


def components(folder: Path | None, trials: int) -> None:
    records = []
    for index, system in enumerate(systems(folder, 1200)):
        rng = np.random.default_rng(index)
        for trial in range(max(trials // 500, 1)):
            b, x = system.problems(rng)
            for stage, m in system.stages.items():
                post = system.solve(b, steps=m, seed=1000 * index + trial)
                inside = (np.abs(x - post.mean) <= 1.645 * post.std).mean(axis=0)
                records.append({"stage": stage, **dict(zip(KINDS, inside, strict=True))})
    table = pd.DataFrame(records).groupby("stage").agg(["mean", "min"])
    show("share of components within 1.645 std, with probes", table)


SECTIONS = {
    "probes": probes,
    "models": models,
    "ensemble": on_ensemble,
    "heating": heating,
    "components": components,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--matrices", type=Path, help="a folder of .mtx and .mat files to add")
    parser.add_argument("--trials", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)  # a probe that fails must stop the run
    for section in arguments.sections or SECTIONS:
        SECTIONS[section](arguments.matrices, arguments.trials)
