"""Conditioning a prediction on what the new solve shows, by importance sampling.

A model may observe more of a solve than its error, such as the probes' readings. The latent sites
of a new solve must then be drawn given those observations, and not from their prior. Each solve
gets a Student proposal in unconstrained coordinates. It starts at the mode, and is refitted a few
times to its own weighted draws. All of this can be compiled, so no sampler runs in a solve.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.ops.provenance import eval_provenance
from scipy import special

from calsolve.inference.core.options import Prior
from calsolve.inference.mcmc import sites, starts
from calsolve.inference.mcmc.layout import TARGETS, random_sites
from calsolve.inference.mcmc.sites import Site, Sites
from calsolve.linalg.vectors import Values
from calsolve.models import Experiment

DF = 5
"""The proposal's degrees of freedom. Its tails must be heavier than the posterior's."""

WIDTHS, SHARES = np.array([1.0, 8.0, 64.0]), np.array([0.75, 0.2, 0.05])
"""The proposal is a mixture of these widths, so that it also reaches a second mode."""

ROUNDS, PILOTS = 8, 500
"""How often a proposal is refitted, and to how many draws."""


class Proposal(NamedTuple):
    """For each solve, a centre shaped (count, d) and a triangular root shaped (count, d, d)."""

    centre: Array
    root: Array

    def point(self, noise: Values) -> tuple[Array, Array]:
        """Each solve's point for one row of :func:`student_noise`, and its log density.

        The density lacks a constant for each solve, which normalised weights do not need.
        """
        terms = -(DF + 1) / 2 * jnp.log1p((noise / WIDTHS[:, None]) ** 2 / DF).sum(axis=1)
        log_density = logsumexp(terms + np.log(SHARES) - len(noise) * np.log(WIDTHS))
        return self.centre + self.root @ noise, log_density


def student_noise(count: int, d: int) -> Values:
    """Draws of the mixture, shaped (count, d): a fixed Latin hypercube for each width."""
    rng, parts = np.random.default_rng(0), []
    for width, size in zip(WIDTHS, np.rint(SHARES * count).astype(int), strict=True):
        levels = np.tile((np.arange(size) + 0.5) / size, (d, 1))
        parts.append(width * special.stdtrit(DF, rng.permuted(levels, axis=1).T))
    return rng.permutation(np.concatenate(parts))


def effective_size(log_weights: Array) -> Array:
    """How many equal draws these weights, along the first axis, are worth."""
    return jnp.exp(2 * logsumexp(log_weights, 0) - logsumexp(2 * log_weights, 0))


def flattened(log_weights: Array, least: float) -> Array:
    """Normalised weights, raised to the largest power up to 1 at which ``least`` draws count."""
    powers = jnp.asarray(np.geomspace(1, 1e-12, 81))
    enough = lax.map(lambda power: effective_size(power * log_weights) >= least, powers)
    power = jnp.where(enough.any(axis=0), powers[enough.argmax(axis=0)], powers[-1])
    return jax.nn.softmax(power * log_weights, axis=0)


class Forecast(NamedTuple):
    """A prior, as it predicts the errors of solves from what they show.

    Attributes:
        observed: The sites in the plate that are observed even when the error is unknown.
        proposed: The continuous latent sites in the plate that those depend on. Each has its
            unconstrained shape for one solve, and the axis along which the solves lie.
    """

    model: Prior
    observed: tuple[str, ...]
    proposed: dict[str, tuple[tuple[int, ...], int]]

    @staticmethod
    def of(model: Prior, data: Experiment) -> "Forecast":
        """Find out from ``data`` what a prediction must be conditioned on."""
        data = data.unobserved()

        def read() -> tuple[list[str], dict[str, Any], dict[str, Any]]:
            found = sites.trace(model, data, free=TARGETS)
            own = {name: site for name, site in found.items() if sites.in_plate(site)}
            latent = {name: site for name, site in own.items() if not site["is_observed"]}
            blanks = {
                name: jax.ShapeDtypeStruct(jnp.shape(x["value"]), jnp.result_type(x["value"]))
                for name, x in latent.items()
            }
            coordinates = {name: _coordinates(site) for name, site in latent.items()}
            return [name for name in own if name not in latent], blanks, coordinates

        def densities(**values: Array) -> Sites:
            found = sites.trace(handlers.substitute(model, values), data, free=tuple(values))
            return {name: sites.log_density(found[name]) for name in (*observed, *values)}

        observed, blanks, coordinates = sites.abstractly(read)
        if not observed:
            return Forecast(model, (), {})
        parents, ancestors = eval_provenance(densities, **blanks), set(observed)
        for _ in blanks:
            ancestors = ancestors.union(*(parents[name] for name in ancestors))
        proposed = {name: x for name, x in coordinates.items() if x and name in ancestors}
        return Forecast(model, tuple(observed), proposed)

    @property
    def dimension(self) -> int:
        """d, the number of coordinates that are proposed for each solve."""
        return sum(math.prod(shape) for shape, _ in self.proposed.values())

    def draw(
        self, shared: Sites, data: Experiment, proposal: Proposal, noise: Values, key: Array
    ) -> tuple[Site, Array]:
        """The site of the error, drawn afresh, and each solve's log weight, shaped (count,).

        ``shared`` is one draw of the sites outside the plate. The ``proposed`` sites come from
        ``noise``, and all others from their priors.
        """
        point, log_proposal = proposal.point(noise)
        site, log_density = self._at(shared, data, point, key)
        weight = log_density - log_proposal
        return site, jnp.where(jnp.isfinite(weight), weight, -jnp.inf)

    def neutral(self, data: Experiment) -> Proposal:
        """A proposal of unit size about 0."""
        zeros = jnp.zeros((data.count, self.dimension))
        return Proposal(zeros, zeros[..., None] + np.eye(self.dimension))

    def propose(self, shared: Sites, data: Experiment, key: Array) -> Proposal:
        """A proposal for each solve, given draws of the shared sites along a first axis."""
        d, start = self.dimension, self.neutral(data)
        if not d:
            return start
        shared = {
            name: x[np.linspace(0, len(x) - 1, PILOTS, dtype=int)] for name, x in shared.items()
        }
        noise, first = student_noise(PILOTS, d), {name: x[0] for name, x in shared.items()}

        def refit(old: Proposal, _: None) -> tuple[Proposal, None]:
            def pilot(values: Sites, row: Values, key: Array) -> tuple[Array, Array]:
                return old.point(row)[0], self.draw(values, data, old, row, key)[1]

            points, logs = jax.vmap(pilot)(shared, noise, jax.random.split(key, PILOTS))
            weights = flattened(logs, PILOTS / 5)[..., None]
            centre = (weights * points).sum(axis=0)
            spread = jnp.einsum("sci,scj->cij", weights * (points - centre), points - centre)
            return Proposal(centre, jnp.linalg.cholesky(spread)), None

        mode = starts.search(
            lambda x: -self._at(first, data, x, key)[1], start.centre, jnp.arange(d)
        )
        return lax.scan(refit, start._replace(centre=lax.stop_gradient(mode)), length=ROUNDS)[0]

    def _at(self, shared: Sites, data: Experiment, point: Array, key: Array) -> tuple[Site, Array]:
        """The error's site, and the log density of ``point`` with the observations, by solve."""
        ends = np.cumsum([math.prod(shape) for shape, _ in self.proposed.values()], dtype=int)
        parts = dict(zip(self.proposed, jnp.split(point, ends, axis=1), strict=False))
        total = [jnp.zeros(data.count)]

        def place(site: Site) -> Values | None:
            if site["type"] != "sample" or site["name"] not in parts:
                return shared.get(site.get("name", ""))
            (shape, axis), transform = self.proposed[site["name"]], biject_to(site["fn"].support)
            free = jnp.moveaxis(parts[site["name"]].reshape(data.count, *shape), 0, axis)
            value = transform(free)
            stretch = jnp.moveaxis(transform.log_abs_det_jacobian(free, value), axis, 0)
            total.append(stretch.reshape(data.count, -1).sum(axis=1))
            return jnp.asarray(value)

        run = handlers.substitute(handlers.seed(self.model, key), substitute_fn=place)
        found = random_sites(handlers.trace(run).get_trace(data.unobserved()))
        for name in (*self.observed, *self.proposed):
            total.append(sites.per_solve(sites.log_density(found[name]), found[name]))
        return next(found[name] for name in TARGETS if name in found), jnp.asarray(sum(total))


def _coordinates(site: Site) -> tuple[tuple[int, ...], int] | None:
    """An entry of ``Forecast.proposed``, or ``None`` for a site that has no coordinates."""
    try:
        shape = biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"]))
    except NotImplementedError:  # it is discrete, or lies on a subspace
        return None
    axis = sites.plate_axes(site)["solve"]
    return (*shape[:axis], *shape[axis + 1 :]), axis
