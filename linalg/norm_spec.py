"""A user's choice of norm: reading it, checking it, and telling it from another."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from calsolve.linalg import checks
from calsolve.linalg.norms import FORMULAS, Norm
from calsolve.linalg.operators.convert import convert, from_saved
from calsolve.linalg.operators.fingerprint import Fingerprint
from calsolve.linalg.operators.matrix import Matrix, Role
from calsolve.linalg.operators.rectangular import as_outputs
from calsolve.linalg.tracing import concrete_unless, confirmed, require_concrete
from calsolve.linalg.types import Entries, MatrixLike, NormLike

_ARGUMENTS = {Role.NORM: "norm=M", Role.OUTPUTS: "outputs=B"}
_TRACED = (
    "The matrix of a norm cannot be traced. Give it to calibrate, outside jit, vmap and grad: the "
    "calibration remembers it."
)


@dataclass(frozen=True, eq=False)
class NormSpec:
    """A norm before it meets a system, as a calibration remembers it.

    Attributes:
        name: "euclidean", "energy", "weighted" for a matrix M, or "outputs" for a matrix B.
        fingerprint, entries: Those of M or B. An operator has no entries.
        given: M or B itself. A file holds only the two fields above.
    """

    name: str
    fingerprint: Fingerprint | None = None
    entries: Entries = None
    given: Matrix | None = None

    @staticmethod
    def read(
        norm: NormLike | None, outputs: MatrixLike | None, n: int | None, A: object = None
    ) -> "NormSpec | None":
        """The arguments with these names, for n unknowns, or ``None`` if neither was given.

        ``A`` is the user's own object, whose labels must agree with theirs if it has any.
        """
        if norm is not None and outputs is not None:
            raise ValueError(
                "Pass norm or outputs, not both. To weigh the outputs, scale the rows of B."
            )
        if isinstance(norm, NormSpec) or (norm is None and outputs is None):
            return norm
        if isinstance(norm, str | numbers.Number):
            if norm not in ("euclidean", "energy"):
                raise ValueError(
                    "norm must be 'energy' or 'euclidean', a matrix or a vector of weights, but "
                    f"norm = {norm!r}."
                )
            return NormSpec(str(norm))
        require_concrete((norm, outputs), _TRACED)
        checks.require_aligned(A, M=norm, **{"the transpose of B": getattr(outputs, "T", None)})
        with concrete_unless():
            matrix = as_norm_matrix(norm, n) if outputs is None else _outputs(outputs, n)
            name = "weighted" if outputs is None else "outputs"
            return NormSpec(name, matrix.fingerprint, matrix.entries, matrix)

    @property
    def label(self) -> str:
        """The name and the formula, for a message."""
        return f"{self.name!r}, {FORMULAS[self.name]}"

    @cached_property
    def matrix(self) -> Matrix | None:
        """M or B, if the norm has one."""
        if self.given is not None or self.fingerprint is None:
            return self.given
        role = Role.OUTPUTS if self.name == "outputs" else Role.NORM
        if self.entries is None:
            raise ValueError(
                f"{role.value} was an operator, and a file holds no code. Pass it again: "
                f"load(path, {_ARGUMENTS[role]})."
            )
        if role is Role.OUTPUTS:
            return as_outputs(self.entries, None)
        return from_saved(self.entries, role, symmetric=True)

    def on(self, A: Matrix) -> Norm:
        """The norm for systems with the matrix A."""
        if self.name == "energy":
            A.require_symmetric("The energy norm", "Leave norm out, or pass a matrix as norm.")
            return Norm(self.name, A.operator)
        if self.matrix is None:
            return Norm()
        _require_width(self.matrix, A.n)
        return Norm(self.name, self.matrix.operator)

    def require_unchanged(self) -> None:
        """Refuse to go on with an operator M or B that was changed in place."""
        if self.given is not None and self.given.has_changed():
            raise ValueError(
                f"The operator {self.given.name} has changed since the calibration was made, so "
                "this is another norm. Call calibrate again."
            )

    def require_same(self, other: "NormSpec") -> None:
        """Refuse ``other`` for use with a calibration that was made in this norm."""
        remedy = "Call calibrate with this one, or leave it out to use the calibration's own."
        if other.name != self.name:
            raise ValueError(
                f"This calibration was made for the norm {self.label}, but you ask for another "
                f"norm: {other.label}. {remedy}"
            )
        own = self.fingerprint
        matrix = other.matrix
        if own is None or matrix is None:
            return
        if len(own.product) != matrix.operator.shape[0] or not confirmed(matrix.matches(own)):
            raise ValueError(
                f"This calibration was made for another norm: its {matrix.name} differs from "
                f"yours, or yours has changed since. {remedy}"
            )


EUCLIDEAN = NormSpec("euclidean")
ENERGY = NormSpec("energy")


def as_norm_matrix(M: Any, n: int | None) -> Matrix:
    """A symmetric M with a positive diagonal. ``SquareRoot`` proves that it is definite."""
    if not (callable(M) or hasattr(M, "shape")):
        M = checks.finite_array("M", M)
    shape = tuple(getattr(M, "shape", (n, n)))
    if len(shape) == 1 or (shape[1:] == (1,) and not callable(M)):
        M = scipy.sparse.diags_array(checks.finite_array("M", M).ravel(), format="csr")
    elif len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"norm must be a square matrix M or a vector of weights, but its shape is {shape}. "
            "For ‖Be‖, pass outputs=B."
        )
    matrix = convert(M, Role.NORM, n)
    _require_usable(matrix, n)
    if matrix.is_complex:
        raise TypeError("M is complex, and norm=M must be real. If M = BᴴB, pass outputs=B.")
    matrix.require_symmetric("norm=M", "If it was assembled with boundary rows, condense them.")
    if matrix.diagonal is not None and (least := matrix.diagonal.min()) <= 0:
        i = matrix.diagonal.argmin()
        fault = "indefinite or negative" if least < 0 else "singular or indefinite"
        raise ValueError(
            f"norm=M needs a positive definite M, but M[{i}, {i}] = {least:g}, so it is {fault}. "
            "For the error in only some components, pass a boolean mask of them as outputs."
        )
    return matrix


def _outputs(B: Any, n: int | None) -> Matrix:
    matrix = as_outputs(B, n)
    _require_usable(matrix, n)
    if not np.any(matrix.fingerprint.product) and not np.any(matrix.row_sizes):
        raise ValueError("outputs=B is all zeros, so it has no error to bound. Check B.")
    return matrix


def _require_usable(matrix: Matrix, n: int | None) -> None:
    require_concrete(matrix.operator, _TRACED)
    if n is not None:
        _require_width(matrix, n)


def _require_width(matrix: Matrix, n: int) -> None:
    rows, columns = matrix.operator.shape
    if columns != n:
        if rows == 1 < n:
            hint = "To pick components, pass a boolean mask."
        elif rows == n:
            hint = "Transpose it."
        else:
            hint = "Restrict it to the unknowns of A."
        raise ValueError(
            f"{_ARGUMENTS[matrix.role]} has the wrong size: its shape is {(rows, columns)}, but A "
            f"is {n}×{n}, so it needs {n} columns. {hint}"
        )
