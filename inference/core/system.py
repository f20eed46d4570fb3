"""A user's system, checked and converted."""

import warnings
from dataclasses import dataclass

from calsolve.linalg import checks
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.methods.consistency import consistent
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.matrix_free import grid_warning
from calsolve.linalg.types import ArrayLike, MatrixLike
from calsolve.linalg.vectors import Mask, Values, is_complex


@dataclass(frozen=True, eq=False)
class System:
    """Ax = b. ``valid`` is the verdict of the checks that had to wait for traced values."""

    matrix: Matrix
    b: Values
    x0: Values | None
    valid: Mask
    notes: tuple[str, ...]

    @staticmethod
    def of(A: MatrixLike, b: ArrayLike, x0: ArrayLike | None, spec: MethodSpec) -> "System":
        """Check and copy a user's arguments. b loses what rounding left outside the range of A."""
        checks.refuse_petsc("A", A)
        checks.require_aligned(A, b=b, x0=x0)
        b = checks.finite_array("b", b)
        x0 = None if x0 is None else checks.finite_array("x0", x0)
        matrix = spec.matrix(A, b.shape[0] if b.ndim else None, is_complex(b, x0))
        b = checks.system_vectors("b", b, matrix.n).copy()
        valid: Mask = True
        if matrix.nullspace is not None:
            b, valid = consistent(matrix, b)
        x0 = None if x0 is None else checks.initial_guess(x0, b).copy()
        if doubt := grid_warning(A, b.shape) if callable(A) else None:
            warnings.warn(doubt, stacklevel=3)
        return System(matrix, b, x0, valid, (doubt,) if doubt else ())

    def b_for(self, method: Method) -> Values:
        """b, made complex if this method's iterates will be."""
        return self.b.astype(complex) if method.is_complex or is_complex(self.x0) else self.b
