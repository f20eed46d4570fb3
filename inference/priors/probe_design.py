"""The right-hand sides z of the probes for each norm, and how accurately they must be solved for.

If Aᵀy = z − ρ, then yᵀr = zᵀe − ρᵀe. For z ~ N(0, C) the first term is N(0, eᵀCe), so C sets the
norm: I, A, M or BᴴB. The second term must be small beside that norm, whatever e is.
"""

from typing import NamedTuple

import numpy as np

from calsolve.inference import seeds
from calsolve.inference.priors.probe_law import ProbeLaw
from calsolve.inference.seeds import Seed
from calsolve.linalg import checks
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
    return 0.05 * float(min(k / DEFAULT_K, 1) ** 1.5)


def stopping_tolerance(k: int, confidence: float) -> float:
    """:func:`tolerance`, lowered for a solve that stops on its probes.

    Together, their residuals may take at most half of the least reading that the proof allows for.
    """
    return min(tolerance(k), ProbeLaw(k).least_reading(confidence) / (2 * np.sqrt(k)))


def fewest(confidence: float) -> int:
    """The number of readings with which a solve that stops on them costs least.

    Each further probe costs a solve, and saves a few steps. But one alone, or two at a high
    confidence, would need an error so far below the tolerance that rounding often prevents it.
    """
    counts = range(2, DEFAULT_K)
    return next((k for k in counts if ProbeLaw(k).least_reading(confidence) > 1e-3), DEFAULT_K)


def accuracy_for_outputs(gain: float, limit: float) -> Accuracy:
    """How accurately to solve the probes of a B that lengthens a typical vector by ``gain``.

    No ρ is small beside ‖Be‖ for every e, since Be can vanish. So ρ is made tiny, about 1e-6 of the
    gain and never above 1e-3 of it, and the interval is widened by a bound on ‖ρ‖‖e‖.
    """
    return Accuracy(limit, 1e-3 * limit, magnitude(np.full((1, 1), limit / (1e-3 * gain))))


def allowance(accuracy: Accuracy, residual_norms: Values) -> tuple[float, float]:
    """The weighted residual that a probe may have when it is verified again, and the leak.

    The leak is what moves the readings unseen by the residuals' norms. For outputs, all residuals
    together move them by at most that times the Euclidean ‖e‖. For a norm with a matrix, the error
    in its square root moves them by at most that times the error's own norm.
    """
    if accuracy.weights is None:
        return accuracy.limit / AIM, 0.0
    if accuracy.aim == accuracy.limit:
        return accuracy.limit / AIM, ROOT_SHARE * accuracy.limit * len(residual_norms) ** 0.5
    allowed = 2 * max(float(residual_norms.max()), accuracy.aim)
    return allowed, float(np.sqrt(len(residual_norms)) * allowed / accuracy.weights[0])


class ProbeDesign(NamedTuple):
    """The right-hand sides, shaped (n, k), and the accuracy that their solutions need."""

    z: Values
    accuracy: Accuracy

    @staticmethod
    def of(spec: NormSpec, A: Matrix, k: int, seed: Seed, confidence: float) -> "ProbeDesign":
        """Draw for k probes in this norm. They are complex if A is."""
        spec.on(A)  # which refuses an A that does not suit the norm
        limit = stopping_tolerance(2 * k if A.is_complex else k, confidence)
        own = A if spec.name == "energy" else spec.matrix
        if own is not None and spec.name == "outputs":
            z = _for_outputs(own, A, k, seed)
            gain = float(norm(norm(z))) / np.sqrt(z.size)
            return ProbeDesign(A.project(z), accuracy_for_outputs(gain, limit))
        g = seeds.probe_vectors(seed, "probes", (A.n, k), A.is_complex)
        if own is None:
            return ProbeDesign(A.project(g), Accuracy(limit, limit))
        root = SquareRoot.of(own)
        z = root.colour(g, ROOT_SHARE * limit)
        return ProbeDesign(A.project(z), Accuracy(limit, limit, root.dual_weights))


def _for_outputs(B: Matrix, A: Matrix, k: int, seed: Seed) -> Values:
    """z = Bᴴg for a normal g, which is circular if A or B is complex.

    The two parts of zᴴe = gᴴBe are then independent and N(0, ‖Be‖²), whether e is real or complex.
    For a real A, each part of z is a probe of its own. Probe i holds a real part and probe
    i + k // 2 its imaginary part, which is how real probes are paired to read a complex error.
    """
    require_concrete(
        (A.operator, seed),
        "Probes for outputs need a concrete A and seed. Calibrate outside jit, vmap and grad.",
    )
    rows = B.operator.shape[0]
    checks.require_memory(
        rows * k, f"Drawing {k:,} probes for {rows:,} outputs", "Lower k, or use fewer outputs."
    )
    if A.is_complex or not B.is_complex:
        return B.adjoint_times(seeds.probe_vectors(seed, "probes", (rows, k), A.is_complex))
    pairs = k // 2
    z = B.adjoint_times(seeds.probe_vectors(seed, "probes", (rows, k - pairs), True))
    return np.hstack([z[:, :pairs].real, z[:, :pairs].imag, z[:, pairs:].real])
