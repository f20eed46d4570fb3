"""NumPyro distributions on subspaces, and one NumPyro model per prior."""

from calsolve.models.baseline import baseline, baseline_covariance
from calsolve.models.covariance import Covariance
from calsolve.models.data import Experiment
from calsolve.models.distributions import SubspaceNormal, SubspaceStudent
from calsolve.models.effective_dof import effective_dof
from calsolve.models.energy import energy
from calsolve.models.joint_scale import JointSpace, joint_scale
from calsolve.models.log_scale import log_scale
from calsolve.models.lookahead import KrylovPrior, lookahead
from calsolve.models.null_scale import null_scale
from calsolve.models.probes import probes
from calsolve.models.regression import regression
from calsolve.models.scale import inverse_gamma
from calsolve.models.solution import Solution
from calsolve.models.spectral import spectral
from calsolve.models.sum_of_squares import sum_of_squares

__all__ = [
    "Covariance",
    "Experiment",
    "JointSpace",
    "KrylovPrior",
    "Solution",
    "SubspaceNormal",
    "SubspaceStudent",
    "baseline",
    "baseline_covariance",
    "effective_dof",
    "energy",
    "inverse_gamma",
    "joint_scale",
    "log_scale",
    "lookahead",
    "null_scale",
    "probes",
    "regression",
    "spectral",
    "sum_of_squares",
]
