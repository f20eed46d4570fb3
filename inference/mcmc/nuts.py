"""NUTS on any NumPyro model, and whether it converged."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special

from calsolve.inference import seeds
from calsolve.inference.core.sampler import DEFAULT, Settings
from calsolve.inference.mcmc.kernel import Kernel
from calsolve.inference.mcmc.sites import Model, Sites
from calsolve.inference.progress import reporting
from calsolve.inference.seeds import Seed
from calsolve.linalg.vectors import EPS, Values

MAX_R_HAT = 1.05
"""The customary 1.01 would reject a converged run of the default length too often."""
MIN_ESS = 100
MAX_DIVERGENT = 0.01
TUNING = "tune NUTS, as with sampler={'target_accept': 0.99, 'draws': 4000}"
"""The end of each message about a run that did not converge."""


class Diagnostics(NamedTuple):
    """The worst values over all latent sites."""

    r_hat: float
    ess: float
    divergences: int
    draws: int

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample size and the divergences all pass."""
        few = self.divergences <= MAX_DIVERGENT * self.draws
        return self.r_hat <= MAX_R_HAT and self.ess >= MIN_ESS and few

    def __str__(self) -> str:
        if not self.draws:
            return "no sampler"
        return f"R-hat {self.r_hat:.3f}, ESS {self.ess:.0f}, {self.divergences} divergences"


NO_SAMPLER = Diagnostics(1.0, math.inf, 0, 0)


class Chains(NamedTuple):
    """Latent sites, deterministic sites and sampler statistics, each shaped (chain, draw, ...)."""

    latent: Sites
    derived: Sites
    stats: Sites

    def thinned(self, every: int) -> "Chains":
        """The same run with only one draw kept in ``every``."""
        return Chains(*({name: x[:, ::every] for name, x in group.items()} for group in self))

    def diagnostics(self) -> Diagnostics:
        """The rank-normalised R-hat and bulk effective size of Vehtari et al., as in ArviZ.

        They leave out discrete sites, which NUTS does not move, and entries that are the same in
        every draw, such as the zeros of a Cholesky factor. If nothing varies, they are NaN.
        """
        series = [x.reshape(*x.shape[:2], -1) for x in self.latent.values() if x.dtype.kind == "f"]
        values, diverging = np.concatenate(series, axis=-1), np.asarray(self.stats["diverging"])
        constant = np.ptp(values, axis=(0, 1)) <= 8 * EPS * np.abs(values).max(axis=(0, 1))
        r_hat = ess = math.nan
        if not constant.all() and np.isfinite(values).all():
            half = values.shape[1] // 2
            halves = np.concatenate([values[:, :half], values[:, -half:]])[..., ~constant]
            bulk, tails = map(_normal_scores, (halves, abs(halves - np.median(halves, (0, 1)))))
            with np.errstate(all="ignore"):
                r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(tails)).max()
                ess = np.abs(effective_sample_size(bulk)).min()
        return Diagnostics(float(r_hat), float(ess), int(diverging.sum()), diverging.size)


def _normal_scores(draws: Values) -> Values:
    """Draws shaped (chain, draw, entry), each replaced by the normal quantile of its rank."""
    rows = np.asarray(draws).reshape(-1, draws.shape[-1])
    ranks = rows.argsort(axis=0, kind="stable").argsort(axis=0) + 1
    return np.reshape(special.ndtri((ranks - 3 / 8) / (len(rows) + 1 / 4)), draws.shape)


class Sampler:
    """NUTS on ``model(data)``, compiled once for any number of data sets.

    ``data`` is a pytree. Its arrays and floats are traced, and a call that changes only their
    values neither traces nor compiles. Any other change in ``data`` is seen too, at the cost of a
    new trace, which a model that needs concrete values pays on every call.

    The model's globals and closure are read only when it is traced. So keep a sampler for one job,
    and make a new one whenever a user may have run code. That compiles nothing if the model is
    unchanged. ``runs`` is about how many data sets there will be.
    """

    def __init__(self, model: Model, settings: Settings = DEFAULT, runs: int = 1) -> None:
        self._model, self._options = model, (settings, runs)
        self._last: tuple[Any, Kernel] | None = None

    def __call__(self, data: object, seed: Seed) -> Chains:
        rng = seeds.generator(seed, "nuts")
        with reporting("NUTS"):
            kernel, arrays = self._kernel(data)
            return Chains(*kernel.run(arrays, rng))

    def _kernel(self, data: object) -> tuple[Kernel, list[Any]]:
        leaves, structure = jax.tree.flatten(data)
        arrays = [leaf for leaf in leaves if _is_array(leaf)]
        signature = structure, [_signature(leaf) for leaf in leaves]
        if self._last is not None and self._last[0] == signature:
            return self._last[1], arrays

        def model(arrays: list[Any]) -> None:
            rest = iter(arrays)
            merged = [next(rest) if _is_array(leaf) else leaf for leaf in leaves]
            self._model(jax.tree.unflatten(structure, merged))

        try:
            self._last = signature, Kernel(model, arrays, *self._options)
            return self._last[1], arrays
        except Exception:
            # Code that meets a tracer can raise anything. A fault of the model's own recurs below.
            if not arrays:
                raise
        return Kernel(lambda _: self._model(data), [], *self._options), []


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | float)


def _signature(leaf: Any) -> object:
    """What a trace depends on. An object that may have been changed in place equals nothing."""
    if _is_array(leaf):
        return np.shape(leaf), getattr(leaf, "dtype", None)
    return (type(leaf), leaf) if isinstance(leaf, int | str | np.generic) else object()


def sample(
    model: Model,
    args: Sequence[Any],
    seed: Seed,
    settings: Settings = DEFAULT,
    *,
    traced: bool = False,
) -> Chains:
    """Run NUTS on ``model(*args)`` as it is now. New arrays of the same shapes compile nothing.

    The model gets the very objects in ``args``. With ``traced`` it gets tracers for their arrays
    and floats, as under ``jit``, and then new floats compile nothing either.
    """
    if not traced:
        model, args = functools.partial(model, *args), ()
    return Sampler(lambda args: model(*args), settings)(tuple(args), seed)
