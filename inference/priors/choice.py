"""The one door for priors: a name, a function of ours or the user's, or a ready calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.plan import Plan, Prior
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.priors.bare import Bare
from calsolve.inference.priors.fitted import Fitted, name_of
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.methods.square_root import SquareRoot
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.types import MatrixLike, NormLike

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment


Priors: TypeAlias = Sequence[str | Prior] | Mapping[str, str | Prior]


@dataclass(frozen=True, eq=False, repr=False)
class BuiltIn:
    """One of our models, as a function of an experiment. Made by :func:`prior`."""

    plan: Plan

    def __call__(self, data: "Experiment") -> None:
        self.plan.kind.model(data, self.plan)

    def closed_form(self, data: "Experiment") -> dict[str, Any]:
        """The posterior of each latent site for which that is known, as a SciPy distribution."""
        return (
            {} if self.plan.scale_prior is not None else self.plan.kind.closed_form(data, self.plan)
        )

    @property
    def __name__(self) -> str:
        return self.plan.kind.name

    def __repr__(self) -> str:
        options = (f", {name}={getattr(self.plan, name)!r}" for name in self.plan.chosen)
        return f"prior({self.plan.kind.name!r}{''.join(options)})"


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
    plan = choose(name, Plan(alpha=alpha, beta=beta, scale_prior=scale_prior))
    if not plan.kind.has_model():
        have = ", ".join(name for name, kind in CALIBRATIONS.items() if kind.has_model())
        raise ValueError(f"{name!r} is a bound with no model behind it. These have one: {have}.")
    return BuiltIn(plan)


def choose(calibration: str | Prior | Calibration | None, plan: Plan | None = None) -> Plan:
    """The checked plan for a user's ``calibration`` argument, which must take every option given.

    A ready calibration brings its method, steps and null space as defaults. One that needs a
    positive definite A makes CG the default, even for a traced A.
    """
    plan = plan or Plan()
    if isinstance(calibration, Calibration):
        plan = _reusing(calibration, plan)
    else:
        plan = _new(calibration, plan)
    plan = plan._replace(norm=(plan.ready or plan.kind).norm_spec)
    if plan.kind.needs_definite:
        return plan._replace(spec=plan.spec.or_else(MethodSpec("cg")))
    return plan


def in_norm(
    plan: Plan, norm: NormLike | None, outputs: MatrixLike | None, n: int | None, A: object = None
) -> Plan:
    """A chosen plan with the user's ``norm`` or ``outputs``, which its calibration must serve."""
    plan.norm.require_unchanged()
    if (asked := NormSpec.read(norm, outputs, n, A)) is None:
        return plan
    if plan.ready:
        plan.ready.norm_spec.require_same(asked)
        return plan
    if not plan.kind.serves(asked):
        able = ", ".join(name for name, kind in CALIBRATIONS.items() if kind.serves(asked))
        raise ValueError(
            f"The calibration {plan.name!r} takes no norm {asked.label}. These do: {able}."
        )
    if asked.name == "weighted" and asked.matrix and plan.kind is not Bare:
        SquareRoot.of(asked.matrix)  # which refuses an M that is not positive definite
    return plan._replace(norm=asked)


def _reusing(ready: Calibration, plan: Plan) -> Plan:
    if extra := [x for x in plan.chosen if (x, plan.k) != ("k", ready.k)]:
        raise ValueError(f"{extra[0]} cannot change a ready calibration. Pass it to calibrate.")
    spec = plan.spec.or_else(MethodSpec(steps=ready.steps, nullspace=ready.nullspace))
    if ready.spec and spec.method in (None, ready.spec.method):
        spec = spec.or_else(ready.spec)
    return plan.checked()._replace(
        spec=spec, kind=type(ready), name=ready.name, ready=ready, k=ready.k
    )


def _new(calibration: str | Prior | None, plan: Plan) -> Plan:
    if calibration is None:
        plan = plan._replace(kind=Bare, name=Bare.name)
    elif isinstance(calibration, BuiltIn):
        own = calibration.plan
        if twice := [name for name in own.chosen if name in plan.chosen]:
            raise ValueError(f"{twice[0]} is given twice. Leave it to {calibration!r}.")
        plan = plan._replace(
            kind=own.kind, name=own.name, **{x: getattr(own, x) for x in own.chosen}
        )
    elif callable(calibration):
        plan = plan._replace(kind=Fitted, name=name_of(calibration), model=calibration)
    else:
        plan = plan._replace(kind=_named(calibration), name=calibration)
    if plan.sampler and not plan.runs_nuts:
        raise ValueError(
            f"The calibration {plan.name!r} has a closed form, so it takes no sampler."
        )
    for field in (plan := plan.checked()).chosen:
        if field not in (*plan.kind.accepts, "sampler"):
            takers = ", ".join(x for x, other in CALIBRATIONS.items() if field in other.accepts)
            raise ValueError(f"The calibration {plan.name!r} takes no {field}. These do: {takers}.")
    return plan


def model_of(plan: Plan) -> Prior | None:
    """The NumPyro model of a plan's calibration, if there is one."""
    return BuiltIn(plan) if plan.model is None and plan.kind.has_model() else plan.model


def _named(name: object) -> type[Calibration]:
    if not isinstance(name, str):
        raise TypeError(
            "calibration must be a name, a NumPyro model, the result of calibrate or None, not "
            f"{type(name).__name__}."
        )
    if name not in CALIBRATIONS:
        names = ", ".join(CALIBRATIONS)
        raise ValueError(
            f"Unknown calibration {name!r}. Choose from {names}, or None for no error bar."
        )
    return CALIBRATIONS[name]


def by_name(priors: Priors | None) -> dict[str, str | Prior]:
    """A user's list of priors, keyed by name. The default is all of ours."""
    if priors is None:
        return {name: name for name in CALIBRATIONS}
    if isinstance(priors, Mapping):
        named = dict(priors)
    else:
        priors = [priors] if isinstance(priors, str) or callable(priors) else list(priors)
        named = {choose(prior).name: prior for prior in priors}
        if any(named[choose(prior).name] != prior for prior in priors):
            raise ValueError("Two priors have one name. Pass a dict from names to priors.")
    if not named:
        raise ValueError("priors is empty. Name at least one, or leave it out.")
    if any(choose(prior).ready for prior in named.values()):
        raise TypeError("priors takes names and models, not the result of calibrate.")
    return named
