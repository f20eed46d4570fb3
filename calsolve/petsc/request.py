"""The checked arguments of a call, and the calibration that they ask for."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from petsc4py import PETSc

from calsolve.inference import seeds
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.options import Options, PriorOptions
from calsolve.inference.priors import CALIBRATIONS
from calsolve.inference.priors.plan import served_norm
from calsolve.inference.priors.probe_design import fewest
from calsolve.linalg.methods.stop import CONFIDENCE, Stop
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.vectors import EPS
from calsolve.petsc.calibration import Distributed, HeldRows, KSPScope
from calsolve.petsc.norms import DistributedNorm, NormChoice, PetscNorm
from calsolve.petsc.partition import require_agreement, together
from calsolve.petsc.probes import DistributedProbes
from calsolve.petsc.radau import DistributedRadau
from calsolve.petsc.system import DistributedSystem, require_ksp

KINDS: dict[str, type[Distributed]] = {"probes": DistributedProbes, "radau": DistributedRadau}


class Request(NamedTuple):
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
        confidence: float = CONFIDENCE,
        **tolerances: float | None,
    ) -> Request:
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
            options = Options.of(given, seed, norm=spec, confidence=confidence)
            if options.k and "k" not in serial.accepts:
                raise ValueError(f"The calibration {name!r} takes no k.")
            stop = Stop.of(0, confidence, **tolerances)
        require_agreement(
            comm,
            k=options.k,
            seed=options.seed,
            probe_steps=options.probe_steps,
            calibration=(ready.seed, ready.allowed) if ready else name,
            norm=choice.name,
            confidence=confidence,
            **tolerances,
        )
        return Request(ksp, KINDS[name], options, choice, stop, ready)

    @contextlib.contextmanager
    def open(self) -> Iterator[DistributedNorm]:
        """The KSP's system as it is now, with its norm."""
        with DistributedSystem.of(self.ksp) as system, self.choice.on(system) as norm:
            yield norm

    def calibration(self, norm: DistributedNorm, earlier: Distributed | None = None) -> Distributed:
        """The user's calibration; or else an ``earlier`` one that still serves; or a new one."""
        system, options = norm.system, self.options
        if ready := self.ready:
            if objection := ready.objection(system, norm):
                raise ValueError(f"This calibration {objection}. Call calibrate with this KSP.")
            is_asked = self.stop.limits_error or options.confidence != CONFIDENCE
            if ready.problem or not is_asked or ready.can_give(options.confidence):
                return ready
            options = options._replace(k=ready.k, seed=ready.seed)
        if earlier:
            if not earlier.problem and not earlier.objection(system, norm):
                return earlier
            # The new system may depend on where the earlier probes stopped a solve.
            options = options._replace(seed=seeds.derived(earlier.seed, "next system"))
        if self._wants_few(system, options):
            few = self.learnt(norm, options._replace(k=fewest(options.confidence)))
            if not few.problem:
                return few
            usual = self.learnt(norm, options)
            return replace(usual, products=few.products + usual.products)
        return self.learnt(norm, options)

    def _wants_few(self, system: DistributedSystem, options: Options) -> bool:
        """Whether to try few probes. They need a smaller error, and so exact products."""
        if not (self.kind is DistributedProbes and self.stop.limits_error and options.k is None):
            return False
        return system.A.noise == EPS

    def learnt(self, norm: DistributedNorm, options: Options) -> Distributed:
        """A new calibration. Its products are taken out of the system's count."""
        system = norm.system
        systems = KSPScope.of(norm)
        found = self.kind.solve_for(system, norm, options)
        products = system.A.products
        system.A.products = 0
        return self.kind(
            **found.fields,
            norm_spec=options.norm,
            seed=options.seed,
            products=products,
            systems=systems,
            source=HeldRows(system.rows, found.arrays),
            choice=self.choice,
            _verified={system.state: found.residual_norms},
        )
