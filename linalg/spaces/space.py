"""What a method may ask of its vectors, wherever they live.

A method holds *vectors*, which it changes in place by *sweeps*. A sweep is a small function,
written as for NumPy. Its keyword arguments are coefficients, and it returns inner products::

    def _residual(r, Ap, *, length):
        r -= length * Ap
        return (inner(r, r),)

A vector may hold several right-hand sides, as columns. A *scalar* has one value for each.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self, TypeAlias, TypeVar

from calsolve.linalg.spaces.scalars import Scalar
from calsolve.linalg.vectors import Values

Carry = TypeVar("Carry")

Vector: TypeAlias = Any
"""A space's own kind of vector. Only sweeps and the space's methods look inside it."""

Sums: TypeAlias = tuple[Scalar, ...]
Formula: TypeAlias = Callable[..., Sums]


def inner(u: Vector, v: Vector) -> Scalar:
    """uᴴv, inside a sweep. It is complex in a complex solve, so take ``.real`` of a square."""
    return u.inner(v) if hasattr(u, "inner") else u * v  # the kernels sum what a sweep returns


def dot(u: Vector, v: Vector) -> Sums:
    """The sweep that only takes an inner product."""
    return (inner(u, v),)


class Basis(Protocol):
    """An orthonormal basis of a Krylov subspace of AM, for one column."""

    def restarted(self, space: Any, first: Values) -> Self:
        """The basis with only this unit vector in it."""

    def extended(self, space: Any, j: Scalar) -> tuple[Self, Values]:
        """One Arnoldi step from vector j: the longer basis, and column j of the Hessenberg matrix.

        The last entry of that column, and the new vector, are 0 if the subspace is invariant.
        """

    def vector(self, j: Scalar) -> Vector:
        """The vector with this index."""

    def combination(self, space: Any, y: Values) -> Values:
        """MVy, where V holds the first vectors as columns."""


class Space:
    """Owns the vectors of one run, and the matrix A and the preconditioner M that act on them.

    This base class loops in Python. The space for JAX replaces the last five methods.

    Attributes:
        name: What ``Posterior.backend`` reports.
        is_preconditioned: Whether there is an M. If not, a method may let Mv be v itself.
        fuses_preconditioner: Whether M costs no pass of its own, as a diagonal in the kernels.
        active: The columns that are still running. A space may skip its products for the others.
        recorded: The most steps of a run in JAX that is recorded for its gradient.
    """

    name: ClassVar[str]
    is_preconditioned: bool
    fuses_preconditioner: ClassVar[bool] = False
    active: Scalar = True
    recorded: int | None = None

    def vector(self, values: Values) -> Vector:
        """A new vector with these values, shaped (n,) or (n, j)."""
        raise NotImplementedError

    def zeros(self) -> Vector:
        """A new vector of zeros, in full precision."""
        raise NotImplementedError

    def copy(self, v: Vector) -> Vector:
        """A new vector like ``v``."""
        raise NotImplementedError

    def values(self, v: Vector) -> Values:
        """A vector as an array, which later sweeps may overwrite."""
        raise NotImplementedError

    def assign(self, v: Vector, values: Values) -> None:
        """Give a vector these values. This is for rare work; sweeps are faster."""
        raise NotImplementedError

    def scalar(self, values: Values) -> Scalar:
        """An array with one value per column, as a scalar of this space."""
        return values.item() if getattr(values, "ndim", 1) == 0 else values

    def times(self, x: Values) -> Values:
        """Ax, for an array."""
        raise NotImplementedError

    def sweep(self, formula: Formula, *vectors: Vector, **coefficients: Scalar) -> Sums:
        """Run a sweep, and return its inner products."""
        raise NotImplementedError

    def product(
        self, y: Vector, x: Vector, formula: Formula, *vectors: Vector, **coefficients: Scalar
    ) -> Sums:
        """Set y = Ax, and then run a sweep. That must not change x: the kernels do both at once."""
        raise NotImplementedError

    def adjoint_product(self, y: Vector, x: Vector) -> None:
        """Set y = (AM)ᴴx."""
        raise NotImplementedError

    def precondition(self, z: Vector, r: Vector) -> None:
        """Set z = Mr."""
        raise NotImplementedError

    def subtract(self, r: Vector, length: Scalar, q: Vector, z: Vector) -> Sums:
        """Take ``length * q`` from r and set z = Mr. Returns the real numbers rᴴr and rᴴz.

        z may be the vector q.
        """
        raise NotImplementedError

    def read(self, probes: Values, v: Vector) -> Values:
        """``probes @ v``, for probes shaped (k, n)."""
        raise NotImplementedError

    def basis(self, size: int) -> Basis:
        """Room for this many Arnoldi steps."""
        raise NotImplementedError

    def loop(
        self,
        going: Callable[[Carry], Scalar],
        step: Callable[[Carry], Carry],
        carry: Carry,
        most: int | None = None,
    ) -> Carry:
        """Repeat ``step`` while ``going``. ``most`` bounds the count, if the run's steps do not."""
        while going(carry):
            carry = step(carry)
        return carry

    def when(self, condition: Scalar, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """``change(carry)`` if the condition holds. It may change only the vectors in ``carry``."""
        return change(carry) if condition else carry

    def put(self, array: Values, index: Scalar, value: Scalar) -> Values:
        """The array with one row replaced, if it has that row. The old array is used up."""
        if index < len(array):
            array[index] = value
        return array

    def extent(self, used: Scalar, room: int) -> int:
        """How many of ``room`` rows to compute with, if only the first ``used`` are not zero."""
        return min(int(used), room)

    def without_gradient(self) -> Self:
        """The same space, for work that steers a run but has no derivative."""
        return self
