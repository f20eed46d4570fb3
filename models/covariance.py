"""Singular covariances Ψ, held as operators."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from calsolve.linalg import checks
from calsolve.linalg.batch import Batch, signature
from calsolve.linalg.operators.base import Composition, Dense, Diagonal, Operator, TriangularInverse
from calsolve.linalg.operators.compiling import multiply
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.projection import OrthogonalProjector, Projection
from calsolve.linalg.pytree import Node, static
from calsolve.linalg.roots import inverse_root
from calsolve.linalg.tracing import confirmed, is_traced, on_host, refuted, xp
from calsolve.linalg.types import ArrayLike
from calsolve.linalg.vectors import EPS, Mask, Numbers, Values, along_rows, norm, orthonormalise
from calsolve.models.weights import Weights


class Covariance(Node):
    """A positive semidefinite n×n matrix Ψ. Methods take vectors along the last axis.

    Ψ† is its pseudoinverse.

    Attributes:
        root: R with RRᵀ = Ψ.
        precision: Any operator that agrees with Ψ† as a quadratic form on Range(Ψ);
            ``None`` for the identity.
        projector: The orthogonal projector on Range(Ψ).
        log_pdet: The log of the product of the nonzero eigenvalues.
        rank: The number of those eigenvalues.
    """

    has_fixed_basis: ClassVar[bool] = False
    """Whether it measures concrete vectors in NumPy, even if its eigenvalues are traced."""

    root: Operator
    precision: Operator | None
    projector: Operator
    log_pdet: Numbers
    rank: int = static()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def shape(self) -> tuple[int, int]:
        """n, and the length of the noise that :meth:`colour` takes."""
        return self.root.shape

    @property
    def is_projector(self) -> bool:
        return self.precision is None

    def colour(self, noise: Values) -> Array:
        """Map N(0, I) noise, of length ``shape[1]``, to N(0, Ψ)."""
        _require_noise(noise, self.shape[1])
        return _on_last_axis(self.root, noise)

    def project(self, x: Values) -> Values:
        """The part of ``x`` in Range(Ψ)."""
        return _on_last_axis(self.projector, x)

    def quadratic(self, x: Values) -> Values:
        """xᵀΨ†x, for ``x`` in Range(Ψ)."""
        return (x * (x if self.precision is None else _on_last_axis(self.precision, x))).sum(-1)

    @overload
    @staticmethod
    def orthogonal(
        projection: "Projection | Covariance", G: ArrayLike | None = None
    ) -> "Covariance": ...
    @overload
    @staticmethod
    def orthogonal(projection: "Stacked", G: ArrayLike | None = None) -> "Stacked": ...
    @staticmethod
    def orthogonal(
        projection: "Projection | Covariance | Stacked", G: ArrayLike | None = None
    ) -> "Covariance | Stacked":
        """P2, or P2 G P2ᵀ. P2 projects orthogonally on the subspace that holds the error.

        Args:
            projection: A ``Projection``, or the ``null_space`` of an experiment.
            G: A diagonal or an n×n matrix. If it depends on a latent site, it must be positive
                definite; otherwise semidefinite will do.
        """
        space = projection
        if isinstance(space, Projection):
            space = Covariance(space.P2, None, space.P2, 0.0, space.n - space.m)
        if not space.is_projector:
            raise ValueError("Pass a Projection or data.null_space, not another covariance.")
        if G is None:
            return space
        weights = Weights.of(G, space.shape[0])
        return space.map(
            lambda part, own: _sandwich(own, part.root, _complement(part), part), weights
        )

    @staticmethod
    def oblique(projection: Projection, G: ArrayLike | None = None) -> "Covariance":
        """P1 G P1ᵀ, where P1 maps the error before the projection to the error after it.

        ``G`` is as for :meth:`orthogonal`, and defaults to I.
        """
        weights = Weights.of(np.ones(projection.n) if G is None else G, projection.n)
        return _sandwich(weights, projection.P1, projection.V, Covariance.orthogonal(projection))

    @staticmethod
    def explicit(Y: ArrayLike, G: ArrayLike | None = None) -> "Covariance":
        """Y G Yᵀ for Y shaped (n, p) and a positive semidefinite G, which defaults to I.

        If either depends on a latent site, the product must have rank p. A diagonal G is given as
        a vector, and with a fixed Y a change in it factorises nothing.
        """
        Y = checks.real_array("Y", Y)
        if Y.ndim != 2:
            raise ValueError(f"Y must have shape (n, p), but its shape is {Y.shape}.")
        factor = Y
        if G is not None:
            weights = Weights.of(G, Y.shape[1])
            if isinstance(weights.root, Diagonal) and (basis := _Basis.of(Y)):
                return InBasis.of(basis, weights.root.entries**2, None)
            factor = Y @ on_host(multiply(weights.root, np.eye(weights.root.shape[1])))
        return _full_rank(factor) if is_traced(factor) else _low_rank(factor, 0.0)

    @staticmethod
    def spectral(U: ArrayLike, variances: ArrayLike, rest: ArrayLike | None = None) -> "Covariance":
        """U diag(variances) Uᵀ + rest (I − UUᵀ), for U shaped (n, p) with orthonormal columns.

        Args:
            U: Such as the ``eigenvectors`` of an experiment.
            variances: p positive numbers, which may depend on latent sites.
            rest: One positive number, or ``None`` for no variance outside the span of U.
        """
        U, variances = checks.real_array("U", U), checks.real_array("variances", variances)
        if U.ndim != 2 or variances.shape != U.shape[1:]:
            raise ValueError(
                f"U must have shape (n, p) and variances shape (p,), but they have {U.shape} and "
                f"{variances.shape}. Give a scale for each solve to SubspaceNormal, as its s."
            )
        if refuted(is_orthonormal(U)):
            raise ValueError("U must have orthonormal columns. Else use Covariance.explicit.")
        if rest is not None:
            rest = checks.real_array("rest", rest)
            if rest.size != 1:
                raise ValueError(f"rest must be one number, but its shape is {rest.shape}.")
        if refuted(variances > 0) or refuted(rest is None or rest >= 0):
            raise ValueError("variances and rest must be positive. For a zero, drop its column.")
        if rest is None or len(U) == U.shape[1] or refuted(rest != 0):
            return InBasis.of(_Basis(U, U, U, 0.0), variances, None)
        return InBasis.of(_Basis(U, U, U, 0.0), variances, rest.reshape(()))

    @staticmethod
    def a_orthogonal(projection: Projection) -> "Covariance":
        """YYᵀ, where Y spans that subspace and YᵀAY = I.

        It equals P1 A⁻¹ P1ᵀ, so Y is never formed.
        """
        if not projection.is_galerkin:
            raise ValueError("The A-orthogonal covariance needs W = V. Leave W out.")
        A = inverse_root(projection.matrix)
        return Covariance(
            Composition(projection.P1, A.operator),
            projection.matrix.operator,
            projection.P2,
            projection.log_det_gram - projection.log_det_coarse - A.log_det,
            projection.n - projection.m,
        )

    @staticmethod
    def stack(parts: Sequence["Covariance"]) -> "Stacked":
        """A batch. With a Krylov method, each calibration solve has a covariance of its own."""
        shapes = {part.shape for part in parts}
        if len(shapes) != 1:
            raise ValueError(f"Stacked covariances must have one shape, but they have {shapes}.")
        return Stacked.of(parts)

    def map(
        self, function: "Callable[[Covariance, Weights], Covariance]", weights: "Weights"
    ) -> "Covariance":
        return function(self, weights)


class _Basis(NamedTuple):
    """Independent columns Y, their ``dual`` with dualᵀY = I, an orthonormal Q, and log det YᵀY."""

    Y: Values
    dual: Values
    Q: Values
    log_det: Numbers

    @staticmethod
    def of(Y: Values) -> "_Basis | None":
        """The basis of Y's columns, or ``None`` if they are known to be dependent."""
        if Y.shape[1] > len(Y):
            return None
        if confirmed(is_orthonormal(Y)):
            return _Basis(Y, Y, Y, 0.0)
        linalg: Any = jnp.linalg if is_traced(Y) else np.linalg
        Q, R = linalg.qr(Y)
        pivots = xp.abs(xp.diag(R))
        if refuted(pivots > 8 * len(Y) * EPS * pivots.max()):
            return None
        return _Basis(Y, linalg.solve(R, Q.T).T, Q, 2 * xp.log(pivots).sum())


class InBasis(Covariance):
    """Y diag(variances) Yᵀ, and for an orthonormal Y perhaps ``rest`` times I − YYᵀ besides.

    The coordinates of data in Y are found in NumPy, so a sampler's step never touches Y.
    """

    has_fixed_basis: ClassVar[bool] = True

    dual: Values
    Q: Values
    variances: Values
    rest: Values | None

    @staticmethod
    def of(basis: _Basis, variances: Values, rest: Values | None) -> "InBasis":
        (n, p), (Y, dual, Q, log_det) = basis.Y.shape, basis
        log_pdet = log_det + xp.log(variances).sum()
        identity = Diagonal(np.ones(n))
        if rest is not None:
            root = _Stretch(Y, xp.sqrt(variances), xp.sqrt(rest))
            precision = _Stretch(Y, 1 / variances, 1 / rest)
            log_pdet = log_pdet + (n - p) * xp.log(rest)
            return InBasis(root, precision, identity, log_pdet, n, dual, Q, variances, rest)
        return InBasis(
            Composition(Dense(Y), Diagonal(xp.sqrt(variances))),
            Composition(Dense(dual), Composition(Diagonal(1 / variances), Dense(dual.T))),
            identity if p == n else Composition(Dense(Q), Dense(Q.T)),
            log_pdet,
            p,
            dual,
            Q,
            variances,
            None,
        )

    def project(self, x: Values) -> Values:
        return x if self.rank == len(self.Q) else x @ self.Q @ self.Q.T

    def quadratic(self, x: Values) -> Values:
        coordinates = x @ self.dual
        total = coordinates**2 @ (1 / self.variances)
        if self.rest is None:
            return total
        return total + ((x - coordinates @ self.dual.T) ** 2).sum(-1) / self.rest


class _Stretch(Operator):
    """U diag(inside) Uᵀ + outside (I − UUᵀ), for orthonormal U."""

    U: Values
    inside: Values
    outside: Values

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.U), len(self.U)

    def apply(self, x: Values) -> Values:
        coordinates = self.U.T @ x
        along = self.U @ (along_rows(self.inside, coordinates) * coordinates)
        return along + self.outside * (x - self.U @ coordinates)

    @property
    def T(self) -> Operator:
        return self


def is_orthonormal(U: Values) -> Mask:
    u = fixed_vector(U.shape[1], 1)
    return norm(U.T @ (U @ u) - u) <= 1e-9 * norm(u)


class Stacked(Node):
    """A batch of covariances, along the last axis but one, with the methods of one.

    Each group is a run of covariances of one structure, so that a model compiles once for all.
    """

    has_fixed_basis: ClassVar[bool] = False

    groups: tuple[Batch[Covariance], ...]

    @staticmethod
    def of(parts: Sequence[Covariance]) -> "Stacked":
        runs = itertools.groupby(parts, signature)
        return Stacked(tuple(Batch.of(list(run)) for _, run in runs))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (sum(group.count for group in self.groups),)

    @property
    def shape(self) -> tuple[int, int]:
        return self.groups[0].like.shape

    @property
    def is_projector(self) -> bool:
        return all(group.like.is_projector for group in self.groups)

    @property
    def rank(self) -> Values:
        return np.concatenate([np.full(group.count, group.like.rank) for group in self.groups])

    @property
    def log_pdet(self) -> Values:
        return xp.concatenate(
            [xp.broadcast_to(g.stacked.log_pdet, (g.count,)) for g in self.groups]
        )

    def colour(self, noise: Values) -> Array:
        _require_noise(noise, self.shape[1])
        return jnp.moveaxis(self._each(Covariance.colour, noise), 0, -2)

    def project(self, x: Values) -> Array:
        return jnp.moveaxis(self._each(Covariance.project, x), 0, -2)

    def quadratic(self, x: Values) -> Values:
        return jnp.moveaxis(self._each(Covariance.quadratic, x), 0, -1)

    def map(
        self, function: "Callable[[Covariance, Weights], Covariance]", weights: "Weights"
    ) -> "Stacked":
        if weights.inverse_root is None:  # each result has a rank of its own
            return Stacked.of(
                [function(part, weights) for g in self.groups for part in g.members()]
            )
        return Stacked(tuple(group.rebuilt(function, weights) for group in self.groups))

    def _each(self, method: Callable[[Covariance, Array], Values], x: Values) -> Array:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), (*self.batch_shape, 1)))
        ends = np.cumsum([group.count for group in self.groups])[:-1]
        pieces = zip(self.groups, jnp.split(jnp.moveaxis(x, -2, 0), ends), strict=True)
        return jnp.concatenate([group.map(method, piece) for group, piece in pieces])


def _complement(space: Covariance) -> Operator:
    """B, for a covariance whose range is the orthogonal complement of Range(B)."""
    assert isinstance(space.projector, OrthogonalProjector)
    return space.projector.B


def _require_noise(noise: Values, length: int) -> None:
    if np.shape(noise)[-1:] != (length,):
        raise ValueError(
            f"The noise has shape {np.shape(noise)}, but its last axis must be {length} long, "
            "which is covariance.shape[1]."
        )


def _on_last_axis(op: Operator, x: Values) -> Array:
    if x.ndim == 1:
        return op @ x
    return (op @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], op.shape[0])


def _sandwich(G: Weights, P: Operator, kernel: Operator, space: Covariance) -> Covariance:
    """PGPᵀ, for a projector P on the range of ``space``, whose kernel is Range(K).

    For G > 0, the quadratic form is min over c of ‖x + Kc‖² in the norm of G⁻¹, and
    pdet = det G · det(KᵀG⁻¹K) / det(QᵀK)² with Q an orthonormal basis of Range(AᵀW).
    """
    whiten = G.inverse_root
    if whiten is None:
        factor = G.root.to_dense()
        return _low_rank(multiply(P, factor), float(norm(factor).max(initial=0)))
    K = kernel.to_dense()
    U, Q = orthonormalise(whiten @ K), orthonormalise(_complement(space).to_dense())
    lengths = jnp.abs((U * (whiten @ K)).sum(axis=0))
    unused = jnp.diag(lengths == 0)  # a Krylov basis has zero columns after it breaks down
    log_ratio = jnp.log(lengths + jnp.diag(unused)).sum() - jnp.linalg.slogdet(Q.T @ K + unused)[1]
    return Covariance(
        Composition(P, G.root),
        Composition(whiten.T, Composition(OrthogonalProjector(Dense(U)), whiten)),
        space.projector,
        G.log_det + 2 * log_ratio,
        space.rank,
    )


def _full_rank(factor: Values) -> Covariance:
    """FFᵀ, for F of full column rank."""
    Q, R = jnp.linalg.qr(factor)
    whiten = Composition(TriangularInverse(R.T, transposed=True), Dense(Q.T))
    log_pdet = 2 * jnp.log(jnp.abs(jnp.diag(R))).sum()
    projector = Composition(Dense(Q), Dense(Q.T))
    return Covariance(Dense(factor), Composition(whiten.T, whiten), projector, log_pdet, len(R))


def _low_rank(factor: Values, size: float) -> Covariance:
    """FFᵀ. ``size`` is the norm that F had before a projection, which sets its rounding level."""
    left, sigma, _ = np.linalg.svd(factor, full_matrices=False)
    keep = sigma > 8 * max(factor.shape) * EPS * sigma.max(initial=size)
    U, sigma = left[:, keep], sigma[keep]
    return Covariance(
        Dense(U * sigma),
        Composition(Dense(U / sigma**2), Dense(U.T)),
        Composition(Dense(U), Dense(U.T)),
        2 * np.log(sigma).sum(),
        len(sigma),
    )
