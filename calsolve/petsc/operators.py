"""PETSc's matrices and preconditioners, as functions of this rank's rows of a vector."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from petsc4py import PETSc

from calsolve.linalg.vectors import Values, VectorMap, norm
from calsolve.petsc.partition import Partition, together

ASYMMETRY = 1e-9
"""The relative gap between uᵀAv and vᵀAu that is put down to rounding."""


def rows_of(vector: PETSc.Vec) -> Values:
    """A copy of the rows that this rank owns. Ghost entries are not among them."""
    return np.array(vector.array_r)


def is_assembled(mat: PETSc.Mat) -> bool:
    """Whether the matrix holds its own entries, so that PETSc knows when they change."""
    return any(word in mat.getType() for word in ("aij", "dense", "sell"))


class DistributedMatrix(contextlib.AbstractContextManager["DistributedMatrix"]):
    """A ``Mat`` of any type and shape. Leaving its context frees its two work vectors.

    Attributes:
        rows, columns: The partitions of its products, and of the vectors that it multiplies.
        products: How many products have been made with it or its transpose.
    """

    def __init__(self, mat: PETSc.Mat, name: str) -> None:
        if not mat.handle or not mat.isAssembled():
            raise ValueError(f"{name} is not assembled. Call its assemble() first.")
        comm, (m, n) = mat.comm.tompi4py(), mat.getSize()
        self.mat, self.name, self.products = mat, name, 0
        self._right, self._left = mat.createVecs()
        self.rows = Partition(comm, m, *self._left.getOwnershipRange())
        self.columns = Partition(comm, n, *self._right.getOwnershipRange())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:  # a failed call leaves them locked, for PETSc's own garbage collector
            self._right.destroy()
            self._left.destroy()

    def through(self, function: Callable[[PETSc.Vec, PETSc.Vec], None], x: Values) -> Values:
        """The image of x under one of PETSc's maps that is shaped like this matrix."""
        return self._apply(function, x, self._right, self._left)

    def _apply(
        self,
        function: Callable[[PETSc.Vec, PETSc.Vec], None],
        x: Values,
        source: PETSc.Vec,
        target: PETSc.Vec,
    ) -> Values:
        source.setArray(x)
        with together(self.rows.comm):
            try:
                function(source, target)
            except PETSc.Error as error:  # which wraps whatever a shell in Python raised
                raise error.__cause__ or error from None
        return rows_of(target)

    def times(self, x: Values) -> Values:
        """Ax."""
        self.products += 1
        return self.through(self.mat.mult, x)

    def transpose_times(self, x: Values) -> Values:
        """Aᵀx. A symmetric shell needs no transpose of its own."""
        self.products += 1
        if not self.has_transpose:
            return self.through(self.mat.mult, x)
        return self._apply(self.mat.multTranspose, x, self._left, self._right)

    def supports(self, function: Callable[[PETSc.Vec, PETSc.Vec], None]) -> bool:
        """Whether a map in the direction of the transpose works. It is tried on spare vectors."""
        target, source = self.mat.createVecs()
        source.set(1.0)
        try:
            function(source, target)
        except PETSc.Error:
            return self.rows.everywhere(False)
        source.destroy()
        target.destroy()
        return self.rows.everywhere(True)

    @cached_property
    def has_transpose(self) -> bool:
        return is_assembled(self.mat) or self.supports(self.mat.multTranspose)

    def require_transpose(self) -> None:
        """Refuse a shell that has no transpose and is not its own."""
        if not (self.has_transpose or self.is_symmetric):
            raise ValueError(
                f"The probes need products with the transpose of {self.name}, and this "
                "unsymmetric matrix has none. Give its shell a multTranspose."
            )

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether it is, as far as two products show."""
        return self.rows.everywhere(self.rows == self.columns) and is_symmetric(
            self.times, self.rows
        )

    @cached_property
    def diagonal(self) -> Values | None:
        """Its diagonal, unless it is a shell that does not give one."""
        if not self.supports(lambda _, target: self.mat.getDiagonal(target)):
            return None
        return rows_of(self.mat.getDiagonal(self._left))

    @cached_property
    def row_sizes(self) -> Values:
        """About the sum of the absolute values in each row, from eight random products."""
        return norm(np.array([self.times(self.columns.normal(i, "row sizes")) for i in range(8)]))


def is_symmetric(times: VectorMap, rows: Partition) -> bool:
    """Whether uᵀAv = vᵀAu for two random vectors. A map that is not linear fails this too."""
    u, v = (rows.normal(i, "symmetry") for i in range(2))
    Au, Av = times(u), times(v)
    return abs(float(rows.dot(u, Av) - rows.dot(v, Au))) <= ASYMMETRY * float(rows.norm(Au))
