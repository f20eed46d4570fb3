"""The kinds of argument that public functions take, and of their results."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, Union

import numpy as np
import numpy.typing

from calsolve.linalg.deferred import Array

if TYPE_CHECKING:
    from calsolve.linalg.norm_spec import NormSpec
    from calsolve.linalg.operators.matrix import Matrix
    from calsolve.linalg.projection import Projection


class Multiplies(Protocol):
    """A sparse matrix of SciPy or JAX, or a ``LinearOperator``."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __matmul__(self, other: Any, /) -> Any: ...


class Factorisation(Protocol):
    """A factorisation, such as the result of ``splu`` or ``spilu``."""

    def solve(self, rhs: Any, /) -> Any: ...


Floats: TypeAlias = numpy.typing.NDArray[np.float64]
Entries: TypeAlias = Any
"""A NumPy array or a SciPy sparse array, which has no published type."""
PerColumn: TypeAlias = float | Any
"""A float. It is an array for a block of right-hand sides, and a tracer inside ``jit``."""
ArrayLike: TypeAlias = numpy.typing.ArrayLike | Array
VectorFunction: TypeAlias = Callable[[Any], Any]
"""A function of one vector, which may be a NumPy or a JAX array."""
MatrixLike: TypeAlias = Union[ArrayLike, Multiplies, VectorFunction, "Matrix"]
PreconditionerName: TypeAlias = Literal["jacobi", "amg", "ilu"]
PreconditionerLike: TypeAlias = MatrixLike | Factorisation | PreconditionerName
NormLike: TypeAlias = Union[Literal["euclidean", "energy"], MatrixLike, "NormSpec"]
Basis: TypeAlias = ArrayLike | Multiplies
MethodLike: TypeAlias = Union[str, tuple[Basis, Basis | None], "Projection"]
