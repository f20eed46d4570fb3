"""What the calibrations that read a solve's features share: the user may add some."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from calsolve.inference.core.examples import Example, Examples
from calsolve.inference.core.options import FeatureFunction, Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.from_examples import FromExamples, Visitor
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.norms import NORMS
from calsolve.linalg.tracing import refuted

LEAST_SIZE = 1e-3
"""A smaller change in a feature is taken for rounding."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FromFeatures(FromExamples):
    """A calibration that predicts the error from a solve's features.

    ``feature_function`` is the user's ``features``, which gives ``user_features`` numbers.
    """

    other_norms: ClassVar[tuple[str, ...]] = NORMS
    default_k: ClassVar[int] = 30

    user_features: int = 0
    feature_function: FeatureFunction | None = None

    @classmethod
    def prepare(cls, method: Method, k: int | None) -> Method:
        return method.observed()

    def remarks_on(self, solved: Solved) -> tuple[str, ...]:
        """None, since these models can read the residual, and check their features themselves."""
        return ()

    @classmethod
    def observe(cls, examples: Examples, options: Options, visit: Visitor = id) -> dict[str, Any]:
        peaks = []

        def measure(example: Example) -> None:
            if (own := example.solved.user_features) is not None:
                peaks.append(np.abs(own).max(axis=tuple(range(1, own.ndim))))
                _require_count(len(own), len(peaks[0]))
            visit(example)

        fields = super().observe(examples, options, measure)
        if not peaks:
            return fields
        peak = np.max(peaks, axis=0)
        if refuted(large := (peak == 0) | (peak >= LEAST_SIZE)):
            raise ValueError(
                f"features(A, b)[{large.argmin()}] is at most {peak[large.argmin()]:.2g} in size, "
                "so its changes would be taken for rounding. Return its logarithm."
            )
        return fields | {"user_features": len(peak), "feature_function": options.features}

    def add_features(self, solved: Solved, A: object) -> Solved:
        self.require_whole()
        solved = solved.with_features(self.feature_function, A)
        if solved.user_features is not None:
            _require_count(len(solved.user_features), self.user_features)
        return solved

    def with_features(self, function: FeatureFunction) -> Self:
        if not self.user_features:
            return super().with_features(function)
        return replace(self, feature_function=Options.of({"features": function}).features)

    def require_whole(self) -> None:
        super().require_whole()
        if self.user_features and self.feature_function is None:
            raise ValueError(
                "This calibration needs the function that gives its features, since a file holds "
                "no code. Pass it again: load(path, features=...)."
            )


def _require_count(count: int, expected: int) -> None:
    if count != expected:
        raise ValueError(
            f"features(A, b) gives {count} numbers here, but gave {expected} for the first example."
        )
