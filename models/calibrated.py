"""The two priors whose scale is learnt from extra solves: Lemmas 7 and 8."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, Normal

from calsolve.models.covariance import Covariance, Stacked
from calsolve.models.distributions import SubspaceNormal


class Solution(NamedTuple):
    """The system to predict: its iterate x̃, and Ψ for its own V and W."""

    mean: Array
    covariance: Covariance


def sample_solution(solution: Solution, s: Array) -> None:
    """Add the site "x" ~ N(x̃, sΨ). It is non-centred, so NUTS and SVI can move it."""
    noise = numpyro.sample("noise", Normal().expand([solution.covariance.shape[1]]).to_event(1))
    numpyro.deterministic("x", solution.mean + jnp.sqrt(s) * solution.covariance.colour(noise))


def null_scale(
    space: Covariance | Stacked,
    errors: Array | None,
    scale_prior: Distribution,
    solution: Solution | None = None,
    k: int | None = None,
) -> None:
    """Σ₀ = VVᵀ + sP2 (Lemma 7): each calibration error is N(0, s P2).

    Args:
        space: ``Covariance.orthogonal(projection)``, or a stack of them, one per error.
        errors: P1(x* − x₀) for k known solutions, shaped (k, n); ``None`` to draw them.
        scale_prior: The prior on s, such as ``inverse_gamma()``.
        solution: If given, the model also draws the site "x".
        k: How many errors to draw when ``errors`` is ``None``.
    """
    s = numpyro.sample("s", scale_prior)
    with numpyro.plate("solve", _count(space, errors, k)):
        numpyro.sample("error", SubspaceNormal(space, s), obs=errors)
    if solution is not None:
        sample_solution(solution, s)


def energy(
    space: Covariance | Stacked,
    errors: Array | None,
    scale_prior: Distribution,
    solution: Solution | None = None,
    k: int | None = None,
) -> None:
    """Σ₀ = VVᵀ + sYYᵀ with YᵀAY = I (Lemma 8): each calibration error is N(0, s YYᵀ).

    This is :func:`null_scale` with ``space = Covariance.a_orthogonal(projection)``. The paper
    observes A^½ times the error, which has the same likelihood for s and needs a matrix root.
    """
    null_scale(space, errors, scale_prior, solution, k)


def _count(space: Covariance | Stacked, errors: Array | None, k: int | None) -> int:
    if errors is None:
        return k or (*space.batch_shape, 1)[0]
    if jnp.ndim(errors) != 2:
        raise ValueError(
            f"errors has shape {jnp.shape(errors)}, but it must have shape (k, {space.shape[0]})."
        )
    return len(errors)
