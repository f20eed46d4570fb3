"""``run``: choose a space for a method, scale the system, iterate, and form the true residual."""

from dataclasses import replace
from typing import TypeGuard, cast

import numpy as np

from calsolve.linalg import checks
from calsolve.linalg.deferred import jax, jnp, lax, may_compile
from calsolve.linalg.kernels.workspace import WIDTHS, Workspace
from calsolve.linalg.methods.solver import Run, Solver
from calsolve.linalg.methods.stop import Gauge, Stop
from calsolve.linalg.methods.watching import DISPLAY, Reporter
from calsolve.linalg.operators.base import Composition, Diagonal, precondition
from calsolve.linalg.operators.compiling import compiled
from calsolve.linalg.operators.matrix import Tally
from calsolve.linalg.operators.stored import RANGE, Stored, preferred_backend
from calsolve.linalg.spaces.arrays import NumpySpace
from calsolve.linalg.spaces.kernels import KernelSpace
from calsolve.linalg.spaces.scalars import Scalar
from calsolve.linalg.spaces.space import Space
from calsolve.linalg.tracing import confirmed, constant, is_traced, map_arrays, on_host, xp
from calsolve.linalg.vectors import EPS, Values, is_complex, magnitude, norm


def run(
    solver: Solver,
    b: Values,
    x0: Values | None,
    stop: Stop,
    *,
    recorded: int | None = None,
    rough: bool = False,
) -> Run:
    """Run a method on ``b``, shaped (n,) or (n, j). Concrete results are NumPy arrays.

    Args:
        x0: The starting guess, shaped like ``b``, or ``None`` for zero.
        recorded: The most steps of a traced run that is to be differentiated in reverse mode.
        rough: Lets the kernels keep their vectors in float32. The residual returned is still true.
    """
    if solver.A.is_complex or (solver.M is not None and solver.M.is_complex) or is_complex(x0):
        b = b.astype(complex, copy=False)
    backend = _backend(solver, b, x0, stop)
    if backend == "jax":
        checks.require_real("The system", b)
        result = on_host(run_in_jax(solver, b, x0, stop, recorded=recorded))
    else:
        with np.errstate(all="ignore"):  # a method reports its own overflow, as a breakdown
            b, x0, stop = on_host((b, x0, stop))
            if stop.reporter is None and DISPLAY.get():
                stop = stop.replace(reporter=Reporter())
            result = _run_in_groups(solver, b, x0, stop, backend, rough)
    if not is_traced(result.products):
        Tally.add(int(result.products.sum()))
    return result


def _backend(solver: Solver, b: Values, x0: Values | None, stop: Stop) -> str:
    """The name of the fastest space that can run this solver."""
    A, M, adjoint = solver.A, solver.M, solver.adjoint
    on_host = all(op is None or op.runs_on_host for op in (A, M, adjoint))
    if stop.has_callback and not (on_host and preferred_backend() != "jax"):
        return "numpy"  # which steps in Python, and calls JAX for each product
    if not on_host or is_traced(b, x0, stop, solver.monitor):
        return "jax"
    if (preferred := "numpy" if is_complex(b) else preferred_backend()) != "kernels":
        return preferred
    is_diagonal = M is None or (_suits_kernels(M) and M.sole_diagonal is not None)
    return "kernels" if _suits_kernels(A) and is_diagonal and may_compile() else "numpy"


def _suits_kernels(op: object) -> TypeGuard[Stored]:
    return isinstance(op, Stored) and op.is_moderate


def _run_in_groups(
    solver: Solver, b: Values, x0: Values | None, stop: Stop, backend: str, rough: bool
) -> Run:
    """Run on as many columns at a time as the method and the space can take."""
    if b.ndim == 1:
        return _run_on_host(solver, b, x0, stop, backend, rough)
    count = size = b.shape[1]
    if backend == "kernels":
        assert isinstance(solver.A, Stored)
        size = WIDTHS[-1] if rough else solver.A.storage.widest
    if solver.one_column or stop.has_callback:
        size = 1
    runs = []
    for first in range(0, count, size):
        used = min(size, count - first)
        width = next(x for x in WIDTHS if x >= used) if backend == "kernels" else used

        def part(
            values: Scalar, first: int = first, used: int = used, width: int = width
        ) -> Values:
            """Some columns, padded with zeros to a width that has kernels. One becomes a vector."""
            chosen = np.broadcast_to(values, (*np.shape(values)[:-1], count))[
                ..., first : first + used
            ]
            if width > used:
                zeros = np.zeros((*chosen.shape[:-1], width - used), chosen.dtype)
                chosen = np.concatenate([chosen, zeros], -1)
            return chosen[..., 0] if width == 1 else chosen

        own_b, own_x0, limits = map_arrays(part, (b, x0, _limits(stop)))
        own = _with_limits(stop, limits)
        if stop.reporter:
            own = own.replace(reporter=replace(stop.reporter, column=first))
        result = _run_on_host(solver, own_b, own_x0, own, backend, rough)
        index = None if width == 1 else slice(used)
        runs.append(map_arrays(lambda leaf, index=index: leaf[..., index], result))
    return runs[0] if len(runs) == 1 else map_arrays(lambda *x: np.concatenate(x, -1), *runs)


def _limits(stop: Stop) -> tuple[Scalar, ...]:
    """The fields that may have a value for each column."""
    return stop.atol, stop.error_tol, stop.floor, stop.taken, stop.origin


def _with_limits(stop: Stop, limits: tuple[Scalar, ...]) -> Stop:
    atol, error_tol, floor, taken, origin = limits
    return stop.replace(atol=atol, error_tol=error_tol, floor=floor, taken=taken, origin=origin)


def _run_on_host(
    solver: Solver, b: Values, x0: Values | None, stop: Stop, backend: str, rough: bool
) -> Run:
    A, M, adjoint = solver.A, solver.M, solver.adjoint
    if backend == "numpy":
        solver = _in_range(solver, b)
        return _run_in(NumpySpace(A, solver.M, adjoint, b), solver, b, x0, stop)
    transposed = adjoint.right if isinstance(adjoint, Composition) else adjoint or A
    A, transposed, M = cast("tuple[Stored, Stored, Stored | None]", (A, transposed, M))
    diagonal = None if M is None else np.asarray(M.sole_diagonal)[:, None]
    with Workspace(A.storage, b.size // len(b)) as workspace:
        dtype = np.float32 if rough else np.float64
        space = KernelSpace(workspace, A.storage, transposed.storage, diagonal, dtype)
        return _run_in(space, solver, b, x0, stop)


@compiled
def run_in_jax(
    solver: Solver, b: Values, x0: Values | None, stop: Stop, *, recorded: int | None = None
) -> Run:
    """:func:`run` as one compiled program."""
    from calsolve.linalg.spaces.traced import JaxSpace  # which imports JAX

    def one(b: Values, x0: Values | None, limits: tuple[Scalar, ...]) -> Run:
        own = _in_range(solver, b)
        space = JaxSpace(own.A, own.M, own.adjoint, b, recorded)
        return _run_in(space, own, b, x0, _with_limits(stop, limits))

    if b.ndim == 1 or not solver.one_column:
        return one(jnp.asarray(b), x0, _limits(stop))
    limits = map_arrays(lambda x: jnp.broadcast_to(x, b.shape[1:]), _limits(stop))
    runs = lax.map(lambda column: one(*column), (b.T, None if x0 is None else x0.T, limits))
    result: Run = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), runs)
    return result


def _in_range(solver: Solver, b: Values) -> Solver:
    """The solver with M scaled so that the norm of AMb cannot overflow. No iterate changes."""
    A, M = solver.A, solver.M
    if not solver.squares_products or (_suits_kernels(A) and not is_traced(b)):
        return solver
    column = constant(b).reshape(len(b), -1)
    column = (column / magnitude(column)).sum(axis=1)
    gain = magnitude(constant(A.apply(precondition(M, column))))
    if not is_traced(b):
        Tally.add(1)
    if confirmed((gain < RANGE) & (gain > 1 / RANGE)):
        return solver
    scale = Diagonal(xp.full(len(b), 1 / gain))
    return solver.replace(M=scale if M is None else Composition(scale, M))


def _run_in(space: Space, solver: Solver, b: Values, x0: Values | None, stop: Stop) -> Run:
    """Iterate on the first residual, divided by a power of two so that its size does not matter."""
    b_norm = size = norm(b)
    if x0 is not None:  # b = 0 has a known answer, which no iteration would reach exactly
        x0 = xp.where((b_norm == 0) & (stop.steps > 0), 0.0, x0)
        size = norm(r := b - space.times(x0))
    unit = magnitude(size[None])
    scaled = _scaled(stop, space, b_norm, x0, unit)
    end = solver.iterate(space, space.vector((b if x0 is None else r) / unit), scaled)

    x = unit * space.values(end.state.x)
    x = x if x0 is None else x0 + x
    residual = b - space.times(x)
    steps, flag, products = (count + np.zeros(b.shape[1:], int) for count in end[2:5])
    findings = solver.monitor.rescaled(end.record, unit) if solver.monitor else None
    sizes = norm(residual), norm(x), b_norm
    products = products + 1 + (x0 is not None)
    is_resumed = end.is_resumed | np.zeros(b.shape[1:], bool)
    return Run(x, residual, *sizes, steps, flag, products, findings, space.name, None, is_resumed)


def _scaled(stop: Stop, space: Space, b_norm: Values, x0: Values | None, unit: Values) -> Stop:
    """The same conditions for a run from zero, on a residual that was divided by ``unit``."""
    floor, gauge = 2 * EPS * b_norm if stop.floor is None else stop.floor, stop.gauge
    offset = gauge.offset if gauge else None
    sizes = constant((stop.residual_limit(b_norm), stop.error_tol, floor, offset))
    atol, error_tol, floor, offset = (x if x is None else space.scalar(x / unit) for x in sizes)
    gauge = gauge and Gauge(gauge.gain, gauge.probes, offset)
    origin = None if x0 is None or stop.error_rtol is None else constant(x0 / unit)
    reporter = stop.reporter
    if reporter:
        start = next(x for x in (x0, stop.origin, 0.0) if x is not None)
        reporter = replace(reporter, unit=space.scalar(unit), origin=start)
    return stop.replace(
        reporter=reporter,
        steps=space.scalar(stop.steps),
        taken=space.scalar(stop.taken),
        rtol=None,
        atol=atol,
        error_tol=error_tol,
        gauge=gauge,
        floor=floor,
        origin=origin,
    )
