import gc
import re
import weakref

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse as jax_sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from calsolve.linalg import convection_diffusion, poisson
from calsolve.linalg.operators.compiling import multiply
from calsolve.linalg.operators.convert import as_system, convert
from calsolve.linalg.operators.matrix import Role
from calsolve.linalg.operators.sparse import BucketedRows, Diagonals, sparse_operator
from calsolve.linalg.roots import inverse_root
from support import ROOT, N, close, spd, unsymmetric

KINDS = {
    "numpy": np.array,
    "fortran": np.asfortranarray,
    "list": np.ndarray.tolist,
    "jax": jnp.asarray,
    "bcoo": jax_sparse.BCOO.fromdense,
    "bcsr": jax_sparse.BCSR.fromdense,
    "linear operator": aslinearoperator,
    "function": lambda A: lambda x: A @ x,
    **{kind: getattr(sp, f"{kind}_array") for kind in ("csr", "csc", "coo", "lil", "dok", "bsr")},
    "dia": sp.dia_matrix,
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_multiplies_and_transposes(kind, rng):
    A, x = unsymmetric(rng), rng.standard_normal((N, 3))
    matrix = as_system(KINDS[kind](A), N)
    close(multiply(matrix.operator, x), A @ x)
    close(multiply(matrix.operator, x[:, 0]), A @ x[:, 0])
    close(multiply(matrix.adjoint, x), A.T @ x)
    assert matrix.asymmetry
    assert matrix.matches(as_system(A).fingerprint)
    assert not matrix.matches(as_system(A + 1e-6 * np.eye(N)).fingerprint)


def arrow(n):
    A = sp.lil_array(sp.eye_array(n))
    A[0, :] = A[:, 0] = 1.0
    return A.tocsr()


@pytest.mark.parametrize(
    ("A", "storage"),
    [
        (convection_diffusion(6), Diagonals),
        (poisson(8)[np.random.default_rng(0).permutation(64)], BucketedRows),
        (arrow(300), BucketedRows),
        (sp.random_array((50, 20), density=0.1, rng=0, format="csr"), BucketedRows),
        (sp.csr_array((5, 5)), BucketedRows),
    ],
)
def test_sparse_formats(A, storage, rng):
    op, x = sparse_operator(A), rng.standard_normal((A.shape[1], 3))
    assert isinstance(op, storage)
    close(multiply(op, x), A @ x)
    close(multiply(op, x[:, 0]), A @ x[:, 0])


def test_one_long_row_pads_no_other():
    A = arrow(5000)
    assert sum(bucket.values.size for bucket in sparse_operator(A).buckets) <= 2 * A.nnz


@pytest.mark.parametrize("kind", ["numpy", "csr", "coo", "lil", "dok", "dia"])
def test_conversion_is_reused_until_the_matrix_changes(kind):
    A = KINDS[kind](poisson(3).toarray())
    first = as_system(A)
    assert as_system(A) is first
    if kind in ("coo", "dia"):
        A.data *= 2
    else:
        A[0, 0] = 8.0
    assert multiply(as_system(A).operator, np.eye(9)[0])[0] == 8
    assert multiply(first.operator, np.eye(9)[0])[0] == 4


def test_a_function_that_changes_is_not_stale():
    factor = np.ones(4)

    def function(x):
        return factor.copy() * x

    multiply(as_system(function, 4).operator, np.ones(4))
    factor[2] = 3
    close(multiply(as_system(function, 4).operator, np.ones(4)), factor)


def test_conversion_dies_with_the_matrix():
    A = poisson(3)
    converted = weakref.ref(as_system(A))
    del A
    gc.collect()
    assert converted() is None


@pytest.mark.parametrize("kind", ["numpy", "csr", "function"])
def test_inverse_root(kind, rng):
    A = spd(rng)
    R, log_det = inverse_root(as_system(KINDS[kind](A), N))
    R = np.asarray(multiply(R, np.eye(N)))
    close(R @ R.T, np.linalg.inv(A))
    close(log_det, np.linalg.slogdet(A)[1], 0.1 if kind == "function" else 1e-9)
    with pytest.raises(ValueError, match="positive definite"):
        inverse_root(as_system(KINDS[kind](A - 2 * np.eye(N)), N))


@pytest.mark.parametrize("shape", [(3, 2), (2, 3), (0, 0), (0, 3), (3,), (3, 1), (3, 3, 3)])
@pytest.mark.parametrize("role", [Role.SYSTEM, Role.PRECONDITIONER])
def test_only_a_rectangular_system_is_sent_to_the_recipe_for_least_squares(shape, role):
    with pytest.raises(ValueError, match="must be a square matrix") as refusal:
        convert(np.ones(shape), role)
    advice = re.search(r'see "(.+)" in (\S+)\.', str(refusal.value))
    assert bool(advice) == (role is Role.SYSTEM and shape in [(3, 2), (2, 3)])
    if advice:
        assert f"## {advice[1]}\n" in (ROOT / advice[2]).read_text("utf-8")


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (np.ones((3, 2)), r"square.*\(3, 2\)"),
        (np.diag([1, np.nan, 1]), r"A\[1, 1\] = nan"),
        (sp.csr_array(np.diag([1, 1, np.inf])), r"A\[2, 2\] = inf"),
        (np.diag([1, complex(0, np.inf), 1]), r"A\[1, 1\] = infj"),
        ([[1, 2], [3]], "ragged"),
        ("A.mtx", "real numbers"),
        (lambda x: x[:2], r"returned \(2,\)"),
        (lambda x: x + 1, "not linear"),
        (lambda x: x.reshape(2, 2), "one vector of length 3.*ravel"),
        (LinearOperator((3, 3), lambda x: x * np.nan, dtype=float), "nan"),
    ],
)
def test_bad_matrices_are_refused(A, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_system(A, 3)
