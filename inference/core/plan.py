"""What a user asked for: the method, the calibration, and the calibration's options."""

import dataclasses
import difflib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypedDict, TypeVar, Union

from calsolve.inference import conjugate, seeds
from calsolve.inference.core.sampler import DEFAULT, SamplerOptions
from calsolve.inference.seeds import Seed
from calsolve.linalg import checks
from calsolve.linalg.deferred import Array
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.norm_spec import EUCLIDEAN, NormSpec
from calsolve.linalg.operators.matrix import Tally
from calsolve.linalg.tracing import concrete_unless, is_traced
from calsolve.linalg.types import ArrayLike, Factorisation, VectorFunction
from calsolve.linalg.vectors import Values

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.inference.core.calibration import Calibration
    from calsolve.models import Experiment

Prior: TypeAlias = Callable[["Experiment"], Any]
"""A NumPyro model of an experiment."""
FeatureFunction: TypeAlias = Callable[[Any, Any], ArrayLike]
"""A function from a system's A and b to some numbers that bear on its error."""
_NAMED = ("outputs", "error_tol", "error_rtol", "rtol", "atol")
"""Keywords of ``solve`` that no record here holds."""
Public = TypeVar("Public", bound=Callable[..., object])
Solutions: TypeAlias = Union[ArrayLike, Callable[[Array], ArrayLike], "Distribution"]


class PriorOptions(TypedDict, total=False):
    """The options that only some calibrations take. ``calibrate`` describes each."""

    k: int | None
    solutions: Solutions | None
    alpha: float
    beta: float
    point: str | None
    scale_prior: "Distribution | None"
    rhs: ArrayLike | None
    probe_solver: VectorFunction | Factorisation | None
    probe_steps: int | None
    quantity: VectorFunction | None
    lambda_min: float | None
    features: FeatureFunction | None
    sampler: SamplerOptions | None


class Plan(NamedTuple):
    """One call's choices. Most fields are the :class:`PriorOptions`.

    Attributes:
        spec: How the systems are solved.
        kind, name: The class of the calibration and its name, once ``choose`` has looked them up.
        ready: The calibration itself, if the user passed the result of ``calibrate``.
        norm: The norm of the error. It is the calibration's own until ``in_norm`` sets another.
        model: The user's own prior, if there is one.
        x0: The checked starting guess, from which known solutions are measured.
        A: The matrix as the user gave it, if ``features`` needs it.
    """

    spec: MethodSpec = MethodSpec()
    kind: "type[Calibration]" = None  # type: ignore[assignment]
    name: str = ""
    ready: "Calibration | None" = None
    k: int | None = None
    seed: Seed = 0
    alpha: float = 0.0
    beta: float = 0.0
    point: str | None = None
    solutions: Solutions | None = None
    scale_prior: "Distribution | None" = None
    rhs: ArrayLike | None = None
    probe_solver: VectorFunction | Factorisation | None = None
    probe_steps: int | None = None
    quantity: VectorFunction | None = None
    lambda_min: float | None = None
    norm: NormSpec = EUCLIDEAN
    x0: Values | None = None
    model: Prior | None = None
    features: FeatureFunction | None = None
    A: object = None
    sampler: SamplerOptions | None = None

    @staticmethod
    def of(spec: MethodSpec, seed: Seed, options: PriorOptions, A: object) -> "Plan":
        """The plan for a call of ``solve`` or ``calibrate``. A misspelt option is an error."""
        for name in options.keys() - PriorOptions.__optional_keys__:
            near = difflib.get_close_matches(name, [*Plan._fields, *MethodSpec._fields, *_NAMED], 1)
            hint = f" Did you mean {near[0]!r}?" if near and near[0] != name else ""
            raise TypeError(f"Got an unexpected keyword argument {name!r}.{hint}")
        return Plan(spec, seed=seed, A=options.get("features") and A, **options)

    def checked(self) -> "Plan":
        """The same plan with each option in its plain form, or an error that names a bad one."""
        if self.point not in (None, *conjugate.POINT_ESTIMATES):
            raise ValueError(f"point must be 'mean', 'mode' or None, but point = {self.point!r}.")
        if not (self.quantity is None or callable(self.quantity)):
            raise TypeError(
                f"quantity must be a function of x, not {type(self.quantity).__name__}."
            )
        if not (self.features is None or callable(self.features)):
            raise TypeError(
                f"features must be a function of A and b, not {type(self.features).__name__}."
            )
        if self.lambda_min is not None and not checks.non_negative("lambda_min", self.lambda_min):
            raise ValueError("lambda_min must be positive. For a singular A, pass nullspace.")
        if self.probe_steps is not None:
            checks.integer("probe_steps", self.probe_steps, 1)
        if self.scale_prior is not None:
            from calsolve.models.scale import check_prior  # NumPyro is slow to import

            check_prior(self.scale_prior)
            if self.alpha or self.beta or self.point:
                raise ValueError(
                    "scale_prior replaces alpha, beta and point. Pass it without them."
                )
        settings = {} if self.sampler is None else DEFAULT.updated(self.sampler)._asdict()
        return self._replace(
            sampler={name: settings[name] for name in self.sampler} if self.sampler else None,
            k=None if self.k is None else checks.integer("k", self.k, 1),
            lambda_min=None if self.lambda_min is None else float(self.lambda_min),
            seed=seeds.canonical(self.seed),
            alpha=checks.non_negative("alpha", self.alpha),
            beta=checks.non_negative("beta", self.beta),
        )

    @property
    def chosen(self) -> list[str]:
        """The :class:`PriorOptions` that the user set."""
        return [
            field
            for field in PriorOptions.__annotations__
            if (value := getattr(self, field)) is not None
            and not (field in ("alpha", "beta") and value == 0)
        ]

    @property
    def runs_nuts(self) -> bool:
        """Whether the calibration may need a sampler, having no closed form of ours."""
        return self.kind.needs_sampler or self.scale_prior is not None

    def learn(self, method: Method, steps: int | None = None) -> "Calibration":
        """Calibrate for a bound method, at once even in ``jit``, and count the products."""
        # Without solutions x0 is of no account, and it may be traced.
        plan = self._replace(x0=None) if self.solutions is None else self
        with Tally() as tally, concrete_unless(method.solver, plan.arrays):
            learnt = self.kind.learn(method, method.steps if steps is None else steps, plan)
        return (
            learnt
            if is_traced(learnt.products)
            else dataclasses.replace(learnt, products=tally.products)
        )

    @property
    def arrays(self) -> tuple[object, ...]:
        """The fields that may be traced."""
        return self.seed, self.solutions, self.rhs, self.x0, self.scale_prior

    @property
    def prior_on_scale(self) -> "Distribution":
        """The user's ``scale_prior``, or else the inverse-gamma law with ``alpha`` and ``beta``."""
        from calsolve.models import inverse_gamma  # NumPyro is slow to import

        return (
            inverse_gamma(self.alpha, self.beta) if self.scale_prior is None else self.scale_prior
        )


def lists_options(function: Public) -> Public:
    """Show each of a function's ``**options`` in its signature, for ``help`` and for completion."""
    signature = inspect.signature(function)
    *named, _ = signature.parameters.values()
    for name in PriorOptions.__annotations__:
        default = Plan._field_defaults[name]
        named.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
    function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    return function
