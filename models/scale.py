"""The inverse-gamma prior on the scale s, including its improper limit."""

from typing import ClassVar, NoReturn

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, InverseGamma, constraints

from calsolve.linalg import checks
from calsolve.linalg.vectors import Numbers


class ImproperPriorError(ValueError, NotImplementedError):
    """A draw was asked of an improper prior.

    NumPyro's initialisation recognises an improper prior by ``NotImplementedError``.
    """


class ImproperInverseGamma(Distribution):  # type: ignore[misc]
    """The density s^−(α + 1) exp(−β/s), which has no normalisation when α or β is 0."""

    arg_constraints: ClassVar = {"alpha": constraints.nonnegative, "beta": constraints.nonnegative}
    support = constraints.positive

    def __init__(
        self, alpha: Numbers = 0.0, beta: Numbers = 0.0, *, validate_args: bool | None = None
    ) -> None:
        self.alpha, self.beta = alpha, beta
        shape = jnp.broadcast_shapes(jnp.shape(alpha), jnp.shape(beta))
        super().__init__(shape, validate_args=validate_args)

    def log_prob(self, value: Array) -> Array:
        return jnp.asarray(-(self.alpha + 1) * jnp.log(value) - self.beta / value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        raise ImproperPriorError(
            "An inverse-gamma prior with alpha = 0 or beta = 0 is improper, so it has no draws. "
            "Make both positive for a prior predictive, or pass posterior draws of s."
        )


def inverse_gamma(alpha: float = 0.0, beta: float = 0.0) -> Distribution:
    """IG(α, β). The default, p(s) ∝ 1/s, is the paper's, and the only one free of units."""
    alpha, beta = checks.non_negative("alpha", alpha), checks.non_negative("beta", beta)
    return InverseGamma(alpha, beta) if alpha and beta else ImproperInverseGamma(alpha, beta)


def check_prior(prior: object) -> None:
    """Refuse a ``scale_prior`` that is not a law for one positive number."""
    if not isinstance(prior, Distribution):
        raise TypeError(f"scale_prior must be a NumPyro distribution, not {type(prior).__name__}.")
    if prior.shape() != () or prior.support.is_discrete or prior.support(-1e-300):
        raise ValueError(
            f"scale_prior must be a law for one positive number, but this {type(prior).__name__} "
            f"has shape {prior.shape()} and support {prior.support}."
        )
