"""From solves to the data of a model. This loads NumPyro, so plain solves do not import it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from calsolve.inference import seeds
from calsolve.inference.core.examples import Example, Examples
from calsolve.inference.core.options import Options
from calsolve.inference.core.solved import Solved
from calsolve.inference.priors.kept_probes import kept_probes
from calsolve.inference.priors.lookahead import Lookahead
from calsolve.inference.seeds import Seed
from calsolve.linalg.norm_spec import EUCLIDEAN
from calsolve.linalg.projection import Projection
from calsolve.linalg.tracing import concrete_unless, on_host, xp
from calsolve.linalg.vectors import Values, norm, orthonormalise
from calsolve.models import Covariance, Experiment
from calsolve.models.data import Parts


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
        def rows(x: Values) -> Values:
            return x.reshape(len(x), -1).T

        features = solved.features
        return Observations(
            None if error is None else _logs(solved.norm.of(error)),
            None if error is None else rows(error),
            rows(solved.run.x),
            xp.atleast_1d(solved.run.residual_norm),
            rows(xp.stack(list(features.values()))),
            tuple(features),
            int(solved.method.solver.dimension(np.asarray(solved.cap))),
        )


def _logs(sizes: Values) -> Values:
    return xp.log(xp.maximum(xp.atleast_1d(sizes), 1e-300))


def assemble(
    rows: list[Observations], solves: Callable[[], Iterable[Solved]], seed: Seed
) -> Experiment:
    """The data of these rows. ``solves`` gives the solves again, for parts that are asked for."""
    sizes = {row.mean.shape[1] for row in rows}
    n = sizes.pop() if len(sizes) == 1 else None

    def joined(field: str) -> Values:
        return xp.concatenate([getattr(row, field) for row in rows])

    def build(name: str) -> object:
        if n is None and name not in ("coefficients", "readings"):
            raise ValueError(f"data.{name} needs systems of one size. Model data.log_error.")
        with concrete_unless(rows):
            parts = [
                part
                for i, solved in enumerate(solves())
                for part in _PARTS[name](solved, seeds.derived(seed, f"solve {i}") if i else seed)
            ]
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
    examples: Examples, seed: Seed, rows: list[Observations] | None = None
) -> Experiment:
    """The data of some examples. ``rows`` may hold what a pass through them has kept already."""
    rows = rows or [rows_of(example) for example in examples.solve()]
    return assemble(rows, lambda: (x.from_zero or x.solved for x in examples.solve()), seed)


def in_euclidean_norm(examples: Examples, seed: Seed, rows: list[Observations]) -> Experiment:
    """The same data for a model of the error vector, which does not depend on the user's norm."""
    rows = [row._replace(log_error=_logs(norm(xp.asarray(row.error).T))) for row in rows]

    def solves() -> Iterator[Solved]:
        for example in examples.solve():
            yield replace(example.from_zero or example.solved, norm_spec=EUCLIDEAN)

    return assemble(rows, solves, seed)


def rows_of(example: Example) -> Observations:
    """What a model's data needs of one example."""
    return Observations.of(example.solved, example.error)


def of_solve(solved: Solved, seed: Seed) -> Experiment:
    """The data of a solve whose error is to be predicted."""
    return assemble([Observations.of(solved)], lambda: [solved], seed)


def _projections(solved: Solved) -> Iterator[Projection]:
    method, steps = solved.method, solved.cap
    m, n = int(method.solver.dimension(np.asarray(steps))), method.matrix.n
    if not (method.solver.is_projection and 0 < m < n):
        raise ValueError(
            f"A model of the error's subspace needs a projection on 0 < m < n directions, but "
            f"{steps} steps of {method.solver.name} with n = {n} are not one. Take fewer steps of "
            "'cg' or 'gmres', or model data.log_error."
        )
    return (method.projection(r, steps) for r in solved.first_residual.reshape(n, -1).T)


def _bases(solved: Solved, seed: Seed) -> list[Values]:
    return [on_host(orthonormalise(p.V.to_dense())) for p in _projections(solved)]


def _coefficients(solved: Solved, seed: Seed) -> list[Values]:
    steps = solved.correction.reshape(len(solved.b), -1).T
    return [step @ V for step, V in zip(steps, _bases(solved, seed), strict=True)]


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
    "V": _bases,
    "coefficients": _coefficients,
    "readings": _readings,
    "next_steps": _next_steps,
}
