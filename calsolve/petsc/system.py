"""A user's KSP, checked: its matrix, its preconditioner and its null space."""

import contextlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from calsolve.linalg.operators.nullspace import SLACK, TOLERANCE
from calsolve.linalg.vectors import EPS, Values
from calsolve.petsc import native, transposes
from calsolve.petsc.operators import DistributedMatrix, is_symmetric, rows_of
from calsolve.petsc.partition import together


def require_ksp(ksp: object) -> None:
    """Refuse anything but a KSP of real double-precision numbers."""
    if not isinstance(ksp, PETSc.KSP):
        hint = " Make a KSP, and give it to setOperators." if isinstance(ksp, PETSc.Mat) else ""
        raise TypeError(f"ksp must be a PETSc KSP, not {type(ksp).__name__}.{hint}")
    if not ksp.handle:
        raise ValueError("This KSP has not been created, or has been destroyed.")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError(
            f"This PETSc computes in {np.dtype(PETSc.ScalarType)}, and calsolve needs float64."
        )
    if native.scales_diagonally(ksp):
        raise ValueError(
            "-ksp_diagonal_scale changes A and b in place, so the error bar would be for another "
            "system. Leave it out, and use a preconditioner such as Jacobi's."
        )


class DistributedSystem:
    """The operators of a KSP, as functions of this rank's rows. :meth:`of` makes one."""

    def __init__(self, ksp: PETSc.KSP, A: DistributedMatrix) -> None:
        self.ksp, self.A, self.rows = ksp, A, A.rows
        if not self.rows.everywhere(A.rows == A.columns):
            raise ValueError(
                f"A must be square, with its rows and columns split alike, but its shape is "
                f"{A.mat.getSize()}."
            )
        self.state = A.digest()

    @staticmethod
    @contextlib.contextmanager
    def of(ksp: PETSc.KSP) -> Iterator["DistributedSystem"]:
        """The system, for as long as the block lasts."""
        require_ksp(ksp)
        mat = ksp.getOperators()[0]
        if not mat.getType():
            raise ValueError("The KSP has no matrix. Call its setOperators, or with a DM, setUp.")
        with DistributedMatrix(mat, "A") as A:
            yield DistributedSystem(ksp, A)

    def require_vector(self, name: str, vector: object, is_read: bool = True) -> None:
        """Refuse a ``Vec`` that is not split like the rows of A, or that is read and not finite."""
        with together(self.rows.comm):
            if not isinstance(vector, PETSc.Vec):
                raise TypeError(f"{name} must be a PETSc Vec, not {type(vector).__name__}.")
            if not vector.handle:
                raise ValueError(f"{name} has not been created, or has been destroyed.")
            own = vector.getSize(), *vector.getOwnershipRange()
            if own != self.rows[1:]:
                raise ValueError(
                    "{} has {} rows, of which this rank holds {} to {}. ".format(name, *own)
                    + "For A those are {}, {} and {}. Make it with A.createVecs().".format(
                        *self.rows[1:]
                    )
                )
            if is_read and not np.isfinite(values := rows_of(vector)).all():
                row = self.rows.start + np.argmin(np.isfinite(values))
                raise ValueError(f"{name}[{row}] is not finite. Mend it where {name} is made.")

    def has_changed(self) -> bool:
        """Whether A is no longer as ``state`` says, which is then brought up to date."""
        earlier = self.state
        self.state = self.A.digest()
        return not self.rows.everywhere(self.state == earlier)

    @property
    def budget(self) -> int:
        """The most steps of a solve of our own: the KSP's limit, but at least 1,000."""
        return max(int(self.ksp.max_it), 1000)

    # The preconditioner

    @cached_property
    def _pc(self) -> PETSc.PC:
        self.ksp.getPC().setUp()
        return self.ksp.getPC()

    def precondition(self, r: Values) -> Values:
        """The user's preconditioner, applied to r."""
        return self.A.through(self._pc.apply, r)

    def precondition_transposed(self, r: Values) -> Values:
        """Its transpose, if :attr:`can_transpose_preconditioner`."""
        return self.A.through(self._pc.applyTranspose, r)

    @cached_property
    def has_symmetric_preconditioner(self) -> bool:
        return is_symmetric(self.precondition, self.rows)

    @cached_property
    def can_transpose_preconditioner(self) -> bool:
        return self.rows.everywhere(transposes.of_preconditioner(self._pc))

    # The null space

    @cached_property
    def nullspace(self) -> list[Values]:
        """An orthonormal basis of the null space that is attached to A."""
        return self._basis(self.A.mat.getNullSpace())

    @cached_property
    def transpose_nullspace(self) -> list[Values]:
        """An orthonormal basis of the null space of Aᵀ, where b has any part that no x matches."""
        if not self.nullspace or self.A.is_symmetric:
            return self.nullspace
        if len(basis := self._basis(self.A.mat.getTransposeNullSpace())) != len(self.nullspace):
            raise ValueError(
                "A is unsymmetric and has a null space, so the error bar needs that of Aᵀ too. "
                "Attach it with setTransposeNullSpace."
            )
        return basis

    def _basis(self, space: PETSc.NullSpace) -> list[Values]:
        if not space.handle:
            return []
        given = [rows_of(vector) for vector in space.getVecs()]
        if space.hasConstant():
            given.append(np.ones(self.rows.stop - self.rows.start))
        basis: list[Values] = []
        for vector in given:
            vector = self.without(basis, self.without(basis, vector))
            basis.append(vector / self.rows.norm(vector))
        return basis

    def without(self, basis: list[Values], x: Values) -> Values:
        """The part of x that is orthogonal to an orthonormal basis."""
        for vector in basis:
            x = x - self.rows.dot(vector, x) * vector
        return x

    def inconsistency(self, b: Values) -> float:
        """The share of b's norm that no x can match, or 0 if rounding explains that."""
        if not self.nullspace:
            return 0.0
        outside = self.rows.norm(b - self.without(self.transpose_nullspace, b))
        size = self.rows.norm(b)
        return float(outside / size) if outside > TOLERANCE * size else 0.0

    def is_nullspace_exact(self) -> bool:
        """Whether only rounding keeps the null vectors from 0. Far worse ones are refused."""
        exact = True
        for vector in self.nullspace:
            peak = self.rows.max(np.abs(vector))
            image, typical = np.abs(self.A.times(vector)), peak * self.A.row_sizes
            if not self.rows.everywhere(image <= TOLERANCE * typical):
                raise ValueError(
                    "The null space that is attached to A is not one: A does not map it to 0. If "
                    "it is only a hint for multigrid, attach it with setNearNullSpace."
                )
            exact &= self.rows.everywhere(image <= SLACK * EPS * typical)
        return exact
