"""Running one recurrence for each column of a block, in step, so that they share their sweeps."""

import itertools
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from calsolve.linalg.kernels.code import Value
from calsolve.linalg.kernels.storage import Storage
from calsolve.linalg.kernels.sweeps import Lanes, Sums
from calsolve.linalg.kernels.workspace import Block, Bound, Workspace
from calsolve.linalg.methods.shadow import new_shadow
from calsolve.linalg.methods.solver import DIVERGED, Correction, Flag
from calsolve.linalg.vectors import EPS

Reader: TypeAlias = Callable[[], Sequence[float]]


class Limits(NamedTuple):
    """:class:`Stop`, for one column. ``reference`` is ‖b‖."""

    steps: int
    residual: float | None
    seen: float | None
    reference: float

    def flag(self, size: float, read: Reader = tuple) -> Flag:
        """The flag for a residual of norm ``size``. Probes are read only if they can decide."""
        if self.residual is None:
            met = self.seen is not None and math.hypot(*read()) <= self.seen
        else:
            met = size <= self.residual and (self.seen is None or math.hypot(*read()) <= self.seen)
        if met:
            return Flag.TOLERANCE
        if size <= 2 * EPS * self.reference:
            return Flag.SOLVED
        return Flag.RUNNING if size < DIVERGED else Flag.BREAKDOWN


class System(NamedTuple):
    """What a recurrence works with. ``m`` is the preconditioner's diagonal, shaped (n, 1).

    ``limits`` has an entry for each column in use. With ``probes`` there is only one.
    """

    space: Workspace
    A: Storage
    transposed: Storage
    m: Block | None
    probes: list[Block]
    limits: list[Limits]

    def reader(self, r: Block) -> Reader:
        """A function that gives what the probes see of ``r``, as it then is."""
        dots = [self.space.sweep(inner, probe, r) for probe in self.probes]
        return lambda: [dot()[0] for dot in dots]

    def preconditioned(self, v: Block) -> Block:
        """A home for Mv, which without a preconditioner is ``v`` itself."""
        return v if self.m is None else self.space.vector(self.m * v)

    def start_again(self, column: int, r: Block, p: Block, Mp: Block, *shadows: Block) -> float:
        """Give one column of BiCG or BiCGStab a new shadow residual. Returns its product with r."""
        p[:, column] = r[:, column]
        Mp[:, column] = p[:, column] * (1.0 if self.m is None else self.m[:, 0])
        for shadow in shadows:
            shadow[:, column] = new_shadow(r[:, column])
        return float(np.einsum("i,i", shadows[0][:, column], r[:, column]))


def inner(u: Lanes, v: Lanes) -> Sums:
    return (u * v,)


def inner_with_scale(u: Lanes, v: Lanes) -> Sums:
    return u * v, abs(u * v)


def squares(r: Lanes, m: Value) -> Sums:
    return r * r, m * r * r


class End(NamedTuple):
    steps: int
    flag: Flag


Recurrence: TypeAlias = Generator[tuple[Bound, tuple[float, ...]], Any, End]
"""Yields a sweep with its coefficients, and is sent that sweep's sums."""


def in_step(recurrences: list[Recurrence], width: int) -> list[End]:
    """Run recurrences that ask for the same sweeps in the same order, until each has ended.

    A column that has ended gets zeros for its coefficients, which must leave its x as it is.
    """
    if width == 1:
        return [_alone(recurrences[0])]
    running, ends, sums = dict(enumerate(recurrences)), {}, None
    while True:
        asked = {}
        for column, recurrence in list(running.items()):
            try:
                sweep, asked[column] = recurrence.send(sums and sums[column::width])
            except StopIteration as stopped:
                ends[column] = stopped.value
                del running[column]
        if not running:
            return [ends[column] for column in sorted(ends)]
        idle = (0.0,) * sweep.coefficients
        rows = [asked.get(column, idle) for column in range(width)]
        sums = sweep(*itertools.chain(*zip(*rows, strict=True)))


def _alone(recurrence: Recurrence) -> End:
    sums, send = None, recurrence.send
    try:
        while True:
            sweep, coefficients = send(sums)
            sums = sweep(*coefficients)
    except StopIteration as stopped:
        end: End = stopped.value
        return end


def per_column(values: Sequence[Any], width: int) -> Any:
    """An array with a last axis for the columns, and zeros in those that are not in use."""
    array = np.array(values)
    spare = np.zeros((width - len(array), *array.shape[1:]), array.dtype)
    return np.moveaxis(np.concatenate([array, spare]), 0, -1)


def correction(x: Block, ends: list[End], products_per_step: int = 1) -> Correction:
    steps, flags = per_column(ends, x.shape[1])
    return Correction(x, steps, flags, products_per_step * steps)
