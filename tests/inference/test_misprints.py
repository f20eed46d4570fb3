"""Where the paper's printed form can be run, it fails and the corrected form holds."""

import jax
import numpy as np
import pytest
import scipy.stats

import calsolve
from calsolve import conjugate, linalg, models
from calsolve.linalg import Projection
from calsolve.linalg.monitors.lookahead import cg_increments
from support import M, N, close, follows, projectors, spd, subspaces, unsymmetric


@pytest.fixture
def system(rng):
    A, (V, W) = unsymmetric(rng), subspaces(rng)
    return A, V, W, *projectors(A, V, W)


def distance_from(basis, x):
    return np.linalg.norm(x - basis @ np.linalg.lstsq(basis, x)[0]) / np.linalg.norm(x)


def test_the_support_is_not_where_the_indicator_says(system, rng):
    Y = system[-1]
    law, x = models.SubspaceNormal(models.Covariance.explicit(Y)), rng.standard_normal(N)
    assert (Y.T @ x != 0).all()  # the printed indicator admits x,
    assert not law.support(x)
    assert law.support(np.zeros(N))  # and excludes the mean
    assert law.support(law.sample(jax.random.key(0)))


def test_pseudoinverse_has_its_factors_swapped(system):
    U, D, Vt = np.linalg.svd(system[0])
    close(Vt.T / D @ U.T, np.linalg.pinv(system[0]))
    assert not np.allclose(U / D @ Vt, np.linalg.pinv(system[0]))


def test_lemma_3_v_is_not_in_the_range_of_atw(system):
    A, V, W, _, _, Y = system
    assert distance_from(A.T @ W, V) > 0.1
    assert np.linalg.matrix_rank(np.hstack([V, Y])) == N


def test_theorem_3_degrees_of_freedom_are_the_rank_of_g(system, rng):
    Y = system[-1]
    psi = models.Covariance.explicit(Y, 1.0 * (np.arange(N - M) < 10))
    Z = psi.quadratic(rng.standard_normal((1000, 10)) @ Y[:, :10].T)
    assert follows(Z, scipy.stats.chi2(10))
    assert not follows(Z, scipy.stats.chi2(N - M))


def test_lemma_4_gives_the_squared_cosine(rng):
    e = np.where(np.arange(25) < 4, 3, 1) * rng.standard_normal((2000, 25))
    cos = np.linalg.norm(e[:, :4], axis=1) / np.linalg.norm(e, axis=1)
    assert follows((1 / cos**2 - 1) * 9 * 4 / 21, scipy.stats.f(21, 4))
    assert not follows((1 / cos - 1) * 9 * 4 / 21, scipy.stats.f(21, 4))


def test_cg_residuals_do_not_span_av(rng):
    A, b = spd(rng), rng.standard_normal(N)
    AV = A @ np.asarray(cg_increments(A, b, M).vectors).T
    residuals = b[:, None] - np.cumsum(np.c_[0 * b, AV], axis=1)
    assert distance_from(AV, np.diff(residuals)) < 1e-12
    assert min(distance_from(AV, residuals[:, :-1]), distance_from(AV, residuals[:, 1:])) > 0.05


def test_algorithm_1_projects_x_minus_x0(system, rng):
    (A, V, W, P1, _, _), (x, x0) = system, rng.standard_normal((2, N))
    error = x - Projection(A, V, W).solve(A @ x, x0)
    close(P1 @ (x - x0), error)
    assert not np.allclose(P1 @ x, error)


def test_lemma_6_depends_on_the_basis(rng):
    A, b = spd(rng), rng.standard_normal(N)
    powers = np.column_stack(
        [np.linalg.matrix_power(A, i) @ b / np.linalg.norm(b) for i in range(3)]
    )
    power, orthonormal = (
        conjugate.joint_scale(np.asarray(Projection(A, V).restriction @ b)).beta
        for V in (powers, np.linalg.qr(powers)[0])
    )
    close(orthonormal, np.sum(calsolve.solve(A, b, steps=3).mean ** 2) / 2)
    assert abs(power / orthonormal - 1) > 0.2


def test_the_mean_of_s_needs_alpha_above_one():
    scale = conjugate.joint_scale(np.ones(1))
    assert scale.beta / (scale.alpha - 1) < 0 < scale.point("mode")
    with pytest.raises(ValueError, match="alpha above 1"):
        scale.point("mean")


def test_z_needs_its_square(system, rng):
    norms = np.linalg.norm(rng.standard_normal((500, N)) @ system[4], axis=1)
    assert follows(norms**2, scipy.stats.chi2(N - M))
    assert not follows(norms, scipy.stats.chi2(N - M))


def test_lemma_7_proof_scales_v_wrongly(system, rng):
    _, V, _, _, P2, _ = system
    s, u = 4.0, V[:, 0]
    law = scipy.stats.norm(scale=np.sqrt(u @ (V @ V.T + s * P2) @ u))
    inside, outside = (
        u @ V @ rng.standard_normal((M, 2000)),
        u @ P2 @ rng.standard_normal((N, 2000)),
    )
    assert follows(inside + np.sqrt(s) * outside, law)
    assert not follows(np.sqrt(s) * (inside + outside), law)


def test_lemma_6_proof_integrates_over_the_prior(rng):
    s = scipy.stats.invgamma(2, scale=1).rvs(4000, random_state=rng)
    scale = conjugate.joint_scale(np.full(10, 3.0), 2, 1)
    student = scipy.stats.t(2 * scale.alpha, scale=np.sqrt(scale.beta / scale.alpha))
    assert follows(
        np.sqrt(scale.law.rvs(4000, random_state=rng)) * rng.standard_normal(4000), student
    )
    assert not follows(np.sqrt(s) * rng.standard_normal(4000), student)


def test_heat_sources_must_be_centred_and_tents_narrow():
    problem = linalg.heating(4)

    def load(sources, slope):
        return np.maximum(1 - slope * np.abs(sources[:, None] - problem.nodes), 0).sum() ** 2

    offsets = 0.3 * np.array([-1, 1]) / np.sqrt(2)
    close([load(0.5 + offsets, 16), problem.rhs(0.3).sum()], [4, 4])
    close(load(offsets, 16), 1)  # three of the four sources fall outside the square
    assert load(0.5 + offsets, 1 / 16) > 100
