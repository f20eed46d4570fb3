"""Independent random streams from one seed.

Each stream is salted with its purpose. So ``seed=0`` never reproduces the b that a user drew from
``default_rng(0)`` or ``jax.random.key(0)``, which would void every guarantee.
"""

import zlib
from typing import Any, TypeAlias

import numpy as np

from calsolve.linalg import checks
from calsolve.linalg.deferred import Array, jax
from calsolve.linalg.tracing import concrete_unless, is_traced
from calsolve.linalg.vectors import Values

Seed: TypeAlias = int | Array


def canonical(seed: Any) -> Seed:
    """A concrete seed as one integer; a traced seed as a JAX key."""
    dtype = getattr(seed, "dtype", np.dtype(int))
    typed = isinstance(seed, Array) and jax.numpy.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and not (dtype == np.uint32 and seed.shape == (2,)):
        return jax.random.key(seed) if is_traced(seed) else checks.integer("seed", seed, 0)
    if is_traced(seed):
        traced: Array = seed if typed else jax.random.wrap_key_data(seed)
        return traced
    with concrete_unless():
        words = np.asarray(jax.random.key_data(seed) if typed else seed)
    return int.from_bytes(words.astype(">u4").tobytes())


def generator(seed: Seed, purpose: str) -> np.random.Generator:
    """A NumPy generator, for a concrete seed."""
    return np.random.default_rng([zlib.crc32(purpose.encode()), int(canonical(seed))])


def key(seed: Seed, purpose: str) -> Array:
    """A JAX key."""
    seed = canonical(seed)
    if isinstance(seed, int):
        with concrete_unless():
            return jax.random.key(generator(seed, purpose).integers(2**63))
    return jax.random.fold_in(seed, zlib.crc32(purpose.encode()))


def derived(seed: Seed, purpose: str) -> Seed:
    """A seed for other, independent streams."""
    return key(seed, purpose) if is_traced(seed) else int(generator(seed, purpose).integers(2**63))


def probe_vectors(seed: Seed, purpose: str, shape: tuple[int, ...], is_complex: bool) -> Values:
    """Standard normal draws, which if ``is_complex`` have an imaginary part with the same law."""
    z = normal(seed, purpose, shape)
    return z + 1j * normal(seed, f"imaginary part of {purpose}", shape) if is_complex else z


def normal(seed: Seed, purpose: str, shape: tuple[int, ...]) -> Values:
    """Standard normal draws. They come from NumPy if they can, since it compiles nothing."""
    if is_traced(seed):
        return jax.random.normal(key(seed, purpose), shape)
    return generator(seed, purpose).standard_normal(shape)
