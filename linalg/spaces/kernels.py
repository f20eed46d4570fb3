"""The space for a real matrix with known entries, and a diagonal preconditioner or none.

Each sweep is compiled, and fused with the product before it. Python runs between sweeps, so Ctrl-C
is never more than one sweep away.
"""

import itertools
import math
from typing import ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from calsolve.linalg.kernels.storage import Storage
from calsolve.linalg.kernels.workspace import Block, Bound, Product, Workspace
from calsolve.linalg.spaces.rules import require_lawful
from calsolve.linalg.spaces.scalars import Scalar
from calsolve.linalg.spaces.space import Basis, Formula, Space, Sums, Vector, dot, inner
from calsolve.linalg.vectors import EPS, Values


def _scale(z: Vector, r: Vector, m: Vector) -> Sums:
    z[:] = m * r
    return ()


def _subtract(r: Vector, q: Vector, *, length: Scalar) -> Sums:
    r -= length * q
    return (inner(r, r),)


def _subtract_and_scale(r: Vector, q: Vector, z: Vector, m: Vector, *, length: Scalar) -> Sums:
    r -= length * q
    z[:] = m * r
    return inner(r, r), inner(r, z)


class KernelSpace(Space):
    """Vectors for the CPU kernels: blocks whose columns lie side by side in memory.

    Args:
        workspace: The open workspace, which fixes the number of columns.
        A, transposed: The matrix, and its transpose if the method needs that.
        diagonal: The preconditioner's diagonal, shaped (n, 1).
        dtype: The type of the vectors other than the iterate. Rough solves use float32.
    """

    name: ClassVar[str] = "kernels"
    fuses_preconditioner: ClassVar[bool] = True

    def __init__(
        self,
        workspace: Workspace,
        A: Storage,
        transposed: Storage,
        diagonal: Block | None,
        dtype: DTypeLike,
    ) -> None:
        self._workspace, self._A, self._transposed = workspace, A, transposed
        self.diagonal, self._dtype, self.is_preconditioned = diagonal, dtype, diagonal is not None
        self._width, self._bound = workspace.width, dict[tuple[object, ...], Bound]()
        self._probes: list[Block] = []

    def vector(self, values: Values | None) -> Block:
        """``None`` leaves the values arbitrary."""
        block = None if values is None else np.reshape(values, (-1, self._width))
        return self._workspace.vector(block, self._dtype)

    def zeros(self) -> Block:
        return self._workspace.vector()

    def copy(self, v: Block) -> Block:
        return self.vector(v)

    def values(self, v: Block) -> Values:
        return v[:, 0] if self._width == 1 else v

    def assign(self, v: Block, values: Values) -> None:
        self.values(v)[...] = values

    def times(self, x: Values) -> Values:
        return self.values(self._workspace.times(self._A, np.reshape(x, (-1, self._width))))

    def sweep(self, formula: Formula, *vectors: Block | None, **coefficients: Scalar) -> Sums:
        return self._run(None, formula, vectors, coefficients)

    def product(
        self, y: Block, x: Block, formula: Formula, *vectors: Block, **coefficients: Scalar
    ) -> Sums:
        return self._run((y, self._A, x), formula, vectors, coefficients)

    def adjoint_product(self, y: Block, x: Block) -> None:
        self._run((y, self._transposed, x), _scale, (y, y, self.diagonal), {})

    def precondition(self, z: Block, r: Block) -> None:
        if self.is_preconditioned or z is not r:
            self.sweep(_scale, z, r, self.diagonal)

    def subtract(self, r: Block, length: Scalar, q: Block, z: Block) -> Sums:
        if z is r:
            return self._run(None, _subtract, (r, q), {"length": length}) * 2
        return self._run(None, _subtract_and_scale, (r, q, z, self.diagonal), {"length": length})

    def read(self, probes: Values, v: Block) -> Values:
        self._probes = self._probes or list(np.ascontiguousarray(probes)[..., None])
        return np.array([self.sweep(dot, probe, v)[0] for probe in self._probes])

    def basis(self, size: int) -> Basis:
        return _KernelBasis(self)

    def _run(
        self,
        product: tuple[Block, Storage, Block] | None,
        formula: Formula,
        vectors: tuple[Block | None, ...],
        coefficients: dict[str, Scalar],
    ) -> Sums:
        """Bind a sweep at its first use. It holds its vectors, so their identities stay theirs."""
        key = (formula, *map(id, vectors), *map(id, product or ()))
        if (bound := self._bound.get(key)) is None:
            require_lawful(formula, vectors, tuple(coefficients), product or ())
            after = product and Product(*product)
            bound = self._bound[key] = self._workspace.sweep(formula, *vectors, after=after)
        if (width := self._width) == 1:
            return bound(*coefficients.values())
        rows = (x.tolist() if type(x) is np.ndarray else [x] * width for x in coefficients.values())
        sums = bound(*itertools.chain(*rows))
        return sums and tuple(np.array(sums).reshape(-1, width))


def _normalise(v: Vector, Mv: Vector, w: Vector, m: Vector, *, scale: Scalar) -> Sums:
    v[:] = scale * w
    Mv[:] = m * v
    return ()


def _subtract_and_read(w: Vector, v: Vector, following: Vector, *, length: Scalar) -> Sums:
    w -= length * v
    return (inner(following, w),)


class _KernelBasis:
    """Modified Gram–Schmidt, at one sweep for each earlier vector. It grows as needed.

    ``_w`` is the vector in the making. These are the hottest sweeps of GMRES, so they stay bound.
    """

    def __init__(self, space: KernelSpace) -> None:
        self._w, self._vectors, self._removals = space.vector(None), list[Block](), list[Bound]()
        self._Mv = space.vector(None) if space.is_preconditioned else None

    def _keep(self, space: KernelSpace, j: int, length: float) -> None:
        if j == len(self._vectors):
            self._vectors.append(space.vector(None))
            if j:
                pair = self._vectors[-2:]
                self._removals.append(space._workspace.sweep(_subtract_and_read, self._w, *pair))
        v = self._vectors[j]
        Mv, scale = v if self._Mv is None else self._Mv, 1 / length if length else 0.0
        space.sweep(_normalise, v, Mv, self._w, space.diagonal, scale=scale)

    def restarted(self, space: KernelSpace, first: Values) -> Self:
        space.assign(self._w, first)
        self._keep(space, 0, 1.0)
        return self

    def extended(self, space: KernelSpace, j: int) -> tuple[Self, Values]:
        w, v = self._w, self._vectors[j]
        h = [*space.product(w, v if self._Mv is None else self._Mv, dot, self._vectors[0], w)]
        for remove in self._removals[:j]:
            h += remove(h[-1])
        length = math.sqrt(*space.sweep(_subtract, w, v, length=h[-1]))
        length = length if length > 16 * EPS * math.hypot(*h) else 0.0
        self._keep(space, j + 1, length)
        return self, np.array([*h, length])

    def vector(self, j: int) -> Block:
        return self._vectors[j]

    def combination(self, space: KernelSpace, y: Values) -> Values:
        self._w[:] = 0
        for v, coefficient in zip(self._vectors, y.tolist(), strict=False):
            space.sweep(_subtract, self._w, v, length=-coefficient)
        return space.values(self._w.copy() if space.diagonal is None else space.diagonal * self._w)
