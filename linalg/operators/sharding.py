"""Spreading work over devices and processes, by JAX's own sharding."""

from __future__ import annotations  # or they would import JAX

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from calsolve.linalg.checks import roundoff
from calsolve.linalg.deferred import Array, jax, jnp, lax
from calsolve.linalg.operators.base import Dense, Operator
from calsolve.linalg.operators.convert import real_entries, require_square
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.sparse import sparse_operator
from calsolve.linalg.pytree import static
from calsolve.linalg.types import ArrayLike, Entries, Multiplies
from calsolve.linalg.vectors import Values

AXIS = "part"


def _mesh(devices: Sequence[jax.Device] | None) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(jax.devices() if devices is None else devices), (AXIS,))


def _everywhere(tree: Any, mesh: jax.sharding.Mesh) -> Any:
    return lax.with_sharding_constraint(
        tree, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
    )


class Sharded(Operator):
    """An operator whose rows are spread over a mesh. Every device gets the whole product.

    ``inner`` is padded with zeros, so that the devices hold equal shares.
    """

    inner: Operator
    n: int = static()
    mesh: jax.sharding.Mesh = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def apply(self, x: Values) -> Values:
        padding = [(0, self.inner.shape[1] - self.n)] + [(0, 0)] * (x.ndim - 1)
        product = self.inner @ _everywhere(jnp.pad(x, padding), self.mesh)
        return jnp.asarray(_everywhere(product, self.mesh)[: self.n])


def _sharded_operator(mesh: jax.sharding.Mesh, entries: Entries) -> Operator:
    n = entries.shape[0]
    padded = -(-n // mesh.size) * mesh.size

    def place(array: Values, axis: int = -1) -> Array:
        spec = jax.sharding.PartitionSpec(*[None] * (axis % array.ndim), AXIS)
        return jax.make_array_from_callback(
            array.shape, jax.sharding.NamedSharding(mesh, spec), array.__getitem__
        )

    if not scipy.sparse.issparse(entries):
        return Sharded(Dense(place(np.pad(entries, (0, padded - n)), 0)), n, mesh)
    csr = scipy.sparse.csr_array(entries, copy=True)
    csr.resize(padded, padded)
    return Sharded(jax.tree.map(place, sparse_operator(csr, mesh.size)), n, mesh)


def shard(A: ArrayLike | Multiplies, devices: Sequence[jax.Device] | None = None) -> Matrix:
    """A copy of a dense or SciPy sparse matrix with its rows spread over ``devices``.

    Pass the result wherever a matrix is taken. The default is every device of every process that
    ``jax.distributed`` has joined; each process must then make the same calls with the same data.
    """
    entries = real_entries("A", A)
    require_square("A", entries.shape)
    build = functools.partial(_sharded_operator, _mesh(devices))
    return Matrix(build(entries), entries, stored=roundoff(A), build=build)


def map_trials(function: Callable[..., Any], *inputs: Values) -> Any:
    """``function(*inputs)``, with the first axis of the inputs and results split over all devices.

    ``function`` must treat the trials along that axis independently.
    """
    mesh, count = _mesh(None), len(inputs[0])
    if mesh.size == 1:
        return jax.device_get(function(*inputs))
    split, rows = (
        jax.sharding.PartitionSpec(AXIS),
        np.arange(-(-count // mesh.size) * mesh.size) % count,
    )
    spread = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    shares = [
        jax.make_array_from_callback(
            (len(rows), *x.shape[1:]),
            jax.sharding.NamedSharding(mesh, split),
            lambda i, x=x: x[rows[i[0]]],  # type: ignore[misc]
        )
        for x in inputs
    ]
    results = jax.jit(lambda *shares: _everywhere(spread(*shares), mesh))(*shares)
    return jax.tree.map(lambda x: np.asarray(x)[:count], results)
