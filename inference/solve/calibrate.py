"""``calibrate``: learning the size of the error once, for many solves."""

from __future__ import annotations  # so that help() shows the names of the aliases

import dataclasses
import functools
import warnings
from typing import Unpack

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.examples import size_from
from calsolve.inference.core.options import Prior, PriorOptions, lists_options
from calsolve.inference.experiments import family
from calsolve.inference.experiments.family import Family
from calsolve.inference.priors.from_examples import FromExamples
from calsolve.inference.priors.plan import Plan
from calsolve.inference.progress import reporting
from calsolve.inference.seeds import Seed
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.methods.stop import CONFIDENCE
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.operators.matrix import Tally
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
    confidence: float = CONFIDENCE,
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
        confidence: For "probes" and "radau": the highest that later solves will ask for. Their
            solves are made accurate enough for it. Each solve still takes its own ``confidence``.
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
        modes: For "spectral", or for the ``data.eigenvectors`` of a model of your own: how many of
            A's lowest eigenvectors are kept. The default is all up to n = 2,000, and then 128.
        sampler: Where NUTS runs: a dict of the options of :func:`fit` that tune it, such as
            ``{"target_accept": 0.95, "draws": 2000}``.

    >>> import calsolve
    >>> calibrate(calsolve.linalg.poisson(8), "null_scale", method="cg", steps=10)
    Calibration('null_scale', k=1, method=cg, steps=10, seed=0, products=12)
    """
    spec = MethodSpec(method, steps, preconditioner, reorthogonalize, restart, nullspace)
    if calibration is None:
        raise TypeError("calibration=None has nothing to learn. Pass it to solve.")
    if isinstance(calibration, Calibration):
        raise TypeError(
            "calibration must be a name or a model. This one is ready: pass it to solve."
        )
    n = size_from(n, A, spec, x0, getattr(options.get("solutions"), "T", None))
    measure = NormSpec.read(norm, outputs, n, A)
    plan = Plan.of(
        calibration, options, spec=spec, seed=seed, norm=measure, x0=x0, A=A, confidence=confidence
    )
    kind = plan.kind
    if confidence != CONFIDENCE and not kind.can_stop:
        raise ValueError(f"{plan.name!r} cannot stop a solve, so it takes no confidence.")
    if plan.learns_from_examples and not spec.has_length:
        raise ValueError(
            f"{plan.name!r} is learnt from solves like yours, so it needs their number of steps."
        )
    prepare = functools.partial(kind.prepare, k=plan.options.k)

    learnt: Calibration
    with reporting(f"calibrating {plan.name}"), Tally() as tally:
        if not isinstance(A, Family):
            spec = plan.spec._replace(has_tolerance=not plan.learns_from_examples)
            bound = spec.bind(spec.matrix(A, n))
            if x0 is not None:
                checks.system_vectors("x0", x0, bound.matrix.n)
            kind.require_complex_form(bound.is_complex)
            learnt = kind.learn_and_count(prepare(bound), plan.options)
            Tally.add(learnt.products)
        elif issubclass(kind, FromExamples):
            examples = family.examples(A, plan.spec, plan.options, prepare)
            learnt = kind.learn_from(examples, plan.options)
        else:
            raise ValueError(
                f"{plan.name!r} belongs to one matrix, so it takes no Family. Use 'regression'."
            )
    if learnt.problem:
        warnings.warn(learnt.problem, RuntimeWarning, stacklevel=2)
    return dataclasses.replace(learnt, products=tally.products)
