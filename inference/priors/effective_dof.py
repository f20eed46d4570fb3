"""The error fills ν directions, where ν is learnt from extra solves by NUTS."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from calsolve.inference.core.examples import Examples
from calsolve.inference.core.laws import Draws, ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.from_examples import FromExamples, per_column
from calsolve.linalg.norms import NORMS

if TYPE_CHECKING:
    from calsolve.models import Experiment


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class EffectiveDof(FromExamples):
    """A scaled χ² law for ‖e‖², with ν degrees of freedom. ``dof`` is ν's posterior median."""

    name: str = "effective_dof"
    accepts: ClassVar[tuple[str, ...]] = ("k", "solutions", "alpha", "beta", "scale_prior")
    needs_sampler: ClassVar[bool] = True
    other_norms: ClassVar[tuple[str, ...]] = NORMS
    default_k: ClassVar[int] = 8
    least_k: ClassVar[int] = 3

    dof: float | None = None

    @staticmethod
    def model(data: "Experiment", options: Options) -> None:
        from calsolve.models.effective_dof import of_experiment

        of_experiment(data, options.prior_on_scale)

    @classmethod
    def learn_from(cls, examples: Examples, options: Options) -> Self:
        from calsolve import models
        from calsolve.inference.mcmc import scale as sampled

        sizes: list[int] = []
        fields = cls.observe(examples, options, lambda example: sizes.append(len(example.error)))
        if fields["problem"]:
            return cls(**fields, draws=fields["norms"])
        args = sampled.squares_of(fields["norms"]), float(max(sizes)), options.prior_on_scale
        draws, fields["problem"] = sampled.posterior(
            models.effective_dof, args, options.seed, options.sampler
        )
        s, dof = draws["s"], draws["dof"]
        norms = np.sqrt(s * sampled.chi2(dof, len(s), options.seed) / dof)
        return cls(**fields, draws=norms, dof=float(np.median(dof)))

    def error_bar(self, solved: Solved) -> ErrorBar:
        assert self.draws is not None
        return ErrorBar(Draws(per_column(self.draws, solved)))
