"""Models of the size of the error alone. Their cost does not depend on n."""

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import Distribution, Gamma, LogUniform, Normal

from calsolve.linalg.vectors import Values
from calsolve.models.scale import inverse_gamma


def probes(observed: Array, scale_prior: Distribution) -> None:
    """Each probe sees yᵢᵀr = zᵢᵀe, which is exactly N(0, s) with s = ‖e‖².

    Args:
        observed: yᵢᵀr, shaped (k,), where Aᵀyᵢ = zᵢ ~ N(0, I).
        scale_prior: The prior on s.
    """
    s = numpyro.sample("s", scale_prior)
    with numpyro.plate("probe", len(observed)):
        numpyro.sample("seen", Normal(0, jnp.sqrt(s)), obs=observed)


def sum_of_squares(squares: Array, count: Values, scale_prior: Distribution) -> None:
    """Each observation is s χ²(count).

    For s, this is the likelihood of any conjugate model, reduced to its sufficient statistic.
    """
    s = numpyro.sample("s", scale_prior)
    with numpyro.plate("solve", len(squares)):
        numpyro.sample("square", Gamma(count / 2, 1 / (2 * s)), obs=squares)


def log_scale(
    log_squares: Array, scale_prior: Distribution, spread_prior: Distribution | None = None
) -> None:
    """Each solve has its own ‖e‖², log-normal across solves with median s.

    Args:
        log_squares: log ‖e‖² of each calibration solve, shaped (k,).
        scale_prior: The prior on s.
        spread_prior: The prior on the standard deviation of log ‖e‖². The default is 1/σ.
    """
    s = numpyro.sample("s", scale_prior)
    spread = numpyro.sample("spread", inverse_gamma() if spread_prior is None else spread_prior)
    with numpyro.plate("solve", len(log_squares)):
        numpyro.sample("log_square", Normal(jnp.log(s), spread), obs=log_squares)


def effective_dof(squares: Array, n: int, scale_prior: Distribution) -> None:
    """‖e‖² is s χ²(ν)/ν: the error fills ν directions, where ν is learnt and not n − m.

    Args:
        squares: ‖e‖² of each calibration solve, shaped (k,).
        n: The size of the system. The prior on ν is log-uniform from 1 to n + 1.
        scale_prior: The prior on s, the mean of ‖e‖².
    """
    s = numpyro.sample("s", scale_prior)
    dof = numpyro.sample("dof", LogUniform(1.0, n + 1.0))
    with numpyro.plate("solve", len(squares)):
        numpyro.sample("square", Gamma(dof / 2, dof / (2 * s)), obs=squares)
