"""A user's preconditioner, converted and fitted to its matrix, or built from its name."""

from functools import cached_property

import numpy as np
import scipy.sparse

from calsolve.linalg.operators import factor, multigrid, scaling
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.convert import convert
from calsolve.linalg.operators.fingerprint import Fingerprint
from calsolve.linalg.operators.host import Host
from calsolve.linalg.operators.matrix import Matrix, Role, diagonal_matrix
from calsolve.linalg.operators.matrix_free import OnHost
from calsolve.linalg.operators.nullspace import Deflated
from calsolve.linalg.tracing import refuted
from calsolve.linalg.types import Entries, MethodLike, PreconditionerLike, PreconditionerName

REGULARISATION = 1e-8
"""How far the diagonal of a singular matrix is moved, as a share of each row, to invert it."""


class Named(OnHost):
    """The preconditioner "amg" or "ilu". Its adjoint is our own, and needs no test."""

    def __init__(self, kind: PreconditionerName, host: Host, n: int) -> None:
        super().__init__(host, n, Role.PRECONDITIONER)
        self.kind = kind

    @cached_property
    def asymmetry(self) -> str | None:
        if self._host.rmatvec is self._host.matvec:
            return None
        return f"{self.kind!r} is not, for this A"

    @cached_property
    def adjoint(self) -> Operator:
        return self.operator.T if self.asymmetry else self.operator


def as_preconditioner(
    M: PreconditionerLike,
    matrix: Matrix,
    method: MethodLike | None = None,
    takes_complex: bool = False,
) -> Matrix:
    """Convert an approximate inverse of A: any kind of matrix, a SuperLU object, or a name."""
    if isinstance(M, str):
        inverse = _named(M, matrix, method if isinstance(method, str) else None)
    else:
        inverse = convert(M, Role.PRECONDITIONER, matrix.n, takes_complex or matrix.is_complex)
    if inverse.n != matrix.n:
        raise ValueError(
            f"The preconditioner is {inverse.n}×{inverse.n}, but A is {matrix.n}×{matrix.n}."
        )
    return matrix.preconditioner(inverse.original) if isinstance(matrix, Deflated) else inverse


def name_of(M: Matrix | None) -> PreconditionerName | None:
    """The name "amg" or "ilu", if M was built from it and so can be built again."""
    return M.original.kind if M and isinstance(M.original, Named) else None


def recognise(
    fingerprint: Fingerprint | None, matrix: Matrix, method: MethodLike | None
) -> PreconditionerName | None:
    """The name of the symmetric preconditioner of this matrix that has a fingerprint, if any."""
    if fingerprint is None:
        return None
    for name in ("jacobi", "amg"):
        try:
            M = as_preconditioner(name, matrix, method)
        except (ImportError, ValueError):
            continue
        if not refuted(M.original.matches(fingerprint, 1e-10)):
            return name
    return None


def _named(name: str, matrix: Matrix, method: str | None) -> Matrix:
    if name == "amg":
        return matrix.once(_multigrid)
    if name == "ilu":
        if method in ("cg", "minres"):
            raise ValueError(
                f"The preconditioner 'ilu' is not symmetric even if A is, so it cannot serve "
                f"{method.upper()}, or a calibration that needs CG, such as 'radau'. Use 'amg' or "
                "'jacobi', or else method='gmres' with 'probes'."
            )
        return matrix.once(_incomplete_lu)
    if name != "jacobi":
        raise ValueError(f"Unknown preconditioner {name!r}. Choose from 'jacobi', 'amg' and 'ilu'.")
    if matrix.jacobi is None:
        raise ValueError(
            "The Jacobi preconditioner needs the entries of A, with no zero on the diagonal."
        )
    if method == "minres":  # which needs a positive definite one
        return diagonal_matrix(abs(matrix.jacobi.require_entries("MINRES").diagonal()))
    return matrix.jacobi


def _invertible_entries(name: str, matrix: Matrix) -> Entries:
    """The entries as a sparse array. With a null space, they are moved just off being singular."""
    entries = scipy.sparse.csr_array(
        matrix.original.require_entries(f"The preconditioner {name!r}")
    )
    if not isinstance(matrix, Deflated):
        return entries
    sizes = matrix.original.row_sizes
    nudge = np.copysign(REGULARISATION * sizes, entries.diagonal().real)
    return entries + scipy.sparse.diags_array(np.where(sizes > 0, nudge, matrix.shift))


def _multigrid(matrix: Matrix) -> Matrix:
    entries = _invertible_entries("amg", matrix)
    if len(zeros := np.flatnonzero(np.asarray(matrix.diagonal) == 0)):
        raise ValueError(
            f"The preconditioner 'amg' divides by the diagonal of A, but A[{zeros[0]}, {zeros[0]}] "
            "is 0. Try 'ilu'."
        )
    try:
        with np.errstate(all="ignore"):
            return Named("amg", multigrid.v_cycle(entries, not matrix.asymmetry), matrix.n)
    except (ArithmeticError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The preconditioner 'amg' failed for this A ({error}). Multigrid needs a strong "
            "diagonal, as an elliptic problem has. Try 'ilu'."
        ) from error


def _incomplete_lu(matrix: Matrix) -> Matrix:
    entries = _invertible_entries("ilu", matrix)
    rows, columns = (abs(entries).sum(axis=axis) for axis in (1, 0))
    host = None
    if rows.all() and columns.all():
        # SuperLU pivots and drops within each column, so it is misled by rows in different units.
        if not matrix.asymmetry:
            weights = np.sqrt(scaling.equilibrating_diagonal(entries))
        elif np.log(rows).std() > np.log(columns).std():
            weights = 1 / rows
        else:  # the sizes of the rows only reflect the units of the unknowns
            weights = np.ones(matrix.n)
        host = factor.incomplete(entries, weights)
    if host is None:
        raise ValueError(
            "The preconditioner 'ilu' has a singular factor. A may be singular, and need a "
            "nullspace. If it is not, try another preconditioner, such as SciPy's spilu with a "
            "smaller drop_tol and a larger fill_factor."
        )
    return Named("ilu", host, matrix.n)
