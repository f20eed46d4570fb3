"""When a run ends, and why."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calsolve.linalg import checks
from calsolve.linalg.methods.watching import Reporter
from calsolve.linalg.norms import Norm
from calsolve.linalg.pytree import Node, static
from calsolve.linalg.spaces.scalars import Scalar, any_column, hypot, where
from calsolve.linalg.spaces.space import Space
from calsolve.linalg.tracing import constant, xp
from calsolve.linalg.vectors import Values

DIVERGED = 1e50
"""Residuals start near 1. CG's can grow by the root of A's condition number, which for rows of very
different size is huge even where a preconditioner makes the solve easy."""
CONFIDENCE = 0.95
"""The default chance that a tolerance on the error is met."""
LOOKS = np.unique(np.outer(2 ** np.arange(16), np.arange(33)))
"""The steps after which a run looks at its probes: each one up to 32, every second one up to 64,
every fourth up to 128, and so on to 2²⁰. The bound holds at all of them together, which is why
they are few and fixed in advance."""
_LOOKS = frozenset(LOOKS.tolist())


class Flag:
    """Why a method stopped, in its own view. These are plain integers, which JAX can hold.

    It is RUNNING until it meets its TOLERANCE, or has SOLVED the system to rounding level. It fails
    if the residual has STAGNATED, if A or M proves INDEFINITE, or by a BREAKDOWN of its recurrence.
    """

    RUNNING, TOLERANCE, SOLVED, STAGNATED, INDEFINITE, BREAKDOWN = range(6)


class Gauge(Node):
    """How a run bounds its error: as gain · √(offset² + reading²).

    The reading is ‖probes @ r‖, for probes shaped (k, n), and is taken at the ``LOOKS``. Without
    probes it is the bound of the run's monitor, and is taken at every step.
    """

    gain: Scalar = 1.0
    probes: Values | None = None
    offset: Scalar = None

    def bound(self, reading: Scalar) -> Scalar:
        """The bound on the error that this reading gives."""
        return self.gain * (reading if self.offset is None else hypot(self.offset, reading))

    def is_due(self, steps: Scalar) -> Scalar:
        """Whether it is read after so many steps."""
        if self.probes is None:
            return True
        return steps in _LOOKS if type(steps) is int else xp.isin(steps, LOOKS)


class Stop(Node):
    """When a run ends: after ``steps``, or once both the residual and the error are small enough.

    Attributes:
        rtol, atol: The residual must satisfy ‖r‖ ≤ max(rtol ‖b‖, atol).
        error_tol, error_rtol: The error must satisfy ‖e‖ ≤ max(error_tol, error_rtol ‖x*‖).
        gauge, norm: The calibration's bound on ‖e‖, and the norm that it is in.
        floor: The ‖r‖ at which the system counts as solved, by default 2ε‖b‖.
        origin: The vector to which the method's iterate is added, such as the starting guess.
        taken: The steps of earlier segments, which count towards the ``LOOKS``.
        reporter: What is told of each step. Only a run on the host can have one.
        confidence: The level of the bound that must meet the tolerance on the error.
    """

    steps: Scalar
    rtol: Scalar = None
    atol: Scalar = None
    error_tol: Scalar = None
    error_rtol: Scalar = None
    gauge: Gauge | None = None
    norm: Norm = Norm()
    floor: Scalar = None
    origin: Values | None = None
    taken: Scalar = 0
    confidence: float = CONFIDENCE
    reporter: Reporter | None = static(default=None)

    @staticmethod
    def of(steps: int, confidence: float = CONFIDENCE, **tolerances: float | None) -> "Stop":
        """A user's tolerances, checked. A residual tolerance of 0 counts as none."""
        given = {x: checks.non_negative(x, y) for x, y in tolerances.items() if y is not None}
        kept: dict[str, Any] = {x: y for x, y in given.items() if y or x.startswith("error")}
        return Stop(steps, confidence=checks.confidence(confidence), **kept)

    @property
    def limits_error(self) -> bool:
        """Whether there is a tolerance on the error."""
        return not (self.error_tol is self.error_rtol is None)

    @property
    def has_tolerance(self) -> bool:
        """Whether anything but the count of steps is asked for."""
        return self.limits_error or not (self.rtol is self.atol is None)

    @property
    def has_callback(self) -> bool:
        """Whether a user's function is to see each step."""
        return self.reporter is not None and self.reporter.callback is not None

    def halved(self) -> "Stop":
        """The same with each tolerance half as large."""
        names = "rtol", "atol", "error_tol", "error_rtol"
        return self.replace(**{name: x / 2 for name in names if (x := getattr(self, name))})

    def residual_limit(self, b_norm: Values) -> Scalar:
        """The largest ‖r‖ allowed, or ``None`` if any will do."""
        if self.rtol is None:
            return self.atol
        return xp.maximum(self.rtol * b_norm, 0.0 if self.atol is None else self.atol)

    def error_limit(self, x_size: Callable[[], Scalar]) -> Scalar:
        """The largest bound on ‖e‖ allowed, given a function for the iterate's norm ‖x‖.

        ‖x*‖ is at least ‖x‖ − ‖e‖, so a bound below τ‖x‖/(1 + τ) is below τ‖x*‖.
        """
        if self.error_rtol is None:
            return self.error_tol
        limit = self.error_rtol / (1 + self.error_rtol) * x_size()
        return limit if self.error_tol is None else xp.maximum(limit, self.error_tol)

    def first_alert(self, size: Scalar) -> Scalar:
        """The ``alert`` with which a run starts, shaped like ``size``."""
        return None if self.error_rtol is None else constant(0 * size + np.inf)

    def verdict(
        self,
        space: Space,
        steps: Scalar,
        size: Scalar,
        reading: Callable[[], Scalar],
        x_size: Callable[[], Scalar],
        alert: Scalar,
    ) -> tuple[Scalar, Scalar]:
        """The flag for a residual of norm ``size`` after so many ``steps``, and the next ``alert``.

        The gauge's ``reading`` and the iterate's norm ``x_size`` are called only if they can
        decide. No bound above ``alert`` can meet ``error_rtol``, so ‖x‖ is needed only a few times
        in a run. ``run`` has by now folded ``rtol`` into ``atol``, and set ``floor``.
        """
        flag = where(size < DIVERGED, Flag.RUNNING, Flag.BREAKDOWN)
        flag = where(size <= self.floor, Flag.SOLVED, flag)
        if self.atol is None and not self.limits_error:
            return flag, alert
        met = True if self.atol is None else size <= self.atol
        if self.limits_error and (gauge := self.gauge):

            def look(before: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
                is_due, alert = before
                bound = constant(gauge.bound(reading()))
                limit = self.error_tol
                if self.error_rtol is not None:
                    limit, alert = self._relative(space, bound, x_size, alert)
                return is_due & (bound <= limit), alert

            is_due = met & gauge.is_due(self.taken + steps) & (size < np.inf)
            met, alert = space.when(any_column(space.active & is_due), look, (is_due, alert))
        return where(met, Flag.TOLERANCE, flag), alert

    def _relative(
        self, space: Space, bound: Scalar, x_size: Callable[[], Scalar], alert: Scalar
    ) -> tuple[Scalar, Scalar]:
        def measure(_: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            size = space.scalar(constant(x_size()))
            return space.scalar(self.error_limit(lambda: size)), self.error_rtol * (size + bound)

        is_near = any_column(space.active & (bound <= alert) & (bound < np.inf))
        unmeasured = self.error_limit(lambda: xp.zeros_like(bound))
        return space.when(is_near, measure, (space.scalar(unmeasured), alert))

    def report(
        self,
        steps: Scalar,
        size: Scalar,
        reading: Callable[[], Scalar],
        iterate: Callable[[], Values],
    ) -> None:
        """Tell the reporter of a step."""
        assert self.reporter is not None
        steps = self.taken + steps
        bound = None
        if self.has_callback and (gauge := self.gauge) and gauge.is_due(steps):
            bound = gauge.bound(reading())
        self.reporter.report(steps, size, bound, iterate)

    def size_of(self, iterate: Values) -> Values:
        """The norm of the answer for which a method's iterate stands."""
        return self.norm.of(iterate if self.origin is None else self.origin + iterate)
