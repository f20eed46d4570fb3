"""A matrix whose entries are known. The CPU kernels read them as they are; JAX gets a copy."""

import os
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from calsolve.linalg import checks
from calsolve.linalg.deferred import jax, jax_is_loaded, may_compile
from calsolve.linalg.kernels.storage import Storage
from calsolve.linalg.kernels.workspace import WIDTHS, Workspace
from calsolve.linalg.operators.base import Dense, Diagonal, Operator, Transposed
from calsolve.linalg.operators.sparse import sparse_operator
from calsolve.linalg.tracing import Concrete, on_device
from calsolve.linalg.types import Entries, Floats
from calsolve.linalg.vectors import Values, along_rows, by_parts, is_complex

LARGE = 200_000
"""The entries from which a single product repays the setting up of a kernel."""
RANGE = 1e50
"""The kernels square products without scaling them, so A's size must be within this factor of 1."""


def preferred_backend() -> str:
    """The name of the space in which concrete systems are solved, if they can be.

    It is "kernels", unless JAX has an accelerator or the variable CALSOLVE_BACKEND names another.
    """
    choice = os.environ.get("CALSOLVE_BACKEND", "")
    if choice not in ("", "numpy", "cpu", "jax"):
        raise ValueError(f"CALSOLVE_BACKEND must be 'numpy', 'cpu' or 'jax', but it is {choice!r}.")
    if not choice and jax_is_loaded() and jax.default_backend() != "cpu":
        return "jax"
    return "kernels" if choice in ("", "cpu") else choice


class Stored(Operator, Concrete):
    """Checked entries in double precision: a CSR array, a NumPy array, or the vector of a diagonal.

    JAX's copy is made when JAX first looks inside, since that costs as much as many products.
    """

    entries: Entries

    @property
    def shape(self) -> tuple[int, int]:
        if self.entries is None:
            return self.in_jax.shape
        return self.entries.shape[0], self.entries.shape[-1]

    @property
    def runs_on_host(self) -> bool:
        return self.is_concrete

    @property
    def is_complex(self) -> bool:
        return is_complex(self.entries)

    @cached_property
    def in_jax(self) -> Operator:
        """JAX's copy, in the sparse format that suits the pattern."""
        checks.require_real("A", self.entries)
        is_vector = self.entries.ndim == 1
        return on_device(Diagonal(self.entries)) if is_vector else explicit_operator(self.entries)

    def apply(self, x: Values) -> Values:
        if not (self.is_concrete and isinstance(x, np.ndarray)):
            return self.in_jax @ x
        if self.entries.ndim == 1:
            return along_rows(self.entries, x) * x
        return self.entries @ x if self.is_complex else by_parts(self._real_product, x)

    def absolute_times(self, x: Values) -> Values:
        """|A|x, for a real NumPy array."""
        return self._real_product(x, absolute=True)

    def _real_product(self, x: Values, absolute: bool = False) -> Values:
        width = x.size // len(x)
        rows, columns = self.shape
        suits = self.entries.size >= LARGE and rows == columns and x.ndim <= 2 and width in WIDTHS
        if self.is_complex or not (suits and preferred_backend() == "kernels" and may_compile()):
            return np.asarray((abs(self.entries) if absolute else self.entries) @ x)
        with Workspace(self.storage, width) as space:
            return space.times(self.storage, np.asarray(x).reshape(-1, width), absolute).reshape(
                x.shape
            )

    @property
    def T(self) -> Operator:
        """The transpose, which has entries on the host too. JAX transposes the copy that it has."""
        return _TransposedEntries(self)

    def to_dense(self) -> Values:
        return self.in_jax.to_dense()

    @cached_property
    def storage(self) -> Storage:
        """The entries as the kernels read them."""
        return Storage.of(self.entries)

    @cached_property
    def is_moderate(self) -> bool:
        """Whether the entries are at hand, and of a size that the kernels can take."""
        if self.entries is None or self.is_complex:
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
        """An operator that holds only JAX's copy, and not the entries on the host."""
        stored = cls(None)
        (vars(stored)["in_jax"],) = children
        return stored

    def __getstate__(self) -> dict[str, object]:
        return {"entries": self.entries} if self.is_concrete else vars(self)


class _TransposedEntries(Transposed):
    inner: Stored

    @property
    def runs_on_host(self) -> bool:
        return self.inner.is_concrete and self.inner.entries.ndim == 2

    def apply(self, x: Values) -> Values:
        if self.runs_on_host and isinstance(x, np.ndarray):
            return np.asarray(self.inner.entries.T @ x)
        return super().apply(x)


def explicit_operator(entries: Entries) -> Operator:
    """JAX's operator for checked float64 entries, dense or sparse, of any shape."""
    sparse = scipy.sparse.issparse(entries)
    op: Operator = on_device(
        sparse_operator(scipy.sparse.csr_array(entries)) if sparse else Dense(entries)
    )
    return op
