"""The log of the error's norm is linear in what a solve shows for free."""

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution, Normal

from calsolve.linalg.vectors import Values
from calsolve.models.data import Experiment
from calsolve.models.flat import FlatWeights


def regression(features: Values, log_error: Values | None, scale_prior: Distribution) -> None:
    """log ‖e‖ ~ N(wᵀf, s), with a flat prior on the weights w.

    Args:
        features: f for each solve, shaped (k, p). They may be collinear.
        log_error: log ‖e‖, shaped (k,); ``None`` to predict it from draws of "weights" and "s".
        scale_prior: The prior on s.
    """
    s = numpyro.sample("s", scale_prior)
    weights = numpyro.sample("weights", FlatWeights(features))
    with numpyro.plate("solve", len(features)):
        numpyro.sample("log_error", Normal(features @ weights, jnp.sqrt(s)), obs=log_error)


def of_experiment(data: Experiment, scale_prior: Distribution) -> None:
    """The model, on the data from :func:`calsolve.experiment`."""
    regression(data.features, data.log_error, scale_prior)
