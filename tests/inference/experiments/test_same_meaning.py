"""A prior is trained on examples and asked about a new solve, so ``data`` must mean one thing."""

import dataclasses

import jax
import numpy as np
import pytest

import calsolve
from calsolve.inference.priors import tables
from calsolve.models import Covariance, Experiment
from support import M, N, close, spd

FIELDS = [field.name for field in dataclasses.fields(Experiment) if field.name[0] != "_"]
PARTS = [name for name, member in vars(Experiment).items() if isinstance(member, property)]


def size_of_b(A, b):
    return np.log([b @ b])


def system(singular=False):
    rng = np.random.default_rng(0)
    A = spd(rng)
    if singular:
        centring = np.eye(N) - 1 / N
        A = centring @ A @ centring
    return A, rng.standard_normal(N), 3 + rng.standard_normal(N)


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("family", [False, True])
@pytest.mark.parametrize("from_zero", [False, True])
def test_every_field_means_the_same_in_an_example_and_a_prediction(from_zero, family, singular):
    A, x, x0 = system(singular)
    options = {"method": "cg", "steps": M, "x0": None if from_zero else x0, "features": size_of_b}
    if singular:
        options["nullspace"] = np.ones(N)
    if family:
        example = calsolve.experiment(calsolve.Family([(A, A @ x, x)]), **options)
    else:
        example = calsolve.experiment(A, solutions=[x], **options)
    post = calsolve.solve(A, A @ x, calibration="regression", **options)
    new = tables.of_solve(post._solved, 0)
    error = (x - x.mean() if singular else x) - post.mean
    new = new.replace(error=error[None], log_error=np.log([np.linalg.norm(error)]))

    assert "mean" in FIELDS
    assert set(PARTS) == {*tables._PARTS, "eigenvalues", "eigenvectors"}
    for name in FIELDS + PARTS:
        if singular and name == "energy_space":  # which needs a definite A
            continue
        then, now = getattr(example, name), getattr(new, name)
        if isinstance(then, Covariance):
            for a, b in zip(jax.tree.leaves(then), jax.tree.leaves(now), strict=True):
                close(np.asarray(a, float), np.asarray(b, float), 1e-7)
        elif isinstance(then, int | tuple):
            assert then == now, name
        else:
            np.testing.assert_allclose(then, now, atol=1e-7, err_msg=name)


def test_default_solutions_are_centred_on_x0_and_a_far_one_costs_no_accuracy():
    A, _, x0 = system()
    near = calsolve.experiment(A, steps=M, k=3)
    far = calsolve.experiment(A, steps=M, k=3, x0=1e12 * x0)
    np.testing.assert_allclose(far.mean - 1e12 * x0, near.mean, atol=1e-2)
    for name in ("error", "residual_norm", "V", "coefficients", "readings"):
        close(getattr(far, name), getattr(near, name))


def test_examples_take_the_starts_of_a_block_in_turn():
    A, _, x0 = system()
    seen = []

    def features(A, b):
        seen.append(b)
        return size_of_b(A, b)

    starts = np.stack([x0, -x0], 1)
    data = calsolve.experiment(A, steps=M, k=3, x0=starts, features=features)
    close(data.mean - calsolve.experiment(A, steps=M, k=3).mean, [x0, -x0, x0])
    close(np.array(seen), (data.mean + data.error) @ A)


@pytest.mark.parametrize("name", ["log_scale", "null_scale"])
def test_a_traced_x0_gives_the_same_interval(name):
    A, x, x0 = system()

    def interval(x0):
        post = calsolve.solve(A, A @ x, x0=x0, method="cg", steps=M, calibration=name)
        return post.error_interval()

    close(jax.jit(interval)(x0), interval(x0), 1e-6)
