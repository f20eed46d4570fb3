"""One V-cycle of PyAMG's smoothed aggregation, with its adjoint."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from calsolve.linalg.operators.host import Host
from calsolve.linalg.types import Entries
from calsolve.linalg.vectors import Values, is_complex

NOT_INSTALLED = "The preconditioner 'amg' needs PyAMG. Install it with: pip install pyamg"
_RELAXATION = "gauss_seidel", {"sweep": "symmetric"}
_PROLONGATION = "jacobi", {"weighting": "local"}
"""Weights from Gershgorin's bound. PyAMG's default ones come from NumPy's global generator, and so
differ from call to call."""


def v_cycle(entries: Entries, is_hermitian: bool) -> Host:
    """The cycle for a sparse matrix with no zero on its diagonal.

    It is Hermitian if the matrix is, with a diagonal of one sign. Then ``rmatvec is matvec``.
    """
    try:
        import pyamg
    except ImportError as error:
        raise ImportError(NOT_INSTALLED) from error

    # The hierarchy is for a diagonal of ones, since Gershgorin's weights need a positive one.
    diagonal = entries.diagonal()
    right = np.abs(diagonal) ** -0.5
    signs = np.abs(diagonal) / diagonal
    is_hermitian = is_hermitian and bool(np.all(signs.real * signs.real[0] > 0))
    left = right * (np.sign(signs.real) if is_hermitian else signs)
    scaled = scipy.sparse.diags_array(left) @ entries @ scipy.sparse.diags_array(right)
    if is_hermitian:  # A may be so only to the precision that it came in
        scaled = (scaled + scaled.conj().T) / 2
    hierarchy = pyamg.smoothed_aggregation_solver(
        scipy.sparse.csr_array(scaled),
        B=right.min() / right,
        symmetry="hermitian" if is_hermitian else "nonsymmetric",
        smooth=_PROLONGATION,
        presmoother=_RELAXATION,
        postsmoother=_RELAXATION,
        max_levels=30,  # enough that the last level, which is inverted whole, is always small
    )
    matvec = functools.partial(_cycle, hierarchy, left, right)
    dtype = complex if is_complex(entries) else float
    if is_hermitian:
        return Host(matvec, matvec, dtype)
    return Host(matvec, functools.partial(_cycle, _adjoint(hierarchy), right, left.conj()), dtype)


def _cycle(hierarchy: Any, before: Values, after: Values, x: Values) -> Values:
    return after * np.asarray(hierarchy.solve(before * x, maxiter=1))


def _adjoint(hierarchy: Any) -> Any:
    """The hierarchy whose cycle is the adjoint of this one's, as symmetric sweeps make it."""
    import pyamg

    levels = []
    for own in hierarchy.levels:
        level = pyamg.MultilevelSolver.Level()
        level.A = own.A.conj().T.tocsr()
        if own is not hierarchy.levels[-1]:
            level.P = own.R.conj().T
            level.R = own.P.conj().T
        levels.append(level)
    adjoint = pyamg.MultilevelSolver(levels)
    pyamg.relaxation.smoothing.change_smoothers(adjoint, _RELAXATION, _RELAXATION)
    return adjoint
