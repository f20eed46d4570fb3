"""BiCGStab in five sweeps a step."""

import math

from calsolve.linalg.kernels.code import Value
from calsolve.linalg.kernels.sweeps import Lanes, Sums
from calsolve.linalg.kernels.workspace import Block, Product
from calsolve.linalg.methods.bicgstab import BiCGStab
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


def _first_half(r: Lanes, Mr: Lanes, v: Lanes, m: Value, *, alpha: Value) -> Sums:
    r -= alpha * v
    Mr[:] = m * r
    return (r * r,)


def _fit(t: Lanes, r: Lanes) -> Sums:
    return t * r, t * t


def _second_half(
    x: Lanes, r: Lanes, Mp: Lanes, Mr: Lanes, t: Lanes, shadow: Lanes, *, alpha: Value, omega: Value
) -> Sums:
    x += alpha * Mp + omega * Mr
    r -= omega * t
    return r * r, shadow * r


def _direction(
    p: Lanes, Mp: Lanes, r: Lanes, v: Lanes, m: Value, *, beta: Value, omega: Value
) -> Sums:
    p[:] = r + beta * (p - omega * v)
    Mp[:] = m * p
    return ()


def iterate(solver: BiCGStab, system: System, r: Block) -> Correction:
    space, m, read = system.space, system.m, system.reader(r)
    x, v, t = space.vector(), space.vector(None), space.vector(None)
    p, shadow = space.vector(r), space.vector(r)
    Mp, Mr = system.preconditioned(p), system.preconditioned(r)
    start = space.sweep(inner, r, r)
    product = space.sweep(inner_with_scale, shadow, v, after=Product(v, system.A, Mp))
    first_half = space.sweep(_first_half, r, Mr, v, m)
    fit = space.sweep(_fit, t, r, after=Product(t, system.A, Mr))
    second_half = space.sweep(_second_half, x, r, Mp, Mr, t, shadow)
    direction = space.sweep(_direction, p, Mp, r, v, m)

    def column(index: int, limits: Limits) -> Recurrence:
        (rho,) = yield start, ()
        steps, flag, renewed = 0, limits.flag(math.sqrt(rho), read), False
        while not flag and steps < limits.steps:
            curvature, scale = yield product, ()
            moves = abs(curvature) > EPS**2 * scale and rho != 0
            if renewed and not moves:
                return End(steps + 1, Flag.BREAKDOWN)
            alpha = rho / curvature if moves else 0.0
            (rr,) = yield first_half, (alpha,)
            enough = limits.flag(math.sqrt(rr), read)
            tr, tt = yield fit, ()
            omega = tr / tt if moves and tt > 0 and not enough else 0.0
            rr, new = yield second_half, (alpha, omega)
            steps, flag = steps + 1, limits.flag(math.sqrt(rr), read)
            if flag or (moves and not omega):
                return End(steps, flag or Flag.BREAKDOWN)
            yield direction, (new / rho * (alpha / omega) if moves else 0.0, omega)
            renewed = not moves or bool(is_lost(new, abs(rho)))
            rho = system.start_again(index, r, p, Mp, shadow) if renewed else new
        return End(steps, flag)

    columns = [column(*pair) for pair in enumerate(system.limits)]
    return correction(x, in_step(columns, space.width), 2)
