"""Showing each step of a run to the user's callback, or to a line of progress."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from calsolve.linalg.spaces.scalars import Scalar
from calsolve.linalg.vectors import Values

DISPLAY: ContextVar[Callable[[Scalar, Scalar], None] | None] = ContextVar("display", default=None)
"""While progress is shown: a function that every run tells its steps and its residual's norm."""


@dataclass
class Step:
    """What the ``callback`` of :func:`calsolve.solve` sees after a step.

    Attributes:
        step: The steps taken so far.
        residual_norm: ‖b − Ax‖, by the method's own recurrence.
        error_bound: The latest bound on the error, at the solve's ``confidence``. That of probes
            is renewed at each look. It is infinite if the calibration has none during a run.
        column: The right-hand side that is being solved for. Those of a block take turns.
    """

    step: int
    residual_norm: float
    error_bound: float
    column: int
    _iterate: Callable[[], Values] | None = field(repr=False, compare=False)

    @property
    def x(self) -> Values:
        """A copy of the iterate. It is formed when you ask, which must be during the callback."""
        if self._iterate is None:
            raise ValueError("The solve has moved on. Read x inside the callback, and keep that.")
        return self._iterate()


StepCallback: TypeAlias = Callable[[Step], object]


@dataclass(frozen=True, eq=False)
class Reporter:
    """Turns the steps of a run, which is scaled and starts at 0, into the user's terms.

    Attributes:
        callback: The user's function, or ``None`` if there is only the ``DISPLAY``.
        unit, origin: The answer is ``origin`` plus ``unit`` times the method's iterate.
        bounds: The latest bound for each column, which lasts from one segment to the next.
    """

    callback: StepCallback | None = None
    column: int = 0
    unit: Scalar = 1.0
    origin: Scalar = 0.0
    bounds: dict[int, float] = field(default_factory=dict)

    def report(
        self,
        steps: Scalar,
        size: Scalar,
        bound: Scalar,
        iterate: Callable[[], Values],
    ) -> None:
        """Show a step. ``bound`` is ``None`` if there is no new one."""
        if display := DISPLAY.get():
            display(steps, self.unit * size)
        if self.callback is None:
            return
        if bound is not None:
            self.bounds[self.column] = float(self.unit * bound)
        now = Step(
            int(steps),
            float(self.unit * size),
            self.bounds.get(self.column, np.inf),
            self.column,
            lambda: self.origin + self.unit * iterate(),
        )
        try:
            self.callback(now)
        finally:
            now._iterate = None
