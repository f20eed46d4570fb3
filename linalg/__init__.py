"""Operators, projection methods, the projectors P1 and P2, and generated systems.

Importing this package turns on float64 in JAX. In float32 these methods are worthless.
"""

from calsolve.linalg.arnoldi import krylov_basis
from calsolve.linalg.deferred import jax, jax_is_loaded
from calsolve.linalg.low_rank import a_operator_norm, best_low_rank, optimal_rank
from calsolve.linalg.operators.sharding import shard
from calsolve.linalg.projection import Projection
from calsolve.linalg.systems import biharmonic, convection_diffusion, heating, poisson, random_spd

if jax_is_loaded():  # otherwise ``calsolve`` does this as soon as JAX is imported
    jax.config.update("jax_enable_x64", True)

__all__ = [
    "Projection",
    "a_operator_norm",
    "best_low_rank",
    "biharmonic",
    "convection_diffusion",
    "heating",
    "krylov_basis",
    "optimal_rank",
    "poisson",
    "random_spd",
    "shard",
]
