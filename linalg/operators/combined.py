"""Operators that are made from others. Stored entries stay stored, so the kernels can take them."""

import numpy as np
import scipy.sparse

from calsolve.linalg.operators.base import Composition, Diagonal, Operator
from calsolve.linalg.operators.stored import Stored
from calsolve.linalg.vectors import Values


def between(weights: Values, op: Operator) -> Operator:
    """DAD, where D holds the weights. If they are powers of two, this rounds nothing."""
    if not isinstance(op, Stored):
        return Composition(Diagonal(weights), Composition(op, Diagonal(weights)))
    if op.entries.ndim == 1:
        return Stored(weights * op.entries * weights)
    D = scipy.sparse.diags_array(weights, format="csr")
    return Stored(D @ op.entries @ D)


class _Wrapper(Operator):
    """An operator with the shape, the place and the number type of another."""

    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def runs_on_host(self) -> bool:
        return self.inner.runs_on_host

    @property
    def is_complex(self) -> bool:
        return self.inner.is_complex


class Conjugated(_Wrapper):
    """The operator whose entries are the complex conjugates of another's."""

    def apply(self, x: Values) -> Values:
        return self.inner.apply(x.conj()).conj()


class _PlusIdentity(_Wrapper):
    shift: float

    def apply(self, x: Values) -> Values:
        return self.inner.apply(x) + self.shift * x


def plus_identity(op: Operator, shift: float) -> Operator:
    """A + shift I."""
    if not isinstance(op, Stored) or op.entries.ndim == 1:
        return _PlusIdentity(op, shift)
    entries = op.entries + shift * scipy.sparse.eye_array(op.shape[0], format="csr")
    return Stored(entries if scipy.sparse.issparse(entries) else np.ascontiguousarray(entries))
