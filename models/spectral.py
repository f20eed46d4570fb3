"""The error's coordinates along the eigenvectors of A are independent, each with its own scale."""

import numpyro
from numpyro.distributions import Distribution

from calsolve.linalg.vectors import Values
from calsolve.models.covariance import Covariance
from calsolve.models.data import Experiment
from calsolve.models.distributions import SubspaceNormal


def spectral(U: Values, errors: Values | None, scale_prior: Distribution, k: int = 1) -> None:
    """Each error is N(0, U diag(s) Uᵀ + rest (I − UUᵀ)).

    For a symmetric A and a solution that is white noise, the error of CG, MINRES or GMRES has a
    covariance that is diagonal in A's eigenvectors, exactly.

    Args:
        U: Orthonormal eigenvectors of A, shaped (n, p). If p = n, there is no site "rest".
        errors: The errors of known solutions, shaped (k, n); ``None`` to draw ``k`` of them.
        scale_prior: The prior on each scale, such as ``inverse_gamma()``.
    """
    n, p = U.shape
    with numpyro.plate("mode", p):
        s = numpyro.sample("s", scale_prior)
    rest = numpyro.sample("rest", scale_prior) if p < n else None
    with numpyro.plate("solve", k if errors is None else len(errors)):
        numpyro.sample("error", SubspaceNormal(Covariance.spectral(U, s, rest)), obs=errors)


def of_experiment(data: Experiment, scale_prior: Distribution) -> None:
    """The model, on the data from :func:`calsolve.experiment`."""
    spectral(data.eigenvectors, data.error, scale_prior, data.count)
