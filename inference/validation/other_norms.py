"""Probes in each norm against its definition, on a tiny system."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from calsolve.inference.solve.calibrate import calibrate
from calsolve.inference.solve.solve import certify
from calsolve.inference.validation.levels import tiny_projection
from calsolve.inference.validation.verdict import Agreement

PROBES = 512
LIMIT = 5 / np.sqrt(2 * PROBES)
"""Five standard deviations of the logarithm of an estimate from so many probes."""


def probes_in_other_norms() -> Iterator[Agreement]:
    """The median of the law must be the true norm, for errors along each axis of that norm.

    The seed is fixed, so these rows have no luck of their own.
    """
    A = tiny_projection().matrix.entries
    R = np.triu(np.ones_like(A)) * 3.0 ** np.arange(len(A))
    B = R[[0, 0, 3]]  # with a repeated row
    cases: list[tuple[str, dict[str, Any], np.ndarray]] = [
        ("norm='energy'", {"norm": "energy"}, A),
        ("norm=M", {"norm": R.T @ R}, R.T @ R),
        ("outputs=B", {"outputs": B}, B.T @ B),
    ]
    for name, options, gram in cases:
        squares, axes = np.linalg.eigh(gram)
        seen = squares > 1e-9 * squares.max()
        errors = axes[:, seen] / np.sqrt(squares[seen])
        ready = calibrate(A, k=PROBES, **options)
        medians = certify(A, A @ errors, 0 * errors, calibration=ready).error_bound(0.5)
        yield Agreement(f"{name}, {PROBES} probes", float(np.abs(np.log(medians)).max()), LIMIT)
