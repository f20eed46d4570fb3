"""Error laws from NUTS, for priors that have no closed form.

This module loads NumPyro and ArviZ, so plain solves import it only when they need it.
"""

import functools
from typing import Any

import numpy as np
from numpyro.distributions import Distribution
from scipy import special

from calsolve import models
from calsolve.inference import seeds
from calsolve.inference.core.laws import Draws, ErrorBar
from calsolve.inference.core.sampler import SamplerOptions, Settings
from calsolve.inference.mcmc import nuts
from calsolve.inference.mcmc.sites import Model, Sites
from calsolve.inference.seeds import Seed
from calsolve.linalg.tracing import require_concrete
from calsolve.linalg.vectors import Numbers, Values

SETTINGS = Settings(draws=2000)


def squares_of(norms: Values) -> Values:
    """The squares of some norms, which NUTS needs to be concrete and in range."""
    require_concrete(
        norms,
        "NUTS cannot run inside jit, vmap or grad. Calibrate beforehand, and for 'probes' or "
        "'joint_scale' use alpha and beta in place of scale_prior.",
    )
    if not np.all((norms > 1e-145) & (norms < 1e145)):
        raise ValueError(
            f"An error of size {np.min(norms):.3g} to {np.max(norms):.3g} has a square out of "
            "range for NUTS. Rescale the system, or use a conjugate prior."
        )
    return np.asarray(norms**2)


@functools.lru_cache(4)
def _sampler(model: Model, settings: Settings) -> nuts.Sampler:
    """Our own models read no globals, so one trace serves every calibration."""
    return nuts.Sampler(lambda args: model(*args), settings)


def posterior(
    model: Model, args: tuple[Any, ...], seed: Seed, sampler: SamplerOptions | None
) -> tuple[Sites, str | None]:
    """Flat draws of each latent site, and a complaint if the sampler did not converge."""
    chains = _sampler(model, SETTINGS.updated(sampler))(args, seed)
    diagnostics = chains.diagnostics()
    problem = (
        f"NUTS did not converge ({diagnostics}), so there is no error bar. Raise k, use a prior "
        f"that allows errors of the size observed, or {nuts.TUNING}."
    )
    draws: Sites = {name: np.ravel(np.asarray(x)) for name, x in chains.latent.items()}
    return draws, None if diagnostics.converged else problem


def levels(count: int, seed: Seed) -> Values:
    """Evenly spaced probabilities in random order: noise with less error than independent draws."""
    return (seeds.generator(seed, "levels").permutation(count) + 0.5) / count


def chi2(dof: Numbers, count: int, seed: Seed) -> Values:
    """``count`` draws of χ² with these degrees of freedom, evenly spread over its levels."""
    return np.asarray(2 * special.gammaincinv(dof / 2, levels(count, seed)))


def scale_bar(
    prior: Distribution,
    count: int,
    sizes: Values,
    q: int | None,
    seed: Seed,
    sampler: SamplerOptions | None,
) -> ErrorBar:
    """The law of √(s χ²(q)), or of √s, after ``count`` N(0, s) values of norm ``sizes``.

    Each entry of ``sizes`` is one right-hand side, and gets its own run of NUTS.
    """
    columns, problems = [], []
    for square in np.ravel(squares_of(sizes)):
        args = np.array([square]), float(count), prior
        draws, problem = posterior(models.sum_of_squares, args, seed, sampler)
        s = draws["s"]
        columns.append(np.sqrt(s if q is None else s * chi2(q, len(s), seed)))
        problems.append(problem)
    shape = np.shape(sizes)
    valid = np.reshape([problem is None for problem in problems], shape)
    law = Draws(np.stack(columns, -1).reshape(-1, *shape))
    return ErrorBar(law, valid=valid, problem=next(filter(None, problems), None))
