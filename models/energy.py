"""The error is equally likely in every direction of its subspace, measured in the A-norm."""

from numpyro.distributions import Distribution

from calsolve.linalg.vectors import Values
from calsolve.models.covariance import Covariance, Stacked
from calsolve.models.data import Experiment
from calsolve.models.null_scale import null_scale
from calsolve.models.solution import Solution


def energy(
    space: Covariance | Stacked,
    errors: Values | None,
    scale_prior: Distribution,
    solution: Solution | None = None,
    k: int | None = None,
) -> None:
    """The prior covariance VVᵀ + sYYᵀ with YᵀAY = I, under which each error is N(0, s YYᵀ).

    This is :func:`null_scale` with ``space = Covariance.a_orthogonal(projection)``. The paper
    observes A^½ times the error, which has the same likelihood for s and needs a matrix root.
    """
    null_scale(space, errors, scale_prior, solution, k)


def of_experiment(data: Experiment, scale_prior: Distribution) -> None:
    """The model, on the data from :func:`calsolve.experiment`."""
    energy(data.energy_space, data.error, scale_prior, k=data.count)
