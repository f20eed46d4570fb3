"""The levels of our calibrations' intervals against those that their models give them.

A mistake in a formula shows most where there are fewest observations and directions, and some show
only for one value of an argument. So each calibration is tried as the user asked, and again on a
tiny system with every other argument changed.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax import Array
from numpyro.distributions import Delta, Distribution, ExpandedDistribution, HalfCauchy

from calsolve.inference import seeds
from calsolve.inference.core.sampler import SamplerOptions
from calsolve.inference.experiments.experiment import experiment
from calsolve.inference.mcmc import prediction, programs, quadrature
from calsolve.inference.mcmc.layout import Layout
from calsolve.inference.mcmc.sites import Sites
from calsolve.inference.priors import CALIBRATIONS, tables
from calsolve.inference.priors.plan import prior
from calsolve.inference.priors.probes import Probes
from calsolve.inference.solve.posterior import Posterior
from calsolve.inference.validation import intervals
from calsolve.inference.validation.derivations import independent_projection
from calsolve.inference.validation.intervals import PROPER, Subject
from calsolve.inference.validation.scenarios import SCENARIOS
from calsolve.inference.validation.verdict import Agreement, Check
from calsolve.linalg import Projection
from calsolve.linalg.operators.convert import as_real_matrix
from calsolve.linalg.vectors import Values, norm
from calsolve.models import Experiment

Rows = Iterator[Check | Agreement]

LEVELS = np.r_[0.001, 0.01, intervals.LEVELS, 0.99, 0.999]

RESOLUTION = 0.002
"""The least error in an interval's level that the comparison with the model can see."""

POINTS = 1000
"""How many quantiles stand for a law. They give any level to 0.0005."""

SAMPLED_SIZE = 1000
"""The effective size that is assumed for the 8,000 draws of NUTS on one or two scales."""


@functools.cache
def tiny_projection() -> Projection:
    """A projection on m = 2 of n = 5 directions, so that n, m and n − m all differ."""
    A = np.diag([1.0, 2.0, 4.0, 7.0, 12.0]) + 0.5
    return independent_projection(as_real_matrix(A), 2, np.random.default_rng(0), galerkin=True)


def _ends(post: Posterior) -> Values:
    """The size at each level, from ``error_interval`` and from ``error_bound``."""
    return np.array([[intervals.end(post, x), post.error_bound(x)] for x in LEVELS]).T


def _agreement(name: str, levels: Values) -> Agreement:
    """The row that compares ``LEVELS`` with ``levels``, found independently for the ``_ends``."""
    gap = float(np.abs(levels - LEVELS).max())
    inside = levels[0, np.isclose(LEVELS, 0.95)] - levels[0, np.isclose(LEVELS, 0.05)]
    return Agreement(name, gap, RESOLUTION, float(inside[0]))


class _Trial:
    """One system with k examples, solved from a starting guess, and as the model sees it."""

    def __init__(self, name: str, projection: Projection, k: int, seed: int) -> None:
        self.subject = Subject(name, projection, SCENARIOS[name](projection, k))
        self.seed, rng, kind = seed, seeds.generator(seed, "exact"), CALIBRATIONS[name]
        self.x, self.plain = self.subject.scenario.trial(rng, 1.0)
        self.k: dict[str, Any] = {"k": k} if "k" in kind.accepts else {}
        self.x0 = rng.standard_normal(len(self.x)) * norm(self.x) / np.sqrt(len(self.x))

    def solve(self, **options: Any) -> Posterior:
        moved = {name: x + self.x0 for name, x in self.plain.items()}
        return self.subject.solve(
            self.x + self.x0, self.seed, moved | self.k | options | {"x0": self.x0}
        )

    @functools.cached_property
    def data(self) -> tuple[Experiment, Experiment]:
        """What the model learns from, and the new solve. Both start from zero."""
        post, projection = (
            self.subject.solve(self.x, self.seed, self.plain | self.k),
            self.subject.projection,
        )
        new = tables.of_solve(post._solved, self.seed)
        if isinstance(probes := post.calibration, Probes):  # an experiment always has eight
            readings = (probes.vectors @ post._solved.run.residual)[None]
            new = new.replace(_parts=None, _built={"readings": readings})
        if self.plain:
            return experiment(projection.matrix, method=projection, **self.plain, **self.k), new
        return new.replace(log_error=np.zeros(1)), new


class _Quadrature:
    """A model's posterior on a grid, and the level that it gives any size."""

    def __init__(self, trial: _Trial, **options: Any) -> None:
        self._model, (data, self._new) = prior(trial.subject.name, **options), trial.data
        layout = Layout.of(self._model, data)
        self.values, self.weights = quadrature.posterior(
            self._model, data, layout.shared | layout.own
        )

    def levels(self, post: Posterior, sizes: Values, s: float | None = None) -> Values:
        """The chance that the error is below each size. ``s`` fixes the scale."""

        def below(values: Sites, logs: Array) -> Array:
            site = prediction.target(self._model, values, self._new, jax.random.key(0))
            return _cdf(prediction.log_error_law(site, own=post.norm == "energy"), logs)[:, 0]

        values, weights = self.values, self.weights
        if list(values) == ["s"]:  # equally likely values are far fewer, and share compiled code
            picks = np.searchsorted(weights.cumsum(), (np.arange(POINTS) + 0.5) / POINTS)
            values = {"s": values["s"][picks] if s is None else np.full_like(values["s"][:1], s)}
            weights = np.full(len(values["s"]), 1 / len(values["s"]))
        with np.errstate(divide="ignore"):  # the two kinds of end differ only if there is a fault
            logs, places = np.unique(np.log(sizes).round(10), return_inverse=True)
        chances = programs.evaluate(jax.vmap(below, (0, None)), values, logs[:, None])
        return np.reshape((weights @ chances)[places], sizes.shape)

    def estimate(self, point: str) -> float:
        """The mean or the mode of s."""
        s = self.values["s"].ravel()
        if point == "mean":
            return float(self.weights @ s)
        return float(s[np.argmax(self.weights / np.gradient(s))])


def _cdf(law: Distribution, at: Values) -> Array:
    while isinstance(law, ExpandedDistribution):
        law = law.base_dist
    return jnp.asarray(at >= law.v if isinstance(law, Delta) else law.cdf(at), float)


def against_quadrature(
    name: str, projection: Projection, k: int, seed: int, sampler: SamplerOptions | None = None
) -> Rows:
    """The level that the model itself gives each end of real intervals, for every argument."""
    kind = CALIBRATIONS[name]
    least = getattr(kind, "least_k", 1)
    asked, tiny = (
        _Trial(name, projection, max(k, least), seed),
        _Trial(name, tiny_projection(), least, seed),
    )
    post = asked.solve()
    yield (_agreement("intervals = model", _Quadrature(asked).levels(post, _ends(post))))

    proper = PROPER if "alpha" in kind.accepts else {}
    model, post = _Quadrature(tiny, **proper), tiny.solve(**proper)
    title = "tiny system" + (", α, β > 0" if proper else "")
    yield (_agreement(title, model.levels(post, _ends(post))))
    for point in ("mean", "mode") if "point" in kind.accepts else ():
        post, s = tiny.solve(**proper, point=point), model.estimate(point)
        if isinstance(post.calibration, Probes):  # s is ‖e‖² itself, so the interval is one point
            yield (
                Agreement(f"s at its {point}", float(np.abs(_ends(post) ** 2 / s - 1).max()), 0.005)
            )
        else:
            yield (_agreement(f"s at its {point}", model.levels(post, _ends(post), s)))

    if name == "energy":  # its ``scale_prior`` runs the same code as that of "null_scale"
        return
    heavy = HalfCauchy(3.0)
    post = tiny.solve(scale_prior=heavy, sampler={"target_accept": 0.98, **(sampler or {})})
    if post.status.ok:  # otherwise NUTS did not converge, and the user would be told so
        sizes = np.array([post.error_bound(x) for x in (np.arange(POINTS) + 0.5) / POINTS])
        levels = _Quadrature(tiny, scale_prior=heavy).levels(post, sizes)
        yield (Check("another prior on s", levels, SAMPLED_SIZE))


def against_least_squares(projection: Projection, seed: int) -> Rows:
    """The intervals of "regression" against the textbook's Student law for a new observation."""
    trial = _Trial("regression", projection, 10, seed)
    data, new = trial.data
    F, y, f = np.asarray(data.features), np.asarray(data.log_error), np.asarray(new.features)[0]
    inverse = np.linalg.pinv(F, rtol=1e-7)
    squares, p = np.sum((y - F @ inverse @ y) ** 2), round(np.trace(F @ inverse))
    for name, alpha, beta in ("least squares", 0.0, 0.0), ("the same, α, β > 0", 2.5, 0.3):
        df = 2 * alpha + len(y) - p
        width = np.sqrt((2 * beta + squares) / df * (1 + np.sum((f @ inverse) ** 2)))
        post = trial.solve(alpha=alpha, beta=beta)
        yield (_agreement(name, scipy.stats.t(df, f @ inverse @ y, width).cdf(np.log(_ends(post)))))


def against_order_statistics(projection: Projection, seed: int) -> Rows:
    """The j-th smallest of k errors has level j/(k + 1). "rank" must take the nearest safe one."""
    for k in (19, 6):
        trial = _Trial("rank", projection, k, seed)
        errors, post = np.exp(np.asarray(trial.data[0].log_error)), trial.solve()
        ends = _ends(post)[..., None]
        levels = ((errors <= ends * (1 + 1e-6)).sum(axis=-1) + np.isinf(ends[..., 0])) / (k + 1)
        spare = np.where(LEVELS < 0.5, LEVELS - levels, levels - LEVELS) + 1e-9
        outside = np.maximum(-spare, spare - 1 / (k + 1) + 1e-6).max()
        gap = 1 / (k + 1) if outside > 0 else 0.0
        yield (Agreement(f"order statistics, k = {k}", gap, RESOLUTION))


LEVEL_CHECKS: dict[str, Callable[[Projection, int, int, SamplerOptions | None], Rows]] = {
    **{
        name: functools.partial(against_quadrature, name)
        for name in ("null_scale", "joint_scale", "energy", "probes", "log_scale")
    },
    "regression": lambda projection, k, seed, _: against_least_squares(projection, seed),
    "rank": lambda projection, k, seed, _: against_order_statistics(projection, seed),
}
"""By calibration: a function of the projection, k, the seed and the sampler's options."""
