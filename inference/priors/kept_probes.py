"""Probes that are kept with their matrix, so that a second plain solve need not solve for them."""

import threading
import weakref
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from calsolve.inference.core.options import Options
from calsolve.inference.priors.probes import Probes
from calsolve.linalg import checks
from calsolve.linalg.methods.binding import Method
from calsolve.linalg.norm_spec import EUCLIDEAN, NormSpec
from calsolve.linalg.operators.fingerprint import Fingerprint, digest
from calsolve.linalg.operators.matrix import Matrix
from calsolve.linalg.tracing import is_traced

KEPT = 4
"""The most sets of probes that are kept, over all matrices. The one used longest ago goes first."""
MEMORY_SHARE = 1 / 64
"""The largest share of the memory that the vectors of one kept set may take."""

_kept: dict[tuple[weakref.ref[Matrix], Hashable], Probes] = {}
_lock = threading.RLock()


def kept_probes(method: Method, options: Options) -> Probes:
    """The probes that these options give. If they were solved for before, they cost no product.

    The key holds all that the probes depend on, so a result never depends on earlier calls.
    """
    if is_traced(method.solver, options.seed) or set(options.chosen) - {"k"}:
        return Probes.learn_and_count(method, options)
    M = method.preconditioner
    norm = options.norm.name, _hashed(options.norm.fingerprint)
    preconditioner = _hashed(M.fingerprint if M else None)
    settings = options.k, options.seed, options.confidence, norm, preconditioner
    key = weakref.ref(method.matrix, _forget), settings
    with _lock:
        if probes := _kept.pop(key, None):
            _kept[key] = probes
            return replace(probes, products=0, norm_spec=options.norm)

    probes = Probes.learn_and_count(method, options)
    if probes.vectors.size < 2**20 or probes.vectors.nbytes < MEMORY_SHARE * checks.memory_limit():
        with _lock:
            # Without its norm, which may hold the user's A and so keep this very entry alive.
            _kept[key] = replace(probes, norm_spec=EUCLIDEAN)
            for old in list(_kept)[:-KEPT]:
                _kept.pop(old, None)
    return probes


def spare_probes(method: Method, norm: NormSpec = EUCLIDEAN) -> Probes:
    """Probes for a solve whose user chose another calibration.

    They are in the user's norm, but Euclidean for the energy norm, which would cost a square root
    of A.
    """
    return kept_probes(method, Options(norm=EUCLIDEAN if norm.name == "energy" else norm))


def _hashed(fingerprint: Fingerprint | None) -> str | None:
    return fingerprint and (fingerprint.digest or digest(np.asarray(fingerprint.product)))


def _forget(matrix: weakref.ref[Matrix]) -> None:
    with _lock:
        for key in list(_kept):
            if key[0] is matrix:
                del _kept[key]
