"""The error fills a number of directions that is learnt."""

import numpyro
from numpyro.distributions import Distribution, LogUniform

from calsolve.linalg.vectors import Values
from calsolve.models.data import Experiment
from calsolve.models.sizes import log_root, scaled_chi2


def effective_dof(squares: Values, n: int, scale_prior: Distribution) -> None:
    """‖e‖² is s χ²(ν)/ν: the error fills ν directions, where ν is learnt and not n − m.

    Args:
        squares: ‖e‖² of each calibration solve, shaped (k,).
        n: The size of the system. The prior on ν is log-uniform from 1 to n + 1.
        scale_prior: The prior on s, the mean of ‖e‖².
    """
    law = _square(n, scale_prior)
    with numpyro.plate("solve", len(squares)):
        numpyro.sample("square", law, obs=squares)


def of_experiment(data: Experiment, scale_prior: Distribution) -> None:
    """The model, on the data from :func:`calsolve.experiment`."""
    if data.n is None:
        raise ValueError("'effective_dof' needs systems of one size. Use 'log_scale'.")
    law = log_root(_square(data.n, scale_prior))
    with numpyro.plate("solve", data.count):
        numpyro.sample("log_error", law, obs=data.log_error)


def _square(n: int, scale_prior: Distribution) -> Distribution:
    s = numpyro.sample("s", scale_prior)
    return scaled_chi2(numpyro.sample("dof", LogUniform(1.0, n + 1.0)), s)
