"""The solution is as large outside the search space as inside, so one solve shows its scale."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import (
    Distribution,
    MultivariateNormal,
    Normal,
)

from calsolve.linalg import checks
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.projection import Projection
from calsolve.linalg.types import ArrayLike
from calsolve.linalg.vectors import Values
from calsolve.models.covariance import Covariance
from calsolve.models.data import Experiment
from calsolve.models.distributions import SubspaceNormal
from calsolve.models.solution import Solution, sample_solution


class JointSpace(NamedTuple):
    """The fixed parts of the prior N(x₀, s(VVᵀ + Ψ)), and of what a projection sees of it."""

    x0: Values
    V: Operator
    psi: Covariance
    coarse: Array
    """WᵀAV."""
    centre: Array
    """WᵀAx₀."""
    cholesky: Array
    """The lower triangular root of (WᵀAV)(WᵀAV)ᵀ."""

    @staticmethod
    def of(
        projection: Projection, psi: Covariance | None = None, x0: ArrayLike | None = None
    ) -> "JointSpace":
        """The space for a projection. ``psi`` defaults to P2, and must satisfy WᵀAΨ = 0."""
        psi = Covariance.orthogonal(projection) if psi is None else psi
        draw = psi.colour(jnp.cos(jnp.arange(psi.shape[1])))
        if jnp.linalg.norm(draw - projection.P2 @ draw) > 1e-6 * jnp.linalg.norm(draw):
            raise ValueError(
                "psi must satisfy WᵀAΨ = 0, or the mean is not the projection. "
                "Build it from this projection's P1 or P2, or from columns in Null(WᵀA)."
            )
        start = jnp.zeros(projection.n) if x0 is None else checks.vectors("x0", x0, projection.n)
        coarse = projection.coarse
        R = jnp.linalg.qr(coarse.T, mode="r")
        centre = projection.W.T @ projection.matrix.times(start)
        return JointSpace(start, projection.V, psi, coarse, centre, R.T * jnp.sign(jnp.diag(R)))


def joint_scale(
    space: JointSpace, observed: Values | None, scale_prior: Distribution, solution: bool = False
) -> None:
    """The prior covariance s(VVᵀ + Ψ), under which Wᵀb is N(WᵀAx₀, s (WᵀAV)(WᵀAV)ᵀ).

    Args:
        space: ``JointSpace.of(projection, psi, x0)``.
        observed: Wᵀb, shaped (m,); ``None`` to draw it.
        scale_prior: The prior on s, such as ``inverse_gamma()``.
        solution: Whether to draw the site "x" as well.
    """
    s = numpyro.sample("s", scale_prior)
    law = MultivariateNormal(space.centre, scale_tril=jnp.sqrt(s) * space.cholesky)
    y = numpyro.sample("projection", law, obs=observed)
    if solution:
        mean = space.x0 + space.V @ jnp.linalg.solve(space.coarse, y - space.centre)
        sample_solution(Solution(mean, space.psi), s)


def of_experiment(data: Experiment, scale_prior: Distribution) -> None:
    """The model on an experiment, in an orthonormal basis and with a scale for each solve.

    The error is only predicted.
    """
    with numpyro.plate("solve", data.count):
        s = numpyro.sample("s", scale_prior)
        inside = Normal(jnp.zeros(data.m), jnp.sqrt(s)[:, None]).to_event(1)
        numpyro.sample("projection", inside, obs=data.coefficients)
        if data.log_error is None:
            numpyro.sample("error", SubspaceNormal(data.null_space, s))
