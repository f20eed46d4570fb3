"""The general projection method for any (V, W), and its projectors P1 and P2."""

import numpy as np
import scipy.sparse

from calsolve.linalg import checks
from calsolve.linalg.deferred import Array, jax, jnp, lax
from calsolve.linalg.operators.base import Composition, Dense, DenseInverse, Operator
from calsolve.linalg.operators.compiling import compiled, multiply
from calsolve.linalg.operators.convert import as_real_matrix, real_entries
from calsolve.linalg.operators.factor import factorise
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.stored import Stored, explicit_operator
from calsolve.linalg.tracing import concrete, confirmed, is_traced, xp
from calsolve.linalg.types import ArrayLike, Basis, Entries, MatrixLike
from calsolve.linalg.vectors import EPS, Numbers, Values, divide, norm, orthonormalise


class ObliqueProjector(Operator):
    """P1 = I − V(WᵀAV)⁻¹WᵀA, which maps the error before a projection to the error after it."""

    A: Operator
    correction: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    def apply(self, x: Values) -> Values:
        return x - self.correction @ (self.A @ x)


class OrthogonalProjector(Operator):
    """P2 = I − B(BᵀB)⁻¹Bᵀ, the orthogonal projector on the complement of Range(B).

    ``gram_inverse`` is (BᵀB)⁻¹, or ``None`` if B is orthonormal.
    """

    B: Operator
    gram_inverse: Operator | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.B.shape[0], self.B.shape[0]

    def apply(self, x: Values) -> Values:
        if self.gram_inverse is None:
            return x - self.B @ (self.B.T @ x)
        for _ in range(2):  # BᵀB squares the condition number; a second pass wins it back
            x = x - self.B @ (self.gram_inverse @ (self.B.T @ x))
        return x

    @property
    def T(self) -> Operator:
        return self

    @compiled
    def diagonal(self) -> Array:
        """The diagonal, in O(n) memory beyond B."""
        if self.gram_inverse is None:
            return 1 - (self.B.to_dense() ** 2).sum(axis=1)
        gram_inverse, m = self.gram_inverse, self.B.shape[1]

        def subtract(i: Array, diagonal: Array) -> Array:
            e = jax.nn.one_hot(i, m)
            return diagonal - (self.B @ e) * (self.B @ (gram_inverse @ e))

        return jnp.asarray(lax.fori_loop(0, m, subtract, jnp.ones(self.shape[0])))


class Projection:
    """The Petrov–Galerkin method x̃ = x₀ + V(WᵀAV)⁻¹Wᵀ(b − Ax₀), equation (1) of the paper.

    Args:
        A: Any matrix that :func:`calsolve.solve` takes.
        V: The search directions, shaped (n, m), dense or SciPy sparse.
        W: The test directions, shaped like ``V``. Defaults to ``V``.
        padded: Ignore zero columns, which a Krylov basis has after it breaks down.

    Sparse ``A``, ``V`` and ``W`` stay sparse. Otherwise the storage is O(nm).

    >>> projection = Projection(np.diag([1.0, 2.0, 4.0]), np.eye(3, 2))
    >>> projection.solve([1.0, 1.0, 1.0]).tolist()
    [1.0, 0.5, 0.0]
    """

    def __init__(
        self, A: MatrixLike, V: Basis, W: Basis | None = None, *, padded: bool = False
    ) -> None:
        same = W is None or W is V
        search = real_entries("V", V)
        self._set_up(A, search, search if same else real_entries("W", W), padded)

    def _set_up(self, A: MatrixLike, V: Entries, W: Entries, padded: bool) -> None:
        self.matrix: Matrix = as_real_matrix(A, V.shape[0] if V.ndim else None)
        _check_shapes(self.matrix.n, V.shape, W.shape)
        self.n, self.m = V.shape
        self.bases = V, W
        self._kept: tuple[OrthogonalProjector, Numbers] | None = None
        self.is_galerkin: bool = W is V or confirmed((V != W).sum() == 0)
        self._sparse = all(scipy.sparse.issparse(x) for x in (self.matrix.entries, V, W))
        if not self._sparse:
            V, W = (x.toarray() if scipy.sparse.issparse(x) else x for x in (V, W))
        self.V, self.W = _operator(V), _operator(W)
        if self._sparse:
            self._inverse, self.log_det_coarse = _sparse_inverse(W, self.matrix.entries @ V)
            return
        AV = self.matrix.times(V)
        if not (padded or is_traced(W, AV)):
            _require_invertible(W, AV)
        self._inverse, self.log_det_coarse = _dense_inverse(W, AV)

    @property
    def coarse(self) -> Array:
        """WᵀAV, shaped (m, m)."""
        return self.W.T @ (self.matrix.operator @ self.V.to_dense())

    @property
    def restriction(self) -> Operator:
        """(WᵀAV)⁻¹Wᵀ, which maps a residual to the coefficients δ of the correction Vδ."""
        return Composition(self._inverse, self.W.T)

    @property
    def correction(self) -> Operator:
        """V(WᵀAV)⁻¹Wᵀ, the method's approximation to A⁻¹."""
        return Composition(self.V, self.restriction)

    def solve(self, b: ArrayLike, x0: ArrayLike | None = None) -> Array:
        """x̃ for ``b`` shaped (n,) or (n, j)."""
        b = checks.vectors("b", b, self.n)
        if x0 is None:
            return jnp.asarray(multiply(self.correction, b))
        x0 = checks.initial_guess(x0, b)
        return jnp.asarray(x0 + multiply(self.correction, b - self.matrix.times(x0)))

    @property
    def P1(self) -> ObliqueProjector:
        """The projector on Null(WᵀA) along Range(V). It maps x* − x₀ to the error x* − x̃."""
        return ObliqueProjector(self.matrix.operator, self.correction)

    @property
    def P2(self) -> OrthogonalProjector:
        """The orthogonal projector on Null(WᵀA), the subspace that holds every error."""
        return self._orthogonal[0]

    @property
    def log_det_gram(self) -> Numbers:
        """log det((AᵀW)ᵀAᵀW)."""
        return self._orthogonal[1]

    @property
    def _orthogonal(self) -> tuple[OrthogonalProjector, Numbers]:
        found = self._kept or self._orthogonalise()
        self._kept = concrete(found)  # a tracer would outlive its trace
        return found

    def _orthogonalise(self) -> tuple[OrthogonalProjector, Numbers]:
        if self._sparse:
            B = self.matrix.entries.T @ self.bases[1]
            gram = factorise(B.T @ B)
            if gram is None:
                raise ValueError(_SINGULAR)
            return OrthogonalProjector(explicit_operator(B), gram.inverse), gram.log_det
        At = self.matrix.require_adjoint("P2", "pass the matrix's entries")
        Q, log_det = _orthonormal_range(At, self.W.to_dense())
        return OrthogonalProjector(Dense(Q)), log_det


_SINGULAR = (
    "WᵀAV is singular, so the projection is not defined. Make the columns of V independent, and "
    "those of W too. W = AV works for any invertible A, and W = V for a positive definite one."
)


def _check_shapes(n: int, V: tuple[int, ...], W: tuple[int, ...]) -> None:
    if len(V) != 2 or V != W or V[0] != n or not 1 <= V[1] <= n:
        raise ValueError(
            f"V has shape {V} and W has shape {W}, but A is {n}×{n}. "
            f"Both must have shape ({n}, m), one direction per column, with 1 ≤ m ≤ {n}."
        )


def _require_invertible(W: Values, AV: Values) -> None:
    W, AV = (divide(x, norm(x), norm(x) > 0) for x in (W, AV))
    singular_values = np.linalg.svd(W.T @ AV, compute_uv=False)
    if singular_values[-1] <= 8 * EPS * max(singular_values[0], 1):
        raise ValueError(_SINGULAR)


def _operator(basis: Entries) -> Operator:
    return Dense(basis) if is_traced(basis) else Stored(basis)


def _dense_inverse(W: Values, AV: Values) -> tuple[Operator, Numbers]:
    unused = xp.logical_not(W.any(axis=0) & AV.any(axis=0))
    coarse = xp.where(unused | unused[:, None], np.eye(len(unused)), W.T @ AV)
    factorise = jax.scipy.linalg.lu_factor if is_traced(coarse) else scipy.linalg.lapack.dgetrf
    lu, pivots, *_ = factorise(coarse)
    with np.errstate(divide="ignore"):
        return DenseInverse(lu, pivots), xp.log(xp.abs(xp.diag(lu))).sum()


def _sparse_inverse(W: Entries, AV: Entries) -> tuple[Operator, Numbers]:
    factor = factorise(W.T @ AV)
    if factor is None:
        raise ValueError(_SINGULAR)
    # Each pivot against the size that its column would have had without cancellation.
    size = (abs(W).T @ abs(AV)).max(axis=0).toarray().ravel()
    if (np.abs(factor.pivots[factor.lu.perm_c]) <= 8 * EPS * size).any():
        raise ValueError(_SINGULAR)
    return factor.inverse, factor.log_det


@compiled
def _orthonormal_range(At: Operator, W: Values) -> tuple[Array, Array]:
    B = At @ W
    Q = orthonormalise(B)
    lengths = jnp.abs((Q * B).sum(axis=0))
    return Q, 2 * jnp.log(jnp.where(lengths > 0, lengths, 1.0)).sum()
