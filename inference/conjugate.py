"""The conjugate closed forms for the scale s, whose prior is the inverse gamma IG(α, β).

Each returns the posterior IG(α̃, β̃). A has size n, and a solve takes m directions.
Nothing here is shared with the NumPyro models that these formulas are checked against.
"""

from typing import Any, NamedTuple, overload

import numpy as np

from calsolve.linalg.types import Multiplies
from calsolve.linalg.vectors import Numbers, Values, energy_norm, hypot, norm, root

POINT_ESTIMATES = ("mean", "mode")


class ScalePosterior(NamedTuple):
    """s ~ IG(α̃, β̃). It holds √β̃, which stays in range when the errors are near 1e±170."""

    alpha: Numbers
    root_beta: Numbers

    @property
    def beta(self) -> Numbers:
        return self.root_beta**2

    @property
    def law(self) -> Any:
        """The frozen SciPy distribution of s."""
        import scipy.stats  # slow to import, and plain solves do not need it

        return scipy.stats.invgamma(self.alpha, scale=self.beta)

    def divisor(self, point: str) -> Numbers:
        """The number by which β̃ is divided to give the "mean" or the "mode" of s."""
        if point not in POINT_ESTIMATES:
            raise ValueError(f"point must be 'mean', 'mode' or None, but point = {point!r}.")
        if point == "mean" and np.min(self.alpha) <= 1:
            raise ValueError(
                f"The mean of s needs a posterior alpha above 1, but it is {np.min(self.alpha):g}. "
                "Use point='mode', or a larger k or alpha."
            )
        return self.alpha - 1 if point == "mean" else self.alpha + 1

    def point(self, point: str = "mean") -> Numbers:
        """The point estimate of s: its "mean", as in the paper's text, or its "mode"."""
        return self.beta / self.divisor(point)


def update(alpha: float, beta: float, count: Numbers, size: Numbers) -> ScalePosterior:
    """IG(α, β) after ``count`` independent N(0, s) values whose Euclidean norm is ``size``."""
    return ScalePosterior(alpha + count / 2, hypot(np.sqrt(beta), size / np.sqrt(2)))


def joint_scale(delta: Values, alpha: float = 0.0, beta: float = 0.0) -> ScalePosterior:
    """α̃ = α + m/2 and β̃ = β + ‖δ‖²/2, from the solve itself (Lemma 6).

    ``delta`` holds the m coefficients δ = (WᵀAV)⁻¹Wᵀ(b − Ax₀) of the iterate.
    """
    return update(alpha, beta, len(delta), norm(delta))


def null_scale(errors: Values, m: int, alpha: float = 0.0, beta: float = 0.0) -> ScalePosterior:
    """α̃ = α + k(n − m)/2 and β̃ = β + Σ‖eᵢ‖²/2, from k errors, shaped (k, n) (Lemma 7).

    >>> posterior = null_scale(np.array([[0.0, 2.0, 0.0]]), m=1)
    >>> posterior.alpha, round(float(posterior.beta), 12)
    (1.0, 2.0)
    """
    k, n = errors.shape
    return update(alpha, beta, k * degrees_of_freedom(n, m), norm(errors.ravel()))


def energy(
    errors: Values, A: Multiplies, m: int, alpha: float = 0.0, beta: float = 0.0
) -> ScalePosterior:
    """α̃ = α + k(n − m)/2 and β̃ = β + Σeᵢᵀ A eᵢ/2, from k errors, shaped (k, n) (Lemma 8).

    ``A`` is anything that ``A @ errors.T`` accepts.
    """
    k, n = errors.shape
    size = norm(energy_norm(errors.T, A @ errors.T))
    return update(alpha, beta, k * degrees_of_freedom(n, m), size)


def probes(observed: Values, alpha: float = 0.0, beta: float = 0.0) -> ScalePosterior:
    """The posterior of s = ‖e‖², from k readings yᵢᵀr."""
    return update(alpha, beta, len(observed), norm(observed))


def log_scale(logs: Values) -> tuple[int, Values, Values]:
    """The Student law of a new log error, from k along the first axis: (df, centre, width)."""
    k = len(logs)
    return k - 1, logs.mean(axis=0), logs.std(axis=0, ddof=1) * np.sqrt(1 + 1 / k)


@overload
def degrees_of_freedom(n: int, m: int) -> int: ...
@overload
def degrees_of_freedom(n: int, m: Values) -> Values: ...
def degrees_of_freedom(n: int, m: Values | int) -> Values | int:
    """n − m, which must be positive."""
    if np.max(m) >= n:
        raise ValueError(
            f"This prior spreads the error over n − m directions, but m = {np.max(m)} and n = {n}. "
            "Take fewer steps, or use a calibration that does not count directions, such as "
            "'probes'. (With rounding, CG can need far more than n steps.)"
        )
    return n - m


class LinearPosterior(NamedTuple):
    """The posterior of y ~ N(wᵀf, s) with flat weights, where the first feature is the constant.

    ``whitening`` maps the other features, less their ``centre``, to coordinates in which the
    examples are orthonormal. ``unseen`` holds the directions in which the examples did not vary.
    """

    centre: Values
    whitening: Values
    unseen: Values
    intercept: Values
    slopes: Values
    k: int
    scale: ScalePosterior

    def mean(self, features: Values) -> Values:
        """ŵᵀf, for features along the last axis."""
        return self.intercept + (features[..., 1:] - self.centre) @ self.whitening @ self.slopes

    def leverage(self, features: Values) -> Values:
        """fᵀ(FᵀF)⁻¹f."""
        return 1 / self.k + (((features[..., 1:] - self.centre) @ self.whitening) ** 2).sum(-1)

    def predict(self, features: Values) -> tuple[Numbers, Values, Values]:
        """The Student law of a new y: (df, centre, width)."""
        alpha = self.scale.alpha
        width = self.scale.root_beta * root((1 + self.leverage(features)) / alpha)
        return 2 * alpha, self.mean(features), width


def regression(
    features: Values, values: Values, alpha: float = 0.0, beta: float = 0.0
) -> LinearPosterior:
    """The posterior from k values and their features, shaped (k, p), whose first column is ones."""
    k, centre = len(values), features[:, 1:].mean(axis=0)
    left, sizes, directions = np.linalg.svd(features[:, 1:] - centre, full_matrices=False)
    kept = sizes > 1e-6 * np.sqrt(k)
    slopes = (values - values.mean()) @ left[:, kept]
    residuals = values - values.mean() - left[:, kept] @ slopes
    scale = update(alpha, beta, k - 1 - int(kept.sum()), norm(residuals))
    whitening = directions[kept].T / sizes[kept]
    return LinearPosterior(centre, whitening, directions[~kept].T, values.mean(), slopes, k, scale)
