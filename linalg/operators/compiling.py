"""``jit`` for functions of operators, with a bound on the compiled code that is kept.

JAX keeps thousands of programs, each with megabytes of memory and up to a hundred memory mappings.
A loop over new patterns or functions would exhaust the mappings, and abort in LLVM.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from calsolve.linalg.deferred import Array, jax, require_jax
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.host import lend
from calsolve.linalg.tracing import concrete_unless, is_traced, on_host
from calsolve.linalg.vectors import Values, by_parts

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

KEPT = 96
"""How many programs are kept. Those used least recently make room."""


@functools.lru_cache(KEPT)
def _program(function: Callable[..., Any], signature: Hashable, **fixed: Hashable) -> Any:
    # JAX frees a program along with the function that it was compiled from, so each gets its own.
    return jax.jit(functools.partial(function, **fixed))


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like ``jax.jit``. Positional arguments are traced, and keyword arguments are static.

    On concrete arguments it computes at once, even inside ``jit``, so the result can be kept.
    """

    def dispatch(args: Any, fixed: Any) -> Any:
        require_jax()
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return _program(function, (structure, shapes), **fixed)(*args)

    @functools.wraps(function)
    def call(*args: Any, **fixed: Any) -> Any:
        if is_traced(args):  # the program outlives this call, so it must hold its hosts
            return dispatch(args, fixed)
        with concrete_unless(), lend(args) as (lent, restore):
            return restore(dispatch(lent, fixed))

    return call


@compiled
def multiply(op: Operator, x: Values) -> Array:
    """``op @ x``, compiled. Outside ``jit``, the bare product runs one primitive at a time."""
    return op @ x


def product(op: Operator, x: Values) -> Values:
    """``op @ x``, without JAX if both allow it. It is a NumPy array unless something is traced."""
    if op.runs_on_host and not is_traced(x):
        return op.apply(np.asarray(x))
    return by_parts(lambda part: on_host(multiply(op, part)), x)
