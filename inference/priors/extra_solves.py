"""What the calibrations that learn from example solves share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, overload

from calsolve.inference.core.calibration import Calibration, identity
from calsolve.inference.core.examples import Example, Examples
from calsolve.inference.core.plan import Plan
from calsolve.inference.core.solved import Solved
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.stop import Flag
from calsolve.linalg.tracing import refuted, xp
from calsolve.linalg.vectors import Numbers, Values, energy_norm

Visitor = Callable[[Example], object]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ExtraSolves(Calibration):
    """The errors of k solves like the user's. ``norms`` holds the size of each.

    If the prior has no closed form, ``draws`` holds NUTS's predictions of a new error's size.
    """

    per_method: ClassVar[bool] = True
    assumption: ClassVar[str] = "the solution is drawn like the calibration solutions"
    default_k: ClassVar[int] = 1
    least_k: ClassVar[int] = 1

    norms: Values
    draws: Values | None = None

    @classmethod
    def learn(cls, method: Method, steps: int, plan: Plan) -> Self:
        return cls.learn_from(Examples.of(method, steps, plan, cls.default_k), plan)

    @classmethod
    def observe(cls, examples: Examples, plan: Plan, visit: Visitor = id) -> dict[str, Any]:
        """Go through the examples once, showing each to ``visit``. Returns the common fields."""
        norms, sound = [], True
        products: Numbers = 0
        for example in examples.solve():
            visit(example)
            solved, error, run = example.solved, example.error, example.solved.run
            measure = plan.norm.on(solved.method.matrix)
            size = (
                energy_norm(error, run.residual) if measure.name == "energy" else measure.of(error)
            )
            norms.append(xp.atleast_1d(size))
            products = products + run.products.sum() + example.products
            sound = sound and not refuted((run.flag <= Flag.STAGNATED) & (size > 0))
        if (k := sum(map(len, norms))) < cls.least_k:
            raise ValueError(f"{cls.name!r} needs k of at least {cls.least_k}, but k = {k}.")
        method, M = solved.method, solved.method.preconditioner
        tied = {**identity(method.matrix), "preconditioner": None if M is None else M.fingerprint}
        problem = (
            "A calibration solve broke down or had no error at all, so it says nothing about the "
            "scale. Use calibration='probes'."
        )
        return {
            **({"fingerprint": None} if examples.varied else tied),
            "norm_spec": plan.norm,
            "seed": plan.seed,
            "k": k,
            "method": method.label(solved.cap, gain=not examples.varied),
            "spec": method.as_data(solved.cap, examples.varied),
            "steps": solved.cap,
            "products": products,
            "problem": None if sound else problem,
            "norms": xp.concatenate(norms),
        }


@overload
def per_column(value: Values, solved: Solved) -> Values: ...
@overload
def per_column(value: float, solved: Solved) -> Numbers: ...
def per_column(value: Numbers, solved: Solved) -> Numbers:
    """``value`` repeated along a last axis, once for each right-hand side of a block."""
    if solved.b.ndim == 1:
        return value
    return xp.repeat(xp.asarray(value)[..., None], solved.b.shape[1], axis=-1)
