"""The norms in which an error is measured."""

from calsolve.linalg.operators.base import Operator
from calsolve.linalg.operators.compiling import product
from calsolve.linalg.operators.matrix import Tally
from calsolve.linalg.pytree import Node, static
from calsolve.linalg.tracing import is_traced, xp
from calsolve.linalg.vectors import Values, energy_norm, is_complex, norm

FORMULAS = {
    "euclidean": "‖e‖",
    "energy": "√(eᵀAe)",
    "weighted": "√(eᵀMe)",
    "outputs": "‖Be‖",
}
"""The name of each norm, and what it makes of an error e."""
NORMS = tuple(FORMULAS)


class Norm(Node):
    """One of the ``FORMULAS``, with its A, M or B as ``operator``. ``NormSpec.on`` makes one."""

    name: str = static(default="euclidean")
    operator: Operator | None = None

    def of(self, x: Values) -> Values:
        """The norm of x, shaped (n,), or of each column of x, shaped (n, j)."""
        if self.operator is None:
            return norm(x)
        if self.name == "energy" and not is_traced(x):
            Tally.add(x.size // len(x))
        image = product(self.operator, x)
        if self.name != "outputs":
            return energy_norm(x, image)
        return norm(xp.concatenate([image.real, image.imag]) if is_complex(image) else image)

    def gram(self, X: Values) -> Values:
        """The matrix G of inner products of the real columns of X, so that ‖Xc‖² = cᵀGc."""
        if self.name == "energy":
            Tally.add(X.shape[1])
        image = X if self.operator is None else product(self.operator, X)
        return ((image.conj() if self.name == "outputs" else X).T @ image).real
