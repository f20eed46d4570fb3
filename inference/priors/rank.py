"""The distribution-free bound: the j-th smallest of k errors exceeds a new one j times in k + 1."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

from calsolve.inference.core.examples import Examples
from calsolve.inference.core.laws import Draws, ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.from_examples import FromExamples, per_column
from calsolve.linalg.norms import NORMS
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import Values


class Ranks(Draws):
    """Order statistics, rounded outwards. A level that k errors cannot reach gives 0 or ∞."""

    def quantile(self, p: float) -> Values:
        place = round(p * (len(self.values) + 1), 9)
        edge = xp.zeros_like(self.values[:1])
        ordered = xp.concatenate([edge, xp.sort(self.values, axis=0), edge + math.inf])
        return ordered[math.floor(place) if p < 0.5 else math.ceil(place)]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Rank(FromExamples):
    """Intervals whose ends are order statistics of the examples' errors."""

    name: str = "rank"
    assumption: ClassVar[str] = (
        f"{FromExamples.assumption}; a 90% interval is unbounded unless k is at least 19"
    )
    accepts: ClassVar[tuple[str, ...]] = ("k", "solutions")
    other_norms: ClassVar[tuple[str, ...]] = NORMS
    default_k: ClassVar[int] = 19

    @classmethod
    def learn_from(cls, examples: Examples, options: Options) -> Self:
        return cls(**cls.observe(examples, options))

    def error_bar(self, solved: Solved) -> ErrorBar:
        return ErrorBar(Ranks(per_column(self.norms, solved)))
