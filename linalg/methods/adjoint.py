"""Solving Aᴴy = z to a verified absolute residual, for probes."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from calsolve.linalg.deferred import Array, jnp, lax
from calsolve.linalg.methods.bicg import BiCG
from calsolve.linalg.methods.cg import CG
from calsolve.linalg.methods.gmres import GMRES, default_size
from calsolve.linalg.methods.minres import MINRES
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.solver import Solver
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators import factor, scaling
from calsolve.linalg.operators.base import Composition, Operator
from calsolve.linalg.operators.combined import Conjugated, between
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.operators.matrix import Matrix, Tally, diagonal_matrix
from calsolve.linalg.operators.stored import Stored, preferred_backend
from calsolve.linalg.tracing import is_traced
from calsolve.linalg.types import Factorisation, VectorFunction
from calsolve.linalg.vectors import Values, divide, is_complex, norm

AIM = 0.8
"""The share of an aim at which solvers stop. It leaves room for drift in recurrences."""


class Accuracy(NamedTuple):
    """How small a residual ρ must be: ‖weights · ρ‖ ≤ ``limit``, and if that comes easily, ``aim``.

    The weights are shaped (n,) or (1,). ``None`` stands for ones.
    """

    limit: float
    aim: float
    weights: Values | None = None

    def weighted(self, x: Values) -> Values:
        """The columns of x, each multiplied by the weights."""
        return x if self.weights is None else self.weights[:, None] * x


class Adjoint(NamedTuple):
    """Solutions shaped (n, k), and the weighted norm of the true residual of each."""

    y: Values
    residual_norms: Values


def _own_scaling(matrix: Matrix) -> Matrix | None:
    """A diagonal preconditioner, for a user who gave none.

    Jacobi's does harm where the diagonal is weak: on a saddle-point system it divides by the
    regularisation, and no short recurrence then converges.
    """
    diagonal = matrix.diagonal
    sizes = matrix.original.row_sizes
    if diagonal is None:
        uneven = matrix.may_be_uneven and sizes.all()
        return diagonal_matrix(divide(1.0, sizes, sizes > 0)) if uneven else None
    strong = matrix.jacobi is not None and np.all(np.abs(diagonal) >= sizes / 100)
    if not matrix.asymmetry and (diagonal.real.min() > 0 or diagonal.real.max() < 0 or strong):
        return diagonal_matrix(1 / np.abs(diagonal))
    if strong:
        return matrix.jacobi
    balanced = scaling.equilibrating_diagonal(matrix.original.entries)
    return diagonal_matrix(np.copysign(balanced, diagonal.real) if matrix.asymmetry else balanced)


def _in_place_of_adjoint(matrix: Matrix, M: Matrix) -> Operator:
    """A preconditioner for Aᴴ, from one for A that has no adjoint.

    If A is nearly Hermitian, M itself serves. If it is nearer to Aᵀ, as for damped waves, then
    Aᴴy = z is about A conj(y) = conj(z), and M serves for that system.
    """
    if not matrix.is_complex:
        return M.operator
    u = fixed_vector(matrix.n, 1)
    forward, backward = matrix.times(u), matrix.adjoint_times(u)
    if norm(backward - forward.conj()) < norm(backward - forward):
        return Conjugated(M.operator)
    return M.operator


def _attempts(matrix: Matrix, At: Operator, M: Matrix | None) -> Iterator[Solver]:
    """Solvers to try in turn. Any will do, since the residual is verified.

    Short recurrences come first: they take all columns at once in O(nk) memory.
    """
    size = default_size(matrix.n)
    if M is not None and M.adjoint is None:
        yield GMRES(At, _in_place_of_adjoint(matrix, M), size=size)
        M = None
    M = M or matrix.once(_own_scaling)
    Mt = M.adjoint if M else None
    if not matrix.asymmetry and (M is None or M.looks_positive_definite):
        if matrix.looks_positive_definite:
            yield CG(At, Mt)
        yield MINRES(At, Mt)
    else:
        yield BiCG(At, Mt, Composition(M.operator, matrix.operator) if M else matrix.operator)
    yield GMRES(At, Mt, size=size)
    if M is not None:
        yield GMRES(At, None, size=size)


def _weighted(solver: Solver, weights: Values | None) -> Solver:
    """The solver for W Aᴴ W, whose residuals are the weighted ones. Its subspaces are the same."""
    if weights is None:
        return solver
    M = Stored(np.ones(len(weights))) if solver.M is None else solver.M
    adjoint = solver.adjoint
    if adjoint is not None:
        left, right = (M, adjoint) if solver.M is None else (adjoint.left, adjoint.right)  # type: ignore[attr-defined]
        adjoint = Composition(between(1 / weights, left), between(weights, right))
    return solver.replace(A=between(weights, solver.A), M=between(1 / weights, M), adjoint=adjoint)


def solve(
    matrix: Matrix,
    M: Matrix | None,
    z: Values,
    accuracy: Accuracy,
    budget: int,
    solver: VectorFunction | Factorisation | None = None,
) -> Adjoint:
    """Solve for every column of ``z``: by the user's ``solver`` if there is one and it can run."""
    if is_traced(matrix.operator, z, M and M.operator):
        return _solve_traced(matrix, z, accuracy, budget)
    if solver is not None:
        return _solve_with(matrix, solver, z, accuracy)
    if M is None or not M.is_complex or is_complex(z):
        return _solve_in_turn(matrix, M, z, accuracy, budget)
    # A is real, so the real part of y leaves the real part of the residual.
    y, sizes = _solve_in_turn(matrix, M, z.astype(complex), accuracy, budget)
    return Adjoint(y.real.copy(), sizes)


def _solve_in_turn(
    matrix: Matrix, M: Matrix | None, z: Values, accuracy: Accuracy, budget: int
) -> Adjoint:
    """Give each of our solvers at most ``budget`` steps."""
    At = matrix.require_adjoint("'probes'", "use a calibration such as 'log_scale'")
    limit, aim, weights = accuracy
    if weights is not None and len(weights) == 1:
        y, sizes = _solve_in_turn(matrix, M, weights * z, Accuracy(limit, aim), budget)
        return Adjoint(y / weights, sizes)
    z = accuracy.weighted(z)
    is_rough = weights is None and aim == limit
    y = np.zeros_like(z)
    sizes = np.asarray(norm(z))
    for solver in (_weighted(one, weights) for one in _attempts(matrix, At, M)):
        if isinstance(solver, CG) and is_rough and _suits_float32(matrix, z):
            stop = Stop(min(budget, 5 * math.isqrt(matrix.n)), atol=AIM * aim)
            result = run(solver, z, None, stop, rough=True)
            if np.all(result.residual_norm < sizes):
                y, sizes = np.asarray(result.x), np.asarray(result.residual_norm)
            if sizes.max() <= aim:
                break
        together = not isinstance(solver, GMRES) and len(sizes) > 1
        for columns in [slice(None)] if together else np.flatnonzero(sizes > aim):
            start = y[:, columns] if y.any() else None
            result = run(solver, z[:, columns], start, Stop(budget, atol=AIM * aim))
            better = result.residual_norm < sizes[columns]
            y[:, columns] = np.where(better, result.x, y[:, columns])
            sizes[columns] = np.where(better, result.residual_norm, sizes[columns])
            if np.any(sizes[columns] > limit):
                break  # every probe must succeed, so the others would be wasted on this solver
        if sizes.max() <= limit or (isinstance(solver, CG) and np.any(result.flag == Flag.RUNNING)):
            break  # where CG applies and runs out of steps, no other solver is faster
    return Adjoint(accuracy.weighted(y), sizes)


def _suits_float32(matrix: Matrix, z: Values) -> bool:
    """Whether the vectors, and not A, are most of the traffic, and too large for the cache.

    CG then gets as many steps in float32 as a plain mesh needs, and finishes in float64.
    """
    if (
        z.size < 2**18
        or not scipy.sparse.issparse(matrix.entries)
        or preferred_backend() != "kernels"
    ):
        return False
    in_range = (
        not is_complex(z) and not matrix.may_be_uneven and 1e-15 < matrix.row_sizes.max() < 1e15
    )
    return bool(in_range and matrix.entries.nnz <= 12 * matrix.n)


def _solve_with(
    matrix: Matrix, solver: VectorFunction | Factorisation, z: Values, accuracy: Accuracy
) -> Adjoint:
    """Solve with the user's solver, and refine while each round halves the residual."""
    matrix.require_adjoint("Verifying the probes", "use a calibration such as 'log_scale'")
    apply = _as_function(solver)
    y = np.zeros_like(z)
    r = z
    sizes = norm(accuracy.weighted(z))
    while sizes.max() > accuracy.aim:
        step: Values = np.stack(
            [np.array(apply(column.copy()), z.dtype).ravel() for column in r.T], axis=1
        )
        if step.shape != z.shape:
            raise ValueError(f"probe_solver must return {len(z)} values, not {len(step)}.")
        step = matrix.project(step)
        residual = z - matrix.adjoint_times(y + step)
        if not (new := norm(accuracy.weighted(residual))).max() <= sizes.max() / 2:
            break
        y = y + step
        r = residual
        sizes = new
    return Adjoint(y, sizes)


def _as_function(solver: object) -> Callable[[Values], Values]:
    if (lu := factor.owner(solver)) is not None:
        # A SuperLU object is a factor of A itself. Its bound method is a function like any other.
        return functools.partial(factor.lu_host(lu).times, transposed=lu is solver)
    function = getattr(solver, "solve", solver)
    if not callable(function):
        raise TypeError(
            "probe_solver must be a function from z to the y with Aᵀy = z, or an object with such "
            f"a solve method, not {type(solver).__name__}."
        )
    return function


def _solve_traced(matrix: Matrix, z: Values, accuracy: Accuracy, budget: int) -> Adjoint:
    """Solve Aᴴy = z inside ``jit``, ``vmap`` or ``grad``, by GMRES, with implicit derivatives."""
    At = matrix.require_adjoint("'probes'", "use a calibration such as 'log_scale'")

    def solve(op: Operator, _: object, rhs: Array) -> tuple[Values, Values]:
        # Far tighter than the probes need, so that gradients are accurate too.
        stop = Stop(budget, rtol=max(1e-6 * accuracy.aim, 1e-12))
        result = run(GMRES(op, None, size=default_size(matrix.n)), rhs, None, stop)
        return result.x, result.products.sum()

    forward, backward = (functools.partial(solve, op) for op in (At, matrix.operator))
    y, products = lax.custom_linear_solve(At.apply, jnp.asarray(z), forward, backward, has_aux=True)
    Tally.add(products)
    return Adjoint(y, norm(accuracy.weighted(z - At @ y)))


def transpose_error(matrix: Matrix, y: Values, v: Values) -> Values:
    """An estimate of ‖Aᵀy − (the operator's own Aᵀy)‖ for each column of y, by forward products.

    ``v`` holds standard normal columns, times the weights of the norm. A transpose that is right
    to five digits passes any test on ordinary vectors, and yet is useless on the y of an
    ill-conditioned matrix.
    """
    gaps = matrix.times(v).conj().T @ y - v.T @ matrix.adjoint_times(y)
    return norm(gaps) / math.sqrt(v.shape[1])
