"""Operators that run outside JAX. Compiled code calls back to the host for each product."""

import contextlib
import itertools
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from calsolve.linalg.deferred import Array, jax, jnp
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.pickling import pickle_code
from calsolve.linalg.pytree import static
from calsolve.linalg.vectors import Values, VectorMap, by_parts

Tree = TypeVar("Tree")


@dataclass(eq=False)
class Host:
    """A user's product and its adjoint, as functions of NumPy arrays.

    Attributes:
        dtype: ``float`` or ``complex``: what the functions take and give.
        takes_blocks: Whether they can be trusted with several columns at once.
    """

    matvec: VectorMap
    rmatvec: VectorMap | None = None
    dtype: type = float
    takes_blocks: bool = False

    @staticmethod
    def of(operator: Any) -> "Host":
        """The products of a ``LinearOperator``, or of anything else that has a ``matvec``."""
        declared = getattr(operator, "dtype", None)
        matvec, rmatvec = operator.matvec, getattr(operator, "rmatvec", None)
        if getattr(declared, "char", None) in ("f", "F"):
            matvec = partial(_in_single_if_needed, matvec, declared)
            rmatvec = rmatvec and partial(_in_single_if_needed, rmatvec, declared)
        return Host(matvec, rmatvec, complex if getattr(declared, "kind", "f") == "c" else float)

    def times(self, x: Values, transposed: bool = False) -> Values:
        """The product with each vector along the first axis."""
        function = self.rmatvec if transposed else self.matvec
        if function is None:
            raise NotImplementedError("This operator has no transpose. Give it an rmatvec.")

        def product(x: Values) -> Values:
            # On copies: user functions write to their argument, and reuse their output buffer.
            if x.ndim == 1 or (self.takes_blocks and x.ndim == 2):
                return np.array(function(np.array(x, self.dtype)), self.dtype)
            return np.apply_along_axis(product, 0, x)

        return (product if self.dtype is complex else partial(by_parts, product))(np.asarray(x))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle_host, (pickle_code(vars(self)),)


def _in_single_if_needed(function: VectorMap, dtype: Any, v: Values) -> Values:
    """Double precision is more accurate, but a factorisation in single precision refuses it."""
    try:
        return function(v)
    except TypeError:
        return function(v.astype(dtype))


def _unpickle_host(content: bytes) -> Host:
    return Host(**pickle.loads(content))


class Callback(Operator):
    """An operator on the host. It is square, unless it has a number of ``rows``.

    As part of a compiled program, ``host`` would tie that program to one operator. So while
    :func:`lend` is in force, the program gets a ``ticket`` for it as an ordinary input.
    """

    host: Host | None = static()
    n: int = static()
    transposed: bool = static(default=False)
    ticket: Values | None = None
    rows: int | None = static(default=None)

    @property
    def shape(self) -> tuple[int, int]:
        rows = self.rows or self.n
        return (self.n, rows) if self.transposed else (rows, self.n)

    @property
    def runs_on_host(self) -> bool:
        return self.host is not None

    @property
    def is_complex(self) -> bool:
        return self.host is not None and self.host.dtype is complex

    def apply(self, x: Values) -> Values:
        if self.host and isinstance(x, np.ndarray):
            return self.host.times(x, self.transposed)
        from calsolve.linalg.operators.host_product import primitive  # which imports JAX

        ticket = jnp.asarray(0 if self.ticket is None else self.ticket)
        times = partial(_by_ticket, self.host)
        product: Array = primitive.bind(
            ticket, x, times=times, transposed=self.transposed, shape=self.shape
        )
        return product

    @property
    def T(self) -> Operator:
        return self.replace(transposed=not self.transposed)


_lent: dict[int, Host] = {}
_tickets = itertools.count(1)


def lent(ticket: Values) -> Host:
    """The host that a compiled program's ticket stands for."""
    return _lent[int(np.asarray(ticket))]


def _by_ticket(host: Host | None, ticket: Values, x: Values, transposed: bool) -> Values:
    return (host or lent(ticket)).times(x, transposed)


@contextlib.contextmanager
def lend(inputs: Tree) -> Iterator[tuple[Tree, Callable[[Any], Any]]]:
    """Swap each host in ``inputs`` for a ticket. Also yields the way back, for a call's results."""
    tickets: list[int] = []

    def swap(op: Callback) -> Callback:
        assert op.host is not None
        tickets.append(next(_tickets))
        _lent[tickets[-1]] = op.host
        return op.replace(host=None, ticket=np.int64(tickets[-1]))

    def restore(results: Any) -> Any:
        if not tickets:
            return results
        jax.block_until_ready(results)  # the tickets must outlast the computation
        return _each(lambda op: op.replace(host=lent(op.ticket), ticket=None), results)

    try:
        yield _each(swap, inputs), restore
    finally:
        for ticket in tickets:
            del _lent[ticket]


def _each(change: Callable[[Any], Callback], tree: Tree) -> Tree:
    def wanted(node: object) -> bool:
        return isinstance(node, Callback)

    changed: Tree = jax.tree.map(lambda x: change(x) if wanted(x) else x, tree, is_leaf=wanted)
    return changed
