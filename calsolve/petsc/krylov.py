"""Solves of our own, on a second KSP that touches nothing of the user's."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from calsolve.linalg.methods import certificate
from calsolve.linalg.vectors import Values, VectorMap
from calsolve.petsc.operators import rows_of
from calsolve.petsc.partition import Partition

RESTART = 50
ROUND = 4 * RESTART
"""FGMRES gives up if this many steps take less than a tenth off its residual."""


class KrylovResult(NamedTuple):
    """A solution, its true residual's norm, PETSc's reason for ending, and the steps taken."""

    x: Values
    residual_norm: float
    reason: int
    steps: int


class _Shell:
    """A function as the context of a matrix or a preconditioner. It holds back its errors."""

    def __init__(self, function: VectorMap, errors: list[Exception]) -> None:
        self._function, self._errors = function, errors

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.setArray(self._function(x.array_r))
        except Exception as error:  # NaN makes the KSP return, where raising would wreck it
            self._errors.append(error)
            y.setArray(np.full(y.getLocalSize(), np.nan))

    apply = mult


class Krylov(NamedTuple):
    """A type of KSP, for an operator and a preconditioner that are functions of a rank's rows.

    Attributes:
        restart: GMRES's steps between restarts. If it is given, FGMRES never gives up early.
    """

    kind: str
    rows: Partition
    times: VectorMap
    precondition: VectorMap = lambda r: r
    restart: int | None = None

    def refine(self, b: Values, aim: float, limit: float, steps: int) -> KrylovResult:
        """Solve to the residual ``aim``, and go on from the true one while it exceeds ``limit``.

        A KSP's own norm of the residual may be a preconditioned one, or have drifted far too low.
        """
        found = self.solve(b, aim, steps)
        while found.reason > 0 and found.residual_norm > limit and found.steps < steps:
            more = self.solve(b - self.times(found.x), aim / 4, steps - found.steps)
            x = found.x + more.x
            size = float(self.rows.norm(b - self.times(x)))
            if not size < 0.9 * found.residual_norm:
                break
            found = KrylovResult(x, size, more.reason, found.steps + more.steps)
        return found

    def solve(self, b: Values, limit: float, steps: int) -> KrylovResult:
        """Solve from zero until the KSP takes ‖b − Ax‖ ≤ ``limit``, in at most ``steps``."""
        errors: list[Exception] = []
        sizes, comm = (len(b), self.rows.n), self.rows.comm
        mat = PETSc.Mat().createPython((sizes, sizes), _Shell(self.times, errors), comm)
        ksp, (x, rhs) = PETSc.KSP().create(comm), mat.setUp().createVecs()
        ksp.setOperators(mat)
        ksp.setType(self.kind)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Shell(self.precondition, errors))
        ksp.setGMRESRestart(self.restart or RESTART)
        if self.kind in ("cg", "fgmres"):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setTolerances(0.0, limit, 1e50, steps)
        else:
            ksp.setTolerances(limit / max(self.rows.norm(b), 2 * limit), 0.0, 1e50, steps)
        if self.kind == "fgmres" and self.restart is None:
            ksp.addConvergenceTest(_stagnation, ([np.inf],))
        rhs.setArray(b)
        ksp.solve(rhs, x)
        solution = rows_of(x)
        ending = ksp.getConvergedReason(), ksp.getIterationNumber()
        for owned in (ksp, mat, x, rhs):
            owned.destroy()
        if errors:
            raise errors[0]
        size = float(self.rows.norm(b - self.times(solution)))
        return KrylovResult(solution, size if size < np.inf else np.inf, *ending)

    def certify(self, z: Values, risk: float, steps: int) -> tuple[float, float, KrylovResult]:
        """Lower bounds on the eigenvalues of MA and of A, each wrong with chance ``risk``.

        They come from one CG solve with the standard normal z, which is returned too.
        """
        rho: list[Values] = []
        curvature: list[Values] = []

        def noting(function: VectorMap, forms: list[Values]) -> VectorMap:
            """PETSc does not show CG's coefficients, but they follow from rᵀMr and pᵀAp."""

            def apply(v: Values) -> Values:
                forms.append(self.rows.dot(v, image := function(v)))
                return image

            return apply

        t = certificate.threshold(risk, z)
        watched = Krylov(
            "cg", self.rows, noting(self.times, curvature), noting(self.precondition, rho)
        )
        found = watched.solve(z, certificate.AIM * t, steps)
        taken = len(curvature) - 1  # the last product is that of the true residual
        if found.reason <= 0 or not all(x > 0 for x in (*rho[:taken], *curvature[:taken])):
            return 0.0, 0.0, found
        gamma = np.array(rho[:taken]) / np.array(curvature[:taken])
        delta = np.append(np.array(rho[1:taken]) / np.array(rho[: taken - 1]), 0.0)[:taken]
        size = max(found.residual_norm, certificate.AIM * t)
        of_product = certificate.first_crossing(gamma, delta, size / t)
        return of_product, certificate.from_solution(t, size, self.rows.norm(found.x)), found


def _stagnation(ksp: PETSc.KSP, steps: int, size: float, earlier: list[float]) -> int:
    if steps < ROUND * (len(earlier) - 1):
        return 0
    earlier.append(size)
    is_stuck = size > 0.9 * earlier[-2]
    return int(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN) if is_stuck else 0
