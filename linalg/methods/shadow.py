"""Recovery from a breakdown of BiCG and BiCGStab, by starting again with a new shadow residual.

Both divide by inner products with a shadow residual, which starts as r₀. These vanish on ordinary
systems: if b lies on boundary rows of the identity, one step leaves r orthogonal to r₀.
"""

from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.vectors import EPS, Mask, Numbers, Values, along_rows, norm


def is_lost(rho: Numbers, scale: Numbers) -> Mask:
    """Whether ``rho``, a difference of inner products of size ``scale``, is mere rounding."""
    return (rho <= 8 * EPS * scale) & (rho >= -8 * EPS * scale)


def new_shadow(r: Values) -> Values:
    """``r`` plus an irregular vector half as long, which no structure of A is orthogonal to."""
    irregular = fixed_vector(len(r), 8)
    return r + along_rows(irregular / norm(irregular), r) * norm(r) / 2
