"""The table of methods, how a user names one, and a method bound to one matrix."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from calsolve.linalg import checks
from calsolve.linalg.methods.bicg import BiCG
from calsolve.linalg.methods.bicgstab import BiCGStab
from calsolve.linalg.methods.cg import CG
from calsolve.linalg.methods.fixed import FixedSubspaces, TwoGrid
from calsolve.linalg.methods.gauss_seidel import GaussSeidel
from calsolve.linalg.methods.gmres import FOM, GMRES
from calsolve.linalg.methods.minres import MINRES
from calsolve.linalg.methods.segments import run_to_end
from calsolve.linalg.methods.solver import Monitor, Run, Solver
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.monitors.features import CGFeatures, before_last_quarter
from calsolve.linalg.operators.convert import as_system
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.nullspace import deflate
from calsolve.linalg.operators.preconditioner import as_preconditioner, name_of
from calsolve.linalg.projection import Projection
from calsolve.linalg.tracing import concrete_unless
from calsolve.linalg.types import ArrayLike, MatrixLike, MethodLike, PreconditionerLike
from calsolve.linalg.vectors import Values

METHODS: dict[str, type[Solver]] = {
    "cg": CG,
    "minres": MINRES,
    "gmres": GMRES,
    "fom": FOM,
    "bicg": BiCG,
    "bicgstab": BiCGStab,
    "gauss_seidel": GaussSeidel,
    "two_grid": TwoGrid,
}


class MethodSpec(NamedTuple):
    """How systems are to be solved: the arguments of :func:`calsolve.solve` with these names.

    ``has_tolerance`` says that ``steps`` is only a limit, so GMRES need not make room for them all.
    """

    method: MethodLike | None = None
    steps: int | None = None
    preconditioner: PreconditionerLike | None = None
    reorthogonalize: bool = False
    restart: int | None = None
    nullspace: ArrayLike | None = None
    has_tolerance: bool = False

    @property
    def has_length(self) -> bool:
        """Whether the number of steps is known. A single projection takes one."""
        if isinstance(self.method, str):
            return self.steps is not None or issubclass(
                METHODS.get(self.method, Solver), FixedSubspaces
            )
        return self.steps is not None or self.method is not None

    def or_else(self, defaults: "MethodSpec") -> "MethodSpec":
        """These choices, with ``defaults`` where none was made."""
        pairs = zip(self, defaults, strict=True)
        return MethodSpec._make(
            other if own is None or own is False else own for own, other in pairs
        )

    def matrix(self, A: MatrixLike, n: int | None = None, takes_complex: bool = False) -> Matrix:
        """A, checked and converted as by ``as_system``, with its null space removed."""
        matrix = as_system(A, n, takes_complex)
        return matrix if self.nullspace is None else deflate(matrix, self.nullspace)

    def bind(self, matrix: Matrix, default_steps: int = 1, takes_complex: bool = False) -> "Method":
        """Check these choices against a matrix, and do the work that does not depend on b."""
        given = self.preconditioner
        M = None if given is None else as_preconditioner(given, matrix, self.method, takes_complex)
        with concrete_unless(matrix.operator, M and M.operator, self.method):
            spec = self._replace(
                method=_default_method(matrix, M) if self.method is None else self.method,
                steps=default_steps
                if self.steps is None
                else checks.integer("steps", self.steps, 0),
                preconditioner=M,
                reorthogonalize=bool(self.reorthogonalize),
                restart=None
                if self.restart is None
                else checks.integer("restart", self.restart, 1),
            )
            kind = spec._kind()
            if not issubclass(kind, FixedSubspaces):
                may_switch = self.method is None and kind is CG
                return Method(matrix, kind.build(matrix, M, spec), spec, may_switch=may_switch)
            fixed = kind.subspaces(matrix, spec.method)
            return Method(matrix, kind.of(fixed), spec, fixed)

    def _kind(self) -> type[Solver]:
        """The class of the method, which must take every option that was given."""
        method = self.method
        if isinstance(method, str):
            if method not in METHODS:
                raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
            kind = METHODS[method]
        elif isinstance(method, Projection) or (
            isinstance(method, tuple | list) and len(method) == 2
        ):
            kind = FixedSubspaces
        else:
            raise TypeError(f"method must be a name or a pair (V, W), not {type(method).__name__}.")
        for option in ("preconditioner", "reorthogonalize", "restart"):
            if getattr(self, option) and option not in kind.accepts:
                takers = ", ".join(
                    name for name, other in METHODS.items() if option in other.accepts
                )
                raise ValueError(f"The method {kind.name!r} takes no {option}. These do: {takers}.")
        return kind


@dataclass(frozen=True, eq=False)
class Method:
    """A solver, with what JAX cannot hold: its checked matrix and choices, and any fixed (V, W).

    Attributes:
        may_switch: Whether another method takes over if this one finds A to be indefinite.
        is_observed: Whether its runs report their signs of progress.
    """

    matrix: Matrix
    solver: Solver
    spec: MethodSpec
    fixed: Projection | None = None
    may_switch: bool = False
    is_observed: bool = False

    @property
    def steps(self) -> int:
        """The most steps that it takes."""
        assert self.spec.steps is not None
        return self.solver.cap(self.spec.steps)

    @property
    def preconditioner(self) -> Matrix | None:
        assert isinstance(self.spec.preconditioner, Matrix | None)
        return self.spec.preconditioner

    @property
    def is_complex(self) -> bool:
        """Whether its iterates are complex even for a real right-hand side."""
        return any(x.is_complex for x in (self.matrix, self.preconditioner) if x)

    @property
    def is_galerkin(self) -> bool:
        """Whether W = V."""
        return self.fixed.is_galerkin if self.fixed else self.solver.is_galerkin

    def run(self, b: Values, x0: Values | None, stop: Stop | int) -> Run:
        """The run that :func:`run_to_end` gives. ``stop`` may be a number of steps."""
        return run_to_end(self, b, x0, stop if isinstance(stop, Stop) else Stop(stop))[1]

    def watched_by(self, monitor: Monitor) -> "Method":
        """The same method, whose runs report this monitor's findings."""
        if type(monitor) is not Monitor and not self.solver.has_iterates:
            raise ValueError(
                f"{self.solver.name!r} has no iterate after each step for a monitor to read."
            )
        return replace(self, solver=self.solver.replace(monitor=monitor))

    def observed(self) -> "Method":
        """The same method, reporting the signs of progress of a run that takes all its steps."""
        method = replace(self, is_observed=True)
        if isinstance(self.solver, CG):
            return method.watched_by(CGFeatures(int(before_last_quarter(self.steps))))
        return method.watched_by(Monitor()) if isinstance(self.solver, GMRES) else method

    def repeating(self, steps: int) -> "Method":
        """The method for other solves that are to be like one that took so many steps."""
        spec = self.spec._replace(steps=steps, has_tolerance=False)
        method = replace(self, spec=spec, may_switch=False)
        return method.observed() if self.is_observed else method

    def successor(self) -> "Method":
        """The method to go on with, once CG or MINRES has found A or M to be indefinite."""
        name = (
            "minres" if isinstance(self.solver, CG) and not self.spec.reorthogonalize else "gmres"
        )
        method = self.spec._replace(method=name, reorthogonalize=False).bind(self.matrix)
        method = replace(method, may_switch=name == "minres")
        return method.observed() if self.is_observed else method

    def finisher(self, steps: int, has_tolerance: bool = False) -> "Method":
        """The method for an accurate solve: the default one, or MINRES if this is MINRES."""
        name = "minres" if self.solver.name == "minres" else None
        spec = MethodSpec(name, steps, self.preconditioner, has_tolerance=has_tolerance)
        method = spec.bind(self.matrix)
        return replace(method, may_switch=isinstance(method.solver, CG | MINRES))

    def label(self, steps: int, gain: bool = True) -> str:
        """A description that differs between any two methods whose iterates differ.

        Without ``gain`` it leaves out the preconditioner's size, which varies over a family.
        """
        name, M = self.solver.label(steps), self.preconditioner
        if M is None:
            return name
        if not gain and self._is_jacobi:
            return f"{name} with Jacobi's preconditioner"
        if not gain and name_of(M):
            return f"{name} with the preconditioner {name_of(M)!r}"
        size = f" (gain {M.original.gain:.6g})" if gain and not M.traced else ""
        return f"{name} with a preconditioner{size}"

    def as_data(self, steps: int, for_family: bool) -> MethodSpec | None:
        """The plain choices that repeat a run of ``steps`` steps. A user's (V, W) has none."""
        solver = self.solver
        M = "jacobi" if for_family and self._is_jacobi else name_of(self.preconditioner)
        restart = solver.size if isinstance(solver, GMRES) and solver.restarts(steps) else None
        spec = MethodSpec(solver.name, None, M, self.spec.reorthogonalize, restart)
        return spec if solver.name in METHODS else None

    @property
    def _is_jacobi(self) -> bool:
        return (
            self.preconditioner is not None and self.preconditioner.original is self.matrix.jacobi
        )

    def require_unchanged(self) -> None:
        """Refuse to go on with a user's operator that no longer gives the products that it gave."""
        for matrix in filter(None, (self.matrix, self.preconditioner)):
            if matrix.original.has_changed():
                raise ValueError(
                    f"The operator {matrix.name} has changed since this solve. Ask for std, "
                    "samples and plots before you update it, or give each solve a copy."
                )

    def require_cg(self, who: str) -> CG:
        """The solver, for a bound that rests on CG's recurrence and so on a symmetric M."""
        if not isinstance(self.solver, CG):
            raise ValueError(
                f"{who!r} needs method='cg' and a positive definite A, "
                f"but the method is {self.solver.name!r}. For that one, use calibration='probes'."
            )
        if M := self.preconditioner:
            M.require_symmetric(repr(who), "Use a symmetric one, or calibration='probes'.")
        return self.solver

    def projection(self, r: Values, steps: int) -> Projection:
        """The last projection that ``steps`` steps make, from the starting residual ``r``."""
        if self.fixed is not None:
            return self.fixed
        m = int(self.solver.dimension(steps))
        checks.require_memory(
            6 * self.matrix.n * m,
            f"A basis of {m:,} vectors of length {self.matrix.n:,}",
            "Error intervals need no basis; only samples and std do.",
        )
        return self.solver.projection(self.matrix, r, min(steps, steps - m + self.matrix.n))


def _default_method(matrix: Matrix, M: Matrix | None) -> str:
    """CG if A and M may be positive definite, else GMRES."""
    definite = matrix.looks_positive_definite and (M is None or M.looks_positive_definite)
    return "cg" if definite and not matrix.traced else "gmres"
