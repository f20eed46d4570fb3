"""The table of methods, and a method bound to one matrix."""

from dataclasses import dataclass
from typing import Any

from calsolve.linalg import checks
from calsolve.linalg.bicg import BiCG
from calsolve.linalg.cg import CG
from calsolve.linalg.convert import as_matrix
from calsolve.linalg.factor import LUOperator
from calsolve.linalg.fixed import FixedSubspaces
from calsolve.linalg.fom import FOM
from calsolve.linalg.gauss_seidel import GaussSeidel
from calsolve.linalg.gmres import GMRES
from calsolve.linalg.matrix import Matrix
from calsolve.linalg.projection import Projection
from calsolve.linalg.pytree import is_traced
from calsolve.linalg.solver import Options, Run, Solver, Stop, run
from calsolve.linalg.two_grid import TwoGrid
from calsolve.linalg.vectors import Values

METHODS: dict[str, type[Solver]] = {
    "cg": CG,
    "gmres": GMRES,
    "fom": FOM,
    "bicg": BiCG,
    "gauss_seidel": GaussSeidel,
    "two_grid": TwoGrid,
}


@dataclass(frozen=True, eq=False)
class Method:
    """A solver with what stays on the host: its matrix, and its (V, W) if they are fixed."""

    matrix: Matrix
    solver: Solver
    options: Options
    fixed: Projection | None = None

    @property
    def is_galerkin(self) -> bool:
        """Whether W = V."""
        return self.fixed.is_galerkin if self.fixed else self.solver.is_galerkin

    def label(self, steps: int) -> str:
        """A description that differs between any two methods whose iterates differ."""
        M = self.options.preconditioner
        gain = "" if M is None or M.traced else f" (gain {M.gain:.6g})"
        return self.solver.label(steps) + ("" if M is None else f" with a preconditioner{gain}")

    def run(self, b: Values, x0: Values | None, steps: int) -> Run:
        """Take exactly ``steps`` steps, unless the system is solved first."""
        M = self.options.preconditioner
        traced = self.matrix.traced or (M and M.traced) or is_traced(self.solver, b, x0)
        length = steps if traced else None
        result: Run = run(self.solver, b, x0, Stop(steps, length=length))
        return result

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


def as_preconditioner(M: Any, matrix: Matrix) -> Matrix | None:
    """Convert an approximate inverse of A: any kind of matrix, a SuperLU object, or "jacobi"."""
    if M is None:
        return None
    if isinstance(M, str):
        if M != "jacobi":
            raise ValueError(f"Unknown preconditioner {M!r}. The only named one is 'jacobi'.")
        if matrix.jacobi is None:
            raise ValueError(
                "The Jacobi preconditioner needs the entries of A, with no zero on the diagonal."
            )
        return matrix.jacobi
    inverse = as_matrix(LUOperator(M) if hasattr(M, "perm_r") else M, matrix.n, "preconditioner")
    if inverse.n != matrix.n:
        raise ValueError(
            f"The preconditioner is {inverse.n}×{inverse.n}, but A is {matrix.n}×{matrix.n}."
        )
    return inverse


def default_method(matrix: Matrix, M: Matrix | None) -> str:
    """CG if A and M may be positive definite, else GMRES."""
    definite = matrix.looks_positive_definite and (M is None or M.looks_positive_definite)
    return "cg" if definite and not matrix.traced else "gmres"


def is_one_step(method: Any) -> bool:
    """Whether the user's ``method`` argument stands for a single projection."""
    if isinstance(method, str):
        return issubclass(METHODS.get(method, Solver), FixedSubspaces)
    return method is not None


def bind(matrix: Matrix, method: Any, options: Options) -> Method:
    """Bind a method, given by name, as (V, W) or as ``None``, to a matrix."""
    restart = None if options.restart is None else checks.integer("restart", options.restart, 1)
    options = options._replace(restart=restart, reorthogonalize=bool(options.reorthogonalize))
    if method is None:
        method = default_method(matrix, options.preconditioner)
    if isinstance(method, str):
        if method not in METHODS:
            raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
        kind = METHODS[method]
    elif isinstance(method, tuple | list) and len(method) == 2:
        kind = FixedSubspaces
    else:
        raise TypeError(f"method must be a name or a pair (V, W), not {type(method).__name__}.")
    for option in ("preconditioner", "reorthogonalize", "restart"):
        if getattr(options, option) and option not in kind.accepts:
            takers = ", ".join(name for name, other in METHODS.items() if option in other.accepts)
            raise ValueError(f"The method {kind.name!r} takes no {option}. These do: {takers}.")
    if not issubclass(kind, FixedSubspaces):
        return Method(matrix, kind.build(matrix, options), options)
    fixed = kind.subspaces(matrix, method)
    return Method(matrix, kind.of(fixed), options, fixed)
