"""PETSc's matrices and preconditioners, as functions of this rank's rows of a vector."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import xxhash
from petsc4py import PETSc

from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.operators.matrix_free import ROUNDING
from calsolve.linalg.operators.symmetry import TOO_NOISY
from calsolve.linalg.vectors import EPS, Values, VectorMap, divide, norm
from calsolve.petsc import transposes
from calsolve.petsc.partition import Partition, lasting, together
from calsolve.petsc.transposes import is_assembled

ASYMMETRY = 1e-9
"""The relative gap between uᵀAv and vᵀAu that is put down to rounding."""


def rows_of(vector: PETSc.Vec) -> Values:
    """A copy of the rows that this rank owns. Ghost entries are not among them."""
    return np.array(vector.array_r)


class DistributedMatrix(contextlib.AbstractContextManager["DistributedMatrix"]):
    """A ``Mat`` of any type and shape. Leaving its context frees its two work vectors.

    Attributes:
        rows, columns: The partitions of its products, and of the vectors that it multiplies.
        products: How many products have been made with it or its transpose.
    """

    def __init__(self, mat: PETSc.Mat, name: str) -> None:
        if not mat.handle:
            raise ValueError(f"{name} has not been created, or has been destroyed.")
        if not mat.isAssembled():
            raise ValueError(f"{name} is not assembled. Call its assemble() first.")
        comm = lasting(mat.comm.tompi4py())
        m, n = mat.getSize()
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

    @cached_property
    def has_transpose(self) -> bool:
        return self.rows.everywhere(transposes.of_matrix(self.mat))

    def require_transpose(self) -> None:
        """Refuse a shell that has no transpose and is not its own."""
        if not (self.has_transpose or self.is_symmetric):
            raise ValueError(
                f"The probes need products with the transpose of {self.name}, and this "
                "unsymmetric matrix has none. Give its shell a multTranspose."
            )

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether it is, as far as a few products show."""
        if not self.rows.everywhere(self.rows == self.columns):
            return False
        return is_symmetric(self.times, self.rows, self.noise)

    @cached_property
    def noise(self) -> float:
        """The relative error of its product with a random vector."""
        return self.noise_at(self.columns.normal(1, "noise"))

    @cached_property
    def diagonal(self) -> Values | None:
        """Its diagonal, if it holds its entries."""
        return rows_of(self.mat.getDiagonal(self._left)) if is_assembled(self.mat) else None

    @cached_property
    def row_sizes(self) -> Values:
        """About the sum of the absolute values in each row, from eight random products."""
        return norm(np.array([self.times(self.columns.normal(i, "row sizes")) for i in range(8)]))

    def digest(self) -> int:
        """A hash of this rank's rows of one product, which changes when the matrix does.

        PETSc's own count of changes misses those to a shell, or to arrays shared with NumPy.
        """
        image = self.times(fixed_vector(self.columns.stop - self.columns.start, 1))
        return xxhash.xxh3_64_intdigest(image.tobytes())

    def noise_at(self, x: Values) -> float:
        """The relative error of the product with x, in the worst row, or EPS for mere rounding.

        As in a serial solve, it is how far Ax / s is from Au + A(x / s − u), for a random u and
        the largest entry s of x. That shows float32, finite differences and inner solves.
        """
        if is_assembled(self.mat) or not 0 < (scale := self.columns.max(np.abs(x))) < np.inf:
            return EPS
        u = self.columns.normal(0, "noise")
        first, rest = self.times(u), self.times(x / scale - u)
        defect = np.abs(self.times(x) / scale - first - rest)
        # A long sum whose terms cancel rounds in proportion to the sum of their sizes.
        sizes = self.row_sizes + np.abs([first, rest, self.times(np.abs(x / scale))]).sum(axis=0)
        worst = self.rows.max(divide(defect, sizes, sizes > 0))
        return EPS if worst <= ROUNDING else min(worst, 1.0)


def is_symmetric(times: VectorMap, rows: Partition, noise: float = EPS) -> bool:
    """Whether uᵀAv = vᵀAu for two random vectors, up to the relative ``noise`` of a product.

    Each row is weighed by its own size, or one with a penalty would hide all others. A map that
    is far from linear fails this test too.
    """
    u, v = (rows.normal(i, "symmetry") for i in range(2))
    Au, Av = times(u), times(v)
    sizes = np.hypot(Au, Av)
    lightest = 1 / (rows.max(divide(1.0, sizes, sizes > 0)) or 1.0)
    if np.abs(rows.dot(u, Av) - rows.dot(v, Au)) <= ASYMMETRY * np.sqrt(rows.n) * lightest:
        return True  # which spares two products, and a preconditioner's can be dear
    weights = divide(1.0, np.sqrt(sizes), sizes > 0)
    weights /= rows.max(weights) or 1.0
    u, v = (weights * rows.normal(i, "symmetry") for i in range(2, 4))
    Au, Av = times(u), times(v)
    tolerance = max(ASYMMETRY, 100 * noise if noise < TOO_NOISY else 0)
    return bool(np.abs(rows.dot(u, Av) - rows.dot(v, Au)) <= tolerance * rows.norm(weights * Au))
