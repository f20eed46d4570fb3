"""Real torch tensors. ``make test-torch`` installs PyTorch, and without it these fail."""

import jax.numpy as jnp
import numpy as np
import pytest
import torch

from calsolve import certify, solve
from calsolve.linalg import poisson
from support import close

A, B = poisson(5).toarray(), np.arange(25.0)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["dense", "rows", "coo", "uncoalesced", "csr", "csc", "bsr"])
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_torch_tensors(layout, dtype):
    matrix = A.copy()
    matrix[0, 1] *= 1 + torch.finfo(getattr(torch, dtype)).eps  # symmetric but for rounding
    dense, b = torch.tensor(matrix, dtype=getattr(torch, dtype)), torch.tensor(B)
    coo = dense.to_sparse()
    tensor = {
        "dense": lambda: dense,
        "rows": lambda: list(dense),
        "coo": lambda: coo,
        "uncoalesced": lambda: torch.sparse_coo_tensor(
            coo.indices().repeat(1, 2), coo.values().repeat(2) / 2
        ),
        "csr": dense.to_sparse_csr,
        "csc": dense.to_sparse_csc,
        "bsr": lambda: dense.to_sparse_bsr((5, 5)),
    }[layout]()
    options = {"method": "cg", "steps": 3}
    post = solve(tensor, b.to_sparse(), x0=b.to(dense.dtype), preconditioner=tensor, **options)
    same = np.asarray(matrix, jnp.dtype(dtype))
    close(post.mean, solve(same, B, x0=B, preconditioner=same, **options).mean)
    close(certify(tensor, b, b).error_bound(), certify(same, B, B).error_bound())


def test_torch_tensors_that_cannot_be_read():
    learnt = torch.nn.Parameter(torch.tensor(A))
    for matrix in (learnt, learnt.to_sparse(), list(learnt)):
        with pytest.raises(ValueError, match=r"^A is .* requires a gradient.*\.detach\(\)"):
            solve(matrix, B)
    with pytest.raises(ValueError, match=r"^x0 is .*'meta'.*\.cpu\(\)"):
        solve(A, B, x0=torch.ones(25, device="meta"))


def test_a_lazily_conjugated_torch_tensor_is_read_as_conjugated():
    tensor = torch.tensor(1j * A).conj()
    np.testing.assert_array_equal(solve(tensor, B).mean, solve(-1j * A, B).mean)
