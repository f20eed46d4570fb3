"""NumPyro distributions on subspaces, and one NumPyro model per prior."""

from calsolve.models.calibrated import Solution, energy, null_scale
from calsolve.models.covariance import Covariance
from calsolve.models.distributions import SubspaceNormal, SubspaceStudent
from calsolve.models.earlier import KrylovPrior, baseline, baseline_covariance, lookahead
from calsolve.models.joint import JointSpace, joint_scale
from calsolve.models.norms import effective_dof, log_scale, probes, sum_of_squares
from calsolve.models.scale import inverse_gamma

__all__ = [
    "Covariance",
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
    "sum_of_squares",
]
