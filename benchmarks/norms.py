"""Error bars in other norms. Prints the table of docs/norms.md.

    python benchmarks/norms.py [--trials N] [--only WORD]

It needs scikit-fem and scikit-learn. Each trial has new probes and a new right-hand side.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import cg, splu
from skfem.models import laplace, mass
from sklearn.gaussian_process.kernels import Matern
from timing import row

import calsolve

TOLERANCES = (1e-2, 1e-4, 1e-6)


class Case(NamedTuple):
    name: str
    A: Any
    M: Any
    exact: Callable[[Any], Any]
    rhs: Callable[[np.random.Generator], Any]
    options: dict[str, Any]

    def size(self, e: Any) -> float:
        if "outputs" in self.options:
            return float(np.linalg.norm(self.options["outputs"] @ e))
        norm = self.options.get("norm", sp.eye_array(len(e)))
        return float(np.sqrt(e @ ((self.A if isinstance(norm, str) else norm) @ e)))

    def oracle(self, b: Any, x: Any, tolerance: float) -> int:
        """The first step of SciPy's CG whose true relative error meets the tolerance."""
        limit, errors = tolerance * self.size(x), []

        def watch(iterate: Any) -> None:
            errors.append(self.size(x - iterate))
            if errors[-1] <= limit:
                raise StopIteration

        try:
            cg(self.A, b, M=self.M, rtol=0, maxiter=10**5, callback=watch)
        except StopIteration:
            return len(errors)
        raise RuntimeError("CG did not reach the tolerance.")


def graded_mesh(uniform: int, levels: int) -> skfem.MeshTri:
    """An L-shaped domain whose elements halve ``levels`` times towards the re-entrant corner."""
    mesh = skfem.MeshTri.init_lshaped().refined(uniform)
    for level in range(levels):
        distance = np.linalg.norm(mesh.p[:, mesh.t].mean(axis=1), axis=0)
        mesh = mesh.refined(np.flatnonzero(distance < 0.25 / 2**level))
    return mesh


def finite_elements() -> Iterator[Case]:
    for degree, levels in (1, 14), (2, 14), (1, 5):
        element = skfem.ElementTriP1() if degree == 1 else skfem.ElementTriP2()
        basis = skfem.Basis(graded_mesh(6 - degree, levels), element)
        name = f"P{degree}, {levels} levels"
        inner = basis.complement_dofs(basis.get_dofs())
        K, M = (sp.csr_array(form.assemble(basis))[inner][:, inner] for form in (laplace, mass))
        points, lu = basis.doflocs[:, inner], splu(K.tocsc())

        def load(rng: np.random.Generator, M: Any = M, points: Any = points) -> Any:
            waves = rng.normal(0, 4, (5, 2)) @ points + rng.uniform(0, 7, (5, 1))
            return M @ np.cos(waves).sum(axis=0)

        places = np.array([[-0.5, -0.5, 0.5, -0.01, -0.9], [0.5, -0.5, -0.5, -0.01, 0.1]])
        sensors = sp.csr_array(basis.probes(places))[:, inner]
        norms: dict[str, dict[str, Any]] = {"L²": {"norm": M}, "H¹": {"norm": K + M}}
        if levels == 5:
            del norms["H¹"]
        elif degree == 1:
            norms |= {
                "Euclidean": {},
                "energy": {"norm": "energy"},
                "5 sensors": {"outputs": sensors},
                "3 sensors in 60 rows": {"outputs": sensors[np.arange(60) % 3]},
            }
        for norm, options in norms.items():
            yield Case(
                f"{name}, {norm}", K, sp.diags_array(1 / K.diagonal()), lu.solve, load, options
            )


def gaussian_process() -> Iterator[Case]:
    rng, kernel = np.random.default_rng(0), Matern(0.3, nu=2.5)
    X, new = rng.random((2000, 3)), rng.random((1000, 3))
    A = kernel(X) + 0.1 * np.eye(len(X))
    L = np.linalg.cholesky(A)
    yield Case(
        "Gaussian process, 1,000 predictions",
        A,
        None,
        lambda b: scipy.linalg.cho_solve((L, True), b),
        lambda rng: L @ rng.standard_normal(len(L)),
        {"outputs": kernel(new, X)},
    )


def cost(case: Case, **options: Any) -> tuple[int, float]:
    """The products with A, and the processor time, of a first calibration."""
    copies = {name: x if isinstance(x, str) else x.copy() for name, x in options.items()}
    start = time.process_time()
    ready = calsolve.calibrate(case.A.copy(), preconditioner=case.M, **copies)
    return ready.products, time.process_time() - start


def measure(case: Case, trials: int) -> None:
    rng, table = np.random.default_rng(1), []
    for seed in range(trials):
        b, tolerance = case.rhs(rng), TOLERANCES[seed % len(TOLERANCES)]
        x = case.exact(b)
        ready = calsolve.calibrate(case.A, preconditioner=case.M, seed=seed, **case.options)
        how = {"preconditioner": case.M, "calibration": ready}
        best = case.oracle(b, x, tolerance)
        cut = calsolve.solve(case.A, b, steps=best, **how)
        (low, high), error = cut.error_interval(0.9), case.size(x - cut.mean)
        stopped = calsolve.solve(case.A, b, error_rtol=tolerance, **how)
        met = stopped.status.ok and case.size(x - stopped.mean) <= tolerance * case.size(x)
        table.append([low <= error <= high, cut.error_bound() / error, met, stopped.steps / best])
    held, over, met, steps = np.transpose(table)
    costs = np.median([np.divide(cost(case, **case.options), cost(case)) for _ in range(3)], axis=0)
    shares = held.mean(), np.median(over), f"{met.mean():.3f}", steps.mean()
    row(case.name, f"{len(b):,}", *shares, *costs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    row("case", "n", "coverage", "bound / error", "met", "steps / oracle", "products", "time")
    for case in (*finite_elements(), *gaussian_process()):
        if options.only in case.name:
            measure(case, options.trials)


if __name__ == "__main__":
    main()
