"""The space for traced values and JAX's functions. Its loops are compiled and differentiable."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from calsolve.linalg.arnoldi import extend, preconditioned
from calsolve.linalg.operators.base import Operator, precondition
from calsolve.linalg.pytree import Node
from calsolve.linalg.spaces.arrays import ArraySpace, ArrayVector
from calsolve.linalg.spaces.scalars import Scalar
from calsolve.linalg.spaces.space import Basis, Carry
from calsolve.linalg.vectors import Values

jax.tree_util.register_pytree_node(
    ArrayVector, lambda v: ((v.array,), None), lambda _, arrays: ArrayVector(*arrays)
)


class JaxSpace(ArraySpace):
    """Vectors in JAX, inside a compiled program.

    Reverse-mode differentiation cannot follow a ``while`` loop. So with ``recorded`` steps, each
    loop is a ``scan`` of that length, whose later rounds do nothing.
    """

    name: ClassVar[str] = "jax"

    def __init__(
        self,
        A: Operator,
        M: Operator | None,
        adjoint: Operator | None,
        like: Values,
        recorded: int | None = None,
    ) -> None:
        super().__init__(A, M, adjoint, like)
        self.recorded = recorded

    def _apply(self, op: Operator, x: Values, wanted: Scalar) -> Array:
        return op @ x

    def vector(self, values: Values) -> ArrayVector:
        return ArrayVector(jnp.asarray(values, float))

    def scalar(self, values: Values) -> Array:
        return jnp.asarray(values)

    def basis(self, size: int) -> Basis:
        return _JaxBasis(jnp.zeros((size + 1, len(self._like))))

    def loop(
        self,
        going: Callable[[Carry], Scalar],
        step: Callable[[Carry], Carry],
        carry: Carry,
        most: int | None = None,
    ) -> Carry:
        if self.recorded is None:
            return lax.while_loop(going, step, carry)

        def maybe_step(carry: Carry, _: None) -> tuple[Carry, None]:
            return self.when(going(carry), step, carry), None

        return lax.scan(maybe_step, carry, length=self.recorded if most is None else most)[0]

    def when(self, condition: Scalar, change: Callable[[Carry], Carry], carry: Carry) -> Carry:
        changed: Carry = lax.cond(condition, change, lambda carry: carry, carry)
        return changed

    def put(self, array: Values, index: Scalar, value: Scalar) -> Array:
        return jnp.asarray(array).at[index].set(value, mode="drop")

    def extent(self, used: Scalar, room: int) -> int:
        return room

    def without_gradient(self) -> Self:
        return type(self)(*lax.stop_gradient((self.A, self.M, self._adjoint)), self._like)


class _JaxBasis(Node):
    """One vector in each row. The rows that are not yet in use are zero."""

    rows: Array

    def restarted(self, space: JaxSpace, first: Values) -> "_JaxBasis":
        return _JaxBasis(jnp.zeros_like(self.rows).at[0].set(first))

    def extended(self, space: JaxSpace, j: Array) -> tuple["_JaxBasis", Array]:
        v, h = extend(preconditioned(space.A, space.M), self.rows, j, fast=space.recorded is None)
        return _JaxBasis(self.rows.at[j + 1].set(v)), h

    def vector(self, j: Array) -> ArrayVector:
        return ArrayVector(self.rows[j])

    def combination(self, space: JaxSpace, y: Values) -> Values:
        return precondition(space.M, jnp.append(y, 0.0) @ self.rows)
