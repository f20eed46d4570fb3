"""A model's joint log density at many points, with up to two latent numbers integrated out."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import MaskedDistribution, biject_to
from scipy import special

from calsolve.inference.mcmc import programs, sites
from calsolve.inference.mcmc.claims import supported_log_density
from calsolve.inference.mcmc.sites import Model, Site, Sites
from calsolve.linalg.vectors import EPS, Values
from calsolve.models.distributions import Subspace

NODES = {1: 201, 2: 73}
"""The nodes along each axis, by the number of axes."""
MOST_WORK = 3e7
"""The most numbers that the model may have to read for the integral at one point."""


class LogDensity(NamedTuple):
    """Values at some points, and a bound on the error that rounding or quadrature left in each."""

    value: Values
    error: Values


class ModelDensity:
    """log p(θ, data) for ``model(*args)``, where θ stands for the latent sites.

    Attributes:
        shapes, supports: Those of each latent site.
        derived: The names of the deterministic sites.
    """

    def __init__(self, model: Model, args: Sequence[Any]) -> None:
        self._model = model
        self._args = args
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.derived: list[str] = []
        self._size = 0
        self.supports: dict[str, Any] = programs.evaluate(self._read_sites)
        self._batch = int(np.clip(2**22 // max(self._size, 1), 16, 4096))
        self._program: Callable[[Sites], tuple[Array, Array]] | None = None

    def _read_sites(self) -> dict[str, Any]:
        supports = {}
        for name, site in sites.run(self._model, *self._args).items():
            if site["type"] == "deterministic":
                self.derived.append(name)
            elif site["type"] == "sample":
                self._size += jnp.size(site["value"])
                if not site["is_observed"]:
                    self.shapes[name] = jnp.shape(site["value"])
                    supports[name] = site["fn"].support
        return supports

    def _at(self, point: Sites) -> tuple[Array, Array]:
        """The log density, and the sum of the sizes of its terms."""
        model = handlers.substitute(handlers.seed(self._model, 0), point)
        with numpyro.validation_enabled(False):
            found = handlers.trace(model).get_trace(*self._args).values()
            terms = [_terms(site) for site in found if site["type"] == "sample"]
        sums = jnp.array([term.sum() for term in terms])
        # Outside one site's support, the terms of the later sites may be NaN.
        total = jnp.where(jnp.any(sums == -jnp.inf), -jnp.inf, sums.sum())
        return total, jnp.asarray(sum(jnp.abs(term).sum() for term in terms))

    def joint(self, points: Sites) -> LogDensity:
        """At points that hold every latent site, along their first axis."""
        count = len(next(iter(points.values())))
        parts = []
        for start in range(0, count, self._batch):
            chosen = np.arange(start, start + self._batch) % count
            batch: Sites = {name: np.asarray(x)[chosen] for name, x in points.items()}
            self._program = self._program or programs.jit(jax.vmap(self._at), batch)
            parts.append(np.array(self._program(batch)))
        value, size = np.concatenate(parts, axis=1)[:, :count]
        return LogDensity(value, 256 * EPS * size)

    def can_integrate(self, names: Sequence[str]) -> bool:
        """Whether :meth:`of` can give the density of these sites alone."""
        others = [name for name in self.shapes if name not in names]
        if any(self.supports[name].is_discrete for name in others):
            return False
        axes = sum(math.prod(self._free_shape(name)) for name in others)
        return not axes or (axes in NODES and NODES[axes] ** axes * self._size <= MOST_WORK)

    def _free_shape(self, name: str) -> tuple[int, ...]:
        return tuple(biject_to(self.supports[name]).inverse_shape(self.shapes[name]))

    def of(self, points: Sites) -> LogDensity:
        """At points that hold some of the sites. The others are integrated out."""
        others = {name: self._free_shape(name) for name in self.shapes if name not in points}
        if not others:
            return self.joint(points)

        def integrand(nodes: Values) -> LogDensity:
            """For unconstrained values of the others, shaped (point, node, axis)."""
            flat = nodes.reshape(-1, nodes.shape[-1])
            whole: Sites = {name: np.repeat(x, nodes.shape[1], 0) for name, x in points.items()}
            jacobian = np.zeros(len(flat))
            for name, shape in others.items():
                free, flat = np.split(flat, [math.prod(shape)], axis=1)
                whole[name], term = constrained(self.supports[name], free.reshape(-1, *shape))
                jacobian += term
            value, error = self.joint(whole)
            value = np.where(np.isfinite(value + jacobian), value + jacobian, -np.inf)
            return LogDensity(value.reshape(nodes.shape[:2]), error.reshape(nodes.shape[:2]))

        count = len(next(iter(points.values())))
        with np.errstate(all="ignore"):
            return _log_integral(integrand, count, sum(map(math.prod, others.values())))


def _terms(site: Site) -> Array:
    """Its terms in the log density. The support of data can depend on a latent site too."""
    law = site["fn"]
    # Masked data may be anything, and a law on a subspace tests its own support.
    if site["is_observed"] and (
        isinstance(law, MaskedDistribution) or isinstance(law.support, Subspace)
    ):
        return sites.log_density(site)
    return supported_log_density(site)


def constrained(support: Any, free: Values) -> tuple[Values, Values]:
    """Rows of unconstrained values mapped into a support, and the log Jacobian of each row."""
    parts = []
    for start in range(0, len(free), 4096):  # one shape, so that JAX compiles once
        batch = free[np.arange(start, start + 4096) % len(free)] if free[0].size < 64 else free
        parts.append(jax.device_get(_constrained(support, batch)))
    values, terms = (np.concatenate(x)[: len(free)] for x in zip(*parts, strict=True))
    return values, terms


@jax.jit
def _constrained(support: Any, free: Array) -> tuple[Array, Array]:
    transform = biject_to(support)
    value = transform(free)
    return value, transform.log_abs_det_jacobian(free, value).reshape(len(free), -1).sum(axis=1)


def _log_integral(integrand: Callable[[Values], LogDensity], count: int, axes: int) -> LogDensity:
    """``count`` integrals over the line or the plane, of densities with one peak at any scale.

    The trapezoid rule runs on nodes that spread out from the peak like sinh. Its error is taken to
    be its gap to the rule on every second node, and the mass at the edge.
    """
    peak = np.zeros((count, axes))

    def along(axis: int, values: Values) -> Values:
        nodes = np.repeat(peak[:, None], values.shape[1], axis=1)
        nodes[..., axis] = values
        return integrand(nodes).value

    for axis in [0] if axes == 1 else [0, 1] * 3:
        peak[:, axis] = _argmax(lambda values, axis=axis: along(axis, values), count)  # type: ignore[misc]
    height, rounding = (x[:, 0] for x in integrand(peak[:, None]))

    steps = 2.0 ** np.arange(-110, 110, 2)
    widths = np.empty((count, axes))
    for axis in range(axes):
        sides = [along(axis, peak[:, axis, None] + sign * steps) for sign in (1, -1)]
        widths[:, axis] = steps[np.argmax(np.min(sides, axis=0) < height[:, None] - 0.5, axis=1)]

    line = np.linspace(-1, 1, NODES[axes]) * (8 if axes == 1 else 5)
    grid = np.stack(np.meshgrid(*[line] * axes), -1)
    nodes = peak[:, None] + widths[:, None] * np.sinh(grid).reshape(-1, axes)
    weights = np.log(np.cosh(grid) * (line[1] - line[0])).sum(axis=-1)
    terms = integrand(nodes).value.reshape(count, *weights.shape) + weights

    def total(terms: Values) -> Values:
        return np.asarray(special.logsumexp(terms.reshape(count, -1), axis=1))

    fine = total(terms)
    coarse = total(terms[:, *[slice(None, None, 2)] * axes]) + axes * np.log(2)
    inner = total(terms[:, *[slice(4, -4)] * axes])
    error = np.where(np.isfinite(fine), abs(fine - coarse) + abs(fine - inner) + rounding, 0.0)
    return LogDensity(fine + np.log(widths).sum(axis=1), error)


def _argmax(function: Callable[[Values], Values], count: int) -> Values:
    """Where each of ``count`` functions with one peak is largest, anywhere from 1e-35 to 1e35."""
    unit, best = 1e-35, np.zeros(count)
    offsets = np.linspace(-165, 165, 67)
    for _ in range(14):  # each pass narrows the bracket eight times
        places = best[:, None] + offsets
        best = places[np.arange(count), function(unit * np.sinh(places)).argmax(axis=1)]
        offsets = np.linspace(-1, 1, 17) * (offsets[1] - offsets[0])
    return np.asarray(unit * np.sinh(best))
