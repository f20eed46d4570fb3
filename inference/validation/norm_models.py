"""Validation of the models that go past the paper. None depends on how V and W are chosen."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
import scipy.stats
from jax import Array
from numpyro.distributions import Chi2, Distribution, HalfCauchy, LogUniform

from calsolve import models
from calsolve.inference import conjugate, seeds
from calsolve.inference.core.options import Options
from calsolve.inference.core.sampler import DEFAULT, SamplerOptions
from calsolve.inference.mcmc import fit, nuts
from calsolve.inference.priors.probe_design import DEFAULT_K
from calsolve.inference.priors.probes import Probes
from calsolve.inference.validation.sbc import check_sampler
from calsolve.inference.validation.verdict import (
    NotApplicable,
    Verdict,
    check_chains,
    check_independent,
    share_false_alarm,
)
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.vectors import norm

PROBE_SETS = 25


def check_probes(
    method: Method, seed: int, false_alarm: float, sampler: SamplerOptions | None = None
) -> Verdict:
    """Real probes on one real error: NUTS against the closed form, and the law of the readings."""
    matrix, rng = method.matrix, seeds.generator(seed, "solution")
    truth = rng.standard_normal(matrix.n)
    error = truth - np.asarray(method.run(matrix.times(truth), None, method.steps).x)
    error = error if norm(error) > 1e-8 else truth  # if nothing is left, take no step
    readings = []
    for i in range(PROBE_SETS):
        probes = Probes.learn(method, Options(seed=seed + i))
        if probes.problem:
            raise NotApplicable(probes.problem)
        readings.append(probes.observe(matrix.times(error)))
    args, scale = (readings[0], models.inverse_gamma()), conjugate.probes(readings[0])
    chains = nuts.sample(models.probes, args, seed, DEFAULT.updated(sampler), traced=True)
    standard = np.ravel(readings) / norm(error)
    tests = [
        check_chains("NUTS: s", chains.latent["s"], scale.law),
        check_independent(
            f"{PROBE_SETS * DEFAULT_K} readings are N(0, s)", standard, scipy.stats.norm
        ),
    ]
    tree = fit.to_tree(models.probes, args, chains, seed, aligned=True)
    tree["posterior"].attrs.update(alpha=float(scale.alpha), beta=float(scale.beta))
    return Verdict(share_false_alarm(tests, false_alarm), chains.diagnostics(), {"fit": tree})


def check_log_scale(
    method: Method, seed: int, false_alarm: float, sampler: SamplerOptions | None = None
) -> Verdict:
    """NUTS's prediction of a new log ‖e‖² against the Student law."""
    logs = seeds.generator(seed, "logs").normal(-3, 0.7, 8)
    args = logs, models.inverse_gamma()
    chains = nuts.sample(models.log_scale, args, seed, DEFAULT.updated(sampler), traced=True)
    tree = fit.to_tree(models.log_scale, args, chains, seed, aligned=True)
    predicted = np.asarray(tree["posterior_predictive"]["log_square"])[..., 0]
    test = check_chains("NUTS: new log ‖e‖²", predicted, scipy.stats.t(*conjugate.log_scale(logs)))
    return Verdict(share_false_alarm([test], false_alarm), chains.diagnostics(), {"fit": tree})


def _mean_square(squares: Array, n: float, scale_prior: Distribution) -> None:
    """``effective_dof`` as its definition reads: ‖e‖² = s χ²(ν)/ν."""
    s, dof = numpyro.sample("s", scale_prior), numpyro.sample("dof", LogUniform(1.0, n + 1))
    chi2 = numpyro.sample("chi2", Chi2(dof).expand([len(squares)]))
    numpyro.deterministic("square", s * chi2 / dof)


def check_effective_dof(
    method: Method, seed: int, false_alarm: float, sampler: SamplerOptions | None = None
) -> Verdict:
    """Simulation-based calibration, with a half-Cauchy prior on s."""
    args = jnp.ones(8), float(method.matrix.n), HalfCauchy(1.0)
    return check_sampler(
        models.effective_dof,
        *args,
        simulator=_mean_square,
        trials=100,
        seed=seed,
        false_alarm=false_alarm,
        sampler=sampler,
    )


NORM_CHECKS: dict[str, Callable[..., Verdict]] = {
    "probes": check_probes,
    "log_scale": check_log_scale,
    "effective_dof": check_effective_dof,
}
