"""Probes: with Aᵀy = z ~ N(0, I), the number yᵀr = zᵀe is exactly N(0, ‖e‖²), for any b."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from calsolve.inference import conjugate, seeds
from calsolve.inference.experiments.examples import known_solutions, rows
from calsolve.inference.mcmc.settings import SamplerOptions
from calsolve.inference.solve.calibration import Calibration, identity
from calsolve.inference.solve.directions import learn_directions
from calsolve.inference.solve.error_bar import ErrorBar
from calsolve.inference.solve.laws import GammaRatio
from calsolve.inference.solve.outcome import Solved
from calsolve.inference.solve.request import Request
from calsolve.inference.solve.spread import Spread
from calsolve.linalg import checks
from calsolve.linalg.methods import adjoint
from calsolve.linalg.methods.binding import Method, bind
from calsolve.linalg.methods.fused.dispatch import run
from calsolve.linalg.methods.solver import Goal, Options, Stop
from calsolve.linalg.operators.fingerprint import Witness, fixed_vector
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import confirmed, constant, refuted, xp
from calsolve.linalg.vectors import Mask, Numbers, Values, along_rows, hypot, norm

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment

DEFAULT_K = 8
FORWARD_PRODUCTS = 8
"""How many products test an operator's transpose."""
WITNESSES = 3
"""How many probes are verified again for each solve with an operator, whose entries are unknown."""

STOPPING_LEVEL = 0.99
"""The level that ends an iteration. Checking at every step gives the probes many chances to read
low, so stopping at 95% would miss the tolerance more than one time in twenty."""
EXAMPLES = 16
"""How many solutions a sampler is asked for."""


def tolerance(k: int) -> float:
    """The residual ρ that a probe may leave. It moves the probe's reading by ‖ρ‖‖e‖ at most.

    A few readings can all be small by chance, so fewer probes must be more accurate.
    """
    return 0.05 * min(k / DEFAULT_K, 1) ** 2


def default_budget(n: int) -> int:
    return min(max(20 * n, 1000), 50_000)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Probes(Calibration):
    """``vectors`` holds the yᵢ, one per row, and ``residual_norms`` their true residuals.

    ``rounding`` has two rows, which weigh the entries of x and of b by how far rounding in
    b − Ax moves a reading. ``examples`` holds typical solutions, one per row, or is ``None``.
    """

    name: str = "probes"
    assumption: ClassVar[str] = "your prior on the scale, or your point estimate of it, is right"
    stopping_note: ClassVar[str] = (
        "The solve stopped on its own error bound, so the coverage of that bound is measured and "
        "not exact. For an exact one, call certify with no calibration."
    )
    default_k: ClassVar[int] = DEFAULT_K
    serves_any_iterate: ClassVar[bool] = True
    sees_rounding: ClassVar[bool] = True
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

    @staticmethod
    def model(data: "Experiment", request: Request) -> None:
        from calsolve.models.probes import of_experiment

        of_experiment(data, request.prior_on_scale)

    @staticmethod
    def closed_form(data: "Experiment", request: Request) -> dict[str, Any]:
        return {"s": conjugate.probes(data.readings.T, request.alpha, request.beta).law}

    @classmethod
    def learn(cls, method: Method, steps: int, request: Request) -> Self:
        matrix, M, k = method.matrix, method.options.preconditioner, request.k or cls.default_k
        checks.require_memory(8 * k * matrix.n, f"Solving for {k:,} probes", "Lower k.")
        z = matrix.project(seeds.normal(request.seed, "probes", (matrix.n, k)))
        budget, limit = request.probe_steps or default_budget(matrix.n), tolerance(k)
        found = adjoint.solve(matrix, M, z, limit, budget, request.probe_solver)
        problem = None
        if refuted(found.residual_norms <= limit):
            problem = _missed(found, limit, budget, request)
        if matrix.original.entries is None and not problem:
            found, problem = _verified_forward(matrix, found, limit, request)
        signs = 2 * seeds.generator(0, "signs").integers(2, size=z.shape, dtype=np.int8) - 1
        rounding = [norm(matrix.transposed_times(signs * found.y).T), norm(found.y.T)]
        examples, products = _examples(method, request, budget)
        y, images = (x[:, :WITNESSES].copy() for x in (found.y, z))
        return cls(
            **identity(matrix),
            witness=None if problem else Witness(y, images, np.full((1, 1), 0.8 / limit)),
            seed=request.seed,
            k=k,
            products=found.products + k + products,
            problem=problem,
            vectors=found.y.T.copy(),
            residual_norms=found.residual_norms,
            rounding=xp.stack(rounding) / np.sqrt(k),
            examples=examples,
            alpha=request.alpha,
            beta=request.beta,
            point=request.point,
            scale_prior=request.scale_prior,
            sampler=request.sampler,
        )

    @property
    def guaranteed(self) -> bool:
        return not (self.alpha or self.beta or self.point) and self.scale_prior is None

    @property
    def remark(self) -> str:
        return (
            "Coverage is over the draw of the probes: solves that share them can miss together. "
            "For 19 seeds in 20, error_bound(0.999) holds for at least 98% of such solves."
        )

    def fits(self, matrix: Matrix) -> Mask:
        if self.fingerprint is None or (matrix.fingerprint.digest and self.fingerprint.digest):
            return super().fits(matrix)
        # If A is ill-conditioned, a change far too small to show in any row can move a reading.
        change = matrix.fingerprint.product - self.fingerprint.product
        unmoved: Mask = norm(self.observe(change)) <= 0.01 * np.sqrt(self.k)
        return super().fits(matrix) & unmoved

    def observe(self, residual: Values) -> Values:
        """The readings yᵢᵀr."""
        # Not `@`: BLAS would leave its threads spinning on the cores that the next solve needs.
        return xp.einsum("kn,n...->k...", xp.asarray(self.vectors), residual)

    def _law(self, size: Values) -> GammaRatio:
        scale = conjugate.update(self.alpha, self.beta, self.k, size)
        return GammaRatio.of(scale, None, self.point)

    def error_bar(self, solved: Solved) -> ErrorBar:
        size, matrix = norm(self.observe(solved.run.residual)), solved.method.matrix
        pairs = zip(self.rounding, (solved.run.x, solved.b), strict=True)
        floor = 2 * matrix.precision * hypot(*(norm(along_rows(w, v) * v) for w, v in pairs))
        # The floor takes the rows to round independently. If all round alike, it is √n too low.
        if not confirmed(np.sqrt(matrix.n) * floor <= size / 10):
            size = norm(self.observe(_dithered_residual(solved)))
        if self.scale_prior is None or self.problem:
            return ErrorBar(self._law(size), floor, self.residual_norms.max() <= tolerance(self.k))
        from calsolve.inference.mcmc import scale as sampled

        size = xp.where(size + floor > 0, hypot(size, floor), 1.0)
        bar = sampled.scale_bar(self.scale_prior, self.k, size, None, self.seed, self.sampler)
        return bar._replace(floor=floor)

    def stopping_rule(self, goal: Goal, error_tol: float) -> Goal:
        if self.scale_prior is not None:
            raise ValueError("error_tol needs a conjugate prior. Use alpha and beta, or neither.")
        unit = conjugate.ScalePosterior(self.alpha + self.k / 2, 1.0)
        root_beta = error_tol / GammaRatio.of(unit, None, self.point).quantile(STOPPING_LEVEL)
        if self.beta:
            root_beta = np.sqrt(np.maximum(root_beta**2 - self.beta, 0))
        return goal._replace(probes=self.vectors, seen=np.sqrt(2) * root_beta)

    def spread(self, solved: Solved) -> Spread:
        examples = self.vectors if self.examples is None else self.examples
        return learn_directions(solved, self.vectors, examples)


def _dithered_residual(solved: Solved) -> Values:
    """b − Ax, with x split irregularly in two so that similar rows do not round alike."""
    matrix, (b, x, r) = (
        solved.method.matrix,
        constant((solved.b, solved.run.x, solved.run.residual)),
    )
    part = along_rows(0.75 + fixed_vector(matrix.n, 7) / 4, x) * x  # so x − part is exact
    again = b - matrix.times(part) - matrix.times(x - part)
    return solved.run.residual + constant(again - r)


def spare_probes(matrix: Matrix) -> Probes:
    """Probes for a matrix whose user chose another calibration. Use with ``matrix.once``."""
    return Probes.learn(bind(matrix, None, Options(1)), 1, Request())


def _missed(found: adjoint.Adjoint, limit: float, budget: int, request: Request) -> str:
    if request.probe_solver is None:
        how, remedy = f"within {budget:,} steps", "pass a preconditioner or a probe_solver"
        remedy += ", or raise probe_steps"
    else:
        how, remedy = "with your probe_solver", "check that it solves with the transpose of A"
    return (
        f"No guarantee and no error bar: a probe kept a residual of "
        f"{found.residual_norms.max():.2g} {how}, and needs {limit:.2g}. A may be singular, and "
        f"need a complete nullspace. If it is not, {remedy}."
    )


def _verified_forward(
    matrix: Matrix, found: adjoint.Adjoint, limit: float, request: Request
) -> tuple[adjoint.Adjoint, str | None]:
    """Add to each residual what an operator's transpose hides, and complain if that is too much."""
    v = seeds.normal(request.seed, "transpose", (matrix.n, FORWARD_PRODUCTS))
    hidden = adjoint.transpose_error(matrix, found.y, v)
    spent = found.products + FORWARD_PRODUCTS + len(hidden)
    sizes = xp.where(hidden <= limit / 2, found.residual_norms, limit + hidden)
    problem = (
        "No guarantee and no error bar: along the probes, the operator and its transpose disagree. "
        "rmatvec may be slightly wrong, or missing from an operator that is not quite symmetric, "
        "or the products may be too inexact for a matrix so ill-conditioned."
    )
    failed = refuted(sizes <= limit)
    return adjoint.Adjoint(found.y, sizes, spent), problem if failed else None


def _examples(method: Method, request: Request, budget: int) -> tuple[Values | None, Numbers]:
    """The user's typical solutions, and the products spent on finding them."""
    matrix = method.matrix
    if request.solutions is not None:
        if request.rhs is not None:
            raise ValueError("Pass typical solutions or typical rhs, not both.")
        return known_solutions(matrix.n, request._replace(k=None), EXAMPLES).T.copy(), 0
    if request.rhs is None:
        return None, 0
    # Any vector is the exact solution of its own system, so these need not be accurate.
    b = matrix.project(rows("rhs", request.rhs, matrix.n).T)
    solver = bind(matrix, None, Options(budget, True, method.options.preconditioner)).solver
    result = run(solver, b, None, Stop(budget, 1e-10 * norm(b)))
    return xp.asarray(result.x).T, xp.asarray(result.products).sum()
