"""Which sites a prior has, and whether they are the ones that it needs."""

import inspect
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Delta, biject_to

from calsolve.inference.core.options import Prior
from calsolve.inference.mcmc import programs, sites, unsampled
from calsolve.inference.mcmc.sites import Site, Sites
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.vectors import Values
from calsolve.models import Experiment

TARGETS = ("log_error", "error")
_FORM = (
    'A prior takes one argument, data. Inside `with numpyro.plate("solve", data.count):` it '
    'observes either the site "log_error" with obs=data.log_error, or the site "error" with '
    "obs=data.error. To predict, it is called with both set to None."
)
Shapes = dict[str, tuple[int, ...]]


class WrongModel(ValueError):
    """A function that cannot serve as a prior."""

    def __init__(self, model: Prior, fault: str) -> None:
        super().__init__(f"The model {getattr(model, '__name__', model)!r} {fault}. {_FORM}")


class Layout(NamedTuple):
    """The shapes of the latent sites that all solves share, and of those in the plate."""

    target: str
    shared: Shapes
    own: Shapes
    observes_target: bool

    @staticmethod
    def of(model: Prior, data: Experiment) -> "Layout":
        """Try the model on ``data``, with its errors known and unknown."""
        try:
            inspect.signature(model).bind(data)
        except TypeError:
            raise WrongModel(model, f"has the arguments {inspect.signature(model)}") from None
        known = _sites(model, data)
        try:
            unknown = _sites(model, data.unobserved())
        except NotImplementedError as error:
            raise WrongModel(model, "gives the error a law that cannot be drawn from") from error
        except (TypeError, AttributeError, ValueError) as error:
            raise WrongModel(model, f"fails when the errors are None ({error})") from error
        targets = [name for name in TARGETS if name in unknown]
        if len(targets) != 1:
            observed = [name for name, site in known.items() if site.observed]
            raise WrongModel(model, f"observes the sites {observed}")
        target, site = targets[0], unknown[targets[0]]
        if target == "error" and data.n is None:
            raise WrongModel(model, "observes vectors, but the systems have different sizes")
        if site.observed or (target in known and known[target].latent):
            raise WrongModel(model, f"does not pass obs=data.{target} to the site {target!r}")
        if not site.in_plate:
            raise WrongModel(model, f"has the site {target!r} outside the plate 'solve'")
        if site.shape != (shape := (data.count, data.n)[: 1 + (target == "error")]):
            raise WrongModel(
                model, f"gives the site {target!r} the shape {site.shape}, not {shape}"
            )
        if outside := [name for name, x in unknown.items() if x.holds_data and not x.in_plate]:
            raise WrongModel(
                model, f"observes its data at {outside[0]!r}, outside the plate 'solve'"
            )
        latent = {name: site for name, site in known.items() if site.latent}
        shared, own = (
            {n: s.shape for n, s in latent.items() if s.in_plate == x} for x in (False, True)
        )
        return Layout(target, shared, own, target in known and known[target].observed)


class _Role(NamedTuple):
    """What a site is to the model. A deterministic one is neither observed nor latent."""

    shape: tuple[int, ...]
    observed: bool
    latent: bool
    in_plate: bool
    holds_data: bool


def _sites(model: Prior, data: Experiment) -> dict[str, _Role]:
    def role(site: Site) -> _Role:
        observed = site.get("is_observed", False)
        latent = site["type"] == "sample" and not observed
        shown = (data.features, data.residual_norm, data.mean, *map(data._part, data._used()))
        holds_data = any(site["value"] is field for field in shown)
        return _Role(jnp.shape(site["value"]), observed, latent, sites.in_plate(site), holds_data)

    def read() -> dict[str, _Role]:
        found = sites.run(model, data, free=TARGETS)
        unsampled.refuse_obs_mask(found)
        return {name: role(site) for name, site in random_sites(found).items()}

    roles: dict[str, _Role] = sites.abstractly(read)
    return roles


def random_sites(found: dict[str, Site]) -> dict[str, Site]:
    """The sample sites of a trace. A deterministic error joins them, with a point law."""
    kept = {name: site for name, site in found.items() if site["type"] == "sample"}
    for name, event_dim in zip(TARGETS, (0, 1), strict=True):
        if name in found and not kept.keys() & set(TARGETS):
            law = Delta(found[name]["value"], event_dim=event_dim)
            kept[name] = found[name] | {"fn": law, "is_observed": False, "scale": None}
    return kept


def irregular(site: Site) -> Array | None:
    """A fixed value for a continuous latent site, at which no term vanishes by symmetry."""
    if site["type"] != "sample" or site["is_observed"] or site["fn"].support.is_discrete:
        return None
    transform = biject_to(site["fn"].support)
    shape = transform.inverse_shape(site["fn"].shape())
    return jnp.asarray(transform(fixed_vector(math.prod(shape), 1).reshape(shape)))


def peeking_sites(model: Prior, data: Experiment) -> list[str]:
    """The sites that use the errors otherwise than as the ``obs`` of the error's own site.

    Such a model is fitted with one law and predicts with another, so its fit proves nothing. It is
    run with the errors hidden, and then with new ones that it cannot have remembered.
    """

    def terms() -> dict[str, tuple[Values, Values]]:
        """For each site, two arrays that are equal if it does not peek."""
        first = sites.trace(handlers.substitute(model, substitute_fn=irregular), data, free=names)
        values: Sites = {name: x["value"] for name, x in first.items() if not x["is_observed"]}
        errors = {name: getattr(moved, name) for name in TARGETS if name in first}
        hidden = sites.trace(
            handlers.substitute(model, values | errors), data.unobserved(), free=names
        )
        known = sites.trace(handlers.substitute(model, values), moved, free=names)
        pairs: dict[str, tuple[Values, Values]] = {}
        for name, site in known.items():
            twin = hidden.get(name)
            if name not in errors and site["is_observed"] and not (twin and twin["is_observed"]):
                pairs[name] = np.zeros(()), np.ones(())
            elif twin:
                pairs[name] = sites.log_density(site), sites.log_density(twin)
        return pairs

    assert data.log_error is not None
    moved = data.replace(
        log_error=data.log_error + np.log(2), error=None if data.error is None else 2 * data.error
    )
    names = (*_sites(model, data), *TARGETS)
    pairs = programs.evaluate(terms).items()
    return [name for name, (x, y) in pairs if not np.allclose(x, y, rtol=1e-9, equal_nan=True)]


def describe_peek(names: list[str]) -> str:
    """What is wrong with a model that has such sites."""
    return (
        f"The model peeks at the errors: its site {names[0]!r} is not the same when data.log_error "
        "and data.error are None, as they are in a prediction. Use one of them only, unchanged, as "
        "the obs of the site with its name."
    )
