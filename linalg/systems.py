"""Generated test systems."""

from typing import Any

import numpy as np
import scipy.sparse

from calsolve.linalg import checks


def random_spd(n: int, *, scale: float = 10.0, seed: Any = 0) -> Any:
    """A dense UDUᵀ with U uniform on O(n) and exponential eigenvalues of mean ``scale``.

    This is the ensemble of the paper's section 9.1. ``seed`` is anything that NumPy takes.
    """
    n, rng = checks.integer("n", n, 1), np.random.default_rng(seed)
    U = np.linalg.qr(rng.standard_normal((n, n)))[0]  # the signs of its columns cancel below
    A = (U * rng.exponential(checks.non_negative("scale", scale), n)) @ U.T
    return (A + A.T) / 2


def _tridiagonal(size: int, lower: float, middle: float, upper: float) -> Any:
    size = checks.integer("size", size, 2)
    values = np.array([lower, middle, upper], float)
    return scipy.sparse.diags_array(list(values), offsets=[-1, 0, 1], shape=(size, size))


def _on_both_axes(line: Any) -> Any:
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line, format="csr"))


def poisson(size: int) -> Any:
    """The five-point Laplacian on a size × size grid with zero boundary values, as CSR.

    >>> poisson(3).shape
    (9, 9)
    """
    return _on_both_axes(_tridiagonal(size, -1, 2, -1))


def convection_diffusion(size: int, *, peclet: float = 0.5) -> Any:
    """:func:`poisson` plus an upwind diagonal flow with this cell Péclet number. Unsymmetric."""
    peclet = checks.non_negative("peclet", peclet)
    return _on_both_axes(_tridiagonal(size, -1 - peclet, 2 + peclet, -1))
