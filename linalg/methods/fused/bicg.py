"""BiCG in three sweeps a step."""

import math

from calsolve.linalg.kernels.code import Value
from calsolve.linalg.kernels.sweeps import Lanes, Sums
from calsolve.linalg.kernels.workspace import Block, Product
from calsolve.linalg.methods.bicg import BiCG
from calsolve.linalg.methods.fused.columns import (
    End,
    Limits,
    Recurrence,
    System,
    correction,
    in_step,
    inner,
    inner_with_scale,
)
from calsolve.linalg.methods.shadow import is_lost
from calsolve.linalg.methods.solver import Correction, Flag
from calsolve.linalg.vectors import EPS


def _residuals(r: Lanes, shadow: Lanes, Ap: Lanes, back: Lanes, m: Value, *, gamma: Value) -> Sums:
    r -= gamma * Ap
    shadow -= gamma * m * back
    return r * r, shadow * r


def _directions(
    x: Lanes,
    p: Lanes,
    Mp: Lanes,
    shadow_p: Lanes,
    r: Lanes,
    shadow: Lanes,
    m: Value,
    *,
    gamma: Value,
    delta: Value,
) -> Sums:
    x += gamma * Mp
    p[:] = r + delta * p
    Mp[:] = m * p
    shadow_p[:] = shadow + delta * shadow_p
    return ()


def iterate(solver: BiCG, system: System, r: Block) -> Correction:
    space, m, read = system.space, system.m, system.reader(r)
    x, Ap, back = space.vector(), space.vector(None), space.vector(None)
    p, shadow, shadow_p = (space.vector(r) for _ in range(3))
    Mp, transposed = system.preconditioned(p), Product(back, system.transposed, shadow_p)
    start = space.sweep(inner, r, r)
    product = space.sweep(inner_with_scale, shadow_p, Ap, after=Product(Ap, system.A, Mp))
    residuals = space.sweep(_residuals, r, shadow, Ap, back, m, after=transposed)
    directions = space.sweep(_directions, x, p, Mp, shadow_p, r, shadow, m)

    def column(index: int, limits: Limits) -> Recurrence:
        (rho,) = yield start, ()
        steps, flag, renewed = 0, limits.flag(math.sqrt(rho), read), False
        while not flag and steps < limits.steps:
            curvature, scale = yield product, ()
            moves = abs(curvature) > EPS * scale and rho != 0
            if renewed and not moves:
                return End(steps + 1, Flag.BREAKDOWN)
            gamma = rho / curvature if moves else 0.0
            rr, new = yield residuals, (gamma,)
            yield directions, (gamma, new / rho if moves else 0.0)
            renewed = not moves or bool(is_lost(new, abs(rho)))
            rho = system.start_again(index, r, p, Mp, shadow, shadow_p) if renewed else new
            steps, flag = steps + 1, limits.flag(math.sqrt(rr), read)
        return End(steps, flag)

    columns = [column(*pair) for pair in enumerate(system.limits)]
    return correction(x, in_step(columns, space.width), 2)
