"""GMRES, by the Arnoldi process, preconditioned on the right.

Its iterate exists only at the end of a cycle, so it has a loop of its own in place of ``step``.
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from calsolve.linalg.arnoldi import preconditioned, require_basis_fits, search_basis
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.solver import Iteration, Progress, Solver, Spec
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.monitors.features import ArnoldiSigns, before_last_quarter
from calsolve.linalg.operators.compiling import multiply
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.projection import Projection
from calsolve.linalg.pytree import static
from calsolve.linalg.spaces.scalars import Scalar, hypot, ratio, where
from calsolve.linalg.spaces.space import Basis, Space, Vector
from calsolve.linalg.tracing import xp
from calsolve.linalg.vectors import EPS, Numbers, Values, norm, orthonormalise


def default_size(n: int) -> int:
    """The steps between restarts when there is no set number: a basis of about 256 MB."""
    return min(max(2**25 // n, 30), 500, n)


class Cycle(NamedTuple):
    """The Arnoldi process after ``j`` steps, with its Hessenberg matrix H factored by rotations.

    Attributes:
        rotations: The unitary Q for which QH is triangular. Its first column is Qe₁.
        columns: The columns of that triangle, one in each row.
        cosines: The absolute cosine of each rotation.
        left: The least residual's norm, as a share of the cycle's first.
        readings: What the probes see of that residual, scaled to length 1.
        met, alert: Whether its recurrence meets the tolerances, and the alert of ``Progress``.
    """

    basis: Basis
    rotations: Values
    columns: Values
    cosines: Values
    left: Scalar
    readings: Scalar
    j: Scalar
    going: Scalar
    met: Scalar
    alert: Scalar


class GMRESState(NamedTuple):
    """GMRES between two cycles. The residual is the true one."""

    x: Vector
    r: Vector
    size: Scalar


class GMRES(Solver):
    """V = M K_m(AM, r₀) and W = AV. It restarts after ``size`` steps.

    With any monitor, it reports :class:`ArnoldiSigns` of its last cycle.
    """

    name: ClassVar[str] = "gmres"
    accepts: ClassVar[tuple[str, ...]] = ("preconditioner", "restart")
    is_projection: ClassVar[bool] = True
    minimises_residual: ClassVar[bool] = True
    """Whether it minimises the residual. FOM makes it orthogonal to the basis instead."""

    size: int = static(default=1)

    @classmethod
    def build(cls, matrix: Matrix, M: Matrix | None, spec: Spec) -> Self:
        steps = spec.steps or 1
        size = spec.restart or (default_size(matrix.n) if spec.has_tolerance else steps)
        size = min(size, steps, matrix.n)
        require_basis_fits(matrix.n, size, "Take fewer steps, or pass a smaller restart.")
        return cls(matrix.operator, M.operator if M else None, size=size)

    def iterate(self, space: Space, r: Vector, stop: Stop) -> Progress:
        b, basis = space.values(space.copy(r)), space.basis(self.size)

        verdict = Iteration(self, space, stop).verdict

        def restart(old: Progress) -> Progress:
            x, r, size = old.state
            first = space.values(r) * ratio(1.0, size, size > 0)
            cycle = self._cycle(space, basis.restarted(space, first), old, stop)
            y = self._coefficients(space, cycle, cycle.j)
            new_x = space.values(x) + size * cycle.basis.combination(space, y)
            space.assign(r, b - space.times(new_x))
            new_size, steps = space.scalar(norm(space.values(r))), old.steps + cycle.j

            # Restarting pays only while each cycle gains something.
            enough = 1 - where(steps < stop.steps, 1e-3, 1e-12)
            may_grow = where(self.minimises_residual, False, cycle.going)
            stalled = (cycle.left > enough) | where(may_grow, False, new_size > enough * size)
            keep = new_size <= size if self.minimises_residual else new_size < np.inf
            space.assign(x, where(keep, new_x, space.values(x)))
            flag, alert = verdict(steps, state := GMRESState(x, r, new_size), None, cycle.alert)
            flag = where((flag == Flag.RUNNING) & stalled, Flag.STAGNATED, flag)
            signs = self._signs(space, cycle, y, size) if self.monitor else None
            products = old.products + cycle.j + 1
            goes_on = (flag == Flag.RUNNING) & (steps < stop.steps)
            is_resumed = old.is_resumed | (cycle.met & goes_on)
            return Progress(state, signs, steps, flag, products, alert, is_resumed)

        def going(progress: Progress) -> Scalar:
            return (progress.flag == Flag.RUNNING) & (progress.steps < stop.steps)

        size = space.scalar(norm(b))
        signs = ArnoldiSigns(size, 0 * size) if self.monitor else None
        flag, alert = verdict(
            0, state := GMRESState(space.zeros(), r, size), None, stop.first_alert(size)
        )
        start = Progress(state, signs, 0 * flag, flag, 0 * flag, alert)
        return space.loop(going, restart, start, -(-(space.recorded or 0) // self.size))

    def _cycle(self, space: Space, basis: Basis, before: Progress, stop: Stop) -> Cycle:
        """The Arnoldi steps from one restart to the next."""
        (x, _, size), steps = before.state, stop.steps - before.steps
        m, dtype = self.size, space.values(basis.vector(0)).dtype

        def step(old: Cycle) -> Cycle:
            j, (basis, h) = old.j, old.basis.extended(space, old.j)
            column, below = old.rotations[:, : len(h)] @ h, space.scalar(h[j + 1].real)
            diagonal = space.scalar(column[j])
            pivot = hypot(abs(diagonal), below)
            regular = pivot > 16 * EPS * space.scalar(xp.abs(h).max())  # or A is singular here
            cos, sin = ratio(diagonal, pivot, regular), ratio(below, pivot, regular)

            row = old.rotations[j]
            upper, lower = (
                space.put(cos.conjugate() * row, j + 1, sin),
                space.put(-sin * row, j + 1, cos),
            )
            rotations = space.put(space.put(old.rotations, j, upper), j + 1, lower)
            left = where(regular, sin * old.left, old.left)
            newest = _read(space, stop, basis.vector(j + 1))
            readings = cos.conjugate() * newest - sin * old.readings

            if self.minimises_residual:
                residual, direction = size * left, readings
            else:  # FOM's residual is longer, and lies along the newest vector
                residual, direction = ratio(size * left, abs(cos), cos != 0), newest
            columns = space.put(old.columns, j, space.put(column, j, pivot))
            cosines = space.put(old.cosines, j, abs(cos))
            new = Cycle(
                basis, rotations, columns, cosines, left, readings, j + regular, True, False, None
            )

            def reading() -> Scalar:
                return residual * space.scalar(norm(direction))

            def iterate() -> Values:
                y = self._coefficients(space, new, new.j)
                values: Values = space.values(x) + size * basis.combination(space, y)
                return values

            taken = before.steps + new.j
            flag, alert = stop.verdict(
                space, taken, residual, reading, lambda: stop.size_of(iterate()), old.alert
            )
            if stop.reporter and regular:
                stop.report(taken, residual, reading, iterate)
            unmet = ((flag != Flag.TOLERANCE) & (flag != Flag.SOLVED)) | (cos == 0)
            met = (flag == Flag.TOLERANCE) & (cos != 0)
            return new._replace(going=regular & (below > 0) & unmet, met=met, alert=alert)

        rotations, columns = np.zeros((m + 1, m + 1), dtype), np.zeros((m, m + 1), dtype)
        rotations[0, 0] = 1
        readings = _read(space, stop, basis.vector(0))
        start = Cycle(
            basis, rotations, columns, np.zeros(m), 1.0, readings, 0, True, False, before.alert
        )
        return space.loop(lambda c: c.going & (c.j < m) & (c.j < steps), step, start, m)

    def _coefficients(self, space: Space, cycle: Cycle, j: Scalar) -> Values:
        """The y of the iterate after j steps of a cycle, for a first residual of norm 1."""
        used = space.extent(j, self.size)
        target, triangle = cycle.rotations[:used, 0], cycle.columns[:used, :used].T
        if not self.minimises_residual and used:  # this undoes the last rotation
            cos, is_last = cycle.cosines[j - 1], np.arange(used) == j - 1
            target = target * xp.where(is_last, ratio(1.0, cos * cos, cos > 0), 1.0)

        def substitute(carry: tuple[Scalar, Values]) -> tuple[Scalar, Values]:
            i, y = carry
            return i - 1, space.put(y, i, (target[i] - triangle[i] @ y) / triangle[i, i])

        return space.loop(lambda carry: carry[0] >= 0, substitute, (j - 1, 0 * target), used)[1]

    def _signs(self, space: Space, cycle: Cycle, y: Values, size: Scalar) -> ArnoldiSigns:
        early = space.scalar(before_last_quarter(cycle.j))
        earlier = self._coefficients(space, cycle, early)
        left = norm(cycle.rotations[:, 0] * (np.arange(self.size + 1) >= early))
        if not self.minimises_residual:
            cos = where(early > 0, cycle.cosines[early - 1], 1.0)
            left = ratio(left, cos, cos > 0)
        moved = cycle.basis.combination(space, y - xp.pad(earlier, (0, len(y) - len(earlier))))
        return ArnoldiSigns(size * left, size * norm(moved))

    def projection(self, matrix: Matrix, r: Values, steps: int) -> Projection:
        m = int(self.dimension(steps))
        if steps > m:
            r = run(self, r, None, Stop(steps - m), recorded=steps - m).residual
        V = search_basis(self.A, self.M, r, m=m)
        return Projection(matrix, V, self.test_basis(V, r), padded=True)

    def test_basis(self, V: Values, r: Values) -> Values:
        """W, given V and the residual that starts the cycle."""
        return orthonormalise(multiply(self.A, V))

    @property
    def one_column(self) -> bool:
        return True

    @property
    def vectors(self) -> int:
        return self.size + 4

    def dimension(self, steps: Numbers) -> Numbers:
        return ((steps - 1) % self.size + 1) * (steps > 0)

    def restarts(self, steps: int) -> bool:
        """Whether a run of this many steps has more than one cycle."""
        return self.size < min(steps, self.A.shape[0])

    def label(self, steps: int) -> str:
        return f"{self.name}(restart={self.size})" if self.restarts(steps) else self.name


def _read(space: Space, stop: Stop, v: Vector) -> Scalar:
    """What the probes see of a vector, or 0 if there are none."""
    probes = stop.gauge.probes if stop.gauge else None
    return 0.0 if probes is None else space.read(probes, v)


class FOM(GMRES):
    """W = K_m(AM, r₀) and V = MW. For a positive definite A it is CG with a stored basis."""

    name: ClassVar[str] = "fom"
    minimises_residual: ClassVar[bool] = False

    def test_basis(self, V: Values, r: Values) -> Values:
        if self.M is None:
            return V
        return search_basis(preconditioned(self.A, self.M), None, r, m=V.shape[1])

    @property
    def is_galerkin(self) -> bool:
        return self.M is None
