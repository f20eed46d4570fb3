"""``calibration=None``: the solve alone, with no error bar and none of its cost."""

from dataclasses import dataclass
from typing import ClassVar, NoReturn, Self

from calsolve.inference.core.calibration import FromMatrix
from calsolve.inference.core.laws import ErrorBar, Law
from calsolve.inference.core.options import Options
from calsolve.inference.core.scope import Scope
from calsolve.inference.core.solved import Solved
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.norms import NORMS


def _refuse(*_: object, **__: object) -> NoReturn:
    raise ValueError(
        "A solve with calibration=None has no error bar, and cannot stop on the error. Leave "
        "calibration out, or call certify(A, b, post.mean) afterwards."
    )


class NoLaw(Law):
    """Stands in for the law of a solve with no error bar. Any use of it raises an error."""

    quantile = draw = _refuse
    rms = property(_refuse)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Bare(FromMatrix):
    """The calibration that gives no error bar. The method runs just as it does with probes."""

    name: str = "none"
    accepts: ClassVar[tuple[str, ...]] = ()
    other_norms: ClassVar[tuple[str, ...]] = NORMS
    sees_rounding: ClassVar[bool] = True
    has_complex_form: ClassVar[bool] = True
    can_stop: ClassVar[bool] = True

    gauge = spread = _refuse

    @classmethod
    def learn(cls, method: Method, options: Options) -> Self:
        scope = Scope(nullspace=method.matrix.nullspace)
        return cls(scope=scope, norm_spec=options.norm, seed=options.seed)

    def error_bar(self, solved: Solved) -> ErrorBar:
        return ErrorBar(NoLaw())

    @property
    def has_gauge(self) -> bool:
        return False

    @property
    def notes(self) -> tuple[str, ...]:
        return ("No error bar was asked for: calibration=None.",)
