"""The error in a few outputs g(x) that the user cares about, learnt from examples.

Each example's E = g(x*) − g(x̃) is divided by its size as predicted from the features. What is left
has a mean, since a truncated solve errs to one side, and a covariance. Every example is predicted
from the others alone, and two numbers are set by those held-out predictions: a factor, so that
single outputs are covered, and a ridge, so that all outputs together are.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from calsolve.inference import conjugate
from calsolve.inference.core.laws import ErrorBar
from calsolve.linalg import checks
from calsolve.linalg.tracing import constant, xp
from calsolve.linalg.types import VectorFunction
from calsolve.linalg.vectors import Mask, Values, divide, norm

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

DF = 8.0
"""The degrees of freedom. Sizes are only predicted, so the tails are heavier than normal."""
LEVEL = 0.9
RIDGES = np.geomspace(1e-10, 10, 89)


def outputs(function: VectorFunction, x: Values) -> Values:
    """g(x), flat. For a block x there is one row per column."""
    if x.ndim > 1:
        return xp.stack([outputs(function, column) for column in x.T])
    return checks.real_array("quantity(x)", function(x.copy())).ravel()


class QuantityError(NamedTuple):
    """E / size is Student with ``mean`` and the lower triangular ``scale``.

    ``features`` and ``log_sizes`` are the examples from which the size is predicted, and ``values``
    holds their g(x̃).
    """

    features: Values
    log_sizes: Values
    mean: Values
    scale: Values
    values: Values

    @staticmethod
    def learn(
        features: Values, values: Sequence[Values], gaps: Sequence[Values]
    ) -> "QuantityError":
        if len(lengths := {gap.shape[1] for gap in gaps}) > 1:
            raise ValueError(
                f"quantity must have one length for all systems, but it has {sorted(lengths)}."
            )
        E = np.concatenate(gaps)
        checks.require_memory(
            3 * E.shape[1] ** 2, "The covariance of quantity", "Use fewer outputs."
        )
        if not E.any(axis=1).all():
            raise ValueError(
                "quantity has no error at all in some example, so its size cannot be learnt."
            )
        units = _positive(norm(E / norm(E.T)[:, None]))  # the outputs may have different units
        log_sizes = np.log(norm((E / units).T))
        fit = conjugate.regression(features, log_sizes)
        held_out = log_sizes - (log_sizes - fit.mean(features)) / np.maximum(
            1 - fit.leverage(features), 0.05
        )
        U = E / np.exp(held_out)[:, None]
        mean = U.mean(axis=0)
        spread = _positive(norm(U - mean) / np.sqrt(len(U) - 1))
        Z = (U - mean) / spread
        factor, ridge = _tuned(Z)
        shape = Z.T @ Z / (len(Z) - 1) + ridge * np.eye(Z.shape[1])
        scale = factor * spread[:, None] * np.linalg.cholesky(shape)
        return QuantityError(features, log_sizes, mean, scale, np.concatenate(values))

    def _is_familiar(self, value: Values) -> Mask:
        """Whether g(x̃) points in a direction like those of the examples.

        The features cannot show this, since they are norms, and are the same for b and −b.
        """
        units = _positive(norm(self.values))
        rows = _unit(self.values / units)
        held_out = (rows * _unit(rows.sum(axis=0) - rows)).sum(axis=1)
        limit = 2 * np.arccos(np.clip(held_out.min(), -1, 1)) + 0.1
        cosine = _unit(constant(value) / units) @ _unit(rows.sum(axis=0))
        return xp.asarray(cosine >= (np.cos(limit) if limit < np.pi else -np.inf))

    def law(self, value: Values, features: Values, bar: ErrorBar) -> "Distribution":
        """The law of g(x*), given g(x̃). Outside the family, it is too wide to say anything."""
        from calsolve.models.distributions import Student

        if value.shape[-1] != len(self.mean):
            raise ValueError(
                f"quantity gives {value.shape[-1]} values here, "
                f"but gave {len(self.mean)} when it was calibrated."
            )
        logs = conjugate.regression(self.features, self.log_sizes).mean(features)
        size = xp.exp(xp.clip(logs, self.log_sizes.min() - 50, self.log_sizes.max() + 50))[
            ..., None
        ]
        # Finite, so that a sampler which strays there finds its way back.
        largest = np.exp(self.log_sizes.max()) * np.abs(self.scale).max()
        vague = (
            1e3
            * constant(xp.abs(value).max(-1) + largest)[..., None, None]
            * np.eye(len(self.mean))
        )
        valid = xp.asarray(bar.valid & self._is_familiar(value))[..., None]
        loc = value + xp.where(valid, size * self.mean, 0.0)
        return Student(DF, loc, xp.where(valid[..., None], size[..., None] * self.scale, vague))


def _unit(rows: Values) -> Values:
    sizes = norm(rows.T)[..., None]
    return divide(rows, sizes, sizes > 0)


def _positive(sizes: Values) -> Values:
    return np.maximum(sizes, 1e-14 * sizes.max()) if sizes.any() else np.ones_like(sizes)


def _tuned(Z: Values) -> tuple[float, float]:
    """The factor and the least ridge at which held-out rows of Z are covered at ``LEVEL``."""
    k, d = Z.shape
    singles, distances = [], []
    for i in range(k):
        others = np.delete(Z, i, axis=0)
        gap, others = Z[i] - others.mean(axis=0), (others - others.mean(axis=0)) / np.sqrt(k - 2)
        _, sizes, directions = np.linalg.svd(others, full_matrices=False)
        along = directions @ gap
        across = ((gap - along @ directions) ** 2).sum()
        singles.append(gap**2 / ((others**2).sum(axis=0) + RIDGES[:, None]))
        distances.append((along**2 / (sizes**2 + RIDGES[:, None])).sum(axis=1) + across / RIDGES)
    varying = Z.any(axis=0) if Z.any() else slice(None)
    single = np.quantile(np.array(singles)[..., varying], LEVEL, axis=(0, 2), method="weibull")
    joint = np.quantile(distances, LEVEL, axis=0, method="weibull")
    squares = np.maximum(single / special.fdtri(1, DF, LEVEL), 1e-20)
    needed = joint / (d * special.fdtri(d, DF, LEVEL))
    best = int(np.argmax(needed <= squares)) if (needed <= squares).any() else len(RIDGES) - 1
    return float(np.sqrt(max(squares[best], needed[best]))), float(RIDGES[best])
