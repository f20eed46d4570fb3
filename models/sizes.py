"""The law of log ‖e‖, on which models of the norm and models of the vector can be compared."""

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, Gamma, TransformedDistribution
from numpyro.distributions.transforms import AffineTransform, ExpTransform

from calsolve.linalg.vectors import Numbers
from calsolve.models.distributions import SubspaceNormal

MOMENT_DRAWS = 64


def scaled_chi2(dof: Numbers, mean: Numbers) -> Distribution:
    """The law of mean · χ²(dof) / dof."""
    return Gamma(dof / 2, dof / (2 * mean))


def log_root(square: Distribution) -> Distribution:
    """The law of log ‖e‖, given that of ‖e‖²."""
    return TransformedDistribution(square, [ExpTransform().inv, AffineTransform(0.0, 0.5)])


def log_norm(
    vector: Distribution, key: Array | None = None, own: bool = False
) -> Distribution | None:
    """The law of log ‖e‖ for a centred :class:`SubspaceNormal`, or ``None`` for any other law.

    It is exact if the covariance Ψ is a projector, or with ``own`` for the norm √(eᵀΨ†e). Otherwise
    it needs a ``key``, and ‖e‖² gets the scaled χ² law with its mean and variance.
    """
    if not (type(vector) is SubspaceNormal and vector.centred):  # a subclass may draw otherwise
        return None
    space = vector.covariance
    dof: Numbers
    mean: Numbers
    if own or space.is_projector:
        dof, mean = space.rank, space.rank
    elif key is None:
        return None
    else:
        draws = space.colour(
            jax.random.normal(key, (MOMENT_DRAWS, *space.batch_shape, space.shape[1]))
        )
        gram = jnp.einsum("a...n,b...n->...ab", draws, draws)
        mean = jnp.trace(gram, axis1=-2, axis2=-1) / MOMENT_DRAWS
        pairs = (jnp.triu(gram, 1) ** 2).sum((-2, -1)) / (MOMENT_DRAWS * (MOMENT_DRAWS - 1) / 2)
        dof = mean**2 / pairs  # (tr Ψ)² / tr Ψ²
    return log_root(scaled_chi2(dof, vector.s * mean)).expand(vector.batch_shape)
