"""The Gauss–Radau bound for PETSc's CG, from the natural norm √(rᵀMr) of its residuals.

PETSc does not show the length of a step. With each length taken as 0, the recurrence gives the
upper bound of Meurant and Tichý (2019), which is a little larger and needs no communication.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from petsc4py import PETSc

from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.core.scope import Scope
from calsolve.inference.priors.radau import Radau, risk_for
from calsolve.linalg.methods import certificate
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.monitors.radau import GaussRadau, Quadrature
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.vectors import Values, divide, root
from calsolve.petsc.calibration import Distributed, Found
from calsolve.petsc.krylov import Krylov
from calsolve.petsc.norms import DistributedNorm
from calsolve.petsc.operators import rows_of
from calsolve.petsc.system import DistributedSystem

NormType = PETSc.KSP.NormType
_UNCERTIFIED = (
    "No error bar: CG could not solve the system that certifies the least eigenvalue. A or the "
    "preconditioner may be singular or indefinite. If not, raise probe_steps."
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DistributedRadau(Distributed):
    """The Gauss–Radau bound for a KSP.

    The long vectors are the certificate's "z" and "y", "Mz", and the "sizes" of A's rows. ``bound``
    is the serial calibration with the same eigenvalue, which holds no vector.
    """

    name: str = "radau"
    stored: ClassVar[tuple[str, ...]] = ("bound",)

    bound: Radau

    @property
    def remark(self) -> str:
        return self.bound.remark

    @property
    def notes(self) -> tuple[str, ...]:
        return self.bound.notes

    @classmethod
    def solve_for(cls, system: DistributedSystem, norm: DistributedNorm, options: Options) -> Found:
        for fault, applies in (
            ("A has a null space", bool(system.nullspace)),
            ("A is not symmetric", not system.A.is_symmetric),
            (
                "the preconditioner is not symmetric, or not linear",
                not system.has_symmetric_preconditioner,
            ),
        ):
            if applies:
                raise ValueError(
                    f"'radau' needs a positive definite A and preconditioner, but {fault}. "
                    "Use 'probes'."
                )
        is_euclidean, rows = norm.name == "euclidean", system.rows
        z, risk = rows.normal(options.seed, "certificate"), risk_for(options) / (1 + is_euclidean)
        steps = options.probe_steps or system.budget
        mu, least, found = Krylov("cg", rows, system.A.times, system.precondition).certify(
            z, risk, steps
        )
        bound = Radau.of(options, mu, least if is_euclidean else 1.0, 1, Scope())
        held = {"z": z, "y": found.x, "Mz": system.precondition(z), "sizes": system.A.row_sizes}
        allowed = found.residual_norm + certificate.AIM * certificate.threshold(risk, z)
        problem = _UNCERTIFIED if bound.problem else None
        fields = {"k": 1, "problem": problem, "allowed": [allowed], "bound": bound}
        arrays = {name: x[None] for name, x in held.items()}
        return Found(fields, arrays, np.array([found.residual_norm]))

    def can_give(self, confidence: float) -> bool:
        return self.bound.can_give(confidence)

    def residual_norms(self, system: DistributedSystem) -> Values:
        held = self.source.arrays(system.rows)
        return np.array([system.rows.norm(held["z"][0] - system.A.times(held["y"][0]))])

    def objection(self, system: DistributedSystem, norm: DistributedNorm) -> str | None:
        if (objection := super().objection(system, norm)) or self.problem:
            return objection
        z, Mz = (self.source.arrays(system.rows)[name][0] for name in ("z", "Mz"))
        if not system.rows.norm(system.precondition(z) - Mz) <= 1e-8 * system.rows.norm(Mz):
            return (
                "was made with another preconditioner, and its eigenvalue is that of MA. Most "
                "preconditioners change with the number of ranks"
            )
        return None

    @staticmethod
    @contextlib.contextmanager
    def stopping(ksp: PETSc.KSP) -> Iterator[None]:
        before = NormType.DEFAULT
        if ksp.getType():  # a KSP with no type yet gets one inside the user's block
            _require_cg(ksp)
            # PETSc does not say whether the norm in force is its default, which must be restored.
            in_force = ksp.getNormType()
            ksp.setNormType(NormType.DEFAULT)
            if ksp.getNormType() != in_force:
                before = in_force
        ksp.setNormType(NormType.NATURAL)
        try:
            yield
        finally:
            if ksp.handle:  # unless the block has destroyed it
                ksp.setNormType(before)
                if ksp.getType():
                    ksp.getNormType()  # which puts the default in force

    def reading(self, system: DistributedSystem, stop: Stop) -> "_RadauReading":
        sizes = self.source.arrays(system.rows)["sizes"][0]
        return _RadauReading(self.bound, sizes, system, stop)


class _Scalars(NamedTuple):
    """What the monitor reads of CG's state."""

    rho: float
    growth: float
    length: float = 0.0


class _RadauReading:
    def __init__(self, radau: Radau, sizes: Values, system: DistributedSystem, stop: Stop) -> None:
        self._radau, self._sizes, self._system = radau, sizes, system
        self.gauge = radau.gauge(np.zeros(1), stop.confidence)
        self._monitor = GaussRadau(radau.lambda_min or 1.0)
        self._last: tuple[float, tuple[float, float]] | None = None

    def _record(self, rho: float, is_first: bool) -> tuple[float, float]:
        monitor: Any = self._monitor
        if is_first or self._last is None or not self._last[0] > 0:
            return cast(tuple[float, float], monitor.start(None, _Scalars(rho, 0.0)))
        state = _Scalars(rho, rho / self._last[0])
        return cast(tuple[float, float], monitor.update(None, self._last[1], state, True))

    def after_step(self, steps: int, size: float) -> None:
        if steps == 0:
            _require_cg(self._system.ksp)
            if self._system.ksp.getNormType() != NormType.NATURAL:
                raise ValueError("'radau' sets the KSP's norm type. Leave out -ksp_norm_type.")
        self._last = size**2, self._record(size**2, steps == 0)

    def read(self) -> float:
        assert self._last is not None
        return float(self._monitor.error_bound(self._last[1]))

    def _natural(self, r: Values) -> Values:
        return root(self._system.rows.dot(r, self._system.precondition(r)))

    def error_bar(self, b: Values, x: Values, r: Values, noise: float) -> ErrorBar:
        """The smaller of two bounds: that of the run, and that of the true residual alone."""
        system, rows = self._system, self._system.rows
        Mr = system.precondition(r)
        AMr, rho = system.A.times(Mr), max(float(rows.dot(r, Mr)), 0.0)
        lower = (divide(rho, size, size > 0) for size in (root(rows.dot(Mr, AMr)), rows.norm(AMr)))
        found = Quadrature(np.asarray(self._record(rho, True)[1]), *lower, r)  # type: ignore[call-arg]
        signs = np.sign(fixed_vector(len(x), 2))
        gap = 2 * noise * signs * (self._sizes * np.abs(x) + np.abs(b))
        if not (self._last and system.ksp.getIterationNumber()):
            return self._radau.bar_from(found, self._natural(gap))
        # CG's recurred residual has drifted from the true one. The drift is unrelated to the
        # estimate of rounding in ``gap``, so the norm of their sum measures both.
        recurred = system.ksp.buildResidual()
        drift = float(self._natural(r - rows_of(recurred) + gap))
        recurred.destroy()
        upper = np.minimum(found.upper, self._monitor.error_bound(self._last[1]))
        least_drift = abs(rho**0.5 - self._last[0] ** 0.5)
        return self._radau.bar_from(found._replace(upper=upper), 2**0.5 * max(drift, least_drift))

    def close(self) -> None:
        """It has no work vector."""


def _require_cg(ksp: PETSc.KSP) -> None:
    if (kind := ksp.getType()) != "cg":
        raise ValueError(
            f"To stop a KSP, 'radau' needs the type 'cg', but it is {kind!r}. Use 'probes'."
        )
