"""Reid et al.'s Krylov prior, whose posterior is spanned by d more steps of CG."""

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from scipy import special

from calsolve.inference.core.calibration import FromMatrix
from calsolve.inference.core.laws import ErrorBar, Law
from calsolve.inference.core.options import Options
from calsolve.inference.core.scope import Scope
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread
from calsolve.linalg import checks
from calsolve.linalg.deferred import Array, jax, jnp
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.monitors.lookahead import Increments, NextSteps
from calsolve.linalg.norm_spec import ENERGY, NormSpec
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import Values, divide, magnitude, norm, root

if TYPE_CHECKING:
    from calsolve.models import Experiment

POINTS = 14
"""The base-2 logarithm of the number of Sobol points."""
MOST_STEPS = 21_201
"""The most dimensions that SciPy's Sobol points can have."""


@functools.lru_cache(4)
def _chi2_points(d: int) -> Values:
    """Sobol points for d independent χ²(1) variables. They give quantiles to about 0.5%."""
    from scipy.stats import qmc  # slow to import

    return np.asarray(2 * special.gammaincinv(0.5, qmc.Sobol(d, rng=0).random_base2(POINTS)))


class WeightedChi(Law):
    """√(Σ φᵢ χ²ᵢ(1)), where ``deviations`` holds the √φᵢ."""

    deviations: Values

    def quantile(self, p: float) -> Values:
        unit = magnitude(self.deviations)
        squares = _chi2_points(len(self.deviations)) @ (self.deviations / unit) ** 2
        return unit * root(xp.quantile(squares, p, axis=0))

    def draw(self, key: Array, count: int) -> Array:
        noise = jax.random.normal(key, (len(self.deviations), count))
        return jnp.asarray(norm(self.deviations[:, None] * noise))

    @property
    def rms(self) -> Values:
        return norm(self.deviations)


class _Gaussian(Spread):
    """N(0, Σ φᵢ ṽᵢṽᵢᵀ). Its direction and its norm are dependent, so it draws both itself."""

    increments: Increments

    def sample(self, key: Array, norms: Values) -> Array:
        vectors = self.increments.vectors
        return jax.random.normal(key, (len(norms), len(vectors))) @ vectors

    def share(self) -> Array:
        total = norm(self.increments.norms)
        return jnp.asarray(divide(norm(self.increments.vectors), total, total > 0))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Lookahead(FromMatrix):
    """The error is a normal mixture of CG's next ``k`` steps. The paper calls that number d."""

    name: str = "lookahead"
    norm_spec: NormSpec = ENERGY
    assumption: ClassVar[str] = (
        "k more steps remove nearly all of the error; when CG is slow, the interval is far too low"
    )
    default_k: ClassVar[int] = 5
    needs_definite: ClassVar[bool] = True
    accepts: ClassVar[tuple[str, ...]] = ("k",)

    @staticmethod
    def model(data: "Experiment", options: Options) -> None:
        from calsolve.models.lookahead import of_experiment

        of_experiment(data)

    @staticmethod
    def closed_form(data: "Experiment", options: Options) -> dict[str, Any]:
        from scipy.stats import norm as normal  # slow to import

        return {"noise": normal()}

    @classmethod
    def prepare(cls, method: Method, k: int | None) -> Method:
        cg, d = method.require_cg(cls.name), k or cls.default_k
        numbers = 2 * d * max(method.matrix.n, 2**POINTS)
        checks.require_memory(numbers, f"Looking {d:,} steps ahead", "Lower k.")
        if d > MOST_STEPS:
            raise ValueError(f"'lookahead' takes at most {MOST_STEPS:,} steps, but k = {d:,}.")
        kept = min(cg.kept + d, method.matrix.n) if cg.kept else 0
        return replace(method, solver=cg.replace(kept=kept, monitor=NextSteps(d)))

    @classmethod
    def learn(cls, method: Method, options: Options) -> Self:
        k = options.k or cls.default_k
        return cls(scope=Scope.of(method.matrix), seed=options.seed, k=k)

    def error_bar(self, solved: Solved) -> ErrorBar:
        increments: Increments = solved.run.findings
        least = solved.least_energy_error(increments.vectors.sum(axis=0))
        return ErrorBar(WeightedChi(increments.norms), least=least)

    def spread(self, solved: Solved) -> Spread:
        return _Gaussian(solved.run.findings)
