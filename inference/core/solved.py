"""A finished solve, and what its true residual says about how it ended."""

import enum
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calsolve.inference.core.plan import FeatureFunction
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.refinement import at_rounding_level
from calsolve.linalg.methods.solver import Run
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.monitors.features import features
from calsolve.linalg.norm_spec import EUCLIDEAN, NormSpec
from calsolve.linalg.norms import Norm
from calsolve.linalg.projection import Projection
from calsolve.linalg.tracing import constant, is_traced, map_arrays, refuted, xp
from calsolve.linalg.vectors import Mask, Values


class Status(enum.StrEnum):
    """How a solve ended, from best to worst. A member equals its string."""

    CONVERGED = "converged"
    TRUNCATED = "truncated"
    TRACED = "traced"
    UNCERTIFIED = "uncertified"
    MAX_STEPS = "max_steps"
    ROUNDING_FLOOR = "rounding_floor"
    STAGNATED = "stagnated"
    INDEFINITE = "indefinite"
    BREAKDOWN = "breakdown"

    @property
    def ok(self) -> bool:
        """Whether the solve did what was asked, and has an error bar."""
        return self in (Status.CONVERGED, Status.TRUNCATED, Status.TRACED)


ADVICE = {
    Status.MAX_STEPS: "The tolerance was not met. Raise steps, or use a preconditioner.",
    Status.ROUNDING_FLOOR: (
        "Rounding keeps the solve from the accuracy asked for. Loosen the tolerance."
    ),
    Status.STAGNATED: (
        "The residual stopped falling. A may be singular, and need a nullspace. If it is not, use "
        "a preconditioner, or for GMRES a larger restart."
    ),
    Status.INDEFINITE: (
        "A or the preconditioner is not positive definite. Use method='minres' or 'gmres'."
    ),
    Status.BREAKDOWN: (
        "The iteration diverged or broke down. A may be singular; if it is not, use a "
        "preconditioner or method='gmres'."
    ),
}

_FAILURES = {
    Flag.STAGNATED: Status.STAGNATED,
    Flag.INDEFINITE: Status.INDEFINITE,
    Flag.BREAKDOWN: Status.BREAKDOWN,
}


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
        """That norm, for this matrix."""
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

    def columns(self) -> list["Solved"]:
        """One solve per right-hand side."""
        if self.b.ndim == 1:
            return [self]

        def column(i: int) -> Solved:
            arrays = self.b, self.x0, self.run, self.user_features
            b, x0, run, own = map_arrays(lambda leaf: leaf[..., i], arrays)
            return Solved(self.method, b, x0, self.cap, run, own, self.norm_spec)

        return [column(i) for i in range(self.b.shape[1])]

    @property
    def correction(self) -> Values:
        """x̃ − x₀."""
        return self.run.x if self.x0 is None else self.run.x - self.x0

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
        r = self.b if self.x0 is None else self.b - self.method.matrix.times(self.x0)
        return self.method.projection(r, int(self.steps))

    @cached_property
    def at_rounding_level(self) -> Values:
        """Whether each column is solved as well as rounding allows."""
        return at_rounding_level(self.method.matrix, self.b, self.run)

    @property
    def is_solved(self) -> bool:
        """Whether every column is known to be at rounding level."""
        return not self.traced and bool(np.all(self.at_rounding_level))

    def statuses(self, met: Values | None) -> list[Status]:
        """One status per column. ``met`` says which columns meet the tolerance, if there is one."""
        solved = self.at_rounding_level
        done = solved if met is None else np.broadcast_to(met, np.shape(solved))

        columns = zip(*map(np.ravel, (done, solved, self.run.flag)), strict=True)
        return [status_of(*column, has_tolerance=met is not None) for column in columns]


def status_of(done: bool, solved: bool, flag: int, *, has_tolerance: bool) -> Status:
    """That of a column that is ``done`` as asked, ``solved`` to rounding level, or neither."""
    if done:
        return Status.CONVERGED
    if solved or flag in (Flag.SOLVED, Flag.TOLERANCE):
        return Status.ROUNDING_FLOOR
    return _FAILURES.get(int(flag), Status.MAX_STEPS if has_tolerance else Status.TRUNCATED)


def worst(statuses: list[Status], has_bar: Mask, limits_error: bool) -> Status:
    """The status of a whole solve, from those of its columns and the verdict on its error bar.

    With no bar, a tolerance on the error cannot be met, and steps or rounding are not to blame.
    """
    if refuted(has_bar):
        blameless = (Status.MAX_STEPS, Status.ROUNDING_FLOOR) if limits_error else ()
        statuses = [Status.UNCERTIFIED, *(x for x in statuses if x not in blameless)]
    return max(statuses, key=list(Status).index)


def _call_features(function: FeatureFunction, A: object, b: Values) -> Values:
    try:
        values = function(A, b.copy())
    except TypeError as error:  # of which JAX's errors about tracers are a kind
        if not is_traced(A, b):
            raise
        raise TypeError(
            "features(A, b) fails inside jit, vmap or grad. Write it with jax.numpy."
        ) from error
    return checks.real_array("features(A, b)", values).ravel()
