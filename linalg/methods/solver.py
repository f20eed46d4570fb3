"""What every method shares: the loop that runs it, and what a run gives back."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.projection import Projection
from calsolve.linalg.pytree import Node, static
from calsolve.linalg.spaces.scalars import Scalar, any_column, where
from calsolve.linalg.spaces.space import Space, Vector
from calsolve.linalg.tracing import is_traced, map_arrays
from calsolve.linalg.vectors import Numbers, Values, norm

if TYPE_CHECKING:
    from calsolve.linalg.methods.binding import MethodSpec

Spec: TypeAlias = "MethodSpec"

Memory: TypeAlias = Any
"""What a monitor keeps between steps: any tuple of scalars, arrays and vectors."""
Findings: TypeAlias = Any
"""What a monitor reports: a record of arrays, with the columns along their last axis."""


class Restarts(NamedTuple):
    """The segments of a run after its first, along the first axis. The columns lie along the last.

    After so many ``steps`` in all, a segment ran the method from zero on a ``residual``, and added
    what it found to the iterate ``x``.
    """

    steps: Values
    x: Values
    residual: Values


class Run(Node):
    """What a run of a method gave. Apart from the vectors, each array has one value per column.

    Attributes:
        x: The iterate, shaped like b.
        residual: b − Ax, computed afresh and not by the method's recurrence.
        steps, flag: How many steps were taken, and the :class:`Flag` with which they ended.
        products: The products with A or Aᴴ that the steps and that residual took.
        findings: What the monitor found, if there was one.
        backend: The name of the space that it ran in. Files from before format 3 do not say.
        restarts: Where it started again, if it did and was not traced.
        is_resumed: Whether it went on after it had met its tolerance. If probes chose that step,
            the later iterates depend on them.
    """

    x: Values
    residual: Values
    residual_norm: Values
    x_norm: Values
    b_norm: Values
    steps: Values
    flag: Values
    products: Values
    findings: Findings = None
    backend: str | None = static(default=None)
    restarts: Restarts | None = None
    is_resumed: Scalar = None

    def followed_by(self, later: "Run", residual: Values) -> "Run":
        """The whole run, if a ``later`` one went on from this one by solving for ``residual``."""
        whole = later.replace(
            steps=self.steps + later.steps, products=self.products + later.products
        )
        if is_traced(whole):
            return whole
        joint = Restarts(np.asarray(self.steps)[None], self.x[None], residual[None])
        after = later.restarts and later.restarts._replace(steps=self.steps + later.restarts.steps)
        parts = filter(None, (self.restarts, joint, after))
        return whole.replace(restarts=map_arrays(lambda *x: np.concatenate(x), *parts))


class State(Protocol):
    """What the loop needs of a method's state: the iterate, its residual and that one's norm."""

    @property
    def x(self) -> Vector: ...
    @property
    def r(self) -> Vector: ...
    @property
    def size(self) -> Scalar: ...


class Progress(NamedTuple):
    """A run under way: the method's state, the monitor's record, and the counts of each column.

    ``alert`` is what :meth:`Stop.verdict` keeps between steps, and ``is_resumed`` is as in ``Run``.
    """

    state: Any
    record: Memory
    steps: Scalar
    flag: Scalar
    products: Scalar
    alert: Scalar = None
    is_resumed: Scalar = False


class Monitor(Node):
    """Folds each step of a method into a small record of its own, and reports on it at the end.

    It may read the method's state, as those of CG read its coefficients, but must not change it.
    """

    one_column: ClassVar[bool] = False
    """Whether it follows only one right-hand side at a time."""

    def start(self, iteration: "Iteration", state: Any) -> Memory:
        """The record before the first step."""
        return None

    def update(self, space: Space, record: Memory, state: Any, moved: Scalar) -> Memory:
        """The record after a step, which changed the columns that have ``moved``."""
        return record

    def error_bound(self, record: Memory) -> Scalar:
        """The reading for a :class:`Gauge` without probes, from a monitor that bounds the error."""
        raise NotImplementedError

    def finish(self, iteration: "Iteration", end: Progress) -> Progress:
        """The end of the run, with the findings as its ``record``. It may take further products."""
        return end

    def rescaled(self, findings: Findings, unit: Values) -> Findings:
        """The findings for a residual ``unit`` times as large. By default all grow with it."""
        return map_arrays(lambda leaf: unit * leaf, findings)


class Solver(Node):
    """A method for a matrix A and a preconditioner M. Subclasses define ``start`` and ``step``.

    It is a pytree, so that one compiled program serves all matrices of a shape.
    """

    name: ClassVar[str]
    accepts: ClassVar[tuple[str, ...]] = ("preconditioner",)
    """The options of ``MethodSpec`` that it uses. Any other is refused."""
    products_per_step: ClassVar[int] = 1
    is_projection: ClassVar[bool] = False
    """Whether it defines ``projection``, as the paper's priors need."""
    squares_products: ClassVar[bool] = False
    """Whether it takes the norm of a product with AM. ``run`` then keeps that in range."""

    A: Operator
    M: Operator | None = None
    adjoint: Operator | None = None
    """(AM)ᴴ, for a method that needs it."""
    monitor: Monitor | None = None

    @classmethod
    def build(cls, matrix: Matrix, M: Matrix | None, spec: Spec) -> Self:
        """Check that the method applies, and do the work that depends on the matrix alone.

        ``spec`` is the ``MethodSpec``, with its ``steps`` filled in.
        """
        return cls(matrix.operator, M.operator if M else None)

    def start(self, space: Space, r: Vector) -> Any:
        """The :class:`State` for solving Ax = r from x = 0. It may take ``r`` for its own."""
        raise NotImplementedError

    def step(self, space: Space, state: Any, active: Scalar) -> tuple[Any, Scalar]:
        """The next state, and ``Flag.RUNNING`` or the flag of a failure.

        The iterate must stay as it is in the columns that are not ``active``.
        """
        raise NotImplementedError

    def iterate(self, space: Space, r: Vector, stop: Stop) -> Progress:
        """Solve Ax = r from zero, where each column of r has a norm near 1."""
        iteration = Iteration(self, space, stop)
        end = iteration.run(iteration.start(r))
        return self.monitor.finish(iteration, end) if self.monitor else end

    def projection(self, matrix: Matrix, r: Values, steps: int) -> Projection:
        """The last projection that ``steps`` steps make, from the starting residual ``r``."""
        raise NotImplementedError

    @property
    def one_column(self) -> bool:
        """Whether it takes the right-hand sides one at a time."""
        return self.monitor is not None and self.monitor.one_column

    @property
    def has_iterates(self) -> bool:
        """Whether it has an iterate after every step, for a monitor to read."""
        return type(self).iterate is Solver.iterate

    @property
    def is_galerkin(self) -> bool:
        """Whether W = V."""
        return False

    @property
    def vectors(self) -> int:
        """About how many vectors of length n it holds."""
        return 8

    def cap(self, steps: int) -> int:
        """How many of ``steps`` steps the method can take."""
        return steps

    def dimension(self, steps: Numbers) -> Numbers:
        """m, the number of columns of V in that projection."""
        return steps

    def label(self, steps: int) -> str:
        """The name, with each option that changes the iterate after ``steps`` steps."""
        return self.name


class Iteration(NamedTuple):
    """The loop that runs a method's steps. It tracks finished columns, and feeds the monitor."""

    solver: Solver
    space: Space
    stop: Stop

    def start(self, r: Vector) -> Progress:
        solver, space, stop = self
        state = solver.start(space, r)
        record = solver.monitor.start(self, state) if solver.monitor else None
        flag, alert = self.verdict(0, state, record, stop.first_alert(state.size))
        return Progress(state, record, 0 * flag, flag, 0 * flag, alert)

    def step(self, old: Progress) -> Progress:
        solver, space, stop = self
        space.active = active = old.flag == Flag.RUNNING
        state, failure = solver.step(space, old.state, active)
        moved, record = active & (failure == Flag.RUNNING), old.record
        if solver.monitor:
            record = solver.monitor.update(space, record, state, moved)
        flag, alert = self.verdict(steps := old.steps + moved, state, record, old.alert)
        if stop.reporter and any_column(moved):
            self.report(steps, state, record)
        flag = where(active, where(flag == Flag.RUNNING, failure, flag), old.flag)
        products = old.products + active * solver.products_per_step
        return Progress(state, record, steps, flag, products, alert)

    def run(self, progress: Progress) -> Progress:
        """Step until every column has a flag, or the steps are used up."""
        steps = self.stop.steps

        def going(progress: Progress) -> Scalar:
            return any_column((progress.flag == Flag.RUNNING) & (progress.steps < steps))

        end = self.space.loop(going, self.step, progress)
        self.space.active = True
        return end

    def beyond(self, end: Progress) -> tuple["Iteration", Progress]:
        """The iteration and state with which a monitor takes further steps after a run's end.

        They have no tolerance, and their iterate starts at zero, so it holds only what those steps
        add.
        """
        stop = Stop(self.stop.steps, floor=self.stop.floor)
        flag = where(end.flag == Flag.TOLERANCE, Flag.RUNNING, end.flag)
        state = end.state._replace(x=self.space.zeros())
        return self._replace(stop=stop), end._replace(state=state, flag=flag)

    def verdict(
        self, steps: Scalar, state: State, record: Memory, alert: Scalar
    ) -> tuple[Scalar, Scalar]:
        """:meth:`Stop.verdict` on a state that holds its iterate and its residual."""
        _, space, stop = self
        return stop.verdict(
            space,
            steps,
            state.size,
            lambda: self._reading(state, record),
            lambda: stop.size_of(space.values(state.x)),
            alert,
        )

    def report(self, steps: Scalar, state: State, record: Memory) -> None:
        """:meth:`Stop.report` on such a state."""
        _, space, stop = self
        stop.report(
            steps, state.size, lambda: self._reading(state, record), lambda: space.values(state.x)
        )

    def _reading(self, state: State, record: Memory) -> Scalar:
        solver, space, stop = self
        if stop.gauge and stop.gauge.probes is not None:
            return space.scalar(norm(space.read(stop.gauge.probes, state.r)))
        assert solver.monitor is not None
        return solver.monitor.error_bound(record)
