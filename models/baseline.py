"""Priors from earlier work, which have no scale to learn: VVᵀ, A⁻¹ and (AᵀA)⁻¹."""

import jax.numpy as jnp
import numpy as np

from calsolve.linalg.operators.base import Composition
from calsolve.linalg.operators.factor import factorise
from calsolve.linalg.projection import Projection
from calsolve.models.covariance import Covariance
from calsolve.models.solution import Solution, sample_solution


def baseline_covariance(prior: str, projection: Projection) -> Covariance:
    """The posterior covariance under one of the earlier priors.

    Args:
        prior: "subspace" for VVᵀ, whose posterior covariance is zero; "inverse" for A⁻¹, which
            needs W = V; or "normal" for (AᵀA)⁻¹, which needs Range(W) = Range(AV).
    """
    if prior == "subspace":
        return Covariance.explicit(np.zeros((projection.n, 1)))
    if prior == "inverse":
        return Covariance.a_orthogonal(projection)
    if prior != "normal":
        raise ValueError(f"Unknown prior {prior!r}. Choose from subspace, inverse, normal.")
    matrix, W = projection.matrix, np.asarray(projection.W.to_dense())
    Q, R = np.linalg.qr(matrix.times(np.asarray(projection.V.to_dense())))
    if np.linalg.norm(W - Q @ (Q.T @ W)) > 1e-6 * np.linalg.norm(W):
        raise ValueError("The prior (AᵀA)⁻¹ needs Range(W) = Range(AV), as in GMRES.")
    factor = factorise(matrix.require_entries("The prior (AᵀA)⁻¹"))
    if factor is None:
        raise ValueError("The prior (AᵀA)⁻¹ needs an invertible matrix, but A is singular.")
    log_det = np.log(np.abs(np.diag(R))).sum() - projection.log_det_coarse - factor.log_det
    return Covariance(
        Composition(projection.P1, factor.inverse),
        Composition(matrix.operator.T, matrix.operator),
        projection.P2,
        projection.log_det_gram + 2 * log_det,
        projection.n - projection.m,
    )


def baseline(solution: Solution) -> None:
    """x is normal around the iterate, with a :func:`baseline_covariance` and no scale."""
    sample_solution(solution, jnp.ones(()))
