import jax
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats

from calsolve.linalg import Projection
from calsolve.models import Covariance, SubspaceNormal, SubspaceStudent, inverse_gamma
from calsolve.models.distributions import Student
from support import M, N, a_orthonormal, close, follows, projectors, spd, subspaces, unsymmetric

KEY = jax.random.key(0)


def case(name, rng):
    """A covariance, and the same as a dense matrix."""
    A, (V, W) = unsymmetric(rng), subspaces(rng)
    if name.startswith("energy"):
        A, kind = spd(rng), sp.csr_array if name.endswith("sparse") else np.array
        Y = a_orthonormal(A, V)
        return Covariance.a_orthogonal(Projection(kind(A), kind(V))), Y @ Y.T
    projection, (P1, P2, Y) = Projection(A, V, W), projectors(A, V, W)
    g, G, F = rng.uniform(0.5, 3, N), spd(rng), rng.standard_normal((N, 3))
    H = spd(rng, N - M)
    return {
        "P2": lambda: (Covariance.orthogonal(projection), P2),
        "P2 diagonal": lambda: (Covariance.orthogonal(projection, g), P2 * g @ P2),
        "P2 dense": lambda: (Covariance.orthogonal(projection, G), P2 @ G @ P2),
        "P1": lambda: (Covariance.oblique(projection), P1 @ P1.T),
        "P1 diagonal": lambda: (Covariance.oblique(projection, g), P1 * g @ P1.T),
        "P1 singular": lambda: (Covariance.oblique(projection, F @ F.T), P1 @ F @ F.T @ P1.T),
        "Y": lambda: (Covariance.explicit(Y, H), Y @ H @ Y.T),
    }[name]()


NAMES = ["P2", "P2 diagonal", "P2 dense", "P1", "P1 diagonal", "P1 singular", "Y"]
NAMES += ["energy", "energy sparse"]


@pytest.mark.parametrize("name", NAMES)
def test_densities_match_scipy(name, rng):
    covariance, psi = case(name, rng)
    values, vectors = np.linalg.eigh(psi)
    U, D = vectors[:, values > 1e-9], values[values > 1e-9]
    assert covariance.rank == len(D)
    root = np.asarray(covariance.root.to_dense())
    close(root @ root.T, psi)
    for s in (1e-24, 0.3, 1e24):
        loc, c = np.sqrt(s) * rng.standard_normal(N), np.sqrt(s) * rng.standard_normal((4, len(D)))
        normal = scipy.stats.multivariate_normal(cov=np.diag(s * D))
        student = scipy.stats.multivariate_t(shape=np.diag(s * D), df=3.5)
        close(SubspaceNormal(covariance, s, loc).log_prob(loc + c @ U.T), normal.logpdf(c))
        close(SubspaceStudent(3.5, covariance, s, loc).log_prob(loc + c @ U.T), student.logpdf(c))


@pytest.mark.parametrize("name", ["P2", "P1 diagonal", "energy"])
def test_draws_have_the_right_law(name, rng):
    covariance, psi = case(name, rng)
    loc, u, q = rng.standard_normal(N), rng.standard_normal(N), N - M
    pseudo = np.linalg.pinv(0.3 * psi, hermitian=True, rtol=1e-9)
    for law, radial, wrong, along in [
        (SubspaceNormal(covariance, 0.3, loc), scipy.stats.chi2(q), scipy.stats.chi2(N), np.inf),
        (
            SubspaceStudent(4, covariance, 0.3, loc),
            scipy.stats.f(q, 4, scale=q),
            scipy.stats.f(q, 8, scale=q),
            4,
        ),
    ]:
        e = np.asarray(law.sample(KEY, (8000,))) - loc
        assert follows((e @ pseudo * e).sum(1), radial)
        assert not follows((e @ pseudo * e).sum(1), wrong)
        assert follows(e @ u / np.sqrt(0.3 * u @ psi @ u), scipy.stats.t(along))


def test_support_is_the_shifted_subspace(rng):
    law = SubspaceNormal(case("P2", rng)[0], 1e-24, rng.standard_normal(N))
    x = law.sample(KEY)
    off = x + 1e-12 * rng.standard_normal(N)
    assert law.support(x)
    assert np.isfinite(law.log_prob(x))
    assert not law.support(off)
    assert law.log_prob(off) == -np.inf


def test_batch_shapes_broadcast(rng):
    parts = [case("P2", rng)[0] for _ in range(3)]
    s, df = np.array([[1.0], [2.0]]), np.array([3.0, 4.0, 5.0])
    law = SubspaceStudent(df, Covariance.stack(parts), s)
    assert (law.batch_shape, law.event_shape) == ((2, 3), (N,))
    x = law.sample(KEY, (4,))
    assert x.shape == (4, 2, 3, N)
    densities = jax.jit(lambda law, x: law.log_prob(x))(law, x)
    close(densities[:, 1, 2], SubspaceStudent(5.0, parts[2], 2.0).log_prob(x[:, 1, 2]))
    assert law.expand((5, 2, 3)).sample(KEY).shape == (5, 2, 3, N)


def test_scale_prior():
    s = np.array([1e-24, 0.5, 1e24])
    close(inverse_gamma(2, 3).log_prob(s[1:]), scipy.stats.invgamma(2, scale=3).logpdf(s[1:]))
    close(inverse_gamma().log_prob(s), -np.log(s))
    with pytest.raises(ValueError, match="improper"):
        inverse_gamma().sample(KEY)
    with pytest.raises(ValueError, match="alpha = -1"):
        inverse_gamma(-1)


@pytest.mark.parametrize("kind", ["diagonal", "dense", "oblique", "explicit", "stacked"])
def test_a_covariance_may_depend_on_a_latent_parameter(kind, rng):
    A, V, d = spd(rng), rng.standard_normal((N, 5)), np.arange(1.0, N + 1)
    projection, U = Projection(A, V), np.linalg.qr(rng.standard_normal((N, N)))[0]
    P1, P2, _ = projectors(A, V, V)
    both = Covariance.stack([Covariance.orthogonal(p) for p in (projection, Projection(A, V + 1))])
    make, dense = {
        "diagonal": (lambda g: Covariance.orthogonal(projection, d**-g), P2 / d @ P2),
        "dense": (
            lambda g: Covariance.orthogonal(projection, U * d**-g @ U.T),
            P2 @ U / d @ U.T @ P2,
        ),
        "oblique": (lambda g: Covariance.oblique(projection, d**-g), P1 / d @ P1.T),
        "explicit": (lambda g: Covariance.explicit(V, d[:5] ** -g), V / d[:5] @ V.T),
        "stacked": (lambda g: Covariance.orthogonal(both, d**-g), P2 / d @ P2),
    }[kind]
    x = dense @ rng.standard_normal(N)

    def log_prob(g):
        return SubspaceNormal(make(g)).log_prob(x).ravel()[0]

    value, slope = jax.jit(jax.value_and_grad(log_prob))(1.0)
    close(value, scipy.stats.multivariate_normal(cov=dense, allow_singular=True).logpdf(x), 1e-7)
    close(slope, (log_prob(1 + 1e-6) - log_prob(1 - 1e-6)) / 2e-6, 1e-5)
    with pytest.raises(ValueError, match=f"must be {5 if kind == 'explicit' else N} long"):
        make(1.0).colour(np.ones(7))


@pytest.mark.parametrize("df", [0.5, 199.0, 201.0, 1e4, 1e9, 1e17, 1e150])
def test_student_densities_are_accurate_for_any_df(df, rng):
    """In six dimensions, Γ(a + 3)/Γ(a) is a(a + 1)(a + 2)."""
    x, root = rng.standard_normal((2, 6)), np.linalg.cholesky(spd(rng, 6))
    z = (np.linalg.solve(root, x.T) ** 2).sum(axis=0)
    constant = np.log1p(2 / df) + np.log1p(4 / df) - 3 * np.log(2 * np.pi)
    exact = constant - (df / 2 + 3) * np.log1p(z / df) - np.log(np.diag(root)).sum()
    for law in SubspaceStudent(df, Covariance.explicit(root)), Student(df, np.zeros(6), root):
        np.testing.assert_allclose(law.log_prob(x), exact, rtol=1e-12)
