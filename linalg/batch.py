"""Many pytrees of one structure as one, so that code on them compiles once."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from calsolve.linalg.deferred import Array, jax, lax
from calsolve.linalg.pytree import Node, static
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import Values

Member = TypeVar("Member")


def signature(tree: object) -> Hashable:
    """What the members of a batch must share."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


class _Slot(Node):
    """Stands for a leaf that differs between the members."""

    index: int = static()


class Batch(Node, Generic[Member]):
    """``varying`` holds the leaves that differ, stacked. Others, such as A, are held once."""

    template: Member
    varying: list[Values]
    count: int = static()

    @staticmethod
    def of(members: Sequence[Member]) -> "Batch[Member]":
        varying: list[Values] = []

        def merge(*leaves: Values) -> object:
            if all(leaf is leaves[0] for leaf in leaves):
                return leaves[0]
            varying.append(xp.stack(leaves))
            return _Slot(len(varying) - 1)

        return Batch(jax.tree.map(merge, *members), varying, len(members))

    def _member(self, values: Sequence[Values]) -> Member:
        def is_slot(node: object) -> bool:
            return isinstance(node, _Slot)

        member: Member = jax.tree.map(
            lambda x: values[x.index] if is_slot(x) else x, self.template, is_leaf=is_slot
        )
        return member

    @property
    def like(self) -> Member:
        """A member without its values, for its shapes and its static fields."""
        return self._member([np.broadcast_to(0.0, x.shape[1:]) for x in self.varying])

    @property
    def stacked(self) -> Member:
        """A member with a first axis on the leaves that differ."""
        return self._member(self.varying)

    def members(self) -> list[Member]:
        """The pytrees again, one by one."""
        return [self._member([x[i] for x in self.varying]) for i in range(self.count)]

    def map(self, function: Callable[[Member, Array], Values], inputs: Array) -> Array:
        """``function`` on each member and its row of ``inputs``."""
        # Not `vmap`: two batched LAPACK calls at once can deadlock on few cores.
        rows: Array = lax.map(
            lambda row: function(self._member(row[0]), row[1]), (self.varying, inputs)
        )
        return rows

    def rebuilt(self, function: Callable[[Member, Any], Member], common: Any) -> "Batch[Member]":
        """The batch of ``function(member, common)``. Leaves of ``common`` stay held once."""
        held, templates = {id(leaf) for leaf in jax.tree.leaves((common, self.template))}, []

        def one(row: tuple[list[Values], Array]) -> list[Values]:
            own: list[Values] = []

            def split(leaf: Values) -> object:
                if id(leaf) in held:
                    return leaf
                own.append(leaf)
                return _Slot(len(own) - 1)

            templates.append(jax.tree.map(split, function(self._member(row[0]), common)))
            return own

        varying = lax.map(one, (self.varying, np.arange(self.count)))
        return Batch(templates[-1], varying, self.count)
