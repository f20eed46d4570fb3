"""Probes for a KSP. Their readings are a few numbers, which an ordinary ``Probes`` then judges."""

import contextlib
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np
from petsc4py import PETSc

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.plan import Plan
from calsolve.inference.priors.probe_design import allowance
from calsolve.inference.priors.probes import FORWARD_PRODUCTS, Probes, guard_plan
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

    Those of a guard follow the others. The ``vectors`` of ``inner`` pick their own readings.
    """

    serves_any_iterate: ClassVar[bool] = True

    @classmethod
    def solve_for(
        cls, system: DistributedSystem, norm: DistributedNorm, plan: Plan
    ) -> tuple[Calibration, dict[str, Values], list[float]]:
        system.A.require_transpose()
        inner, arrays, allowed = _learn(system, norm, plan)
        if norm.name != "outputs" or inner.problem:
            return inner, arrays, allowed
        guard, more, also = _learn(
            system, DistributedNorm("euclidean", system, None), guard_plan(plan)
        )
        picks = np.eye(inner.k + guard.k)
        guard = replace(guard, vectors=picks[inner.k :])
        inner = replace(inner, vectors=picks[: inner.k], guard=guard, problem=guard.problem)
        return inner, {x: np.vstack([arrays[x], more[x]]) for x in arrays}, allowed + also

    def residual_norms(self, system: DistributedSystem) -> Values:
        held, sizes = self.source.arrays(system.rows), []
        system.A.require_transpose()
        for i, (y, z) in enumerate(zip(held["y"], held["z"], strict=True)):
            weights = held["weights"][int(i >= self.k)]
            sizes.append(system.rows.norm(weights * (z - system.A.transpose_times(y))))
        return np.array(sizes)

    def reading(self, system: DistributedSystem) -> "_ProbeReading":
        return _ProbeReading(cast(Probes, self.inner), self.source.arrays(system.rows), system)


class _ProbeReading:
    def __init__(self, probes: Probes, held: dict[str, Values], system: DistributedSystem) -> None:
        self._probes, self._held, self._system = probes, held, system
        self.gauge, self._residual = probes.gauge(np.zeros(1)), None

    def _size(self, picks: Values | None, r: Values) -> Values:
        """The norm of some readings. All of them take one reduction."""
        readings: Values = np.asarray(picks) @ self._system.rows.dot(self._held["y"], r)
        return norm(readings)

    def prepare(self) -> None:
        """Probes need nothing of the KSP but its residual."""

    def after_step(self, steps: int, size: float) -> float:
        self._residual = residual = self._system.ksp.buildResidual(self._residual)
        return float(self._size(self.gauge.probes, residual.array_r))

    def error_bar(self, b: Values, x: Values, r: Values) -> ErrorBar:
        rows, rounding = self._system.rows, self._held["rounding"]

        def bar(probes: Probes, weights: Values, guard: ErrorBar | None) -> ErrorBar:
            def size(r: Values) -> Values:
                return self._size(probes.vectors, r)

            reader = Reader(size, self._system.A.times, rows.norm, rows.n, EPS)
            return probes.bar_from(*reader.read(weights, b, x, r), probes.k, guard)

        guard = self._probes.guard
        return bar(self._probes, rounding[:2], bar(guard, rounding[2:], None) if guard else None)

    def close(self) -> None:
        if self._residual is not None:
            self._residual.destroy()


def _learn(
    system: DistributedSystem, norm: DistributedNorm, plan: Plan
) -> tuple[Probes, dict[str, Values], list[float]]:
    A, k = system.A, plan.k or Probes.default_k
    z, accuracy = norm.design(k, plan.seed)
    z = np.array([system.without(system.nullspace, one) for one in z])
    weights = accuracy.weighted(np.ones((z.shape[1], 1)))[:, 0]
    steps = plan.probe_steps or system.budget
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
    probes = Probes(
        fingerprint=None,
        norm_spec=plan.norm,
        seed=plan.seed,
        k=k,
        problem=None if sizes.max() <= accuracy.limit else problem,
        vectors=np.eye(k),
        residual_norms=sizes,
        rounding=np.zeros(0),
        examples=None,
        alpha=0.0,
        beta=0.0,
        point=None,
        scale_prior=None,
        leak=leak,
    )
    return probes, {"y": y, "z": z, "weights": weights[None], "rounding": rounding}, [allowed] * k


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
