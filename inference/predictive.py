"""The predictive law of the solution, in closed form: Lemmas 5 to 8."""

from calsolve.inference.conjugate import ScalePosterior
from calsolve.linalg.vectors import Values
from calsolve.models import Covariance, SubspaceNormal, SubspaceStudent


def predictive(
    scale: ScalePosterior, mean: Values, covariance: Covariance, point: str | None = None
) -> SubspaceNormal | SubspaceStudent:
    """St(2α̃, x̃, β̃Ψ/α̃), or N(x̃, ŝΨ) where ŝ is the "mean" or the "mode" of s."""
    if point is not None:
        return SubspaceNormal(covariance, scale.point(point), mean)
    return SubspaceStudent(2 * scale.alpha, covariance, scale.beta / scale.alpha, mean)
