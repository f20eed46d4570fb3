"""What every calibration must answer."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from calsolve.inference.core import directions
from calsolve.inference.core.examples import Examples
from calsolve.inference.core.laws import ErrorBar
from calsolve.inference.core.plan import FeatureFunction, Plan, Prior
from calsolve.inference.core.solved import Solved
from calsolve.inference.core.spread import Spread
from calsolve.inference.seeds import Seed
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.methods.stop import Gauge
from calsolve.linalg.norm_spec import EUCLIDEAN, NormSpec
from calsolve.linalg.operators.fingerprint import Fingerprint, Witness
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.nullspace import same_span
from calsolve.linalg.tracing import refuted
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
    per_method: ClassVar[bool] = False
    """Whether it is learnt by running the method for the same number of steps."""
    counts_directions: ClassVar[bool] = False
    """Whether it needs a projection on m < n directions."""
    reads_features: ClassVar[bool] = False
    """Whether solves must report their signs of progress."""
    needs_sampler: ClassVar[bool] = False
    """Whether it has no closed form, so that learning it runs NUTS."""
    needs_definite: ClassVar[bool] = False
    """Whether it is void for an indefinite matrix."""
    serves_any_iterate: ClassVar[bool] = False
    """Whether it reads the true residual alone, and so holds however x was found."""
    sees_rounding: ClassVar[bool] = False
    """Whether its bar also holds for a system that is solved to rounding level."""
    has_complex_form: ClassVar[bool] = False
    """Whether its law is known for a complex error."""
    stopping_note: ClassVar[str | None] = None
    """What stopping on the error costs its guarantee, if anything."""

    name: str = ""
    norm_spec: NormSpec = EUCLIDEAN
    fingerprint: Fingerprint | None
    """That of its matrix, or ``None`` if it serves a family."""
    witness: Witness | None = None
    """Products with Aᵀ that its guarantee rests on. They are repeated if A has no hash."""
    nullspace: Values | None = None
    seed: Seed
    k: int = 0
    method: str | None = None
    spec: MethodSpec | None = None
    """The choices behind the label ``method``, which a later solve takes as its defaults."""
    steps: int | None = None
    preconditioner: Fingerprint | None = None
    products: Numbers = 0
    problem: str | None = None

    @property
    def norm(self) -> str:
        """The norm of its error bars: "euclidean", "energy", "weighted" or "outputs"."""
        return self.norm_spec.name

    # The model

    @staticmethod
    def model(data: "Experiment", plan: Plan) -> None:
        """The NumPyro model, for a calibration that has one."""
        raise NotImplementedError

    @staticmethod
    def closed_form(data: "Experiment", plan: Plan) -> dict[str, Any]:
        """The posterior law of each latent site for which that is known."""
        return {}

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
        if cls.counts_directions and not method.solver.is_projection:
            raise ValueError(
                f"{cls.name!r} needs a projection method, and {method.solver.name!r} is not one. "
                "Use method='bicg' or 'gmres', or a calibration such as 'log_scale'."
            )
        return method.observed(method.steps) if cls.reads_features else method

    @classmethod
    def learn(cls, method: Method, steps: int, plan: Plan) -> Self:
        """Calibrate. Unless ``per_method``, only the matrix and the preconditioner matter."""
        raise NotImplementedError

    @classmethod
    def learn_from(cls, examples: Examples, plan: Plan) -> Self:
        """Calibrate on solves whose errors are known."""
        raise ValueError(
            f"{cls.name!r} belongs to one matrix, so it takes no Family. Use 'regression'."
        )

    # Serving a solve

    def fits(self, matrix: Matrix) -> Mask:
        """Whether ``matrix`` is the one that this was made for."""
        if self.fingerprint is None:
            return True
        same = matrix.original.matches(self.fingerprint)
        hashed = self.fingerprint.digest and matrix.digest
        if hashed or self.witness is None or refuted(same) or matrix.adjoint is None:
            return same
        return same & self.witness.holds(matrix.adjoint_times)

    def require_matrix(self, matrix: Matrix) -> Mask:
        """Refuse another matrix. A traced one gets a traced verdict."""
        if self.fingerprint is None:
            return True
        if (size := len(self.fingerprint.product)) != matrix.n:
            raise ValueError(
                f"This calibration is for a matrix of size {size}, but A has size {matrix.n}. "
                "Call calibrate with this matrix."
            )
        if not same_span(self.nullspace, matrix.nullspace):
            raise ValueError(
                "This calibration was made with another nullspace. Pass yours to calibrate."
            )
        if refuted(same := self.fits(matrix)):
            raise ValueError(
                "This calibration was made for another matrix, or A has changed since. "
                "Call calibrate with this matrix."
            )
        return same

    def require_solve(self, method: Method, steps: int) -> Mask:
        """Refuse another method, preconditioner or number of steps, if those matter."""
        remedy = (
            "Pass solve what you passed calibrate, calibrate for this solve, or use 'probes', "
            "which serves any."
        )
        label = self.per_method and method.label(steps, gain=self.fingerprint is not None)
        if label and (label, steps) != (self.method, self.steps):
            raise ValueError(
                f"This {self.name!r} calibration is for {self.steps} steps of {self.method}, but "
                f"the solve takes {steps} steps of {label}. {remedy}"
            )
        M, theirs = method.preconditioner, self.preconditioner
        same = M.original.matches(theirs, 1e-4) if M and theirs else True
        if refuted(same):
            raise ValueError(
                f"This {self.name!r} calibration was made with another preconditioner. {remedy}"
            )
        return same

    def attach_monitor(self, method: Method) -> Method:
        """The method, with a monitor that needs what has been learnt."""
        return method

    def gauge(self, b: Values) -> Gauge:
        """The bound on the error that a run on b can check at each step."""
        raise NotImplementedError

    @classmethod
    def can_stop(cls) -> bool:
        """Whether it bounds the error at every step."""
        return cls.gauge is not Calibration.gauge

    def error_bar(self, solved: Solved) -> ErrorBar:
        """The law of the error's norm for each column."""
        raise NotImplementedError

    def lower_bound(self, solved: Solved) -> Values:
        """A size that the error certainly reaches, for each column."""
        return 0 * solved.run.b_norm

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
        return (
            ()
            if self.guaranteed
            else (f"No guarantee: {self.name!r} assumes that {self.assumption}.",)
        )

    @property
    def remark(self) -> str | None:
        """What its guarantee does and does not say."""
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

    def add_features(self, solved: Solved, A: object) -> Solved:
        """The solve with the user's own features, if any. ``A`` is as the user gave it."""
        return solved

    def with_model(self, model: Prior) -> Self:
        """A loaded calibration, given its model again."""
        raise ValueError(f"This calibration is calsolve's own {self.name!r}, and takes no model.")

    def require_whole(self) -> None:
        """Refuse a loaded calibration that cannot serve a solve without more code."""
        _ = self.norm_spec.matrix

    def with_norm(self, norm: NormSpec) -> Self:
        """A loaded calibration, given the operator of its norm again."""
        self.norm_spec.require_same(norm)
        return replace(self, norm_spec=norm)

    def __repr__(self) -> str:
        fields = {key: getattr(self, key) for key in ("k", "method", "steps", "seed", "products")}
        shown = [f"{key}={value}" for key, value in fields.items() if value is not None]
        shown += [f"norm={self.norm!r}"] * (self.norm != type(self).norm_spec.name)
        remark = self.problem or self.remark
        return f"Calibration({self.name!r}, {', '.join(shown)})" + (
            f"\n  {remark}" if remark else ""
        )


def identity(matrix: Matrix) -> dict[str, Any]:
    """The fields that tie a calibration to its matrix."""
    return {"fingerprint": matrix.fingerprint, "nullspace": matrix.nullspace}
