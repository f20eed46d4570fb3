"""``fit`` against NumPyro's own ``MCMC`` on textbook models. Arguments choose models by name.

The gap is the largest difference between the posterior means, in Monte Carlo standard errors.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import calsolve

rng = np.random.default_rng(0)
x, noise = rng.standard_normal((2, 40))
counts = rng.negative_binomial(4, 4 / (4 + np.exp(1.5 + x / 2)))
successes = rng.binomial(20, rng.beta(4, 6, 40))
features = rng.standard_normal((40, 5))


def eight_schools():
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    with plate("school", 8):
        theta = mu + tau * sample("z", dist.Normal())
        sample("y", dist.Normal(theta, sigma), obs=np.array([28.0, 8, -3, 7, -1, 1, 18, 12]))


def robust():
    slope, width = sample("slope", dist.Normal(0, 5)), sample("width", dist.HalfNormal(2))
    df = sample("df", dist.LogNormal(2, 1))
    sample("y", dist.StudentT(df, slope * x, width), obs=2 * x + noise)


def logistic():
    w = sample("w", dist.Normal(0, 2).expand([5]))
    sample("y", dist.Bernoulli(logits=features @ w), obs=(features[:, 0] + noise > 0).astype(int))


def negative_binomial():
    a, b = sample("a", dist.Normal(0, 5)), sample("b", dist.Normal(0, 5))
    concentration = sample("concentration", dist.LogNormal(1, 2))
    sample("y", dist.NegativeBinomial2(jnp.exp(a + b * x), concentration), obs=counts)


def beta_binomial():
    mean, size = sample("mean", dist.Beta(1, 1)), sample("size", dist.Pareto(1, 1.5))
    sample("y", dist.BetaBinomial(mean * size, (1 - mean) * size, 20), obs=successes)


def lkj():
    widths = sample("widths", dist.HalfNormal(2).expand([2]))
    root = widths[:, None] * sample("root", dist.LKJCholesky(2, 2))
    with plate("group", 8):
        effects = sample("z", dist.Normal().expand([2]).to_event(1)) @ root.T
    a, b = effects[np.arange(40) % 8].T
    sample("y", dist.Normal(a + b * x), obs=x + noise)


def mixture():
    centres = sample("centres", dist.Normal(np.array([-3.0, 3.0]), 1))
    weights = dist.Categorical(sample("weights", dist.Dirichlet(np.ones(2))))
    sample("y", dist.MixtureSameFamily(weights, dist.Normal(centres)), obs=3 * np.sign(x) + noise)


def autoregression():
    rho, width = sample("rho", dist.Uniform(-1, 1)), sample("width", dist.HalfNormal(2))

    def step(last, y):
        return sample("y", dist.Normal(rho * last, width), obs=y), None

    scan(step, 0.0, noise + 0.6 * np.roll(noise, 1))


def ordered_logistic():
    ordered = dist.transforms.OrderedTransform()
    cuts = sample("cuts", dist.TransformedDistribution(dist.Normal().expand([2]), ordered))
    law = dist.OrderedLogistic(sample("slope", dist.Normal(0, 2)) * x, cuts)
    sample("y", law, obs=np.digitize(x + noise, [-0.7, 0.7]))


def horseshoe():
    overall = sample("overall", dist.HalfCauchy(0.3))
    with plate("feature", 5):
        w = overall * sample("local", dist.HalfCauchy(1)) * sample("z", dist.Normal())
    sample("y", dist.Normal(features @ w), obs=features[:, 0] / 2 + noise)


MODELS = [eight_schools, robust, logistic, negative_binomial, beta_binomial, lkj, mixture]
MODELS += [autoregression, ordered_logistic, horseshoe]


def gap(ours, theirs):
    varies = theirs.std((0, 1)) > 1e-12
    runs = ours[..., varies], theirs[..., varies]
    variance = sum(run.var((0, 1)) / effective_sample_size(run) for run in runs)
    return np.max(np.abs(runs[0].mean((0, 1)) - runs[1].mean((0, 1))) / np.sqrt(variance))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for model in MODELS:
        if sys.argv[1:] and model.__name__ not in sys.argv:
            continue
        tree = calsolve.fit(model, draws=500, warmup=300)
        kernel = NUTS(model, target_accept_prob=0.9)
        plain = MCMC(kernel, num_warmup=300, num_samples=2000, progress_bar=False)
        plain.run(jax.random.key(0))
        draws = jax.device_get(plain.get_samples(group_by_chain=True))
        worst = max(gap(tree["posterior"][name].values, x) for name, x in draws.items())
        stats, diverging = tree["sample_stats"].attrs, plain.get_extra_fields()["diverging"]
        print(
            f"{model.__name__:18} gap {worst:.1f}, converged {stats['converged']}, "
            f"divergences {stats['divergences']} against {diverging.sum()}",
            flush=True,
        )
