"""Each solve has its own scale, log-normal across solves."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from scipy import special

from calsolve.inference import conjugate
from calsolve.inference.core.examples import Examples
from calsolve.inference.core.laws import Draws, ErrorBar, LogStudent
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.from_examples import FromExamples, per_column
from calsolve.linalg.norms import NORMS
from calsolve.linalg.tracing import xp

if TYPE_CHECKING:
    from calsolve.models import Experiment


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LogScale(FromExamples):
    """A Student law for the logarithm of the error's norm, fitted to those of the examples."""

    name: str = "log_scale"
    accepts: ClassVar[tuple[str, ...]] = ("k", "solutions", "scale_prior")
    other_norms: ClassVar[tuple[str, ...]] = NORMS
    default_k: ClassVar[int] = 5
    least_k: ClassVar[int] = 2

    @staticmethod
    def model(data: "Experiment", options: Options) -> None:
        from calsolve.models.log_scale import of_experiment

        of_experiment(data, options.prior_on_scale)

    @staticmethod
    def guide(data: "Experiment", options: Options) -> None:
        import numpyro
        import numpyro.distributions as dist

        assert data.log_error is not None
        df, centre, width = conjugate.log_scale(2 * data.log_error)
        variance = dist.InverseGamma(df / 2, df / 2 * width**2 / (1 + 1 / data.count))
        law = dist.TransformedDistribution(variance, dist.transforms.PowerTransform(0.5))
        spread = numpyro.sample("spread", law)
        numpyro.sample("s", dist.LogNormal(centre, spread / np.sqrt(data.count)))

    @classmethod
    def learn_from(cls, examples: Examples, options: Options) -> Self:
        fields = cls.observe(examples, options)
        if options.scale_prior is not None and not fields["problem"]:
            from calsolve import models
            from calsolve.inference.mcmc import scale as sampled

            args = np.log(sampled.squares_of(fields["norms"])), options.scale_prior
            draws, fields["problem"] = sampled.posterior(
                models.log_scale, args, options.seed, options.sampler
            )
            noise = special.ndtri(sampled.levels(len(draws["s"]), options.seed))
            fields["draws"] = np.sqrt(draws["s"]) * np.exp(draws["spread"] * noise / 2)
        return cls(**fields)

    def error_bar(self, solved: Solved) -> ErrorBar:
        if self.draws is not None:
            return ErrorBar(Draws(per_column(self.draws, solved)))
        df, centre, width = conjugate.log_scale(xp.log(xp.maximum(self.norms, 1e-300)))
        median, width = per_column(xp.exp(centre), solved), per_column(width, solved)
        return ErrorBar(LogStudent(median, width, per_column(df, solved)))
