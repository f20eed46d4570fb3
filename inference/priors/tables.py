"""From solves to the data of a model. This loads NumPyro, so plain solves do not import it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from calsolve.inference import seeds
from calsolve.inference.core.examples import Example, Examples
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.kept_probes import kept_probes
from calsolve.inference.priors.lookahead import Lookahead
from calsolve.inference.seeds import Seed
from calsolve.linalg.eigenpairs import eigenpairs, one_matrix
from calsolve.linalg.norm_spec import EUCLIDEAN
from calsolve.linalg.projection import Projection
from calsolve.linalg.tracing import concrete_unless, is_traced, on_host, xp
from calsolve.linalg.vectors import Values, norm, orthonormalise
from calsolve.models import Covariance, Experiment
from calsolve.models.data import Parts

Solves = Callable[[], Iterable[tuple[Solved, Solved | None]]]
"""A source of solves, each beside its ``from_zero`` form if it has one. See ``Example``."""


class Observations(NamedTuple):
    """What is kept of one example: arrays with one row per right-hand side, and no matrix."""

    log_error: Values | None
    error: Values | None
    mean: Values
    residual_norm: Values
    features: Values
    names: tuple[str, ...]
    m: int

    @staticmethod
    def of(solved: Solved, error: Values | None = None) -> "Observations":
        features = solved.features
        return Observations(
            None if error is None else _logs(solved.norm.of(error)),
            None if error is None else _rows(error),
            _rows(solved.run.x),
            xp.atleast_1d(solved.run.residual_norm),
            _rows(xp.stack(list(features.values()))),
            tuple(features),
            int(solved.method.solver.dimension(np.asarray(solved.cap))),
        )


def _rows(x: Values) -> Values:
    return x.reshape(len(x), -1).T


def _logs(sizes: Values) -> Values:
    return xp.log(xp.maximum(xp.atleast_1d(sizes), 1e-300))


def assemble(
    rows: list[Observations], solves: Solves, seed: Seed, modes: int | None = None
) -> Experiment:
    """The data of these rows. ``solves`` gives the solves again, for parts that are asked for."""
    sizes = {row.mean.shape[1] for row in rows}
    n = sizes.pop() if len(sizes) == 1 else None

    def joined(field: str) -> Values:
        return xp.concatenate([getattr(row, field) for row in rows])

    def build(name: str) -> object:
        if n is None and name not in ("coefficients", "readings", "ritz_values"):
            raise ValueError(f"data.{name} needs systems of one size. Model data.log_error.")
        if name in ("eigenvalues", "eigenvectors"):
            matrix = one_matrix((solved.method.matrix for solved, _ in solves()), f"data.{name}")
            found = eigenpairs(matrix, modes, f"data.{name}")
            return found.values if name == "eigenvalues" else found.vectors
        parts: list[Any] = []
        with concrete_unless(rows):
            for i, (solved, from_zero) in enumerate(solves()):
                seen = solved if name in ("b", "x0") else from_zero or solved
                parts.extend(_PARTS[name](seen, seeds.derived(seed, f"solve {i}") if i else seed))
        if isinstance(parts[0], Covariance):
            return parts[0] if len(parts) == 1 else Covariance.stack(parts)
        return xp.stack([on_host(part) for part in parts])

    known = rows[0].error is not None
    arrays = (
        joined("log_error") if known else None,
        joined("error") if known and n is not None else None,
        None if n is None else joined("mean"),
        joined("residual_norm"),
        joined("features"),
    )
    return Experiment(*arrays, len(arrays[-1]), n, rows[0].m, rows[0].names, Parts(build), {})


def of_examples(
    examples: Examples, seed: Seed, rows: list[Observations] | None = None, modes: int | None = None
) -> Experiment:
    """The data of some examples. ``rows`` may hold what a pass through them has kept already."""
    rows = rows or [rows_of(example) for example in examples.solve()]
    return assemble(rows, lambda: ((x.solved, x.from_zero) for x in examples.solve()), seed, modes)


def in_euclidean_norm(
    examples: Examples, seed: Seed, rows: list[Observations], modes: int | None
) -> Experiment:
    """The same data for a model of the error vector, which does not depend on the user's norm."""
    rows = [row._replace(log_error=_logs(norm(xp.asarray(row.error).T))) for row in rows]

    def solves() -> Iterator[tuple[Solved, Solved]]:
        for example in examples.solve():
            yield example.solved, replace(example.from_zero or example.solved, norm_spec=EUCLIDEAN)

    return assemble(rows, solves, seed, modes)


def rows_of(example: Example) -> Observations:
    """What a model's data needs of one example."""
    return Observations.of(example.solved, example.error)


def of_solve(solved: Solved, seed: Seed, modes: int | None = None) -> Experiment:
    """The data of a solve whose error is to be predicted."""
    return assemble([Observations.of(solved)], lambda: [(solved, None)], seed, modes)


def _projections(solved: Solved) -> Iterator[Projection]:
    method, steps = solved.method, solved.cap
    m, n = int(method.solver.dimension(np.asarray(steps))), method.matrix.n
    if not (method.solver.is_projection and 0 < m < n):
        raise ValueError(
            f"A model of the error's subspace needs a projection on 0 < m < n directions, but "
            f"{steps} steps of {method.solver.name} with n = {n} are not one. Take fewer steps of "
            "'cg' or 'gmres', or model data.log_error."
        )
    return (method.projection(r, steps) for r in _rows(solved.first_residual))


def _bases(solved: Solved, seed: Seed) -> list[Values]:
    return [on_host(orthonormalise(p.V.to_dense())) for p in _projections(solved)]


def _coefficients(solved: Solved, seed: Seed) -> list[Values]:
    steps = _rows(solved.correction)
    return [step @ V for step, V in zip(steps, _bases(solved, seed), strict=True)]


def _ritz_values(solved: Solved, seed: Seed) -> list[Values]:
    A = solved.method.matrix
    A.require_symmetric("data.ritz_values", "Use data.features.")
    small = [V.T @ A.times(V) for V in _bases(solved, seed)]
    return [(jnp if is_traced(x) else np).linalg.eigvalsh(x) for x in small]


def _readings(solved: Solved, seed: Seed) -> Values:
    probes = kept_probes(solved.method, Options(seed=seed, norm=solved.norm_spec))
    if probes.problem:
        raise ValueError(probes.problem)
    return probes.observe(solved.run.residual).reshape(probes.k, -1).T


def _next_steps(solved: Solved, seed: Seed) -> Values:
    method = Lookahead.prepare(solved.method, None)
    steps: Values = method.run(solved.b, solved.x0, solved.cap).findings.vectors
    return xp.moveaxis(steps.reshape(*steps.shape[:2], -1), -1, 0)


_PARTS: dict[str, Callable[[Solved, Seed], Iterable[Any]]] = {
    "null_space": lambda solved, _: map(Covariance.orthogonal, _projections(solved)),
    "energy_space": lambda solved, _: map(Covariance.a_orthogonal, _projections(solved)),
    "b": lambda solved, _: _rows(solved.b),
    "x0": lambda solved, _: _rows(0 * solved.b if solved.x0 is None else solved.x0),
    "residual": lambda solved, _: _rows(solved.run.residual),
    "ritz_values": _ritz_values,
    "V": _bases,
    "coefficients": _coefficients,
    "readings": _readings,
    "next_steps": _next_steps,
}
