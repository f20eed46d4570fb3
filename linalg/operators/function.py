"""A linear JAX function as an operator, with the values that it captures as inputs.

So a function that differs from an earlier one only in those values reuses its compiled code, and
gradients reach them as they reach the entries of a matrix.
"""

import pickle
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params

from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.pickling import pickle_code
from calsolve.linalg.pytree import static
from calsolve.linalg.tracing import on_device
from calsolve.linalg.vectors import EPS, Values


class Steps:
    """The operations of a traced function. Two are equal if they do the same operations."""

    def __init__(self, source: Callable[[Array], Array], jaxpr: Jaxpr, inputs: list[Var]) -> None:
        self.source, self.jaxpr = source, jaxpr
        self.is_sparse = _uses_sparse(jaxpr)
        self._key: tuple[Hashable, ...] = tuple(_steps(jaxpr, inputs))
        try:
            self._hash = hash(self._key)
        except TypeError:  # a step with a parameter that cannot be compared
            self._key, self._hash = (object(),), 0

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Steps) and self._key == other._key


def _uses_sparse(jaxpr: Jaxpr) -> bool:
    return any(
        step.primitive.name.startswith(("bcoo_", "bcsr_", "coo_", "csr_"))
        or any(map(_uses_sparse, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def _steps(jaxpr: Jaxpr, inputs: list[Var]) -> Iterator[Hashable]:
    numbers = {var: i for i, var in enumerate(inputs)}

    def name(atom: Any) -> Hashable:
        known = np.asarray(atom.val).tobytes() if isinstance(atom, Literal) else numbers[atom]
        return known, atom.aval

    yield from map(name, inputs)
    for step in jaxpr.eqns:
        yield step.primitive, tuple(step.params.items()), tuple(map(name, step.invars))
        numbers.update({var: len(numbers) + i for i, var in enumerate(step.outvars)})
    yield from map(name, jaxpr.outvars)


class Function(Operator):
    """A linear JAX function of one vector, as it was when :meth:`of` traced it."""

    captured: tuple[Values, ...]
    program: Steps = static()
    n: int = static()

    @staticmethod
    def of(function: Callable[[Array], Array], n: int) -> "Function":
        try:
            closed = _trace(function, n, np.float64)
        except jax.errors.JAXTypeError:  # it cannot be traced in any precision
            raise
        except (TypeError, ValueError):  # how the derivatives of a float32 model refuse float64
            closed = _trace(function, n, np.float32)
        jaxpr = closed.jaxpr
        values = list(closed.consts)
        inputs = list(jaxpr.constvars)

        def as_input(atom: Any) -> Any:
            aval = atom.aval
            if not (isinstance(atom, Literal) and aval.dtype.kind == "f"):
                return atom
            values.append(np.array(atom.val, aval.dtype))
            inputs.append(Var(aval.update(weak_type=False)))
            return inputs[-1]

        steps = [step.replace(invars=list(map(as_input, step.invars))) for step in jaxpr.eqns]
        inputs += jaxpr.invars
        debug_info = jaxpr.debug_info.with_unknown_names()
        jaxpr = Jaxpr([], inputs, jaxpr.outvars, steps, jaxpr.effects, debug_info)
        # Copies, since the user's arrays may change.
        own = [x if isinstance(x, Array) else on_device(np.array(x)) for x in values]
        return Function(tuple(own), Steps(function, jaxpr, inputs), n)

    @property
    def shape(self) -> tuple[int, int]:
        return self.output.size, self.n

    @property
    def output(self) -> Any:
        """The shape and type of one product."""
        return self.program.jaxpr.outvars[0].aval

    @property
    def precision(self) -> float:
        """The unit roundoff of the coarsest type in which it computes with its argument."""
        jaxpr = self.program.jaxpr
        return max([EPS, *_roundoffs(jaxpr, {jaxpr.invars[-1]})])

    def apply(self, x: Values) -> Values:
        if x.ndim > 1 and self.program.is_sparse:  # JAX cannot differentiate that under `vmap`
            return jnp.asarray(jax.lax.map(self.apply, x.T).T)
        if x.ndim > 1:
            return jax.vmap(self.apply, 1, 1)(x)
        return jnp.asarray(jax.core.eval_jaxpr(self.program.jaxpr, (), *self.captured, x)[0], float)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (pickle_code(self.program.source), self.n, self.captured)


def _trace(function: Callable[[Array], Array], n: int, dtype: type) -> Any:
    """The steps from a float64 vector, which ``function`` is given in this type."""
    # A fresh lambda, or JAX would answer from an earlier trace of `function`.
    return jax.make_jaxpr(lambda x: jnp.asarray(function(x.astype(dtype))))(np.zeros(n))


def _unpickle(source: bytes, n: int, captured: tuple[Values, ...]) -> Function:
    return Function.of(pickle.loads(source), n).replace(captured=captured)


def _roundoffs(jaxpr: Jaxpr, varying: set[Var]) -> Iterator[float]:
    for step in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in varying for atom in step.invars):
            varying.update(step.outvars)
            for var in step.outvars:
                if jnp.issubdtype(dtype := getattr(var.aval, "dtype", int), jnp.inexact):
                    yield float(jnp.finfo(dtype).eps)  # type: ignore[no-untyped-call]
            for inner in jaxprs_in_params(step.params):
                yield from _roundoffs(inner, set(inner.invars))
