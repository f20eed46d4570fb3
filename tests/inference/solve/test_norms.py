"""Errors in the user's norm, of their outputs, and relative to the answer."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.sparse as sp
import scipy.stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import calsolve
from calsolve import calibrate, certify, solve
from calsolve.inference.solve.history import history
from calsolve.linalg.methods.square_root import RootRule, SquareRoot
from calsolve.linalg.norm_spec import as_norm_matrix
from support import KRYLOV, N, close, covers, follows, spd, unsymmetric

RNG = np.random.default_rng(19)
A, b = spd(RNG, condition=300.0), RNG.standard_normal(N)
X = np.linalg.solve(A, b)
SIZES = np.geomspace(1e-6, 1, N + 1)
M = sp.diags_array(
    [SIZES[1:-1] / 6, (SIZES[:-1] + SIZES[1:]) / 3, SIZES[1:-1] / 6], offsets=[-1, 0, 1]
).tocsr()
"""The mass matrix of linear elements on a graded line."""
STIFF = spd(RNG, condition=1e6)
B = RNG.standard_normal((3, N))[[0, 1, 2, 2, 2]] * 1e3
TALL = RNG.standard_normal((3 * N, N))

NORMS = {
    "mass": ({"norm": M}, M.toarray()),
    "stiff": ({"norm": STIFF}, STIFF),
    "weights": ({"norm": SIZES[1:]}, np.diag(SIZES[1:])),
    "energy": ({"norm": "energy"}, A),
    "repeated rows": ({"outputs": B}, B.T @ B),
    "tall": ({"outputs": TALL}, TALL.T @ TALL),
}
each_norm = pytest.mark.parametrize(("options", "gram"), NORMS.values(), ids=NORMS)
each_kind = pytest.mark.parametrize(
    ("options", "gram"), [NORMS[x] for x in ("mass", "energy", "repeated rows")], ids="MAB"
)


def size(e, gram):
    return np.sqrt(np.einsum("i...,ij,j...->...", e.conj(), gram, e).real)


@pytest.mark.parametrize("condition", [1.0001, 4, 1e3, 1e9, 1e15])
def test_the_rule_for_the_root_is_right_to_a_thousandth(condition):
    rule, values = RootRule.on(0.3, 0.3 * condition), 0.3 * np.geomspace(1, condition, 999)
    found = (rule.weights / (values[:, None] + rule.shifts)).sum(axis=1)
    assert np.abs(found * np.sqrt(values) - 1).max() < 1e-3


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("dense", [M.toarray(), STIFF], ids=["mass", "stiff"])
def test_the_root_gives_the_covariance_in_every_direction(dense, container):
    root = SquareRoot.of(as_norm_matrix(container(dense), None))
    whitened = np.linalg.solve(np.linalg.cholesky(dense), root.colour(np.eye(N), 1e-4))
    close(np.linalg.svd(whitened, compute_uv=False), np.ones(N), 2e-3)
    assert np.linalg.eigvalsh(root.dual_weights[:, None] * dense * root.dual_weights)[0] >= 1


@each_norm
@pytest.mark.parametrize(
    "matrix", [A, sp.csr_array(unsymmetric(np.random.default_rng(1)))], ids="AU"
)
def test_readings_are_normal_with_the_norm_as_their_scale(options, gram, matrix):
    if options.get("norm") is NORMS["energy"][0]["norm"] and matrix is not A:
        with pytest.raises(ValueError, match="energy norm needs a symmetric"):
            calibrate(matrix, **options)
        return
    ready = calibrate(matrix, k=400, **options)
    least = np.linalg.eigh(gram)[1][:, -3 if "outputs" in options else 0]
    for e in X, least:
        readings = ready.vectors @ (matrix @ e)
        assert follows(readings / size(e, gram), scipy.stats.norm)
        assert not follows(readings / size(e, gram), scipy.stats.norm(0, 2))


@each_kind
@pytest.mark.parametrize("turn", [1, 1j])
def test_intervals_cover(options, gram, turn):
    x = X + turn * b
    posts = [solve(A, A @ x, steps=6, seed=seed, **options) for seed in range(150)]
    error = size(x - posts[0].mean, gram)
    assert all(post.guaranteed for post in posts)
    assert covers(
        [low <= error <= high for low, high in (p.error_interval(0.7) for p in posts)], 0.7
    )


@each_kind
def test_a_complex_matrix(options, gram):
    skew = np.triu(A, 1) / 300
    H = A + 1j * (skew - skew.T)
    gram = H if gram is A else gram
    post = solve(H, b, steps=6, k=256, **options)
    close(post.error_bound(0.5), size(np.linalg.solve(H, b) - post.mean, gram), 0.15)


def test_an_error_that_the_outputs_cannot_see_is_not_claimed():
    """The probes' own residuals do see it, so a plain interval would exclude the true 0."""
    grid, sensors = calsolve.linalg.poisson(20), sp.eye_array(400, format="csr")[[7, 200]]
    e = np.random.default_rng(0).standard_normal(400)
    e[[7, 200]] = 0
    for seed in range(20):
        post = certify(grid, grid @ e, 0 * e, outputs=sensors, seed=seed)
        low, high = post.error_interval()
        assert post.guaranteed
        assert low == 0 < high < 1e-3


def test_the_cost_of_outputs_does_not_grow_with_their_number():
    grid, rng = calsolve.linalg.poisson(20), np.random.default_rng(0)
    few, many = (calibrate(grid, outputs=rng.standard_normal((p, 400))) for p in (10, 3000))
    assert many.products < 1.1 * few.products


@pytest.mark.parametrize(
    "form",
    [
        B.tolist(),
        sp.coo_array(B),
        aslinearoperator(B),
        lambda x: jnp.asarray(B) @ x,
        jnp.asarray(B),
    ],
    ids=["list", "sparse", "operator", "function", "jax"],
)
def test_outputs_in_any_form(form):
    post = solve(A, b, steps=6, outputs=form)
    close(post.outputs, B @ post.mean)
    close(post.error_interval(), solve(A, b, steps=6, outputs=B).error_interval(), 1e-3)


def test_one_row_and_a_block():
    post = solve(A, np.c_[b, 2 * b], steps=6, outputs=B[0])
    close(post.outputs, B[:1] @ post.mean)
    assert "Yᵀr" in repr(post)
    with pytest.raises(ValueError, match="no outputs"):
        _ = solve(A, b).outputs


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("method", KRYLOV)
@pytest.mark.also_in_jax(method="cg")
@pytest.mark.also_in_jax(method="gmres")
def test_error_rtol_stops_at_the_first_step_that_meets_it(method):
    """It must agree with the absolute tolerance τ‖x‖/(1 + τ), from a start far too large."""
    ready, x0, tau = calibrate(A, norm=M), 100 * b, 1e-3
    options = {"method": method, "calibration": ready, "x0": x0}
    post = solve(A, b, error_rtol=tau, **options)
    limit = tau / (1 + tau) * size(post.mean, M.toarray())
    assert post.status == "converged"
    assert post.steps == solve(A, b, error_tol=limit, **options).steps < 10 * N
    assert post.error_bound() <= limit


@each_kind
@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_error_rtol_holds_for_the_exact_solution(options, gram, method):
    rhs = np.random.default_rng(0).standard_normal((N, 3)) * [1e-30, 1, 0]
    exact, met = np.linalg.solve(A, rhs), []
    for seed in range(20):
        post = solve(A, rhs, method=method, error_rtol=0.3, seed=seed, **options)
        assert (post.status, post.guaranteed) == ("converged", True)
        assert np.all(post.error_bound() * 1.3 <= 0.3 * size(post.mean, gram) * (1 + 1e-9))
        met.append(size(exact - post.mean, gram) <= 0.3 * size(exact, gram))
    assert np.all(np.sum(met, axis=0) >= 14)  # at 5% each, seven misses happen 3 times in 1e5


@pytest.mark.parametrize(
    ("name", "norm"), [("radau", "energy"), ("radau", "euclidean"), ("adaptive", "energy")]
)
def test_error_rtol_with_the_bounds_of_cg(name, norm):
    grid, rhs = calsolve.linalg.poisson(20), np.ones(400)
    x, gram = splu(grid.tocsc()).solve(rhs), grid.toarray() if norm == "energy" else np.eye(400)
    post = solve(grid, rhs, calibration=name, norm=norm, error_rtol=1e-4)
    assert post.status == "converged"
    assert 1e-8 < size(x - post.mean, gram) / size(x, gram) <= 1e-4
    assert post.guaranteed == (name == "radau")


def test_the_looser_tolerance_ends_the_solve():
    grid = calsolve.linalg.poisson(20)

    def steps(**tolerances):
        return solve(grid, np.ones(400), **tolerances).steps

    assert steps(error_tol=1e-9, error_rtol=1e-2) == steps(error_rtol=1e-2) < steps(error_tol=1e-9)
    assert steps(error_tol=1.0, error_rtol=1e-9) == steps(error_tol=1.0) < steps(error_rtol=1e-9)
    assert steps(rtol=1e-9, error_rtol=1e-2) == steps(rtol=1e-9)


def test_error_rtol_measures_the_iterate_only_a_few_times():
    grid, calls = calsolve.linalg.poisson(30), []
    counted = LinearOperator(grid.shape, lambda v: calls.append(1) or 2 * v, dtype=float)
    ready = calibrate(grid, norm=counted)
    solve(grid, np.ones(900), calibration=ready, steps=1)  # which checks the operator, once
    calls.clear()
    assert solve(grid, np.ones(900), calibration=ready, error_rtol=1e-8).steps > 50
    assert len(calls) <= 6 + 2  # two test that it is linear at the answer


@each_kind
@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_under_jit_with_a_stored_calibration(options, gram, method):
    ready = calibrate(A, **options)

    def answer(b):
        post = solve(A, b, method=method, calibration=ready, error_rtol=1e-2)
        return post.steps, post.mean, post.error_bound(), "outputs" in options and post.outputs

    steps, x, bound, outputs = jax.jit(answer)(b)
    eager_steps, eager_x, eager_bound, _ = answer(b)
    assert abs(steps - eager_steps) <= 1  # so near n steps, rounding moves CG's iterates
    one_look = [certify(A, b, y, calibration=ready).error_bound() for y in (x, eager_x)]
    close(bound / one_look[0], eager_bound / one_look[1], 0.01)
    if "outputs" in options:
        close(outputs, B @ x)


def test_a_gradient_of_outputs_through_an_operator():
    ready = calibrate(A, outputs=aslinearoperator(B))
    slope = jax.jit(jax.grad(lambda b: solve(A, b, calibration=ready, error_rtol=1e-3).outputs[0]))
    close(slope(b), np.linalg.solve(A, B[0]), 1e-6)


def test_a_null_space():
    grid = calsolve.linalg.poisson(5).toarray()
    L, rhs, weights = grid - np.diag(grid.sum(1)), np.eye(25)[3] - 1 / 25, np.arange(1.0, 26) ** 2
    for norm, gram in ("energy", L), (weights, np.diag(weights)):
        post = solve(L, rhs, steps=2, nullspace=np.ones(25), norm=norm, k=512)
        close(post.error_bound(0.5), size(np.linalg.pinv(L) @ rhs - post.mean, gram), 0.16)


@each_kind
@pytest.mark.parametrize("name", ["log_scale", "rank", "regression"])
def test_models_of_example_solves_learn_in_the_norm(name, options, gram):
    examples = np.random.default_rng(0).standard_normal((20, N))
    ready = calibrate(A, name, steps=5, solutions=examples, **options)
    errors = examples.T - solve(A, A @ examples.T, steps=5, calibration=None).mean
    close(ready.norms, size(errors, gram), 1e-6)
    assert solve(A, b, calibration=ready).norm == ready.norm != "euclidean"


@pytest.mark.slow
def test_a_model_of_the_users_own():
    def of_size(data):
        centre = numpyro.sample("centre", dist.Normal(0, 30))
        with numpyro.plate("solve", data.count):
            numpyro.sample("log_error", dist.Normal(centre, 1.0), obs=data.log_error)

    def of_vector(data):
        s = numpyro.sample("s", dist.LogNormal(0, 10))
        with numpyro.plate("solve", data.count):
            law = dist.Normal(jnp.zeros(data.n), jnp.sqrt(s)).to_event(1)
            numpyro.sample("error", law, obs=data.error)

    for model in of_size, of_vector:
        plain = solve(A, b, steps=5, calibration=model)
        scaled = solve(A, b, steps=5, calibration=model, norm=np.full(N, 1e4))
        close(scaled.error_interval(), 100 * np.array(plain.error_interval()), 0.1)


@each_kind
def test_the_history_and_the_samples_are_in_the_norm(options, gram):
    post = solve(A, b, steps=8, k=64, **options)
    past = history(post, 0.9999, X)
    close(past.error[[0, -1], 0], [size(X, gram), size(X - post.mean, gram)])
    assert np.all((past.low <= past.error) & (past.error <= past.high))
    assert past.norm == post.norm in post.plot().axes[0].get_ylabel()
    assert f"{post.norm} error" in repr(post)
    draws, law = (post.sample(400) - post.mean).T, post
    if "outputs" in options:  # which say nothing of the other components
        gram, law = np.eye(N), post._of_components
    assert covers(size(draws, gram) <= law.error_bound(0.5), 0.5)
    assert 0.2 < np.linalg.norm(post.std) / np.linalg.norm(X - post.mean) < 5


@each_norm
def test_saving_and_pickling(options, gram, tmp_path):
    post = solve(A, b, error_rtol=1e-2, **options)
    post.save(tmp_path / "post.nc")
    for back in calsolve.load(tmp_path / "post.nc"), pickle.loads(pickle.dumps(post)):
        assert (back.norm, back.error_interval()) == (post.norm, post.error_interval())
        again = solve(A, b, error_rtol=1e-2, calibration=back.calibration, **options)
        assert again.error_interval() == post.error_interval()
        if "outputs" in options:
            close(back.outputs, post.outputs)


@pytest.mark.parametrize(("argument", "matrix"), [("norm", M), ("outputs", B)])
def test_an_operator_is_passed_to_load_again(argument, matrix, tmp_path):
    given, path = {argument: aslinearoperator(matrix)}, tmp_path / "cal.nc"
    calsolve.save(ready := calibrate(A, **given), path)
    with pytest.raises(ValueError, match=f"load.path, {argument}="):
        calsolve.load(path)
    with pytest.raises(ValueError, match="another norm"):
        calsolve.load(path, **{argument: 2 * matrix})
    first, second = (
        solve(A, b, error_rtol=0.1, calibration=x) for x in (ready, calsolve.load(path, **given))
    )
    assert first.error_interval() == second.error_interval()


LINE = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
REFUSED = {
    "symmetric": {"norm": np.triu(STIFF)},
    "indefinite: it has a negative": {"norm": LINE - 0.1 * np.eye(N)},
    r"M\[0, 0\] = -1, so it is indefinite": {"norm": -np.ones(N)},
    "M is singular": {"norm": LINE - np.diag(LINE.sum(axis=1))},
    "is singular, or": {"norm": aslinearoperator(B.T @ B)},
    "singular.* pass outputs=B": {"norm": (B.T @ B).astype("float32")},
    "but norm = inf": {"norm": np.inf},
    r"M\[0, 0\] = 0, so it is singular": {"norm": np.arange(N)},
    "norm=M has the wrong size": {"norm": np.ones(N + 1)},
    "square matrix M .* pass outputs=B": {"norm": B},
    "must be 'energy' or": {"norm": "L2"},
    "finite": {"norm": np.full(N, np.nan)},
    "must be real": {"norm": np.eye(B.shape[1], dtype=complex)},
    "all zeros": {"outputs": sp.csr_array((3, N))},
    "wrong size.* Transpose it": {"outputs": B.T},
    "not both": {"outputs": B, "norm": M},
    "not linear": {"outputs": lambda x: x[:3] ** 2},
    "cannot trace": {"outputs": lambda x: np.cumsum(np.asarray(x))},
    "an rmatvec": {"outputs": LinearOperator(B.shape, B.dot, dtype=float)},
    "not the transpose": {"outputs": LinearOperator(B.shape, B.dot, (2 * B).T.dot, dtype=float)},
    "'radau' takes no norm 'weighted'": {"norm": M, "calibration": "radau"},
    "error_rtol needs a bound": {"error_rtol": 0.1, "calibration": "log_scale"},
    "error_rtol must be finite": {"error_rtol": -1},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(A, b, **REFUSED[message])


def test_a_calibration_serves_one_norm():
    made = {"euclidean": {"norm": "euclidean"}} | {x: y[0] for x, y in NORMS.items()}
    for name, options in made.items():
        ready = calibrate(A, **options)
        assert certify(A, b, 0 * b, calibration=ready, **options).guaranteed
        for other in made.keys() - {name}:
            with pytest.raises(ValueError, match="another norm"):
                certify(A, b, 0 * b, calibration=ready, **made[other])


@each_kind
def test_a_changed_operator_is_noticed(options, gram):
    ready, lowest = calibrate(aslinearoperator(A), **options), np.linalg.eigh(A)[1][:, :1]
    assert solve(aslinearoperator(A), b, steps=3, calibration=ready).guaranteed
    with pytest.raises(ValueError, match="another matrix"):
        solve(aslinearoperator(A - 0.5 * lowest @ lowest.T), b, steps=3, calibration=ready)


def test_the_bare_solve(tmp_path):
    post, usual = solve(A, b, rtol=1e-8, calibration=None), solve(A, b, rtol=1e-8)
    assert np.array_equal(post.mean, usual.mean)
    assert (post.status, post.guaranteed, post.products.calibration) == ("converged", False, 0)
    assert post.products.solve == post.steps + 1
    post.save(tmp_path / "bare.nc")
    for one in post, calsolve.load(tmp_path / "bare.nc"):
        assert "calibration=None" in repr(one)
        asks = one.error_interval, one.error_bound, one.plot, one.to_arviz
        for ask in (*asks, lambda one=one: one.std, lambda one=one: one.lower_bound):
            with pytest.raises(ValueError, match="calibration=None has no error bar"):
                ask()
    with pytest.raises(ValueError, match="cannot stop on the error"):
        solve(A, b, calibration=None, error_tol=1.0)
    close(jax.jit(lambda b: solve(A, b, rtol=1e-9, calibration=None).mean)(b), X, 1e-6)
    close(solve(A, b, rtol=1e-9, calibration=None, outputs=B).outputs, B @ X, 1e-6)


@pytest.mark.slow
def test_compare_scores_and_tests_in_the_norm():
    priors = ["probes", "log_scale", "null_scale"]
    plain = calsolve.compare(A, steps=5, priors=priors[:2])
    result = calsolve.compare(A, steps=5, priors=priors, norm=np.full(N, 1e4))
    assert "takes no norm" in result.skipped["null_scale"]
    assert set(result.table["norm"]) == {"weighted"}
    logs = [x.trees["log_scale"]["observed_data"]["log_error"] for x in (result, plain)]
    close(logs[0], logs[1] + np.log(100))
    close(result.table["elpd"], plain.table["elpd"], 0.1)
    assert covers(np.arange(100) < 100 * result.table["coverage"]["probes"], 0.9)


def test_validate_measures_trust_in_the_norm():
    result = calsolve.validate(A, steps=5, priors=["rank", "radau"], outputs=B)
    assert result.passed
    assert "no error bar in the norm" in result.skipped["radau"]
    assert result.trust["rank"] != calsolve.validate(A, steps=5, priors=["rank"]).trust["rank"]


@pytest.mark.parametrize(("argument", "matrix"), [("norm", STIFF), ("outputs", B)], ids="MB")
def test_an_operator_of_the_norm_that_is_changed_in_place_is_noticed(argument, matrix):
    ready = calibrate(A, **{argument: aslinearoperator(live := matrix.copy())})
    post = solve(A, b, steps=3, calibration=ready)
    live *= 100
    for ask in (lambda: solve(A, b, calibration=ready), post.plot):
        with pytest.raises(ValueError, match="has changed since"):
            ask()


def test_labels_in_another_order_are_refused():
    labels = [f"node {i}" for i in range(N)]
    frame, outputs = pd.DataFrame(A, labels, labels), pd.DataFrame(B, columns=labels)
    assert solve(frame, b, outputs=outputs).outputs.shape == (5,)
    for options in {"outputs": outputs[labels[::-1]]}, {"norm": pd.Series(SIZES[1:], labels[::-1])}:
        with pytest.raises(ValueError, match="different orders"):
            solve(frame, b, **options)


def test_a_mask_picks_components_and_a_function_may_give_one_number():
    post = solve(A, b, steps=3, outputs=(mask := np.arange(N) % 3 == 0))
    close(post.outputs, post.mean[mask])
    close(solve(A, b, steps=3, outputs=lambda x: x.mean()).outputs, [post.mean.mean()])


def test_a_relative_energy_error_that_a_penalty_hides_is_noted():
    penalised = LINE + np.diag(1e30 * (np.arange(N) == 0))
    options = {"preconditioner": "jacobi", "calibration": "radau", "error_rtol": 1e-6}
    assert "huge penalty" in repr(solve(penalised, penalised[0, 0] * np.eye(N)[0], **options))
    assert "huge penalty" not in repr(solve(penalised, b, **options))
