import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.sparse as sp
import scipy.stats
from scipy.sparse.linalg import aslinearoperator

import calsolve
from calsolve import calibrate, models, solve
from calsolve.inference.priors import spectral
from calsolve.linalg import convection_diffusion, eigenpairs, poisson
from calsolve.models import Covariance
from support import close, follows, plant

A = poisson(8) + sp.diags_array(np.linspace(0, 0.3, 64))
N = 64
VALUES, U = np.linalg.eigh(A.toarray())
B = np.random.default_rng(1).standard_normal((3, N))
NORMS = {
    "euclidean": ({}, np.eye(N)),
    "energy": ({"norm": "energy"}, A.toarray()),
    "weighted": ({"norm": np.arange(1.0, 65)}, np.diag(np.arange(1.0, 65))),
    "outputs": ({"outputs": B}, B.T @ B),
}


def errors_of(X, steps=6, **options):
    return X - solve(A, A @ X, steps=steps, calibration=None, **options).mean


def test_the_intervals_are_exact_for_one_mode_and_the_rest(rng, monkeypatch):
    """Each scale then has a pivot. The right code fails this once in 1,000."""

    def levels():
        found = []
        for seed in range(300):
            x, *examples = np.outer(rng.standard_normal(3), U[:, 0]) + 1e-9 * B
            ready = calibrate(A, "spectral", steps=0, solutions=examples, modes=1, seed=seed)
            found.append(np.mean(ready.draws < np.linalg.norm(x)))
        return np.array(found)

    assert follows(levels(), scipy.stats.uniform)
    plant(monkeypatch, spectral._scales, "options.beta, k, sizes", "options.beta, 2 * k, sizes")
    assert not follows(levels(), scipy.stats.uniform)


@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_it_covers_the_norm_and_each_mode_under_a_krylov_method(method):
    """Over seeds, each share has a standard deviation near 0.015. null_scale must miss."""
    rng = np.random.default_rng(0)
    held = {"spectral": [], "null_scale": []}
    along = []
    for seed in range(40):
        E = errors_of(rng.standard_normal((N, 25)), method=method)
        for name, shares in held.items():
            ready = calibrate(A, name, steps=6, method=method, k=30, seed=seed)
            low, high = solve(A, np.ones(N), calibration=ready).error_interval(0.9)
            shares.append(
                np.mean((low <= np.linalg.norm(E, axis=0)) & (np.linalg.norm(E, axis=0) <= high))
            )
            if name == "spectral":
                scale = ready.scales["s"]
                width = scipy.stats.t(2 * scale.alpha).ppf(0.95) * np.sqrt(scale.beta / scale.alpha)
                along.append(np.mean(np.abs(E.T @ U) <= width, axis=0)[[0, 32, 63]])
    assert np.all(np.abs(np.r_[np.mean(held["spectral"]), np.mean(along, axis=0)] - 0.9) < 0.07)
    assert np.mean(held["null_scale"]) < 0.5


@pytest.mark.parametrize("modes", [None, 10])
@pytest.mark.parametrize("name", NORMS)
def test_the_norm_of_its_samples_has_the_law_of_its_intervals(name, modes):
    """The ends of 4,000 draws each miss their level by 0.03 less than once in 1e6."""
    options, gram = NORMS[name]
    ready = calibrate(A, "spectral", steps=6, modes=modes, **options)
    post = solve(A, np.ones(N), calibration=ready)
    products = post.products
    e = post.sample(4000) - post.mean
    np.testing.assert_allclose(e.std(axis=0), post.std, rtol=0.12)
    assert post.calibration is ready
    assert post.products == products
    if modes is None or name == "euclidean":
        sizes = np.sqrt(np.einsum("di,ij,dj->d", e, gram, e))
        levels = np.mean(sizes[:, None] < np.array(post.error_interval(0.9)), axis=0)
        assert np.abs(levels - [0.05, 0.95]).max() < 0.03
    else:  # the scale of the rest is learnt in that norm
        assert abs(np.log(np.mean(ready.draws**2) / np.mean(ready.norms**2))) < 0.3


def test_std_is_that_of_the_closed_form(rng):
    X = rng.standard_normal((9, N))
    post = solve(
        A, np.ones(N), steps=6, calibration="spectral", solutions=X, modes=5, alpha=2, beta=1
    )
    squares = ((errors_of(X.T).T @ U) ** 2).sum(axis=0)
    rest = (1 + squares[5:].sum() / 2) / (2 + 9 * 59 / 2 - 1)
    variances = np.r_[(1 + squares[:5] / 2) / (2 + 9 / 2 - 1), np.full(59, rest)]
    close(post.std, np.sqrt(U**2 @ variances), 1e-7)


def test_a_singular_a_block_a_start_and_jit(rng, tmp_path):
    L = (poisson(8) - sp.diags_array(poisson(8).sum(axis=1))).tocsr()
    x0, b = rng.standard_normal(N), L @ rng.standard_normal((N, 2))
    ready = calibrate(L, "spectral", steps=5, nullspace=np.ones(N), x0=x0)
    assert ready.modes == 63
    assert ready.eigenvalues[0] > 0.1
    post = solve(L, b, x0=x0, calibration=ready)
    assert np.abs((post.sample(4) - post.mean).sum(axis=1)).max() < 1e-9
    calsolve.save(ready, tmp_path / "spectral.nc")
    loaded = calsolve.load(tmp_path / "spectral.nc")
    bound = jax.jit(lambda b: solve(L, b, x0=x0, calibration=loaded).error_bound())(b)
    close(bound, post.error_bound())
    close(solve(L, b, x0=x0, calibration=loaded).std, post.std)


@pytest.mark.parametrize("kind", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("shift", [0, VALUES[0]])
def test_a_large_matrix_keeps_its_lowest_modes(kind, shift, monkeypatch):
    monkeypatch.setattr(eigenpairs, "SMALL", 10)
    matrix = kind(A - shift * sp.eye_array(N))
    null = {"nullspace": U[:, 0]} if shift else {}
    ready = calibrate(matrix, "spectral", steps=4, modes=6, **null)
    first = 1 if shift else 0
    close(ready.eigenvalues, VALUES[first : first + 6] - shift)
    close(np.abs(ready.eigenvectors.T @ U[:, first : first + 6]), np.eye(6), 1e-6)
    assert "6 eigenvectors of A, by Lanczos" in repr(ready)
    assert (ready.products > 30 * 6 + 50) == (kind is aslinearoperator)


def test_its_notes_name_a_preconditioner_and_a_misfit(rng):
    assert len(calibrate(A, "spectral", steps=6).notes) == 1
    assert "couples" in calibrate(A, "spectral", steps=6, preconditioner="jacobi").notes[1]
    assert "far too large" in calibrate(A, "spectral", steps=6, k=2).notes[1]
    uneven = rng.standard_normal((30, N)) * np.geomspace(1, 1e3, 30)[:, None]
    assert "does not fit" in calibrate(A, "spectral", steps=6, solutions=uneven).notes[1]


def test_what_it_cannot_serve_is_refused(rng):
    with pytest.raises(ValueError, match=r"needs a symmetric matrix.*log_scale"):
        calibrate(convection_diffusion(5), "spectral", steps=3)
    with pytest.raises(ValueError, match="needs a symmetric matrix"):
        _ = calsolve.experiment(convection_diffusion(5), steps=3, k=1).eigenvalues
    loads = rng.standard_normal((3, N))
    with pytest.raises(ValueError, match="one matrix"):
        calibrate(
            calsolve.Family([(A * (1 + i), b) for i, b in enumerate(loads)]), "spectral", steps=3
        )
    ready = calibrate(calsolve.Family([(A, b) for b in loads]), "spectral", steps=3)
    with pytest.raises(ValueError, match="another matrix"):
        solve(2 * A, loads[0], calibration=ready)


def test_the_fields_for_such_priors(rng):
    x0, X = rng.standard_normal(N), rng.standard_normal((2, N))
    data = calsolve.experiment(A, steps=4, solutions=X, x0=x0, modes=7)
    close(data.b, X @ A)
    close(data.x0, [x0, x0])
    close(data.residual, data.error @ A)
    close(data.eigenvalues, VALUES[:7])
    close(A @ data.eigenvectors, data.eigenvectors * VALUES[:7])
    powers = [np.linalg.matrix_power(A.toarray(), j) @ (X[1] - x0) for j in range(1, 5)]
    V = np.linalg.qr(np.transpose(powers))[0]
    close(data.ritz_values[1], np.linalg.eigvalsh(V.T @ A @ V))


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("case", ["all modes", "a rest", "no rest", "oblique"])
def test_a_diagonal_in_a_fixed_basis_has_the_dense_density(case, traced, rng):
    Y = {"all modes": U, "oblique": rng.standard_normal((N, 9))}.get(case, U[:, :9])
    g = np.geomspace(1e-4, 1e2, Y.shape[1])
    rest = 0.3 if case == "a rest" else None
    dense = Y * g @ Y.T + (rest or 0) * (np.eye(N) - Y @ Y.T)

    def law(g):
        space = Covariance.explicit(Y, g) if case == "oblique" else Covariance.spectral(Y, g, rest)
        return models.SubspaceNormal(space, 2.0)

    root = np.asarray(law(g).covariance.colour(np.eye(law(g).covariance.shape[1])))
    close(root.T @ root, dense)
    x = rng.standard_normal((3, len(root))) @ root
    expected = scipy.stats.multivariate_normal(cov=2 * dense, allow_singular=True).logpdf(x)
    density = jax.jit(lambda g: law(g).log_prob(x)) if traced else lambda g: law(g).log_prob(x)
    close(density(g), expected, 1e-7)
    if traced:  # the basis is no part of a sampler's step
        assert f"[{N},{Y.shape[1]}]" not in str(
            jax.interpreters.partial_eval.dce_jaxpr(jax.make_jaxpr(density)(g).jaxpr, [True])[
                0
            ].eqns
        )
    assert case in ("all modes", "a rest") or law(g).log_prob(x + 1).max() == -np.inf


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ((2 * U, np.ones(N)), "orthonormal"),
        ((U, np.ones(3)), "shape"),
        ((U, -np.ones(N)), "positive"),
    ],
)
def test_a_bad_spectral_covariance_is_refused(arguments, said):
    with pytest.raises(ValueError, match=said):
        Covariance.spectral(*arguments)


@pytest.mark.slow
def test_a_users_spectral_prior_with_a_scale_for_each_solve(rng, tmp_path):
    """A calibration's share of 100 solves has a standard deviation near 0.05."""

    def mixed(data):
        with numpyro.plate("mode", len(data.eigenvalues)):
            s = numpyro.sample("s", dist.LogNormal(-4, 5))
        rest = numpyro.sample("rest", dist.LogNormal(-4, 5))
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        space = Covariance.spectral(data.eigenvectors, s, rest)
        with numpyro.plate("solve", data.count):
            own = numpyro.sample("own", dist.Normal())
            law = models.SubspaceNormal(space, jnp.exp(spread * own))
            numpyro.sample("error", law, obs=data.error)

    calsolve.save(calibrate(A, mixed, steps=6, modes=12), tmp_path / "mixed.nc")
    ready = calsolve.load(tmp_path / "mixed.nc", model=mixed)
    sizes = np.linalg.norm(errors_of(rng.standard_normal((N, 100))), axis=0)
    post = solve(A, A @ rng.standard_normal(N), calibration=ready)
    low, high = post.error_interval(0.9)
    assert np.mean((low <= sizes) & (sizes <= high)) > 0.7
    assert np.isfinite(post.std).all()


@pytest.mark.slow
def test_validate_checks_it_exactly_and_against_nuts(monkeypatch):
    result = calsolve.validate(A, steps=6, priors=["spectral"])
    assert result.passed, result
    names = [check.name for check in result.verdicts["spectral"].checks]
    assert names[0] == "exact: s"
    assert {"exact: s, rest, α, β > 0", "NUTS: rest", "intervals = model's draws"} <= set(names)
    plant(monkeypatch, spectral._scales, "k * (n - p)", "k * n")
    assert not calsolve.validate(A, steps=6, priors=["spectral"]).passed


@pytest.mark.parametrize("name", ["spectral", "log_scale", "null_scale"])
def test_a_solve_far_beyond_the_examples_has_a_note(name):
    grid, x0 = calsolve.linalg.poisson(6), np.full(36, 100.0)
    noise = np.random.default_rng(0).standard_normal(36)
    ready = calsolve.calibrate(grid, name, steps=3, x0=x0)
    for solution, is_unlike in (noise, True), (x0 + noise, False):
        post = calsolve.solve(grid, grid @ solution, x0=x0, calibration=ready)
        assert ("far too low" in " ".join(post.notes)) == is_unlike
