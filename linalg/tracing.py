"""Telling concrete values from traced ones, and computing with either.

Inside ``jit``, ``vmap`` or ``grad``, values are abstract: they need ``jax.numpy``, and cannot be
checked. Elsewhere NumPy is better, since each eager JAX operation would compile. Other code is
written once, with the functions here. It asks :func:`is_traced` only where the two cases need
different algorithms.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from calsolve.linalg.deferred import Array, jax, jax_is_loaded, jnp
from calsolve.linalg.pytree import Node

if TYPE_CHECKING:
    from calsolve.linalg.vectors import Mask, Numbers, Values

Tree = TypeVar("Tree")


class Concrete:
    """A pytree that can say that it holds no abstract value, without the cost of being opened."""

    @property
    def is_concrete(self) -> bool:
        raise NotImplementedError


_PLAIN = frozenset({np.ndarray, np.float64, np.bool_, float, int, bool, type(None)})


def _is_concrete(node: object) -> bool:
    return isinstance(node, Concrete) and node.is_concrete


def is_traced(*trees: object) -> bool:
    """Whether any value in these pytrees is abstract."""
    if not jax_is_loaded() or _PLAIN.issuperset(map(type, trees)):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees, _is_concrete))


class _Either:
    """NumPy's functions, each of which hands over to ``jax.numpy`` if an argument is traced."""

    if TYPE_CHECKING:  # declare the functions that return several arrays

        def frexp(self, x: Values) -> tuple[Values, Values]: ...
        def broadcast_arrays(self, *arrays: Numbers) -> Sequence[Values]: ...

    def __getattr__(self, name: str) -> Callable[..., "Values"]:
        eager = getattr(np, name)

        def either(*args: object, **options: object) -> "Values":
            result: Values = (getattr(jnp, name) if is_traced(*args) else eager)(*args, **options)
            return result

        setattr(self, name, either)
        return either


xp = _Either()


def refuted(condition: "Mask") -> bool:
    """Whether a condition is known to fail somewhere. A traced one is never known to."""
    return not is_traced(condition) and not np.asarray(condition).all()


def confirmed(condition: "Mask") -> bool:
    """Whether a condition is known to hold everywhere."""
    return not is_traced(condition) and bool(np.asarray(condition).all())


def concrete(tree: Tree) -> Tree | None:
    """The values, or ``None`` if they are traced and so can be neither checked nor kept."""
    return None if is_traced(tree) else tree


def require_concrete(tree: object, message: str) -> None:
    """Raise this message if any value in the pytree is traced."""
    if is_traced(tree):
        raise ValueError(message)


def while_loop(going: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """``lax.while_loop``, or Python's own loop for a concrete state."""
    if is_traced(state):
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """``vmap``, or for concrete rows a loop, so that ``function`` need not be traceable."""
    return (
        jax.vmap(function)(rows)
        if is_traced(rows)
        else np.array([np.array(function(x)) for x in rows])
    )


def constant(tree: Tree) -> Tree:
    """The same values, with no gradient."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def on_host(tree: Tree) -> Tree:
    """The same values as NumPy arrays, unless they are traced."""
    if not jax_is_loaded() or is_traced(tree):
        return tree
    moved: Tree = jax.tree.map(_from_device, tree, is_leaf=_is_concrete)
    return moved


def _from_device(leaf: object) -> object:
    return np.asarray(leaf) if isinstance(leaf, Array) else leaf


def map_arrays(function: Callable[..., Any], first: Tree, *others: Tree) -> Tree:
    """``jax.tree.map`` for records and tuples of arrays, without JAX."""
    trees: Any = (first, *others)
    kind: Any = type(first)
    mapped: Tree
    if isinstance(first, Node):
        names = [field.name for field in dataclasses.fields(kind) if not field.metadata]
        changes = {name: map_arrays(function, *(getattr(x, name) for x in trees)) for name in names}
        mapped = cast(Tree, first.replace(**changes))
    elif isinstance(first, tuple):
        parts = (map_arrays(function, *part) for part in zip(*trees, strict=True))
        mapped = getattr(kind, "_make", kind)(parts)
    else:
        mapped = first if first is None else function(*trees)
    return mapped


def on_device(tree: Tree) -> Tree:
    """The same values as JAX arrays that belong to no trace, unless they are traced."""
    with concrete_unless(tree):
        placed: Tree = jax.device_put(tree)
    return placed


def exported(value: "Numbers | Mask") -> Any:
    """A Python scalar, or a NumPy array of the user's own. Traced values pass through."""
    if is_traced(value):
        return value
    array = np.array(value)
    return array.item() if array.ndim == 0 else array


def concrete_unless(*trees: object) -> contextlib.AbstractContextManager[None]:
    """A context in which JAX computes at once, even inside ``jit``, unless a value is traced.

    Results made in it can be checked, and kept beyond the caller's trace.
    """
    needless = not jax_is_loaded() or is_traced(trees)
    return contextlib.nullcontext() if needless else jax.core.eval_context()
