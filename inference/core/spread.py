"""How an error of a given norm is spread over the components of x."""

from typing import TYPE_CHECKING

from calsolve.inference.core.solved import Solved
from calsolve.linalg.deferred import Array, jax, jnp, lax
from calsolve.linalg.norms import Norm
from calsolve.linalg.operators.base import Diagonal
from calsolve.linalg.operators.compiling import compiled
from calsolve.linalg.projection import OrthogonalProjector
from calsolve.linalg.pytree import Node, static
from calsolve.linalg.roots import inverse_root
from calsolve.linalg.vectors import Values, divide, root

if TYPE_CHECKING:
    from calsolve.models import Covariance

DRAWS = 512
"""Draws behind a std that has no closed form. They give it to about 3%."""


class Spread(Node):
    """A law for the direction of the error of one right-hand side."""

    def directions(self, key: Array, count: int) -> Array:
        """Vectors of unit norm, shaped (count, n)."""
        raise NotImplementedError

    def sample(self, key: Array, norms: Values) -> Array:
        """Errors with these norms."""
        return jnp.asarray(norms[:, None]) * jnp.asarray(_directions(self, key, count=len(norms)))

    @compiled
    def share(self) -> Array:
        """The root mean square of each component of a direction."""

        def add(total: Array, key: Array) -> tuple[Array, None]:
            return total + (self.directions(key, 16) ** 2).sum(axis=0), None

        keys = jax.random.split(jax.random.key(0), DRAWS // 16)
        start = jnp.zeros(jax.eval_shape(lambda: self.directions(keys[0], 1)).shape[1])
        return jnp.asarray(root(lax.scan(add, start, keys)[0] / DRAWS))


@compiled
def _directions(spread: Spread, key: Array, *, count: int) -> Array:
    return spread.directions(key, count)


def normalised(x: Array, squared_norm: Values) -> Array:
    """Rows of ``x`` divided by their norms. A zero row stays zero."""
    return jnp.asarray(x * divide(1.0, root(squared_norm), squared_norm > 0)[:, None])


class Even(Spread):
    """Uniform on the sphere in Range(P2), or in the whole space if there is no P2."""

    P2: OrthogonalProjector | None
    n: int = static()

    def directions(self, key: Array, count: int) -> Array:
        x = jax.random.normal(key, (count, self.n))
        x = x if self.P2 is None else (self.P2 @ x.T).T
        return normalised(x, (x**2).sum(axis=1))

    def share(self) -> Array:
        diagonal = jnp.ones(self.n) if self.P2 is None else self.P2.diagonal()
        return jnp.asarray(root(diagonal / diagonal.sum()))


def even(solved: Solved) -> Even:
    """Uniform on the sphere within the subspace that holds the error, as the paper has it."""
    projection = solved.projection()
    return Even(projection.P2 if projection else None, len(solved.b))


class Elliptic(Spread):
    """Uniform on the sphere xᵀΨ†x = 1."""

    covariance: "Covariance"

    def directions(self, key: Array, count: int) -> Array:
        x = self.covariance.colour(jax.random.normal(key, (count, self.covariance.shape[1])))
        return normalised(x, self.covariance.quadratic(x))


def even_in_energy(solved: Solved) -> Elliptic:
    """Uniform on the sphere of the A-norm, within the subspace that holds the error."""
    from calsolve.models import Covariance  # NumPyro is slow to import

    if projection := solved.projection():
        return Elliptic(Covariance.a_orthogonal(projection))
    matrix = solved.method.matrix
    A, identity = inverse_root(matrix), Diagonal(jnp.ones(matrix.n))
    return Elliptic(Covariance(A.operator, matrix.operator, identity, -A.log_det, matrix.n))


class Orthogonal(Spread):
    """Another spread, kept orthogonal to a null space N. The A-norm does not notice that."""

    inner: Spread
    N: Values
    norm: Norm

    def _project(self, x: Array) -> Array:
        kept = x - x @ self.N @ self.N.T
        if self.norm.name == "energy":
            return kept
        before, after = self.norm.of(x.T), self.norm.of(kept.T)
        return jnp.asarray(kept * divide(before, after, after > 0)[:, None])

    def directions(self, key: Array, count: int) -> Array:
        return self._project(self.inner.directions(key, count))

    def sample(self, key: Array, norms: Values) -> Array:
        return self._project(self.inner.sample(key, norms))

    def share(self) -> Array:
        return self.inner.share() if self.norm.name == "energy" else Spread.share(self)
