"""The options with which a calibration is learnt."""

import difflib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypedDict, TypeVar, Union

from calsolve.inference import conjugate, seeds
from calsolve.inference.core.sampler import DEFAULT, SamplerOptions
from calsolve.inference.seeds import Seed
from calsolve.linalg import checks
from calsolve.linalg.deferred import Array
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.methods.stop import CONFIDENCE
from calsolve.linalg.norm_spec import EUCLIDEAN, NormSpec
from calsolve.linalg.tracing import is_traced
from calsolve.linalg.types import ArrayLike, Factorisation, VectorFunction
from calsolve.linalg.vectors import Numbers

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment

Prior: TypeAlias = Callable[["Experiment"], Any]
"""A NumPyro model of an experiment."""
FeatureFunction: TypeAlias = Callable[[Any, Any], ArrayLike]
"""A function from a system's A and b to some numbers that bear on its error."""
_NAMED = ("outputs", "error_tol", "error_rtol", "rtol", "atol", "callback")
"""Keywords of ``solve`` that are no field of ``Options`` or ``MethodSpec``."""
_FROM_SCIPY = {"M": "preconditioner", "maxiter": "steps", "tol": "rtol"}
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
    lambda_min: Numbers | None
    features: FeatureFunction | None
    sampler: SamplerOptions | None
    modes: int | None


class Options(NamedTuple):
    """The :class:`PriorOptions`, checked, with the other arguments that a calibration may read.

    Attributes:
        norm: The norm of the error.
        confidence: The chance of meeting a tolerance on the error, which it must be fit to give.
        model: The user's own prior, if there is one.
        x0, A: As the user gave them. Known solutions are measured from x0, and ``features`` is
            called with A.
    """

    k: int | None = None
    solutions: Solutions | None = None
    alpha: float = 0.0
    beta: float = 0.0
    point: str | None = None
    scale_prior: "Distribution | None" = None
    rhs: ArrayLike | None = None
    probe_solver: VectorFunction | Factorisation | None = None
    probe_steps: int | None = None
    quantity: VectorFunction | None = None
    lambda_min: Numbers | None = None
    features: FeatureFunction | None = None
    sampler: SamplerOptions | None = None
    modes: int | None = None
    seed: Seed = 0
    norm: NormSpec = EUCLIDEAN
    model: Prior | None = None
    x0: ArrayLike | None = None
    A: object = None
    confidence: float = CONFIDENCE

    @staticmethod
    def of(given: PriorOptions, seed: Seed = 0, **arguments: Any) -> "Options":
        """A user's options in their plain form, or an error that names a bad or misspelt one."""
        for name in given.keys() - PriorOptions.__optional_keys__:
            raise _unexpected(name)
        raw = Options(**given, **arguments)
        if raw.point not in (None, *conjugate.POINT_ESTIMATES):
            raise ValueError(f"point must be 'mean', 'mode' or None, but point = {raw.point!r}.")
        if not (raw.quantity is None or callable(raw.quantity)):
            raise TypeError(f"quantity must be a function of x, not {type(raw.quantity).__name__}.")
        if not (raw.features is None or callable(raw.features)):
            raise TypeError(
                f"features must be a function of A and b, not {type(raw.features).__name__}."
            )
        if raw.probe_steps is not None:
            checks.integer("probe_steps", raw.probe_steps, 1)
        if raw.scale_prior is not None:
            from calsolve.models.scale import check_prior  # NumPyro is slow to import

            check_prior(raw.scale_prior)
            if raw.alpha or raw.beta or raw.point:
                raise ValueError(
                    "scale_prior replaces alpha, beta and point. Pass it without them."
                )
        settings = {} if raw.sampler is None else DEFAULT.updated(raw.sampler)._asdict()
        return raw._replace(
            sampler={name: settings[name] for name in raw.sampler} if raw.sampler else None,
            k=None if raw.k is None else checks.integer("k", raw.k, 1),
            modes=None if raw.modes is None else checks.integer("modes", raw.modes, 1),
            lambda_min=None if raw.lambda_min is None else _eigenvalue_bound(raw.lambda_min),
            seed=seeds.canonical(seed),
            confidence=checks.confidence(raw.confidence),
            alpha=checks.non_negative("alpha", raw.alpha),
            beta=checks.non_negative("beta", raw.beta),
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
    def arrays(self) -> tuple[object, ...]:
        """The fields that may be traced. Without solutions, x0 is of no account."""
        x0 = None if self.solutions is None else self.x0
        return self.seed, self.solutions, self.rhs, x0, self.scale_prior, self.lambda_min

    @property
    def prior_on_scale(self) -> "Distribution":
        """The user's ``scale_prior``, or else the inverse-gamma law with ``alpha`` and ``beta``."""
        from calsolve.models import inverse_gamma  # NumPyro is slow to import

        return (
            inverse_gamma(self.alpha, self.beta) if self.scale_prior is None else self.scale_prior
        )


def _eigenvalue_bound(given: Any) -> Numbers:
    """``lambda_min`` in float64. The sign of a traced one is left for the error bar to check."""
    if is_traced(given):
        value = checks.real_array("lambda_min", given)
        if value.ndim:
            raise ValueError(f"lambda_min must be one number, but its shape is {value.shape}.")
        return value
    if not checks.non_negative("lambda_min", given):
        raise ValueError("lambda_min must be positive. For a singular A, pass nullspace.")
    return float(given)


def _unexpected(name: str) -> TypeError:
    if name in _FROM_SCIPY:
        return TypeError(
            f"Got an unexpected keyword argument {name!r}. Here it is called "
            f"{_FROM_SCIPY[name]!r}. For SciPy's own signatures, import calsolve.scipy."
        )
    known = [*Options._fields, *MethodSpec._fields, *_NAMED]
    near = difflib.get_close_matches(name, known, 1)
    hint = f" Did you mean {near[0]!r}?" if near and near[0] != name else ""
    return TypeError(f"Got an unexpected keyword argument {name!r}.{hint}")


def lists_options(function: Public) -> Public:
    """Show each of a function's ``**options`` in its signature, for ``help`` and for completion."""
    signature = inspect.signature(function)
    *named, _ = signature.parameters.values()
    for name in PriorOptions.__annotations__:
        default = Options._field_defaults[name]
        named.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
    function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    return function
