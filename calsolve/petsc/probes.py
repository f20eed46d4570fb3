"""Probes for a KSP. Their readings are a few numbers, from which a ``ProbeLaw`` gives the bar."""

import contextlib
from collections.abc import Generator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from petsc4py import PETSc

from calsolve.inference.core.judgement import INEXACT
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.priors.probe_design import DEFAULT_K, allowance
from calsolve.inference.priors.probe_law import LOOK_SHARE, SHARING_REMARK, ProbeLaw
from calsolve.inference.priors.probes import FORWARD_PRODUCTS, guard_options
from calsolve.inference.priors.rounding import Reader, sensitivities
from calsolve.linalg.methods.adjoint import AIM, Accuracy
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.vectors import Values, VectorMap, divide, norm
from calsolve.petsc import native
from calsolve.petsc.calibration import Distributed, Found
from calsolve.petsc.krylov import Krylov, KrylovResult
from calsolve.petsc.norms import DistributedNorm
from calsolve.petsc.system import DistributedSystem
from calsolve.petsc.transposes import is_assembled

_DISAGREE = (
    "No guarantee and no error bar: along the probes, A and its transpose disagree. Its "
    "multTranspose may be wrong, or missing from a shell that is not quite symmetric."
)
_FEW = (
    "So few probes give a loose bound, and after a stop on the error none at levels far above the "
    "confidence. For those, pass a higher confidence, or k=8."
)
_GMRES = ("gmres", "fgmres", "lgmres", "dgmres", "pgmres", "pipefgmres")
_PLAIN_TYPES = ("minres", "symmlq", "cr", "bcgs", "bcgsl", "cgs", "tfqmr", "gcr", "fcg")
"""Other types of KSP that need no settings, so that one of ours can be like the user's."""


class _Attempt(NamedTuple):
    """A type of KSP and a preconditioner for Aᵀ. ``restart`` is as in ``Krylov``."""

    kind: str
    precondition: VectorMap
    restart: int | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DistributedProbes(Distributed):
    """Probes for a KSP.

    The long vectors are the probes "y", their right-hand sides "z", and two kinds of weights. For
    outputs, those of the guard follow the others, and ``leak`` is what ``allowance`` gave.
    """

    name: str = "probes"
    stored: ClassVar[tuple[str, ...]] = ("leak",)

    leak: float

    @classmethod
    def solve_for(cls, system: DistributedSystem, norm: DistributedNorm, options: Options) -> Found:
        system.A.require_transpose()
        own = _learn(system, norm, options)
        if norm.name != "outputs" or own.fields["problem"]:
            return own
        guard = _learn(system, DistributedNorm("euclidean", system, None), guard_options(options))
        allowed = own.fields["allowed"] + guard.fields["allowed"]
        return Found(
            own.fields | {"problem": guard.fields["problem"], "allowed": allowed},
            {name: np.vstack([x, guard.arrays[name]]) for name, x in own.arrays.items()},
            np.concatenate([own.residual_norms, guard.residual_norms]),
        )

    @property
    def remark(self) -> str:
        return SHARING_REMARK if self.k >= DEFAULT_K else _FEW

    def residual_norms(self, system: DistributedSystem) -> Values:
        held, sizes = self.source.arrays(system.rows), []
        system.A.require_transpose()
        for i, (y, z) in enumerate(zip(held["y"], held["z"], strict=True)):
            weights = held["weights"][int(i >= self.k)]
            sizes.append(system.rows.norm(weights * (z - system.A.transpose_times(y))))
        return np.array(sizes)

    @property
    def _law(self) -> ProbeLaw:
        """The law of the error, for the matrix with which the probes were last verified."""
        (sizes,) = self._verified.values()
        own, others = np.split(sizes, [self.k])
        guard = ProbeLaw.of(len(others), others, 0.0, None) if len(others) else None
        return ProbeLaw.of(self.k, own, self.leak, guard)

    def can_give(self, confidence: float) -> bool:
        return self._law.can_give(confidence)

    def reading(
        self, system: DistributedSystem, stop: Stop, share: float = LOOK_SHARE
    ) -> "_ProbeReading":
        """Follow a run. If it stops on the error, its answer takes this ``share`` of the risk."""
        held = self.source.arrays(system.rows)
        return _ProbeReading(self._law, held, system, stop, share if stop.limits_error else None)


class _ProbeReading:
    def __init__(
        self,
        law: ProbeLaw,
        held: dict[str, Values],
        system: DistributedSystem,
        stop: Stop,
        share: float | None,
    ) -> None:
        self._law = law
        self._held = held
        self._system = system
        self._share = share
        self._residual: PETSc.Vec | None = None
        # One reduction takes all the readings, so the gauge's rows only weigh those.
        own, guard = np.split(np.eye(len(held["y"])), [law.count])
        self.gauge = law.gauge(stop.confidence, own, guard)

    def after_step(self, steps: int, size: float) -> None:
        """Probes need nothing of the steps between their readings."""

    def read(self) -> float:
        self._residual = self._system.ksp.buildResidual(self._residual)
        readings = self._system.rows.dot(self._held["y"], self._residual.array_r)
        return float(norm(np.asarray(self.gauge.probes) @ readings))

    def error_bar(self, b: Values, x: Values, r: Values, noise: float) -> ErrorBar:
        rows, A = self._system.rows, self._system.A

        def read(y: Values, weights: Values) -> tuple[Values, Values]:
            reader = Reader(lambda r: norm(rows.dot(y, r)), A.times, rows.norm, rows.n, noise)
            return reader.read(weights, b, x, r)

        own, others = np.split(self._held["y"], [self._law.count])
        weights = self._held["rounding"]
        guard = None
        if self._law.guard:
            guard = self._law.guard.error_bar(*read(others, weights[2:]), None, self._share)
        return self._law.error_bar(*read(own, weights[:2]), guard, self._share)

    def close(self) -> None:
        if self._residual is not None:
            self._residual.destroy()


def _learn(system: DistributedSystem, norm: DistributedNorm, options: Options) -> Found:
    A = system.A
    k = options.k or DEFAULT_K
    z, accuracy = norm.design(k, options.seed, options.confidence)
    z = np.array([system.without(system.nullspace, one) for one in z])
    weights = accuracy.weighted(np.ones((z.shape[1], 1)))[:, 0]
    steps = options.probe_steps or system.budget
    y, sizes, problem = _solve_all(system, z, weights, accuracy, steps)
    if not (problem or is_assembled(A.mat)):
        sizes = np.maximum(sizes, 2 * _transpose_error(system, y, weights))
        if not sizes.max() <= accuracy.limit:
            problem = _inexact(system, y[0]) or _DISAGREE
    allowed, leak = allowance(accuracy, sizes)
    rounding = sensitivities(y.T, lambda v: np.array([A.transpose_times(x) for x in v.T]).T, k)
    fields = {"k": k, "problem": problem, "allowed": [allowed] * k, "leak": leak}
    return Found(fields, {"y": y, "z": z, "weights": weights[None], "rounding": rounding}, sizes)


def _solve_all(
    system: DistributedSystem, z: Values, weights: Values, accuracy: Accuracy, steps: int
) -> tuple[Values, Values, str | None]:
    """The y with Aᵀy = z and their weighted residuals. If one fails, the reason comes third.

    The solver is given W Aᵀ W, so that its residuals are the weighted ones.
    """
    left = system.transpose_nullspace
    y = np.zeros_like(z)
    sizes = np.zeros(len(z))

    def times(u: Values) -> Values:
        return weights * system.A.transpose_times(weights * u)

    def solve(attempt: _Attempt, target: Values) -> KrylovResult:
        def precondition(r: Values) -> Values:
            image = attempt.precondition(system.without(system.nullspace, r / weights))
            return system.without(left, image) / weights

        solver = Krylov(attempt.kind, system.rows, times, precondition, attempt.restart)
        return solver.refine(weights * target, AIM * accuracy.aim, accuracy.limit, steps)

    with contextlib.closing(_attempts(system)) as attempts:
        attempt = next(attempts)
        for i, target in enumerate(z):
            best = solve(attempt, target)
            is_out_of_steps = best.steps >= steps
            while best.residual_norm > accuracy.limit and (other := next(attempts, None)):
                attempt = other
                found = solve(attempt, target)
                is_out_of_steps |= found.steps >= steps
                best = min(best, found, key=lambda result: result.residual_norm)
            sizes[i] = best.residual_norm
            if sizes[i] > accuracy.limit:
                missed = _missed(sizes[i], accuracy.limit, steps if is_out_of_steps else None)
                return y, sizes, _inexact(system, weights * best.x) or missed
            y[i] = weights * best.x
    return y, sizes, None


def _missed(size: float, limit: float, spent: int | None) -> str:
    """Why a probe failed. ``spent`` is the budget of steps, if a solver used it up."""
    how = f"within {spent:,} steps" if spent else "when every solver had stalled or broken down"
    remedy = "use a stronger preconditioner" + (", or raise probe_steps" if spent else "")
    return (
        f"No guarantee and no error bar: a probe kept a residual of {size:.2g} {how}, and needs "
        f"{limit:.2g}. A may be singular, and need a null space attached. If it is not, {remedy}."
    )


def _inexact(system: DistributedSystem, y: Values) -> str | None:
    """The reason for a failed probe y, if it is that products with A are inexact."""
    if (noise := system.A.noise_at(y)) <= INEXACT:
        return None
    return (
        "No guarantee and no error bar: the probes could not be solved, and products with A are "
        f"inexact, with a relative error near {noise:.0e}. Make them more accurate. If that does "
        "not help, A may be singular, or need a stronger preconditioner."
    )


def _attempts(system: DistributedSystem) -> Generator[_Attempt, None, None]:
    """The solvers to try in turn. Any will do that converges."""
    A, M = system.A, system.precondition
    if A.is_symmetric:
        if system.has_symmetric_preconditioner:
            yield _Attempt("cg", M)
    elif system.can_transpose_preconditioner:
        yield _Attempt("fgmres", system.precondition_transposed)
    yield _Attempt("fgmres", M)
    entries = system.ksp.getOperators()[1]
    if entries.getType() in ("seqaij", "mpiaij") and not A.is_symmetric:
        own = PETSc.PC().create(entries.comm)  # of PETSc's default type: ILU on each rank
        own.setOperators(entries)
        own.setType("bjacobi")
        own.setUp()
        try:
            yield _Attempt("fgmres", lambda r: A.through(own.applyTranspose, r))
        finally:
            own.destroy()
    sizes = (
        A.row_sizes if A.diagonal is None else np.where(A.diagonal, np.abs(A.diagonal), A.row_sizes)
    )
    yield _Attempt("cg" if A.is_symmetric else "fgmres", lambda r: divide(r, sizes, sizes > 0))
    # Last, one like the user's own, which may need a long time before its residual falls.
    if not A.is_symmetric and system.can_transpose_preconditioner:
        M = system.precondition_transposed
    kind = system.ksp.getType()
    if kind in _GMRES:
        yield _Attempt(kind, M, native.gmres_restart(system.ksp))
    elif kind in _PLAIN_TYPES:
        yield _Attempt(kind, M)


def _transpose_error(system: DistributedSystem, y: Values, weights: Values) -> Values:
    """For each probe, a row of y, an estimate of the error in the operator's own Aᵀy.

    This is ``adjoint.transpose_error`` for distributed vectors.
    """
    A, rows = system.A, system.rows
    images = np.array([A.transpose_times(one) for one in y])
    draws = (weights * rows.normal(i, "transpose") for i in range(FORWARD_PRODUCTS))
    gaps = np.array([rows.dot(y, A.times(v)) - rows.dot(images, v) for v in draws])
    return np.asarray(norm(gaps) / np.sqrt(FORWARD_PRODUCTS))
