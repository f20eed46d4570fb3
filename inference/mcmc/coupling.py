"""Whether a model's law for one solve depends on the other solves in its data.

A prediction is made for one solve alone, so such a model predicts with a law that it never fitted.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import Delta

from calsolve.inference.core.options import Prior
from calsolve.inference.mcmc import programs, sites
from calsolve.inference.mcmc.layout import TARGETS, irregular, random_sites
from calsolve.inference.mcmc.sites import Site, Sites
from calsolve.linalg.vectors import Values
from calsolve.models import Covariance, Experiment
from calsolve.models.covariance import Stacked


def coupled_sites(model: Prior, samples: Sites, data: Experiment) -> list[str]:
    """The sites in the plate whose law for the first or last solve changes if that one is alone.

    ``samples`` holds posterior draws of the shared sites, of which the first is used.
    """
    shared = {name: x[0] for name, x in samples.items()}

    def in_plate(values: Sites, data: Experiment) -> dict[str, Site]:
        errors = {name: getattr(data, name) for name in TARGETS}

        def value(site: Site) -> Values | None:
            if site["type"] != "sample":
                return None
            given = (shared | values | errors).get(site["name"])
            if given is not None:
                return given
            try:
                return irregular(site)
            except NotImplementedError:  # it lies on a subspace, and is drawn
                return None

        run = handlers.seed(handlers.substitute(model, substitute_fn=value), 0)
        found = random_sites(handlers.trace(run).get_trace(data.unobserved()))
        return {name: site for name, site in found.items() if sites.in_plate(site)}

    singles = {i: _alone(data, i) for i in (0, data.count - 1)}

    def terms() -> list[dict[str, tuple[Values, Values]]]:
        together, pairs = in_plate({}, data), []
        for i, one in singles.items():
            own: Sites = {
                name: jnp.take(site["value"], np.array([i]), sites.plate_axes(site)["solve"])
                for name, site in together.items()
                if not site["is_observed"]
            }
            alone = in_plate(own, one)
            names = [name for name in together if name in alone]
            pairs.append({n: (_mark(together[n])[i], _mark(alone[n])[0]) for n in names})
        return pairs

    return [
        name
        for pairs in programs.evaluate(terms)
        for name, (x, y) in pairs.items()
        if not np.allclose(x, y, rtol=1e-6, atol=1e-6, equal_nan=True)
    ]


def describe_coupling(names: list[str]) -> str:
    """What is wrong with a model that has such sites."""
    return (
        f"The model's site {names[0]!r} depends on the other solves in its data, as it does if a "
        "covariate is centred over them. A prediction sees one solve alone, so it would use a law "
        "that was never fitted. Centre and scale by constants."
    )


def _mark(site: Site) -> Values:
    """A number for each solve that changes with the site's law."""
    law = sites.bare_law(site)
    if isinstance(law, Delta):
        term = jnp.log(jnp.abs(law.v).sum(tuple(range(-law.event_dim, 0))))
        return sites.per_solve(term, site)
    try:
        return sites.per_solve(law.log_prob(site["value"]), site)
    except NotImplementedError:  # it can only be drawn from, so it goes unchecked
        return sites.per_solve(jnp.zeros(()), site)


def _alone(data: Experiment, i: int) -> Experiment:
    """The data of solve ``i``, as a prediction would be given them."""

    def build(name: str) -> Any:
        part = data._part(name)
        if isinstance(part, Stacked):
            return [member for group in part.groups for member in group.members()][i]
        if isinstance(part, Covariance) or name in ("eigenvalues", "eigenvectors"):
            return part
        return part[i : i + 1]

    arrays = {
        name: getattr(data, name)[i : i + 1]
        for name in (*TARGETS, "mean", "residual_norm", "features")
        if getattr(data, name) is not None
    }
    parts = {name: build(name) for name in data._used()}
    return data.replace(**arrays, count=1, _parts=None, _built=parts)
