"""``fit``: a run of NUTS as an ArviZ DataTree."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import arviz_base
import jax
import numpy as np
import xarray as xr
from jax import Array, lax
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood

from calsolve.inference import seeds
from calsolve.inference.core.sampler import Settings
from calsolve.inference.mcmc import nuts, programs, sites
from calsolve.inference.mcmc.axes import DIMS, name_plates
from calsolve.inference.mcmc.nuts import Chains
from calsolve.inference.mcmc.sites import Model, Sites
from calsolve.inference.seeds import Seed

PREDICTIVE_VALUES = 2**22
"""The most numbers kept in ``posterior_predictive``. Beyond it, draws are thinned."""


def observations(model: Model, args: Sequence[Any]) -> Sites:
    """The values of the observed sites."""
    return {
        name: site["value"]
        for name, site in sites.trace(model, *args).items()
        if site["is_observed"] and np.size(site["value"])
    }


def fit(
    model: Model,
    *args: Any,
    seed: Seed = 0,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    dims: Mapping[str, Sequence[str]] | None = None,
    target_accept: float = 0.9,
    max_tree_depth: int = 10,
    dense_mass: bool = False,
) -> xr.DataTree:
    """Run NUTS on ``model(*args)``, and return an ArviZ DataTree.

    It has the groups posterior, posterior_predictive, log_likelihood, log_prior, observed_data and
    sample_stats. The attributes of sample_stats hold ``converged``, ``r_hat``, ``ess`` and
    ``divergences``. Discrete latent sites are summed out while NUTS runs, and drawn afterwards.

    Each call reads the model and its data afresh. The chains start far apart, so a posterior with
    modes that they cannot cross is reported as not converged.

    Args:
        chains, draws, warmup: The number of chains, and the kept and discarded steps of each.
        dims: The names of the axes of your sites. By default an axis has its plate's name.
        target_accept: The acceptance rate that the step size is tuned to. Raise it towards 1 if
            there are divergences.
        max_tree_depth: A step takes at most 2 to this power of gradients.
        dense_mass: Learn the correlations of the latent sites, which helps if they are strong.
    """
    settings = Settings(chains, draws, warmup, target_accept, max_tree_depth, dense_mass)
    return to_tree(model, args, nuts.sample(model, args, seed, settings.updated(None)), seed, dims)


def log_prior(model: Model, args: Sequence[Any], latent: Sites) -> Sites:
    """The prior's log density at draws shaped (chain, draw, ...), for use in a compiled program."""

    def one(values: Sites) -> Sites:
        found = sites.trace(handlers.substitute(model, values), *args, free=tuple(values))
        return {name: sites.log_density(found[name]) for name in values}

    terms = lax.map(one, sites.flat(latent))
    return {name: x.reshape(*latent[name].shape[:2], *x.shape[1:]) for name, x in terms.items()}


def to_tree(
    model: Model,
    args: Sequence[Any],
    result: Chains,
    seed: Seed,
    dims: Mapping[str, Sequence[str]] | None = None,
    aligned: bool = False,
) -> xr.DataTree:
    """The DataTree for a finished run.

    If the replicates must be thinned, ``aligned`` thins all groups alike, as LOO-PIT needs.
    """
    if not np.isfinite(result.stats["lp"]).any():
        sites.trace(model, *args)  # on concrete values, NumPyro names an invalid parameter
    chains, draws = result.stats["lp"].shape
    shapes = jax.eval_shape(lambda: observations(model, args))
    size = chains * draws * sum(math.prod(value.shape) for value in shapes.values())
    every, diagnostics = max(-(-size // PREDICTIVE_VALUES), 1), result.diagnostics()
    if aligned:
        every = min(every, max(draws // 50, 1))
        result = result.thinned(every)
        draws, every = result.stats["lp"].shape[1], 1

    def predict(latent: Sites, key: Array) -> tuple[Sites, Sites, Sites, Sites]:
        priors = log_prior(model, args, latent)
        if not shapes:
            return {}, {}, priors, {}
        thinned = {name: x[:, ::every] for name, x in latent.items()}
        replicate = Predictive(
            handlers.uncondition(model), thinned, return_sites=list(shapes), batch_ndims=2
        )
        terms = log_likelihood(model, latent, *args, batch_ndims=2)
        return (
            replicate(key, *args),
            {n: terms[n] for n in shapes},
            priors,
            observations(model, args),
        )

    found = programs.evaluate(predict, result.latent, seeds.key(seed, "predictive"))
    predicted, likelihood, priors, observed = found
    groups: dict[str, Sites] = {
        "posterior": result.latent | result.derived,
        "posterior_predictive": predicted,
        "log_likelihood": likelihood,
        "log_prior": priors,
        "observed_data": {name: np.array(x) for name, x in observed.items()},
        "sample_stats": result.stats,
    }
    names, tree = {**DIMS, **(dims or {})}, xr.DataTree()
    if np.ndim(observed.get("projection", 0)) == 2:  # one row per solve
        names = {**names, "projection": ["solve", "direction"]}
    for group, values in groups.items():
        sample_dims = [] if group == "observed_data" else ["chain", "draw"]
        # A log likelihood has the site's batch dimensions alone, which come first.
        own: Any = {
            n: list(names.get(n, ()))[: x.ndim - len(sample_dims)] for n, x in values.items()
        }
        step = every if group == "posterior_predictive" else 1
        tree[group] = arviz_base.dict_to_dataset(
            values,
            dims=own,
            coords={"draw": np.arange(0, draws, step)} if sample_dims else {},
            sample_dims=sample_dims,
            check_conventions=False,
        )
    tree["sample_stats"].attrs.update(diagnostics._asdict(), converged=int(diagnostics.converged))
    return name_plates(tree, model, args, but=list(dims or ()))
