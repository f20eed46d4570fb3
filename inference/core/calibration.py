"""The base class of the calibrations, with the questions that a solve asks of each."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from calsolve.inference.core import directions
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.options import FeatureFunction, Options, Prior
from calsolve.inference.core.scope import Scope
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread
from calsolve.inference.progress import doing
from calsolve.inference.seeds import Seed
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.methods.stop import Gauge
from calsolve.linalg.norm_spec import EUCLIDEAN, NormSpec
from calsolve.linalg.operators.fingerprint import Fingerprint
from calsolve.linalg.operators.matrix import Matrix, Tally
from calsolve.linalg.tracing import concrete_unless, is_traced, refuted
from calsolve.linalg.types import VectorFunction
from calsolve.linalg.vectors import Mask, Numbers, Values

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from calsolve.models import Experiment


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration:
    """What :func:`calsolve.calibrate` learns once, for any number of solves.

    Attributes:
        name: The statistical model.
        k: The number of extra solves, probes or steps.
        method, steps: The solve that it serves, or ``None`` if it serves any.
        products: The products with A or Aᵀ that it cost.
        problem: Why it gives no error bar, or ``None`` if it does.
    """

    assumption: ClassVar[str]
    """What must hold for the intervals to cover."""
    accepts: ClassVar[tuple[str, ...]]
    """The ``PriorOptions`` that it uses."""
    other_norms: ClassVar[tuple[str, ...]] = ()
    """The names of the norms that it serves if asked, besides its default one."""
    default_k: ClassVar[int] = 0
    needs_sampler: ClassVar[bool] = False
    """Whether it has no closed form, so that learning it runs NUTS."""
    needs_definite: ClassVar[bool] = False
    """Whether it needs A to be positive definite."""
    serves_any_iterate: ClassVar[bool] = False
    """Whether it reads the true residual alone, and so holds however x was found."""
    sees_rounding: ClassVar[bool] = False
    """Whether its bar also holds for a system that is solved to rounding level."""
    has_complex_form: ClassVar[bool] = False
    """Whether its law is known for a complex error."""
    can_stop: ClassVar[bool] = False
    """Whether it bounds the error at every step, so that a solve can stop on the error."""
    stopping_note: ClassVar[str | None] = None
    """What stopping on the error costs its guarantee, if anything."""

    name: str = ""
    norm_spec: NormSpec = EUCLIDEAN
    scope: Scope
    seed: Seed
    k: int = 0
    method: str | None = None
    steps: int | None = None
    products: Numbers = 0
    problem: str | None = None

    @property
    def norm(self) -> str:
        """The norm of its error bars: "euclidean", "energy", "weighted" or "outputs"."""
        return self.norm_spec.name

    @property
    def fingerprint(self) -> Fingerprint | None:
        """The fingerprint of its matrix, if it is tied to one."""
        return self.scope.matrix

    @property
    def preconditioner(self) -> Fingerprint | None:
        """The fingerprint of its preconditioner, if it is tied to one."""
        return self.scope.preconditioner

    @property
    def nullspace(self) -> Values | None:
        """An orthonormal basis of the null space that it was made with."""
        return self.scope.nullspace

    # The model

    @staticmethod
    def model(data: "Experiment", options: Options) -> None:
        """The NumPyro model, for a calibration that has one."""
        raise NotImplementedError

    @staticmethod
    def closed_form(data: "Experiment", options: Options) -> dict[str, Any]:
        """The posterior law of each latent site for which that is known."""
        return {}

    @staticmethod
    def guide(data: "Experiment", options: Options) -> None:
        """The joint posterior as a NumPyro guide, for a model with several latent sites."""
        raise NotImplementedError

    @classmethod
    def has_model(cls) -> bool:
        """Whether a NumPyro model stands behind it. A mere bound has none."""
        return cls.model is not Calibration.model

    # Learning

    @classmethod
    def serves(cls, norm: NormSpec) -> bool:
        """Whether it can be learnt for this norm."""
        return norm.name in (cls.norm_spec.name, *cls.other_norms)

    @classmethod
    def require_complex_form(cls, is_complex: bool) -> None:
        """Refuse a complex system, if this model knows only real errors."""
        if is_complex and not cls.has_complex_form:
            raise TypeError(
                f"The system is complex, and the calibration {cls.name!r} has no complex form. Use "
                "'probes', or for a Hermitian positive definite A, 'radau' or 'adaptive'."
            )

    @classmethod
    def prepare(cls, method: Method, k: int | None) -> Method:
        """Refuse a method that this model does not fit, or adapt it, before it runs."""
        return method

    @classmethod
    def learn(cls, method: Method, options: Options) -> Self:
        """Calibrate for a bound method."""
        raise NotImplementedError

    @classmethod
    def learn_and_count(cls, method: Method, options: Options) -> Self:
        """:meth:`learn` at once, even inside ``jit``, and record the products that it takes."""
        with Tally() as tally, doing("calibrating"), concrete_unless(method.solver, options.arrays):
            learnt = cls.learn(method, options)
        return learnt if is_traced(learnt.products) else replace(learnt, products=tally.products)

    # Serving a solve

    def require_matrix(self, matrix: Matrix) -> Mask:
        """Refuse a matrix outside its scope. For a traced one, return whether it is inside."""
        same = self.scope.has_matrix(matrix)
        if not (refuted(same) or self.scope.is_hashed(matrix)):
            same = same & self.tolerates(matrix)
        if refuted(same):
            raise ValueError(
                "This calibration was made for another matrix, or A has changed since. "
                "Call calibrate with this matrix."
            )
        return same

    def tolerates(self, matrix: Matrix) -> Mask:
        """Whether its guarantee survives a change in A that is too small to show in any row."""
        return True

    def require_preconditioner(self, M: Matrix | None) -> Mask:
        """Refuse a preconditioner that is outside its scope."""
        if refuted(same := self.scope.has_preconditioner(M)):
            made = "no" if self.scope.preconditioner is None else "a" if M is None else "another"
            raise ValueError(
                f"This {self.name!r} calibration was made with {made} preconditioner, and serves "
                "no other. Pass the same to calibrate and to solve. For an operator, 'jacobi' "
                "becomes a diagonal matrix of your own."
            )
        return same

    def error_bar(self, solved: Solved) -> ErrorBar:
        """The law of the error's norm for each column."""
        raise NotImplementedError

    def spread(self, solved: Solved) -> Spread:
        """The law of the error's direction, for one column. By default, learnt from the solve."""
        return directions.without_probes(solved)

    @property
    def guaranteed(self) -> bool:
        """Whether the intervals have at least their stated coverage for every b."""
        return False

    @property
    def notes(self) -> tuple[str, ...]:
        """What each of its error bars rests on."""
        if self.guaranteed:
            return ()
        return (f"No guarantee: {self.name!r} assumes that {self.assumption}.",)

    @property
    def remark(self) -> str | None:
        """A caveat on its guarantee, which a printed posterior shows after the notes."""
        return None

    def quantity(self, solved: Solved, bar: ErrorBar) -> "Distribution":
        """The law of the user's quantity of interest."""
        raise ValueError(
            "This calibration has no quantity. Pass one to calibrate(family, 'regression', "
            "quantity=...), or use post.propagate for draws."
        )

    def with_quantity(self, function: VectorFunction) -> Self:
        """A loaded calibration, given its quantity again."""
        raise ValueError(f"This {self.name!r} calibration was made with no quantity. Leave it out.")

    def with_features(self, function: FeatureFunction) -> Self:
        """A loaded calibration, given the user's ``features`` again."""
        raise ValueError(f"This {self.name!r} calibration was made with no features. Leave it out.")

    def with_model(self, model: Prior) -> Self:
        """A loaded calibration, given its model again."""
        raise ValueError(f"This calibration is calsolve's own {self.name!r}, and takes no model.")

    def require_whole(self) -> None:
        """Refuse a loaded calibration that still lacks one of the user's functions."""
        _ = self.norm_spec.matrix

    def with_norm(self, norm: NormSpec) -> Self:
        """A loaded calibration, given the operator of its norm again."""
        self.norm_spec.require_same(norm)
        return replace(self, norm_spec=norm)

    def __repr__(self) -> str:
        fields = {key: getattr(self, key) for key in ("k", "method", "steps", "seed", "products")}
        shown = [f"{key}={value}" for key, value in fields.items() if value is not None]
        if self.norm != type(self).norm_spec.name:
            shown.append(f"norm={self.norm!r}")
        head = f"Calibration({self.name!r}, {', '.join(shown)})"
        remark = self.problem or self.remark
        return f"{head}\n  {remark}" if remark else head


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FromMatrix(Calibration):
    """A calibration that is learnt from the matrix, before the run, and so can follow the run.

    The other kind is ``FromExamples``, which is learnt after it.
    """

    def attach_monitor(self, method: Method) -> Method:
        """The method, with a monitor that needs what has been learnt."""
        return method

    @property
    def has_gauge(self) -> bool:
        """Whether it has a bound to show during a run."""
        return self.can_stop and not self.problem

    def gauge(self, b: Values, confidence: float) -> Gauge:
        """The bound on the error that a run on b can stop on, if it ``can_stop``."""
        raise NotImplementedError

    def stopped_bar(self, solved: Solved) -> ErrorBar:
        """The error bar for a run that was free to stop on the gauge."""
        return self.error_bar(solved)

    def tightened(self, method: Method, confidence: float) -> Self:
        """This calibration, or one that is solved for again if it cannot give this confidence."""
        return self
