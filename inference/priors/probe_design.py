"""The right-hand sides z of the probes for each norm, and how accurately they must be solved for.

If Aᵀy = z − ρ, then yᵀr = zᵀe − ρᵀe. For z ~ N(0, C) the first term is N(0, eᵀCe), so C sets the
norm: I, A, M or BᵀB. The second term must be small beside that norm, whatever e is.
"""

from typing import NamedTuple

import numpy as np

from calsolve.inference import seeds
from calsolve.inference.seeds import Seed
from calsolve.linalg.methods.adjoint import Accuracy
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


def output_weight(gain: float, limit: float) -> tuple[float, float]:
    """The weight of ρ and the aim for it, for a B that lengthens a typical vector by ``gain``.

    No ρ is small beside ‖Be‖ for every e, since Be can vanish. So ρ is made tiny, about 1e-6 of the
    gain and never above 1e-3 of it, and the interval is widened by a bound on ‖ρ‖‖e‖.
    """
    return float(magnitude(np.array([limit / (1e-3 * gain)]))), 1e-3 * limit


class Design(NamedTuple):
    """The right-hand sides, shaped (n, k), and the accuracy that their solutions need."""

    z: Values
    accuracy: Accuracy

    @staticmethod
    def of(spec: NormSpec, A: Matrix, k: int, seed: Seed) -> "Design":
        """Draw for k probes in this norm. They are complex if A is."""
        spec.on(A)  # which refuses an A that does not suit the norm
        limit, own = tolerance(k * (1 + A.is_complex)), A if spec.name == "energy" else spec.matrix
        rows = A.n if own is None else own.operator.shape[0]
        g = seeds.probe_vectors(seed, "probes", (rows, k), A.is_complex)
        if own is None:
            return Design(A.project(g), Accuracy(limit, limit))
        if spec.name == "outputs":
            require_concrete(
                (A.operator, seed),
                "Probes for outputs need a concrete A and seed. Calibrate outside jit, vmap "
                "and grad.",
            )
            z = own.adjoint_times(g)
            weight, aim = output_weight(float(norm(norm(z))) / np.sqrt(z.size), limit)
            return Design(A.project(z), Accuracy(limit, aim, np.full(1, weight)))
        root = SquareRoot.of(own)
        z, weights = root.colour(g, ROOT_SHARE * limit), magnitude(root.dual_weights[None])
        return Design(A.project(z), Accuracy(limit, limit, weights))
