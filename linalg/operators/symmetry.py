"""Tests that a matrix is Hermitian. For a real A, Aᴴ is the transpose.

Each row is judged against its own size.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from calsolve.linalg.operators.fingerprint import fixed_vector
from calsolve.linalg.types import Entries
from calsolve.linalg.vectors import EPS, Values, divide, dot, magnitude, norm

Times = Callable[[Values], Values]

TOO_NOISY = 1e-5
"""An operator whose products err by this much is not linear enough to be called symmetric."""


class Mirror(NamedTuple):
    """The entries of Aᴴ, stored as those of A are, and the largest entry of |A − Aᴴ|."""

    entries: Entries
    gap: float

    @staticmethod
    def of(A: Entries) -> "Mirror":
        if isinstance(A, np.ndarray):  # in tiles, since a transposed array is slow to read
            cuts = [slice(start, start + 256) for start in range(0, len(A), 256)]
            pairs = itertools.combinations_with_replacement(cuts, 2)
            return Mirror(
                A.T.conj(), max(np.abs(A[i, j] - A[j, i].T.conj()).max() for i, j in pairs)
            )
        At = A.T.tocsr().conj(copy=False)
        alike = np.array_equal(A.indptr, At.indptr) and np.array_equal(A.indices, At.indices)
        gap = np.abs(A.data - At.data if alike else (A - At).data).max(initial=0)
        return Mirror(At if gap else A, gap)


def in_entries(name: str, entries: Entries, mirror: Mirror, roundoff: float) -> str | None:
    """The worst pair of entries, if they differ beyond rounding."""
    diagonal = entries.diagonal()
    if (damped := np.abs(diagonal.imag) > 4 * roundoff * np.abs(diagonal)).any():
        i = damped.argmax()  # near a resonance, even a weak damping decides the solution
        return f"{name}[{i}, {i}] = {diagonal[i]:.12g} is not real"
    # For 16-bit floats the power 2/3 would allow 1 to 4%, and CG would get a convection term.
    allowed = roundoff ** (2 / 3) if roundoff < 1e-6 else roundoff
    if mirror.gap <= allowed * np.abs(diagonal).min():  # no row is smaller than that
        return None
    skew = entries - mirror.entries
    peaks = [abs(A).max(axis=1) for A in (entries, mirror.entries)]
    if scipy.sparse.issparse(skew):
        rows, columns = skew.tocoo().coords
        gaps = skew.data
        peaks = [peak.toarray().ravel() for peak in peaks]
    else:
        rows, columns = np.indices(skew.shape, sparse=True)
        gaps = skew
    size = np.sqrt(np.maximum(*peaks))
    size[size == 0] = 1
    excess = np.abs(gaps) / size[rows] / size[columns]
    if excess.max() <= allowed:
        return None
    i, j = (np.broadcast_to(index, gaps.shape).flat[excess.argmax()] for index in (rows, columns))
    return f"{name}[{i}, {j}] = {entries[i, j]:.12g} and {name}[{j}, {i}] = {entries[j, i]:.12g}"


def in_products(symbol: str, times: Times, sizes: Values, precision: float) -> str | None:
    """Two products that a symmetric operator would make equal, if they differ beyond rounding."""
    tolerance = 100 * max(EPS ** (2 / 3), precision if precision < TOO_NOISY else 0)
    weights = divide(1.0, np.sqrt(sizes), sizes > 0)
    weights = weights / magnitude(weights)  # ``precision`` holds at unit size
    u, v = (weights * fixed_vector(len(sizes), which) for which in (1, 2))
    Au, Av = times(u), times(v)
    if gap(u, Au, v, Av) <= tolerance * norm(weights * Au):
        return None
    return evidence(symbol, u, Au, v, Av)


def gap(u: Values, Au: Values, v: Values, Av: Values) -> float:
    """|uᴴAv − (Au)ᴴv|, which is 0 for a Hermitian A."""
    return float(np.abs(dot(u, Av) - dot(Au, v)))


def evidence(symbol: str, u: Values, Au: Values, v: Values, Av: Values) -> str:
    """That gap in words."""
    return (
        f"uᴴ({symbol}v) = {dot(u, Av):.6g} and ({symbol}u)ᴴv = {dot(Au, v):.6g} "
        "for two test vectors"
    )
