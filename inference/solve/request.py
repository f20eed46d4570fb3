"""A user's choices for a calibration."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, Union

from calsolve.inference import conjugate, seeds
from calsolve.inference.mcmc.settings import DEFAULT, SamplerOptions
from calsolve.inference.seeds import Seed
from calsolve.linalg import checks
from calsolve.linalg.deferred import Array
from calsolve.linalg.types import ArrayLike, Solves, VectorFunction
from calsolve.linalg.vectors import Values

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment

Prior: TypeAlias = Callable[["Experiment"], Any]
"""A NumPyro model of an experiment."""
FeatureFunction: TypeAlias = Callable[[Any, Any], ArrayLike]
"""A function from a system's A and b to some numbers that bear on its error."""

Solutions: TypeAlias = Union[ArrayLike, Callable[[Array], ArrayLike], "Distribution"]


class Request(NamedTuple):
    """Each field is described in ``calibrate``. ``model`` is the user's own prior.

    ``A`` is the matrix as the user gave it, if ``features`` needs it.
    """

    k: int | None = None
    seed: Seed = 0
    alpha: float = 0.0
    beta: float = 0.0
    point: str | None = None
    solutions: Solutions | None = None
    scale_prior: "Distribution | None" = None
    rhs: ArrayLike | None = None
    probe_solver: VectorFunction | Solves | None = None
    probe_steps: int | None = None
    quantity: VectorFunction | None = None
    lambda_min: float | None = None
    norm: str | None = None
    x0: Values | None = None
    model: Prior | None = None
    features: FeatureFunction | None = None
    A: object = None
    sampler: SamplerOptions | None = None

    def checked(self) -> "Request":
        if self.point not in (None, *conjugate.POINT_ESTIMATES):
            raise ValueError(f"point must be 'mean', 'mode' or None, but point = {self.point!r}.")
        if self.norm not in (None, "energy", "euclidean"):
            raise ValueError(f"norm must be 'energy' or 'euclidean', but norm = {self.norm!r}.")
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
            from calsolve.inference.mcmc.scale import check_prior

            check_prior(self.scale_prior)
            if self.alpha or self.beta or self.point:
                raise ValueError(
                    "scale_prior replaces alpha, beta and point. Pass it without them."
                )
        settings = DEFAULT.updated(self.sampler)._asdict()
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
        """The optional fields that the user set."""
        return [
            field
            for field, value in self._asdict().items()
            if field not in ("seed", "x0", "model", "A")
            and value is not None
            and not (field in ("alpha", "beta") and value == 0)
        ]

    @property
    def prior_on_scale(self) -> "Distribution":
        from calsolve.models import inverse_gamma  # NumPyro is slow to import

        return (
            inverse_gamma(self.alpha, self.beta) if self.scale_prior is None else self.scale_prior
        )
