"""Recovery from a breakdown of BiCG and BiCGStab, by starting again with a new shadow residual.

Both divide by inner products with a shadow residual, which starts as r₀. These vanish on ordinary
systems: if b lies on boundary rows of the identity, one step leaves r orthogonal to r₀.
"""

from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.spaces.scalars import Scalar, where
from calsolve.linalg.spaces.space import Space, Vector, dot
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import EPS, Values, along_rows, norm


def is_lost(new_rho: Scalar, rho: Scalar, moved: Scalar, active: Scalar) -> Scalar:
    """Whether a column could not move, or its product with the shadow has fallen to rounding."""
    return where(moved, abs(new_rho) <= 8 * EPS * abs(rho), active)


def new_shadow(r: Values) -> Values:
    """``r`` plus an irregular vector half as long, which no structure of A is orthogonal to."""
    irregular = fixed_vector(len(r), 8)
    return r + along_rows(irregular / norm(irregular), r) * norm(r) / 2


def renew(space: Space, lost: Scalar, r: Vector, p: Vector, *shadows: Vector) -> Scalar:
    """In the ``lost`` columns, set p = r and give each shadow a new value. Returns shadowᴴr."""
    residual = space.values(r)
    shadow = new_shadow(residual)
    for v, values in (p, residual), *((v, shadow) for v in shadows):
        space.assign(v, xp.where(lost, values, space.values(v)))
    return space.sweep(dot, shadows[0], r)[0]
