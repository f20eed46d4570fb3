"""Discrete latent sites. NUTS runs with them summed out, and they are drawn afterwards."""

from typing import Any, NamedTuple

from jax import Array
from numpyro import handlers

from calsolve.inference.mcmc.sites import Model, Site, Sites


class Enumeration(NamedTuple):
    """A model's discrete latent sites, and the first axis that none of its plates uses."""

    names: tuple[str, ...]
    first_free_axis: int

    @staticmethod
    def of(sites: dict[str, Site]) -> "Enumeration":
        latent = {name: site["fn"] for name, site in sites.items() if not site["is_observed"]}
        names = tuple(name for name, law in latent.items() if law.support.is_discrete)
        for name in names:
            if not latent[name].has_enumerate_support:
                raise ValueError(
                    f"The latent site {name!r} is discrete, and its values cannot be listed, so it "
                    "cannot be summed out. Use a Categorical law over the values that matter."
                )
        axes = [frame.dim for site in sites.values() for frame in site["cond_indep_stack"]]
        return Enumeration(names, min(axes, default=0) - 1)

    def summed_out(self, model: Model) -> Model:
        """The model for NumPyro's ``potential_energy`` with ``enum=True``."""
        from numpyro.contrib.funsor import config_enumerate, enum  # slow to import

        summed: Model = enum(config_enumerate(model), self.first_free_axis)
        return summed

    def draw(
        self, model: Model, args: tuple[Any, ...], latent: Sites, key: Array
    ) -> tuple[Sites, Sites]:
        """The discrete sites, drawn given the ``latent`` ones, and then the deterministic sites."""
        from numpyro.contrib.funsor import config_enumerate, infer_discrete  # slow to import

        given = config_enumerate(handlers.condition(model, latent))
        sites = handlers.trace(infer_discrete(given, self.first_free_axis, rng_key=key))
        found = sites.get_trace(*args)
        drawn = {name: found[name]["value"] for name in self.names}
        whole = handlers.trace(handlers.substitute(model, latent | drawn)).get_trace(*args)
        return drawn, {n: x["value"] for n, x in whole.items() if x["type"] == "deterministic"}
