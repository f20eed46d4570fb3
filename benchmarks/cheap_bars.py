"""The calibrations that cost little. Prints their tables in docs/cheap-bars.md.

    python benchmarks/cheap_bars.py [SECTION ...] [--matrices FOLDER]

The sections are regression, inverse, bounds, jumps, certificate, bands and cost.
The default is all.
"""

import argparse
import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyamg
import scipy.sparse as sp
import scipy.stats
from error_bars import KINDS, System, show, systems
from scipy.sparse.linalg import splu, spsolve

import calsolve
from calsolve import Family, calibrate, linalg, solve

SIZE = 40
SENSORS = np.array([8, 20, 31, 10, 30, 20]) * SIZE + np.array([8, 20, 31, 30, 10, 8])


def diffusion_matrix(kappa: Callable[[Any, Any], Any], size: int = SIZE) -> Any:
    """−∇·(κ∇u) on the unit square, by finite volumes."""
    faces, nodes = (np.arange(size + 1) + 0.5) / (size + 1), np.arange(1, size + 1) / (size + 1)
    step = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(size + 1, size)) * (size + 1)
    eye = sp.eye_array(size)
    axes = (sp.kron(step, eye), faces, nodes), (sp.kron(eye, step), nodes, faces)
    return sp.csr_array(
        sum(D.T @ sp.diags_array(kappa(x[:, None], y).ravel()) @ D for D, x, y in axes)
    )


def diffusion(rng: np.random.Generator, size: int = SIZE) -> tuple[Any, Any]:
    theta = rng.standard_normal((3, 3))

    def kappa(x: Any, y: Any) -> Any:
        modes = (
            w * np.cos(i * np.pi * x) * np.cos(j * np.pi * y) / (1 + i + j)
            for (i, j), w in np.ndenumerate(theta)
        )
        return np.exp(sum(modes))

    return diffusion_matrix(kappa, size), np.ones(size**2)


def convection(rng: np.random.Generator) -> tuple[Any, Any]:
    A, b = diffusion(rng)
    upwind = linalg.convection_diffusion(SIZE, peclet=1) - linalg.poisson(SIZE)
    return A + rng.uniform(0, 0.5) * (SIZE + 1) ** 2 * upwind, b


POINTS = np.random.default_rng(1).uniform(0, 10, (300, 2))
DISTANCES = ((POINTS[:, None] - POINTS) ** 2).sum(axis=-1)
DATA = np.sin(POINTS[:, 0]) + np.cos(POINTS[:, 1]) + np.random.default_rng(2).normal(0, 0.1, 300)


def gaussian_process(rng: np.random.Generator) -> tuple[Any, Any]:
    kernel = rng.lognormal(0, 0.5) * np.exp(-DISTANCES / 2 / rng.uniform(0.5, 2) ** 2)
    return kernel + 10 ** rng.uniform(-2.5, -1) * np.eye(300), DATA


def exactly(A: Any, b: Any) -> Any:
    return spsolve(A, b) if sp.issparse(A) else np.linalg.solve(A, b)


def regression(folder: Path | None) -> None:
    """Twenty calibrations of 30 systems, or 40 for six outputs, each tested on 40 others."""
    rows, rng = {}, np.random.default_rng(7)
    for draw, method, steps in [
        (diffusion, "cg", 30),
        (diffusion, "cg", 100),
        (gaussian_process, "cg", 20),
        (gaussian_process, "cg", 60),
        (convection, "gmres", 30),
    ]:
        pool = [(A, b, exactly(A, b)) for A, b in (draw(rng) for _ in range(400))]
        picked, records = SENSORS % len(pool[0][1]), []
        for _ in range(20):
            chosen = [pool[i] for i in rng.permutation(len(pool))[:80]]
            how = {"method": method, "steps": steps}
            plain = calibrate(Family(chosen[:30]), "regression", **how)
            six = calibrate(
                Family(chosen[:40]), "regression", quantity=lambda x, i=picked: x[i], **how
            )
            for A, b, x in chosen[40:]:
                post = solve(A, b, calibration=plain)
                (low, high), law = post.error_interval(0.9), solve(A, b, calibration=six).quantity
                scale, gap, df = (
                    np.asarray(law.scale_tril),
                    x[picked] - np.asarray(law.loc),
                    float(law.df),
                )
                half, error = (
                    scipy.stats.t.ppf(0.95, df) * np.linalg.norm(scale, axis=1),
                    (x - post.mean)[picked],
                )
                records.append(
                    {
                        "coverage": low <= np.linalg.norm(x - post.mean) <= high,
                        "high/low": high / low if low else np.inf,
                        "outside": not post.status.ok,
                        "each output": np.mean(np.abs(gap) <= half),
                        "joint": np.mean(np.linalg.solve(scale, gap) ** 2)
                        <= scipy.stats.f.ppf(0.9, 6, df),
                        "‖half‖/‖error‖": np.linalg.norm(half) / np.linalg.norm(error),
                        "half/|error|": np.median(half / np.abs(error)),
                    }
                )
        table = pd.DataFrame(records).astype(float)
        rows[draw.__name__, steps] = {
            c: table[c].median() if "/" in c else table[c].mean() for c in table
        }
    show("regression", pd.DataFrame(rows).T)


def stencil(theta: Any, size: int = SIZE) -> Callable[[Any], Any]:
    """The operator for κ = exp(θ cos πx), as a JAX function."""
    faces, nodes = (np.arange(size + 1) + 0.5) / (size + 1), np.arange(1, size + 1) / (size + 1)
    across, along = (jnp.exp(theta * np.cos(np.pi * x))[:, None] for x in (faces, nodes))

    def product(v: Any) -> Any:
        u = jnp.pad(v.reshape(size, size), 1)
        flux = across * jnp.diff(u[:, 1:-1], axis=0), along * jnp.diff(u[1:-1], axis=1)
        return -((size + 1) ** 2) * (jnp.diff(flux[0], axis=0) + jnp.diff(flux[1], axis=1)).ravel()

    return product


def _layered(theta: float) -> Any:
    return diffusion_matrix(lambda x, y: np.exp(theta * np.cos(np.pi * x)) + 0 * y)


def _sensor_calibration(rng: np.random.Generator) -> calsolve.Calibration:
    family = Family((_layered(theta), np.ones(SIZE**2)) for theta in rng.uniform(0.2, 1.8, 40))
    return calibrate(family, "regression", method="cg", steps=30, quantity=lambda x: x[SENSORS])


def inverse(folder: Path | None) -> None:
    """The posterior of θ on a grid, in 200 runs. Every 20 runs have a calibration of their own."""
    rng, b, grid, records = (
        np.random.default_rng(7),
        np.ones(SIZE**2),
        np.linspace(0.2, 1.8, 801),
        [],
    )
    exact = np.array([spsolve(_layered(theta), b)[SENSORS] for theta in grid])
    noise = 0.004 * np.abs(exact).mean()
    for _ in range(10):
        cal = _sensor_calibration(rng)

        def predict(theta: Any, cal: Any = cal) -> Any:
            post = solve(stencil(theta), b, calibration=cal)
            return post.mean[SENSORS], post.quantity.mean, post.quantity.covariance_matrix

        plain, mean, covariance = jax.device_get(jax.lax.map(predict, grid))
        models = {
            "exact": (exact, 0 * covariance),
            "truncated": (plain, 0 * covariance),
            "with quantity": (mean, covariance),
        }
        for theta in rng.uniform(0.2, 1.8, 20):
            measured = spsolve(_layered(theta), b)[SENSORS] + rng.normal(0, noise, 6)
            for name, (centre, spread) in models.items():
                total, gap = spread + noise**2 * np.eye(6), measured - centre
                log_p = (
                    -(
                        np.linalg.slogdet(total)[1]
                        + (gap * np.linalg.solve(total, gap[..., None])[..., 0]).sum(1)
                    )
                    / 2
                )
                weights = scipy.special.softmax(log_p)
                low, high = np.interp([0.05, 0.95], np.cumsum(weights) - weights / 2, grid)
                records.append(
                    {"solves": name, "coverage": low <= theta <= high, "width": high - low}
                )
    show("inverse problem", pd.DataFrame(records).groupby("solves").mean())


def bounds(folder: Path | None) -> None:
    """Stopping at 1e-5 of the solution's A-norm, and the bound at twelve steps down to rounding."""
    rows = {}
    for index, system in enumerate(systems(folder)):
        A = sp.csr_array(system.A)
        if abs(A - A.T).max() > 0 or A.diagonal().min() <= 0:
            continue
        amg = pyamg.smoothed_aggregation_solver(sp.csr_matrix(A)).aspreconditioner
        choices = {"": system.M} | (
            {", AMG": amg()} if "poisson" in system.name or "fv1" in system.name else {}
        )
        for label, M in choices.items():
            own = system._replace(M=M)
            ready = {
                kind: calibrate(A, "radau", preconditioner=M, norm=kind)
                for kind in ("energy", "euclidean")
            }
            b, x = own.problems(np.random.default_rng(index))
            table = pd.DataFrame(
                _bounds_case(own, ready, *pair) for pair in zip(b.T, x.T, strict=True)
            )
            rows[system.name + label] = {
                c: table[c].sum() if "violat" in c or "met" in c else table[c].median()
                for c in table
            }
    table = pd.DataFrame(rows).T
    show(
        f"radau and adaptive, over {len(KINDS)} kinds of b",
        pd.concat([table, table.agg(["median", "sum"])]),
    )


def _bounds_case(system: Any, ready: dict[str, Any], b: Any, x: Any) -> dict[str, float]:
    def size(post: calsolve.Posterior, kind: str = "energy") -> float:
        # x* − x̃ from a residual in extended precision, which is right even at rounding level.
        A, wide = sp.csr_array(system.A), post.mean.astype(np.longdouble)
        e = system.lu.solve((b - A.astype(np.longdouble) @ wide).astype(float))
        return float(np.sqrt(e @ (A @ e if kind == "energy" else e)))

    tolerance = 1e-5 * np.sqrt(x @ b)
    radau = system.solve(b, error_tol=tolerance, calibration=ready["energy"])
    adaptive = system.solve(b, error_tol=tolerance, calibration="adaptive")
    low, needed = 0, radau.steps
    while needed - low > 1:
        middle = (low + needed) // 2
        met = size(system.solve(b, steps=middle, calibration=ready["energy"])) <= tolerance
        low, needed = (low, middle) if met else (middle, needed)
    violations = 0
    for kind, cal in ready.items():
        for steps in np.geomspace(1, 6 * radau.steps, 12).astype(int):
            post = system.solve(b, steps=int(steps), calibration=cal)
            lower, upper = post.error_interval()
            violations += not (post.guaranteed and lower <= size(post, kind) <= upper)
    early = [
        system.solve(b, steps=max(needed // 10, 1), calibration=c)
        for c in (ready["energy"], "adaptive")
    ]
    return {
        "violations": violations,
        "radau steps": radau.steps / needed,
        "with certificate": (radau.products.solve + radau.products.calibration) / needed,
        "early bound/error": early[0].error_bound() / size(early[0]),
        "adaptive steps": adaptive.steps / needed,
        "adaptive met": size(adaptive) <= tolerance,
        "early estimate/error": early[1].error_bound() / size(early[1]),
    }


def jumps(folder: Path | None) -> None:
    """How often `adaptive` meets its tolerance where the conductivity jumps, with Jacobi."""
    rng, rows = np.random.default_rng(11), []
    i, j = np.indices((SIZE, SIZE))
    media = [
        (i % 10 > 5) & (j % 10 > 5),
        i // 5 % 2,
        np.kron(rng.random((8, 8)) < 0.3, i[:5, :5] < 5),
    ]
    step, eye = sp.eye_array(SIZE - 1, SIZE, k=1) - sp.eye_array(SIZE - 1, SIZE), sp.eye_array(SIZE)
    gradient = sp.vstack([sp.kron(step, eye), sp.kron(eye, step)]).tocsr()
    for jump, stiff in itertools.product((1e2, 1e4, 1e6, 1e8), media):
        faces = 2 / (abs(gradient) @ np.where(stiff, 1 / jump, 1.0).ravel())
        A = gradient.T @ sp.diags_array(faces) @ gradient + sp.diags_array(1.0 * (i == 0).ravel())
        b, x = System("", A, "jacobi", splu(A.tocsc()), {}).problems(rng)
        size = np.sqrt((x * b).sum(axis=0))
        for tolerance in (1e-1, 1e-2, 1e-3, 1e-5):
            post = solve(
                A, b / size, preconditioner="jacobi", calibration="adaptive", error_tol=tolerance
            )
            e = x / size - post.mean
            excess = np.sqrt((e * (A @ e)).sum(axis=0)) / tolerance
            rows += [(jump, *pair) for pair in zip(KINDS, excess, strict=True)]
    table = pd.DataFrame(rows, columns=["jump", "b", "excess"])
    table["met"] = table["excess"] <= 1
    summary = {"runs": ("met", "size"), "met": ("met", "sum"), "worst": ("excess", "max")}
    for by in ("jump", "b"):
        show(f"adaptive's error over its tolerance, by {by}", table.groupby(by).agg(**summary))


def certificate(folder: Path | None) -> None:
    """How often a certified μ exceeds an eigenvalue hidden below a spectrum in [1, 30]."""
    rows = {}
    for hidden in (1e-6, 1e-2, 0.5):
        A = sp.diags_array(np.r_[hidden, np.linspace(1, 30, 499)], format="csr")
        mu = np.array([calibrate(A, "radau", seed=seed).lambda_min for seed in range(3000)])
        rows[hidden] = {"wrong": np.mean(mu > hidden), "μ/λ": np.median(mu) / hidden}
    show(
        "3,000 certificates, each said to be wrong at most 0.005 of the time", pd.DataFrame(rows).T
    )


def bands(folder: Path | None) -> None:
    """90% bands from probes, over 40 seeds. Needs scikit-learn and scikit-fem."""
    import skfem
    from skfem.models.poisson import laplace, unit_load
    from sklearn.datasets import load_digits
    from sklearn.metrics.pairwise import rbf_kernel

    X, y = load_digits(return_X_y=True)
    order, rows = np.random.default_rng(7).permutation(len(y)), {}
    X, y = X[order] / 16, ((y - y.mean()) / y.std())[order[:800]]
    K, test = (
        rbf_kernel(X[:800], gamma=0.05) + 0.01 * np.eye(800),
        rbf_kernel(X[800:1000], X[:800], gamma=0.05),
    )
    mesh = skfem.Basis(skfem.MeshTri.init_lshaped().refined(5), skfem.ElementTriP1())
    A, b = skfem.condense(
        laplace.assemble(mesh), unit_load.assemble(mesh), D=mesh.get_dofs(), expand=False
    )
    M = pyamg.smoothed_aggregation_solver(A).aspreconditioner()
    for name, (matrix, rhs, inverse, measure, all_steps) in {
        "predictions": (K, y, None, lambda e: e @ test.T, (10, 30, 80)),
        "energy norm, AMG": (A, b, M, lambda e: np.sqrt((e * (A @ e.T).T).sum(-1)), (2, 4, 6)),
    }.items():
        lu = splu(sp.csc_array(matrix))
        cals = [calibrate(matrix, seed=seed, probe_solver=lu) for seed in range(40)]
        for steps in all_steps:
            records = []
            for cal in cals:
                post = solve(matrix, rhs, steps=steps, preconditioner=inverse, calibration=cal)
                low, high = np.quantile(measure(post.sample(400) - post.mean), [0.05, 0.95], axis=0)
                true = measure(lu.solve(rhs) - post.mean)
                records.append(
                    (
                        np.mean((low <= true) & (true <= high)),
                        np.median(high - low) / 2 / np.sqrt(np.mean(true**2)),
                    )
                )
            held, width = np.transpose(records)
            rows[name, steps] = {
                "coverage": held.mean(),
                "half-width/error": np.median(width),
                "worst": width.max(),
            }
    show("bands from probes", pd.DataFrame(rows).T)


def _ratio(ours: Callable[[], Any], peer: Callable[[], Any]) -> float:
    def timed(function: Callable[[], Any]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    return statistics.median([timed(ours) / timed(peer) for _ in range(61)][1:])


def cost(folder: Path | None) -> None:
    """Times over those of the same solve with a bar that is free, or is compiled away."""
    rng, rows = np.random.default_rng(7), {}
    for size, steps in ((100, 30), (100, 100), (300, 100)):
        cal = calibrate(
            Family(diffusion(rng, size) for _ in range(12)), "regression", method="cg", steps=steps
        )
        A, b = diffusion(rng, size)
        free = calibrate(A, "log_scale", method="cg", steps=steps)
        rows[f"solve with its bar, n = {size**2}, m = {steps}"] = _ratio(
            lambda A=A, b=b, cal=cal: solve(A, b, calibration=cal).error_bound(),
            lambda A=A, b=b, cal=free: solve(A, b, calibration=cal).mean,
        )
    cal, b = _sensor_calibration(rng), np.ones(SIZE**2)

    def aware(theta: Any) -> Any:
        law = solve(stencil(theta), b, calibration=cal).quantity
        return law.mean.sum() + law.covariance_matrix.sum()

    def bare(theta: Any) -> Any:
        return (
            solve(stencil(theta), b, method="cg", steps=30, calibration="joint_scale")
            .mean[SENSORS]
            .sum()
        )

    ours, peer = (jax.jit(jax.value_and_grad(function)) for function in (aware, bare))
    rows["gradient with quantity"] = _ratio(lambda: ours(1.0), lambda: peer(1.0))
    show("cost", pd.Series(rows).to_frame("ratio"))


SECTIONS = {f.__name__: f for f in (regression, inverse, bounds, jumps, certificate, bands, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--matrices", type=Path, help="a folder of .mtx and .mat files to add")
    arguments = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)  # a calibration that fails must stop the run
    for section in arguments.sections or SECTIONS:
        SECTIONS[section](arguments.matrices)
