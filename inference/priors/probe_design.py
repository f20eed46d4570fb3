"""The right-hand sides z of the probes for each norm, and how accurately they must be solved for.

If Aᵀy = z − ρ, then yᵀr = zᵀe − ρᵀe. For z ~ N(0, C) the first term is N(0, eᵀCe), so C sets the
norm: I, A, M or BᵀB. The second term must be small beside that norm, whatever e is.
"""

from typing import NamedTuple

import numpy as np

from calsolve.inference import seeds
from calsolve.inference.seeds import Seed
from calsolve.linalg.methods.adjoint import AIM, Accuracy
from calsolve.linalg.methods.square_root import SquareRoot
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import require_concrete
from calsolve.linalg.vectors import Values, magnitude, norm

DEFAULT_K = 8
GUARD_K = 4
"""The number of Euclidean probes that accompany those for outputs."""
ROOT_SHARE = 0.1
"""The share of a probe's tolerance that the error in a matrix's square root may take."""


def tolerance(k: int) -> float:
    """The most by which a residual ρ may move the reading of one of k probes, as a share of ‖e‖.

    A few readings can all be small by chance, so fewer probes must be more accurate.
    """
    return 0.05 * min(k / DEFAULT_K, 1) ** 2


def accuracy_for_outputs(gain: float, limit: float) -> Accuracy:
    """That for a B which lengthens a typical vector by ``gain``.

    No ρ is small beside ‖Be‖ for every e, since Be can vanish. So ρ is made tiny, about 1e-6 of the
    gain and never above 1e-3 of it, and the interval is widened by a bound on ‖ρ‖‖e‖.
    """
    return Accuracy(limit, 1e-3 * limit, magnitude(np.full((1, 1), limit / (1e-3 * gain))))


def allowance(accuracy: Accuracy, residual_norms: Values) -> tuple[float, float]:
    """The weighted residual that a probe may have when it is verified again, and the leak.

    The leak is 0 except for outputs, where all residuals together move the readings by at most
    that times ‖e‖.
    """
    if accuracy.aim == accuracy.limit or accuracy.weights is None:
        return accuracy.limit / AIM, 0.0
    allowed = 2 * max(float(residual_norms.max()), accuracy.aim)
    return allowed, float(np.sqrt(len(residual_norms)) * allowed / accuracy.weights[0])


class ProbeDesign(NamedTuple):
    """The right-hand sides, shaped (n, k), and the accuracy that their solutions need."""

    z: Values
    accuracy: Accuracy

    @staticmethod
    def of(spec: NormSpec, A: Matrix, k: int, seed: Seed) -> "ProbeDesign":
        """Draw for k probes in this norm. They are complex if A is."""
        spec.on(A)  # which refuses an A that does not suit the norm
        limit, own = tolerance(k * (1 + A.is_complex)), A if spec.name == "energy" else spec.matrix
        rows = A.n if own is None else own.operator.shape[0]
        g = seeds.probe_vectors(seed, "probes", (rows, k), A.is_complex)
        if own is None:
            return ProbeDesign(A.project(g), Accuracy(limit, limit))
        if spec.name == "outputs":
            require_concrete(
                (A.operator, seed),
                "Probes for outputs need a concrete A and seed. Calibrate outside jit, vmap "
                "and grad.",
            )
            z = own.adjoint_times(g)
            gain = float(norm(norm(z))) / np.sqrt(z.size)
            return ProbeDesign(A.project(z), accuracy_for_outputs(gain, limit))
        root = SquareRoot.of(own)
        z, weights = root.colour(g, ROOT_SHARE * limit), root.dual_weights
        return ProbeDesign(A.project(z), Accuracy(limit, limit, weights))
