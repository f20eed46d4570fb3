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
from calsolve.inference.mcmc import nuts, programs, sites, statistics
from calsolve.inference.mcmc.axes import DIMS, VECTORS, name_plates, tree_name, tree_names
from calsolve.inference.mcmc.nuts import Chains
from calsolve.inference.mcmc.sites import Model, Sites
from calsolve.inference.seeds import Seed
from calsolve.linalg import checks

PREDICTIVE_VALUES = 2**22
"""The most numbers kept in ``posterior_predictive``. Beyond it, draws are thinned."""

DRAWN_VALUES = 2**28
"""The most numbers that are drawn only to give statistics of their vectors, and are not kept."""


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

    For a model of solves, ArviZ's predictive checks see one number for each observed vector, such
    as "error_log_norm" for the site "error". The vectors are in the groups observed_vectors and
    predictive_vectors. A "/" in a site's name, which a DataTree forbids, becomes ".".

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
    settings = settings.updated(None)
    terms = settings.chains * settings.draws * sites.abstractly(lambda: _terms(model, args))
    checks.require_memory(terms, "Keeping the log likelihood", "Ask for fewer draws or chains.")
    return to_tree(model, args, nuts.sample(model, args, seed, settings), seed, dims)


def _terms(model: Model, args: Sequence[Any]) -> int:
    """How many terms the log likelihood has."""
    observed = (site for site in sites.trace(model, *args).values() if site["is_observed"])
    return sum(sites.log_density(site).size for site in observed)


def log_prior(model: Model, args: Sequence[Any], latent: Sites) -> Sites:
    """The prior's log density at draws shaped (chain, draw, ...), by the names in a tree.

    It is for use in a compiled program.
    """

    def one(values: Sites) -> Sites:
        found = sites.trace(handlers.substitute(model, values), *args, free=tuple(values))
        return {name: sites.log_density(found[name]) for name in values}

    terms = lax.map(one, sites.flat(latent))
    return tree_names(
        {name: x.reshape(*latent[name].shape[:2], *x.shape[1:]) for name, x in terms.items()}
    )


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
    sparse = min(every, max(-(-size // DRAWN_VALUES), 1))

    def predict(latent: Sites, key: Array) -> dict[str, Sites]:
        groups = _predictive_groups(model, args, latent, key, every, sparse) if shapes else {}
        return groups | {"log_prior": log_prior(model, args, latent)}

    found = programs.evaluate(predict, result.latent, seeds.key(seed, "predictive"))
    summed = found.pop("log_likelihood_of_vectors", {})
    groups: dict[str, Sites] = {
        "posterior": result.latent | result.derived,
        "posterior_predictive": {},
        "log_likelihood": {},
        "log_prior": {},
        "observed_data": {},
        "sample_stats": result.stats,
        **found,
    }
    names = {**DIMS}
    if "projection" in shapes and shapes["projection"].ndim == 2:  # one row per solve
        names["projection"] = ["solve", "direction"]
    for name, axes in tree_names(dims or {}).items():
        names[name] = [tree_name(axis) for axis in axes]
    names |= {name + statistics.SUFFIX: axes for name, axes in names.items()}
    groups["log_likelihood"] |= summed
    steps = {"posterior_predictive": sparse if summed else every, "predictive_vectors": every}
    tree = xr.DataTree()
    for group, values in groups.items():
        is_observed = group in ("observed_data", "observed_vectors")
        sample_dims = [] if is_observed else ["chain", "draw"]
        values = {n: np.array(x) if is_observed else x for n, x in tree_names(values).items()}
        # A log likelihood has the site's batch dimensions alone, which come first.
        own: Any = {n: names.get(n, [])[: x.ndim - len(sample_dims)] for n, x in values.items()}
        tree[group] = arviz_base.dict_to_dataset(
            values,
            dims=own,
            coords={} if is_observed else {"draw": np.arange(0, draws, steps.get(group, 1))},
            sample_dims=sample_dims,
            check_conventions=False,
        )
    tree["sample_stats"].attrs.update(diagnostics._asdict(), converged=int(diagnostics.converged))
    tree = name_plates(tree, model, args, but=list(tree_names(dims or {})))
    # As a coordinate, it is found by a statistic's name, and ArviZ's loo still sees one variable.
    likelihood = tree["log_likelihood"]
    likelihood.dataset = likelihood.to_dataset().set_coords(list(tree_names(summed)))
    return tree


def _predictive_groups(
    model: Model, args: Sequence[Any], latent: Sites, key: Array, every: int, sparse: int
) -> dict[str, Sites]:
    """What is observed, its replicates and its log likelihood, for use in a compiled program.

    Replicates are kept for one draw in ``every``, and statistics of vectors for one in ``sparse``.
    """
    # A statistic must be one function for all draws, so its norm is that of the first.
    first = {name: x[0, 0] for name, x in latent.items()}
    found = sites.trace(handlers.substitute(model, first), *args, free=tuple(first))
    seen = {n: site for n, site in found.items() if site["is_observed"] and np.size(site["value"])}
    observed = {name: site["value"] for name, site in seen.items()}
    terms = log_likelihood(model, latent, *args, batch_ndims=2)

    def replicate(draws: Sites, key: Array) -> Sites:
        free = handlers.uncondition(model)
        drawn: Sites = Predictive(free, draws, return_sites=list(seen), batch_ndims=2)(key, *args)
        return drawn

    predicted = replicate({name: x[:, ::every] for name, x in latent.items()}, key)
    groups = {
        "posterior_predictive": predicted,
        "log_likelihood": {name: terms[name] for name in seen},
        "observed_data": observed,
    }
    vectors = statistics.vector_axes(seen)
    if not vectors:
        return groups

    def reduced(values: Sites) -> Sites:
        numbers = {name: x for name, x in values.items() if name not in vectors}
        for name, axes in vectors.items():
            numbers[name + statistics.SUFFIX] = statistics.log_norm(seen[name], axes)(values[name])
        return numbers

    def one(inputs: tuple[Sites, Array]) -> Sites:
        draw = {name: x[None, None] for name, x in inputs[0].items()}
        return reduced({name: x[0, 0] for name, x in replicate(draw, inputs[1]).items()})

    if sparse == every:
        groups["posterior_predictive"] = reduced(predicted)
    else:  # one draw at a time, so that the vectors are never all in memory
        kept = {name: x[:, ::sparse] for name, x in latent.items()}
        shape = next(iter(kept.values())).shape[:2]
        drawn = lax.map(one, (sites.flat(kept), jax.random.split(key, math.prod(shape))))
        groups["posterior_predictive"] = {
            name: x.reshape(*shape, *x.shape[1:]) for name, x in drawn.items()
        }
    groups["observed_data"] = reduced(observed)
    groups[VECTORS["observed_data"]] = {name: observed[name] for name in vectors}
    groups[VECTORS["posterior_predictive"]] = {name: predicted[name] for name in vectors}
    groups["log_likelihood_of_vectors"] = {
        name + statistics.SUFFIX: terms[name].sum(tuple(range(seen[name]["fn"].event_dim - n, 0)))
        for name, n in vectors.items()
    }
    return groups
