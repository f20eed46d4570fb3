"""A posterior that was derived by hand: laws of single sites, or a NumPyro guide for several."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from calsolve.inference import seeds
from calsolve.inference.mcmc import sites
from calsolve.inference.mcmc.sites import Sites
from calsolve.inference.seeds import Seed
from calsolve.linalg.vectors import Values

Claims: TypeAlias = Mapping[str, Any] | Callable[..., Any]
"""A dict of laws by site, or a function of the model's arguments: a guide, or one that gives such
a dict."""
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]

BATCH = 256
"""A guide runs on this many points at a time, so that JAX compiles each of its steps only once."""


class ClaimedLaw:
    """The claimed joint law of the sites with these ``names``. Points lie along the first axis.

    Attributes:
        has_density: Whether it can be drawn from and evaluated, unlike a distribution function.
        cdf: The distribution function of each entry of its one site, if that is known.
    """

    names: tuple[str, ...]
    has_density: bool = True
    cdf: Callable[[Values], Values] | None = None

    def sample(self, count: int, shapes: Shapes, seed: Seed) -> Sites:
        """Draws of sites that have these shapes in the model. An invalid law gives NaN."""
        raise NotImplementedError

    def log_terms(self, points: Sites) -> Sites:
        """For each site, its log density given the sites before it; −∞ outside its support."""
        raise NotImplementedError


class _SciPyLaw(ClaimedLaw):
    """A SciPy distribution or a distribution function. One for a number serves every entry."""

    def __init__(self, name: str, law: Any) -> None:
        self.names = (name,)
        self._law = law
        self._is_multivariate = type(law).__module__.endswith("_multivariate")
        is_discrete = not hasattr(getattr(law, "dist", law), "logpdf")
        self._log_density: Any = getattr(law, "logpmf" if is_discrete else "logpdf", None)
        self.has_density = self._log_density is not None
        if not (self._is_multivariate or hasattr(law, "cdf") or callable(law)):
            raise TypeError(
                "A claimed law must be a SciPy or NumPyro distribution, or a distribution "
                f"function, not {type(law).__name__}."
            )
        if not self._is_multivariate:
            self.cdf = getattr(law, "cdf", law)

    def sample(self, count: int, shapes: Shapes, seed: Seed) -> Sites:
        (name,) = self.names
        rng = seeds.generator(seed, "closed form")
        if self._is_multivariate:
            return _shaped({name: self._law.rvs(size=count, random_state=rng)}, count, shapes)
        size = (count, *shapes[name])
        assert self.cdf is not None
        with np.errstate(all="ignore"):
            own = np.asarray(self.cdf(np.ones(())))
        if np.isnan(own).any():
            return {name: np.full(size, np.nan)}
        if own.size not in (1, math.prod(shapes[name])) and own.shape != shapes[name][-own.ndim :]:
            raise _wrong_shape(name, own.shape, shapes)
        if own.size == 1:  # whatever the shape of its parameters
            size = (math.prod(size), *own.shape)
        if hasattr(self._law, "rvs"):
            return _shaped({name: self._law.rvs(size, random_state=rng)}, count, shapes)
        draws = self._law.sample(size[: len(size) - own.ndim], rng=rng)
        return _shaped({name: draws}, count, shapes)

    def log_terms(self, points: Sites) -> Sites:
        ((name, values),) = points.items()
        with np.errstate(all="ignore"):
            if self._is_multivariate:
                return {name: np.array([self._at(value) for value in values])}
            return {name: np.reshape(self._log_density(values), (len(values), -1)).sum(axis=1)}

    def _at(self, value: Values) -> float:
        try:
            return float(np.sum(self._log_density(value)))
        except ValueError:  # how these laws say that a point is outside their support
            return -np.inf


class _Guide(ClaimedLaw):
    """A NumPyro function of no arguments, whose sites have the shapes ``own``."""

    def __init__(self, guide: Callable[[], object], own: Shapes) -> None:
        self.names = tuple(own)
        self._guide = guide
        self._own = own

    def sample(self, count: int, shapes: Shapes, seed: Seed) -> Sites:
        def draw(key: Array) -> Sites:
            found = handlers.trace(handlers.seed(self._guide, key)).get_trace()
            return {name: found[name]["value"] for name in self.names}

        keys = jax.random.split(seeds.key(seed, "closed form"), count)
        return _shaped(_each(draw, keys, self.names), count, shapes)

    def log_terms(self, points: Sites) -> Sites:
        def terms(point: Sites) -> Sites:
            values = {name: x.reshape(self._own[name]) for name, x in point.items()}
            found = handlers.trace(handlers.substitute(self._guide, values)).get_trace()
            return {name: supported_log_density(found[name]).sum() for name in self.names}

        return _each(terms, points, self.names)


class _NumPyroLaw(ClaimedLaw):
    """A NumPyro distribution for one site. It is repeated along any axes that it lacks."""

    def __init__(self, name: str, law: Distribution) -> None:
        self.names = (name,)
        self._law = law
        if not law.event_shape and type(law).cdf is not Distribution.cdf:
            self.cdf = law.cdf

    def sample(self, count: int, shapes: Shapes, seed: Seed) -> Sites:
        return self._guide(shapes[self.names[0]]).sample(count, shapes, seed)

    def log_terms(self, points: Sites) -> Sites:
        return self._guide(points[self.names[0]].shape[1:]).log_terms(points)

    def _guide(self, shape: tuple[int, ...]) -> _Guide:
        (name,), law = self.names, self._law
        if len(shape) > len(law.shape()):
            law = law.expand_by(shape[: len(shape) - len(law.shape())])
        return _Guide(functools.partial(numpyro.sample, name, law), {name: law.shape()})


class Claim(NamedTuple):
    """All that is claimed of a posterior. It does not say how its ``laws`` depend on each other."""

    laws: tuple[ClaimedLaw, ...]

    @staticmethod
    def of(claims: Claims, args: Sequence[Any]) -> "Claim":
        """Read a user's claims. A function is called with the model's ``args``."""
        if callable(claims):
            function = functools.partial(claims, *args)
            with numpyro.validation_enabled(False), handlers.trace() as found:
                claims = handlers.seed(function, 0)()
            drawn = {name: site for name, site in found.items() if site["type"] == "sample"}
            if drawn:
                return Claim((_Guide(function, _own_shapes(drawn)),))
        if not isinstance(claims, Mapping):
            raise TypeError(
                "A claimed posterior must be a dict from the names of latent sites to their laws, "
                "a function that returns one, or a guide that samples those sites. This gives "
                f"{type(claims).__name__}."
            )
        laws = (
            (_NumPyroLaw if isinstance(law, Distribution) else _SciPyLaw)(name, law)
            for name, law in claims.items()
        )
        return Claim(tuple(laws))

    @property
    def names(self) -> list[str]:
        """The sites that it speaks of."""
        return [name for law in self.laws for name in law.names]

    def joint(self, latent: Sequence[str]) -> ClaimedLaw | None:
        """The one law for all of these sites together, if it has such a law."""
        whole = (law for law in self.laws if law.has_density and set(law.names) == set(latent))
        return next(whole, None)

    def require_sites(self, known: Sequence[str]) -> None:
        """Refuse a claim on a site that the model lacks."""
        for name in self.names:
            if name not in known:
                raise ValueError(
                    f"The claimed posterior names {name!r}, but the model has no such latent site. "
                    f"It has: {', '.join(known) or 'none'}."
                )


def supported_log_density(site: sites.Site) -> Array:
    """The site's terms in the log density, with −∞ where its value is outside its support."""
    inside = jnp.all(site["fn"].support(jnp.asarray(site["value"])))
    return jnp.where(inside, sites.log_density(site), -jnp.inf)


def _own_shapes(drawn: dict[str, sites.Site]) -> Shapes:
    for name, site in drawn.items():
        if site["is_observed"]:
            raise ValueError(
                f"The guide observes {name!r}, or adds a factor. A guide only samples latent sites."
            )
    return {name: jnp.shape(site["value"]) for name, site in drawn.items()}


def _shaped(draws: Sites, count: int, shapes: Shapes) -> Sites:
    for name, x in draws.items():
        if np.size(x) != count * math.prod(shapes[name]):
            raise _wrong_shape(name, np.shape(x)[1:], shapes)
    return {name: np.reshape(x, (count, *shapes[name])) for name, x in draws.items()}


def _wrong_shape(name: str, shape: tuple[int, ...], shapes: Shapes) -> ValueError:
    return ValueError(
        f"The claimed law of {name!r} has the shape {shape}, but in the model that site has the "
        f"shape {shapes[name]}."
    )


def _each(function: Callable[[Any], Sites], rows: Any, names: Sequence[str]) -> Sites:
    """``function`` on each row. It is not compiled as a whole, since each data set would be."""
    count = len(jax.tree.leaves(rows)[0])
    parts = []
    with numpyro.validation_enabled(False):
        for start in range(0, count, BATCH):
            chosen = np.arange(start, start + BATCH) % count
            batch = jax.tree.map(lambda x, chosen=chosen: x[chosen], rows)
            try:
                parts.append(jax.vmap(function)(batch))
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
                raise TypeError(
                    "The guide calls NumPy on a value that it has sampled, or branches on one. Use "
                    "jax.numpy for those values."
                ) from error
    return {name: np.concatenate([part[name] for part in parts])[:count] for name in names}
