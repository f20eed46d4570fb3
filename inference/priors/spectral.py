"""The paper's inverse-gamma scale, once for each eigenvector of A."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from scipy import special

from calsolve.inference import conjugate, seeds
from calsolve.inference.conjugate import ScalePosterior
from calsolve.inference.core.examples import Example, Examples
from calsolve.inference.core.laws import Draws, ErrorBar
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread
from calsolve.inference.priors.from_examples import FromExamples, per_column
from calsolve.linalg.deferred import Array, jax, jnp
from calsolve.linalg.eigenpairs import eigenpairs, one_matrix
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.norms import NORMS, Norm
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import require_concrete
from calsolve.linalg.vectors import Values, magnitude, norm

if TYPE_CHECKING:
    from calsolve.models import Experiment

DRAWS = 4000
"""Draws behind each interval. They give its level to about 0.005."""
NOISE = 64
"""How many vectors of white noise stand for the unmodelled modes, in a norm other than ‖e‖."""
MISFIT = 0.01
"""The chance that the examples raise the note on a misfit, if the model is right."""
FEW = 10
"""With fewer degrees of freedom, the Student tails of many modes inflate the norm."""
_WHO = "The 'spectral' prior"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Spectral(FromExamples):
    """Along each eigenvector u of A, uᵀe ~ N(0, s) with a scale of its own.

    Attributes:
        eigenvalues, eigenvectors: The p modes that have a scale of their own, in columns.
        eigensolver: How they were found. ``products`` counts only what that took of A's products.
        sizes: The norm of the examples' coordinates along each mode.
        rest: The norm of all else in the examples, which has one scale in n − p directions.
    """

    name: str = "spectral"
    assumption: ClassVar[str] = (
        f"{FromExamples.assumption}, and the error's coordinates along A's eigenvectors are "
        "independent, which can fail late in a solve"
    )
    accepts: ClassVar[tuple[str, ...]] = ("k", "solutions", "alpha", "beta", "modes")
    other_norms: ClassVar[tuple[str, ...]] = NORMS
    default_k: ClassVar[int] = 30

    eigenvalues: Values
    eigenvectors: Values
    eigensolver: str
    sizes: Values
    rest: float
    alpha: float
    beta: float

    @staticmethod
    def model(data: "Experiment", options: Options) -> None:
        from calsolve.models.spectral import of_experiment

        of_experiment(data, options.prior_on_scale)

    @staticmethod
    def closed_form(data: "Experiment", options: Options) -> dict[str, Any]:
        return {name: scale.law for name, scale in _scales_of(data, options).items()}

    @staticmethod
    def guide(data: "Experiment", options: Options) -> None:
        import numpyro

        for name, scale in _scales_of(data, options).items():  # they are independent
            numpyro.sample(name, numpyro.distributions.InverseGamma(scale.alpha, scale.beta))

    @classmethod
    def prepare(cls, method: Method, k: int | None) -> Method:
        method.matrix.require_symmetric(
            _WHO,
            "Only then are its eigenvectors orthogonal. Use 'log_scale' or 'probes'.",
        )
        return method

    @classmethod
    def learn_from(cls, examples: Examples, options: Options) -> Self:
        errors: list[Values] = []
        matrices: list[Matrix] = []

        def keep(example: Example) -> None:
            require_concrete(
                example.error,
                "'spectral' cannot learn inside jit, vmap or grad. Calibrate beforehand.",
            )
            matrix = example.solved.method.matrix
            matrices[:] = [one_matrix([*matrices, matrix], _WHO)]
            errors.append(example.error.reshape(matrix.n, -1))

        fields = cls.observe(examples._replace(varied=False), options, keep)
        values, U, solver = eigenpairs(matrices[0], options.modes, _WHO)
        coordinates, rest = _split(U, np.hstack(errors))
        sizes = norm(coordinates.T)
        measure = options.norm.on(matrices[0])
        return cls(
            **fields,
            draws=_draw_norms(U, sizes, rest, measure, options),
            eigenvalues=values,
            eigenvectors=U,
            eigensolver=solver,
            sizes=sizes,
            rest=float(norm(norm(rest))),
            alpha=options.alpha,
            beta=options.beta,
        )

    @property
    def modes(self) -> int:
        """The number of eigenvectors that have a scale of their own."""
        return len(self.eigenvalues)

    @property
    def scales(self) -> dict[str, ScalePosterior]:
        """The inverse-gamma posteriors of the sites "s" and, if modes were left out, "rest"."""
        prior = Options(alpha=self.alpha, beta=self.beta)
        return _scales(self.eigenvectors.shape, self.k, self.sizes, self.rest, prior)

    @property
    def remark(self) -> str:
        return f"It also took {self.modes:,} eigenvectors of A, by {self.eigensolver}."

    @property
    def notes(self) -> tuple[str, ...]:
        assert self.draws is not None
        notes = list(super().notes)
        if self.scope.preconditioner:
            notes.append(
                "A preconditioner couples A's eigenvectors, so the intervals may be too narrow. "
                "'log_scale' does not depend on them."
            )
        if self.k + 2 * self.alpha < FEW:
            notes.append(
                f"With k = {self.k}, the predicted error can be far too large. Use 25 examples or "
                "more."
            )
        low, high = np.quantile(self.draws, [0.05, 0.95])
        held = int(np.sum((low <= self.norms) & (self.norms <= high)))
        if special.bdtr(held, self.k, 0.9) < MISFIT:
            remedy = "Try more modes, or use" if self.modes < len(self.eigenvectors) else "Use"
            notes.append(
                f"The model does not fit: its 90% interval holds for only {held} of its own "
                f"{self.k} examples. {remedy} 'log_scale' or 'probes'."
            )
        return tuple(notes)

    def error_bar(self, solved: Solved) -> ErrorBar:
        assert self.draws is not None
        return ErrorBar(Draws(per_column(self.draws, solved)))

    def spread(self, solved: Solved) -> Spread:
        if solved.is_solved:
            return super().spread(solved)
        assert self.draws is not None
        unit = Draws(self.draws).rms
        scales = {x: y._replace(root_beta=y.root_beta / unit) for x, y in self.scales.items()}
        return _StudentCoordinates(self.eigenvectors, scales["s"], scales.get("rest"), unit)


def _split(U: Values, errors: Values) -> tuple[Values, Values]:
    """The coordinates of each column along U, and what is left of it."""
    coordinates = (errors.T @ U).T
    return coordinates, errors - U @ coordinates


def _scales(
    shape: tuple[int, ...], k: int, sizes: Values, rest: Values | float, options: Options
) -> dict[str, ScalePosterior]:
    n, p = shape
    scales = {"s": conjugate.update(options.alpha, options.beta, k, sizes)}
    if p < n:
        scales["rest"] = conjugate.update(options.alpha, options.beta, k * (n - p), rest)
    return scales


def _scales_of(data: "Experiment", options: Options) -> dict[str, ScalePosterior]:
    U = np.asarray(data.eigenvectors)
    coordinates, rest = _split(U, np.asarray(data.error).T)
    return _scales(U.shape, data.count, norm(coordinates.T), norm(norm(rest)), options)


def _draw_norms(U: Values, sizes: Values, rest: Values, measure: Norm, options: Options) -> Values:
    """Draws of a new error's norm. ``rest`` holds what U leaves of each example, in columns.

    The unmodelled modes are white noise. In a norm other than ‖e‖, the scale of that noise is
    learnt in that norm, since real errors are far smoother than it is.
    """
    (n, p), k = U.shape, rest.shape[1]
    rng = seeds.generator(options.seed, "spectral")
    unit = float(magnitude(np.append(sizes, norm(rest))))

    def deviations(scale: ScalePosterior, count: int) -> Values:
        return np.asarray(
            scale.root_beta / unit / np.sqrt(rng.gamma(scale.alpha, 1, (DRAWS, count)))
        )

    basis = U
    rest_size: Values | float = norm(norm(rest))
    if p < n and measure.name != "euclidean":
        noise = _split(U, rng.standard_normal((n, NOISE)))[1]
        basis = np.hstack([U, noise])
        gain = norm(measure.of(noise)) / norm(norm(noise))
        rest_size = norm(measure.of(rest)) / gain if gain else 0.0
    scales = _scales(U.shape, k, sizes, rest_size, options)
    weights = deviations(scales["s"], p) * rng.standard_normal((DRAWS, p))
    if p < n and measure.name == "euclidean":
        lengths = np.sqrt(rng.chisquare(n - p, (DRAWS, 1)))
        weights = np.hstack([weights, deviations(scales["rest"], 1) * lengths])
    elif p < n:  # a mixture of white noises with weights of length 1 is white noise
        mixtures = rng.standard_normal((DRAWS, NOISE))
        mixtures /= norm(mixtures.T)[:, None]
        weights = np.hstack([weights, deviations(scales["rest"], 1) * mixtures])
    if measure.name == "euclidean":
        return unit * norm(weights.T)
    squares = np.einsum("dp,dp->d", weights @ measure.gram(basis), weights)
    return np.asarray(unit * np.sqrt(np.maximum(squares, 0)))


class _StudentCoordinates(Spread):
    """The model's own errors, in units of their root mean square norm, which is ``unit``.

    Their direction and their norm are dependent, so it draws both itself.
    """

    U: Values
    own: ScalePosterior
    rest: ScalePosterior | None
    unit: Values

    def directions(self, key: Array, count: int) -> Array:
        n, p = self.U.shape
        keys = jax.random.split(key, 3)
        # Bailey's formula for Student draws. JAX's own takes a rejection loop for each one.
        u, v = jax.random.uniform(keys[0], (2, count, p))
        radius = jnp.sqrt(2 * jnp.expm1(-jnp.log1p(-u) / self.own.alpha))
        errors = (self.own.root_beta * radius * jnp.cos(2 * jnp.pi * v)) @ self.U.T
        if self.rest is None:
            return jnp.asarray(errors)
        noise = jax.random.normal(keys[1], (count, n))
        gamma = jax.random.gamma(keys[2], self.rest.alpha, (count, 1))
        outside = noise - noise @ self.U @ self.U.T
        return jnp.asarray(errors + self.rest.root_beta / jnp.sqrt(gamma) * outside)

    def sample(self, key: Array, norms: Values) -> Array:
        return super().sample(key, jnp.full(len(norms), self.unit))

    def share(self) -> Array:
        def mean(scale: ScalePosterior) -> Array:
            return jnp.where(scale.alpha > 1, jnp.divide(scale.beta, scale.alpha - 1), jnp.inf)

        variance = self.U**2 @ mean(self.own)
        if self.rest is not None:
            variance += mean(self.rest) * jnp.maximum(1 - (self.U**2).sum(axis=1), 0)
        return jnp.sqrt(jnp.nan_to_num(variance, nan=jnp.inf, posinf=jnp.inf))
