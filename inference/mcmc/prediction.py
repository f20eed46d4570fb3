"""What a prior says of a new solve's error, given values for its latent sites."""

import math

import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution

from calsolve.inference.core.options import Prior
from calsolve.inference.core.sampler import Settings
from calsolve.inference.mcmc import nuts, sites
from calsolve.inference.mcmc.claims import Claim
from calsolve.inference.mcmc.layout import TARGETS, Layout, random_sites
from calsolve.inference.mcmc.nuts import Chains
from calsolve.inference.mcmc.sites import Site, Sites
from calsolve.inference.seeds import Seed
from calsolve.linalg.norms import Norm
from calsolve.models import Experiment
from calsolve.models.sizes import log_norm


def target(model: Prior, values: Sites, data: Experiment, key: Array) -> Site:
    """The site of the error, drawn afresh, as are the latent sites that ``values`` lacks."""
    run = handlers.substitute(handlers.seed(model, key), data=values)
    found = random_sites(handlers.trace(run).get_trace(data.unobserved()))
    return next(found[name] for name in TARGETS if name in found)


def log_error_law(site: Site, own: bool = False) -> Distribution | None:
    """The law of log ‖e‖ at that site, if it is known. See ``log_norm`` for ``own``.

    A mask on the site says which solves the model learns from, and has no bearing on this law.
    """
    law = sites.bare_law(site)
    law = law if site["name"] == "log_error" else log_norm(law, own)
    return law and law.expand(site["fn"].batch_shape)


def log_error(site: Site, key: Array, norm: Norm | None = None) -> Array:
    """One draw of log ‖e‖ for each solve, from a site that :func:`target` gave.

    No vector is drawn where the norm's law is known. ``norm`` is the Euclidean one by default.
    """
    value = jnp.asarray(site["value"])
    if site["name"] == "log_error":
        return value
    law = None if norm else log_error_law(site)
    return jnp.log((norm or Norm()).of(value.T)) if law is None else jnp.asarray(law.sample(key))


def closed_form(model: Prior, data: Experiment) -> Claim | None:
    """What a model's ``closed_form`` attribute claims of its posterior, if anything.

    Those of our priors that have several sites state their joint law in ``closed_form_guide``.
    """
    guide = getattr(model, "closed_form_guide", None)
    claim = Claim.of(guide or getattr(model, "closed_form", {}), (data,))
    return claim if claim.laws else None


def posterior(
    model: Prior, data: Experiment, layout: Layout, seed: Seed, settings: Settings
) -> Chains:
    """Draws from the posterior: by a closed form that is one law for all of it, or by NUTS."""
    latent = layout.shared | layout.own
    claim: Claim | None
    # The law of a single site is the joint law, and SciPy draws far faster than a guide does.
    if len(latent) == 1 and getattr(model, "closed_form_guide", None):
        claim = Claim.of(model.closed_form, (data,))  # type: ignore[attr-defined]
    else:
        claim = closed_form(model, data)
    if claim:
        claim.require_sites(list(latent))
        if law := claim.joint(list(latent)):
            shape = settings.chains, settings.draws
            draws = law.sample(math.prod(shape), latent, seed)
            return Chains(
                {name: x.reshape(*shape, *latent[name]) for name, x in draws.items()}, {}, {}
            )
    if not latent:
        return Chains({}, {}, {})
    return nuts.sample(model, (data,), seed, settings)


def shared(layout: Layout, chains: Chains) -> Sites:
    """The draws that a prediction needs: those of the latent sites outside the plate."""
    return {name: chains.latent[name] for name in layout.shared}


def complaint(name: str, chains: Chains) -> str | None:
    """What to tell the user if NUTS ran on a prior, and did not converge."""
    if not chains.stats or (diagnostics := chains.diagnostics()).converged:
        return None
    if diagnostics.divergences == next(iter(chains.stats.values())).size:
        return (
            f"NUTS did not converge on {name!r}: every step diverged, so the density may be zero "
            "everywhere. It is if the errors lie outside the span of the covariance, as they do "
            "when Covariance.spectral has fewer modes than n and no rest."
        )
    return (
        f"NUTS did not converge on {name!r} ({diagnostics}). Look at calsolve.fit(model, "
        "calsolve.experiment(...)); then raise k, use tighter priors, write the latent scales "
        f"non-centred, or {nuts.TUNING}."
    )
