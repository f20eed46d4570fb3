"""Probes for a KSP. Their readings are a few numbers, from which a ``ProbeLaw`` gives the bar."""

import contextlib
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.priors.probe_design import DEFAULT_K, allowance
from calsolve.inference.priors.probe_law import SHARING_REMARK, STOPPING_NOTE, ProbeLaw
from calsolve.inference.priors.probes import FORWARD_PRODUCTS, guard_options
from calsolve.inference.priors.rounding import Reader, sensitivities
from calsolve.linalg.methods.adjoint import AIM, Accuracy
from calsolve.linalg.vectors import EPS, Values, VectorMap, divide, norm
from calsolve.petsc.calibration import Distributed
from calsolve.petsc.krylov import Krylov
from calsolve.petsc.norms import DistributedNorm
from calsolve.petsc.operators import is_assembled
from calsolve.petsc.system import DistributedSystem


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DistributedProbes(Distributed):
    """Its long vectors are the probes "y", their right-hand sides "z", and two kinds of weights.

    For outputs, those of the guard follow the others, and ``leak`` is as in ``ProbeLaw``.
    """

    name: str = "probes"
    stored: ClassVar[tuple[str, ...]] = ("leak",)
    stopping_note: ClassVar[str] = STOPPING_NOTE

    leak: float

    @classmethod
    def solve_for(
        cls, system: DistributedSystem, norm: DistributedNorm, options: Options
    ) -> tuple[dict[str, Any], dict[str, Values]]:
        system.A.require_transpose()
        fields, arrays = _learn(system, norm, options)
        if norm.name != "outputs" or fields["problem"]:
            return fields, arrays
        euclidean = DistributedNorm("euclidean", system, None)
        guard, more = _learn(system, euclidean, guard_options(options))
        fields |= {"problem": guard["problem"], "allowed": fields["allowed"] + guard["allowed"]}
        return fields, {name: np.vstack([arrays[name], more[name]]) for name in arrays}

    @property
    def remark(self) -> str:
        return SHARING_REMARK

    def residual_norms(self, system: DistributedSystem) -> Values:
        held, sizes = self.source.arrays(system.rows), []
        system.A.require_transpose()
        for i, (y, z) in enumerate(zip(held["y"], held["z"], strict=True)):
            weights = held["weights"][int(i >= self.k)]
            sizes.append(system.rows.norm(weights * (z - system.A.transpose_times(y))))
        return np.array(sizes)

    def reading(self, system: DistributedSystem) -> "_ProbeReading":
        return _ProbeReading(ProbeLaw(self.k, self.leak), self.source.arrays(system.rows), system)


class _ProbeReading:
    def __init__(self, law: ProbeLaw, held: dict[str, Values], system: DistributedSystem) -> None:
        self._law = law
        self._held = held
        self._system = system
        self._residual: PETSc.Vec | None = None
        # One reduction takes all the readings, so the gauge's rows only weigh those.
        own, guard = np.split(np.eye(len(held["y"])), [law.count])
        self.gauge = law.gauge(own, (guard, len(guard)) if len(guard) else None)

    def prepare(self) -> None:
        """Probes need nothing of the KSP but its residual."""

    def after_step(self, steps: int, size: float) -> float:
        self._residual = self._system.ksp.buildResidual(self._residual)
        readings = self._system.rows.dot(self._held["y"], self._residual.array_r)
        return float(norm(np.asarray(self.gauge.probes) @ readings))

    def error_bar(self, b: Values, x: Values, r: Values) -> ErrorBar:
        rows, A = self._system.rows, self._system.A

        def read(y: Values, weights: Values) -> tuple[Values, Values]:
            reader = Reader(lambda r: norm(rows.dot(y, r)), A.times, rows.norm, rows.n, EPS)
            return reader.read(weights, b, x, r)

        own, others = np.split(self._held["y"], [self._law.count])
        weights = self._held["rounding"]
        guard = ProbeLaw(len(others)).error_bar(*read(others, weights[2:])) if len(others) else None
        return self._law.error_bar(*read(own, weights[:2]), guard)

    def close(self) -> None:
        if self._residual is not None:
            self._residual.destroy()


def _learn(
    system: DistributedSystem, norm: DistributedNorm, options: Options
) -> tuple[dict[str, Any], dict[str, Values]]:
    A = system.A
    k = options.k or DEFAULT_K
    z, accuracy = norm.design(k, options.seed)
    z = np.array([system.without(system.nullspace, one) for one in z])
    weights = accuracy.weighted(np.ones((z.shape[1], 1)))[:, 0]
    steps = options.probe_steps or system.budget
    y, sizes = _solve_all(system, z, weights, accuracy, steps)
    problem = (
        f"No guarantee and no error bar: a probe kept a residual of {sizes.max():.2g} within "
        f"{steps:,} steps, and needs {accuracy.limit:.2g}. A may be singular, and need a null "
        "space attached. If it is not, use a stronger preconditioner, or raise probe_steps."
    )
    if sizes.max() <= accuracy.limit and not is_assembled(A.mat):
        sizes = np.maximum(sizes, 2 * _transpose_error(system, y, weights))
        problem = (
            "No guarantee and no error bar: along the probes, A and its transpose disagree. Its "
            "multTranspose may be wrong, or missing from a shell that is not quite symmetric."
        )
    allowed, leak = allowance(accuracy, sizes)
    rounding = sensitivities(y.T, lambda v: np.array([A.transpose_times(x) for x in v.T]).T, k)
    fields = {
        "k": k,
        "problem": None if sizes.max() <= accuracy.limit else problem,
        "allowed": [allowed] * k,
        "leak": leak,
    }
    return fields, {"y": y, "z": z, "weights": weights[None], "rounding": rounding}


def _solve_all(
    system: DistributedSystem, z: Values, weights: Values, accuracy: Accuracy, steps: int
) -> tuple[Values, Values]:
    """The y with Aᵀy = z and their weighted residuals. Once one fails, the rest are left at 0.

    The solver is given W Aᵀ W, so that its residuals are the weighted ones.
    """
    rows, left = system.rows, system.transpose_nullspace
    y, sizes = np.zeros_like(z), np.zeros(len(z))

    def weighted(kind: str, M: VectorMap) -> Krylov:
        def precondition(r: Values) -> Values:
            return system.without(left, M(system.without(system.nullspace, r / weights))) / weights

        return Krylov(
            kind, rows, lambda u: weights * system.A.transpose_times(weights * u), precondition
        )

    with contextlib.closing(_attempts(system)) as attempts:
        solver = weighted(*next(attempts))
        for i, target in enumerate(z):
            while True:
                found = solver.solve(weights * target, AIM * accuracy.aim, steps)
                if found.residual_norm <= accuracy.limit or not (other := next(attempts, None)):
                    break
                solver = weighted(*other)
            sizes[i] = found.residual_norm
            if sizes[i] > accuracy.limit:
                break
            y[i] = weights * found.x
    return y, sizes


def _attempts(system: DistributedSystem) -> Generator[tuple[str, VectorMap], None, None]:
    """Types of KSP and preconditioners for Aᵀ, to try in turn. Any will do that converges."""
    A, M = system.A, system.precondition
    if A.is_symmetric:
        if system.has_symmetric_preconditioner:
            yield "cg", M
    elif system.can_transpose_preconditioner:
        yield "fgmres", system.precondition_transposed
    yield "fgmres", M
    entries = system.ksp.getOperators()[1]
    if entries.getType() in ("seqaij", "mpiaij") and not A.is_symmetric:
        own = PETSc.PC().create(entries.comm)  # of PETSc's default type: ILU on each rank
        own.setOperators(entries)
        own.setType("bjacobi")
        own.setUp()
        try:
            yield "fgmres", lambda r: A.through(own.applyTranspose, r)
        finally:
            own.destroy()
    sizes = (
        A.row_sizes if A.diagonal is None else np.where(A.diagonal, np.abs(A.diagonal), A.row_sizes)
    )
    yield "cg" if A.is_symmetric else "fgmres", lambda r: divide(r, sizes, sizes > 0)


def _transpose_error(system: DistributedSystem, y: Values, weights: Values) -> Values:
    """As ``adjoint.transpose_error``, for probes in rows."""
    A, rows = system.A, system.rows
    images = np.array([A.transpose_times(one) for one in y])
    draws = (weights * rows.normal(i, "transpose") for i in range(FORWARD_PRODUCTS))
    gaps = np.array([rows.dot(y, A.times(v)) - rows.dot(images, v) for v in draws])
    return np.asarray(norm(gaps) / np.sqrt(FORWARD_PRODUCTS))
