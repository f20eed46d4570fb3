"""The normal and the Student law on a subspace, as NumPyro distributions."""

from functools import partial
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution, MultivariateStudentT, biject_to, constraints

from calsolve.linalg.operators.compiling import compiled
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import EPS, Numbers, Values
from calsolve.models.covariance import Covariance, Stacked


class Subspace(constraints.Constraint):  # type: ignore[misc]
    """The points x with x − loc in Range(Ψ), up to rounding."""

    event_dim = 1

    def __init__(self, covariance: Covariance | Stacked, loc: Values) -> None:
        self.covariance, self.loc = covariance, loc

    def __call__(self, x: Values) -> Values:
        offset = x - self.loc
        outside = xp.abs(offset - self.covariance.project(offset)).max(-1)
        return outside <= 1e-6 * xp.abs(offset).max(-1) + 64 * EPS * xp.abs(self.loc).max(-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.broadcast_to(self.loc, jnp.shape(prototype))

    def tree_flatten(self) -> tuple[Any, ...]:
        return (self.covariance, self.loc), (("covariance", "loc"), {})


@biject_to.register(Subspace)  # type: ignore[untyped-decorator]
def _no_coordinates(constraint: Subspace) -> NoReturn:
    raise NotImplementedError(
        "A law on a subspace has no unconstrained coordinates, so it cannot be a latent site. "
        "Sample standard normal noise and use loc + sqrt(s) * covariance.colour(noise)."
    )


def _measure(covariance: Covariance | Stacked, loc: Values, x: Values) -> tuple[Values, Values]:
    return covariance.quadratic(x - loc), Subspace(covariance, loc)(x)


_compiled_measure = compiled(_measure)


def _log_student(z: Values, df: Numbers, q: Numbers) -> Array:
    """The log density of the standard Student law in q dimensions, at the squared length z.

    Its constant holds log Γ(a + h) − log Γ(a) − h log a, for a = df/2 and h = q/2. Those terms
    cancel as df grows, so from a = 100 Stirling's series is used, with the cancelling done by hand.
    """

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / x) ** 2 / 360) / x

    a, h = jnp.asarray(df / 2), q / 2
    is_large = a > 100
    small, large = jnp.where(is_large, 100, a), jnp.where(is_large, a, 100)
    direct = gammaln(small + h) - gammaln(small) - h * jnp.log(small)
    series = (large + h - 0.5) * jnp.log1p(h / large) - h + remainder(large + h) - remainder(large)
    constant = jnp.where(is_large, series, direct) - h * np.log(2 * np.pi)
    return jnp.asarray(constant - (a + h) * jnp.log1p(z / df))


class _OnSubspace(Distribution):  # type: ignore[misc]
    """What the two laws share. Densities are per unit volume of the subspace."""

    pytree_data_fields: ClassVar[tuple[str, ...]] = ("covariance", "s", "loc")
    pytree_aux_fields: ClassVar[tuple[str, ...]] = ("centred",)

    def __init__(
        self,
        covariance: Covariance | Stacked,
        s: Numbers,
        loc: Values | None,
        batch_shape: tuple[int, ...],
        validate_args: bool | None,
    ) -> None:
        n = covariance.shape[0]
        self.covariance, self.s = covariance, jnp.asarray(s, float)
        self.loc = xp.asarray(np.zeros(n) if loc is None else loc, float)
        self.centred = loc is None
        if self.loc.shape[-1:] != (n,):
            raise ValueError(f"loc has shape {self.loc.shape}, but its last axis must be {n} long.")
        shapes = covariance.batch_shape, self.s.shape, self.loc.shape[:-1], batch_shape
        super().__init__(jnp.broadcast_shapes(*shapes), (n,), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=1)  # type: ignore[untyped-decorator]
    def support(self) -> Subspace:
        return Subspace(self.covariance, self.loc)

    def _draw(self, key: Array, sample_shape: tuple[int, ...], s: Array) -> Array:
        noise = jax.random.normal(key, (*sample_shape, *self.batch_shape, self.covariance.shape[1]))
        return jnp.asarray(self.loc + jnp.sqrt(s)[..., None] * self.covariance.colour(noise))

    def _log_kernel(self, z: Values) -> Array:
        """The log density for s = 1 and pdet Ψ = 1, as a function of Z = xᵀΨ†x."""
        raise NotImplementedError

    def log_prob(self, value: Values) -> Array:
        """The normalised log density, which is −∞ off the subspace."""
        value = xp.asarray(value, float)
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"The value has shape {value.shape}, but its last axis must be "
                f"{self.event_shape[0]} long: one vector per row."
            )
        # Where only s is latent, this is computed once, and not in every step of a sampler.
        measure = _measure if self.covariance.has_fixed_basis else _compiled_measure
        quadratic, inside = measure(self.covariance, self.loc, value)
        z = quadratic / self.s
        log_volume = (self.covariance.rank * jnp.log(self.s) + self.covariance.log_pdet) / 2
        return jnp.where(inside, self._log_kernel(z) - log_volume, -jnp.inf)


class SubspaceNormal(_OnSubspace):
    """The normal law with mean ``loc`` and covariance sΨ, for a singular Ψ. So s is a variance."""

    arg_constraints: ClassVar = {"s": constraints.positive, "loc": constraints.real_vector}
    reparametrized_params: ClassVar = ["s", "loc"]

    def __init__(
        self,
        covariance: Covariance | Stacked,
        s: Numbers = 1.0,
        loc: Values | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(covariance, s, loc, (), validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._draw(key, sample_shape, self.s)

    def _log_kernel(self, z: Values) -> Array:
        return -(z + self.covariance.rank * jnp.log(2 * jnp.pi)) / 2

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())


class SubspaceStudent(_OnSubspace):
    """Student's law with ``df`` degrees of freedom and the scale matrix sΨ, for a singular Ψ."""

    arg_constraints: ClassVar = {"df": constraints.positive, **SubspaceNormal.arg_constraints}
    reparametrized_params: ClassVar = ["df", "s", "loc"]
    pytree_data_fields = ("df",)

    def __init__(
        self,
        df: Numbers,
        covariance: Covariance | Stacked,
        s: Numbers = 1.0,
        loc: Values | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.df = jnp.asarray(df, float)
        super().__init__(covariance, s, loc, self.df.shape, validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        mixing_key, noise_key = jax.random.split(key)
        chi2 = jax.random.chisquare(mixing_key, self.df, (*sample_shape, *self.batch_shape))
        return self._draw(noise_key, sample_shape, self.s * self.df / chi2)

    def _log_kernel(self, z: Values) -> Array:
        return _log_student(z, self.df, self.covariance.rank)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(jnp.where(self.df[..., None] > 1, self.loc, jnp.nan), self.shape())


class Student(MultivariateStudentT):  # type: ignore[misc]
    """NumPyro's multivariate Student law, but ``covariance_matrix`` is the covariance.

    In the parent that name holds the scale matrix, which is smaller by the factor (df − 2)/df.
    Unlike the parent's, the density stays accurate however large df is.
    """

    def log_prob(self, value: Values) -> Array:
        whiten = jnp.vectorize(partial(solve_triangular, lower=True), signature="(n,n),(n)->(n)")
        z = (whiten(self.scale_tril, value - self.loc) ** 2).sum(axis=-1)
        log_volume = jnp.log(jnp.diagonal(self.scale_tril, axis1=-2, axis2=-1)).sum(axis=-1)
        return _log_student(z, self.df, self.event_shape[0]) - log_volume

    @property
    def covariance_matrix(self) -> Array:
        factor = jnp.asarray(self.df / (self.df - 2))[..., None, None]
        return jnp.asarray(factor * self.scale_tril @ jnp.swapaxes(self.scale_tril, -1, -2))

    @property
    def precision_matrix(self) -> Array:
        return jnp.asarray(jnp.linalg.inv(self.covariance_matrix))
