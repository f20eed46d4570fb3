"""The product with an operator on the host, as a JAX primitive.

It must be known to be linear: a custom rule gives one mode of differentiation, and neither
transposition nor the other mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from calsolve.linalg.vectors import Values

HostProduct = Callable[[Values, Values, bool], Values]
"""Takes a ticket, x, and whether to transpose."""

primitive = Primitive("host_product")


def _on_host(ticket: Any, x: Any, *, times: HostProduct, transposed: bool, **_: Any) -> Values:
    return times(ticket, x, transposed)


def _result(ticket: Any, x: Any, *, shape: tuple[int, int], **_: Any) -> Any:
    return x.update(shape=(shape[0], *x.shape[1:]), weak_type=False)


def _struct(x: Array, params: dict[str, Any]) -> Any:
    return jax.ShapeDtypeStruct((params["shape"][0], *x.shape[1:]), x.dtype)


def _by_copy(ticket: Array, x: Array, **params: Any) -> Array:
    result = _struct(x, params)
    product: Array = jax.pure_callback(functools.partial(_on_host, **params), result, ticket, x)
    return product


def _in_place(ticket: Array, x: Array, **params: Any) -> Array:
    # On the CPU, `pure_callback` copies its input in the thread pool that is waiting for it, and
    # deadlocks when few cores are free. `buffer_callback` hands over the memory itself.
    def fill(_: object, out: Any, ticket: Any, x: Any) -> None:
        np.asarray(out)[...] = _on_host(ticket, x, **params)

    product: Array = buffer_callback(fill, _struct(x, params))(ticket, x)
    return product


def _transpose(
    g: Any,
    ticket: Array,
    _: object,
    *,
    times: HostProduct,
    transposed: bool,
    shape: tuple[int, int],
) -> Any:
    g = ad.instantiate_zeros(g)
    return None, primitive.bind(
        ticket, g, times=times, transposed=not transposed, shape=shape[::-1]
    )


def _batch(inputs: Any, axes: Any, **params: Any) -> tuple[Array, int | None]:
    ticket, x = jnp.ravel(inputs[0])[0], inputs[1]  # a batched `cond` repeats the ticket
    if axes[1] is None:
        return primitive.bind(ticket, x, **params), None
    return primitive.bind(ticket, jnp.moveaxis(x, axes[1], -1), **params), x.ndim - 1


primitive.def_impl(lambda ticket, x, **params: jnp.asarray(_on_host(ticket, x, **params)))
primitive.def_abstract_eval(_result)
mlir.register_lowering(primitive, mlir.lower_fun(_by_copy, multiple_results=False))
mlir.register_lowering(primitive, mlir.lower_fun(_in_place, multiple_results=False), "cpu")
ad.defjvp(primitive, None, lambda dx, ticket, x, **params: primitive.bind(ticket, dx, **params))
ad.primitive_transposes[primitive] = _transpose
batching.primitive_batchers[primitive] = _batch
