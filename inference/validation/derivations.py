"""The priors as cases for validation: a model, its simulation, and the claims to test."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from calsolve import models
from calsolve.inference import conjugate
from calsolve.inference.conjugate import ScalePosterior
from calsolve.inference.mcmc.sites import Model
from calsolve.linalg import Projection, krylov_basis
from calsolve.linalg.operators.compiling import multiply
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.vectors import Values, norm


class SimulatedSolves(NamedTuple):
    """Solved systems whose solutions are known, one per row of each array."""

    b: Values
    mean: Values
    error: Values

    def take(self, rows: slice) -> "SimulatedSolves":
        return SimulatedSolves(*(array[rows] for array in self))


class Derivation(NamedTuple):
    """What the paper claims about a prior. It shares no code with the model.

    Attributes:
        scale: The posterior of s, from the calibration solves and the solve itself.
        q: The degrees of freedom of the error.
        squared_norm: eᵀΨ†e for each row e.
        variance: Maps any vector w to a vector u and to uᵀΨu.
    """

    scale: Callable[[SimulatedSolves, SimulatedSolves], ScalePosterior]
    q: int
    squared_norm: Callable[[Values], Values]
    variance: Callable[[Values], tuple[Values, float]]


class Case(NamedTuple):
    """One prior on subspaces that do not depend on x.

    Attributes:
        arguments: The model's arguments, from the calibration solves and the solve itself. If
            the last argument is true, the model draws x too.
        k: The number of calibration solves.
        statistic: The paper's name for ``squared_norm``.
    """

    projection: Projection
    covariance: models.Covariance
    model: Model
    arguments: Callable[[SimulatedSolves, SimulatedSolves, bool], tuple[Any, ...]]
    derivation: Derivation
    k: int
    statistic: str = "Z"

    def simulate(self, rng: np.random.Generator, s: float, count: int) -> SimulatedSolves:
        """Draw x* = √s (Vv + Ψ^½ z) and solve for it with the projection."""
        projection, root = self.projection, self.covariance.root
        hidden = np.asarray(multiply(root, rng.standard_normal((root.shape[1], count))))
        in_span = np.asarray(multiply(projection.V, rng.standard_normal((projection.m, count))))
        if (
            self.k
        ):  # the error's law is the same for any v, but rounding hides it if v is far larger
            in_span = in_span * norm(hidden) / norm(in_span)
        truth = np.sqrt(s) * (in_span + hidden)
        b = projection.matrix.times(truth)
        mean = np.asarray(projection.solve(b))
        return SimulatedSolves(b.T, mean.T, (truth - mean).T)


def independent_projection(
    matrix: Matrix, m: int, rng: np.random.Generator, galerkin: bool
) -> Projection:
    """A projection that cannot depend on b, with orthonormal V, and W = V or AV.

    Half of V is a Krylov basis from a random start. The rest is random, because on a Krylov basis
    P1 and P2 differ in one direction only, and a mix-up of the two would pass unseen.
    """
    krylov = krylov_basis(matrix, rng.standard_normal(matrix.n), max(m // 2, 1))
    V = np.linalg.qr(np.hstack([krylov, rng.standard_normal((matrix.n, m))])[:, :m])[0]
    return Projection(matrix, V, None if galerkin else np.linalg.qr(matrix.times(V))[0])


def _euclidean(
    projection: Projection, scale: Callable[[SimulatedSolves, SimulatedSolves], ScalePosterior]
) -> Derivation:
    def variance(w: Values) -> tuple[Values, float]:
        return w, float(norm(np.asarray(projection.P2 @ w)) ** 2)

    return Derivation(scale, projection.n - projection.m, lambda e: (e**2).sum(-1), variance)


def _calibrated(
    space: models.Covariance,
) -> Callable[[SimulatedSolves, SimulatedSolves, bool], tuple[Any, ...]]:
    def arguments(extra: SimulatedSolves, own: SimulatedSolves, predict: bool) -> tuple[Any, ...]:
        solution = models.Solution(jnp.asarray(own.mean[0]), space) if predict else None
        return space, jnp.asarray(extra.error), models.inverse_gamma(), solution

    return arguments


def null_scale(projection: Projection, k: int) -> Case:
    """The case that checks the closed form of VVᵀ + sP2, learnt from k extra solves."""
    space = models.Covariance.orthogonal(projection)
    derivation = _euclidean(
        projection, lambda extra, own: conjugate.null_scale(extra.error, projection.m)
    )
    return Case(projection, space, models.null_scale, _calibrated(space), derivation, k)


def joint_scale(projection: Projection, k: int) -> Case:
    """The case that checks the closed form of s(VVᵀ + P2)."""
    space = models.JointSpace.of(projection)
    restriction = np.asarray(projection.restriction.T.to_dense()).T

    def arguments(extra: SimulatedSolves, own: SimulatedSolves, predict: bool) -> tuple[Any, ...]:
        return space, projection.W.T @ own.b[0], models.inverse_gamma(), predict

    derivation = _euclidean(
        projection, lambda extra, own: conjugate.joint_scale(restriction @ own.b[0])
    )
    return Case(projection, space.psi, models.joint_scale, arguments, derivation, 0)


def energy(projection: Projection, k: int) -> Case:
    """The case that checks the closed form of VVᵀ + sYYᵀ."""
    matrix = projection.matrix
    matrix.require_symmetric("The 'energy' prior", "Use 'null_scale'.")
    A = matrix.operator if matrix.entries is None else matrix.entries
    space = models.Covariance.a_orthogonal(projection)

    def squared_norm(e: Values) -> Values:
        return (e * matrix.times(e.T).T).sum(-1)

    def variance(w: Values) -> tuple[Values, float]:
        # With u = Aw, uᵀYYᵀu = ‖P1 w‖²_A, which needs no A⁻¹. Any w in Range(V) would give 0.
        w = matrix.times(w) / matrix.gain
        return matrix.times(w), float(squared_norm(np.asarray(projection.P1 @ w)))

    derivation = Derivation(
        lambda extra, own: conjugate.energy(extra.error, A, projection.m),
        projection.n - projection.m,
        squared_norm,
        variance,
    )
    return Case(projection, space, models.energy, _calibrated(space), derivation, k, "S")


CASES: dict[str, Callable[[Projection, int], Case]] = {
    "null_scale": null_scale,
    "joint_scale": joint_scale,
    "energy": energy,
}
