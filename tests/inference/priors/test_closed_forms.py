"""Each closed form against dense Gaussian conditioning and Bayes' rule on a grid."""

import numpy as np
import pytest
import scipy.stats

import calsolve
from calsolve import conjugate
from calsolve.linalg import Projection
from calsolve.models import Covariance
from support import (
    M,
    N,
    a_orthonormal,
    close,
    condition,
    follows,
    is_bayes_rule,
    projectors,
    spd,
    subspaces,
)

SCALES = [1e-24, 0.3, 1e24]


@pytest.mark.parametrize("s", SCALES)
@pytest.mark.parametrize("alpha", [0, 2.5])
def test_scale_posteriors(s, alpha, rng):
    A, (V, W), beta = spd(rng), subspaces(rng), alpha * s
    P2, Y, coarse = projectors(A, V, W)[1], a_orthonormal(A, V), W.T @ A @ V
    delta, z = np.sqrt(s) * rng.standard_normal(M), np.sqrt(s) * rng.standard_normal((3, N))
    in_Y = z[:, M:] @ Y.T
    for posterior, observations, covariance in [
        (conjugate.joint_scale(delta, alpha, beta), coarse @ delta, coarse @ coarse.T),
        (conjugate.null_scale(z @ P2, M, alpha, beta), z @ P2, P2),
        (conjugate.energy(in_Y, A, M, alpha, beta), in_Y, Y @ Y.T),
    ]:
        assert is_bayes_rule(posterior, observations, covariance, alpha, beta)
        wrong = posterior._replace(alpha=posterior.alpha + 0.5)
        assert not is_bayes_rule(wrong, observations, covariance, alpha, beta)
        close(posterior.point(), posterior.law.mean())


@pytest.mark.parametrize("name", ["null_scale", "joint_scale", "energy"])
@pytest.mark.parametrize("point", [None, "mean", "mode"])
def test_solve_is_gaussian_conditioning(name, point, rng):
    A, V = spd(rng), np.linalg.qr(subspaces(rng)[0])[0]
    (b, x0), X = rng.standard_normal((2, N)), rng.standard_normal((3, N))
    (P1, P2, _), Y, q = projectors(A, V, V), a_orthonormal(A, V), N - M
    psi, metric = (Y @ Y.T, A) if name == "energy" else (P2, np.eye(N))
    mean, covariance = condition(x0, V @ V.T + psi, V.T @ A, V.T @ b)
    E = (mean - x0)[None] if name == "joint_scale" else (X - x0) @ P1.T
    alpha = 1 + (M if name == "joint_scale" else 3 * q) / 2
    beta = 2 + np.trace(E @ metric @ E.T) / 2
    s = {None: beta / (alpha - 1), "mean": beta / (alpha - 1), "mode": beta / (alpha + 1)}[point]
    law = scipy.stats.chi2(q, scale=s)
    law = law if point else scipy.stats.f(q, 2 * alpha, scale=q * beta / alpha)

    extra = {} if name == "joint_scale" else {"solutions": X}
    post = calsolve.solve(
        A, b, method=(V, V), x0=x0, calibration=name, alpha=1, beta=2, point=point, **extra
    )
    close(post.mean, mean)
    close(post.error_interval(0.8), np.sqrt(law.ppf([0.1, 0.9])))
    close(post.error_bound(0.99), np.sqrt(law.ppf(0.99)))
    close(post.std, np.sqrt(s * np.diag(covariance)), 0.15 if name == "energy" else 1e-9)
    e = post.sample(4000, seed=1) - mean
    close(e @ P2, e)
    assert follows((e @ metric * e).sum(1), law)
    assert not follows((e @ metric * e).sum(1) * N / q, law)
    assert post.norm == ("energy" if name == "energy" else "euclidean")


def test_point_predictive_is_normal(rng):
    space = Covariance.orthogonal(Projection(spd(rng), subspaces(rng)[0]))
    scale = conjugate.null_scale(rng.standard_normal((1, N)), M)
    law = calsolve.predictive(scale, np.zeros(N), space, "mode")
    assert isinstance(law, calsolve.models.SubspaceNormal)
    assert law.s == scale.beta / (scale.alpha + 1)
