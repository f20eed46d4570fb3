"""log ‖e‖ by regression on what a solve shows for free. It serves a family of systems."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from calsolve.inference import conjugate
from calsolve.inference.core.examples import Example, Examples
from calsolve.inference.core.laws import ErrorBar, LogStudent
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.envelope import OUTSIDE_FAMILY, Envelope, features_of
from calsolve.inference.priors.from_examples import per_column
from calsolve.inference.priors.from_features import FromFeatures
from calsolve.inference.priors.quantity import QuantityError, outputs
from calsolve.linalg.tracing import refuted, require_concrete, xp
from calsolve.linalg.types import VectorFunction
from calsolve.linalg.vectors import Values

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Regression(FromFeatures):
    """A Bayesian linear regression of log ‖e‖. ``features`` has one row for each example."""

    name: str = "regression"
    assumption: ClassVar[str] = "the system is drawn like those that it learnt from"
    accepts: ClassVar[tuple[str, ...]] = ("k", "solutions", "alpha", "beta", "quantity", "features")
    least_k: ClassVar[int] = 10

    features: Values
    alpha: float
    beta: float
    quantity_error: QuantityError | None = None
    function: VectorFunction | None = None

    @staticmethod
    def model(data: "Experiment", options: Options) -> None:
        from calsolve.models.regression import of_experiment

        of_experiment(data, options.prior_on_scale)

    @staticmethod
    def closed_form(data: "Experiment", options: Options) -> dict[str, Any]:
        assert data.log_error is not None
        fit = conjugate.regression(data.features, data.log_error, options.alpha, options.beta)
        return {"s": fit.scale.law}

    @staticmethod
    def guide(data: "Experiment", options: Options) -> None:
        import numpyro
        import numpyro.distributions as dist

        from calsolve.models.flat import FlatWeights

        assert data.log_error is not None
        fit = conjugate.regression(data.features, data.log_error, options.alpha, options.beta)
        s = numpyro.sample("s", dist.InverseGamma(fit.scale.alpha, fit.scale.beta))
        # In these coordinates the features are orthogonal, each with a mean square of 1.
        span = FlatWeights(data.features).support.base_constraint
        centre = fit.mean(data.features) @ data.features @ span.basis.T / data.count
        law = dist.Normal(centre, (s / data.count) ** 0.5).to_event(1)
        numpyro.sample("weights", dist.TransformedDistribution(law, dist.biject_to(span)))

    @classmethod
    def learn_from(cls, examples: Examples, options: Options) -> Self:
        rows, values, gaps, g = [], [], [], options.quantity

        def visit(example: Example) -> None:
            require_concrete(
                example.error,
                "'regression' cannot learn inside jit, vmap or grad. Calibrate beforehand.",
            )
            x = example.solved.run.x
            rows.append(np.atleast_2d(features_of(example.solved)))
            if g is not None:
                values.append(np.atleast_2d(outputs(g, x)))
                gaps.append(outputs(g, x + example.error) - values[-1])

        fields = cls.observe(examples, options, visit)
        features = np.concatenate(rows)
        learnt = cls(
            **fields, features=features, alpha=options.alpha, beta=options.beta, function=g
        )
        if not learnt.problem and learnt.posterior.scale.alpha <= 0:
            raise ValueError(
                f"'regression' needs more examples than features, but there are {len(features)} "
                f"for {features.shape[1]}. Add examples, or return fewer features."
            )
        if g is None or learnt.problem:
            return learnt
        return replace(learnt, quantity_error=QuantityError.learn(features, values, gaps))

    @cached_property
    def posterior(self) -> conjugate.LinearPosterior:
        """The regression of the examples' log errors on their features."""
        logs = np.log(np.maximum(self.norms, 1e-300))
        return conjugate.regression(self.features, logs, self.alpha, self.beta)

    @cached_property
    def _envelope(self) -> Envelope:
        return Envelope.of(self.features)

    def error_bar(self, solved: Solved) -> ErrorBar:
        features = features_of(solved)
        df, centre, width = self.posterior.predict(features)
        inside = self._envelope.holds(features)
        law = LogStudent(xp.exp(xp.minimum(centre, 700)), width, per_column(np.asarray(df), solved))
        return ErrorBar(
            law,
            valid=inside,
            problem=f"No error bar: {OUTSIDE_FAMILY}" if refuted(inside) else None,
        )

    def quantity(self, solved: Solved, bar: ErrorBar) -> "Distribution":
        if self.quantity_error is None:
            return super().quantity(solved, bar)
        if self.function is None:
            raise ValueError(
                "A file holds no code. Pass the function again: load(path, quantity=...)."
            )
        features = features_of(solved)
        # Under a tolerance, a short column got its bar from other examples than these.
        bar = bar._replace(valid=bar.valid & self._envelope.holds(features))
        return self.quantity_error.law(outputs(self.function, solved.run.x), features, bar)

    def with_quantity(self, function: VectorFunction) -> Self:
        if self.quantity_error is None:
            return super().with_quantity(function)
        return replace(self, function=function)
