"""A user's KSP, checked: its matrix, its preconditioner and its null space."""

import contextlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from calsolve.linalg.operators.nullspace import SLACK, TOLERANCE
from calsolve.linalg.vectors import EPS, Values
from calsolve.petsc.operators import DistributedMatrix, is_assembled, is_symmetric, rows_of
from calsolve.petsc.partition import together

_TRANSPOSABLE = ("none", "jacobi", "pbjacobi", "ilu", "icc", "lu", "cholesky")
_SELF_CONTAINED = ("python", "shell", "hypre", "sor", "mat")


def require_ksp(ksp: object) -> None:
    """Refuse anything but a KSP of real double-precision numbers."""
    if not isinstance(ksp, PETSc.KSP):
        hint = " Make a KSP, and give it to setOperators." * isinstance(ksp, PETSc.Mat)
        raise TypeError(f"ksp must be a PETSc KSP, not {type(ksp).__name__}.{hint}")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError(
            f"This PETSc computes in {np.dtype(PETSc.ScalarType)}, and calsolve needs float64."
        )
    if PETSc.Options(ksp.getOptionsPrefix()).getBool("ksp_diagonal_scale", False):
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

    @staticmethod
    @contextlib.contextmanager
    def of(ksp: PETSc.KSP) -> Iterator["DistributedSystem"]:
        """The system, for as long as the block lasts."""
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

    @property
    def state(self) -> tuple[int, int] | None:
        """What PETSc changes whenever the entries of A change, if it can know of that."""
        mat = self.A.mat
        return (mat.getId(), mat.stateGet()) if is_assembled(mat) else None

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
        """Whether it has a transpose. One that is made of others is never just tried.

        A failure deep inside would leave its work vectors locked, and the user's KSP broken.
        """
        is_safe = self._pc.getType() in _SELF_CONTAINED or _has_transpose(self._pc)
        return self.rows.everywhere(is_safe) and self.A.supports(self._pc.applyTranspose)

    # The null space

    @cached_property
    def nullspace(self) -> list[Values]:
        """An orthonormal basis of the null space that is attached to A."""
        return self._basis(self.A.mat.getNullSpace())

    @cached_property
    def transpose_nullspace(self) -> list[Values]:
        """The same for Aᵀ. It holds the part of b that no x can match."""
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
        given += [np.ones(self.rows.stop - self.rows.start)] * space.hasConstant()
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

    def is_nullspace_exact(self) -> bool:
        """Whether only rounding keeps the null vectors from 0. Far worse ones are refused."""
        exact = True
        for vector in self.nullspace:
            peak = max(self.rows.comm.allgather(np.abs(vector).max(initial=0)))
            image, typical = np.abs(self.A.times(vector)), peak * self.A.row_sizes
            if not self.rows.everywhere(image <= TOLERANCE * typical):
                raise ValueError(
                    "The null space that is attached to A is not one: A does not map it to 0. If "
                    "it is only a hint for multigrid, attach it with setNearNullSpace."
                )
            exact &= self.rows.everywhere(image <= SLACK * EPS * typical)
        return exact


def _has_transpose(pc: PETSc.PC) -> bool:
    """Whether this and every preconditioner inside it is of a kind that is known to have one."""
    kind = pc.getType()
    if kind in ("mg", "gamg"):
        # Not getMGSmootherDown, which adds a second smoother to the user's preconditioner.
        parts = [pc.getMGSmoother(level) for level in range(pc.getMGLevels())]
    elif kind in ("bjacobi", "asm"):
        parts = pc.getASMSubKSP() if kind == "asm" else pc.getBJacobiSubKSP()
    else:
        return kind in _TRANSPOSABLE
    for part in parts:
        part.setUp()
    return all(is_assembled(x.getOperators()[0]) and _has_transpose(x.getPC()) for x in parts)
