"""A calibration whose long vectors are spread over ranks."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, Protocol, Self

import numpy as np

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.plan import Plan
from calsolve.linalg.methods.stop import Gauge
from calsolve.linalg.vectors import Values
from calsolve.petsc.norms import DistributedNorm, NormChoice
from calsolve.petsc.partition import Partition
from calsolve.petsc.system import DistributedSystem


class RowSource(Protocol):
    """Where a calibration's long vectors are: on the ranks, or still in a file."""

    @property
    def rows(self) -> Partition:
        """A split of the rows in which they can be had."""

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
    """What a calibration makes of one run of a KSP."""

    gauge: Gauge

    def prepare(self) -> None:
        """Make the KSP report what this needs, before a run."""

    def after_step(self, steps: int, size: float) -> float:
        """The gauge's reading now. ``size`` is PETSc's own norm of the residual."""

    def error_bar(self, b: Values, x: Values, r: Values) -> ErrorBar:
        """The bar for an answer x with the true residual r."""

    def close(self) -> None:
        """Undo what was done to the KSP for this run."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Distributed(Calibration):
    """The result of :func:`calsolve.petsc.calibrate`.

    Attributes:
        inner: An ordinary calibration that holds no long vector. The laws are all its own.
        n, source: The number of unknowns, and the long vectors.
        allowed: For each of those that solves a system, the residual that it may have.
        choice, mark: The norm, and the two numbers that identify its matrix.
        nullity, is_exact: The dimension of the null space, and whether only rounding spoils that.
    """

    inner: Calibration
    n: int
    source: RowSource
    allowed: list[float]
    choice: NormChoice
    mark: list[float]
    nullity: int
    is_exact: bool
    _verified: list[object] = field(default_factory=list)
    """The state of the matrix for which the vectors were last verified."""

    @classmethod
    def around(cls, inner: Calibration, **own: Any) -> Self:
        """The calibration with this ``inner`` one, whose description it shares."""
        shared = {
            name: getattr(inner, name)
            for name in ("name", "norm_spec", "seed", "k", "problem", "products")
        }
        return cls(**shared, fingerprint=None, inner=inner, **own)

    @classmethod
    def solve_for(
        cls, system: DistributedSystem, norm: DistributedNorm, plan: Plan
    ) -> tuple[Calibration, dict[str, Values], list[float]]:
        """Do the solves. Returns ``inner``, the long vectors by name, and ``allowed``."""
        raise NotImplementedError

    def reading(self, system: DistributedSystem) -> Reading:
        """What follows a run of this system's KSP, and judges its answer."""
        raise NotImplementedError

    def residual_norms(self, system: DistributedSystem) -> Values:
        """Those of the long vectors with this system's matrix, to compare with ``allowed``."""
        raise NotImplementedError

    def objection(self, system: DistributedSystem, norm: DistributedNorm) -> str | None:
        """Why this calibration does not serve this system and norm, or ``None`` if it does."""
        if self.n != system.rows.n:
            return f"is for a matrix of size {self.n}, but A has size {system.rows.n}"
        if norm.name != self.norm:
            return f"was made for the norm {self.norm!r}, and not for another norm, {norm.name!r}"
        if norm.mark and not np.allclose(norm.mark, self.mark, 0, 1e-9 * self.mark[0]):
            return "was made for another norm: its M or B differs from yours, or yours has changed"
        if self.nullity != len(system.nullspace):
            return "was made with another null space"
        if not system.is_nullspace_exact() and self.is_exact:
            return "was made when A mapped its null space to 0, but A has changed since"
        if system.rows.everywhere(system.state and [system.state] == self._verified):
            return None
        if not (self.problem or np.all(self.residual_norms(system) <= np.array(self.allowed))):
            return "was made for another matrix, or A has changed since"
        self._verified[:] = [system.state]
        return None

    @property
    def guaranteed(self) -> bool:
        return self.inner.guaranteed and self.is_exact

    @property
    def notes(self) -> tuple[str, ...]:
        return self.inner.notes

    @property
    def remark(self) -> str | None:
        return self.inner.remark

    def require_matrix(self, matrix: object) -> NoReturn:
        raise TypeError("This calibration was made by calsolve.petsc, and serves only its solves.")
