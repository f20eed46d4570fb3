"""What NumPyro offers for variational inference, and NUTS cannot sample: params and obs_mask."""

from numpyro.distributions import MaskedDistribution
from numpyro.util import identity

from calsolve.inference.mcmc.sites import Site


def params(found: dict[str, Site]) -> list[str]:
    """The names of a trace's ``numpyro.param`` sites, each of which must have a fixed value."""
    names = [name for name, site in found.items() if site["type"] == "param"]
    for name in names:
        if found[name]["fn"] is not identity:
            raise ValueError(
                f"The numpyro.param {name!r} has a random initial value, at which NUTS would hold "
                "it. Give it a fixed value, or a prior with numpyro.sample."
            )
    return names


def describe_params(names: list[str]) -> str:
    """What the user of a model with such sites should know."""
    return (
        f"A numpyro.param is not fitted, and stays at its initial value: "
        f"{', '.join(map(repr, names))}. To learn it, give it a prior with numpyro.sample."
    )


def refuse_obs_mask(found: dict[str, Site]) -> None:
    """Refuse a trace in which ``obs_mask`` has made a continuous latent site.

    That site has no density wherever the data are observed, so its posterior is improper.
    """
    for name in found:
        if f"{name}_observed" in found and f"{name}_unobserved" in found:
            law = found[f"{name}_unobserved"].get("fn")
            law = law if isinstance(law, MaskedDistribution) else getattr(law, "base_dist", None)
            if isinstance(law, MaskedDistribution) and not law.support.is_discrete:
                raise ValueError(
                    f"The site {name!r} has an obs_mask, which adds latent values that have no "
                    "density, so NUTS cannot converge. To leave observations out, put the site "
                    "inside `with numpyro.handlers.mask(mask=...):` instead."
                )
