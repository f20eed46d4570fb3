"""Probes: with Aᵀy = z ~ N(0, I), the number yᵀr = zᵀe is exactly N(0, ‖e‖²), for any b.

Other norms change only the law of z, as ``probe_design.py`` describes.

For a complex error, z has standard normal real and imaginary parts and Aᴴy = z. The two parts of
yᴴr are then independent readings with that same law, so k complex probes count as 2k real ones.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from calsolve.inference import conjugate, seeds
from calsolve.inference.core.calibration import FromMatrix
from calsolve.inference.core.directions import learn_directions
from calsolve.inference.core.examples import known_solutions, rows
from calsolve.inference.core.judgement import INEXACT
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.core.sampler import SamplerOptions
from calsolve.inference.core.scope import Scope
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread
from calsolve.inference.priors.probe_design import (
    DEFAULT_K,
    GUARD_K,
    ProbeDesign,
    allowance,
    tolerance,
)
from calsolve.inference.priors.probe_law import (
    LOOK_SHARE,
    SHARING_REMARK,
    ProbeLaw,
    guard_confidence,
)
from calsolve.inference.priors.rounding import Reader, sensitivities
from calsolve.linalg import checks
from calsolve.linalg.methods import adjoint
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.stop import Gauge, Stop
from calsolve.linalg.norms import NORMS
from calsolve.linalg.operators.fingerprint import Witness, fixed_vector
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import refuted, xp
from calsolve.linalg.vectors import Mask, Values, is_complex, norm

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment

FORWARD_PRODUCTS = 8
"""How many products test an operator's transpose."""
WITNESSES = 3
"""How many probes are verified again for each solve with an operator, whose entries are unknown."""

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
class Probes(FromMatrix):
    """The default calibration: solutions yᵢ of Aᴴy = z, for random right-hand sides z.

    ``vectors`` holds the yᵢᴴ, one per row, and ``residual_norms`` their true residuals.
    ``rounding`` has two rows, which weigh the entries of x and of b by how far rounding in b − Ax
    moves a reading. ``examples`` holds typical solutions, one per row, or is ``None``. For outputs,
    ``guard`` holds Euclidean probes. ``leak`` is what ``allowance`` gave.
    """

    name: str = "probes"
    assumption: ClassVar[str] = "your prior on the scale, or your point estimate of it, is right"
    other_norms: ClassVar[tuple[str, ...]] = NORMS
    default_k: ClassVar[int] = DEFAULT_K
    serves_any_iterate: ClassVar[bool] = True
    sees_rounding: ClassVar[bool] = True
    has_complex_form: ClassVar[bool] = True
    can_stop: ClassVar[bool] = True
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
    def model(data: "Experiment", options: Options) -> None:
        from calsolve.models.probes import of_experiment

        of_experiment(data, options.prior_on_scale)

    @staticmethod
    def closed_form(data: "Experiment", options: Options) -> dict[str, Any]:
        return {"s": conjugate.probes(data.readings.T, options.alpha, options.beta).law}

    @classmethod
    def learn(cls, method: Method, options: Options) -> Self:
        matrix = method.matrix
        parts = 2 if matrix.is_complex else 1
        k = options.k or cls.default_k // parts
        checks.require_memory(8 * parts * k * matrix.n, f"Solving for {k:,} probes", "Lower k.")
        z, accuracy = ProbeDesign.of(options.norm, matrix, k, options.seed, options.confidence)
        budget = options.probe_steps or default_budget(matrix.n)
        found, problem = _solved(method, z, accuracy, budget, options)
        allowed, leak = allowance(accuracy, found.residual_norms)
        guard = witness = None
        if options.norm.name == "outputs" and not problem:
            guard = cls.learn(method, guard_options(options, parts))
            problem = guard.problem
        if not problem:
            y, images = (x[:, :WITNESSES].copy() for x in (found.y, z))
            witness = Witness(y, images, accuracy.weighted(np.ones((1, 1))) / allowed)
        return cls(
            scope=Scope.of(matrix, witness),
            norm_spec=options.norm,
            guard=guard,
            leak=leak,
            seed=options.seed,
            k=k,
            problem=problem,
            vectors=found.y.T.conj().copy(),
            residual_norms=found.residual_norms,
            rounding=sensitivities(found.y, matrix.adjoint_times, parts * k),
            examples=None if guard else _examples(method, options, budget),
            alpha=options.alpha,
            beta=options.beta,
            point=options.point,
            scale_prior=options.scale_prior,
            sampler=options.sampler,
        )

    @property
    def guaranteed(self) -> bool:
        return not (self.alpha or self.beta or self.point) and self.scale_prior is None

    @property
    def remark(self) -> str:
        B = self.norm_spec.fingerprint
        if self.guard and B and len(B.product) <= self.k:
            return SHARING_REMARK + _FEW_OUTPUTS
        return SHARING_REMARK

    def tolerates(self, matrix: Matrix) -> Mask:
        assert self.fingerprint is not None
        change = matrix.fingerprint.product - self.fingerprint.product
        typical = norm(self.vectors @ self.fingerprint.product) / norm(fixed_vector(matrix.n, 1))
        unmoved: Mask = norm(self.vectors @ change) <= 0.01 * typical
        if self.guard is None:
            return unmoved
        return unmoved & self.guard.scope.has_matrix(matrix) & self.guard.tolerates(matrix)

    def law(self, like: Values) -> ProbeLaw:
        """The law of the error, for a residual of this type."""
        return ProbeLaw.of(
            self._count(like),
            self.residual_norms,
            self.leak,
            self.guard.law(like) if self.guard else None,
            alpha=self.alpha,
            beta=self.beta,
            point=self.point,
            scale_prior=None if self.problem else self.scale_prior,  # failed probes need no NUTS
            sampler=self.sampler,
            seed=self.seed,
        )

    def _count(self, like: Values) -> int:
        """How many real readings a residual of this type gives."""
        if is_complex(self.vectors):
            return 2 * self.k
        if is_complex(like) and self.k < 2:
            raise ValueError("A real A with a complex b needs at least k = 2 probes.")
        return self.k - self.k % 2 if is_complex(like) else self.k

    def _readers(self, like: Values) -> Values:
        """The rows that read a residual of this type.

        A real probe would see a complex error along one axis only, so two make up a complex one.
        """
        if is_complex(self.vectors) or not is_complex(like):
            return self.vectors
        pairs = self._count(like) // 2
        return self.vectors[:pairs] - 1j * self.vectors[pairs : 2 * pairs]

    def observe(self, residual: Values) -> Values:
        """The readings yᵢᴴr."""
        # Not `@`: BLAS would leave its threads spinning on the cores that the next solve needs.
        return xp.einsum("kn,n...->k...", xp.asarray(self._readers(residual)), residual)

    def error_bar(self, solved: Solved, share: float | None = None) -> ErrorBar:
        """The bar from the readings. After a stop on probes, it takes ``share`` of the risk."""
        A, run = solved.method.matrix, solved.run
        reader = Reader(lambda r: norm(self.observe(r)), A.times, norm, A.n, solved.noise)
        size, floor = reader.read(self.rounding, solved.b, run.x, run.residual)
        guard = self.guard.error_bar(solved, share) if self.guard else None
        bar = self.law(solved.b).error_bar(size, floor, guard, share)
        is_accurate = self.residual_norms.max() <= tolerance(self._count(self.vectors))
        return bar._replace(valid=bar.valid & is_accurate)

    def stopped_bar(self, solved: Solved) -> ErrorBar:
        return self.error_bar(solved, LOOK_SHARE)

    @property
    def has_gauge(self) -> bool:
        return super().has_gauge and self.scale_prior is None

    def gauge(self, b: Values, confidence: float) -> Gauge:
        guard_rows = self.guard._readers(b) if self.guard else None
        return self.law(b).gauge(confidence, self._readers(b), guard_rows)

    def tightened(self, method: Method, confidence: float) -> Self:
        if self.problem or self.law(self.vectors).can_give(confidence):
            return self
        options = Options(k=self.k, seed=self.seed, norm=self.norm_spec, confidence=confidence)
        kept = {name: getattr(self, name) for name in ("examples", "alpha", "beta", "point")}
        return replace(self.learn_and_count(method, options), **kept)

    def spread(self, solved: Solved) -> Spread:
        examples = self.vectors if self.examples is None else self.examples
        return learn_directions(solved, self.vectors, examples)


def guard_options(options: Options, parts: int = 1) -> Options:
    """The options of the guard: the Euclidean probes that accompany those for outputs.

    ``parts`` is the number of readings that one probe gives, which is 2 if it is complex.
    """
    return Options(
        k=GUARD_K // parts,
        seed=seeds.derived(options.seed, "guard"),
        confidence=guard_confidence(options.confidence),
        solutions=options.solutions,
        rhs=options.rhs,
        x0=options.x0,
        probe_solver=options.probe_solver,
        probe_steps=options.probe_steps,
    )


def _solved(
    method: Method, z: Values, accuracy: adjoint.Accuracy, budget: int, options: Options
) -> tuple[adjoint.Adjoint, str | None]:
    """The solutions of Aᴴy = z, and why they cannot serve as probes, if they cannot."""
    matrix = method.matrix
    found = adjoint.solve(matrix, method.preconditioner, z, accuracy, budget, options.probe_solver)
    if refuted(found.residual_norms <= accuracy.limit):
        return found, _missed(matrix, found, accuracy.limit, budget, options)
    if matrix.original.entries is None:
        return _verified_forward(matrix, found, accuracy, options)
    return found, None


def _missed(
    matrix: Matrix, found: adjoint.Adjoint, limit: float, budget: int, options: Options
) -> str:
    """Why the probes were not solved accurately enough, and what to do."""
    if options.probe_solver is None:
        how = f"within {budget:,} steps"
        remedy = "pass a preconditioner or a probe_solver, or raise probe_steps"
    else:
        how = "with your probe_solver"
        remedy = "check that it solves with the transpose of A"
        if is_complex(found.y):
            remedy += ", conjugated"
    cause = f"A may be singular, and need a complete nullspace. If it is not, {remedy}."
    if (noise := matrix.noise_at(found.y)) > INEXACT:
        cause = (
            f"Products with A are inexact at the size of the probes, with a relative error near "
            f"{noise:.0e}. Make them more accurate. If that does not help, {cause}"
        )
    return (
        f"No guarantee and no error bar: a probe kept a residual of "
        f"{found.residual_norms.max():.2g} {how}, and needs {limit:.2g}. {cause}"
    )


def _verified_forward(
    matrix: Matrix, found: adjoint.Adjoint, accuracy: adjoint.Accuracy, options: Options
) -> tuple[adjoint.Adjoint, str | None]:
    """Add to each residual what an operator's transpose hides, and complain if that is too much."""
    v = seeds.normal(options.seed, "transpose", (matrix.n, FORWARD_PRODUCTS))
    hidden = adjoint.transpose_error(matrix, found.y, accuracy.weighted(v))
    sizes = xp.maximum(found.residual_norms, 2 * hidden)
    problem = (
        "No guarantee and no error bar: along the probes, the operator and its transpose disagree. "
        "rmatvec may be slightly wrong, or missing from an operator that is not quite symmetric, "
        "or the products may be too inexact for a matrix so ill-conditioned."
    )
    failed = refuted(sizes <= accuracy.limit)
    return adjoint.Adjoint(found.y, sizes), problem if failed else None


def _examples(method: Method, options: Options, budget: int) -> Values | None:
    """The user's typical solutions, one in each row. They serve for the direction of an error."""
    matrix = method.matrix
    if options.solutions is not None:
        if options.rhs is not None:
            raise ValueError("Pass typical solutions or typical rhs, not both.")
        return known_solutions(matrix.n, options._replace(k=None), EXAMPLES).T.copy()
    if options.rhs is None:
        return None
    # Any vector is the exact solution of its own system, so these need not be accurate.
    b = matrix.project(rows("rhs", options.rhs, matrix.n).T)
    solver = method.finisher(budget, has_tolerance=True).solver
    return xp.asarray(run(solver, b, None, Stop(budget, 1e-10)).x).T
