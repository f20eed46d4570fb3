"""Draws from N(0, M) for a positive definite M, by products with M alone.

With D the diagonal of M, the matrix S = D^(−½) M D^(−½) is well conditioned for a mass matrix on
any mesh, and z = D^½ S^½ g has covariance M. The root comes from a few shifted solves, by the
quadrature of Hale, Higham and Trefethen (2008), which needs bounds on the spectrum of S.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from calsolve.linalg.methods.certificate import least_eigenvalue
from calsolve.linalg.methods.cg import CG
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.combined import between, plus_identity
from calsolve.linalg.operators.compiling import product
from calsolve.linalg.operators.matrix import Matrix, Role, Tally
from calsolve.linalg.tracing import refuted, require_concrete
from calsolve.linalg.vectors import Values, along_rows, norm

RISK = 1e-4
"""The chance, over one fixed random vector, that a bound on the spectrum is wrong."""
BUDGET = 100_000
"""The most steps of any one solve."""
POWERS = 20
"""The products behind the bound on the largest eigenvalue."""
NEARLY_SINGULAR = 1e-8
"""An eigenvalue of S that is negative by less than this is put down to rounding."""

_UNPROVED = "singular, or too ill-conditioned for its square root, as beyond about 1e11"


class RootRule(NamedTuple):
    """λ^(−½) ≈ Σ weightsⱼ / (λ + shiftsⱼ), to a relative 0.1% on an interval."""

    shifts: Values
    weights: Values

    @staticmethod
    def on(least: float, most: float) -> "RootRule":
        """The rule for eigenvalues between these two. Its size grows with log(most / least)."""
        half = math.ceil(0.21 * (math.log(most / least) + 2.8))
        step = special.ellipkm1(least / most) / (2 * half)
        sn, cn, *_ = special.ellipj(step * (np.arange(half) + 0.5), 1 - least / most)
        lower = least * (sn / cn) ** 2
        # The upper half comes by symmetry, since cn is too near 0 there to be accurate.
        shifts = np.r_[lower, least * most / lower[::-1]]
        return RootRule(shifts, 2 * step / np.pi * np.sqrt((shifts + least) * (shifts / most + 1)))

    def inverse_root(self, solve: Callable[[float, float], Values], accuracy: float) -> Values:
        """S^(−½)g, to ``accuracy`` in the norm of S.

        ``solve(shift, limit)`` must solve (S + shift I)x = g to a residual of at most ``limit``.
        """
        limit = accuracy / float(np.sum(self.weights / (2 * np.sqrt(self.shifts))))
        terms = (weight * solve(float(shift), limit) for shift, weight in zip(*self, strict=True))
        total: Values = functools.reduce(operator.add, terms)
        return total


def budget_for(n: int) -> int:
    """The most steps of the solve that bounds the least eigenvalue, in n unknowns."""
    return min(max(50 * n, 1000), BUDGET)


def largest_eigenvalue(
    times: Callable[[Values], Values], size: Callable[[Values], Values], z: Values
) -> float:
    """An upper bound, by the power method from a standard normal z. ``size`` is the norm."""
    logs = -math.log(RISK)
    for _ in range(POWERS):
        logs += math.log(length := float(size(z)))
        z = times(z / length)
    return math.exp((logs + math.log(float(size(z)))) / POWERS)


def dual_weights(scale: Values, least: float) -> Values:
    """Weights w for which |ρᵀe| ≤ ‖wρ‖ √(eᵀMe), whatever ρ and e are."""
    return 1 / (scale * math.sqrt(least))


def not_definite(role: Role, is_indefinite: bool) -> ValueError:
    """The error for an M, or for the A of the energy norm, whose least eigenvalue has no bound."""
    name = role.value
    who = "The energy norm" if role is Role.SYSTEM else "norm=M"
    if is_indefinite:
        fault = "indefinite: it has a negative eigenvalue"
    elif role is Role.SYSTEM:
        fault = f"{_UNPROVED}. Try calibration='radau'"
    else:
        fault = (
            f"{_UNPROVED}. For a stiffness matrix, remove the boundary rows or add the mass "
            "matrix. If M = BᵀB, pass outputs=B"
        )
    return ValueError(f"{who} needs a positive definite {name}, but {name} is {fault}.")


class SquareRoot(NamedTuple):
    """What is known of a matrix M once it is proved to be positive definite.

    Attributes:
        scale, S: D^½ as a vector, and the scaled matrix.
        least, most: Bounds on the eigenvalues of S.
    """

    matrix: Matrix
    scale: Values
    S: Operator
    least: float
    most: float

    @staticmethod
    def of(matrix: Matrix) -> "SquareRoot":
        """Raises an error that names the fault if the matrix is indefinite or singular."""
        require_concrete(
            matrix.operator,
            "Probes in the energy norm need a concrete A. Calibrate outside jit, vmap and grad.",
        )
        with _counted(matrix):
            return matrix.once(_certified)

    @property
    def dual_weights(self) -> Values:
        return dual_weights(self.scale, self.least)

    def colour(self, g: Values, accuracy: float) -> Values:
        """Standard normal columns given the covariance M, to ``accuracy`` in the norm of M⁻¹."""
        if self.least == self.most:
            return along_rows(self.scale, g) * g

        def solve(shift: float, limit: float) -> Values:
            result = run(CG(plus_identity(self.S, shift)), g, None, Stop(BUDGET, atol=limit / 2))
            if refuted(result.residual_norm <= limit):
                raise not_definite(self.matrix.role, False)
            return result.x

        with _counted(self.matrix):
            total = RootRule.on(self.least, self.most).inverse_root(solve, accuracy)
            Tally.add(g.size // len(g))
        return along_rows(self.scale, g) * product(self.S, total)


def _counted(matrix: Matrix) -> contextlib.AbstractContextManager[object]:
    """A context that keeps products with any matrix but A out of the count."""
    return contextlib.nullcontext() if matrix.role is Role.SYSTEM else Tally()


def _certified(matrix: Matrix) -> SquareRoot:
    if matrix.diagonal is None:
        diagonal = matrix.row_sizes if matrix.may_be_uneven else np.full(matrix.n, matrix.gain)
    else:
        diagonal = matrix.diagonal.real
    if diagonal.min() <= 0:
        raise not_definite(matrix.role, bool(diagonal.min() < 0))
    scale = np.sqrt(diagonal)
    S = between(1 / scale, matrix.operator)
    if matrix.is_diagonal:
        return SquareRoot(matrix, scale, S, 1.0, 1.0)
    real, imaginary = np.random.default_rng(20080101).standard_normal((2, matrix.n))
    z = real + 1j * imaginary if matrix.is_complex else real
    budget = budget_for(matrix.n)
    least, _ = least_eigenvalue(S, None, z, RISK, budget)
    if not least:
        rounding = max(NEARLY_SINGULAR, 100 * matrix.stored)
        trial = run(CG(plus_identity(S, rounding)), z, None, Stop(budget, atol=RISK))
        raise not_definite(matrix.role, bool(trial.flag == Flag.INDEFINITE))
    Tally.add(POWERS)
    most = largest_eigenvalue(functools.partial(product, S), norm, z)
    return SquareRoot(matrix, scale, S, least, most)
