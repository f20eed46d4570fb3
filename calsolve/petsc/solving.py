"""The four public functions for PETSc."""

from __future__ import annotations  # so that help() shows the names of the aliases

import contextlib
import warnings
from collections.abc import Iterator

from petsc4py import PETSc

from calsolve.inference import seeds
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.judgement import require_use_for_confidence
from calsolve.linalg.methods.stop import CONFIDENCE
from calsolve.petsc import native
from calsolve.petsc.block import StoppingRule
from calsolve.petsc.norms import PetscNorm
from calsolve.petsc.posterior import KSPPosterior, posterior_of
from calsolve.petsc.request import Request
from calsolve.petsc.rule import KSPRun, require_iterates, require_whole_iterate


def calibrate(
    ksp: PETSc.KSP,
    calibration: str = "probes",
    *,
    k: int | None = None,
    seed: int = 0,
    norm: PetscNorm = None,
    outputs: PETSc.Mat | None = None,
    probe_steps: int | None = None,
    confidence: float = CONFIDENCE,
) -> Calibration:
    """Prepare error bars for any number of solves with this KSP's matrix.

    The work is done by a second KSP with your preconditioner, which is set up if it was not.
    Nothing else about your KSP changes. ``calsolve.save`` and ``calsolve.load`` take the result.

    Args:
        ksp: A KSP whose operators are set.
        calibration: "probes", which serves any system and costs about k solves; or "radau", which
            needs a positive definite matrix and preconditioner, and costs about one.
        k: The number of probes. The default is 8.
        seed: The seed of the random right-hand sides. They do not depend on the number of ranks.
        norm: "euclidean", "energy", or a symmetric positive definite ``Mat`` M for √(eᵀMe). The
            default is "euclidean" for "probes", and "energy" for "radau", which takes no M.
        outputs: A ``Mat`` B of any shape, to measure the error as ‖Be‖.
        probe_steps: The most steps of each solve. The default is the KSP's own limit, or 1,000.
        confidence: The highest that later solves will ask for.

    Returns:
        A calibration. If its solves failed, its ``problem`` says why, and it gives no error bar.
    """
    request = Request.of(
        ksp, calibration, norm, outputs, {"k": k, "probe_steps": probe_steps}, seed, confidence
    )
    if request.ready:
        raise TypeError("calibration must be a name. This one is ready: pass it to solve.")
    with request.open() as measure:
        learnt = request.calibration(measure)
    if learnt.problem:
        warnings.warn(learnt.problem, RuntimeWarning, stacklevel=2)
    return learnt


def certify(
    ksp: PETSc.KSP,
    b: PETSc.Vec,
    x: PETSc.Vec,
    *,
    calibration: str | Calibration | None = None,
    k: int | None = None,
    seed: int = 0,
    norm: PetscNorm = None,
    outputs: PETSc.Mat | None = None,
) -> KSPPosterior:
    """Put an error bar on an answer ``x`` that you already have. The KSP is not run.

    The arguments are those of :func:`solve`. With ready probes, ``x`` must not have been stopped
    on them. New ones are independent of those that the other functions draw from the same seed.
    """
    request = Request.of(ksp, calibration, norm, outputs, {"k": k}, seeds.derived(seed, "certify"))
    with request.open() as measure:
        measure.system.require_vector("b", b)
        measure.system.require_vector("x", x)
        learnt = request.calibration(measure)
        reading = learnt.reading(measure.system, request.stop)
        return posterior_of(learnt, reading, measure, b, x, request.stop)


def solve(
    ksp: PETSc.KSP,
    b: PETSc.Vec,
    x: PETSc.Vec,
    *,
    calibration: str | Calibration | None = None,
    error_tol: float | None = None,
    error_rtol: float | None = None,
    confidence: float = CONFIDENCE,
    k: int | None = None,
    seed: int = 0,
    norm: PetscNorm = None,
    outputs: PETSc.Mat | None = None,
) -> KSPPosterior:
    """Run your KSP until the error is small enough, and leave the answer in ``x``.

    Args:
        ksp, b, x: As for ``ksp.solve(b, x)``. ``x`` is the starting guess if the KSP says so.
        calibration: The result of :func:`calibrate`, or the name of one to make now. The default
            is new probes.
        error_tol, error_rtol: Stop once the bound on the error is at most ``error_tol``, or
            at most ``error_rtol`` times the norm of the exact solution. They replace the KSP's own
            tolerances, but not its ``max_it``. With neither, it stops as it always does.
        confidence: The probability that a solve which converges has met that tolerance.
        k, seed, norm, outputs: As for :func:`calibrate`. To stop on the error, k is 2 by default,
            or more for a confidence above 0.999.

    Returns:
        A posterior, with ``error_interval``, ``error_bound``, ``status`` and ``guaranteed``.
    """
    request = Request.of(
        ksp,
        calibration,
        norm,
        outputs,
        {"k": k},
        seed,
        confidence,
        error_tol=error_tol,
        error_rtol=error_rtol,
    )
    require_use_for_confidence(request.stop, request.kind.name)
    with request.open() as measure:
        measure.system.require_vector("b", b)
        measure.system.require_vector("x", x, is_read=ksp.getInitialGuessNonzero())
        if b.handle == x.handle:
            raise ValueError("b and x are one Vec, and the error bar needs both. Pass a copy as b.")
        if request.stop.limits_error:
            require_iterates(ksp)
            require_whole_iterate(ksp, request.stop)
        with KSPRun(request, request.calibration(measure), measure) as run:
            if run.decides:
                with request.kind.stopping(ksp), native.watching(ksp, run.test):
                    ksp.solve(b, x)
            else:
                ksp.solve(b, x)
            return run.finish(b, x)


@contextlib.contextmanager
def stop_on_error(
    ksp: PETSc.KSP | PETSc.SNES,
    *,
    calibration: str | Calibration | None = None,
    error_tol: float | None = None,
    error_rtol: float | None = None,
    confidence: float = CONFIDENCE,
    k: int | None = None,
    seed: int = 0,
    norm: PetscNorm = None,
    outputs: PETSc.Mat | None = None,
) -> Iterator[StoppingRule]:
    """Within the block, make each ``ksp.solve`` stop on its error, whoever runs it.

    The arguments are those of :func:`solve`. The matrix need not be assembled yet: unless you
    pass a ready calibration, one is made at the first solve, and again whenever A has changed.
    The ``posterior`` of the rule that this yields is the result of the last solve. For the
    linear solves of a Newton method, pass its SNES.

    If a solve is refused, it and all later ones report that they diverged. The error is raised at
    the end of the block, since raising it inside PETSc would leave your vectors locked.
    """
    if isinstance(ksp, PETSc.SNES):
        if ksp.getUseEW():
            raise ValueError("This SNES sets its KSP's tolerance itself. Leave out -snes_ksp_ew.")
        ksp = ksp.getKSP()
    request = Request.of(
        ksp,
        calibration,
        norm,
        outputs,
        {"k": k},
        seed,
        confidence,
        error_tol=error_tol,
        error_rtol=error_rtol,
    )
    if not request.stop.limits_error:
        raise ValueError("stop_on_error needs error_tol or error_rtol.")
    with StoppingRule.installed(request) as rule:
        yield rule
