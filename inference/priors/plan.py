"""What a user asked for, from a name, a function of ours or the user's, or a ready calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.options import Options, Prior, PriorOptions
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.priors.bare import Bare
from calsolve.inference.priors.fitted import Fitted, name_of
from calsolve.inference.priors.from_examples import FromExamples
from calsolve.inference.seeds import Seed
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.methods.square_root import SquareRoot
from calsolve.linalg.methods.stop import CONFIDENCE
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.types import ArrayLike

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment


Priors: TypeAlias = Sequence[str | Prior] | Mapping[str, str | Prior]


class Plan(NamedTuple):
    """One call's choices, checked, and with every default filled in.

    Attributes:
        kind: The class of the calibration.
        options: What it is learnt with.
        spec: How the systems are solved.
        ready: The calibration itself, if the user passed the result of ``calibrate``.
    """

    kind: type[Calibration]
    options: Options
    spec: MethodSpec
    ready: Calibration | None

    @staticmethod
    def of(
        calibration: str | Prior | Calibration | None,
        given: PriorOptions | None = None,
        *,
        spec: MethodSpec = MethodSpec(),  # noqa: B008
        seed: Seed = 0,
        norm: NormSpec | None = None,
        x0: ArrayLike | None = None,
        A: object = None,
        confidence: float = CONFIDENCE,
    ) -> "Plan":
        """The plan for a user's arguments. The calibration must take every option that is given.

        A ready calibration brings its norm, method, steps and null space as defaults. One that
        needs a positive definite A makes CG the default, even for a traced A.
        """
        given = given or {}
        kind = _kind_of(calibration)
        ready = calibration if isinstance(calibration, Calibration) else None
        if isinstance(calibration, BuiltIn):
            given = calibration.together_with(given)
        model = calibration if kind is Fitted and not ready else None
        norm = _ready_norm(ready, norm) if ready else served_norm(kind, norm)
        plan = Plan(
            kind,
            Options.of(given, seed, norm=norm, model=model, x0=x0, A=A, confidence=confidence),
            _with_defaults(spec, kind, ready),
            ready,
        )
        plan._require_options_used()
        return plan

    @property
    def name(self) -> str:
        """The name of the calibration, or of the user's model."""
        return name_of(self.options.model) if self.options.model else (self.ready or self.kind).name

    @property
    def learns_from_examples(self) -> bool:
        """Whether the calibration is learnt from solves like the user's, and not from A alone."""
        return issubclass(self.kind, FromExamples)

    @property
    def runs_nuts(self) -> bool:
        """Whether the calibration may need a sampler, having no closed form of ours."""
        return self.kind.needs_sampler or self.options.scale_prior is not None

    @property
    def model(self) -> Prior | None:
        """The NumPyro model of the calibration, if there is one."""
        if self.options.model is None and self.kind.has_model():
            return BuiltIn(self.kind, self.options)
        return self.options.model

    def _require_options_used(self) -> None:
        for option in self.options.chosen:
            if self.ready:
                if (option, self.options.k) != ("k", self.ready.k):
                    raise ValueError(
                        f"{option} cannot change a ready calibration. Pass it to calibrate."
                    )
            elif option == "sampler":
                if not self.runs_nuts:
                    raise ValueError(
                        f"The calibration {self.name!r} has a closed form, so it takes no sampler."
                    )
            elif option not in self.kind.accepts:
                takers = ", ".join(x for x, kind in CALIBRATIONS.items() if option in kind.accepts)
                raise ValueError(
                    f"The calibration {self.name!r} takes no {option}. These do: {takers}."
                )


@dataclass(frozen=True, eq=False, repr=False)
class BuiltIn:
    """One of our models, as a function of an experiment. Made by :func:`prior`."""

    kind: type[Calibration]
    options: Options

    def __call__(self, data: "Experiment") -> None:
        self.kind.model(data, self.options)

    def closed_form(self, data: "Experiment") -> dict[str, Any]:
        """The posterior of each latent site for which that is known, as a SciPy distribution."""
        if self.options.scale_prior is not None:
            return {}
        return self.kind.closed_form(data, self.options)

    @property
    def closed_form_guide(self) -> Prior | None:
        """The joint posterior as a NumPyro guide, if ``closed_form`` cannot state all of it."""
        if self.kind.guide is Calibration.guide or self.options.scale_prior is not None:
            return None
        return lambda data: self.kind.guide(data, self.options)

    def together_with(self, given: PriorOptions) -> PriorOptions:
        """Its own options and those ``given`` beside it, which must be others."""
        own = {name: getattr(self.options, name) for name in self.options.chosen}
        for name in own.keys() & Options.of(given).chosen:
            raise ValueError(f"{name} is given twice. Leave it to {self!r}.")
        return cast(PriorOptions, {**given, **own})

    @property
    def __name__(self) -> str:
        return self.kind.name

    def __repr__(self) -> str:
        options = (f", {name}={getattr(self.options, name)!r}" for name in self.options.chosen)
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
    plan = Plan.of(name, {"alpha": alpha, "beta": beta, "scale_prior": scale_prior})
    if not plan.kind.has_model():
        have = ", ".join(name for name, kind in CALIBRATIONS.items() if kind.has_model())
        raise ValueError(f"{name!r} is a bound with no model behind it. These have one: {have}.")
    return BuiltIn(plan.kind, plan.options)


def _kind_of(calibration: object) -> type[Calibration]:
    if calibration is None:
        return Bare
    if isinstance(calibration, Calibration):
        return type(calibration)
    if isinstance(calibration, BuiltIn):
        return calibration.kind
    if callable(calibration):
        return Fitted
    if not isinstance(calibration, str):
        raise TypeError(
            "calibration must be a name, a NumPyro model, the result of calibrate or None, not "
            f"{type(calibration).__name__}."
        )
    if calibration not in CALIBRATIONS:
        names = ", ".join(CALIBRATIONS)
        raise ValueError(
            f"Unknown calibration {calibration!r}. Choose from {names}, or None for no error bar."
        )
    return CALIBRATIONS[calibration]


def _ready_norm(ready: Calibration, asked: NormSpec | None) -> NormSpec:
    ready.norm_spec.require_unchanged()
    if asked:
        ready.norm_spec.require_same(asked)
    return ready.norm_spec


def served_norm(kind: type[Calibration], asked: NormSpec | None) -> NormSpec:
    """The norm that the user asked for, which this kind must serve, or else the kind's own."""
    if asked is None:
        return kind.norm_spec
    if not kind.serves(asked):
        able = ", ".join(name for name, other in CALIBRATIONS.items() if other.serves(asked))
        raise ValueError(
            f"The calibration {kind.name!r} takes no norm {asked.label}. These do: {able}."
        )
    if asked.name == "weighted" and asked.matrix and kind is not Bare:
        SquareRoot.of(asked.matrix)  # which refuses an M that is not positive definite
    return asked


def _with_defaults(
    spec: MethodSpec, kind: type[Calibration], ready: Calibration | None
) -> MethodSpec:
    if ready:
        spec = spec.or_else(MethodSpec(steps=ready.steps, nullspace=ready.scope.nullspace))
    if isinstance(ready, FromExamples) and ready.spec and spec.method in (None, ready.spec.method):
        spec = spec.or_else(ready.spec)
    return spec.or_else(MethodSpec("cg")) if kind.needs_definite else spec


def by_name(priors: Priors | None) -> dict[str, str | Prior]:
    """A user's list of priors, keyed by name. The default is all of ours."""
    if priors is None:
        return {name: name for name in CALIBRATIONS}
    if isinstance(priors, Mapping):
        named = dict(priors)
    else:
        priors = [priors] if isinstance(priors, str) or callable(priors) else list(priors)
        named = {Plan.of(prior).name: prior for prior in priors}
        if any(named[Plan.of(prior).name] != prior for prior in priors):
            raise ValueError("Two priors have one name. Pass a dict from names to priors.")
    if not named:
        raise ValueError("priors is empty. Name at least one, or leave it out.")
    if any(Plan.of(prior).ready for prior in named.values()):
        raise TypeError("priors takes names and models, not the result of calibrate.")
    return named
