"""On data from a prior, that prior wins or ties.

A tie is a gap within 4 standard errors plus 3 nats. Over the rivals, that risks about 1e-3.
"""

import numpy as np
import pytest

import calsolve
from calsolve.linalg import Projection, convection_diffusion, random_spd
from support import a_orthonormal

SIZE, STEPS = 60, 10
RIVALS = ["null_scale", "joint_scale", "energy", "log_scale", "effective_dof"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "loser"),
    [
        ("null_scale", "joint_scale"),
        ("energy", "null_scale"),
        ("joint_scale", "log_scale"),
        ("log_scale", "null_scale"),
    ],
)
def test_the_true_prior_wins_or_ties(prior, loser, rng):
    A, V = random_spd(SIZE), np.linalg.qr(rng.standard_normal((SIZE, STEPS)))[0]
    seen = V @ rng.standard_normal((STEPS, 200))
    even = np.asarray(Projection(A, V).P2 @ rng.standard_normal((SIZE, 200)))
    scales = np.exp(rng.standard_normal(200))
    x = {
        "null_scale": seen + 0.1 * even,
        "energy": seen + a_orthonormal(A, V) @ rng.standard_normal((SIZE - STEPS, 200)),
        "joint_scale": scales * (seen + even),
        "log_scale": seen + scales * even / np.linalg.norm(even, axis=0),
    }[prior]
    table = calsolve.compare(A, method=(V, V), solutions=x.T, priors=RIVALS).table
    behind = table["elpd_diff"] > 4 * table["dse"] + 3
    assert not behind[prior]
    assert behind[loser]


def test_priors_that_do_not_apply_are_skipped():
    result = calsolve.compare(convection_diffusion(8), priors=["probes", "log_scale", "energy"])
    assert set(result.table.index) == {"probes", "log_scale"}
    assert result.table["elpd"].is_monotonic_decreasing
    assert result.table.loc["probes", "products"] > 0
    assert "energy: skipped" in repr(result)


def test_an_outlier_raises_a_pareto_warning(rng):
    x = rng.standard_normal((200, SIZE))
    x[0] *= 30
    result = calsolve.compare(random_spd(SIZE), solutions=x, priors=["null_scale"])
    assert "Pareto k is above" in repr(result)
