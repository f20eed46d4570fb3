"""The direction of the error, learnt from errors like it.

The error is taken to be a random mixture of three things: the errors that the method leaves on some
example solutions; the corrections that further steps would make to this very solve; and a little of
what the method leaves of white noise. Raw noise would not do. It holds the components that the
method has removed, and a function that magnifies those, as a kernel does, would get a band far too
wide. For the same reason, mixtures that would leave a larger residual than this solve's are damped.
CG's residual spikes from step to step, and an example may have stopped on a spike.

If there are probes, their readings zᵀe then say which mixtures the error can be. Draws are
conditioned on the readings and given a random sign, so that they stay centred on the iterate.

Gradients treat the direction as fixed. It comes from iterations run to near convergence, whose
derivatives are mostly rounding.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calsolve.inference import seeds
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread, normalised
from calsolve.linalg.deferred import Array, jax, jnp
from calsolve.linalg.norm_spec import EUCLIDEAN
from calsolve.linalg.norms import Norm
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.compiling import compiled
from calsolve.linalg.operators.scaling import balancing_weights
from calsolve.linalg.projection import ObliqueProjector
from calsolve.linalg.tracing import constant, xp
from calsolve.linalg.vectors import Values, divide, norm

UNEXPLAINED = 0.02
"""The share of the variance left to noise, in the error and in the readings."""
NOISE = 8
"""How many noise vectors are filtered."""
FURTHER_STEPS = 20
"""The least number of steps behind each correction."""
MAX_BASIS = 128
"""Beyond this many Krylov steps P1 is left out. It costs O(nm²), and rounding has spoilt it."""


class Learnt(Spread):
    """Directions Fc of length 1 in ``norm``, where c ~ N(0, I) is conditioned on Hc = readings."""

    F: Array
    H: Array
    gain: Array
    readings: Array
    norm: Norm

    def directions(self, key: Array, count: int) -> Array:
        (k, p), keys = self.H.shape, jax.random.split(key, 3)
        c = jax.random.normal(keys[0], (p, count))
        blurred = self.H @ c + UNEXPLAINED**0.5 * jax.random.normal(keys[1], (k, count))
        c = c + self.gain @ (self.readings[:, None] - blurred)
        x = self.F @ (c * jax.random.rademacher(keys[2], (count,)))
        return normalised(x.T, self.norm.of(x) ** 2)


def _unit(x: Array, size: Callable[[Values], Values] = norm) -> Array:
    x = jnp.where(jnp.isfinite(x), x, 0.0)  # a method may break down on an example
    return jnp.asarray(divide(x, size(x), size(x) > 0))


def _project(P1: ObliqueProjector | None, applies: Array, x: Array) -> Array:
    return x if P1 is None else jnp.where(applies, P1 @ x, x)


def _damped(F: Array, G: Array) -> Array:
    """F (I + GᵀG)^(−1/2). It hardly changes the mixtures c for which ‖Gc‖ is below ‖c‖."""
    R = jnp.linalg.qr(jnp.nan_to_num(constant(G)), "r")
    _, sizes, turns = jnp.linalg.svd(R, full_matrices=False)
    return F - (F @ turns.T * (1 - 1 / jnp.hypot(1, sizes))) @ turns


def without_probes(solved: Solved) -> Learnt:
    """The spread for a calibration that knows only the size of the error."""
    A = solved.method.matrix
    examples, plain = (
        seeds.normal(0, "examples", (NOISE, A.n)),
        replace(solved, norm_spec=EUCLIDEAN),
    )
    return learn_directions(plain, np.zeros((0, A.n)), examples).replace(norm=constant(solved.norm))


def learn_directions(solved: Solved, probes: Values, examples: Values) -> Learnt:
    """The spread for one right-hand side. ``probes`` and ``examples`` hold one vector per row."""
    solved = solved.detached()
    method, steps, r = solved.method, int(solved.steps), solved.run.residual
    A = method.matrix
    truth = A.project(xp.hstack([xp.asarray(examples).T, seeds.normal(0, "noise", (A.n, NOISE))]))
    errors = truth - method.run(A.times(truth), None, steps).x
    # More steps of the solve's own method would show too little of the error.
    if method.fixed or steps < FURTHER_STEPS:
        method = method.finisher(FURTHER_STEPS)
    first = method.run(r, None, max(steps, FURTHER_STEPS))
    second = method.run(first.residual, None, max(steps, FURTHER_STEPS))
    projection = solved.projection() if solved.method.fixed or solved.m <= MAX_BASIS else None
    own = jnp.stack([first.x + second.x, second.x], axis=1)
    P1, weights = None if projection is None else projection.P1, balancing_weights(A.row_sizes)
    learnt: Learnt = _learn(A.operator, solved.norm, P1, weights, probes, r, errors, own)
    return constant(learnt)


@compiled
def _learn(
    A: Operator,
    measure: Norm,
    P1: ObliqueProjector | None,
    weights: Values,
    probes: Values,
    r: Values,
    errors: Values,
    own: Array,
) -> Learnt:
    probes, r, errors = jnp.asarray(probes), jnp.asarray(r), jnp.asarray(errors)
    k, readings = len(probes), probes @ r
    # With rounding, or for an iterate from elsewhere, the error may not lie in Range(P1).
    size = norm(readings if k else own[:, 0])
    applies = jnp.asarray(P1 is not None and measure.of(P1.correction @ r) <= 1e-3 * size)
    errors = _unit(_project(P1, applies, _unit(errors)), measure.of)
    errors, noise = errors[:, :-NOISE], errors[:, -NOISE:] * (UNEXPLAINED / NOISE) ** 0.5
    # The corrections keep their relative sizes: once the first converges, the second is rounding.
    own = _unit(_project(P1, applies, own), lambda x: norm(measure.of(x)))
    F = jnp.hstack([errors / jnp.sqrt(2 * errors.shape[1]), noise, own[:, 1:] / jnp.sqrt(2)])
    reach = norm(weights * r) * np.sqrt(max(k, 1))
    F = _damped(F, weights[:, None] * (A @ F) * divide(size, reach, reach > 0))
    F = jnp.hstack([F, own[:, :1] / jnp.sqrt(2)])  # this one explains the residual itself
    H = probes @ (A @ F)
    gain = jnp.linalg.solve(H @ H.T + UNEXPLAINED * jnp.eye(k), H).T
    return Learnt(F, H, gain, jnp.sqrt(k) * _unit(readings) if k else readings, measure)
