"""A user's preconditioner, converted and fitted to its matrix."""

from calsolve.linalg.operators.convert import convert
from calsolve.linalg.operators.matrix import Matrix, Role, diagonal_matrix
from calsolve.linalg.operators.nullspace import Deflated
from calsolve.linalg.types import MethodLike, PreconditionerLike


def as_preconditioner(
    M: PreconditionerLike,
    matrix: Matrix,
    method: MethodLike | None = None,
    takes_complex: bool = False,
) -> Matrix:
    """Convert an approximate inverse of A: any kind of matrix, a SuperLU object, or "jacobi"."""
    if isinstance(M, str):
        inverse = _named(M, matrix, method)
    else:
        inverse = convert(M, Role.PRECONDITIONER, matrix.n, takes_complex or matrix.is_complex)
    if inverse.n != matrix.n:
        raise ValueError(
            f"The preconditioner is {inverse.n}×{inverse.n}, but A is {matrix.n}×{matrix.n}."
        )
    return matrix.preconditioner(inverse.original) if isinstance(matrix, Deflated) else inverse


def _named(M: str, matrix: Matrix, method: MethodLike | None) -> Matrix:
    if M != "jacobi":
        raise ValueError(f"Unknown preconditioner {M!r}. The only named one is 'jacobi'.")
    if matrix.jacobi is None:
        raise ValueError(
            "The Jacobi preconditioner needs the entries of A, with no zero on the diagonal."
        )
    if isinstance(method, str) and method == "minres":  # which needs a positive definite one
        return diagonal_matrix(abs(matrix.jacobi.require_entries("MINRES").diagonal()))
    return matrix.jacobi
