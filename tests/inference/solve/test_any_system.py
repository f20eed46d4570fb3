"""A net for unknown faults: random systems, against their solutions to 150 digits.

Each guaranteed bound is at level 1 − 1e-6, with probes of its own. Reused certificates are wrong
once in 1e5. So correct code fails the quick run, of about 700 solves, less than twice in 1,000.
CALSOLVE_EXAMPLES=2000 gives a long run.

A draw that is refused, or gets no finite bound, proves little. So each test also asks that a least
share of its draws be judged on their accuracy. The draws are independent and seeded, so that share
changes only when calsolve does.
"""

import os
import warnings
import zlib
from typing import NamedTuple

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spilu

from calsolve import calibrate, solve
from calsolve.inference.priors import radau
from calsolve.linalg.methods.binding import METHODS
from support import spd, unsymmetric

SIZE, SURE = 12, 1 - 1e-6
EXAMPLES = int(os.environ.get("CALSOLVE_EXAMPLES", "10"))
EYE = np.eye(SIZE)
LINE = 2 * EYE - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)


def saddle(rng):
    H, C = spd(rng, 8), rng.standard_normal((4, 8))
    return np.block([[H, C.T], [C, -1e-8 * np.eye(4)]])


MATRICES = {
    "line": lambda rng: LINE,
    "negative": lambda rng: -LINE,
    "helmholtz": lambda rng: LINE - rng.uniform(0.1, 3.9) * EYE,
    "drift": lambda rng: LINE + rng.uniform(0, 9) * (EYE - np.eye(SIZE, k=-1)),
    "definite": lambda rng: spd(rng, SIZE, 10 ** rng.uniform(0, 17)),
    "unsymmetric": lambda rng: unsymmetric(rng, SIZE),
    "nearly symmetric": lambda rng: spd(rng, SIZE, 1e11) + rng.standard_normal((SIZE, SIZE)),
    "triangular": lambda rng: EYE + rng.uniform(0, 9) * np.eye(SIZE, k=1),
    "diagonal": lambda rng: np.diag(rng.choice([1e-9, 1, 3], SIZE)),
    "saddle": saddle,
}
SCALINGS = {
    "none": lambda A, d: A,
    "all": lambda A, d: A * d[0] ** 3,
    "rows": lambda A, d: d[:, None] * A,
    "columns": lambda A, d: A * d,
    "both": lambda A, d: np.sqrt(d[:, None] * d) * A,
    "penalty": lambda A, d: A + np.diag([d.max(), *[0] * (SIZE - 2), d.max()]),
}
RIGHT_SIDES = {
    "noise": lambda A, rng: rng.standard_normal(SIZE),
    "A times noise": lambda A, rng: A @ rng.standard_normal(SIZE),
    "ones": lambda A, rng: np.ones(SIZE),
    "A times ones": lambda A, rng: A.sum(axis=1),
    "point": lambda A, rng: EYE[rng.integers(SIZE)],
    "wild": lambda A, rng: 10 ** rng.uniform(-20, 20, SIZE),
}
CONTAINERS = {
    "dense": lambda A: A,
    "sparse": sp.csr_array,
    "operator": aslinearoperator,
    "no transpose": lambda A: LinearOperator(A.shape, lambda v: A @ v.astype(A.dtype)),
    "function": lambda A: lambda v: A @ np.asarray(v, A.dtype),
    "jax function": lambda A: lambda v: A @ v.astype(A.dtype),
}
TRANSPOSABLE = ["dense", "sparse", "operator"]
PRECONDITIONERS = {
    "none": lambda A: None,
    "diagonal": lambda A: np.diag(1 / np.abs(A.diagonal().astype(float))),
    "ilu": lambda A: spilu(sp.csc_array(A), drop_tol=0.1),
}
STOPS = [{}, {"steps": 3}, {"steps": 200}, {"rtol": 1e-10}, {"error_tol": 1e-6}]
REFUSALS = "symmetric|transpose|entries|takes no|singular|divides by|interpolation"


class Setup(NamedTuple):
    """How to solve. Several systems share one."""

    container: str
    dtype: str
    method: str | None
    preconditioner: str
    stop: dict


class System(NamedTuple):
    matrix: str
    scaling: str
    decades: int
    b: str
    seed: int


SEEDS = range(2**32)
SETUPS = Setup(
    [*TRANSPOSABLE, "no transpose", "function"],
    ["float64", "float64", "float32"],
    [None, None, None, *METHODS],
    PRECONDITIONERS,
    STOPS,
)
GENERAL = SETUPS._replace(
    container=TRANSPOSABLE, method=[None, None, "gmres", "fom", "bicg", "bicgstab"]
)
"""The setups that no matrix makes calsolve refuse."""
SYSTEMS = System(MATRICES, SCALINGS, [3, 10, 30], RIGHT_SIDES, SEEDS)
DEFINITE = SYSTEMS._replace(
    matrix=["line", "definite", "diagonal"], scaling=["none", "all", "both", "penalty"]
)


def pick(rng, options):
    """One of the options. If they are a ``Setup`` or a ``System``, one for each of its fields."""
    if isinstance(options, Setup | System):
        return options._make(pick(rng, field) for field in options)
    if isinstance(options, dict):
        options = list(options)
    return options[rng.integers(len(options))]


def sweep(*options, times, least_judged):
    """Run a test on ``times * EXAMPLES`` draws. It returns whether it judged the accuracy."""

    def decorate(test):
        def run():
            rng = np.random.default_rng(0)
            judged = []
            for _ in range(times * EXAMPLES):
                draw = [pick(rng, each) for each in options]
                try:
                    judged.append(test(*draw))
                except Exception as failure:
                    failure.add_note(f"The draw was {draw}.")
                    raise
            assert np.mean(judged) >= least_judged

        return run

    return decorate


def exactly(A, b, x):
    """‖x* − x‖, and b − Ax."""
    with mpmath.workdps(150):
        A, b, x = (mpmath.matrix(np.asarray(v, float).tolist()) for v in (A, b, x))
        residual = b - A * x
        try:
            error = float(mpmath.norm(mpmath.lu_solve(A, residual)))
        except ZeroDivisionError:
            error = np.inf
        return error, np.array(residual.tolist(), float).ravel()


def check(setup, system, solve=solve):
    """Assert all that the result claims. Returns whether it claims anything about its accuracy."""
    rng = np.random.default_rng(system.seed)
    sizes = 10 ** rng.uniform(0, system.decades / (3 if setup.dtype == "float32" else 1), SIZE)
    A = SCALINGS[system.scaling](MATRICES[system.matrix](rng), sizes).astype(setup.dtype)
    b = RIGHT_SIDES[system.b](A.astype(float), rng)
    try:
        takes = setup.method not in ("gauss_seidel", "two_grid") and np.isfinite(A).all()
        M = PRECONDITIONERS[setup.preconditioner](A) if takes else None
    except RuntimeError:  # SciPy found no incomplete factor
        M = None
    seed, options = zlib.crc32(repr((setup, system)).encode()), {"method": setup.method}
    try:
        post = solve(
            CONTAINERS[setup.container](A), b, preconditioner=M, seed=seed, **options, **setup.stop
        )
    except ValueError as refusal:
        with pytest.raises(ValueError, match=f"{REFUSALS}|finite"):
            raise refusal
        return False
    assert np.isfinite(post.mean).all() or not post.status.ok
    if not np.isfinite(post.mean).all():
        return False
    error, residual = exactly(A, b, post.mean)
    if post.guaranteed:
        assert error <= post.error_bound(SURE), post
    if post.status == "converged":
        rounds = setup.dtype == "float32" and setup.container not in TRANSPOSABLE
        roundoff = np.finfo("float32" if rounds else float).eps
        rows, x = np.abs(A.astype(float)).sum(axis=1), np.abs(post.mean)
        noise = roundoff * (np.abs(A.astype(float)) @ x + np.abs(b) + rows.min() * x.max())
        if "steps" in setup.stop:
            assert np.all(np.abs(residual) <= 1e3 * noise), post
        elif "error_tol" in setup.stop:  # the 95% bound, raised to the level SURE
            assert error <= 1e-6 * post.error_bound(SURE) / max(post.error_bound(), 1e-300), post
        else:
            limit = setup.stop.get("rtol", 1e-5) * np.linalg.norm(b)
            assert np.linalg.norm(residual) <= limit + 10 * np.linalg.norm(noise), post
    return post.status == "converged" or (post.guaranteed and post.error_bound(SURE) < np.inf)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # overflow, in making the system
@sweep(GENERAL, SYSTEMS, times=15, least_judged=0.75)
def test_guarantees_hold_and_converged_is_true(setup, system):
    return check(setup, system)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@sweep(SETUPS, SYSTEMS, times=20, least_judged=0.4)
def test_a_setup_that_may_not_fit_is_refused_or_right(setup, system):
    return check(setup, system)


@pytest.mark.parametrize(
    ("setup", "matrices"),
    [
        (Setup("sparse", "float32", None, "diagonal", {}), ["line", "helmholtz"]),
        (Setup("operator", "float64", "bicgstab", "ilu", {"steps": 200}), ["drift", "saddle"]),
        (Setup("jax function", "float64", None, "none", {"steps": 3}), ["line"]),
    ],
    ids=["sparse", "operator", "function"],
)
def test_the_same_holds_in_jax(setup, matrices, monkeypatch):
    """Each setup compiles its own programs, so there are few."""
    monkeypatch.setenv("CALSOLVE_BACKEND", "jax")
    for matrix in matrices:
        for scaling in "none", "both":
            assert check(setup, System(matrix, scaling, 3, "noise", 0))


@sweep(DEFINITE, [None, "jacobi"], STOPS, times=5, least_judged=0.65)
def test_radau_holds(system, M, stop):
    rng, seed = np.random.default_rng(system.seed), zlib.crc32(repr((system, M, stop)).encode())
    sizes = 10 ** rng.uniform(0, system.decades, SIZE)
    A = SCALINGS[system.scaling](MATRICES[system.matrix](rng), sizes)
    b = RIGHT_SIDES[system.b](A, rng)
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.filterwarnings("ignore", "No error bar")
        patch.setattr(radau, "RISK", 1 - SURE)
        ready = calibrate(A, "radau", preconditioner=M, norm="euclidean", seed=seed)
    post = solve(A, b, preconditioner=M, calibration=ready, **stop)
    if post.guaranteed:
        low, high = post.error_interval()
        assert low <= exactly(A, b, post.mean)[0] <= high, post
    return post.guaranteed and post.error_bound() < np.inf


def graded(rng, decades):
    """A dense positive definite matrix whose rows differ in size, by powers of two."""
    scale = 2.0 ** rng.integers(-decades, decades + 1, SIZE)
    return scale[:, None] * spd(rng, SIZE, 10 ** rng.uniform(0, 8)) * scale


NORMS = {
    "energy": lambda rng, decades: {"norm": "energy"},
    "weights": lambda rng, decades: {"norm": 10 ** rng.uniform(-decades, decades, SIZE)},
    "matrix": lambda rng, decades: {"norm": graded(rng, decades)},
    "sensors": lambda rng, decades: {"outputs": EYE[rng.integers(SIZE, size=3)]},
    "many outputs": lambda rng, decades: {"outputs": rng.random((40, SIZE)) @ graded(rng, decades)},
}


def exactly_in(options, A, b, x):
    """The norms of x* − x and of x*."""
    given = options.get("outputs", options.get("norm"))
    given = A if isinstance(given, str) else np.diag(given) if given.ndim == 1 else given
    with mpmath.workdps(150):
        A, b, x, G = (mpmath.matrix(np.asarray(v, float).tolist()) for v in (A, b, x, given))
        G, solution = G.T * G if "outputs" in options else G, mpmath.lu_solve(A, b)
        return [float(mpmath.sqrt(abs((v.T * G * v)[0]))) for v in (solution - x, solution)]


@sweep(
    NORMS,
    TRANSPOSABLE,
    [*STOPS, {"error_rtol": 1e-1}, {"error_rtol": 1e-9}],
    SYSTEMS,
    DEFINITE,
    [False, True],
    times=12,
    least_judged=0.55,
)
def test_both_ends_hold_in_other_norms(norm, container, stop, general, definite, is_definite):
    system = definite if is_definite else general
    rng, seed = seeded_by(norm, container, stop, system)
    sizes = 10 ** rng.uniform(0, system.decades, SIZE)
    A = SCALINGS[system.scaling](MATRICES[system.matrix](rng), sizes)
    b = RIGHT_SIDES[system.b](A, rng)
    options = NORMS[norm](rng, system.decades)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            post = solve(CONTAINERS[container](A), b, seed=seed, **options, **stop)
    except ValueError as refusal:
        assert "energy norm" in str(refusal)  # noqa: PT017
        return False
    if not (post.guaranteed or post.status == "converged"):
        return False
    error, whole = exactly_in(options, A, b, post.mean)
    low, high = post.error_interval(SURE)
    assert low <= error <= high, post
    if "error_rtol" in stop and post.status == "converged":  # raised to the level SURE
        assert error * post.error_bound() <= stop["error_rtol"] * (whole + error) * high, post
    return high < np.inf


def seeded_by(*draw):
    return np.random.default_rng(seed := zlib.crc32(repr(draw).encode())), seed


@sweep(
    TRANSPOSABLE,
    [0, 0, 1e-7, 1e-10, 1e-13],
    [None, "minres", "gmres", "bicgstab"],
    STOPS,
    SEEDS,
    times=6,
    least_judged=0.2,
)
def test_a_declared_null_space(container, ground, method, stop, seed):
    """A graph of two pieces, one of whose nodes may be grounded, scaled by powers of two."""
    rng, seed = seeded_by(container, ground, method, stop, seed)
    piece = np.arange(SIZE) < rng.integers(2, SIZE - 1)
    edges = np.triu(rng.random((SIZE, SIZE)) < 0.2, 1) | np.eye(SIZE, k=1, dtype=bool)
    weights = (edges & (piece[:, None] == piece)) * 2.0 ** rng.integers(-6, 6, (SIZE, SIZE))
    L = np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T
    node, scale = rng.integers(SIZE), 2.0 ** rng.integers(-3, 3, SIZE)
    L[node, node] *= 1 + ground
    A, N = scale[:, None] * L * scale, np.c_[piece, ~piece] / scale[:, None]
    b = A @ (rng.integers(-99, 99, SIZE) / scale)
    options = {"nullspace": N @ rng.standard_normal((2, 2)), "method": method, **stop}
    try:
        post = solve(CONTAINERS[container](A), b, seed=seed, **options)
    except ValueError as refusal:
        assert ground and "null" in str(refusal)  # noqa: PT017, PT018
        return False
    if post.guaranteed:
        assert not ground or ground < 1e-12, post  # that is within a few hundred roundings
        assert ground or exactly(A + N @ N.T, b, post.mean)[0] <= post.error_bound(SURE), post
    return not ground and post.guaranteed and post.error_bound(SURE) < np.inf


@sweep(GENERAL, SYSTEMS, [0, 1e-15, 1e-9, 1e-3, 1e6], times=4, least_judged=0.75)
def test_a_warm_start(setup, system, distance):
    def warm(A, b, **options):
        near = solve(A, b, **options | {"steps": 200}).mean
        x0 = np.nan_to_num(near * (1 + distance * np.cos(np.arange(SIZE))))
        return solve(A, b, x0=x0, **options | {"seed": options["seed"] + 1})

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return check(setup, system, warm)


@sweep(
    ["probes", "radau"],
    ["dense", "operator"],
    [1e3, 1e8, 1e11, 1e13],
    [1, 0.9, 0.3, 1e-2],
    [False, True],
    SEEDS,
    times=3,
    least_judged=0.75,
)
def test_a_calibration_reused_after_the_least_eigenvalue_fell(
    name, container, condition, fall, preconditioned, seed
):
    rng, seed = seeded_by(name, container, condition, fall, preconditioned, seed)
    U = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]
    old, new = (U * np.r_[x / condition, np.linspace(0.1, 1, SIZE - 1)] @ U.T for x in (1, fall))
    old, new, b = (old + old.T) / 2, (new + new.T) / 2, rng.standard_normal(SIZE)
    M = np.diag(rng.uniform(1, 2, SIZE)) if preconditioned else None
    own = {"norm": "euclidean"} if name == "radau" else {}
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore", RuntimeWarning)
        patch.setattr(radau, "RISK", 1e-5)
        ready = calibrate(CONTAINERS[container](old), name, preconditioner=M, seed=seed, **own)
    try:
        post = solve(aslinearoperator(new), b, steps=3, preconditioner=M, calibration=ready)
    except ValueError as refusal:
        assert "another matrix" in str(refusal)  # noqa: PT017
        assert fall < 1 or container == "dense"  # whose products round otherwise
        return fall < 1  # to refuse a changed matrix is the right answer
    bound = post.error_bound(SURE if name == "probes" else 0.99)
    if post.guaranteed:
        assert exactly(new, b, post.mean)[0] <= bound, post
    return post.guaranteed and bound < np.inf


def test_radau_serves_the_nearly_singular_operator_that_it_was_made_for():
    for seed in range(40):
        U = np.linalg.qr(np.random.default_rng(seed).standard_normal((SIZE, SIZE)))[0]
        A = U * np.r_[1e-13, np.linspace(0.1, 1, SIZE - 1)] @ U.T
        A = aslinearoperator((A + A.T) / 2)
        ready = calibrate(A, "radau", norm="euclidean", seed=seed)
        solve(A, np.ones(SIZE), steps=3, calibration=ready)


@pytest.mark.parametrize("stop", [{"steps": 3}, {"steps": 200}, {}])
def test_the_net_catches_the_answer_to_another_system(stop):
    def wrong(A, b, **options):
        return solve(A, 1e-3 * b, **options)

    setup, system = (
        Setup("dense", "float64", "cg", "none", stop),
        System("line", "none", 3, "ones", 0),
    )
    assert check(setup, system)
    with pytest.raises(AssertionError):
        check(setup, system, wrong)


def test_a_solver_that_never_commits_itself_is_noticed():
    def timid(A, b, **options):
        return solve(A, b, probe_steps=1, **options)

    setup = Setup("dense", "float64", "cg", "none", {"steps": 3})

    @sweep([System("line", "none", 3, "ones", 0)], times=1, least_judged=0.5)
    def run(system):
        return check(setup, system, timid)

    with pytest.raises(AssertionError, match=r">= 0\.5"):
        run()
