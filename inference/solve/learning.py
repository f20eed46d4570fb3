"""``calibrate``: learning the size of the error once, for many solves."""

from __future__ import annotations  # so that help() shows the names of the aliases

import dataclasses
import functools
import warnings
from typing import Unpack

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.examples import size_from
from calsolve.inference.core.plan import Plan, Prior, PriorOptions, lists_options
from calsolve.inference.experiments import family
from calsolve.inference.experiments.family import Family
from calsolve.inference.priors.choice import choose, in_norm
from calsolve.inference.progress import reporting
from calsolve.inference.seeds import Seed
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.operators.matrix import Matrix, Tally
from calsolve.linalg.types import (
    ArrayLike,
    MatrixLike,
    MethodLike,
    NormLike,
    PreconditionerLike,
)


@lists_options
def calibrate(
    A: MatrixLike | Family,
    calibration: str | Prior = "probes",
    *,
    method: MethodLike | None = None,
    steps: int | None = None,
    x0: ArrayLike | None = None,
    preconditioner: PreconditionerLike | None = None,
    reorthogonalize: bool = False,
    restart: int | None = None,
    seed: Seed = 0,
    n: int | None = None,
    nullspace: ArrayLike | None = None,
    norm: NormLike | None = None,
    outputs: MatrixLike | None = None,
    **options: Unpack[PriorOptions],
) -> Calibration:
    """Learn the scale of the error once, for any number of solves with this matrix or family.

    Args:
        A: A matrix, or for a calibration that learns from solves, a :class:`Family` of systems.
        method, steps, x0, preconditioner, reorthogonalize, restart, nullspace: As for
            :func:`solve`. "probes" needs none of them, but uses the preconditioner if there is one.
        calibration: The name of a statistical model, or a NumPyro model of your own, as described
            under :func:`experiment`. NUTS then runs here, once.
        k: The number of probes (8, or 4 if A is complex), of extra solves (1 to 30, by model), or
            of extra steps (5). Of a family, all systems are used by default.
        solutions: Solutions like those that you expect: an array shaped (k, n), a function from
            a JAX key to one vector, or a NumPyro distribution. The default is N(x0, I). "probes"
            uses them only for the direction of the error.
        alpha, beta: The inverse-gamma prior on the scale s.
        point: "mean" or "mode" to fix s at that estimate. By default s is integrated out.
        scale_prior: Any NumPyro distribution for s, in place of ``alpha`` and ``beta``. NUTS runs.
        rhs: For "probes": typical right-hand sides, shaped (j, n), in place of ``solutions``.
        probe_solver: For "probes": a function from z to the y with Aᵀy = z, an object with such
            a ``solve`` method, or the result of ``splu(A)``. Its answers are verified. For a
            complex A, Aᵀ stands for the conjugate transpose.
        probe_steps: For "probes": the most steps per probe of each solver tried. The default is
            20n, within 1,000 to 50,000.
        seed: An integer or a JAX key.
        n: The size of A, if A is a function and no other argument shows it.
        quantity: For "regression": a function from x to the values that you care about. Each
            posterior then has a ``quantity``. To be used under ``jit``, it must be traceable.
        lambda_min: For "radau": a lower bound on the eigenvalues of A, or with a preconditioner M,
            on those of MA. By default one is certified, by a solve with a random right-hand side.
        norm, outputs: As for :func:`solve`. The calibration remembers them. "radau" takes "energy",
            its default, or "euclidean"; the paper's priors and "adaptive" have one norm each.
        features: For "regression" or a model of your own: a function from a system's A and b to
            further features, such as the log of a noise level. It is called for every example
            and every later solve. To be used under ``jit``, it must be traceable.
        sampler: Where NUTS runs: a dict of the options of :func:`fit` that tune it, such as
            ``{"target_accept": 0.95, "draws": 2000}``.

    >>> import calsolve
    >>> calibrate(calsolve.linalg.poisson(8), "null_scale", method="cg", steps=10)
    Calibration('null_scale', k=1, method=cg, steps=10, seed=0, products=12)
    """
    spec = MethodSpec(method, steps, preconditioner, reorthogonalize, restart, nullspace)
    plan = choose(calibration, Plan.of(spec, seed, options, A))
    if calibration is None:
        raise TypeError("calibration=None has nothing to learn. Pass it to solve.")
    if plan.ready:
        raise TypeError(
            "calibration must be a name or a model. This one is ready: pass it to solve."
        )
    if plan.kind.per_method and not spec.has_length:
        raise ValueError(
            f"{plan.name!r} is learnt from solves like yours, so it needs their number of steps."
        )
    with reporting(f"calibrating {plan.name}"), Tally() as tally:
        if isinstance(A, Family):
            plan = in_norm(plan, norm, outputs, n)
            prepare = functools.partial(plan.kind.prepare, k=plan.k)
            learnt = plan.kind.learn_from(family.examples(A, plan, prepare, x0), plan)
        else:
            matrix = plan.spec.matrix(A, size_from(n, x0, plan.solutions, plan.spec))
            learnt = _on_matrix(matrix, x0, in_norm(plan, norm, outputs, matrix.n, A))
    if learnt.problem:
        warnings.warn(learnt.problem, RuntimeWarning, stacklevel=2)
    return dataclasses.replace(learnt, products=tally.products)


def _on_matrix(matrix: Matrix, x0: ArrayLike | None, plan: Plan) -> Calibration:
    """Calibrate for one matrix, with the method that a solve would end up using."""
    kind, spec = plan.kind, plan.spec._replace(has_tolerance=not plan.kind.per_method)
    if x0 is not None:
        plan = plan._replace(x0=checks.system_vectors("x0", x0, matrix.n))
    method = spec.bind(matrix)
    kind.require_complex_form(method.is_complex)
    while True:
        method = kind.prepare(method, plan.k)
        learnt = plan.learn(method)
        Tally.add(learnt.products)
        may_switch = spec.method is None and kind.per_method and learnt.problem
        if not (may_switch and method.finds_indefinite(method.steps)):
            return learnt
        method = method.successor()
