"""What the calibrations that learn from example solves share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, overload

from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.examples import Example, Examples
from calsolve.inference.core.options import Options
from calsolve.inference.core.scope import Scope
from calsolve.inference.core.solved import Solved
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.tracing import refuted, xp
from calsolve.linalg.vectors import Mask, Numbers, Values, energy_norm

Visitor = Callable[[Example], object]

UNLIKE = 10
"""A residual this many times the largest of the examples' shows that a solve is not like them."""
_UNLIKE = (
    "The interval is probably far too low: the residual is {:.2g}, and the examples' were at most "
    "{:.2g}. They take x* − x0 to be white noise of size 1, unless you pass solutions like yours. "
    "Pass those, or use 'probes'."
)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FromExamples(Calibration):
    """A calibration that is learnt from k solves like the user's, once their length is known.

    Attributes:
        norms: The size of the error of each example.
        largest_residual: The largest norm of their residuals. Files before format 4 have none.
        draws: If the prior has no closed form, NUTS's predictions of a new error's size.
        spec: The choices behind the label ``method``, which a later solve takes as its defaults.
    """

    assumption: ClassVar[str] = "the solution is drawn like the calibration solutions"
    default_k: ClassVar[int] = 1
    least_k: ClassVar[int] = 1

    norms: Values
    largest_residual: Numbers | None = None
    draws: Values | None = None
    spec: MethodSpec | None = None

    @classmethod
    def learn(cls, method: Method, options: Options) -> Self:
        return cls.learn_from(Examples.of(method, options, cls.default_k), options)

    @classmethod
    def learn_from(cls, examples: Examples, options: Options) -> Self:
        """Calibrate on solves whose errors are known."""
        raise NotImplementedError

    @classmethod
    def observe(cls, examples: Examples, options: Options, visit: Visitor = id) -> dict[str, Any]:
        """Go through the examples once, showing each to ``visit``. Returns the common fields."""
        norms = []
        residuals = []
        sound = True
        products: Numbers = 0
        for example in examples.solve():
            visit(example)
            solved, error, run = example.solved, example.error, example.solved.run
            measure = options.norm.on(solved.method.matrix)
            size = (
                energy_norm(error, run.residual) if measure.name == "energy" else measure.of(error)
            )
            norms.append(xp.atleast_1d(size))
            residuals.append(xp.atleast_1d(run.residual_norm))
            products = products + run.products.sum() + example.products
            sound = sound and not refuted((run.flag <= Flag.STAGNATED) & (size > 0))
        if (k := sum(map(len, norms))) < cls.least_k:
            raise ValueError(f"{cls.name!r} needs k of at least {cls.least_k}, but k = {k}.")
        method = solved.method
        scope = Scope.of(method.matrix)
        if examples.varied:
            scope = Scope(nullspace=scope.nullspace, is_family=True)
        elif method.preconditioner:
            scope = scope._replace(preconditioner=method.preconditioner.fingerprint, leeway=1e-4)
        problem = (
            "A calibration solve broke down or had no error at all, so it says nothing about the "
            "scale. Use calibration='probes'."
        )
        return {
            "scope": scope,
            "norm_spec": options.norm,
            "seed": options.seed,
            "k": k,
            "method": method.label(solved.cap, gain=not examples.varied),
            "spec": method.as_data(solved.cap, examples.varied),
            "steps": solved.cap,
            "products": products,
            "problem": None if sound else problem,
            "norms": xp.concatenate(norms),
            "largest_residual": xp.concatenate(residuals).max(),
        }

    def require_solve(self, method: Method, steps: int) -> Mask:
        """Refuse another method, number of steps or preconditioner than those of the examples."""
        label = method.label(steps, gain=not self.scope.is_family)
        if (label, steps) != (self.method, self.steps):
            raise ValueError(
                f"This {self.name!r} calibration is for {self.steps} steps of {self.method}, but "
                f"the solve takes {steps} steps of {label}. Pass solve what you passed calibrate, "
                "calibrate for this solve, or use 'probes', which serves any."
            )
        return self.require_preconditioner(method.preconditioner)

    def remarks_on(self, solved: Solved) -> tuple[str, ...]:
        """A warning if the residual shows that this solve's error is beyond the examples'."""
        largest = self.largest_residual
        if largest is None or not refuted(solved.run.residual_norm <= UNLIKE * largest):
            return ()
        return (_UNLIKE.format(float(xp.max(solved.run.residual_norm)), float(largest)),)

    def add_features(self, solved: Solved, A: object) -> Solved:
        """The solve with the user's own features, if any. ``A`` is as the user gave it."""
        return solved


@overload
def per_column(value: Values, solved: Solved) -> Values: ...
@overload
def per_column(value: float, solved: Solved) -> Numbers: ...
def per_column(value: Numbers, solved: Solved) -> Numbers:
    """``value`` repeated along a last axis, once for each right-hand side of a block."""
    if solved.b.ndim == 1:
        return value
    return xp.repeat(xp.asarray(value)[..., None], solved.b.shape[1], axis=-1)
