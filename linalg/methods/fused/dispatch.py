"""``run``: the fused recurrence where there is one for these operators, and JAX's elsewhere."""

import functools
from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np

from calsolve.linalg.deferred import may_compile
from calsolve.linalg.kernels.storage import Storage
from calsolve.linalg.kernels.workspace import WIDTHS, Block, Workspace
from calsolve.linalg.methods.bicg import BiCG
from calsolve.linalg.methods.bicgstab import BiCGStab
from calsolve.linalg.methods.cg import CG
from calsolve.linalg.methods.cg_observed import ObservedCG
from calsolve.linalg.methods.cg_radau import RadauCG
from calsolve.linalg.methods.cg_recording import RecordingCG
from calsolve.linalg.methods.fused import bicg, bicgstab, cg, gmres, minres
from calsolve.linalg.methods.fused.columns import Limits, System
from calsolve.linalg.methods.fused.spaces import NumpyWorkspace, ShiftedWorkspace
from calsolve.linalg.methods.gmres import GMRES
from calsolve.linalg.methods.minres import MINRES
from calsolve.linalg.methods.solver import Correction, Run, Solver, Stop, run_by, run_in_jax
from calsolve.linalg.operators.base import Product
from calsolve.linalg.operators.nullspace import Shifted
from calsolve.linalg.operators.stored import Stored, kernels_are_on
from calsolve.linalg.tracing import is_traced, map_arrays, on_host
from calsolve.linalg.vectors import Numbers, Values

RECURRENCES: dict[type[Solver], Callable[[Any, System, Block], Correction]] = {
    CG: cg.plain,
    ObservedCG: cg.observed,
    RadauCG: cg.radau,
    RecordingCG: cg.recording,
    MINRES: minres.iterate,
    GMRES: gmres.iterate,
    BiCG: bicg.iterate,
    BiCGStab: bicgstab.iterate,
}


def run(solver: Solver, b: Values, x0: Values | None, stop: Stop, *, rough: bool = False) -> Run:
    """Run a method on ``b``, shaped (n,) or (n, j). Concrete results are NumPy arrays.

    ``rough`` lets the recurrence keep its vectors in float32. The residual returned is still true.
    """
    operands = None if is_traced(solver, b, x0, stop) else _operands(solver)
    if operands is None:
        return on_host(run_in_jax(solver, b, x0, stop))
    columns = np.asarray(b).reshape(len(b), -1)
    start = None if x0 is None else np.asarray(x0).reshape(columns.shape)
    size = WIDTHS[-1] if rough else operands[0].widest
    size = 1 if isinstance(solver, GMRES) or stop.probes is not None else size
    count = columns.shape[1]
    groups = [range(first, min(first + size, count)) for first in range(0, count, size)]
    runs = [_run_group(solver, *operands, columns, start, stop, group, rough) for group in groups]
    if b.ndim == 1:
        return map_arrays(lambda leaf: leaf[..., 0], runs[0])
    return runs[0] if len(runs) == 1 else map_arrays(lambda *x: np.concatenate(x, -1), *runs)


def _operands(solver: Any) -> tuple[Storage, Storage, Block | None] | None:
    """A, Aᵀ if it is needed, and the diagonal of M, if the kernels can run this solver."""
    if type(solver) not in RECURRENCES or (isinstance(solver, CG) and solver.kept):
        return None
    A, M, At = solver.A, solver.M, solver.adjoint if isinstance(solver, BiCG) else solver.A
    At = At.right if isinstance(At, Product) else At
    A, At = (op.inner if isinstance(op, Shifted) else op for op in (A, At))
    if not (_suits(A) and _suits(At) and kernels_are_on()):
        return None
    if M is None:
        return A.storage, At.storage, None
    diagonal = M.sole_diagonal if _suits(M) else None
    return None if diagonal is None else (A.storage, At.storage, diagonal[:, None])


def _suits(op: object) -> TypeGuard[Stored]:
    return isinstance(op, Stored) and op.is_moderate


def _run_group(
    solver: Solver,
    A: Storage,
    At: Storage,
    m: Block | None,
    b: Block,
    x0: Block | None,
    stop: Stop,
    group: range,
    rough: bool,
) -> Run:
    """Run on a few columns, which are padded with zeros to a width that has kernels."""
    count, width = len(group), next(width for width in WIDTHS if width >= len(group))

    def part(values: Any) -> Any:
        if values is None:
            return None
        chosen = np.broadcast_to(values, (*np.shape(values)[:-1], b.shape[1]))[
            ..., group.start : group.stop
        ]
        spare = np.zeros((*chosen.shape[:-1], width - count))
        return np.concatenate([chosen, spare], -1) if spare.size else chosen

    def iterate(r: Block, stop: Stop, reference: Values) -> Correction:
        def each(values: Numbers | None) -> list[Any]:
            return [None] * count if values is None else np.asarray(values)[:count].tolist()

        rows = zip(each(stop.residual), each(stop.seen), each(reference), strict=True)
        limits = [Limits(int(stop.steps), *row) for row in rows]
        probes = [] if stop.probes is None else list(np.ascontiguousarray(stop.probes)[..., None])
        system = System(space, A, At, m, probes, limits)
        return RECURRENCES[type(solver)](
            solver, system, space.vector(r, np.float32 if rough else np.float64)
        )

    own = stop.replace(residual=part(stop.residual), seen=part(stop.seen), noise=part(stop.noise))
    space: Any = (Workspace if may_compile() else NumpyWorkspace)(A, width)
    with space, np.errstate(all="ignore"):
        if isinstance(solver.A, Shifted):
            space = ShiftedWorkspace(space, np.asarray(solver.A.N), float(solver.A.shift))
        result = run_by(iterate, functools.partial(space.times, A), part(b), part(x0), own)
    return result if count == width else map_arrays(lambda leaf: leaf[..., :count], result)
