"""The law of log ‖e‖, on which models of the norm and models of the vector can be compared."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, Gamma, TransformedDistribution, constraints
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from scipy import special

from calsolve.linalg.norms import Norm
from calsolve.linalg.tracing import concrete_unless, is_traced
from calsolve.linalg.vectors import Numbers, Values
from calsolve.models.covariance import Covariance, InBasis, Stacked, is_orthonormal
from calsolve.models.distributions import SubspaceNormal

GRID = np.linspace(-8, 8, 129)
"""Where a density is tabulated, in standard deviations from its mean."""


def scaled_chi2(dof: Numbers, mean: Numbers) -> Distribution:
    """The law of mean · χ²(dof) / dof."""
    return Gamma(dof / 2, dof / (2 * mean))


def log_root(square: Distribution) -> Distribution:
    """The law of log ‖e‖, given that of ‖e‖²."""
    return TransformedDistribution(square, [ExpTransform().inv, AffineTransform(0.0, 0.5)])


def is_centred_normal(vector: Distribution) -> bool:
    """Whether it is N(0, sΨ). A subclass may draw otherwise, so it does not count."""
    return type(vector) is SubspaceNormal and vector.centred


def log_norm(vector: Distribution, own: bool = False) -> Distribution | None:
    """The exact law of log ‖e‖ for N(0, sΨ) with a projector Ψ, or ``None`` for any other law.

    With ``own`` it is that of the norm √(eᵀΨ†e), for any Ψ.
    """
    if not (is_centred_normal(vector) and (own or vector.covariance.is_projector)):
        return None
    rank = vector.covariance.rank
    return log_root(scaled_chi2(rank, vector.s * rank)).expand(vector.batch_shape)


def log_norms(space: Covariance | Stacked, count: int, norm: Norm) -> Array:
    """Draws of log ‖e‖ for e ~ N(0, Ψ), shaped (1, count), or with a row for each Ψ of a batch.

    The noise is always the same, so the draws are smooth in Ψ.
    """
    if isinstance(space, InBasis) and (squares := _sums_of_squares(space, count, norm)) is not None:
        return jnp.log(squares)[None] / 2

    def one(key: Array) -> Array:
        noise = jax.random.normal(key, (*(space.batch_shape or (1,)), space.shape[1]))
        return jnp.log(norm.of(space.colour(noise).T))

    keys = jax.random.split(jax.random.key(0), count)
    return jnp.asarray(lax.map(one, keys, batch_size=25 if space.batch_shape else count).T)


def _sums_of_squares(space: InBasis, count: int, norm: Norm) -> Values | None:
    """Draws of ‖e‖² that form no vector, if the basis is fixed and is orthogonal in this norm."""
    U, rng = space.dual, np.random.default_rng(0)
    if is_traced(U):
        return None
    n, p = U.shape
    with concrete_unless():
        if not is_orthonormal(U):
            return None
        outside = rng.standard_normal((n, 0 if space.rest is None else count))
        outside -= U @ (U.T @ outside)
        gram = np.asarray(norm.gram(np.hstack([U, outside[:, :1]])))
        gains = np.diag(gram)
        if (np.abs(gram - np.diag(gains)) > 1e-5 * np.sqrt(np.abs(np.outer(gains, gains)))).any():
            return None
        rest = 0.0 if space.rest is None else np.asarray(norm.of(outside)) ** 2
    inside: Values = (rng.standard_normal((count, p)) ** 2 * gains[:p]) @ space.variances
    return inside if space.rest is None else inside + space.rest * rest


class Table(NamedTuple):
    """Draws along the last axis, and a kernel estimate of their log density on ``GRID``.

    The estimate keeps their mean and standard deviation, which are ``centre`` and ``spread``.
    """

    draws: Values
    centre: Values
    spread: Values
    log_density: Values

    @staticmethod
    def of(draws: Values) -> "Table":
        count = draws.shape[-1]
        share = count**-0.2
        with np.errstate(invalid="ignore"):
            centre, spread = draws.mean(axis=-1), draws.std(axis=-1)
            z = np.nan_to_num((draws - centre[..., None]) / spread[..., None])
        bins = np.rint(np.interp(z * np.sqrt(1 - share**2), GRID, np.arange(len(GRID))))
        bins = bins.astype(int) + len(GRID) * np.arange(centre.size).reshape(*centre.shape, 1)
        counts = np.bincount(bins.ravel(), minlength=centre.size * len(GRID))
        width = share * np.sqrt(3) / np.pi
        gaps = (GRID[:, None] - GRID) / width
        kernel = special.expit(gaps) * special.expit(-gaps) / width
        density = counts.reshape(-1, len(GRID)) @ kernel / count
        return Table(draws, centre, spread, np.log(density).reshape(*centre.shape, -1))


class Tabulated(Distribution):  # type: ignore[misc]
    """The law in a :class:`Table`, moved by ``shift``. The table has one row, or one per shift."""

    support = constraints.real
    pytree_data_fields = ("table", "shift")

    def __init__(self, table: Table, shift: Values) -> None:
        self.table, self.shift = table, shift
        super().__init__(jnp.shape(shift))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        rows, count = self.table.draws.shape
        picks = (count * jax.random.uniform(key, self.shape(sample_shape))).astype(int)
        return jnp.asarray(self.shift + jnp.asarray(self.table.draws)[np.arange(rows), picks])

    def log_prob(self, value: Values) -> Array:
        """Beyond the grid it goes on in a straight line, as that of the logistic kernel does."""
        _, centre, spread, logs = map(jnp.asarray, self.table)
        place = ((value - self.shift - centre) / spread - GRID[0]) / (GRID[1] - GRID[0])
        left = jnp.clip(jnp.floor(place), 0, len(GRID) - 2).astype(int)
        rows = np.arange(len(logs))
        slope = logs[rows, left + 1] - logs[rows, left]
        return jnp.asarray(logs[rows, left] + (place - left) * slope - jnp.log(spread))
