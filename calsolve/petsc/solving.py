"""The four public functions for PETSc."""

from __future__ import annotations  # so that help() shows the names of the aliases

import contextlib
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from petsc4py import PETSc

from calsolve.inference import seeds
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.options import Options, PriorOptions
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.priors.plan import served_norm
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.norm_spec import NormSpec
from calsolve.petsc.calibration import Distributed, HeldRows, KSPScope
from calsolve.petsc.norms import DistributedNorm, NormChoice, PetscNorm
from calsolve.petsc.partition import require_agreement, together
from calsolve.petsc.posterior import KSPPosterior, posterior_of
from calsolve.petsc.probes import DistributedProbes
from calsolve.petsc.radau import DistributedRadau
from calsolve.petsc.rule import KSPRun, convergence_test, require_iterates
from calsolve.petsc.system import DistributedSystem, require_ksp

KINDS: dict[str, type[Distributed]] = {"probes": DistributedProbes, "radau": DistributedRadau}


class _Request(NamedTuple):
    """A call's checked arguments. ``ready`` is the user's calibration, if one was given."""

    ksp: PETSc.KSP
    kind: type[Distributed]
    options: Options
    choice: NormChoice
    stop: Stop
    ready: Distributed | None

    @staticmethod
    def of(
        ksp: PETSc.KSP,
        calibration: str | Calibration | None,
        norm: PetscNorm,
        outputs: PETSc.Mat | None,
        given: PriorOptions,
        seed: seeds.Seed,
        **tolerances: float | None,
    ) -> _Request:
        require_ksp(ksp)
        with together(comm := ksp.comm.tompi4py()):
            ready = calibration if isinstance(calibration, Distributed) else None
            name = ready.name if ready else "probes" if calibration is None else calibration
            if not (isinstance(name, str) and name in KINDS):
                raise ValueError(
                    "calibration must be 'probes', 'radau', or the result of "
                    f"calsolve.petsc.calibrate, but it is {calibration!r}."
                )
            serial = CALIBRATIONS[name]
            default = ready.choice if ready else NormChoice(serial.norm_spec.name)
            choice = NormChoice.read(norm, outputs) or default
            spec = ready.norm_spec if ready else served_norm(serial, NormSpec(choice.name))
            options = Options.of(given, seed, norm=spec)
            if options.k and "k" not in serial.accepts:
                raise ValueError(f"The calibration {name!r} takes no k.")
            stop = Stop.of(0, **tolerances)
        require_agreement(
            comm,
            k=options.k,
            seed=options.seed,
            probe_steps=options.probe_steps,
            calibration=(ready.seed, ready.allowed) if ready else name,
            norm=choice.name,
            **tolerances,
        )
        return _Request(ksp, KINDS[name], options, choice, stop, ready)

    @contextlib.contextmanager
    def open(self) -> Iterator[DistributedNorm]:
        """The KSP's system as it is now, with its norm."""
        with DistributedSystem.of(self.ksp) as system, self.choice.on(system) as norm:
            yield norm

    def calibration(self, norm: DistributedNorm, earlier: Distributed | None = None) -> Distributed:
        """The user's own; or else an ``earlier`` one of ours if that still serves, or a new one."""
        system = norm.system
        if self.ready:
            if objection := self.ready.objection(system, norm):
                raise ValueError(f"This calibration {objection}. Call calibrate with this KSP.")
            return self.ready
        if earlier and not earlier.problem and not earlier.objection(system, norm):
            return earlier
        systems = KSPScope.of(norm)
        fields, arrays = self.kind.solve_for(system, norm, self.options)
        products = system.A.products
        system.A.products = 0
        return self.kind(
            **fields,
            norm_spec=self.options.norm,
            seed=self.options.seed,
            products=products,
            systems=systems,
            source=HeldRows(system.rows, arrays),
            choice=self.choice,
            _verified=[system.state],
        )


def calibrate(
    ksp: PETSc.KSP,
    calibration: str = "probes",
    *,
    k: int | None = None,
    seed: int = 0,
    norm: PetscNorm = None,
    outputs: PETSc.Mat | None = None,
    probe_steps: int | None = None,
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

    Returns:
        A calibration. If its solves failed, its ``problem`` says why, and it gives no error bar.
    """
    request = _Request.of(
        ksp, calibration, norm, outputs, {"k": k, "probe_steps": probe_steps}, seed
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
    request = _Request.of(ksp, calibration, norm, outputs, {"k": k}, seeds.derived(seed, "certify"))
    with request.open() as measure:
        measure.system.require_vector("b", b)
        measure.system.require_vector("x", x)
        learnt = request.calibration(measure)
        return posterior_of(learnt, learnt.reading(measure.system), measure, b, x, request.stop)


def solve(
    ksp: PETSc.KSP,
    b: PETSc.Vec,
    x: PETSc.Vec,
    *,
    calibration: str | Calibration | None = None,
    error_tol: float | None = None,
    error_rtol: float | None = None,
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
        error_tol, error_rtol: Stop once the 95% bound on the error is at most ``error_tol``, or
            at most ``error_rtol`` times the norm of the exact solution. They replace the KSP's own
            tolerances, but not its ``max_it``. With neither, it stops as it always does.
        k, seed, norm, outputs: As for :func:`calibrate`.

    Returns:
        A posterior, with ``error_interval``, ``error_bound``, ``status`` and ``guaranteed``.
    """
    request = _Request.of(
        ksp, calibration, norm, outputs, {"k": k}, seed, error_tol=error_tol, error_rtol=error_rtol
    )
    with request.open() as measure:
        _require_solvable(measure.system, b, x, request.stop)
        run = KSPRun(request.calibration(measure), measure, request.stop)
        with (
            run,
            convergence_test(ksp, run.test)
            if request.stop.limits_error
            else contextlib.nullcontext(),
        ):
            ksp.solve(b, x)
            return run.finish(b, x)


def _require_solvable(system: DistributedSystem, b: PETSc.Vec, x: PETSc.Vec, stop: Stop) -> None:
    if stop.limits_error:
        require_iterates(system.ksp)
    system.require_vector("b", b)
    system.require_vector("x", x, is_read=system.ksp.getInitialGuessNonzero())
    if b.handle == x.handle:
        raise ValueError("b and x are one Vec, and the error bar needs both. Pass a copy as b.")


class StoppingRule:
    """What :func:`stop_on_error` yields."""

    def __init__(self, request: _Request) -> None:
        self._posterior: KSPPosterior | None = None
        self._request, self._open = request, contextlib.ExitStack()
        self._run: KSPRun | None = None
        self._error: ValueError | None = None
        self._earlier: Distributed | None = None

    @property
    def posterior(self) -> KSPPosterior:
        """The result of the last solve."""
        if self._posterior is None:
            raise self._error or ValueError(
                "The KSP has not finished a solve inside the block of stop_on_error."
            )
        return self._posterior

    def _before(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._open.close()  # in case an error cut the last solve short
        self._posterior = None
        ksp.setUp()  # with a DM, this is what computes the matrix
        measure = self._open.enter_context(self._request.open())
        _require_solvable(measure.system, b, x, self._request.stop)
        self._earlier = self._request.calibration(measure, self._earlier)
        self._run = KSPRun(self._earlier, measure, self._request.stop)
        self._open.enter_context(self._run)

    def _test(self, ksp: PETSc.KSP, steps: int, size: float) -> int:
        assert self._run is not None
        return self._run.test(ksp, steps, size)

    def _after(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._run is not None
        try:
            with self._open:
                self._posterior = self._run.finish(b, x)
        except ValueError as error:  # raised here, it would leave the user's b locked
            self._error = self._error or error
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)


def _hookable(solver: PETSc.KSP | PETSc.SNES) -> PETSc.KSP:
    """The KSP. A SNES keeps its Eisenstat–Walker rule in the hooks that ours replace for good."""
    if isinstance(solver, PETSc.SNES):
        if solver.getUseEW():
            raise ValueError("This SNES sets its KSP's tolerance itself. Leave out -snes_ksp_ew.")
        return solver.getKSP()
    if isinstance(solver, PETSc.KSP) and solver.getTabLevel():
        warnings.warn(
            "This KSP belongs to another solver. If that is a SNES, -snes_ksp_ew has no effect on "
            "it from now on. Pass the SNES itself to have that checked.",
            stacklevel=4,
        )
    return solver


@contextlib.contextmanager
def stop_on_error(
    ksp: PETSc.KSP | PETSc.SNES,
    *,
    calibration: str | Calibration | None = None,
    error_tol: float | None = None,
    error_rtol: float | None = None,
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
    """
    ksp = _hookable(ksp)
    request = _Request.of(
        ksp, calibration, norm, outputs, {"k": k}, seed, error_tol=error_tol, error_rtol=error_rtol
    )
    if not request.stop.limits_error:
        raise ValueError("stop_on_error needs error_tol or error_rtol.")
    if any(ksp.getAttr(name) for name in ("__presolve__", "__postsolve__")):
        raise ValueError(
            "This KSP already has a setPreSolve or setPostSolve function, perhaps from another "
            "stop_on_error. Remove it, or call calsolve.petsc.solve."
        )
    rule = StoppingRule(request)
    ksp.setPreSolve(rule._before)
    ksp.setPostSolve(rule._after)
    try:
        with rule._open, convergence_test(ksp, rule._test):
            yield rule
        if rule._error:
            raise rule._error
    except PETSc.Error as error:  # which wraps whatever was raised inside the KSP
        raise error.__cause__ or error from None
    finally:
        ksp.setPreSolve(None)
        ksp.setPostSolve(None)
