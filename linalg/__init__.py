"""Operators, projection methods, the projectors P1 and P2, and generated systems.

Importing this package turns on float64 in JAX. In float32 these methods are worthless.
"""

import jax

from calsolve.linalg.arnoldi import krylov_basis
from calsolve.linalg.projection import Projection
from calsolve.linalg.systems import convection_diffusion, poisson, random_spd

jax.config.update("jax_enable_x64", True)

__all__ = ["Projection", "convection_diffusion", "krylov_basis", "poisson", "random_spd"]
