"""Reid et al.'s prior, under which the error is a random mixture of CG's next steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import (
    Delta,
    Normal,
)

from calsolve.linalg import checks
from calsolve.linalg.monitors.lookahead import cg_increments
from calsolve.linalg.operators.convert import as_real_matrix
from calsolve.linalg.types import ArrayLike, MatrixLike
from calsolve.linalg.vectors import Values
from calsolve.models.data import Experiment


class KrylovPrior(NamedTuple):
    """A normal prior on x* whose covariance is the sum of ΔxΔxᵀ over CG's first m + d steps Δx.

    ``deviations`` holds the energy norm of each step, and ``directions`` holds each step divided by
    that norm, one per row.
    """

    x0: Array
    directions: Array
    deviations: Array
    m: int

    @staticmethod
    def of(
        A: MatrixLike, b: ArrayLike, m: int, d: int = 5, x0: ArrayLike | None = None
    ) -> "KrylovPrior":
        m, d, b = checks.integer("m", m, 1), checks.integer("d", d, 1), checks.real_array("b", b)
        start = np.zeros_like(b) if x0 is None else checks.initial_guess(x0, b)
        matrix = as_real_matrix(A, len(b))
        vectors, norms = cg_increments(matrix, b - matrix.times(start), m + d)
        if not norms.all():
            raise ValueError(f"CG ends after {int((norms > 0).sum())} steps, but m + d = {m + d}.")
        return KrylovPrior(
            jnp.asarray(start), jnp.asarray(vectors / norms[:, None]), jnp.asarray(norms), m
        )


def lookahead(prior: KrylovPrior, observed: Values | None) -> None:
    """Reid et al.'s prior. It adds the sites "x", and "S" for ‖x − x̃‖²_A.

    Args:
        prior: ``KrylovPrior.of(A, b, m, d)``.
        observed: vᵀ(b − Ax₀) for each of the first m directions v; ``None`` to draw them.
    """
    first, rest = prior.deviations[: prior.m], prior.deviations[prior.m :]
    seen = numpyro.sample("projection", Normal(0, first).to_event(1), obs=observed)
    hidden = rest * numpyro.sample("noise", Normal().expand(rest.shape).to_event(1))
    numpyro.deterministic("x", prior.x0 + jnp.concatenate([seen, hidden]) @ prior.directions)
    numpyro.deterministic("S", hidden @ hidden)


def of_experiment(data: Experiment) -> None:
    """The model on an experiment, given the steps taken. It only predicts the error."""
    with numpyro.plate("solve", data.count):
        noise = numpyro.sample("noise", Normal().expand(data.next_steps.shape[1:2]).to_event(1))
        if data.log_error is None:
            error = jnp.einsum("sd,sdn->sn", noise, data.next_steps)
            numpyro.sample("error", Delta(error, event_dim=1))
