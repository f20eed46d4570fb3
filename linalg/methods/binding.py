"""The table of methods, how a user names one, and a method bound to one matrix."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from calsolve.linalg import checks
from calsolve.linalg.methods.bicg import BiCG
from calsolve.linalg.methods.bicgstab import BiCGStab
from calsolve.linalg.methods.cg import CG
from calsolve.linalg.methods.driver import run
from calsolve.linalg.methods.fixed import FixedSubspaces, TwoGrid
from calsolve.linalg.methods.gauss_seidel import GaussSeidel
from calsolve.linalg.methods.gmres import FOM, GMRES
from calsolve.linalg.methods.minres import MINRES
from calsolve.linalg.methods.refinement import refine, with_iterate
from calsolve.linalg.methods.solver import Monitor, Run, Solver
from calsolve.linalg.methods.stop import Flag, Stop
from calsolve.linalg.monitors.features import CGFeatures, before_last_quarter
from calsolve.linalg.operators.convert import as_matrix
from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.nullspace import deflate
from calsolve.linalg.operators.preconditioner import as_preconditioner
from calsolve.linalg.projection import Projection
from calsolve.linalg.tracing import concrete_unless, is_traced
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
        """A, checked and converted as by ``as_matrix``, with its null space removed."""
        matrix = as_matrix(A, n, takes_complex=takes_complex)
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
                return Method(matrix, kind.build(matrix, M, spec), spec)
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
    """A solver, with what JAX cannot hold: its checked matrix and choices, and any fixed (V, W)."""

    matrix: Matrix
    solver: Solver
    spec: MethodSpec
    fixed: Projection | None = None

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
        """Solve for b, shaped (n,) or (n, j), from ``x0`` or zero. ``stop`` may be a step count.

        Beyond the driver's work, this gives a traced run its derivative, goes on past penalty rows,
        and keeps x out of the null space.
        """
        matrix, solver = self.matrix, self.solver
        stop, x0 = (
            stop if isinstance(stop, Stop) else Stop(stop),
            None if x0 is None else matrix.project(x0),
        )
        if self.fixed is None and is_traced(solver, b, x0, stop):
            from calsolve.linalg.methods.derivatives import traced_run  # which imports JAX

            result = traced_run(matrix, self.preconditioner, solver, b, x0, stop)
        else:
            result = run(solver, b, x0, stop)
            if not is_traced(result):
                result = refine(matrix, solver, b, result, stop).run
        if matrix.nullspace is None:
            return result
        result = with_iterate(matrix, b, result, matrix.project(result.x))
        return result.replace(products=result.products + 1)

    def watched_by(self, monitor: Monitor) -> "Method":
        """The same method, whose runs report this monitor's findings."""
        if type(monitor) is not Monitor and not self.solver.has_iterates:
            raise ValueError(
                f"{self.solver.name!r} has no iterate after each step for a monitor to read."
            )
        return replace(self, solver=self.solver.replace(monitor=monitor))

    def observed(self, steps: int) -> "Method":
        """The same method, reporting the signs of progress of a run of ``steps`` steps."""
        if isinstance(self.solver, CG):
            return self.watched_by(CGFeatures(int(before_last_quarter(steps))))
        return self.watched_by(Monitor()) if isinstance(self.solver, GMRES) else self

    def finds_indefinite(self, steps: int) -> bool:
        """Whether so many steps on an irregular b show A or the preconditioner to be indefinite."""
        if not isinstance(self.solver, CG | MINRES) or is_traced(self.solver):
            return False
        trial = self.run(fixed_vector(self.matrix.n, 1), None, Stop(steps, 1e-8))
        return bool(trial.flag == Flag.INDEFINITE)

    def successor(self) -> "Method":
        """The method to go on with, once CG or MINRES has found A or M to be indefinite."""
        short = isinstance(self.solver, CG) and not self.spec.reorthogonalize
        spec = self.spec._replace(method="minres" if short else "gmres", reorthogonalize=False)
        return spec.bind(self.matrix)

    def finisher(self, steps: int, has_tolerance: bool = False) -> "Method":
        """The method for an accurate solve: the default one, or MINRES if this is MINRES."""
        name = "minres" if self.solver.name == "minres" else None
        return MethodSpec(name, steps, self.preconditioner, has_tolerance=has_tolerance).bind(
            self.matrix
        )

    def label(self, steps: int, gain: bool = True) -> str:
        """A description that differs between any two methods whose iterates differ.

        Without ``gain`` it leaves out the preconditioner's size, which varies over a family.
        """
        name, M = self.solver.label(steps), self.preconditioner
        if M is None:
            return name
        if not gain and self._is_jacobi:
            return f"{name} with Jacobi's preconditioner"
        size = f" (gain {M.original.gain:.6g})" if gain and not M.traced else ""
        return f"{name} with a preconditioner{size}"

    def as_data(self, steps: int, for_family: bool) -> MethodSpec | None:
        """The plain choices that repeat a run of ``steps`` steps. A user's (V, W) has none."""
        solver, jacobi = self.solver, for_family and self._is_jacobi
        restart = solver.size if isinstance(solver, GMRES) and solver.restarts(steps) else None
        spec = MethodSpec(
            solver.name, None, "jacobi" if jacobi else None, self.spec.reorthogonalize, restart
        )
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
                f"but the method is {self.solver.name!r}."
            )
        if M := self.preconditioner:
            M.forget_verdicts()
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
