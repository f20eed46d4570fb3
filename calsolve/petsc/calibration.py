"""A calibration for PETSc.

Its *long vectors* are its arrays with one entry for each unknown, such as the probes. They are
spread over the ranks like the rows of A.
"""

import contextlib
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, NoReturn, Protocol

import numpy as np
from petsc4py import PETSc

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.core.scope import Scope
from calsolve.linalg.methods.stop import Gauge, Stop
from calsolve.linalg.vectors import Values
from calsolve.petsc.norms import DistributedNorm, NormChoice
from calsolve.petsc.partition import Partition
from calsolve.petsc.system import DistributedSystem


class RowSource(Protocol):
    """Where a calibration's long vectors are: on the ranks, or still in a file."""

    @property
    def rows(self) -> Partition:
        """A partition of the rows for which :meth:`arrays` can be called."""

    def arrays(self, rows: Partition) -> dict[str, Values]:
        """This rank's share of each array, shaped (j, its rows)."""


class HeldRows(NamedTuple):
    """Arrays that were computed on these ranks."""

    rows: Partition
    held: dict[str, Values]

    def arrays(self, rows: Partition) -> dict[str, Values]:
        if not rows.everywhere(rows[1:] == self.rows[1:]):
            raise ValueError(
                "This calibration was made with the rows split otherwise over the ranks. Save it "
                "and load it, or call calibrate with this KSP."
            )
        return self.held


class Reading(Protocol):
    """Follows one run of a KSP for a calibration, and gives the bound on its error."""

    gauge: Gauge

    def after_step(self, steps: int, size: float) -> None:
        """Take note of a step. ``size`` is PETSc's own norm of the residual."""

    def read(self) -> float:
        """The gauge's reading now."""

    def error_bar(self, b: Values, x: Values, r: Values, noise: float) -> ErrorBar:
        """The bar for an answer x with the true residual r. Ax has the relative error ``noise``."""

    def close(self) -> None:
        """Free its work vectors."""


class Found(NamedTuple):
    """What a calibration's solves give: its fields, its long vectors, and their residuals."""

    fields: dict[str, Any]
    arrays: dict[str, Values]
    residual_norms: Values


class KSPScope(NamedTuple):
    """The systems that a distributed calibration serves, as far as numbers alone can tell.

    Attributes:
        n: The number of unknowns.
        nullity, is_exact: The dimension of the null space, and whether only rounding spoils that.
        norm, mark: The name of the norm, and the two numbers that identify its matrix.
    """

    n: int
    nullity: int
    is_exact: bool
    norm: str
    mark: list[float]

    @staticmethod
    def of(norm: DistributedNorm) -> "KSPScope":
        """The scope that holds just this norm and its system, as they are now."""
        system = norm.system
        is_exact = system.is_nullspace_exact()
        return KSPScope(system.rows.n, len(system.nullspace), is_exact, norm.name, norm.mark)

    def objection(self, now: "KSPScope") -> str | None:
        """How the system is outside this scope, or ``None`` if it is not."""
        if self.n != now.n:
            return f"is for a matrix of size {self.n}, but A has size {now.n}"
        if self.norm != now.norm:
            return f"was made for the norm {self.norm!r}, and not for another norm, {now.norm!r}"
        if now.mark and not np.allclose(now.mark, self.mark, 0, 1e-9 * self.mark[0]):
            return "was made for another norm: its M or B differs from yours, or yours has changed"
        if self.nullity != now.nullity:
            return "was made with another null space"
        if self.is_exact and not now.is_exact:
            return "was made when A mapped its null space to 0, but A has changed since"
        return None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Distributed(Calibration):
    """The result of :func:`calsolve.petsc.calibrate`.

    Attributes:
        systems: What it serves.
        source: The long vectors.
        allowed: For each of those that solves a system, the residual that it may have.
        choice: The norm, with its M or B.
    """

    stored: ClassVar[tuple[str, ...]]
    """The names of the subclass's own fields that are saved in a file."""
    serves_any_iterate: ClassVar[bool] = True

    scope: Scope = Scope()  # noqa: RUF009
    systems: KSPScope
    source: RowSource
    allowed: list[float]
    choice: NormChoice
    _verified: dict[int, Values] = field(default_factory=dict)
    """The state of the matrix for which the vectors were last verified, and their residuals."""

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return self.systems.n

    @classmethod
    def solve_for(cls, system: DistributedSystem, norm: DistributedNorm, options: Options) -> Found:
        """Solve the systems from which this kind of calibration is learnt."""
        raise NotImplementedError

    @staticmethod
    def stopping(ksp: PETSc.KSP) -> contextlib.AbstractContextManager[None]:
        """A block in which the KSP reports what this kind needs in order to stop it."""
        return contextlib.nullcontext()

    def reading(self, system: DistributedSystem, stop: Stop) -> Reading:
        """What follows a run of this system's KSP, and judges its answer."""
        raise NotImplementedError

    def can_give(self, confidence: float) -> bool:
        """Whether its solves were accurate enough for this confidence."""
        raise NotImplementedError

    def residual_norms(self, system: DistributedSystem) -> Values:
        """The residuals' norms of the long vectors for this system, to compare with ``allowed``."""
        raise NotImplementedError

    def objection(self, system: DistributedSystem, norm: DistributedNorm) -> str | None:
        """Why this calibration does not serve this system and norm, or ``None`` if it does."""
        if objection := self.systems.objection(KSPScope.of(norm)):
            return objection
        if system.rows.everywhere(system.state in self._verified):
            return None
        allowed = np.array(self.allowed)
        sizes = allowed if self.problem else self.residual_norms(system)
        if not np.all(sizes <= allowed):
            return "was made for another matrix, or A has changed since"
        self._verified.clear()
        self._verified[system.state] = sizes
        return None

    @property
    def guaranteed(self) -> bool:
        return self.systems.is_exact

    @property
    def notes(self) -> tuple[str, ...]:
        return ()

    def require_matrix(self, matrix: object) -> NoReturn:
        raise TypeError("This calibration was made by calsolve.petsc, and serves only its solves.")
