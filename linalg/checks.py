"""Reading and checking user input. Each message names the offending value.

The arrays of torch and pandas are read without importing those libraries.
"""

import math
import numbers
import os
import sys
from typing import Any

import numpy as np
import scipy.sparse

from calsolve.linalg import cgroups
from calsolve.linalg.deferred import jax, jax_is_loaded, jnp
from calsolve.linalg.tracing import is_traced, xp
from calsolve.linalg.types import Entries
from calsolve.linalg.vectors import EPS, Values, along_rows, is_complex


def require_float64() -> None:
    """Refuse to work while the user has switched JAX back to single precision."""
    if jax_is_loaded() and jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise ValueError(
            "float64 is switched off in JAX, and no error bar would hold in float32. Call "
            "jax.config.update('jax_enable_x64', True), or work inside `with jax.enable_x64():`."
        )


def refuse_petsc(name: str, value: object) -> None:
    """Point the owner of one of PETSc's operators to the functions that take it."""
    kinds = (kind for kind in type(value).__mro__ if kind.__module__.startswith("petsc4py"))
    if found := next((x.__name__ for x in kinds if x.__name__ in ("Mat", "KSP", "PC")), None):
        raise TypeError(
            f"{name} is a PETSc {found}. Use calsolve.petsc, which runs your own KSP: "
            "calsolve.petsc.solve(ksp, b, x, error_rtol=1e-6)."
        )


def require_numbers(name: str, values: Entries) -> None:
    """Refuse an array that holds anything but real or complex numbers."""
    if values.dtype.kind not in "biufc" and not jnp.issubdtype(values.dtype, jnp.floating):
        raise TypeError(
            f"{name} must hold real numbers, or complex ones, but its type is {values.dtype}."
        )


def require_real(name: str, values: Entries) -> None:
    """Refuse a complex array, dense or sparse."""
    if values.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, and must be real here. Only A, b, x0 and the preconditioner may "
            "be complex, for a Krylov method outside jit, vmap and grad, and on one device."
        )


def not_finite(name: str, index: tuple[int | np.intp, ...], value: float) -> ValueError:
    """The error for one NaN or infinite entry."""
    where = ", ".join(str(int(i)) for i in index)
    return ValueError(
        f"{name}[{where}] = {value}, but every entry must be finite. "
        f"Mend that entry where {name} is made."
    )


def real_array(name: str, value: Any) -> Values:
    """``value`` as a finite float64 array. It may share memory with ``value``."""
    array = finite_array(name, value)
    require_real(name, array)
    return array


def finite_array(name: str, value: Any) -> Values:
    """``value`` as a finite float64 or complex128 array. A traced one must be real."""
    if is_traced(value):
        array = jnp.asarray(value)
        require_real(name, array)
        return array.astype(float)
    value = without_tensors(name, value)
    try:
        values = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows must all have one length.") from None
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them first, with {name}.filled(...).")
    if values.dtype == object and _is_numeric_frame(value):
        values = value.to_numpy(dtype=float, na_value=np.nan)
    if values.dtype == object:
        raise TypeError(f"{name} must be an array of real numbers, not {type(value).__name__}.")
    require_numbers(name, values)
    values = values.astype(complex if is_complex(values) else float, copy=False)
    if not np.isfinite(values).all():
        index = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
        raise not_finite(name, index, values[index])
    return values


def _is_numeric_frame(value: Any) -> bool:
    """Whether this is a pandas object of numbers. NumPy takes nullable ones for objects."""
    types: Any = getattr(value, "dtypes", None)
    types = types if hasattr(types, "__iter__") else [types]
    return all(getattr(dtype, "kind", "O") in "biuf" for dtype in types)


def require_aligned(A: object, **vectors: object) -> None:
    """Refuse pandas objects that hold the same labels in another order, since position decides."""
    rows, columns = getattr(A, "index", None), getattr(A, "columns", None)
    others = {f"the index of {name}": getattr(x, "index", None) for name, x in vectors.items()}
    if rows is None or not hasattr(rows, "equals"):
        return
    for name, labels in {"the columns of A": columns, **others}.items():
        if labels is None or not hasattr(labels, "equals"):
            continue
        if not rows.equals(labels) and set(rows) == set(labels):
            raise ValueError(
                f"The index of A and {name} hold the same labels in different orders, and calsolve "
                "goes by position. Align them with reindex, or pass .to_numpy() if that is meant."
            )


def vectors(name: str, value: object, n: int) -> Values:
    """``value`` as a float64 array of shape (n,) or (n, j)."""
    return system_vectors(name, real_array(name, value), n)


def system_vectors(name: str, value: object, n: int) -> Values:
    """``value`` as a float64 or complex128 array of shape (n,) or (n, j)."""
    array = finite_array(name, value)
    if array.ndim not in (1, 2) or array.shape[0] != n or array.size == 0:
        hint = " Transpose it." if array.ndim == 2 and array.shape[1] == n else ""
        hint = f" Flatten it, with {name}.ravel()." if array.size == n and not hint else hint
        raise ValueError(
            f"{name} has shape {array.shape}, but A is {n}×{n}, "
            f"so it must have shape ({n},) or ({n}, j).{hint}"
        )
    return array


def initial_guess(x0: object, b: Values, name: str = "x0") -> Values:
    """``x0`` shaped like ``b``. One vector serves every column."""
    x0 = system_vectors(name, x0, b.shape[0])
    if x0.shape == b.shape:
        return x0
    if x0.size != b.shape[0]:
        raise ValueError(
            f"{name} has shape {x0.shape} and b has shape {b.shape}. Give them one shape."
        )
    return xp.broadcast_to(along_rows(x0.ravel(), b), b.shape)


def integer(name: str, value: Any, least: int) -> int:
    """``value`` as an integer of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, but {name} = {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but {name} = {value}.")
    return int(value)


def _real(name: str, value: Any) -> float:
    if hasattr(value, "shape") and value.shape == ():
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, but {name} = {value!r}.")
    return float(value)


def non_negative(name: str, value: object) -> float:
    """``value`` as a finite float of at least 0."""
    number = _real(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, but {name} = {value}.")
    return number


def probability(name: str, value: object) -> float:
    """``value`` as a float strictly between 0 and 1."""
    number = _real(name, value)
    if not 0 < number < 1:
        raise ValueError(
            f"{name} must lie strictly between 0 and 1, such as 0.9, but {name} = {value}."
        )
    return number


def confidence(value: object) -> float:
    """``value`` as a float from 0.5 up to, but not including, 1."""
    number = _real("confidence", value)
    if not 0.5 <= number < 1:
        raise ValueError(
            f"confidence must be at least 0.5 and below 1, such as 0.999, but it is {value}."
        )
    return number


def memory_limit() -> float:
    """The bytes that this process may use: the least of RAM, its rlimit and its cgroup's limit."""
    if sys.platform == "win32":
        return math.inf
    import resource

    ram = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = ram, resource.getrlimit(resource.RLIMIT_AS)[0], cgroups.limit("memory")
    return min(limit for limit in limits if limit > 0)


def require_memory(floats: float, what: str, remedy: str) -> None:
    """Refuse work on this many float64 numbers if they cannot fit."""
    if floats > 2**24 and 8 * floats > (limit := memory_limit()):
        raise ValueError(
            f"{what} needs {8 * floats / 1e9:,.1f} GB, "
            f"but this process has {limit / 1e9:,.1f} GB of memory. {remedy}"
        )


_ROUNDOFFS = {"bfloat16": 2.0**-7, "float16": 2.0**-10, "float32": 2.0**-23, "complex64": 2.0**-23}


def roundoff(values: Any) -> float:
    """The relative spacing of the coarsest floats in an array, a tensor, a frame or a list of rows.

    It is read before any conversion, which would hide how the entries were rounded.
    """
    if isinstance(values, list | tuple):
        return max(
            (roundoff(x) for x in values if not isinstance(x, float | int | complex)), default=EPS
        )
    if hasattr(values, "dtype"):
        return _of_type(values.dtype)
    types = values.dtypes if hasattr(values, "dtypes") else [np.asarray(values).dtype]
    return max(map(_of_type, set(types)))


def _of_type(dtype: Any) -> float:
    """The relative spacing of a type of float, found by its name.

    NumPy, pandas and torch each have types of their own.
    """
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
