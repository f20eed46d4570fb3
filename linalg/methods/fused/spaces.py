"""Stand-ins for the kernels' ``Workspace``, for what the kernels cannot do by themselves."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from calsolve.linalg.kernels.code import Value
from calsolve.linalg.kernels.storage import Storage
from calsolve.linalg.kernels.sweeps import Formula, Lanes, Sums
from calsolve.linalg.kernels.workspace import Block, Product
from calsolve.linalg.methods.fused.columns import inner


class _Sweep(NamedTuple):
    """A function that is called as a bound sweep is."""

    run: Callable[..., tuple[float, ...]]
    coefficients: int

    def __call__(self, *values: float) -> tuple[float, ...]:
        return self.run(*values)


class NumpyWorkspace:
    """Runs the sweeps as they are written, for a process that may not compile them."""

    def __init__(self, A: Storage, width: int) -> None:
        self.n, self.width = A.n, width

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def vector(self, values: Block | float | None = 0.0, dtype: DTypeLike = np.float64) -> Block:
        return np.full((self.n, self.width), 0.0 if values is None else values, dtype)

    def times(self, A: Storage, x: Block) -> Block:
        entries = A.arrays[0]
        if entries.ndim == 1:
            entries = scipy.sparse.csr_array(A.arrays[:3], (A.n, A.n))
        return np.asarray(entries @ x)

    def sweep(
        self, formula: Formula, *vectors: Block | None, after: Product | None = None
    ) -> _Sweep:
        names = inspect.getfullargspec(formula).kwonlyargs

        def run(*values: float) -> tuple[float, ...]:
            if after is not None:
                after.y[:] = self.times(after.A, after.x)
            coefficients = dict(zip(names, np.reshape(values, (-1, self.width)), strict=True))
            terms: Any = formula(*(1.0 if v is None else v for v in vectors), **coefficients)
            return tuple(np.ravel([term.sum(axis=0) for term in terms]).tolist())

        return _Sweep(run, len(names))


def _add(y: Lanes, v: Value, *, weight: Value) -> Sums:
    y += weight * v
    return ()


class ShiftedWorkspace:
    """Another workspace, whose products are with A + σNNᵀ in place of A."""

    def __init__(self, space: Any, N: Block, shift: float) -> None:
        self._space, self._shift, self.width, self.vector = space, shift, space.width, space.vector
        self._columns = list(np.ascontiguousarray(N.T)[..., None])

    def _product(self, product: Product) -> Callable[[], None]:
        space, (y, _, x, _) = self._space, product
        multiply = space.sweep(inner, x, y, after=product)
        pairs = [(space.sweep(inner, v, x), space.sweep(_add, y, v)) for v in self._columns]

        def run() -> None:
            multiply()
            for along, add in pairs:
                add(*(self._shift * size for size in along()))

        return run

    def times(self, A: Storage, x: Block) -> Block:
        y: Block = self.vector(None)
        self._product(Product(y, A, np.ascontiguousarray(x)))()
        return y

    def sweep(self, formula: Formula, *vectors: Block | None, after: Product | None = None) -> Any:
        bound = self._space.sweep(formula, *vectors)
        if after is None:
            return bound
        multiply = self._product(after)

        def run(*values: float) -> Any:
            multiply()
            return bound(*values)

        return _Sweep(run, bound.coefficients)
