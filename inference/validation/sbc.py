"""Simulation-based calibration, for models whose posterior has no closed form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro import handlers
from numpyro.infer import log_likelihood
from scipy import special

from calsolve.inference import seeds
from calsolve.inference.core.sampler import SamplerOptions, Settings
from calsolve.inference.mcmc import fit, nuts, programs, sites
from calsolve.inference.mcmc.sites import Model, Sites
from calsolve.inference.progress import reporting
from calsolve.inference.seeds import Seed
from calsolve.inference.validation.verdict import FALSE_ALARM, Check, Verdict, share_false_alarm
from calsolve.linalg import checks
from calsolve.linalg.vectors import Values

SETTINGS, THIN = Settings(chains=2, draws=250, warmup=150), 10

CANDIDATES = 500
"""For a model with factors: how many forward draws are made for each one that is kept."""


class CannotSimulate(ValueError, NotImplementedError):
    """No data can be drawn from a model's joint law."""


def check_sampler(
    model: Model,
    *args: Any,
    simulator: Model | None = None,
    trials: int = 200,
    seed: Seed = 0,
    false_alarm: float = FALSE_ALARM,
    sampler: SamplerOptions | None = None,
) -> Verdict:
    """Check NUTS on ``model(*args)`` by simulation-based calibration.

    Each trial draws parameters and data from the prior, and ranks the true parameters among draws
    from their posterior. If all is right the ranks are uniform. The log likelihood is ranked too,
    which catches a posterior that ignores the data.

    Args:
        model: A NumPyro model with proper priors. Its observations give shapes only. A
            ``numpyro.factor`` counts as part of the joint law that is drawn from.
        simulator: An independent account of how the data arise, with the same arguments and site
            names. The default is the model itself, which tests the sampler but not the model.
        sampler: As for :func:`calibrate`, for the run of each trial.
    """
    trials = checks.integer("trials", trials, 20)
    checks.require_memory(CANDIDATES * trials, f"Running {trials:,} trials", "Ask for fewer.")
    rng = seeds.generator(seed, "ranks")
    false_alarm = checks.probability("false_alarm", false_alarm)
    drawn = _simulate(simulator or model, args, trials, seed)
    observed = jax.eval_shape(lambda: fit.observations(model, args))

    def conditioned(data: Sites) -> None:
        handlers.condition(model, data)(*args)

    def statistics(latent: Sites, data: Sites) -> Sites:
        terms = log_likelihood(conditioned, latent, data, parallel=True).values()
        total = jnp.asarray(sum(term.reshape(len(term), -1).sum(axis=1) for term in terms))
        return {name: x for name, x in latent.items() if x.ndim == 1} | {"log likelihood": total}

    run = nuts.Sampler(conditioned, SETTINGS.updated(sampler), runs=trials)
    ranks, runs, compiled = [], [], None
    with reporting("simulating") as progress:
        for i in range(trials):
            if progress:
                progress(i, trials, "simulating")
            data = {name: np.asarray(drawn[name][i]) for name in observed}
            chains = run(data, int(rng.integers(2**63)))
            runs.append(chains.diagnostics())
            both = {
                name: np.concatenate([drawn[name][i : i + 1], *x[:, ::THIN]])
                for name, x in chains.latent.items()
            }
            compiled = compiled or programs.jit(statistics, both, data)
            values = jax.device_get(compiled(both, data))
            ranks.append({name: _rank(x, rng) for name, x in values.items()})
    tests = [Check(f"SBC: {name}", np.array([r[name] for r in ranks]), trials) for name in ranks[0]]
    r_hat, ess, divergences, draws = np.transpose(runs)
    typical = nuts.Diagnostics(
        float(np.median(r_hat)), float(np.median(ess)), int(divergences.sum()), int(draws.sum())
    )
    return Verdict(share_false_alarm(tests, false_alarm), typical)


def _rank(values: Values, rng: np.random.Generator) -> float:
    """Where the first value lies among all, from 0 to 1. Ties are broken at random."""
    below, equal = np.sum(values < values[0]), np.sum(values == values[0])
    return float((below + rng.uniform(0, equal)) / len(values))


def _simulate(model: Model, args: tuple[Any, ...], count: int, seed: Seed) -> Sites:
    """Draws of every site from the model's joint law, along a first axis.

    Running a model forward ignores its factors. So many such runs are weighted by them, and a few
    are picked by their weights.
    """

    def forward(key: jax.Array) -> tuple[Sites, list[jax.Array]]:
        found = handlers.trace(handlers.seed(handlers.uncondition(model), key)).get_trace(*args)
        drawn = [site for site in found.values() if site["type"] == "sample"]
        if any(site["scale"] is not None and not sites.is_factor(site) for site in drawn):
            raise CannotSimulate(
                "The model scales a density, so it is not the law of any data. Pass a simulator."
            )
        values = {
            n: x["value"] for n, x in found.items() if x["type"] in ("sample", "deterministic")
        }
        return values, [sites.log_density(site).sum() for site in drawn if sites.is_factor(site)]

    def log_weights(keys: jax.Array) -> jax.Array:
        return jnp.asarray(lax.map(lambda key: sum(forward(key)[1]), keys, batch_size=count))

    key = seeds.key(seed, "prior")
    if not sites.abstractly(lambda: len(forward(key)[1])):
        keys = jax.random.split(key, count)
    else:
        keys = jax.random.split(key, CANDIDATES * count)
        weights = special.softmax(np.nan_to_num(programs.evaluate(log_weights, keys), nan=-np.inf))
        if not weights @ weights < 1 / (20 * count):
            raise CannotSimulate(
                "The model's factors move its prior too far for it to be drawn from. Write them "
                "into the distributions, or pass a simulator."
            )
        keys = keys[seeds.generator(seed, "factors").choice(len(weights), count, p=weights)]
    drawn: Sites = programs.evaluate(jax.vmap(lambda key: forward(key)[0]), keys)
    return drawn
