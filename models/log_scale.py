"""Each solve has its own error norm, log-normal across solves."""

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution, Normal, TransformedDistribution
from numpyro.distributions.transforms import AffineTransform

from calsolve.linalg.vectors import Values
from calsolve.models.data import Experiment
from calsolve.models.scale import inverse_gamma


def log_scale(
    log_squares: Values, scale_prior: Distribution, spread_prior: Distribution | None = None
) -> None:
    """Each solve has its own ‖e‖², log-normal across solves with median s.

    Args:
        log_squares: log ‖e‖² of each calibration solve, shaped (k,).
        scale_prior: The prior on s.
        spread_prior: The prior on the standard deviation of log ‖e‖². The default is 1/σ.
    """
    law = _log_square(scale_prior, spread_prior)
    with numpyro.plate("solve", len(log_squares)):
        numpyro.sample("log_square", law, obs=log_squares)


def of_experiment(data: Experiment, scale_prior: Distribution) -> None:
    """The model, on the data from :func:`calsolve.experiment`."""
    law = TransformedDistribution(_log_square(scale_prior, None), AffineTransform(0.0, 0.5))
    with numpyro.plate("solve", data.count):
        numpyro.sample("log_error", law, obs=data.log_error)


def _log_square(scale_prior: Distribution, spread_prior: Distribution | None) -> Distribution:
    s = numpyro.sample("s", scale_prior)
    spread = numpyro.sample("spread", inverse_gamma() if spread_prior is None else spread_prior)
    return Normal(jnp.log(s), spread)
