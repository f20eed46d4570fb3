"""What a calibration serves, and the refusal of anything else."""

from typing import NamedTuple

from calsolve.linalg.operators.fingerprint import Fingerprint, Witness
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.operators.nullspace import same_span
from calsolve.linalg.tracing import confirmed, refuted
from calsolve.linalg.vectors import Mask, Values


class Scope(NamedTuple):
    """The systems that a calibration serves. ``Scope()`` serves any.

    Attributes:
        matrix: The fingerprint of the one matrix that it serves, or ``None`` if it is tied to none.
        nullspace: The null space that it was made with.
        witness: Products with Aᴴ that its guarantee rests on. They are repeated if A has no hash.
        preconditioner, preconditioner_witness: The same two for its preconditioner, if it had one.
        leeway: The relative change that the preconditioner may have, or ``None`` if any will do.
        is_family: Whether it was learnt from a ``Family``, and so serves only systems like those.
    """

    matrix: Fingerprint | None = None
    nullspace: Values | None = None
    witness: Witness | None = None
    preconditioner: Fingerprint | None = None
    preconditioner_witness: Witness | None = None
    leeway: float | None = None
    is_family: bool = False

    @staticmethod
    def of(matrix: Matrix, witness: Witness | None = None) -> "Scope":
        """The scope that serves this one matrix, with any preconditioner."""
        return Scope(matrix.fingerprint, matrix.nullspace, witness)

    def has_matrix(self, matrix: Matrix) -> Mask:
        """Whether the scope serves this matrix. Another size or null space raises an error."""
        if self.matrix is None:
            return True
        if (size := len(self.matrix.product)) != matrix.n:
            raise ValueError(
                f"This calibration is for a matrix of size {size}, but A has size {matrix.n}. "
                "Call calibrate with this matrix."
            )
        if not same_span(self.nullspace, matrix.nullspace):
            raise ValueError(
                "This calibration was made with another nullspace. Pass yours to calibrate."
            )
        same = matrix.original.matches(self.matrix)
        if self.is_hashed(matrix) or self.witness is None or refuted(same):
            return same
        return same if matrix.adjoint is None else same & self.witness.holds(matrix.adjoint_times)

    def is_hashed(self, matrix: Matrix) -> bool:
        """Whether both matrices have a hash of their entries, which shows any change at all."""
        return bool(self.matrix and self.matrix.digest and matrix.digest)

    def has_preconditioner(self, M: Matrix | None) -> Mask:
        """Whether the scope serves this preconditioner. ``None`` stands for having none."""
        if self.leeway is None:
            return True
        if M is None or self.preconditioner is None:
            return M is None and self.preconditioner is None
        same = M.original.matches(self.preconditioner, self.leeway)
        is_identical = confirmed(M.original.fingerprint.product == self.preconditioner.product)
        if self.preconditioner_witness and not (M.fingerprint.digest or is_identical):
            return same & self.preconditioner_witness.holds(M.original.times)
        return same
