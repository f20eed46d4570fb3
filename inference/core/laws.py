"""Laws for the norm of the error. Parameters hold one value per right-hand side, on the last axis.

Only the parameters that scale a law may be traced, so quantiles need nothing but SciPy.
"""

import math
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from calsolve.inference.conjugate import ScalePosterior
from calsolve.linalg.deferred import Array, jax, jnp
from calsolve.linalg.pytree import Node
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import Mask, Numbers, Values, divide, hypot, norm, root


class Law(Node):
    """A distribution on [0, ∞)."""

    def quantile(self, p: float) -> Values:
        """The size that the error stays below with chance p, for each column."""
        raise NotImplementedError

    def draw(self, key: Array, count: int) -> Array:
        """``count`` draws, for a single right-hand side."""
        raise NotImplementedError

    @property
    def rms(self) -> Values:
        """The root mean square."""
        raise NotImplementedError

    @property
    def typical(self) -> Values:
        """The median, with no margin for safety."""
        return self.quantile(0.5)

    def column(self, i: int) -> Self:
        """The law for right-hand side ``i`` of a block."""
        chosen: Self = jax.tree.map(lambda leaf: leaf[..., i], self)
        return chosen


class GammaRatio(Law):
    """unit · √(G_top / G_bottom) for independent gamma variables with these shapes.

    ``None`` stands for the constant 1. Every conjugate law here has this form.
    """

    unit: Numbers
    top: Values | None
    bottom: Values | None

    @staticmethod
    def of(scale: ScalePosterior, q: Numbers | None, point: str | None) -> "GammaRatio":
        """The law of √(s χ²(q)), the norm of q values from N(0, s), or of √s if ``q`` is ``None``.

        With a point estimate s is fixed. Otherwise it is integrated out, which gives an F law.
        """

        def per_column(value: Numbers) -> Values:
            return np.broadcast_to(np.asarray(value, float), np.shape(scale.root_beta))

        unit = scale.root_beta * (1.0 if q is None else np.sqrt(2))
        top = None if q is None else per_column(q / 2)
        if point is not None:
            return GammaRatio(unit / np.sqrt(scale.divisor(point)), top, None)
        return GammaRatio(unit, top, per_column(scale.alpha))

    def quantile(self, p: float) -> Values:
        top = bottom = 1.0
        if self.top is not None and self.bottom is not None:
            top = special.betaincinv(self.top, self.bottom, p)
            bottom = special.betainccinv(self.bottom, self.top, p)
        elif self.top is not None:
            top = special.gammaincinv(self.top, p)
        elif self.bottom is not None:
            bottom = special.gammainccinv(self.bottom, p)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            size: Values = self.unit * np.sqrt(np.divide(top, bottom))
        return size

    def draw(self, key: Array, count: int) -> Array:
        top, bottom = (
            jnp.ones(count) if shape is None else jax.random.gamma(subkey, shape, (count,))
            for shape, subkey in zip((self.top, self.bottom), jax.random.split(key), strict=True)
        )
        return jnp.asarray(self.unit * jnp.sqrt(top / bottom))

    @property
    def rms(self) -> Values:
        top = 1.0 if self.top is None else self.top
        bottom = 1.0 if self.bottom is None else np.maximum(self.bottom - 1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            size: Values = self.unit * np.sqrt(np.divide(top, bottom))
        return size


class Stopped(GammaRatio):
    """The law from probes, for an iterate that they may have chosen among several.

    The bound must hold for all of those together, so each gets only a ``share`` of the risk. The
    probes' residuals move the norm of the readings by at most ``drift`` times the error. Both
    widen the quantiles, and leave draws and the root mean square as they are.
    """

    share: Values
    drift: Numbers

    def quantile(self, p: float) -> Values:
        assert self.bottom is not None
        if p < 0.5:
            reading = np.sqrt(special.chdtri(2 * self.bottom, self.share * p)) + self.drift
        else:
            reading = least_reading(2 * self.bottom, self.share * (1 - p)) - self.drift
        return xp.where(reading > 0, divide(np.sqrt(2) * self.unit, reading, reading > 0), np.inf)

    @property
    def typical(self) -> Values:
        return GammaRatio.quantile(self, 0.5)


def least_reading(count: Numbers, risk: Numbers) -> Values:
    """The value that the norm of ``count`` standard normal numbers is below with this chance."""
    size: Values = np.sqrt(2 * special.gammaincinv(count / 2, risk))
    return size


class Widened(Law):
    """``inner``, whose unit is known only to within a ``slack`` that has a law of its own.

    Each end gives a hundredth of its tail to the bound on the slack, so it holds at least as often
    as it says.
    """

    SHARE: ClassVar[float] = 0.01

    inner: GammaRatio
    slack: GammaRatio

    def quantile(self, p: float) -> Values:
        spent, side = self.SHARE * min(p, 1 - p), 1 if p >= 0.5 else -1
        unit = xp.maximum(self.inner.unit + side * self.slack.quantile(1 - spent), 0.0)
        return self.inner.replace(unit=unit).quantile(p + side * spent)

    def draw(self, key: Array, count: int) -> Array:
        return self.inner.draw(key, count)

    @property
    def rms(self) -> Values:
        return self.inner.rms

    @property
    def typical(self) -> Values:
        return self.inner.replace(unit=self.inner.unit + self.slack.typical).typical


class LogStudent(Law):
    """median · exp(width · t), where t is Student with ``df`` degrees of freedom."""

    median: Values
    width: Values
    df: Numbers

    def quantile(self, p: float) -> Values:
        with np.errstate(over="ignore"):
            return self.median * xp.exp(self.width * special.stdtrit(self.df, p))

    def draw(self, key: Array, count: int) -> Array:
        return jnp.asarray(self.median * jnp.exp(self.width * jax.random.t(key, self.df, (count,))))

    @property
    def rms(self) -> Values:
        """The root mean square of a log-normal of this width. The log-Student's is infinite."""
        with np.errstate(over="ignore"):
            return self.median * xp.exp(self.width**2)


class Draws(Law):
    """The law of some draws, which lie along the first axis."""

    values: Values

    def quantile(self, p: float) -> Values:
        return xp.quantile(self.values, p, axis=0)

    def draw(self, key: Array, count: int) -> Array:
        return jax.random.choice(key, jnp.asarray(self.values), (count,))

    @property
    def rms(self) -> Values:
        return norm(self.values) / math.sqrt(len(self.values))


class Bracket(Law):
    """Two bounds, and nothing on what lies between. Beyond ``level``, the upper one says nothing.

    Draws and the root mean square take the upper bound, and so are conservative too.
    """

    lower: Values
    upper: Values
    level: Values

    def quantile(self, p: float) -> Values:
        return self.lower if p < 0.5 else xp.where(p <= self.level + 1e-15, self.upper, np.inf)

    def draw(self, key: Array, count: int) -> Array:
        return jnp.full(count, self.upper)

    @property
    def rms(self) -> Values:
        return self.upper


class ErrorBar(NamedTuple):
    """The law of the error's norm, and how far to trust it. Each field has one value per column.

    Attributes:
        floor: A bound on the error that rounding hides from the law. The two add in quadrature.
        valid, problem: Where ``valid`` is false, the interval is (0, ∞) and ``problem`` says why.
        settled: Where this is true, the error is at most ``floor`` and the law is ignored.
        least: A size that the error certainly reaches.
    """

    law: Law
    floor: Numbers = 0.0
    valid: Mask = True
    problem: str | None = None
    settled: Mask = False
    least: Numbers = 0.0

    def upper(self, size: Values) -> Values:
        """A size from the law, raised to cover rounding; infinite if there is no error bar."""
        size = xp.where(self.settled, 0.0, size)
        known = self.valid & xp.isfinite(size) & xp.isfinite(self.floor)
        return xp.where(
            known, hypot(*(xp.where(known, x, 0.0) for x in (size, self.floor))), np.inf
        )

    def lower(self, size: Values) -> Values:
        """A size from the law, less rounding; zero if there is no error bar."""
        known = self.valid & xp.logical_not(self.settled) & xp.isfinite(size) & (size > self.floor)
        return xp.where(known, size, 0.0) * root(1 - divide(self.floor, size, known) ** 2)
