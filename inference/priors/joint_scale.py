"""Σ₀ = s(VVᵀ + P2), with s learnt from the solve itself."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

from calsolve.inference import conjugate
from calsolve.inference.core.calibration import FromMatrix
from calsolve.inference.core.laws import ErrorBar, GammaRatio
from calsolve.inference.core.options import Options
from calsolve.inference.core.sampler import SamplerOptions
from calsolve.inference.core.scope import Scope
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread, even
from calsolve.inference.priors.null_scale import require_projection
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import norm

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class JointScale(FromMatrix):
    """The paper's second prior. It needs no extra solve, since it learns from the step taken."""

    name: str = "joint_scale"
    assumption: ClassVar[str] = (
        "the solution is as large outside the search space as inside it, direction for direction, "
        "which is far from true for Krylov methods"
    )
    accepts: ClassVar[tuple[str, ...]] = ("alpha", "beta", "point", "scale_prior")

    alpha: float
    beta: float
    point: str | None
    scale_prior: "Distribution | None"
    sampler: SamplerOptions | None = None

    @staticmethod
    def model(data: "Experiment", options: Options) -> None:
        from calsolve.models.joint_scale import of_experiment

        of_experiment(data, options.prior_on_scale)

    @staticmethod
    def closed_form(data: "Experiment", options: Options) -> dict[str, Any]:
        return {"s": conjugate.joint_scale(data.coefficients.T, options.alpha, options.beta).law}

    @classmethod
    def prepare(cls, method: Method, k: int | None) -> Method:
        return require_projection(method, cls.name)

    @classmethod
    def learn(cls, method: Method, options: Options) -> Self:
        return cls(
            scope=Scope.of(method.matrix),
            seed=options.seed,
            alpha=options.alpha,
            beta=options.beta,
            point=options.point,
            scale_prior=options.scale_prior,
            sampler=options.sampler,
        )

    def error_bar(self, solved: Solved) -> ErrorBar:
        return solved.joined_bars([self._error_bar(part) for part in solved.by_length()])

    def _error_bar(self, solved: Solved) -> ErrorBar:
        """The error bar for columns that took equally many steps."""
        # In an orthonormal basis V, ‖δ‖ = ‖x̃ − x₀‖, so no basis is needed.
        step = solved.correction
        # A column that stopped early is solved, and the law is not used for it.
        m = max(int(solved.m.max()), 1)
        size = norm(step)
        n = solved.method.matrix.rank
        q = max(n - m, 1) if solved.is_solved else conjugate.degrees_of_freedom(n, m)
        if self.scale_prior is None or solved.is_solved:
            scale = conjugate.update(self.alpha, self.beta, m, size)
            return ErrorBar(
                GammaRatio.of(scale, q, None if solved.is_solved else self.point), valid=size > 0
            )
        from calsolve.inference.mcmc import scale as sampled

        size = xp.where(solved.run.b_norm > 0, size, 1.0)
        return sampled.scale_bar(self.scale_prior, m, size, q, self.seed, self.sampler)

    def spread(self, solved: Solved) -> Spread:
        return even(solved)
