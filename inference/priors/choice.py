"""The one door for priors: a name, a function of ours or the user's, or a ready calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.priors.fitted import Fitted, name_of
from calsolve.inference.solve.calibration import Calibration
from calsolve.inference.solve.recipe import Recipe
from calsolve.inference.solve.request import Prior, Request

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment


Priors: TypeAlias = Sequence[str | Prior] | Mapping[str, str | Prior]


@dataclass(frozen=True, eq=False, repr=False)
class BuiltIn:
    """One of our models, as a function of an experiment. Made by :func:`prior`."""

    kind: type[Calibration]
    request: Request

    def __call__(self, data: "Experiment") -> None:
        self.kind.model(data, self.request)

    def closed_form(self, data: "Experiment") -> dict[str, Any]:
        """The posterior of each latent site for which that is known, as a SciPy distribution."""
        return (
            {}
            if self.request.scale_prior is not None
            else self.kind.closed_form(data, self.request)
        )

    @property
    def __name__(self) -> str:
        return self.kind.name

    def __repr__(self) -> str:
        options = (f", {name}={getattr(self.request, name)!r}" for name in self.request.chosen)
        return f"prior({self.kind.name!r}{''.join(options)})"


def prior(
    name: str, *, alpha: float = 0.0, beta: float = 0.0, scale_prior: "Distribution | None" = None
) -> BuiltIn:
    """One of calsolve's models, as a NumPyro model of the data from :func:`experiment`.

    It goes wherever a model of your own does, and into NumPyro's MCMC, SVI and Predictive.

    Args:
        name: A calibration that has a model, such as "null_scale".
        alpha, beta, scale_prior: The prior on the scale s, as for :func:`calibrate`.

    >>> prior("null_scale", alpha=2, beta=1)
    prior('null_scale', alpha=2.0, beta=1.0)
    """
    choice = Choice.of(name, Request(alpha=alpha, beta=beta, scale_prior=scale_prior))
    if not choice.kind.has_model():
        have = ", ".join(name for name, kind in CALIBRATIONS.items() if kind.has_model())
        raise ValueError(f"{name!r} is a bound with no model behind it. These have one: {have}.")
    return BuiltIn(choice.kind, choice.request)


class Choice(NamedTuple):
    """A kind of calibration with its checked options, or one that is ``ready``."""

    kind: type[Calibration]
    request: Request
    ready: Calibration | None = None

    @staticmethod
    def of(calibration: str | Prior | Calibration, request: Request) -> "Choice":
        if isinstance(calibration, Calibration):
            if extra := [x for x in request.chosen if (x, request.k) != ("k", calibration.k)]:
                raise ValueError(
                    f"{extra[0]} cannot change a ready calibration. Pass it to calibrate."
                )
            return Choice(
                type(calibration), request.checked()._replace(k=calibration.k), calibration
            )
        if isinstance(calibration, BuiltIn):
            kind, own = calibration.kind, calibration.request
            if twice := [name for name in own.chosen if name in request.chosen]:
                raise ValueError(f"{twice[0]} is given twice. Leave it to {calibration!r}.")
            request = request._replace(**{name: getattr(own, name) for name in own.chosen})
        elif callable(calibration):
            kind, request = Fitted, request._replace(model=calibration)
        else:
            kind = _named(calibration)
        choice = Choice(kind, request.checked())
        if request.sampler and not choice.runs_nuts:
            raise ValueError(
                f"The calibration {choice.name!r} has a closed form, so it takes no sampler."
            )
        for field in choice.request.chosen:
            if field not in (*kind.accepts, "sampler"):
                takers = ", ".join(x for x, other in CALIBRATIONS.items() if field in other.accepts)
                raise ValueError(
                    f"The calibration {choice.name!r} takes no {field}. These do: {takers}."
                )
        return choice

    @property
    def name(self) -> str:
        own = self.request.model
        return (self.ready or self.kind).name if own is None else name_of(own)

    @property
    def runs_nuts(self) -> bool:
        """Whether it may need a sampler, having no closed form of ours."""
        return self.kind.needs_sampler or self.request.scale_prior is not None

    def with_default_method(self, recipe: Recipe) -> Recipe:
        """If the calibration needs a positive definite A, CG is the default even for a traced A."""
        return (
            recipe._replace(method="cg")
            if recipe.method is None and self.kind.needs_definite
            else recipe
        )

    @property
    def model(self) -> Prior | None:
        """The NumPyro model, if there is one."""
        if self.request.model is not None or not self.kind.has_model():
            return self.request.model
        return BuiltIn(self.kind, self.request)


def _named(name: object) -> type[Calibration]:
    if not isinstance(name, str):
        raise TypeError(
            "calibration must be a name, a NumPyro model or the result of calibrate, not "
            f"{type(name).__name__}."
        )
    if name not in CALIBRATIONS:
        raise ValueError(f"Unknown calibration {name!r}. Choose from {', '.join(CALIBRATIONS)}.")
    return CALIBRATIONS[name]


def by_name(priors: Priors | None) -> dict[str, str | Prior]:
    """A user's list of priors, keyed by name. The default is all of ours."""
    if priors is None:
        return {name: name for name in CALIBRATIONS}
    if isinstance(priors, Mapping):
        named = dict(priors)
    else:
        priors = [priors] if isinstance(priors, str) or callable(priors) else list(priors)
        named = {Choice.of(prior, Request()).name: prior for prior in priors}
        if any(named[Choice.of(prior, Request()).name] != prior for prior in priors):
            raise ValueError("Two priors have one name. Pass a dict from names to priors.")
    if not named:
        raise ValueError("priors is empty. Name at least one, or leave it out.")
    if any(Choice.of(prior, Request()).ready for prior in named.values()):
        raise TypeError("priors takes names and models, not the result of calibrate.")
    return named
