"""The user's norm, where M or B is a PETSc matrix, and the probes that it needs."""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from petsc4py import PETSc

from calsolve.inference.priors import probe_design
from calsolve.inference.seeds import Seed
from calsolve.linalg.methods import square_root
from calsolve.linalg.methods.adjoint import Accuracy
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.operators.matrix import Role
from calsolve.linalg.vectors import Values, root
from calsolve.petsc.krylov import Krylov
from calsolve.petsc.operators import DistributedMatrix
from calsolve.petsc.system import DistributedSystem

PetscNorm: TypeAlias = "str | PETSc.Mat | None"


class NormChoice(NamedTuple):
    """The name of a norm, and its M or B. A loaded calibration has only the name."""

    name: str
    mat: "PETSc.Mat | None" = None

    @staticmethod
    def read(norm: PetscNorm, outputs: "PETSc.Mat | None") -> "NormChoice | None":
        """The arguments with these names, or ``None`` if neither was given."""
        if outputs is None and (norm is None or isinstance(norm, str)):
            spec = NormSpec.read(norm, None, None)
            return NormChoice(spec.name) if spec else None
        if norm is not None and outputs is not None:
            raise ValueError("Pass norm or outputs, not both.")
        argument, mat = ("norm", norm) if outputs is None else ("outputs", outputs)
        if not isinstance(mat, PETSc.Mat):
            raise TypeError(f"{argument} must be a PETSc Mat here, not {type(mat).__name__}.")
        return NormChoice("weighted" if outputs is None else "outputs", mat)

    @contextlib.contextmanager
    def on(self, system: DistributedSystem) -> Iterator["DistributedNorm"]:
        """The norm for this system, for as long as the block lasts."""
        if self.mat is None:
            yield DistributedNorm(self.name, system, system.A if self.name == "energy" else None)
            return
        with DistributedMatrix(self.mat, "B" if self.name == "outputs" else "M") as matrix:
            if not system.rows.everywhere(matrix.columns[1:] == system.rows[1:]):
                raise ValueError(
                    f"{matrix.name} has the wrong size: it needs {system.rows.n} columns, split "
                    f"over the ranks like those of A, but its shape is {self.mat.getSize()}."
                )
            yield DistributedNorm(self.name, system, matrix)


class DistributedNorm:
    """A norm of vectors that are spread like those of a system. ``matrix`` is its A, M or B."""

    def __init__(self, name: str, system: DistributedSystem, matrix: DistributedMatrix | None):
        self.name, self.system, self.matrix = name, system, matrix

    @property
    def is_known(self) -> bool:
        """Whether it can be computed. A saved calibration leaves its M or B behind."""
        return self.matrix is not None or self.name == "euclidean"

    def require_matrix(self) -> None:
        """Refuse a norm that is not known."""
        if not self.is_known:
            raise ValueError(
                "A saved calibration does not hold the matrix of its norm, which error_rtol and "
                "post.outputs need. Pass it again, as norm or outputs."
            )

    def of(self, x: Values) -> Values:
        """The norm of the part of x that is orthogonal to the null space of A."""
        self.require_matrix()
        x, matrix = self.system.without(self.system.nullspace, x), self.matrix
        if matrix is None:
            return self.system.rows.norm(x)
        image = matrix.times(x)
        return (
            matrix.rows.norm(image) if self.name == "outputs" else root(matrix.rows.dot(x, image))
        )

    def noise_at(self, x: Values) -> float:
        """The relative error of the product of x with its M or B, if it has one."""
        return 0.0 if self.matrix is None or self.name == "energy" else self.matrix.noise_at(x)

    @cached_property
    def mark(self) -> list[float]:
        """Two numbers that tell one M or B from another, on any number of ranks."""
        if self.matrix is None or self.name == "energy":
            return []
        rows, image = self.matrix.rows, self.matrix.times(self.system.rows.normal(0, "mark"))
        return [float(rows.norm(image)), float(rows.dot(rows.normal(1, "mark"), image))]

    def design(self, k: int, seed: Seed, confidence: float) -> tuple[Values, Accuracy]:
        """The right-hand sides of k probes, one in each row, and the accuracy that they need."""
        matrix, rows = self.matrix, self.system.rows
        limit = probe_design.stopping_tolerance(k, confidence)
        draws = ((matrix or self.system.A).rows.normal(seed, f"probe {i}") for i in range(k))
        if matrix is None:
            return np.array(list(draws)), Accuracy(limit, limit)
        if self.name != "outputs":
            return _coloured(matrix, draws, limit)
        matrix.require_transpose()
        z = np.array([matrix.transpose_times(g) for g in draws])
        if not (gain := float(rows.norm(z.ravel()) / np.sqrt(k * rows.n))) > 0:
            raise ValueError("outputs=B is all zeros, or not finite. Check B.")
        return z, probe_design.accuracy_for_outputs(gain, limit)


def _coloured(
    M: DistributedMatrix, draws: Iterator[Values], limit: float
) -> tuple[Values, Accuracy]:
    """Draws from N(0, M), as in ``square_root.py``, with PETSc's CG for the solves."""
    rows = M.rows
    if not M.is_symmetric:
        raise ValueError(f"This norm needs a symmetric {M.name}, but uᵀ{M.name}v ≠ vᵀ{M.name}u.")
    diagonal = M.row_sizes if M.diagonal is None else M.diagonal
    if not rows.everywhere(diagonal > 0):
        raise square_root.not_definite(Role(M.name), not rows.everywhere(diagonal >= 0))
    scale, z = np.sqrt(diagonal), rows.normal(0, "spectrum")

    def shifted(shift: float) -> Krylov:
        return Krylov("cg", rows, lambda x: M.times(x / scale) / scale + shift * x)

    budget, S = square_root.budget_for(rows.n), shifted(0.0)
    if not (least := S.certify(z, square_root.RISK, budget)[0]):
        trial = shifted(square_root.NEARLY_SINGULAR).solve(z, square_root.RISK, budget)
        is_indefinite = trial.reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
        raise square_root.not_definite(Role(M.name), is_indefinite)
    rule = square_root.RootRule.on(least, square_root.largest_eigenvalue(S.times, rows.norm, z))

    def colour(g: Values) -> Values:
        def solve(shift: float, allowed: float) -> Values:
            found = shifted(shift).solve(g, allowed / 2, budget)
            if found.residual_norm > allowed:
                raise square_root.not_definite(Role(M.name), False)
            return found.x

        return scale * S.times(rule.inverse_root(solve, probe_design.ROOT_SHARE * limit))

    accuracy = Accuracy(limit, limit, square_root.dual_weights(scale, least))
    return np.array([colour(g) for g in draws]), accuracy
