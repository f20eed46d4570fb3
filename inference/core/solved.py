"""A finished solve."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.options import FeatureFunction
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.refinement import at_rounding_level
from calsolve.linalg.methods.solver import Run
from calsolve.linalg.monitors.features import features
from calsolve.linalg.norm_spec import EUCLIDEAN, NormSpec
from calsolve.linalg.norms import Norm
from calsolve.linalg.projection import Projection
from calsolve.linalg.tracing import constant, is_traced, map_arrays, require_concrete, xp
from calsolve.linalg.vectors import Values, along_rows, divide, energy_norm, magnitude

Tree = TypeVar("Tree")


@dataclass(frozen=True, eq=False)
class Solved:
    """A method's run on b, shaped (n,) or (n, j). ``cap`` is the most steps that it could take.

    ``user_features`` holds what the user's ``features`` says of the system, shaped (p,) or (p, j).
    ``norm_spec`` is the norm in which its error is to be measured.
    """

    method: Method
    b: Values
    x0: Values | None
    cap: int
    run: Run
    user_features: Values | None = None
    norm_spec: NormSpec = EUCLIDEAN

    @property
    def norm(self) -> Norm:
        """The norm of the error, bound to this solve's matrix."""
        return self.norm_spec.on(self.method.matrix)

    @property
    def traced(self) -> bool:
        """Whether it ran inside ``jit``, ``vmap`` or ``grad``."""
        return is_traced(self.run)

    @property
    def steps(self) -> Values:
        """The steps of each column. A traced solve counts as having taken them all."""
        return np.full(self.b.shape[1:], self.cap) if self.traced else np.asarray(self.run.steps)

    @property
    def m(self) -> Values:
        """The dimension of each column's search space."""
        return np.asarray(self.method.solver.dimension(self.steps))

    @cached_property
    def lengths(self) -> Values:
        """For each column, the number of steps that its calibration must serve.

        The model is not used for a column that is solved to rounding level, so that one goes with
        the longest. The model must still be defined, which takes fewer steps than A's rank.
        """
        if self.traced or not self.method.spec.has_tolerance:
            return np.full(self.b.shape[1:], self.cap)
        longest = self.steps.max()
        if self.is_solved:
            longest = min(longest, self.method.matrix.rank - 1)
        return np.where(self.at_rounding_level, longest, self.steps)

    def columns(self) -> list["Solved"]:
        """One solve per right-hand side."""
        return [self] if self.b.ndim == 1 else [self._select(i) for i in range(self.b.shape[1])]

    def by_length(self) -> list["Solved"]:
        """The columns of each length together, shortest first, and with that length as ``cap``."""
        if self.method.spec.has_tolerance:
            require_concrete(
                self.run,
                "Inside jit, vmap or grad this calibration needs steps and no tolerance, since it "
                "must know the number of steps.",
            )
        lengths = np.unique(self.lengths)
        if len(lengths) == 1:
            return [self if lengths[0] == self.cap else replace(self, cap=int(lengths[0]))]
        return [self._select(np.flatnonzero(self.lengths == length)) for length in lengths]

    def joined(self, parts: list[Tree]) -> Tree:
        """One record of arrays for all columns, from one for each part of :meth:`by_length`."""
        if len(parts) == 1:
            return parts[0]
        places = np.argsort(np.argsort(self.lengths, kind="stable"))
        return map_arrays(lambda *leaves: np.concatenate(leaves, -1)[..., places], *parts)

    def _select(self, columns: int | Values) -> "Solved":
        arrays = self.b, self.x0, self.run, self.user_features
        b, x0, run, own = map_arrays(lambda leaf: leaf[..., columns], arrays)
        cap = int(self.lengths[columns].max())
        return Solved(self.method, b, x0, cap, run, own, self.norm_spec)

    @property
    def correction(self) -> Values:
        """x̃ − x₀, without the part of x₀ that lies in the null space."""
        return self.run.x if self.x0 is None else self.run.x - self.method.matrix.project(self.x0)

    @property
    def first_residual(self) -> Values:
        """b − Ax₀."""
        matrix = self.method.matrix
        return self.b if self.x0 is None else self.b - matrix.times(matrix.project(self.x0))

    @property
    def features(self) -> dict[str, Values]:
        """What the solve shows of its error at no cost, one value per column."""
        own = () if self.user_features is None else self.user_features
        shown = features(self.run.findings, self.run.residual_norm, self.correction)
        return shown | {f"user_{i}": values for i, values in enumerate(own)}

    def with_features(self, function: FeatureFunction | None, A: object) -> "Solved":
        """The same solve with ``function(A, b)`` for each column, where A is the user's object."""
        if function is None:
            return self
        rows = [_call_features(function, A, b) for b in self.b.reshape(len(self.b), -1).T]
        return replace(self, user_features=xp.stack(rows, -1).reshape(-1, *self.b.shape[1:]))

    def detached(self) -> "Solved":
        """The same solve, with no gradient to b or x₀."""
        b, x0, run = constant((self.b, self.x0, self.run))
        return Solved(self.method, b, x0, self.cap, run, None, self.norm_spec)

    def projection(self) -> Projection | None:
        """The last projection made on a single right-hand side, if it left any error."""
        if not (self.method.solver.is_projection and 0 < self.m < self.method.matrix.rank):
            return None
        return self.method.projection(self.first_residual, int(self.steps))

    @cached_property
    def at_rounding_level(self) -> Values:
        """Whether each column is solved as well as rounding allows."""
        return at_rounding_level(self.method.matrix, self.b, self.run)

    @cached_property
    def noise(self) -> float:
        """The relative error of the product of A with the iterate."""
        return self.method.matrix.noise_at(self.run.x)

    @property
    def is_solved(self) -> bool:
        """Whether every column is known to be at rounding level."""
        return not self.traced and bool(np.all(self.at_rounding_level))

    def joined_bars(self, bars: list[ErrorBar]) -> ErrorBar:
        """:meth:`joined` for error bars, which may hold one value for all their columns."""
        if len(bars) == 1:
            return bars[0]
        counts = np.unique(self.lengths, return_counts=True)[1]
        parts = [
            (bar.law, np.full(count, bar.floor), np.full(count, bar.valid))
            for bar, count in zip(bars, counts, strict=True)
        ]
        problems = (bar.problem for bar in bars if bar.problem)
        return ErrorBar(*self.joined(parts), next(problems, None))

    def least_energy_error(self, p: Values) -> Values:
        """A size that each column's error e certainly reaches in the A-norm, from any direction p.

        It is |pᴴr| / ‖p‖_A, by the Cauchy–Schwarz inequality for pᴴr = pᴴAe, less what rounding
        in the residual r can explain. The next steps of CG make the best p.
        """
        matrix = self.method.matrix
        x, b, r, p = constant((self.run.x, self.b, self.run.residual, p))
        p = p / magnitude(p)
        terms = along_rows(matrix.row_sizes, x) * xp.abs(x).max(axis=0) + xp.abs(b)
        doubt = 2 * self.noise * (xp.abs(p) * terms).sum(axis=0)
        reach = xp.maximum(xp.abs((p.conj() * r).sum(axis=0)) - doubt, 0.0)
        size = energy_norm(p, constant(matrix.times(p)))
        return divide(reach, size, size > 0)


def _call_features(function: FeatureFunction, A: object, b: Values) -> Values:
    try:
        values = function(A, b.copy())
    except TypeError as error:  # JAX's errors about tracers are TypeErrors
        if not is_traced(A, b):
            raise
        raise TypeError(
            "features(A, b) fails inside jit, vmap or grad. Write it with jax.numpy."
        ) from error
    return checks.real_array("features(A, b)", values).ravel()
