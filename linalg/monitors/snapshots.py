"""The iterates of a run at chosen steps, from which the history of its error bar is drawn."""

from typing import ClassVar

import numpy as np

from calsolve.linalg.methods.solver import Iteration, Monitor, Progress, State
from calsolve.linalg.pytree import static
from calsolve.linalg.spaces.scalars import Scalar
from calsolve.linalg.spaces.space import Space
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import Values


class Snapshots(Monitor):
    """Reports x − x₀ after each of ``steps``, in rows. A run that ends early leaves zeros."""

    one_column: ClassVar[bool] = True

    steps: tuple[int, ...] = static()

    def start(self, iteration: Iteration, state: State) -> tuple[Scalar, Values]:
        x = iteration.space.values(state.x)
        return 0, np.zeros((len(self.steps), len(x)), x.dtype)

    def update(
        self, space: Space, record: tuple[Scalar, Values], state: State, moved: Scalar
    ) -> tuple[Scalar, Values]:
        taken = record[0] + moved
        # Each step writes to the row of the next chosen step, so that one writes there last.
        row = xp.searchsorted(np.array(self.steps), taken)
        return taken, space.put(record[1], row, space.values(state.x))

    def finish(self, iteration: Iteration, end: Progress) -> Progress:
        return end._replace(record=end.record[1])
