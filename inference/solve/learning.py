"""``calibrate``: learning the size of the error once, for many solves."""

from __future__ import annotations  # so that help() shows the names of the aliases

import functools
import warnings
from typing import TYPE_CHECKING

from calsolve.inference.experiments import family
from calsolve.inference.experiments.examples import size_from
from calsolve.inference.experiments.family import Family
from calsolve.inference.mcmc.settings import SamplerOptions
from calsolve.inference.priors.choice import Choice
from calsolve.inference.progress import reporting
from calsolve.inference.seeds import Seed
from calsolve.inference.solve.calibration import Calibration
from calsolve.inference.solve.fallback import gives_up
from calsolve.inference.solve.recipe import Recipe
from calsolve.inference.solve.request import FeatureFunction, Prior, Request, Solutions
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import Method, successor
from calsolve.linalg.tracing import concrete_unless
from calsolve.linalg.types import (
    ArrayLike,
    MatrixLike,
    MethodLike,
    PreconditionerLike,
    Solves,
    VectorFunction,
)

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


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
    k: int | None = None,
    solutions: Solutions | None = None,
    alpha: float = 0.0,
    beta: float = 0.0,
    point: str | None = None,
    scale_prior: Distribution | None = None,
    rhs: ArrayLike | None = None,
    probe_solver: VectorFunction | Solves | None = None,
    probe_steps: int | None = None,
    seed: Seed = 0,
    n: int | None = None,
    nullspace: ArrayLike | None = None,
    quantity: VectorFunction | None = None,
    lambda_min: float | None = None,
    norm: str | None = None,
    features: FeatureFunction | None = None,
    sampler: SamplerOptions | None = None,
) -> Calibration:
    """Learn the scale of the error once, for any number of solves with this matrix or family.

    Args:
        A: A matrix, or for a calibration that learns from solves, a :class:`Family` of systems.
        method, steps, x0, preconditioner, reorthogonalize, restart, nullspace: As for
            :func:`solve`. "probes" needs none of them, but uses the preconditioner if there is one.
        calibration: The name of a statistical model, or a NumPyro model of your own, as described
            under :func:`experiment`. NUTS then runs here, once.
        k: The number of probes (8), of extra solves (1 to 30, by model), or of extra steps (5).
            Of a family, all systems are used by default.
        solutions: Solutions like those that you expect: an array shaped (k, n), a function from
            a JAX key to one vector, or a NumPyro distribution. The default is N(x0, I). "probes"
            uses them only for the direction of the error.
        alpha, beta: The inverse-gamma prior on the scale s.
        point: "mean" or "mode" to fix s at that estimate. By default s is integrated out.
        scale_prior: Any NumPyro distribution for s, in place of ``alpha`` and ``beta``. NUTS runs.
        rhs: For "probes": typical right-hand sides, shaped (j, n), in place of ``solutions``.
        probe_solver: For "probes": a function from z to the y with Aᵀy = z, an object with such
            a ``solve`` method, or the result of ``splu(A)``. Its answers are verified.
        probe_steps: For "probes": the most steps per probe of each solver tried. The default is
            20n, within 1,000 to 50,000.
        seed: An integer or a JAX key.
        n: The size of A, if A is a function and no other argument shows it.
        quantity: For "regression": a function from x to the values that you care about. Each
            posterior then has a ``quantity``. To be used under ``jit``, it must be traceable.
        lambda_min: For "radau": a lower bound on the eigenvalues of A, or with a preconditioner M,
            on those of MA. By default one is certified, by a solve with a random right-hand side.
        norm: "energy" or "euclidean". It is for "radau", where the default is "energy", and for
            a model of your own that predicts the error vector.
        features: For "regression" or a model of your own: a function from a system's A and b to
            further features, such as the log of a noise level. It is called for every example
            and every later solve. To be used under ``jit``, it must be traceable.
        sampler: Where NUTS runs: a dict of the options of :func:`fit` that tune it, such as
            ``{"target_accept": 0.95, "draws": 2000}``.

    >>> import calsolve
    >>> calibrate(calsolve.linalg.poisson(8), "null_scale", method="cg", steps=10)
    Calibration('null_scale', k=1, method=cg, steps=10, seed=0, products=12)
    """
    request = Request(
        k, seed, alpha, beta, point, solutions, scale_prior, rhs, probe_solver, probe_steps
    )
    request = request._replace(quantity=quantity, lambda_min=lambda_min, norm=norm)
    choice = Choice.of(
        calibration, request._replace(features=features, A=features and A, sampler=sampler)
    )
    recipe = Recipe(method, steps, preconditioner, reorthogonalize, restart, nullspace)
    recipe = choice.with_default_method(recipe)
    if choice.ready:
        raise TypeError(
            "calibration must be a name or a model. This one is ready: pass it to solve."
        )
    if choice.kind.per_method and not recipe.has_length:
        raise ValueError(
            f"{choice.name!r} is learnt from solves like yours, so it needs their number of steps."
        )
    with reporting(f"calibrating {choice.name}"):
        if isinstance(A, Family):
            request = choice.request
            prepare = functools.partial(choice.kind.prepare, k=request.k)
            examples = family.examples(A, recipe, request, prepare, x0)
            learnt = choice.kind.learn_from(examples, request)
        else:
            learnt = _on_matrix(A, n, x0, recipe, choice)
    if learnt.problem:
        warnings.warn(learnt.problem, RuntimeWarning, stacklevel=2)
    return learnt


def _on_matrix(
    A: MatrixLike, n: int | None, x0: ArrayLike | None, recipe: Recipe, choice: Choice
) -> Calibration:
    matrix, kind = recipe.matrix(A, size_from(n, x0, choice.request.solutions, recipe)), choice.kind
    if x0 is not None:
        choice = choice._replace(
            request=choice.request._replace(x0=checks.vectors("x0", x0, matrix.n))
        )
    method = kind.prepare(recipe.bind(matrix, 1, not kind.per_method), choice.request.k)
    learnt = learn(choice, method)
    may_switch = recipe.method is None and kind.per_method
    while may_switch and learnt.problem and gives_up(method, method.options.steps):
        method = kind.prepare(successor(method), choice.request.k)
        learnt = learn(choice, method)
    return learnt


def learn(choice: Choice, method: Method, steps: int | None = None) -> Calibration:
    """Calibrate for a bound method. This is done at once, even if the user's b is traced."""
    request = choice.request
    if request.solutions is None:  # x0 is then of no account, and may be traced
        request = request._replace(x0=None)
    steps = method.solver.cap(method.options.steps) if steps is None else steps
    with concrete_unless(method.solver, request):
        return choice.kind.learn(method, steps, request)
