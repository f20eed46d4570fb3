"""Arrays of other libraries, read without importing those libraries."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from calsolve.linalg.vectors import EPS

_ROUNDOFFS = {"bfloat16": 2.0**-7, "float16": 2.0**-10, "float32": 2.0**-23}


def roundoff(values: Any) -> float:
    """The relative spacing of the coarsest floats in an array, a tensor, a frame or a list of rows.

    It is read before any conversion, which would hide how the entries were rounded.
    """
    if isinstance(values, list | tuple):
        return max((roundoff(x) for x in values if not isinstance(x, float | int)), default=EPS)
    if hasattr(values, "dtype"):
        return _of_type(values.dtype)
    types = values.dtypes if hasattr(values, "dtypes") else [np.asarray(values).dtype]
    return max(map(_of_type, set(types)))


def _of_type(dtype: Any) -> float:
    """By name, since NumPy, pandas and torch each have types of their own."""
    dtype = getattr(dtype, "numpy_dtype", dtype)
    name = str(getattr(dtype, "name", dtype)).lower()
    return next((spacing for word, spacing in _ROUNDOFFS.items() if word in name), EPS)


def without_tensors(name: str, value: Any) -> Any:
    """A torch tensor, or each one in a list, as a NumPy or SciPy array. Other values pass through.

    Real entries become float64, since NumPy has no bfloat16 and SciPy no float16.
    """
    tensor = getattr(sys.modules.get("torch"), "Tensor", None)
    if not isinstance(tensor, type):  # torch is not loaded, so nothing is a tensor
        return value
    if isinstance(value, list | tuple):
        return [x if isinstance(x, float) else without_tensors(name, x) for x in value]
    return _from_tensor(name, value) if isinstance(value, tensor) else value


def _from_tensor(name: str, tensor: Any) -> Any:
    if tensor.requires_grad:
        raise ValueError(
            f"{name} is a torch tensor that requires a gradient, and torch cannot differentiate "
            "through calsolve. Pass its .detach(), or use JAX arrays and jax.grad."
        )
    if tensor.device.type != "cpu":
        raise ValueError(
            f"{name} is a torch tensor on the device '{tensor.device}', and calsolve reads tensors "
            "on the CPU. Pass its .cpu()."
        )
    if tensor.ndim != 2 or tensor.dense_dim():
        return _numbers(tensor.to_dense())
    shape, layout = tuple(tensor.shape), str(tensor.layout)
    if layout == "torch.sparse_csr":
        indices = tensor.col_indices().numpy(), tensor.crow_indices().numpy()
        return scipy.sparse.csr_array((_numbers(tensor.values()), *indices), shape)
    if layout == "torch.sparse_csc":
        return _from_tensor(name, tensor.t()).T
    coo = tensor.to_sparse_coo()  # values() and indices() would refuse an uncoalesced one
    return scipy.sparse.coo_array((_numbers(coo._values()), tuple(coo._indices().numpy())), shape)


def _numbers(dense: Any) -> Any:
    return (dense.cdouble() if dense.is_complex() else dense.double()).numpy(force=True)
