"""Σ₀ = VVᵀ + sP2, with s learnt from extra solves."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

from calsolve.inference import conjugate
from calsolve.inference.core.examples import Example, Examples
from calsolve.inference.core.laws import Draws, ErrorBar, GammaRatio
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread, even
from calsolve.inference.priors.from_examples import FromExamples, per_column
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.vectors import norm

if TYPE_CHECKING:
    from calsolve.models import Experiment


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class NullScale(FromExamples):
    """The paper's first prior. Each error is normal in q dimensions, with one common scale."""

    name: str = "null_scale"
    assumption: ClassVar[str] = (
        "the solution is drawn like the calibration solutions, and the error is spread evenly "
        "over n − m directions, which it is not for Krylov methods"
    )
    accepts: ClassVar[tuple[str, ...]] = ("k", "alpha", "beta", "point", "solutions", "scale_prior")

    q: int
    alpha: float
    beta: float
    point: str | None

    @staticmethod
    def model(data: "Experiment", options: Options) -> None:
        from calsolve.models.null_scale import of_experiment

        of_experiment(data, options.prior_on_scale)

    @staticmethod
    def closed_form(data: "Experiment", options: Options) -> dict[str, Any]:
        assert data.error is not None
        return {"s": conjugate.null_scale(data.error, data.m, options.alpha, options.beta).law}

    @classmethod
    def prepare(cls, method: Method, k: int | None) -> Method:
        return require_projection(method, cls.name)

    @classmethod
    def learn_from(cls, examples: Examples, options: Options) -> Self:
        dimensions: set[int] = set()

        def count_directions(example: Example) -> None:
            method, steps = example.solved.method, example.solved.cap
            dimensions.add(
                conjugate.degrees_of_freedom(
                    method.matrix.rank, int(method.solver.dimension(steps))
                )
            )

        fields = cls.observe(examples, options, count_directions)
        if len(dimensions) > 1:
            raise ValueError(f"{cls.name!r} needs systems of one size. Use 'regression'.")
        (q,) = dimensions
        if options.scale_prior is not None and not fields["problem"]:
            from calsolve.inference.mcmc import scale as sampled

            count, size = fields["k"] * q, norm(fields["norms"])
            bar = sampled.scale_bar(
                options.scale_prior, count, size, q, options.seed, options.sampler
            )
            fields.update(draws=cast(Draws, bar.law).values, problem=bar.problem)
        learnt = cls(
            **fields, q=int(q), alpha=options.alpha, beta=options.beta, point=options.point
        )
        if options.point is not None:
            learnt.scale.divisor(options.point)  # fail now, rather than at the first solve
        return learnt

    @property
    def scale(self) -> conjugate.ScalePosterior:
        """The posterior of s: an inverse-gamma law, with ``alpha`` and ``beta``."""
        if self.draws is not None:
            raise ValueError("With a scale_prior, s has no closed form. Use fit to get its draws.")
        return conjugate.update(self.alpha, self.beta, self.k * self.q, norm(self.norms))

    def error_bar(self, solved: Solved) -> ErrorBar:
        if self.draws is not None:
            return ErrorBar(Draws(per_column(self.draws, solved)))
        scale = self.scale._replace(root_beta=per_column(self.scale.root_beta, solved))
        return ErrorBar(GammaRatio.of(scale, self.q, self.point))

    def spread(self, solved: Solved) -> Spread:
        return even(solved)


def require_projection(method: Method, name: str) -> Method:
    """The method, if it projects on fewer than n directions, as the paper's priors need."""
    if not method.solver.is_projection:
        raise ValueError(
            f"{name!r} needs a projection method, and {method.solver.name!r} is not one. "
            "Use method='bicg' or 'gmres', or a calibration such as 'log_scale'."
        )
    if not method.spec.has_tolerance:
        conjugate.degrees_of_freedom(method.matrix.rank, int(method.solver.dimension(method.steps)))
    return method
