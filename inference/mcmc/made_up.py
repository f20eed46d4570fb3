"""Trying a fitted prior on one made-up solve, which shows what it reads and which model it is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance

from calsolve.inference.core.options import Prior
from calsolve.inference.mcmc import programs, sites, unsampled
from calsolve.inference.mcmc.conditioning import Forecast
from calsolve.inference.mcmc.layout import TARGETS, WrongModel, random_sites
from calsolve.inference.mcmc.sites import Sites
from calsolve.linalg.operators.base import Dense
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.projection import OrthogonalProjector
from calsolve.models import Covariance, Experiment
from calsolve.models.data import Parts


def shape_of(data: Experiment) -> list[Any]:
    """n, m, the names of the features, and the number of modes if a model has asked for those."""
    has_modes = {"eigenvalues", "eigenvectors"} & set(data._used())
    return [data.n, data.m, list(data.feature_names), len(data.eigenvalues) if has_modes else None]


def made_up_solve(shape: list[Any]) -> Experiment:
    """One fixed solve of this :func:`shape_of`, which needs no matrix."""
    n, m, names = shape[0] or shape[1] + 2, shape[1], tuple(shape[2])
    error = np.where(np.arange(n) < m, 0.0, fixed_vector(n, 1)) if m < n else fixed_vector(n, 1)

    def build(name: str) -> object:
        if name in ("eigenvalues", "eigenvectors"):
            modes = shape[3] or 1
            return np.arange(1.0, modes + 1) if name == "eigenvalues" else np.eye(n, modes)
        V = np.eye(n, m)
        P2 = OrthogonalProjector(Dense(V))
        steps = np.tile(error, (1, 5, 1))
        others = {
            "b": fixed_vector(n, 4)[None],
            "x0": fixed_vector(n, 5)[None],
            "residual": fixed_vector(n, 6)[None],
            "ritz_values": np.arange(1.0, m + 1)[None],
            "V": V[None],
            "coefficients": np.ones((1, m)),
            "readings": np.ones((1, 8)),
            "next_steps": steps,
        }
        return others.get(name, Covariance(P2, None, P2, 0.0, n - m))

    features = np.r_[1.0, 2 + fixed_vector(len(names) - 1, 2)][None]
    arrays = np.array([0.3]), error[None], fixed_vector(n, 3)[None], np.array([0.7]), features
    return Experiment(*arrays, 1, n, m, names, Parts(build), {})


def forecast_one(model: Prior, samples: Sites, data: Experiment) -> tuple[Forecast, str]:
    """The forecast for the one solve in ``data``, and the name of its error's site.

    A model that cannot predict one solve by itself is refused.
    """
    first, forecast = _first(samples), Forecast.of(model, data)

    def predict(key: Array) -> tuple[str, int]:
        proposal = forecast.propose(samples, data, key)
        site, _ = forecast.draw(first, data, proposal, np.zeros(forecast.dimension), key)
        return site["name"], len(site["value"])

    try:
        name, count = sites.abstractly(lambda: predict(jax.random.key(0)))
    except NotImplementedError:
        fault = "has an improper prior inside the plate, from which a new solve cannot draw"
        raise WrongModel(model, fault) from None
    if count != 1:
        raise WrongModel(model, "has a latent site with one value per solve outside the plate")
    return forecast, name


def reads_solve(model: Prior, samples: Sites, shape: list[Any]) -> bool:
    """Whether a prediction depends on a solve's features, residual or iterate."""
    first, data = _first(samples), made_up_solve(shape).unobserved()

    def densities(**shown: Array) -> list[Array]:
        given = handlers.substitute(model, first)
        found = random_sites(sites.run(given, data.replace(**shown), free=(*TARGETS, *first)))
        own = [site for site in found.values() if sites.in_plate(site)]
        return [*map(sites.log_density, own), *(site["value"] for site in own)]

    shown = {name: getattr(data, name) for name in ("features", "residual_norm", "mean")}
    try:
        is_read = any(eval_provenance(densities, **shown))
    except Exception:  # the model may call NumPy on its data, or rely on more than their shape
        return True
    return is_read or bool({"b", "residual", "ritz_values"} & set(data._used()))


def param_notes(model: Prior, shape: list[Any]) -> tuple[str, ...]:
    """A note on the model's ``numpyro.param`` sites, if it has any."""
    data = made_up_solve(shape).unobserved()
    names = sites.abstractly(lambda: unsampled.params(sites.run(model, data, free=TARGETS)))
    return (unsampled.describe_params(names),) if names else ()


def checksum(model: Prior, samples: Sites, shape: list[Any]) -> float:
    """The log density of made-up data under the first draw, or NaN if the model refuses them."""
    first, data = _first(samples), made_up_solve(shape)

    def density() -> Array:
        found = sites.trace(handlers.substitute(model, data=first), data, free=tuple(first))
        terms = [site["fn"].log_prob(site["value"]).sum() for site in found.values()]
        return jnp.asarray(sum(jnp.arcsinh(jnp.nan_to_num(x, posinf=0, neginf=0)) for x in terms))

    try:
        return float(programs.evaluate(density))
    except Exception:  # the model may rely on more than the shape of its data
        return float("nan")


def _first(samples: Sites) -> Sites:
    return {name: x[0] for name, x in samples.items()}
