"""One run of a user's KSP, with the bound on its error as the test of convergence."""

import contextlib
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.spaces.space import Space
from calsolve.linalg.vectors import Values
from calsolve.petsc.calibration import Distributed
from calsolve.petsc.norms import DistributedNorm
from calsolve.petsc.operators import rows_of
from calsolve.petsc.posterior import KSPPosterior, Reason, conclude, flag_of

PATIENCE = 25
"""If the bound does not halve in this many steps, the rule asks whether rounding is the cause."""


class KSPRun:
    """Follows one solve. If there is no bound to meet, the KSP's own test stays in place."""

    def __init__(self, calibration: Distributed, norm: DistributedNorm, stop: Stop) -> None:
        self._calibration, self._norm, self._ksp = calibration, norm, norm.system.ksp
        self._reading = calibration.reading(norm.system)
        self._stop = Stop(0) if calibration.problem else stop
        self._stop = self._stop.replace(gauge=self._reading.gauge, floor=-1.0)
        self._flag, self._alert = Flag.RUNNING, stop.first_alert(0.0)
        self._first_size, self._earlier_bound = 1.0, np.inf
        self._iterate: PETSc.Vec | None = None

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Put the rule in the KSP, and afterwards put back what was there."""
        with contextlib.ExitStack() as undo:
            undo.callback(self._reading.close)
            if self._stop.limits_error:
                if self._stop.error_rtol is not None:
                    self._norm.require_matrix()
                self._reading.prepare()
                undo.callback(
                    self._ksp.setConvergenceTest, *self._ksp.getConvergenceTest() or [None]
                )
                undo.callback(lambda: self._iterate is None or self._iterate.destroy())
                self._ksp.setConvergenceTest(self._test)
            yield

    def _solution(self) -> Values:
        """The iterate. GMRES has none until it is asked."""
        if self._iterate is None:
            self._iterate = self._ksp.getSolution().duplicate()
        return rows_of(self._ksp.buildSolution(self._iterate))

    def _test(self, ksp: PETSc.KSP, steps: int, size: float) -> int:
        """PETSc's convergence test. ``size`` is whichever norm of the residual the KSP uses."""
        if steps == 0:
            self._first_size = size or 1.0
        reading = self._reading.after_step(steps, size)
        self._flag, self._alert = self._stop.verdict(
            Space(), size / self._first_size, lambda: reading, self._x_size, self._alert
        )
        if self._flag == Flag.RUNNING and steps % PATIENCE == 0 and self._has_hit_rounding(reading):
            self._flag = Flag.SOLVED
        if self._flag == Flag.RUNNING:
            # GMRES gives up at a restart if its own norm has drifted from the residual's. The
            # restart itself mends that, and the rule does not rest on that norm, so hide it.
            if "gmres" in ksp.getType() and steps < ksp.max_it:
                ksp.setResidualNorm(0.0)
            return int(Reason.ITERATING)
        return int(
            Reason.CONVERGED_ATOL if self._flag == Flag.TOLERANCE else Reason.DIVERGED_BREAKDOWN
        )

    def _x_size(self) -> Values:
        return self._norm.of(self._solution())

    def _has_hit_rounding(self, reading: float) -> bool:
        bound, earlier = self._reading.gauge.bound(reading), self._earlier_bound
        self._earlier_bound = bound
        if not bound > earlier / 2:
            return False
        b, x = rows_of(self._ksp.getRhs()), self._solution()
        floor = self._reading.error_bar(b, x, b - self._norm.system.A.times(x)).floor
        return bool(bound <= 10 * floor and floor > self._stop.error_limit(self._x_size) / 10)

    def finish(self, b: PETSc.Vec, x: PETSc.Vec) -> KSPPosterior:
        """The result. If the true residual belies the rule, the KSP is told that it failed."""
        reason = self._ksp.getConvergedReason()
        flag = self._flag or flag_of(reason, self._stop)
        post = conclude(self._calibration, self._reading, self._norm, b, x, self._stop, flag)
        if self._stop.limits_error and reason > 0 and not post.status.ok:
            self._ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
        return post
