"""Probes: with Aᵀy = z ~ N(0, I), the number yᵀr = zᵀe is exactly N(0, ‖e‖²), for any b.

Other norms change only the law of z, as ``probe_design.py`` describes.

For a complex error, z has standard normal real and imaginary parts and Aᴴy = z. The two parts of
yᴴr are then independent readings with that same law, so k complex probes count as 2k real ones.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np

from calsolve.inference import conjugate, seeds
from calsolve.inference.core.calibration import Calibration, identity
from calsolve.inference.core.directions import learn_directions
from calsolve.inference.core.examples import known_solutions, rows
from calsolve.inference.core.laws import ErrorBar, GammaRatio, Widened
from calsolve.inference.core.plan import Plan
from calsolve.inference.core.sampler import SamplerOptions
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread
from calsolve.inference.priors.probe_design import (
    DEFAULT_K,
    GUARD_K,
    ProbeDesign,
    allowance,
    tolerance,
)
from calsolve.inference.priors.rounding import Reader, sensitivities
from calsolve.linalg import checks
from calsolve.linalg.methods import adjoint
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.methods.driver import run
from calsolve.linalg.methods.stop import Gauge, Stop
from calsolve.linalg.norm_spec import EUCLIDEAN, NormSpec
from calsolve.linalg.norms import NORMS
from calsolve.linalg.operators.fingerprint import Witness, fixed_vector
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import concrete_unless, refuted, xp
from calsolve.linalg.vectors import Mask, Values, hypot, is_complex, norm

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment

FORWARD_PRODUCTS = 8
"""How many products test an operator's transpose."""
WITNESSES = 3
"""How many probes are verified again for each solve with an operator, whose entries are unknown."""

STOPPING_LEVEL = 0.99
"""The level that ends an iteration. Checking at every step gives the probes many chances to read
low, so stopping at 95% would miss the tolerance more than one time in twenty."""
_FEW_OUTPUTS = (
    " With so few outputs you can have the error of each one itself, for no more work: it is Yᵀr, "
    "where AᵀY = Bᵀ and r is the residual."
)
EXAMPLES = 16
"""How many solutions a sampler is asked for."""


def default_budget(n: int) -> int:
    """The most steps that a solve for a probe or a certificate may take, in n unknowns."""
    return min(max(20 * n, 1000), 50_000)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Probes(Calibration):
    """``vectors`` holds the yᵢᴴ, one per row, and ``residual_norms`` their true residuals.

    ``rounding`` has two rows, which weigh the entries of x and of b by how far rounding in
    b − Ax moves a reading. ``examples`` holds typical solutions, one per row, or is ``None``.
    For outputs, ``guard`` holds Euclidean probes, and the residuals move the norm of all the
    readings by at most ``leak`` times the Euclidean norm of the error.
    """

    name: str = "probes"
    assumption: ClassVar[str] = "your prior on the scale, or your point estimate of it, is right"
    stopping_note: ClassVar[str] = (
        "The solve used its own error bound to decide when to stop, so the coverage of that bound "
        "is measured and not exact. For an exact one, call certify with new probes."
    )
    other_norms: ClassVar[tuple[str, ...]] = NORMS
    default_k: ClassVar[int] = DEFAULT_K
    serves_any_iterate: ClassVar[bool] = True
    sees_rounding: ClassVar[bool] = True
    has_complex_form: ClassVar[bool] = True
    accepts: ClassVar[tuple[str, ...]] = (
        *("k", "alpha", "beta", "point", "scale_prior"),
        *("solutions", "rhs", "probe_solver", "probe_steps"),
    )

    vectors: Values
    residual_norms: Values
    rounding: Values
    examples: Values | None
    alpha: float
    beta: float
    point: str | None
    scale_prior: "Distribution | None"
    sampler: SamplerOptions | None = None
    guard: "Probes | None" = None
    leak: float = 0.0

    @staticmethod
    def model(data: "Experiment", plan: Plan) -> None:
        from calsolve.models.probes import of_experiment

        of_experiment(data, plan.prior_on_scale)

    @staticmethod
    def closed_form(data: "Experiment", plan: Plan) -> dict[str, Any]:
        return {"s": conjugate.probes(data.readings.T, plan.alpha, plan.beta).law}

    @classmethod
    def learn(cls, method: Method, steps: int, plan: Plan) -> Self:
        matrix, parts = method.matrix, 1 + method.matrix.is_complex
        k = plan.k or cls.default_k // parts
        checks.require_memory(8 * parts * k * matrix.n, f"Solving for {k:,} probes", "Lower k.")
        z, accuracy = ProbeDesign.of(plan.norm, matrix, k, plan.seed)
        budget, guard = plan.probe_steps or default_budget(matrix.n), None
        found, problem = _solved(method, z, accuracy, budget, plan)
        allowed, leak = allowance(accuracy, found.residual_norms)
        if plan.norm.name == "outputs" and not problem:
            guard = cls.learn(method, steps, guard_plan(plan, parts))
            problem = guard.problem
        y, images = (x[:, :WITNESSES].copy() for x in (found.y, z))
        return cls(
            **identity(matrix),
            witness=None
            if problem
            else Witness(y, images, accuracy.weighted(np.ones((1, 1))) / allowed),
            norm_spec=plan.norm,
            guard=guard,
            leak=leak,
            seed=plan.seed,
            k=k,
            problem=problem,
            vectors=found.y.T.conj().copy(),
            residual_norms=found.residual_norms,
            rounding=sensitivities(found.y, matrix.adjoint_times, parts * k),
            examples=None if guard else _examples(method, plan, budget),
            alpha=plan.alpha,
            beta=plan.beta,
            point=plan.point,
            scale_prior=plan.scale_prior,
            sampler=plan.sampler,
        )

    @property
    def guaranteed(self) -> bool:
        return not (self.alpha or self.beta or self.point) and self.scale_prior is None

    @property
    def remark(self) -> str:
        few = (B := self.norm_spec.fingerprint) and len(B.product) <= self.k
        return (
            "Coverage is over the draw of the probes: solves that share them can miss together. "
            "For a bound that holds for nearly all of them, use error_bound(0.999)."
        ) + _FEW_OUTPUTS * bool(self.guard and few)

    def fits(self, matrix: Matrix) -> Mask:
        if self.fingerprint is None or (matrix.digest and self.fingerprint.digest):
            return super().fits(matrix)
        # If A is ill-conditioned, a change far too small to show in any row can move a reading.
        change = matrix.fingerprint.product - self.fingerprint.product
        typical = norm(self.vectors @ self.fingerprint.product) / norm(fixed_vector(matrix.n, 1))
        unmoved: Mask = norm(self.vectors @ change) <= 0.01 * typical
        return super().fits(matrix) & unmoved & (self.guard is None or self.guard.fits(matrix))

    def _readers(self, like: Values) -> tuple[Values, int]:
        """The rows that read a residual of this type, and how many real readings they give.

        A real probe would see a complex error along one axis only, so two make up a complex one.
        """
        if is_complex(self.vectors) or not is_complex(like):
            return self.vectors, self.k * (1 + is_complex(self.vectors))
        if not (pairs := self.k // 2):
            raise ValueError("A real A with a complex b needs at least k = 2 probes.")
        return self.vectors[:pairs] - 1j * self.vectors[pairs : 2 * pairs], 2 * pairs

    def observe(self, residual: Values) -> Values:
        """The readings yᵢᴴr."""
        # Not `@`: BLAS would leave its threads spinning on the cores that the next solve needs.
        return xp.einsum("kn,n...->k...", xp.asarray(self._readers(residual)[0]), residual)

    def error_bar(self, solved: Solved) -> ErrorBar:
        A, run = solved.method.matrix, solved.run
        reader = Reader(lambda r: norm(self.observe(r)), A.times, norm, A.n, A.precision)
        size, floor = reader.read(self.rounding, solved.b, run.x, run.residual)
        guard = self.guard.error_bar(solved) if self.guard else None
        return self.bar_from(size, floor, self._readers(solved.b)[1], guard)

    def bar_from(self, size: Values, floor: Values, count: int, guard: ErrorBar | None) -> ErrorBar:
        """The error bar from ``count`` real readings of norm ``size``, and from the guard's bar."""
        if self.scale_prior is None or self.problem:
            law = GammaRatio.of(
                conjugate.update(self.alpha, self.beta, count, size), None, self.point
            )
            valid = self.residual_norms.max() <= tolerance(self._readers(self.vectors)[1])
            if guard is None:
                return ErrorBar(law, floor, valid)
            error = cast(GammaRatio, guard.law)
            slack = error.replace(unit=self.leak / np.sqrt(2) * (error.unit + 2 * guard.floor))
            return ErrorBar(Widened(law, slack), floor, valid & guard.valid)
        from calsolve.inference.mcmc import scale as sampled  # NumPyro is slow to import

        size = xp.where(size + floor > 0, hypot(size, floor), 1.0)
        bar = sampled.scale_bar(self.scale_prior, count, size, None, self.seed, self.sampler)
        return bar._replace(floor=floor)

    def gauge(self, b: Values) -> Gauge:
        if self.scale_prior is not None:
            raise ValueError("error_tol needs a conjugate prior. Use alpha and beta, or neither.")
        probes, count = self._readers(b)
        unit = conjugate.ScalePosterior(self.alpha + count / 2, np.sqrt(0.5))
        gain = float(GammaRatio.of(unit, None, self.point).quantile(STOPPING_LEVEL))
        if self.guard:  # twice the slack of the 95% bound, as it adds in quadrature here
            rows, count = self.guard._readers(b)
            law = GammaRatio.of(conjugate.update(0, 0, count, 2 * self.leak), None, None)
            probes = xp.concatenate([probes, law.quantile(1 - 0.05 * Widened.SHARE) * rows])
        return Gauge(gain, probes, float(np.sqrt(2 * self.beta)) or None)

    def spread(self, solved: Solved) -> Spread:
        examples = self.vectors if self.examples is None else self.examples
        return learn_directions(solved, self.vectors, examples)


def spare_probes(method: Method, norm: NormSpec = EUCLIDEAN) -> Probes:
    """Probes for a solve whose user chose another calibration.

    They are in the user's norm, but Euclidean for the energy norm, which would cost a square root
    of A. Euclidean ones are kept with A, unless the user has a preconditioner to solve them with.
    """
    norm, M = EUCLIDEAN if norm.name == "energy" else norm, method.preconditioner
    if norm.name == "euclidean" and (M is None or M.is_diagonal):
        return method.matrix.once(_euclidean_probes)
    with concrete_unless(method.solver):
        return Probes.learn(method, 1, Plan(norm=norm))


def _euclidean_probes(matrix: Matrix) -> Probes:
    return Probes.learn(MethodSpec(None, 1).bind(matrix), 1, Plan())


def guard_plan(plan: Plan, parts: int = 1) -> Plan:
    """The plan for the Euclidean probes beside those for outputs. A complex one has two parts."""
    return plan._replace(
        norm=EUCLIDEAN,
        k=GUARD_K // parts,
        seed=seeds.derived(plan.seed, "guard"),
        alpha=0.0,
        beta=0.0,
        point=None,
        scale_prior=None,
    )


def _solved(
    method: Method, z: Values, accuracy: adjoint.Accuracy, budget: int, plan: Plan
) -> tuple[adjoint.Adjoint, str | None]:
    """The solutions of Aᴴy = z, and why they cannot serve as probes, if they cannot."""
    matrix = method.matrix
    found = adjoint.solve(matrix, method.preconditioner, z, accuracy, budget, plan.probe_solver)
    if refuted(found.residual_norms <= accuracy.limit):
        return found, _missed(found, accuracy.limit, budget, plan)
    if matrix.original.entries is None:
        return _verified_forward(matrix, found, accuracy, plan)
    return found, None


def _missed(found: adjoint.Adjoint, limit: float, budget: int, plan: Plan) -> str:
    if plan.probe_solver is None:
        how, remedy = f"within {budget:,} steps", "pass a preconditioner or a probe_solver"
        remedy += ", or raise probe_steps"
    else:
        how, remedy = "with your probe_solver", "check that it solves with the transpose of A"
        remedy += ", conjugated" * is_complex(found.y)
    return (
        f"No guarantee and no error bar: a probe kept a residual of "
        f"{found.residual_norms.max():.2g} {how}, and needs {limit:.2g}. A may be singular, and "
        f"need a complete nullspace. If it is not, {remedy}."
    )


def _verified_forward(
    matrix: Matrix, found: adjoint.Adjoint, accuracy: adjoint.Accuracy, plan: Plan
) -> tuple[adjoint.Adjoint, str | None]:
    """Add to each residual what an operator's transpose hides, and complain if that is too much."""
    v = seeds.normal(plan.seed, "transpose", (matrix.n, FORWARD_PRODUCTS))
    hidden, limit = adjoint.transpose_error(matrix, found.y, accuracy.weighted(v)), accuracy.limit
    sizes = xp.maximum(found.residual_norms, 2 * hidden)
    problem = (
        "No guarantee and no error bar: along the probes, the operator and its transpose disagree. "
        "rmatvec may be slightly wrong, or missing from an operator that is not quite symmetric, "
        "or the products may be too inexact for a matrix so ill-conditioned."
    )
    failed = refuted(sizes <= limit)
    return adjoint.Adjoint(found.y, sizes), problem if failed else None


def _examples(method: Method, plan: Plan, budget: int) -> Values | None:
    """The user's typical solutions, one in each row. They serve for the direction of an error."""
    matrix = method.matrix
    if plan.solutions is not None:
        if plan.rhs is not None:
            raise ValueError("Pass typical solutions or typical rhs, not both.")
        return known_solutions(matrix.n, plan._replace(k=None), EXAMPLES).T.copy()
    if plan.rhs is None:
        return None
    # Any vector is the exact solution of its own system, so these need not be accurate.
    b = matrix.project(rows("rhs", plan.rhs, matrix.n).T)
    solver = method.finisher(budget, has_tolerance=True).solver
    return xp.asarray(run(solver, b, None, Stop(budget, 1e-10)).x).T
