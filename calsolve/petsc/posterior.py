"""The result for a KSP's answer: its error bar, its status and its notes."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from calsolve.inference.core.judgement import Ending, Evidence, Judgement, Status, judge
from calsolve.inference.solve.intervals import Intervals, Products
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators.scaling import light_ceiling
from calsolve.linalg.vectors import Values
from calsolve.petsc.calibration import Distributed, Reading
from calsolve.petsc.norms import DistributedNorm
from calsolve.petsc.operators import rows_of

Reason = PETSc.KSP.ConvergedReason
_FLAGS = {
    Reason.DIVERGED_MAX_IT: Flag.RUNNING,
    Reason.DIVERGED_INDEFINITE_MAT: Flag.INDEFINITE,
    Reason.DIVERGED_INDEFINITE_PC: Flag.INDEFINITE,
}
_ADVICE = {
    Status.MAX_STEPS: "The tolerance was not met. Raise max_it, or use a stronger preconditioner.",
    Status.STAGNATED: "The KSP ended by itself, before the tolerance on the error was met.",
    Status.INDEFINITE: "A or the preconditioner is not positive definite. Use MINRES or GMRES.",
    Status.BREAKDOWN: "The KSP diverged or broke down. Its getConvergedReason() says how.",
}
_INCONSISTENT = (
    "b is not consistent, so Ax = b has no solution: {:.2g} of its norm lies in the null space of "
    "Aᵀ. The error bar is for the rest of b. Mend the boundary data, or remove that part with "
    "NullSpace.remove."
)


@dataclass(frozen=True, eq=False, repr=False)
class KSPPosterior(Intervals):
    """The error bar for an answer in a PETSc ``Vec``. It is the same on every rank.

    Reading it needs no communication, so one rank may do that alone.

    Attributes:
        mean: The user's own ``Vec``. The error bar is for the values that it had at the time.
        calibration, residual_norm, steps: As for :class:`calsolve.Posterior`.
        products: The products with A: one for each step and those of our checks, and then those
            of the calibration.
    """

    _judgement: Judgement
    _outputs: "PETSc.Vec | None"
    calibration: Distributed
    mean: PETSc.Vec
    residual_norm: float
    steps: int
    products: Products

    @property
    def outputs(self) -> PETSc.Vec:
        """B times the answer, as a ``Vec``, for a call with ``outputs=B``."""
        if self._outputs is None:
            raise ValueError("This solve has no outputs. Pass outputs=B.")
        return self._outputs

    def __repr__(self) -> str:
        n, name = self.calibration.n, self.calibration.name
        head = f"Posterior(n={n}, status={self.status.value!r}, {name}, steps={self.steps})"
        return self._report(head, self.residual_norm)


def flag_of(reason: int, is_watched: bool) -> int:
    """Our flag for the reason with which a KSP ended by itself, perhaps in spite of our test."""
    if reason > 0:
        return Flag.STAGNATED if is_watched else Flag.TOLERANCE
    return _FLAGS.get(reason, Flag.BREAKDOWN)


def posterior_of(
    calibration: Distributed,
    reading: Reading,
    norm: DistributedNorm,
    b: PETSc.Vec,
    x: PETSc.Vec,
    stop: Stop,
    flag: int | None = None,
    remarks: tuple[str, ...] = (),
) -> KSPPosterior:
    """Judge an answer by its true residual. ``flag`` says how the KSP ended, if it ran."""
    system = norm.system
    own_b, own_x = rows_of(b), rows_of(x)
    with np.errstate(all="ignore"):  # a KSP that diverged leaves NaN, and gets no bar
        r = own_b - system.A.times(own_x)
        residual_norm = float(system.rows.norm(r))
        noise = system.A.noise_at(own_x)
        bar = reading.error_bar(own_b, own_x, r, noise)
        bar = bar._replace(
            valid=bar.valid & (calibration.problem is None) & (residual_norm < np.inf),
            problem=calibration.problem or bar.problem,
        )
        meets_residual = None
        if flag is not None and not stop.limits_error:
            stop = stop.replace(rtol=system.ksp.rtol)
            meets_residual = flag == Flag.TOLERANCE
        size = (
            norm.of(own_x) if norm.is_known and (stop.rtol or stop.error_rtol is not None) else None
        )
        share = system.inconsistency(own_b)
        if share:
            remarks = (_INCONSISTENT.format(share), *remarks)
        ending = Ending(
            flag or Flag.RUNNING,
            meets_residual,
            size,
            lambda status: remarks[0] if share else _ADVICE[status],
            is_mostly_penalty=stop.error_rtol is not None and _is_mostly_penalty(norm, own_x),
        )
        is_exact = calibration.systems.is_exact
        judgement = judge(
            Evidence(calibration, bar, stop, ending, is_exact, noise, norm.noise_at(own_x), remarks)
        )
    outputs = None
    if norm.name == "outputs" and norm.matrix:
        outputs = norm.matrix.mat.createVecLeft()
        outputs.setArray(norm.matrix.times(system.without(system.nullspace, own_x)))
    steps = 0 if flag is None else system.ksp.getIterationNumber()
    products = Products(steps + system.A.products, int(calibration.products))
    return KSPPosterior(judgement, outputs, calibration, x, residual_norm, steps, products)


def _is_mostly_penalty(norm: DistributedNorm, x: Values) -> bool:
    """Whether rows far heavier than the lightest make up nearly all of the energy norm of x."""
    if norm.name != "energy":
        return False
    A = norm.system.A
    sizes = A.row_sizes if A.diagonal is None else A.diagonal
    lightest = 1 / A.rows.max(1 / sizes[sizes > 0])
    ceiling = light_ceiling(sizes, lightest, A.rows.max)
    if A.rows.everywhere(sizes <= ceiling):
        return False
    return bool(norm.of(x) > 10 * norm.of(np.minimum(ceiling / sizes, 1) * x))
