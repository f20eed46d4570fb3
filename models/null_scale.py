"""The error is equally likely in every direction of its subspace, with a scale to learn."""

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution

from calsolve.linalg.vectors import Values
from calsolve.models.covariance import Covariance, Stacked
from calsolve.models.data import Experiment
from calsolve.models.distributions import SubspaceNormal
from calsolve.models.solution import Solution, sample_solution


def null_scale(
    space: Covariance | Stacked,
    errors: Values | None,
    scale_prior: Distribution,
    solution: Solution | None = None,
    k: int | None = None,
) -> None:
    """The prior covariance VVᵀ + sP2, under which each error is N(0, s P2).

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


def of_experiment(data: Experiment, scale_prior: Distribution) -> None:
    """The model, on the data from :func:`calsolve.experiment`."""
    null_scale(data.null_space, data.error, scale_prior, k=data.count)


def _count(space: Covariance | Stacked, errors: Values | None, k: int | None) -> int:
    if errors is None:
        return k or (*space.batch_shape, 1)[0]
    if jnp.ndim(errors) != 2:
        raise ValueError(
            f"errors has shape {jnp.shape(errors)}, but it must have shape (k, {space.shape[0]})."
        )
    return len(errors)
