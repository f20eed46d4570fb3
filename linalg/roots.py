"""Square roots of A⁻¹, which turn white noise into draws from N(0, A⁻¹)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from calsolve.linalg.arnoldi import arnoldi
from calsolve.linalg.deferred import jax, jnp
from calsolve.linalg.operators.base import Operator, TriangularInverse
from calsolve.linalg.operators.compiling import multiply
from calsolve.linalg.operators.factor import factorise
from calsolve.linalg.operators.host import Callback, Host
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.pytree import static
from calsolve.linalg.vectors import Numbers, Values, dot, norm

MAX_DEPTH = 1024


class InverseRoot(NamedTuple):
    """R with RRᵀ = A⁻¹, and log det A."""

    operator: Operator
    log_det: Numbers


class _Lanczos(Operator):
    """A to a real power, or log A for power 0, by ``depth`` Lanczos steps per vector."""

    A: Operator
    depth: int = static()
    power: float = static(default=-0.5)

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    def apply(self, x: Values) -> Values:
        if x.ndim > 1:
            return jnp.asarray(jax.lax.map(self.apply, x.T).T)
        # Not matfree's Lanczos, which divides by zero on a matrix with few distinct eigenvalues.
        V, H = arnoldi(self.A, x, m=self.depth)
        V, T = V[:, :-1], H[:-1]
        values, vectors = jnp.linalg.eigh(T + jnp.diag(~V.any(axis=0) * T[0, 0]))
        mapped = values**self.power if self.power else jnp.log(values)
        return jnp.asarray(norm(x) * (V @ (vectors @ (mapped * vectors[0]))))


class NotPositiveDefinite(ValueError):
    """The error for a matrix that has been shown not to be positive definite."""

    def __init__(self, evidence: str) -> None:
        super().__init__(
            f"The A-norm needs a positive definite matrix, but {evidence}. "
            "Use a calibration in the Euclidean norm."
        )


def inverse_root(matrix: Matrix) -> InverseRoot:
    """By Cholesky if the entries are known, dense or sparse; else by Lanczos.

    For a matrix without entries, log det A is an estimate from 16 random vectors.
    """
    matrix.require_symmetric("The A-norm", "Use a calibration in the Euclidean norm.")
    if matrix.traced:
        return _dense(matrix.operator.to_dense())
    root = matrix.once(_concrete)
    if not np.isfinite(root.log_det):
        raise NotPositiveDefinite("A has an eigenvalue that is zero or negative")
    return root


def _concrete(matrix: Matrix) -> InverseRoot:
    if scipy.sparse.issparse(matrix.entries):
        return _sparse(matrix)
    return _matrix_free(matrix) if matrix.entries is None else _dense(matrix.operator.to_dense())


def _dense(entries: Values) -> InverseRoot:
    L = jnp.linalg.cholesky(entries)
    return InverseRoot(TriangularInverse(L, transposed=True), 2 * jnp.log(jnp.diag(L)).sum())


def _sparse(matrix: Matrix) -> InverseRoot:
    # Without pivoting, SuperLU gives A = CCᵀ with C = PᵀL√D, so R = A⁻¹C.
    options = {"SymmetricMode": True}
    factor = factorise(
        matrix.entries, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    )
    if factor is None or factor.pivots.min() <= 0 or (factor.lu.perm_r != factor.lu.perm_c).any():
        raise NotPositiveDefinite("its Cholesky factorisation meets a pivot that is not positive")
    C = (factor.lu.L @ scipy.sparse.diags_array(np.sqrt(factor.pivots))).tocsr()[factor.lu.perm_r]
    R = Host(lambda x: factor.lu.solve(C @ x), lambda x: C.T @ factor.lu.solve(x, "T"))
    return InverseRoot(Callback(R, matrix.n), factor.log_det)


def _matrix_free(matrix: Matrix) -> InverseRoot:
    z = np.random.default_rng(0).choice([-1.0, 1.0], (matrix.n, 16))
    depth, before = 16, None
    while True:
        depth = min(2 * depth, matrix.n)
        after = multiply(_Lanczos(matrix.operator, depth), z[:, 0])
        settled = before is not None and norm(after - before) <= 1e-3 * norm(after)
        if settled or depth == matrix.n or not jnp.isfinite(after).all():
            log_det = dot(jnp.asarray(z), multiply(_Lanczos(matrix.operator, depth, 0), z)).mean()
            return InverseRoot(_Lanczos(matrix.operator, depth), log_det)
        if depth >= MAX_DEPTH:
            raise ValueError(
                f"Draws in the A-norm need A^(-1/2), and {depth} Lanczos steps do not give it for "
                "this operator. Pass A as a dense or sparse matrix."
            )
        before = after
