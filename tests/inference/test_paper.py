"""One test for each theorem and lemma of the paper, over random A, V and W.

Each statistical assertion fails on correct code with chance ``support.FALSE_ALARM``, and stands
beside one which shows that a wrong law is rejected.
"""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer import Predictive

import calsolve
from calsolve import alignment, conjugate, linalg, models
from calsolve.linalg import Projection
from calsolve.linalg.methods.fixed import TwoGrid
from calsolve.linalg.monitors.lookahead import cg_increments
from calsolve.linalg.operators.convert import as_system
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
    unsymmetric,
)


@st.composite
def problems(draw, symmetric=False):
    n, m = draw(st.sampled_from([(N, M), (6, 1), (6, 5)]))  # few sizes, since each compiles
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    A = spd(rng, n, draw(st.floats(1.5, 100))) if symmetric else unsymmetric(rng, n)
    # Well-conditioned bases, because the dense references square the condition of WᵀAV.
    V = np.linalg.qr(rng.standard_normal((n, m)))[0] @ spd(rng, m, 3)
    W = V if symmetric else np.linalg.qr(A @ V + rng.standard_normal((n, m)) / 10)[0]
    b, x0 = rng.standard_normal((2, n))
    Y, G = scipy.linalg.null_space(W.T @ A), spd(rng, n - m)
    return SimpleNamespace(**locals(), H=W.T @ A, y=W.T @ b, projection=Projection(A, V, W))


def dense(covariance):
    root = np.asarray(covariance.root.to_dense())
    return root @ root.T


def posterior_is(p, prior, covariance, projection=None, H=None):
    H = p.H if H is None else H
    mean, expected = condition(p.x0, prior, H, H @ np.linalg.solve(p.A, p.b))
    close((projection or p.projection).solve(p.b, p.x0), mean, 1e-6)
    np.testing.assert_allclose(covariance, expected, atol=1e-6 * np.abs(prior).max())


@given(problems(symmetric=True))
def test_theorem_1_earlier_priors_reproduce_the_projection(p):
    inverse, least_squares = np.linalg.inv(p.A), Projection(p.A, p.V, p.A @ p.V)
    posterior_is(p, p.V @ p.V.T, dense(models.baseline_covariance("subspace", p.projection)))
    posterior_is(p, inverse, dense(models.baseline_covariance("inverse", p.projection)))
    normal = models.baseline_covariance("normal", least_squares)
    posterior_is(p, inverse @ inverse, dense(normal), least_squares, p.H @ p.A)
    assert normal.log_pdet == pytest.approx(np.log(np.linalg.eigvalsh(dense(normal))[p.m :]).sum())


@given(problems())
def test_lemma_1_adding_psi_keeps_the_mean(p):
    psi = dense(Covariance.explicit(p.Y[:, :1]))
    posterior_is(p, p.V @ p.V.T + psi, psi)


@given(problems())
def test_lemma_2_the_null_space_has_n_minus_m_dimensions(p):
    P2 = np.asarray(p.projection.P2.to_dense())
    assert np.linalg.matrix_rank(P2, 1e-8) == p.n - p.m
    assert np.abs(p.H @ P2).max() < 1e-10 * np.abs(p.H).max()


@given(problems())
def test_lemma_3_v_and_y_span_the_whole_space(p):
    assert np.linalg.matrix_rank(np.hstack([p.V, p.projection.P2.to_dense()]), 1e-8) == p.n


@given(problems())
def test_theorem_2_the_posterior_is_the_projection_with_covariance_ygy(p):
    posterior_is(p, p.V @ p.V.T + p.Y @ p.G @ p.Y.T, dense(Covariance.explicit(p.Y, p.G)))


@settings(max_examples=4)
@given(problems())
def test_theorem_3_z_is_chi_squared_for_any_law_of_v(p):
    q, v = p.n - p.m, p.rng.exponential(5, (p.m, 4000))
    hidden = p.Y @ np.linalg.cholesky(p.G) @ p.rng.standard_normal((q, 4000))
    x = p.x0[:, None] + p.V @ v + hidden
    Z = Covariance.explicit(p.Y, p.G).quadratic((x - p.projection.solve(p.A @ x, p.x0)).T)
    assert follows(Z, scipy.stats.chi2(q))
    assert not follows(Z, scipy.stats.chi2(p.n))


def test_lemma_4_the_angle_follows_an_f_law(rng):
    A, (V, W), q, p = unsymmetric(rng), subspaces(rng), N - M, 4
    s, Y = alignment.confining_scale(0.3, 0.9, q=q, p=p), projectors(A, V, W)[2]
    x = Y @ (np.where(np.arange(q) < p, s, 1)[:, None] * rng.standard_normal((q, 4000)))
    e = Projection(A, V, W).P1 @ (x + V @ rng.standard_normal((M, 4000)))
    theta = np.arccos(np.linalg.norm(Y[:, :p].T @ e, axis=0) / np.linalg.norm(e, axis=0))
    assert follows(alignment.angle_cdf(theta, q=q, p=p, s=s), scipy.stats.uniform)
    assert not follows(alignment.angle_cdf(theta, q=q, p=p, s=1.2 * s), scipy.stats.uniform)
    assert alignment.angle_cdf(0.3, q=q, p=p, s=s) == pytest.approx(0.9)


@given(problems())
def test_theorem_4_p1_projects_on_the_null_space(p):
    P1, G = np.asarray(p.projection.P1.to_dense()), spd(p.rng, p.n)
    close(P1 @ P1, P1, 1e-7)
    close(P1 @ p.Y, p.Y, 1e-7)
    posterior_is(p, p.V @ p.V.T + P1 @ G @ P1.T, dense(Covariance.oblique(p.projection, G)))


@given(problems())
def test_theorem_5_p2_projects_orthogonally_on_the_null_space(p):
    P2, G = np.asarray(p.projection.P2.to_dense()), spd(p.rng, p.n)
    close(P2, p.Y @ p.Y.T)
    posterior_is(p, p.V @ p.V.T + P2 @ G @ P2, dense(Covariance.orthogonal(p.projection, G)))


@given(problems(), st.floats(1, 20), st.floats(0.1, 10))
def test_lemma_5_a_normal_with_an_inverse_gamma_scale_is_student(p, alpha, beta):
    psi, scale = Covariance.explicit(p.Y, p.G), conjugate.ScalePosterior(alpha, np.sqrt(beta))
    x, s = p.x0 + p.Y.sum(axis=1), np.geomspace(1e-6, 1e8, 4001)
    joint = np.exp(models.SubspaceNormal(psi, s, p.x0).log_prob(x)) * scale.law.pdf(s)
    student = calsolve.predictive(scale, p.x0, psi)
    close(np.exp(student.log_prob(x)), np.trapezoid(joint * s, np.log(s)), 1e-6)


@given(problems())
def test_lemma_6_the_solve_itself_updates_a_joint_scale(p):
    scale = conjugate.joint_scale(np.asarray(p.projection.restriction @ (p.b - p.A @ p.x0)), 1, 2)
    prior = p.V @ p.V.T + p.Y @ p.G @ p.Y.T
    assert is_bayes_rule(scale, p.y - p.H @ p.x0, p.H @ prior @ p.H.T, 1, 2)


@given(problems())
def test_lemma_7_extra_solves_update_the_null_scale(p):
    errors = np.asarray(p.projection.P1 @ p.rng.standard_normal((p.n, 3))).T
    assert is_bayes_rule(conjugate.null_scale(errors, p.m, 1, 2), errors, p.Y @ p.Y.T, 1, 2)


@given(problems(symmetric=True))
def test_lemma_8_extra_solves_update_the_energy_scale(p):
    errors, Y = (
        np.asarray(p.projection.P1 @ p.rng.standard_normal((p.n, 3))).T,
        a_orthonormal(p.A, p.V),
    )
    assert is_bayes_rule(conjugate.energy(errors, p.A, p.m, 1, 2), errors, Y @ Y.T, 1, 2)


@settings(max_examples=4)
@given(problems(symmetric=True))
def test_lemma_9_s_statistic_is_s_times_chi_squared(p):
    e = models.SubspaceNormal(Covariance.a_orthogonal(p.projection), 0.3).sample(
        jax.random.key(0), (4000,)
    )
    assert follows((e @ p.A * e).sum(1), scipy.stats.chi2(p.n - p.m, scale=0.3))
    assert not follows((e * e).sum(1), scipy.stats.chi2(p.n - p.m, scale=0.9))


@given(problems())
def test_lemma_10_the_mean_does_not_depend_on_the_bases(p):
    other = Projection(p.A, p.V @ unsymmetric(p.rng, p.m), p.W @ unsymmetric(p.rng, p.m))
    close(other.solve(p.b, p.x0), p.projection.solve(p.b, p.x0), 1e-7)


@given(st.integers(0, 2**32))
def test_theorem_6_reids_prior_is_a_special_case(seed):
    rng = np.random.default_rng(seed)
    A, (b, x0) = spd(rng), rng.standard_normal((2, N))
    steps = np.asarray(cg_increments(A, b - A @ x0, M + 3).vectors)
    V = np.asarray(linalg.krylov_basis(A, b - A @ x0, M))
    mean, covariance = condition(x0, V @ V.T + steps[M:].T @ steps[M:], V.T @ A, V.T @ b)
    post = calsolve.solve(A, b, x0=x0, steps=M, calibration="lookahead", k=3)
    close(post.mean, mean)
    close(covariance, steps[M:].T @ steps[M:], 1e-7)
    close(post.std, np.sqrt(np.diag(covariance)), 1e-7)
    before, after = (np.linalg.solve(A, b) - x for x in (mean, x0 + steps.sum(0)))
    close(post.lower_bound**2, before @ A @ before - after @ A @ after)  # Hestenes and Stiefel


def test_lookahead_model_samples_and_interval_agree(rng):
    A, b = spd(rng), rng.standard_normal(N)
    post, prior = (
        calsolve.solve(A, b, steps=M, calibration="lookahead"),
        models.KrylovPrior.of(A, b, M),
    )
    draws = Predictive(models.lookahead, num_samples=4000)(
        jax.random.key(0), prior, prior.directions[:M] @ b
    )
    for x in (draws["x"], post.sample(4000)):
        S = ((x - post.mean) @ A * (x - post.mean)).sum(1)
        below = int((post.error_bound(0.9) ** 2 >= S).sum())
        assert scipy.stats.binomtest(below, 4000, 0.9).pvalue > 1e-4
        assert scipy.stats.binomtest(below, 4000, 0.85).pvalue < 1e-4


def operator_norm(A, B):
    L = np.linalg.cholesky(A)
    return np.linalg.norm(L.T @ B @ L, 2)


@given(problems(symmetric=True))
def test_lemma_11_the_operator_norm_is_the_largest_weight(p):
    U, d = a_orthonormal(p.A, p.V), p.rng.uniform(1, 9, p.n - p.m)
    close(linalg.a_operator_norm(p.A, U * np.sqrt(d)), d.max())
    close(operator_norm(p.A, U * d @ U.T), d.max())


@given(problems(symmetric=True))
def test_lemma_12_truncation_is_the_best_low_rank_covariance(p):
    F = p.rng.standard_normal((p.n, 4))
    best = linalg.best_low_rank(p.A, F, 2)
    error = operator_norm(p.A, F @ F.T - best @ best.T)
    close(error, np.linalg.eigvalsh(F.T @ p.A @ F)[-3])
    for rival in (F[:, :2], best + 0.01 * p.rng.standard_normal(best.shape)):
        assert error <= operator_norm(p.A, F @ F.T - rival @ rival.T) * (1 + 1e-9)


@pytest.mark.parametrize("m", [0, 3, 6, 9])
def test_conjecture_1_optimal_rank_is_what_the_window_achieves(m, rng):
    A, b = spd(rng, condition=1e3), rng.standard_normal(N)
    tail = np.asarray(cg_increments(A, b, N).vectors)[m:]
    window_error = operator_norm(A, tail[6:].T @ tail[6:])
    best_errors = np.linalg.eigvalsh(tail @ A @ tail.T)[::-1]
    close(best_errors[linalg.optimal_rank(A, b, m, 6)], window_error, 1e-6)


def test_section_6_two_grid_is_exact(rng):
    A = linalg.poisson(64)
    projection = TwoGrid.subspaces(as_system(A), None)
    assert projection.m > 2000
    assert max(leaf.size for leaf in jax.tree.leaves((projection.P1, projection.P2))) < 20 * 4096
    x = np.asarray(projection.V @ rng.standard_normal((projection.m, 200)))
    x = x + np.asarray(projection.P2 @ rng.standard_normal((4096, 200)))
    post = calsolve.solve(A, A @ x, method="two_grid", calibration="joint_scale")
    Z = ((x - post.mean) ** 2).sum(0)
    assert follows(Z, scipy.stats.chi2(4096 - projection.m))
    assert not follows(Z, scipy.stats.chi2(4096))


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_section_6_gauss_seidel_is_an_exact_sequence_of_projections(kind, rng):
    A, x, sweep = spd(rng), rng.standard_normal((N, 2000)), np.eye(N)
    for unit in np.eye(N):
        sweep = projectors(A, unit[:, None], unit[:, None])[0] @ sweep
    post = calsolve.solve(kind(A), A @ x, method="gauss_seidel", steps=1, calibration="joint_scale")
    close(x - post.mean, sweep @ x)
    psi = Covariance.explicit(sweep)  # P1 G P1ᵀ for the last projection (Theorem 4)
    assert follows(psi.quadratic((x - post.mean).T), scipy.stats.chi2(N - 1))
    assert not follows(((x - post.mean) ** 2).sum(0), scipy.stats.chi2(N - 1))
