"""Random projections of the error show its norm."""

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Delta, Distribution, Normal

from calsolve.linalg.vectors import Values
from calsolve.models.data import Experiment


def probes(observed: Values, scale_prior: Distribution) -> None:
    """Each probe sees yᵢᵀr = zᵢᵀe, which is exactly N(0, s) with s = ‖e‖².

    Args:
        observed: yᵢᵀr, shaped (k,), where Aᵀyᵢ = zᵢ ~ N(0, I).
        scale_prior: The prior on s.
    """
    s = numpyro.sample("s", scale_prior)
    with numpyro.plate("probe", len(observed)):
        numpyro.sample("seen", Normal(0, jnp.sqrt(s)), obs=observed)


def of_experiment(data: Experiment, scale_prior: Distribution) -> None:
    """The model on an experiment, with a scale for each solve. It only predicts the error."""
    with numpyro.plate("solve", data.count):
        s = numpyro.sample("s", scale_prior)
        reading = Normal(jnp.zeros(data.readings.shape[1]), jnp.sqrt(s)[:, None])
        numpyro.sample("readings", reading.to_event(1), obs=data.readings)
        if data.log_error is None:
            numpyro.sample("log_error", Delta(jnp.log(s) / 2))
