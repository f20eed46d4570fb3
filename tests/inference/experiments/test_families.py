"""``Family`` and ``regression``. Coverage tests are binomial, at ``support.FALSE_ALARM``."""

import gc
import weakref

import jax
import numpy as np
import pytest
import scipy.stats
from scipy.sparse.linalg import LinearOperator

from calsolve import Family, calibrate, conjugate, experiment, load, save, solve
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.priors.quantity import QuantityError
from calsolve.linalg import convection_diffusion, poisson
from support import close, covers, follows

SIZE, STEPS = 25, 4
SYMMETRIC, UNSYMMETRIC = poisson(5).toarray(), convection_diffusion(5).toarray()


def draw(rng, count, base=SYMMETRIC):
    n = len(base)
    return [
        (base + rng.lognormal(-1, 1) * np.eye(n), rng.lognormal() * rng.uniform(size=n))
        for _ in range(count)
    ]


def sensors(x):
    return x[np.array([3, 12, 20])]


@pytest.fixture(scope="module")
def cal():
    family = Family(draw(np.random.default_rng(1), 40))
    return calibrate(family, "regression", method="cg", steps=STEPS, quantity=sensors)


def test_the_closed_form_is_exact_with_collinear_features(rng):
    right, narrow = [], []
    for _ in range(4000):
        u, v = rng.standard_normal((2, 8))
        features, y = (
            np.c_[np.ones(8), u, v, u - v, np.full(8, 3.0)],
            2 * u + 0.3 * rng.standard_normal(8),
        )
        fit = conjugate.regression(features[1:], y[1:])
        df, centre, width = fit.predict(features[0])
        right.append((y[0] - centre) / width)
        narrow.append(right[-1] * np.sqrt(1 + fit.leverage(features[0])))
    assert df == 4
    assert follows(right, scipy.stats.t(4))
    assert not follows(narrow, scipy.stats.t(4))


def test_cgs_features_are_what_they_say(rng):
    (A, b), *_ = draw(rng, 1)
    data = experiment(Family([(A, b)]), method="cg", steps=8)
    iterates = [solve(A, b, steps=m, calibration="adaptive").mean for m in range(9)]
    V = np.asarray(data.V[0])
    expected = {
        "log_smoothed_residual": sum(np.linalg.norm(b - A @ x) ** -2 for x in iterates) ** -0.5,
        "log_stride": np.linalg.norm(iterates[8] - iterates[6]),
        "log_size": np.linalg.norm(iterates[8]),
    }
    features = dict(zip(data.feature_names, np.exp(data.features[0]), strict=True))
    for name, value in expected.items():
        close(features[name], value)
    assert 1 <= features["log_ritz_value"] / np.linalg.eigvalsh(V.T @ A @ V)[0] < 1.15


@pytest.mark.parametrize(("base", "method"), [(SYMMETRIC, "cg"), (UNSYMMETRIC, "gmres")])
def test_intervals_cover_over_the_family(base, method, rng):
    pool, hits, doubled = draw(rng, 300, base), [], []
    data = experiment(Family(pool), method=method, steps=STEPS, preconditioner="jacobi")
    for i in range(
        300
    ):  # each has 30 others for its calibration, so the hits are nearly independent
        others = rng.choice(np.delete(np.arange(300), i), 30, replace=False)
        df, centre, width = conjugate.regression(
            data.features[others], data.log_error[others]
        ).predict(data.features[i])
        hits.append(abs(data.log_error[i] - centre) <= scipy.stats.t.ppf(0.95, df) * width)
        doubled.append(abs(data.log_error[i] - centre) <= scipy.stats.t.ppf(0.95, df) * width / 2)
    assert covers(hits, 0.9)
    assert not covers(doubled, 0.9)
    ready = calibrate(
        Family([pool[j] for j in others]),
        "regression",
        method=method,
        steps=STEPS,
        preconditioner="jacobi",
    )
    close(
        solve(*pool[-1], calibration=ready).error_bound(0.95),
        np.exp(centre + scipy.stats.t.ppf(0.95, df) * width),
        1e-5,
    )


def test_the_bar_costs_no_product(cal, rng):
    ((A, b),) = draw(rng, 1)
    post = solve(A, b, calibration=cal)
    assert (post.products.solve, post.status) == (STEPS + 1, "truncated")
    close(post.mean, solve(A, b, steps=STEPS).mean)


@pytest.mark.slow
def test_a_traced_matrix(cal):
    b = np.linspace(0.2, 1, SIZE)

    def function(shift):
        post = solve(SYMMETRIC + shift * np.eye(SIZE), b, calibration=cal)
        return post.error_bound() + post.quantity.mean.sum() + post.quantity.covariance_matrix.sum()

    shifts = np.array([0.3, 0.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(shifts)
    close(values, [function(t) for t in shifts])
    close(slopes, [(function(t + 1e-6) - function(t - 1e-6)) / 2e-6 for t in shifts], 1e-6)


def test_a_stranger_gets_no_bar(cal, rng):
    post = solve(1e-6 * SYMMETRIC, rng.uniform(size=SIZE), calibration=cal)
    assert (post.status, post.error_interval()) == ("uncertified", (0, np.inf))
    assert "not like those" in post.notes[0]
    assert np.all(np.sqrt(post.quantity.variance) > 100 * np.abs(sensors(post.mean)))


def test_a_generator_of_any_sizes_is_never_held(rng):
    alive, most = weakref.WeakSet(), []

    def systems():
        for i in range(12):
            ((A, b),) = draw(rng, 1, SYMMETRIC if i % 2 else poisson(4).toarray())
            alive.add(operator := LinearOperator(A.shape, A.__matmul__))
            gc.collect(0)
            most.append(len(alive))
            yield operator, b

    family = Family(systems())
    assert calibrate(family, "regression", steps=STEPS).k == 12
    assert max(most) <= 4
    with pytest.raises(ValueError, match="used up"):
        calibrate(family, "regression", steps=STEPS)


def test_an_inaccurate_reference_is_refused(rng):
    pool = [(A, b, np.linalg.solve(A, b)) for A, b in draw(rng, 12)]
    given, found = (
        calibrate(Family(s[:size] for s in pool), "regression", steps=STEPS) for size in (3, 2)
    )
    close(given.norms, found.norms, 1e-6)
    A, b, _ = pool[5]
    pool[5] = A, b, solve(A, b, steps=STEPS + 1).mean
    with pytest.raises(ValueError, match=r"system 5.*reference solution is off"):
        calibrate(Family(pool), "regression", steps=STEPS)


@pytest.mark.parametrize(
    ("systems", "options", "message"),
    [
        ([SYMMETRIC], {}, r"system 0.*\(A, b\)"),
        ([], {}, "has 0 systems"),
        ([(SYMMETRIC, np.ones(SIZE) + np.arange(SIZE))], {}, "at least 10"),
        ([(SYMMETRIC, np.ones(3))], {}, "system 0.*b has shape"),
        ([], {"calibration": "probes"}, "takes no Family"),
    ],
)
def test_bad_families(systems, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        calibrate(Family(systems), **{"calibration": "regression", "steps": STEPS, **options})


def test_a_quantity_knows_a_load_of_the_other_sign(cal, rng):
    ((A, b),) = draw(rng, 1)
    x = sensors(np.linalg.solve(A, b))
    law = solve(A, np.c_[b, -b], calibration=cal).quantity
    usual, flipped = np.sqrt(law.variance)
    assert np.all(usual < x / 2)
    assert np.all(flipped > 100 * x)


@pytest.mark.slow
@pytest.mark.parametrize("d", [4, 60])
def test_a_quantity_is_covered_when_its_size_is_uncertain(d, rng):
    """Sixty outputs of rank 8 fill little of their joint region, which then covers more."""
    mixing, joint, single = rng.standard_normal((8, d)) * np.geomspace(1, 1e-3, 8)[:, None], [], []
    for _ in range(200):
        features = np.c_[np.ones(41), rng.standard_normal((41, 2))]
        size = np.exp(features @ [0, 2, 1] + 0.3 * rng.standard_normal(41))
        E = size[:, None] * (1 + rng.standard_normal((41, 8)) @ mixing)
        law = QuantityError.learn(features[1:], [0 * E[1:]], [E[1:]]).law(
            np.zeros(d), features[0], ErrorBar(None)
        )
        gap = E[0] - np.asarray(law.loc)
        joint.append(
            np.mean(np.linalg.solve(law.scale_tril, gap) ** 2) / scipy.stats.f.ppf(0.9, d, 8)
        )
        single.append((gap[0] / law.scale_tril[0, 0]) ** 2 / scipy.stats.f.ppf(0.9, 1, 8))
    assert covers(np.array(single) <= 1, 0.9)
    assert not covers(4 * np.array(single) <= 1, 0.9)
    assert covers(np.array(joint) <= 1, 0.9) if d == 4 else np.mean(np.array(joint) <= 1) > 0.9


def test_a_quantity_is_saved_without_its_function(cal, rng, tmp_path):
    ((A, b),) = draw(rng, 1)
    law = solve(A, b, calibration=cal).quantity
    close(np.diag(law.covariance_matrix), law.variance)
    save(cal, path := tmp_path / "cal.nc")
    close(solve(A, b, calibration=load(path, quantity=sensors)).quantity.mean, law.mean)
    for calibration, message in (
        (load(path), "Pass the function again"),
        ("probes", "no quantity"),
    ):
        with pytest.raises(ValueError, match=message):
            _ = solve(A, b, steps=STEPS, calibration=calibration).quantity
