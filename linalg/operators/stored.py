"""A matrix whose entries are known. The CPU kernels read them as they are; JAX gets a copy."""

import os
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from calsolve.linalg.deferred import Array, jax, jax_is_loaded, may_compile
from calsolve.linalg.kernels.storage import Storage
from calsolve.linalg.kernels.workspace import WIDTHS, Workspace
from calsolve.linalg.operators.base import Dense, Diagonal, Operator
from calsolve.linalg.operators.sparse import sparse_operator
from calsolve.linalg.tracing import Concrete, on_device
from calsolve.linalg.types import Entries, Floats
from calsolve.linalg.vectors import Values

LARGE = 200_000
"""The entries from which a single product repays the setting up of a kernel."""
RANGE = 1e50
"""The kernels square products without scaling them, so A's size must be within this factor of 1."""


def kernels_are_on() -> bool:
    """Whether concrete matrices go to the CPU kernels, and not to JAX and its default device."""
    choice = os.environ.get("CALSOLVE_BACKEND", "")
    if choice not in ("", "cpu", "jax"):
        raise ValueError(f"CALSOLVE_BACKEND must be 'cpu' or 'jax', but it is {choice!r}.")
    return choice == "cpu" if choice else not jax_is_loaded() or jax.default_backend() == "cpu"


class Stored(Operator, Concrete):
    """Checked float64 entries of a square matrix: a CSR array, a NumPy array, or a diagonal.

    JAX's copy is made when JAX first looks inside, since that costs as much as many products.
    """

    entries: Entries

    @property
    def shape(self) -> tuple[int, int]:
        return self.in_jax.shape if self.entries is None else (self.entries.shape[0],) * 2

    @cached_property
    def in_jax(self) -> Operator:
        is_vector = self.entries.ndim == 1
        return on_device(Diagonal(self.entries)) if is_vector else explicit_operator(self.entries)

    def apply(self, x: Array) -> Array:
        return self.in_jax.apply(x)

    def to_dense(self) -> Values:
        return self.in_jax.to_dense()

    @cached_property
    def storage(self) -> Storage:
        return Storage.of(self.entries)

    @cached_property
    def is_moderate(self) -> bool:
        """Whether the entries are at hand, and of a size that the kernels can take."""
        if self.entries is None:
            return False
        values = self.storage.arrays[0]
        return bool(values.size and 1 / RANGE < max(values.max(), -values.min()) < RANGE)

    @cached_property
    def sole_diagonal(self) -> Floats | None:
        """The diagonal, if there is nothing else."""
        if self.entries.ndim == 1:
            return np.ascontiguousarray(self.entries)
        diagonal = np.ascontiguousarray(self.entries.diagonal())
        alone = np.count_nonzero(self.storage.arrays[0]) == np.count_nonzero(diagonal)
        return diagonal if alone else None

    @property
    def is_concrete(self) -> bool:
        return self.entries is not None

    def tree_flatten(self) -> tuple[tuple[Operator], None]:
        return (self.in_jax,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Operator]) -> Self:
        """What JAX rebuilds has its copy alone."""
        stored = cls(None)
        (vars(stored)["in_jax"],) = children
        return stored

    def __getstate__(self) -> dict[str, object]:
        return {"entries": self.entries} if self.is_concrete else vars(self)


def host_times(op: Operator | None, entries: Entries, x: Values, absolute: bool = False) -> Values:
    """Ax, or with ``absolute`` |A|x, for a concrete x and an operator with these entries."""
    x = np.asarray(x)
    width = x.size // len(x)
    suits = entries.size >= LARGE and x.ndim <= 2 and width in WIDTHS and may_compile()
    if not (suits and isinstance(op, Stored) and op.entries.ndim == 2 and kernels_are_on()):
        return np.asarray((abs(entries) if absolute else entries) @ x)
    with Workspace(op.storage, width) as space:
        return space.times(op.storage, x.reshape(-1, width), absolute).reshape(x.shape)


def explicit_operator(entries: Entries) -> Operator:
    """JAX's operator for checked float64 entries, dense or sparse, of any shape."""
    sparse = scipy.sparse.issparse(entries)
    op: Operator = on_device(
        sparse_operator(scipy.sparse.csr_array(entries)) if sparse else Dense(entries)
    )
    return op
