import jax
import numpy as np
import pytest
import scipy.sparse as sp

from calsolve.linalg import Projection, krylov_basis, poisson
from support import M, N, close, projectors, spd, subspaces, unsymmetric


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_projection_and_projectors_match_dense_formulas(kind, rng):
    A, (V, W) = unsymmetric(rng), subspaces(rng)
    b, x0 = rng.standard_normal((2, N))
    projection = Projection(kind(A), kind(V), kind(W))
    P1, P2, _ = projectors(A, V, W)
    close(projection.solve(b, x0), x0 + V @ np.linalg.solve(W.T @ A @ V, W.T @ (b - A @ x0)))
    close(projection.P1.to_dense(), P1)
    close(projection.P1.T.to_dense(), P1.T)
    close(projection.P2.to_dense(), P2)
    close(projection.P2.diagonal(), np.diag(P2))


def test_projectors_store_order_nm(rng):
    A = poisson(40)
    projection = Projection(A, rng.standard_normal((1600, M)))
    for P in (projection.P1, projection.P2):
        assert sum(leaf.size for leaf in jax.tree.leaves(P)) <= 3 * 1600 * M + 2 * A.nnz


def test_krylov_basis_is_orthonormal_and_spans_the_powers(rng):
    A, start = spd(rng), rng.standard_normal(N)
    V = np.asarray(krylov_basis(A, start, M))
    close(V.T @ V, np.eye(M))
    for power in range(M):
        v = np.linalg.matrix_power(A, power) @ start
        close(V @ (V.T @ v), v)


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_singular_coarse_matrix_is_refused(kind, rng):
    A, (V, W) = unsymmetric(rng), subspaces(rng)
    dependent = np.column_stack([V[:, :-1], V[:, 0]])
    with pytest.raises(ValueError, match="WᵀAV is singular"):
        Projection(kind(A), kind(dependent), kind(W))
    with pytest.raises(ValueError, match="WᵀAV is singular"):
        Projection(kind(A), kind(V[:, :1]), kind(projectors(A.T, V, V)[2][:, :1]))


def test_wrong_shapes_are_refused(rng):
    with pytest.raises(ValueError, match=r"V has shape \(5, 24\).*\(24, m\)"):
        Projection(spd(rng), subspaces(rng)[0].T)
