"""What a solve does must not depend on its calibration, and its verdict must be true."""

import gc
import weakref
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import calsolve
from calsolve import calibrate, solve
from calsolve.inference.priors import kept_probes
from calsolve.inference.solve.history import history
from calsolve.linalg import biharmonic, poisson
from support import close

A = poisson(9)
N = 81
CLOSED_FORMS = [
    *("probes", "null_scale", "joint_scale", "energy", "lookahead"),
    *("log_scale", "rank", "regression", "radau", "adaptive"),
]


def uneven_block(rng):
    """Columns that need 3, all and 5 steps of CG, and none."""
    modes = np.linalg.eigh(A.toarray())[1]
    few = [modes[:, [0, 30, 80, 55, 12][:count]].sum(axis=1) for count in (3, 5)]
    noise = 1e-5 * rng.standard_normal(N)
    return np.column_stack([few[0] + noise, rng.standard_normal(N), few[1] + noise, np.zeros(N)])


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_far_start_ends_at_one_iterate(name, rng):
    b, x0 = rng.standard_normal(N), 1e13 * rng.standard_normal(N)
    bare, post = (solve(A, b, x0=x0, rtol=1e-7, calibration=x) for x in (None, name))
    assert bare.status == "converged"
    assert post.steps == bare.steps
    close(post.mean, bare.mean)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_each_column_ends_where_it_would_alone(name, rng):
    b = uneven_block(rng)
    post = solve(A, b, rtol=1e-3, calibration=name)
    alone = [solve(A, column, rtol=1e-3, calibration=name) for column in b.T]
    assert len({one.steps for one in alone}) == 4
    close(post.mean, solve(A, b, rtol=1e-3, calibration=None).mean)
    ends = np.transpose([one.error_interval() for one in alone])
    np.testing.assert_allclose(post.error_interval(), ends, rtol=1e-5)


def test_a_ready_calibration_gives_every_column_its_own_length(rng):
    b = uneven_block(rng)
    ready = solve(A, b, rtol=1e-3, calibration="log_scale").calibration
    post = solve(A, b, rtol=1e-3, calibration=ready)
    close(post.mean, solve(A, b, steps=ready.steps).mean)


@pytest.mark.parametrize("method", ["cg", "gmres", "bicgstab"])
@pytest.mark.parametrize("cause", ["far start", "penalty"])
def test_the_history_follows_every_segment(method, cause, rng, tmp_path):
    x, matrix, options = rng.standard_normal((N, 2)), A, {}
    if cause == "penalty":
        matrix = A + sp.diags_array(1e30 * (np.arange(N) < 9))
        options["preconditioner"] = "jacobi"
    else:
        options["x0"] = rng.standard_normal((N, 2)) * [1e13, 1]
    post = solve(matrix, matrix @ x, rtol=1e-8, method=method, **options)
    assert post._solved.run.restarts
    post.save(tmp_path / "post.nc")
    for one in (post, calsolve.load(tmp_path / "post.nc")):
        found = history(one, 0.9, x)
        close(found.error[-1], np.linalg.norm(x - post.mean, axis=0))
        assert found.error[-2].max() < 1e-4  # the first segment stalls above 1e-2
        close(found.high[-1], post.error_bound(), 1e-5)  # r is formed by another product


def test_a_family_keeps_its_null_space(rng, tmp_path):
    L = (A - sp.diags_array(A.sum(axis=1))).tocsr()
    loads = [L @ x for x in rng.standard_normal((9, N))]
    family = calsolve.Family([((1 + i) * L, b) for i, b in enumerate(loads[1:])])
    ready = calibrate(family, "log_scale", steps=4, nullspace=np.ones(N))
    post = solve(L, loads[0], calibration=ready)
    post.save(tmp_path / "post.nc")
    for one in (post, calsolve.load(tmp_path / "post.nc")):
        assert np.abs(one.sample(5).sum(axis=1)).max() < 1e-10


def test_a_posterior_is_saved_with_the_null_space_of_its_solve(rng, tmp_path):
    L = (A - sp.diags_array(A.sum(axis=1))).tocsr()
    ready = calibrate(A, "adaptive")  # which serves any matrix
    post = solve(L, L @ rng.standard_normal(N), steps=4, calibration=ready, nullspace=np.ones(N))
    post.save(tmp_path / "post.nc")
    assert np.abs(calsolve.load(tmp_path / "post.nc").sample(5).sum(axis=1)).max() < 1e-10


@pytest.mark.parametrize(
    "options", [{}, {"preconditioner": "jacobi"}, {"norm": np.arange(1.0, 82)}, {"k": 3}]
)
def test_probes_are_kept_and_change_no_result(options):
    own, b = A.copy(), np.ones(N)
    solve(own, b, seed=1, **options)
    first, second = (solve(own, b, steps=5, **options) for _ in range(2))
    assert first.products.calibration > 0
    assert second.products.calibration == 0
    assert first.error_interval() == second.error_interval()
    assert first.error_interval() == solve(A.copy(), b, steps=5, **options).error_interval()
    own.data *= 2
    assert solve(own, b, steps=5, **options).products.calibration > 0


def test_kept_probes_are_few_and_go_with_their_matrix():
    own = A.copy()
    vectors = [weakref.ref(solve(own, np.ones(N), seed=i).calibration.vectors) for i in range(9)]
    gc.collect()
    assert sum(ref() is not None for ref in vectors) == kept_probes.KEPT
    del own
    gc.collect()
    assert not any(ref() is not None for ref in vectors)


def test_a_column_that_disproves_lambda_min_voids_every_bound():
    D, b = np.diag([0.01, 1, 2, 3, 4, 5.0]), np.array([[1, 1, 0, 0, 0, 0], [0.01, 1, 1, 1, 1, 1]]).T
    options = {"calibration": "radau", "lambda_min": 0.9, "steps": 2}
    alone = solve(D, b[:, 1], **options)
    assert alone.status == "truncated"
    post = solve(D, b, **options)
    assert post.status == "uncertified"
    assert np.isinf(post.error_bound()).all()


@pytest.mark.parametrize("name", ["adaptive", "lookahead", "radau"])
@pytest.mark.parametrize("offset", [0, 1e-14, 1e-6])
def test_a_lower_bound_is_certain_near_a_direct_solve(name, offset, rng):
    B = biharmonic(4).toarray()
    for b in rng.standard_normal((8, 16)):
        x0 = np.linalg.solve(B, b) + offset * rng.standard_normal(16)
        post = solve(B, b, x0=x0, steps=0, calibration=name)
        exact = np.vectorize(Fraction)
        r = (exact(b) - exact(B) @ exact(post.mean)).astype(float)
        size = np.sqrt(r @ np.linalg.solve(B, r))
        assert post.lower_bound <= size * (1 + 1e-9)
        assert offset < 1e-6 or post.lower_bound > size / 2


@pytest.mark.parametrize("scale", [1e-165, 1e165])
@pytest.mark.parametrize("stop", [{"error_rtol": 1e-6}, {"rtol": 1e-6}, {"steps": 40}])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_solution_beyond_float64_is_no_success(scale, stop):
    post = solve(scale * A, np.full(N, 1 / scale), **stop)
    assert not post.status.ok
    assert not post.guaranteed
    assert "too large or too small for float64" in post.notes[0]


def test_advice_names_the_likely_cause(rng):
    b, weights = np.ones(N), sp.diags_array(10 ** rng.uniform(-2, 2, N))
    assert "jacobi" not in solve(A, b, steps=2, rtol=1e-8).notes[0]
    assert "'jacobi'" in solve(weights @ A @ weights, b, steps=2, rtol=1e-8).notes[0]
    singular = sp.diags_array(1.0 * (np.arange(N) < 3))
    post = solve(A, b, method="gmres", preconditioner=singular, calibration=None)
    assert "the preconditioner may not suit A" in post.notes[0]


@pytest.mark.parametrize(
    "ask",
    [
        lambda post: post.propagate(lambda x: x[0], 10**13),
        lambda post: post.to_arviz(10**13),
        lambda post: calibrate(A, "log_scale", steps=3, k=10**13),
        lambda post: calibrate(A, "rank", steps=3, k=10**13, solutions=lambda key: np.ones(N)),
        lambda post: calsolve.experiment(A, steps=3, k=10**13),
        lambda post: calibrate(A, k=10**13),
        lambda post: solve(A, np.ones(N), steps=3, calibration="lookahead", k=10**7),
        lambda post: solve(A, np.ones(N), steps=3, calibration="lookahead", k=30_000),
        lambda post: calsolve.validate(A, k=10**13, priors=["null_scale"]),
        lambda post: calsolve.fit(calsolve.prior("log_scale"), post, draws=10**13),
        lambda post: calsolve.fit(calsolve.prior("log_scale"), post, chains=10**13),
        lambda post: calsolve.check_sampler(calsolve.prior("log_scale"), post, trials=10**13),
    ],
)
def test_a_count_that_cannot_fit_is_refused_at_once(ask):
    with pytest.raises(ValueError, match=r"GB of memory|at most 21,201"):
        ask(solve(A, np.ones(N), steps=3))


def test_a_threshold_between_the_iterate_and_the_solution_voids_the_guarantee():
    import jax.numpy as jnp

    b = np.ones(N)
    short = solve(A, b, steps=2).mean.max()
    assert np.linalg.solve(A.toarray(), b).max() > short + 1

    def penalised(x):
        return x[36:45] + 1e3 * jnp.maximum(x[36:45] - short - 0.5, 0)

    assert solve(A, b, steps=2, outputs=lambda x: 3 * x[36:45]).guaranteed
    post = solve(A, b, steps=2, outputs=penalised)
    assert not post.guaranteed
    assert "post.propagate" in post.notes[0]


@pytest.mark.parametrize("name", ["radau", "adaptive"])
def test_an_indefinite_matrix_gets_advice_that_can_be_followed(name, rng):
    post = solve(A - 0.7 * sp.eye_array(N), rng.standard_normal(N), calibration=name)
    assert "Leave out calibration" in post.notes[0]
    assert "did not settle" not in str(post.notes)


def test_the_null_part_of_a_start_changes_no_interval(rng):
    L = (A - sp.diags_array(A.sum(axis=1))).tocsr()
    x, x0 = rng.standard_normal((2, N))
    options = {"steps": 4, "calibration": "joint_scale", "nullspace": np.ones(N)}
    plain, shifted = (solve(L, L @ x, x0=x0 + shift, **options) for shift in (0, 100))
    close(shifted.error_interval(), plain.error_interval())
    close(shifted.std, plain.std)
