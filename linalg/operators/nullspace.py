"""Singular systems whose null space is known, such as pure Neumann problems.

With N an orthonormal basis of the null space, A + σNNᵀ is invertible, and for a consistent b its
solution is the one of Ax = b that is orthogonal to N. So every method and calibration applies.
"""

from functools import cached_property

import numpy as np

from calsolve.linalg import checks
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.fingerprint import Fingerprint
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.pytree import static
from calsolve.linalg.tracing import is_traced, refuted, require_concrete, xp
from calsolve.linalg.types import ArrayLike, Entries
from calsolve.linalg.vectors import EPS, Mask, Values, divide, norm

TOLERANCE = 1e-6
"""How far from null a declared vector may be, and how far from consistent a right-hand side."""

SLACK = 64
"""How many units of roundoff a row of AN may hold, and count as zero."""


class Shifted(Operator):
    """PAP + σNNᵀ with P = I − NNᵀ, or A + σNNᵀ if ``inner`` needs no projecting."""

    inner: Operator
    N: Values
    shift: Values
    projected: bool = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def runs_on_host(self) -> bool:
        return self.inner.runs_on_host and not is_traced(self.shift)

    @property
    def is_complex(self) -> bool:
        return self.inner.is_complex

    def apply(self, x: Values) -> Values:
        along = self.N @ (self.N.T @ x)
        if not self.projected:
            return self.inner.apply(x) + self.shift * along
        y = self.inner.apply(x - along)
        return y - self.N @ (self.N.T @ y) + self.shift * along


class Deflated(Matrix):
    """A matrix, or with ``inverse`` its preconditioner, made invertible on the null space."""

    nullspace: Values

    def __init__(
        self,
        original: Matrix,
        N: Values,
        shift: Values,
        inverse: bool = False,
        is_exact: Mask = True,
    ) -> None:
        self._shifted = Shifted(original.operator, N, shift, inverse)
        super().__init__(self._shifted, role=original.role)
        self._original = original
        self.nullspace = N
        self.nullspace_is_exact = is_exact

    def preconditioner(self, M: Matrix) -> "Deflated":
        """An approximate inverse of the original, turned into one of this matrix."""
        return Deflated(M, self.nullspace, 1 / self._shifted.shift, inverse=True)

    @property
    def original(self) -> Matrix:
        return self._original

    @property
    def precision(self) -> float:
        return self.original.precision

    def noise_at(self, x: Values) -> float:
        return self.original.noise_at(x)

    def require_entries(self, who: str) -> Entries:
        raise ValueError(f"{who} takes no nullspace. Use a Krylov method, such as 'cg'.")

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return self.original.fingerprint

    @property
    def asymmetry(self) -> str | None:
        return self.original.asymmetry

    @cached_property
    def adjoint(self) -> Operator | None:
        inner = self.original.adjoint
        return None if inner is None else self._shifted.replace(inner=inner)

    @cached_property
    def diagonal(self) -> Values | None:
        diagonal = self.original.diagonal
        # An isolated node of a graph has a zero row, and lies in the null space.
        return None if diagonal is None else np.where(self.original.row_sizes, diagonal, self.shift)

    @property
    def shift(self) -> Values:
        """σ, the eigenvalue that the null space has been given."""
        return self._shifted.shift


def basis(vectors: Values) -> Values:
    """An orthonormal basis of some columns of length 1.

    It is made of their combinations, so that a small row stays accurate relative to its own size.
    """
    n, d = vectors.shape
    sigma = np.linalg.svd(vectors, compute_uv=False)
    if d >= n or sigma[-1] <= 1e-10:
        raise ValueError(
            f"nullspace must hold fewer than {n} independent, nonzero columns, but its "
            f"{d} have rank {int((sigma > 1e-10).sum())}."
        )
    for _ in range(2):  # the second pass wins back what a nearly dependent set loses
        _, sigma, turn = np.linalg.svd(vectors, full_matrices=False)
        vectors = vectors @ (turn.T / sigma)
    return vectors


def same_span(N: Values | None, other: Values | None) -> bool:
    """Whether two orthonormal bases span one space. ``None`` stands for no null space."""
    if N is None or other is None or N.shape != other.shape:
        return N is other
    return bool(norm(N - other @ (other.T @ N)).max() <= 1e-10)


def annihilates(matrix: Matrix) -> Mask:
    """Whether AN is near 0 in every row, for the declared N."""
    if (N := matrix.nullspace) is None:
        return True
    allowed = (
        max(TOLERANCE, SLACK * matrix.original.stored)
        * matrix.original.row_sizes[:, None]
        * np.abs(N).max(axis=0)
    )
    return xp.all(xp.abs(matrix.original.times(N)) <= allowed)


def _is_rounding(matrix: Matrix, vectors: Values) -> Mask:
    """Whether rounding in A's entries and in these vectors explains their product, row by row.

    If it does not, A may be invertible, and its solution can lie anywhere along the vectors.
    """
    sizes = norm(vectors.T)
    # An entry so small beside the others may be a zero that a factorisation has left as noise.
    is_zero = sizes <= SLACK * EPS * sizes.max()
    relative = SLACK * matrix.precision + matrix.stored
    allowed = matrix.magnitudes(np.where(is_zero, 2 * sizes, relative * sizes))
    if is_zero.any():
        # Assembly leaves zeros of A as noise too, as in the block that couples a velocity to the
        # pressure. In a row where the vectors vanish, that noise barely moves an eigenvalue of a
        # symmetric A. For any other A it must also be rounding beside its own row.
        terms = matrix.magnitudes(sizes).max()
        if matrix.traced or matrix.asymmetry:
            terms = xp.minimum(terms, matrix.row_sizes * sizes.max())
        allowed = allowed + xp.where(is_zero, relative * terms, 0.0)
    return xp.all(norm(matrix.times(vectors).T) <= allowed)


def deflate(matrix: Matrix, nullspace: ArrayLike) -> Matrix:
    """``matrix`` with a declared null space removed. The last such result is kept with it."""
    given = checks.vectors("nullspace", nullspace, matrix.n).reshape(matrix.n, -1)
    require_concrete(
        given, "nullspace must be known outside jit, vmap and grad. Pass a NumPy array."
    )
    given = divide(given, norm(given), norm(given) > 0)
    N = basis(given)
    kept = matrix.original.once(_last)
    if not kept or not same_span(N, kept[0].nullspace) or refuted(kept[0].nullspace_is_exact):
        sizes = matrix.original.row_sizes
        # A typical eigenvalue, so that the shift neither slows a method nor swamps a row.
        logs = xp.log(xp.where(sizes > 0, sizes, 1.0))
        shift = xp.exp(divide(logs.sum(), (sizes > 0).sum(), sizes.any())) / 2
        deflated = Deflated(
            matrix.original, N, shift, is_exact=_is_rounding(matrix.original, given)
        )
        if refuted(annihilates(deflated)):
            size = norm(matrix.original.times(N)).max()
            raise ValueError(
                f"nullspace is not in the null space of A: for a unit vector v in its span, "
                f"‖Av‖ = {size:.3g}, which is too much beside the rows of A. Leave it out if "
                "A is invertible. If it is singular, assemble it and nullspace in float64."
            )
        kept[:] = [deflated]
    return kept[0]


def _last(matrix: Matrix) -> list[Matrix]:
    return []
