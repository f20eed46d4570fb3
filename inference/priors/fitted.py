"""A NumPyro model of the user's own: NUTS runs once, and each solve only draws from the model."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from calsolve.inference.core.examples import Examples
from calsolve.inference.core.laws import Draws, ErrorBar
from calsolve.inference.core.options import Options, Prior
from calsolve.inference.core.sampler import DEFAULT
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread
from calsolve.inference.priors.envelope import OUTSIDE_FAMILY, Envelope, features_of
from calsolve.inference.priors.from_features import FromFeatures
from calsolve.linalg.tracing import refuted, require_concrete, xp
from calsolve.linalg.vectors import Values

if TYPE_CHECKING:
    from calsolve.inference.priors.predictor import Predictor

_UNEXPLAINED = (
    "few of its draws explain what this solve shows. The solve is unlike the examples, or the "
    "model has too many latent numbers for each solve."
)


def name_of(model: Prior) -> str:
    """The name of a user's model, which may be a function, a partial or an object."""
    return str(getattr(getattr(model, "func", model), "__name__", type(model).__name__))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fitted(FromFeatures):
    """A calibration by the user's own model.

    ``samples`` holds the posterior draws of the latent sites that all solves share. ``shape`` holds
    the sizes of its data and their names, and ``checksum`` the model's density on made-up data of
    that shape. By those a saved calibration knows its model, which it does not hold.
    """

    name: str = "model"
    assumption: ClassVar[str] = f"the model is right, and {FromFeatures.assumption}"
    accepts: ClassVar[tuple[str, ...]] = ("k", "solutions", "features", "modes")
    needs_sampler: ClassVar[bool] = True

    function: Prior | None = None
    samples: dict[str, Values]
    shape: list[Any]
    checksum: float
    features: Values | None
    """The examples' features, if the model's predictions depend on what a solve shows."""

    @classmethod
    def learn_from(cls, examples: Examples, options: Options) -> Self:
        from calsolve.inference.mcmc import coupling, made_up, prediction, sites
        from calsolve.inference.mcmc.layout import Layout, describe_peek, peeking_sites
        from calsolve.inference.priors import tables

        model, rows = options.model, []
        assert model is not None
        fields = cls.observe(examples, options, lambda x: rows.append(tables.rows_of(x)))
        require_concrete(
            rows, "NUTS cannot run inside jit, vmap or grad. Call calibrate beforehand."
        )
        data = tables.of_examples(examples, options.seed, rows, options.modes)
        samples = {}
        layout = Layout.of(model, data)
        if layout.target == "error" and options.norm.name != "euclidean":
            data = tables.in_euclidean_norm(examples, options.seed, rows, options.modes)
        if layout.target in peeking_sites(model, data):
            fields["problem"] = f"No error bar. {describe_peek([layout.target])}"
        if layout.shared and not fields["problem"]:
            settings = DEFAULT.updated(options.sampler)
            chains = prediction.posterior(model, data, layout, options.seed, settings)
            if complaint := prediction.complaint(name_of(model), chains):
                fields["problem"] = f"No error bar. {complaint}"
            samples = sites.flat(prediction.shared(layout, chains))
        shape = made_up.shape_of(data)
        reads_solve = samples and made_up.reads_solve(model, samples, shape)
        learnt = cls(
            **fields,
            name=name_of(model),
            function=model,
            samples=samples,
            shape=shape,
            checksum=made_up.checksum(model, samples, shape),
            features=data.features if reads_solve else None,
        )
        if not learnt.problem:
            _ = learnt._predictor  # so that a fault in the model shows now
            _ = learnt._param_notes
            if names := coupling.coupled_sites(model, samples, data):
                warnings.warn(coupling.describe_coupling(names), stacklevel=2)
        return learnt

    def with_model(self, model: Prior) -> Self:
        """A loaded calibration, given its model again."""
        from calsolve.inference.mcmc import made_up

        if not callable(model):
            raise TypeError(f"model must be the function itself, not {type(model).__name__}.")
        checksum = made_up.checksum(model, self.samples, self.shape)
        if not np.isclose(checksum, self.checksum, rtol=1e-8, atol=1e-8, equal_nan=True):
            raise ValueError(
                f"This calibration was made with the model {self.name!r}, and {name_of(model)!r} "
                "is another one, or has changed since. Pass that model, or calibrate again."
            )
        return replace(self, function=model)

    def require_whole(self) -> None:
        super().require_whole()
        if self.function is None:
            raise ValueError(
                f"This calibration needs its model {self.name!r}, since a file holds no code. Pass "
                f"it: load(path, model={self.name}), or --model FILE.py:{self.name} on the "
                "command line."
            )

    @cached_property
    def _predictor(self) -> "Predictor":
        from calsolve.inference.priors.predictor import Predictor

        self.require_whole()
        assert self.function is not None
        return Predictor(self.function, self.samples, self.seed, self.shape, self.norm)

    @cached_property
    def _param_notes(self) -> tuple[str, ...]:
        if self.function is None or self.problem:
            return ()
        from calsolve.inference.mcmc import made_up

        return made_up.param_notes(self.function, self.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in self.__dict__.items() if name != "_predictor"}

    def error_bar(self, solved: Solved) -> ErrorBar:
        if self.problem:
            return ErrorBar(Draws(np.ones((1, *solved.b.shape[1:]))))
        found, shape = [self._predictor.predict(x) for x in solved.columns()], solved.b.shape[1:]
        sizes = xp.stack([one.sizes for one in found], -1).reshape(-1, *shape)
        valid = ~xp.isnan(sizes).any(axis=0)
        if refuted(valid):
            problem = (
                f"The model {self.name!r} predicts NaN for this solve, so there is no error bar."
            )
            return ErrorBar(Draws(sizes), valid=valid, problem=problem)
        explained = xp.stack([one.is_explained for one in found]).reshape(shape)
        # A model with no latent site for each solve would give all unlike solves one interval.
        adapts = not self.scope.is_family and self._predictor.forecast.dimension > 0
        valid = valid & (explained | adapts)
        if refuted(explained):
            verdict = "The model is extrapolating" if adapts else "No error bar from the model"
            return ErrorBar(Draws(sizes), valid=valid, problem=f"{verdict}: {_UNEXPLAINED}")
        inside = self.features is None or Envelope.of(self.features).holds(features_of(solved))
        problem = f"The model is extrapolating: {OUTSIDE_FAMILY}"
        if self.scope.is_family:  # the user has said which systems belong, so refuse others
            valid, problem = valid & inside, f"No error bar: {OUTSIDE_FAMILY}"
        return ErrorBar(Draws(sizes), valid=valid, problem=problem if refuted(inside) else None)

    @property
    def notes(self) -> tuple[str, ...]:
        trusted = "If your closed_form replaced NUTS, it was taken on trust. validate checks it."
        notes = (*super().notes, *self._param_notes)
        return (*notes, trusted) if hasattr(self.function, "closed_form") else notes

    def spread(self, solved: Solved) -> Spread:
        return self._predictor.spread(solved) or super().spread(solved)
