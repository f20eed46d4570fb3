"""DataTrees on which every ArviZ tool works."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import arviz_base
import arviz_stats
import numpy as np
import xarray as xr
from scipy import special

from calsolve.inference.mcmc.axes import VECTORS, tree_names
from calsolve.inference.mcmc.nuts import Chains
from calsolve.inference.mcmc.statistics import SUFFIX
from calsolve.linalg.vectors import Values

LEAST = -1e8
"""The log likelihood of what a model calls impossible."""


def of(
    chains: Chains,
    observed: Mapping[str, Values],
    predicted: Mapping[str, Values],
    log_likelihood: Mapping[str, Values],
    axis: str,
) -> xr.DataTree:
    """A tree for observations along one ``axis``. The other arrays start with (chain, draw).

    A log likelihood may lack those two, if it is that of held-out data and so the same for all
    draws. ArviZ cannot fit a Pareto tail to equal weights, so it then gets noise of size 1e-6.
    """
    rng, shape = np.random.default_rng(0), next(iter(predicted.values())).shape
    terms = {}
    for name, values in log_likelihood.items():
        values = np.maximum(np.nan_to_num(values, nan=-np.inf), LEAST)
        terms[name] = values + 1e-6 * rng.uniform(-1, 1, shape) * np.maximum(
            1e-6 * np.abs(values), 1
        )
    groups = {
        "posterior": tree_names(chains.latent | chains.derived),
        "posterior_predictive": dict(predicted),
        "log_likelihood": terms,
        "observed_data": dict(observed),
        "sample_stats": chains.stats or {"diverging": np.zeros(shape[:2], bool)},
    }
    dims = {n: [axis] for n, x in groups["posterior"].items() if x.shape[2:3] == shape[2:]}
    tree: xr.DataTree = arviz_base.from_dict(
        groups, dims=dims | {name: [axis] for name in observed}
    )
    return tree


def by_size(tree: xr.DataTree) -> xr.DataTree:
    """A fit without its vectors, in which the statistic of each is called "log_<name>"."""
    groups = {n: tree[n].to_dataset() for n in tree.children if n not in VECTORS.values()}
    if "observed_vectors" in tree.children:
        vectors = list(tree["observed_vectors"].data_vars)
        groups["log_likelihood"] = groups["log_likelihood"].reset_coords().drop_vars(vectors)
        for name in ("observed_data", "posterior_predictive", "log_likelihood"):
            data = groups[name].rename({f"{site}{SUFFIX}": f"log_{site}" for site in vectors})
            groups[name] = data[list(data.data_vars)]
    return xr.DataTree.from_dict(groups)


@contextmanager
def quietly() -> Iterator[None]:
    """Our tables report what ArviZ would warn of."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def held_out_intervals(tree: xr.DataTree, name: str) -> Values:
    """The 90% interval for each observation, had the model not seen it, shaped (2, count).

    The replicates are reweighted as in leave-one-out cross-validation, so nothing is fitted again.
    """
    terms, draws = (
        np.asarray(tree[group][name]).reshape(-1, tree[group][name].shape[-1]).T
        for group in ("log_likelihood", "posterior_predictive")
    )
    weights = special.softmax(-terms, axis=1)
    weights = np.minimum(weights, weights.shape[1] ** -0.5)  # Ionides's truncation
    return np.quantile(draws, [0.05, 0.95], axis=1, weights=weights, method="inverted_cdf")


def pit(tree: xr.DataTree) -> xr.Dataset:
    """ArviZ's probability integral transform of held-out observations among their replicates."""
    equal = xr.zeros_like(tree["log_likelihood"].to_dataset())
    weights = equal - np.log(equal.sizes["chain"] * equal.sizes["draw"])
    with quietly():
        values: xr.Dataset = arviz_stats.loo_pit(
            tree, log_weights=weights, pareto_k=equal.isel(chain=0, draw=0, drop=True)
        )
    return values
