"""Orthonormal bases of Krylov subspaces."""

from calsolve.linalg import checks
from calsolve.linalg.deferred import Array, jnp, lax
from calsolve.linalg.operators.base import Composition, Operator
from calsolve.linalg.operators.compiling import compiled
from calsolve.linalg.operators.convert import as_real_matrix
from calsolve.linalg.types import ArrayLike, MatrixLike
from calsolve.linalg.vectors import (
    Values,
    direction,
    dot,
    magnitude,
    orthogonalise,
    orthonormalise,
    root,
)


def extend(A: Operator, rows: Array, j: Array, *, fast: bool = False) -> tuple[Array, Array]:
    """One Arnoldi step: the vector after ``rows[j]``, and column j of the Hessenberg matrix.

    The vector is zero once the subspace is invariant. ``fast`` uses modified Gram–Schmidt on the
    first j + 1 rows alone. That is enough for GMRES, but it has no reverse-mode derivative, and
    its basis loses orthogonality as the residual nears rounding level.
    """
    w = A @ rows[j]
    unit = magnitude(w)
    w = w / unit
    if fast:

        def subtract(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            w, h = state
            coefficient = dot(rows[i], w)
            return w - coefficient * rows[i], h.at[i].set(coefficient)

        w, h = lax.fori_loop(0, j + 1, subtract, (w, jnp.zeros(len(rows))))
    else:
        w, h = orthogonalise(rows, w)
    v, length = direction(w, root(dot(h, h)))
    return v, unit * h.at[j + 1].set(length)


@compiled
def arnoldi(A: Operator, start: Values, *, m: int) -> tuple[Array, Array]:
    """V, shaped (n, m + 1), and H, shaped (m + 1, m), with A V[:, :m] = V H.

    Columns past a breakdown are zero.
    """

    def step(rows: Array, j: Array) -> tuple[Array, Array]:
        v, h = extend(A, rows, j)
        return rows.at[j + 1].set(v), h

    start = jnp.asarray(start)
    first, _ = direction(start / magnitude(start), jnp.zeros(()))
    rows, H = lax.scan(step, jnp.zeros((m + 1, len(start))).at[0].set(first), jnp.arange(m))
    return rows.T, H.T


def preconditioned(A: Operator, M: Operator | None) -> Operator:
    """AM, the matrix whose Krylov subspace a method with a preconditioner M explores."""
    return A if M is None else Composition(A, M)


@compiled
def search_basis(A: Operator, M: Operator | None, r: Values, *, m: int) -> Array:
    """An orthonormal basis of M K_m(AM, r), shaped (n, m). Columns past a breakdown are zero."""
    V: Array = arnoldi(preconditioned(A, M), r, m=m)[0][:, :m]
    return V if M is None else orthonormalise(M @ V)


def require_basis_fits(n: int, m: int, remedy: str, copies: int = 2) -> None:
    """Refuse to keep ``copies`` of a basis of m vectors of length n, if memory is too small."""
    checks.require_memory(copies * (n + m) * m, f"A basis of {m:,} vectors of length {n:,}", remedy)


def krylov_basis(A: MatrixLike, start: ArrayLike, m: int) -> Array:
    """An orthonormal basis of span{start, A start, …}, shaped (n, m).

    With a start vector that does not depend on b, the paper's theory is exact for the projection
    on this basis (its section 6). There are fewer than m columns if the subspace is invariant.

    >>> import numpy as np
    >>> krylov_basis(np.diag([1.0, 2.0, 2.0]), np.ones(3), 3).shape
    (3, 2)
    """
    start = checks.real_array("start", start)
    matrix = as_real_matrix(A, start.size)
    if start.shape != (matrix.n,) or not start.any():
        raise ValueError(
            f"start must be a nonzero vector of shape ({matrix.n},); its shape is {start.shape}."
        )
    m = min(checks.integer("m", m, 1), matrix.n)
    require_basis_fits(matrix.n, m, "Ask for fewer.")
    V: Array = arnoldi(matrix.operator, start, m=m)[0][:, :m]
    return V[:, : int(V.any(axis=0).sum())]
