"""A fitted model, compiled once, that predicts the error of one solve after another."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from calsolve.inference import seeds
from calsolve.inference.core.options import Prior
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread, normalised
from calsolve.inference.mcmc import conditioning, made_up, prediction, programs
from calsolve.inference.mcmc.conditioning import Proposal
from calsolve.inference.mcmc.sites import Site, Sites
from calsolve.inference.priors import tables
from calsolve.inference.seeds import Seed
from calsolve.linalg.batch import signature
from calsolve.linalg.norm_spec import EUCLIDEAN
from calsolve.linalg.norms import Norm
from calsolve.linalg.pytree import static
from calsolve.linalg.tracing import concrete_unless, on_device, on_host, require_concrete
from calsolve.linalg.vectors import Values, magnitude
from calsolve.models import Experiment

COUNT = 4000
"""Draws behind each interval. They give its level to about 0.005."""

ENOUGH = 200
"""The fewest of them that must count, once they are weighted by what the solve shows."""

BATCH_VALUES = 2**22


class Prediction(NamedTuple):
    """Equally likely draws of ‖e‖ for one solve, and whether enough of them counted.

    ``picks`` says from which posterior draw, and which point of the ``proposal``, each was made.
    """

    sizes: Values
    is_explained: Values
    picks: Values
    proposal: Proposal


class Predictor:
    """Draws of a new solve's error, each from one posterior draw.

    Args:
        samples: Posterior draws of the sites outside the plate.
        shape: As ``made_up.shape_of`` gives it. n is ``None`` if it varies.
        norm: The name of the norm. A model of log ‖e‖ has learnt it from its data.
    """

    def __init__(
        self, model: Prior, samples: Sites, seed: Seed, shape: list[Any], norm: str
    ) -> None:
        self._seed = seed
        self._varied = shape[0] is None
        self._modes = shape[3]
        rows = {name: x[np.arange(COUNT) * len(x) // COUNT] for name, x in samples.items()}
        self._samples: Sites = on_device(rows)
        self._key, self._compiled = seeds.key(seed, "prediction"), dict[Hashable, Any]()
        like = made_up.made_up_solve(shape).unobserved()
        self.forecast, target = made_up.forecast_one(model, rows, like)
        self._parts, self._vector = like._used(), target == "error"
        self._noise = conditioning.student_noise(COUNT, self.forecast.dimension)
        self._measures = self._vector and norm != "euclidean"
        if not (self._parts or self._measures):  # now, before any global that it reads can change
            self._program(self._trimmed(like), None)

    def predict(self, solved: Solved) -> Prediction:
        """The prediction for a single right-hand side."""
        return self._predict(*self._inputs(solved))

    def spread(self, solved: Solved) -> Spread | None:
        """The model's own directions, if it is a model of the vector."""
        if not self._vector:
            return None
        data, norm = self._inputs(solved)
        _, _, picks, proposal = self._predict(data, norm)
        draws = jax.tree.map(lambda x: x[picks], (self._samples, self._noise))
        if self._program(data, norm):
            return _Modelled(draws, proposal, data, norm, self._draw)
        return _Modelled(draws, proposal, None, norm, lambda _, *rest: self._draw(data, *rest))

    def _inputs(self, solved: Solved) -> tuple[Experiment, Norm | None]:
        """The model's data, and the norm in which to measure the vectors that it draws, if any."""
        seen = replace(solved, norm_spec=EUCLIDEAN) if self._vector else solved
        data = self._trimmed(tables.of_solve(seen, self._seed, self._modes))
        return data, solved.norm if self._measures else None

    def _trimmed(self, data: Experiment) -> Experiment:
        """``data`` as plain arrays, with only the parts that the model uses."""
        data = data._with(self._parts)
        return data.replace(n=None, mean=None) if self._varied else data

    def _predict(self, data: Experiment, norm: Norm | None) -> Prediction:
        if program := self._program(data, norm):
            return Prediction(*on_host(program(self._samples, data, norm, self._key)))
        require_concrete(
            (data, norm),
            "The model calls NumPy on its data, or branches on them, so it cannot predict inside "
            "jit, vmap or grad. Write it with jax.numpy.",
        )
        with concrete_unless():
            found = programs.evaluate(
                lambda x, key: self._run(x, data, norm, key), self._samples, self._key
            )
        return Prediction(*found)

    def _program(self, data: Experiment, norm: Norm | None) -> Callable[..., Any] | None:
        """The code for any solve of this shape, or ``None`` if the model needs concrete data."""
        if (kind := signature((data, norm))) not in self._compiled:
            # Zeros of the same shapes, since the values may belong to the caller's trace.
            like = jax.tree.map(lambda x: np.zeros(np.shape(x), jnp.result_type(x)), (data, norm))
            try:
                with concrete_unless():
                    self._compiled[kind] = programs.jit(self._run, self._samples, *like, self._key)
            except Exception:  # code that meets a tracer can raise anything; a real fault recurs
                self._compiled[kind] = None
        program: Callable[..., Any] | None = self._compiled[kind]
        return program

    def _draw(
        self, data: Experiment, row: Any, proposal: Proposal, key: Array
    ) -> tuple[Site, Array]:
        shared, noise = row
        return self.forecast.draw(shared, data, proposal, noise, key)

    def _run(self, samples: Sites, data: Experiment, norm: Norm | None, key: Array) -> Prediction:
        def one(inputs: tuple[Any, Array]) -> tuple[Array, Array]:
            row, (key, other) = inputs[0], jax.random.split(inputs[1])
            site, log_weight = self._draw(data, row, proposal, key)
            return jnp.exp(prediction.log_error(site, other, norm=norm)[0]), log_weight[0]

        proposal = self.forecast.propose(samples, data, key)
        room = max(BATCH_VALUES // data.n, 1) if self._vector and data.n else COUNT
        batch = max(size for size in range(1, min(room, COUNT) + 1) if COUNT % size == 0)
        rows = (samples, self._noise), jax.random.split(key, COUNT)
        sizes, logs = lax.map(one, rows, batch_size=batch)
        if not self.forecast.observed:
            return Prediction(sizes, jnp.asarray(True), jnp.arange(COUNT), proposal)
        order = jnp.argsort(sizes)
        levels = conditioning.flattened(logs, ENOUGH)[order].cumsum()
        picks = order[jnp.searchsorted(levels, levels[-1] * (np.arange(COUNT) + 0.5) / COUNT)]
        return Prediction(
            sizes[picks], conditioning.effective_size(logs) >= ENOUGH, picks, proposal
        )


class _Modelled(Spread):
    """The directions of the vectors that a model draws, by default in the Euclidean norm."""

    draws: tuple[Sites, Values]
    proposal: Proposal
    data: Experiment | None
    norm: Norm | None
    draw: Callable[..., tuple[Site, Array]] = static()

    def directions(self, key: Array, count: int) -> Array:
        def one(key: Array) -> Array:
            pick, key = jax.random.split(key)
            i = jax.random.randint(pick, (), 0, COUNT)
            row = jax.tree.map(lambda x: x[i], self.draws)
            x = self.draw(self.data, row, self.proposal, key)[0]["value"][0]
            return jnp.asarray(x / magnitude(x))

        x = lax.map(one, jax.random.split(key, count))
        return normalised(x, (self.norm or Norm()).of(x.T) ** 2)
