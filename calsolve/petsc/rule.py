"""One run of a user's KSP, with the bound on its error as the test of convergence."""

import contextlib
import functools
from typing import Self, cast

import numpy as np
from petsc4py import PETSc

from calsolve.inference import seeds
from calsolve.inference.core.judgement import SOLVED_AGAIN, may_meet_error
from calsolve.inference.priors.probe_law import LAST_SHARE
from calsolve.linalg.methods.stop import LOOKS, Flag, Stop
from calsolve.linalg.spaces.space import Space
from calsolve.linalg.vectors import Values
from calsolve.petsc.calibration import Distributed, Reading
from calsolve.petsc.norms import DistributedNorm
from calsolve.petsc.operators import rows_of
from calsolve.petsc.posterior import KSPPosterior, Reason, flag_of, posterior_of
from calsolve.petsc.probes import DistributedProbes
from calsolve.petsc.request import Request

PATIENCE = 25
"""If the bound does not halve in this many steps, the rule asks whether rounding is the cause."""


HIDDEN_ITERATES = ("fbcgs", "fbcgsr", "pipebcgs", "qmrcgs")
"""Types of KSP whose ``buildSolution`` does not give the iterate."""


def require_iterates(ksp: PETSc.KSP) -> None:
    """Refuse a KSP whose iterate the rule cannot read."""
    kind, pc = ksp.getType(), ksp.getPC().getType()
    if kind in HIDDEN_ITERATES or pc == "eisenstat":
        raise ValueError(
            f"A KSP of type {kind!r} with the preconditioner {pc!r} does not show its iterate, so "
            "it cannot stop on the error. Use 'bcgs' in place of its variants and 'sor' in place "
            "of 'eisenstat', or call certify afterwards."
        )


def require_whole_iterate(ksp: PETSc.KSP, stop: Stop) -> None:
    """Refuse ``error_rtol`` where the KSP iterates on a correction. Call it outside a solve."""
    is_shifted = ksp.getPC().getType() == "bddc" and ksp.getInitialGuessNonzero()
    if is_shifted and stop.error_rtol is not None:
        raise ValueError(
            "From a nonzero guess, BDDC solves for a correction and hides the size of the "
            "solution, which error_rtol needs. Use error_tol, or start from zero."
        )


class KSPRun(contextlib.AbstractContextManager["KSPRun"]):
    """Follows one solve, for as long as its context lasts. ``test`` is its convergence test.

    Attributes:
        decides: Whether there is a bound to stop on. If not, the KSP's own test ends the solve.
    """

    def __init__(self, request: Request, calibration: Distributed, norm: DistributedNorm) -> None:
        stop = request.stop
        if stop.error_rtol is not None:
            norm.require_matrix()
        self.decides = stop.limits_error and not calibration.problem
        self._request = request
        self._calibration = calibration
        self._norm = norm
        self._ksp = norm.system.ksp
        self._reading = calibration.reading(norm.system, stop)
        self._stop = stop.replace(gauge=self._reading.gauge, floor=-1.0)
        self._flag = Flag.RUNNING
        self._alert = stop.first_alert(0.0)
        self._first_size = 1.0
        self._earlier_bound = np.inf
        self._next_doubt = 0
        self._last_steps = -1
        self._iterate: PETSc.Vec | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reading.close()
        if self._iterate is not None:
            self._iterate.destroy()

    def _solution(self) -> Values:
        """The iterate. GMRES has none until it is asked."""
        if self._iterate is None:
            self._iterate = self._ksp.getSolution().duplicate()
        return rows_of(self._ksp.buildSolution(self._iterate))

    def test(self, steps: int, size: float) -> int | None:
        """The ``test`` of :func:`native.watching`. ``size`` is the KSP's residual norm."""
        if not self.decides:
            return None
        ksp = self._ksp
        if steps == 0:
            self._first_size = size or 1.0
        self._reading.after_step(steps, size)
        read = functools.cache(self._reading.read)
        look = self._look_for(steps)
        self._flag, self._alert = self._stop.verdict(
            Space(), look, size / self._first_size, read, self._x_size, self._alert
        )
        is_due = self._reading.gauge.is_due(look) and steps >= self._next_doubt
        if self._flag == Flag.RUNNING and is_due:
            self._next_doubt = steps + PATIENCE
            if self._has_hit_rounding(read()):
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

    def _look_for(self, steps: int) -> int:
        """The step to report to the stopping rule: a look that was just passed, or else ``steps``.

        Some types of KSP count several steps at a time, and would otherwise skip looks.
        """
        passed = int(LOOKS[np.searchsorted(LOOKS, steps, side="right") - 1])
        is_new = passed > self._last_steps
        self._last_steps = steps
        return passed if is_new else steps

    def _x_size(self) -> Values:
        return self._norm.of(self._solution())

    def _has_hit_rounding(self, reading: float) -> bool:
        bound, earlier = self._reading.gauge.bound(reading), self._earlier_bound
        self._earlier_bound = bound
        if not bound > earlier / 2:
            return False
        b, x = rows_of(self._ksp.getRhs()), self._solution()
        A = self._norm.system.A
        floor = self._reading.error_bar(b, x, b - A.times(x), A.noise_at(x)).floor
        reach = 10 * max(self._reading.gauge.gain, 1.0) * floor
        return bool(bound <= reach and reach > self._stop.error_limit(self._x_size))

    def finish(self, b: PETSc.Vec, x: PETSc.Vec) -> KSPPosterior:
        """The posterior. If it misses the tolerance after all, the KSP is marked as diverged."""
        system = self._norm.system
        if system.has_changed() and self._calibration.objection(system, self._norm):
            raise ValueError("A was changed during the solve, so there is no error bar for it.")
        flag = self._flag or flag_of(self._ksp.getConvergedReason(), self.decides)
        ready = self._request.ready
        remarks: tuple[str, ...] = ()
        if ready and ready is not self._calibration:
            remarks = (SOLVED_AGAIN.format(self._stop.confidence),)

        def judged_by(reading: Reading) -> KSPPosterior:
            return posterior_of(
                self._calibration, reading, self._norm, b, x, self._stop, flag, remarks
            )

        post = judged_by(self._reading)
        if self._deserves_new_probes(post) and (reading := self._new_reading()):
            post = judged_by(reading)
        if self.decides and post.status.ok and self._ksp.reason < 0:
            self._ksp.setConvergedReason(Reason.CONVERGED_ATOL)
        if self._stop.limits_error and not post.status.ok:
            self._refuse_transposed(rows_of(b), rows_of(x), post.residual_norm)
            # Some types end by a tolerance of their own. A trust region's end claims no accuracy.
            claims_accuracy = self._ksp.reason in (Reason.CONVERGED_RTOL, Reason.CONVERGED_ATOL)
            if flag == Flag.TOLERANCE or claims_accuracy:
                self._ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
        return post

    def _deserves_new_probes(self, post: KSPPosterior) -> bool:
        """Whether a single look at new probes may show what the many looks could not."""
        if post.status.ok or not (self.decides and self._request.kind is DistributedProbes):
            return False
        size = None if self._stop.error_rtol is None else self._norm.of(rows_of(post.mean))
        return bool(may_meet_error(self._stop, post._bar, size))

    def _new_reading(self) -> Reading | None:
        """A reading of the last iterate by new probes, or ``None`` if they cannot be solved."""
        A = self._norm.system.A
        seed = seeds.derived(self._calibration.seed, "last iterate")
        new = self._request.learnt(self._norm, self._request.options._replace(k=None, seed=seed))
        A.products = int(new.products)  # they count as the solve's own
        if new.problem:
            return None
        return cast(DistributedProbes, new).reading(self._norm.system, self._stop, LAST_SHARE)

    def _refuse_transposed(self, b: Values, x: Values, residual_norm: float) -> None:
        """PETSc does not say that a solve is transposed, so that shows only in the answer."""
        A, rows = self._norm.system.A, self._norm.system.rows
        if A.has_transpose and rows.norm(b - A.transpose_times(x)) < residual_norm / 10:
            raise ValueError(
                "This was a solve with the transpose of A, whose error the rule cannot bound. Call "
                "solveTranspose outside the block, or give Aᵀ a KSP of its own."
            )
