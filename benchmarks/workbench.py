"""How long the modelling tools take in a fresh process. Prints the table in docs/performance.md.

    python benchmarks/workbench.py [JOB ...]

Each job's CPU time counts after NumPyro and calsolve are imported, with no cache of compiled code.
The peer is plain NumPyro: four vectorised chains of NUTS on the same model, compiling included.
"""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.stats
from numpyro.infer import MCMC, NUTS

import calsolve
from calsolve.models import Covariance, SubspaceNormal

A, B = calsolve.linalg.poisson(30), np.ones(900)
LARGER = calsolve.linalg.poisson(32)[:1000, :1000]


def student(data):
    s = numpyro.sample("s", dist.LogNormal(0, 10))
    width = numpyro.sample("width", dist.HalfNormal(2))
    with numpyro.plate("solve", data.count):
        numpyro.sample("log_error", dist.StudentT(4, jnp.log(s) / 2, width), obs=data.log_error)


def conjugate(data):
    centre = numpyro.sample("centre", dist.Normal(0, 10))
    with numpyro.plate("solve", data.count):
        numpyro.sample("log_error", dist.Normal(centre, 0.5), obs=data.log_error)


def posterior(data):
    precision = 1 / 100 + data.count / 0.25
    return {"centre": scipy.stats.norm(data.log_error.sum() / 0.25 / precision, precision**-0.5)}


conjugate.closed_form = posterior


def smooth_filter(data):
    s = numpyro.sample("s", dist.LogNormal(0, 5))
    power = numpyro.sample("power", dist.Normal(0, 2))
    bend = numpyro.sample("bend", dist.Normal(0, 1))
    logs = np.log(data.eigenvalues)
    variances = s * jnp.exp(power * logs + bend * logs**2)
    rest = numpyro.sample("rest", dist.LogNormal(0, 10)) if len(logs) < data.n else None
    space = Covariance.spectral(data.eigenvectors, variances, rest)
    with numpyro.plate("solve", data.count):
        numpyro.sample("error", SubspaceNormal(space), obs=data.error)


def peer():
    data = calsolve.experiment(A, steps=20)
    yield
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(student), num_warmup=1000, num_samples=1000, **options)
    mcmc.run(jax.random.key(0), data)
    jax.block_until_ready(mcmc.get_samples())


def calibrate_and_solve():
    yield
    calsolve.solve(A, B, calibration=calsolve.calibrate(A, student, steps=20)).error_bound()


def compare():
    yield
    calsolve.compare(A, steps=20, priors=[student])


def further_closed_form():
    calsolve.compare(A, steps=20, priors=[student])
    yield
    calsolve.compare(A, steps=20, priors=[conjugate])


def compare_spectral_model():
    yield
    assert not calsolve.compare(LARGER, steps=20, priors=[smooth_filter]).skipped


def gradients():
    """The CPU time of a spectral density's gradient, over that of the same one written by hand."""
    values, U = np.linalg.eigh(LARGER.toarray())
    errors = calsolve.experiment(LARGER, steps=20, k=100).error
    coordinates = errors @ U

    def cost(density):
        gradient = jax.jit(jax.grad(lambda power: density(values**power).sum()))
        gradient(1.0).block_until_ready()
        start = time.process_time()
        for _ in range(2000):
            gradient(1.0).block_until_ready()
        return time.process_time() - start

    ours = cost(lambda x: SubspaceNormal(Covariance.spectral(U, x)).log_prob(errors))
    return ours / cost(lambda x: dist.Normal(0, jnp.sqrt(x)).log_prob(coordinates))


def validate():
    yield
    assert calsolve.validate(A, steps=20, priors=[student])


def validate_closed_form():
    yield
    assert calsolve.validate(A, steps=20, priors=[conjugate])


def validate_wrong_claim():
    conjugate.closed_form = lambda data: {"centre": scipy.stats.norm(data.log_error.mean(), 0.5)}
    yield
    assert not calsolve.validate(A, steps=20, priors=[conjugate])


JOBS = {
    job.__name__: job
    for job in (
        peer,
        calibrate_and_solve,
        compare,
        further_closed_form,
        compare_spectral_model,
        validate,
        validate_closed_form,
        validate_wrong_claim,
    )
}
"""Each job is timed from its ``yield`` to its end."""


def seconds(name):
    return float(subprocess.check_output([sys.executable, __file__, "--child", name]))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        next(job := JOBS[sys.argv[2]]())
        start = time.process_time()
        next(job, None)
        print(time.process_time() - start)
    else:
        baseline = seconds("peer")
        for name in sys.argv[1:] or list(JOBS)[1:]:
            taken = seconds(name)
            print(
                f"{name}: {taken:.1f} s, {taken / baseline:.2f} times the peer's {baseline:.1f} s"
            )
        print(f"gradient of a spectral density: {gradients():.2f} times the one by hand")
