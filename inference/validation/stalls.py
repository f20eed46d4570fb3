"""The rule that stops on probes, on a system that gives them many chances to read low."""

import numpy as np
import scipy.sparse
import scipy.stats

from calsolve.inference import seeds
from calsolve.inference.solve.solve import solve
from calsolve.inference.validation.verdict import Agreement
from calsolve.linalg.methods.stop import CONFIDENCE

SIZE = 64
SOLVES = 100
FALSE_ALARM = 1e-6


def stopping_on_a_stall(k: int, seed: int) -> Agreement:
    """The share of solves that stop with too large an error, which must be within their risk.

    A has 1 on its diagonal and −1 above it, and the solution is the last unit vector. Each step of
    Gauss–Seidel moves the error to the next axis and leaves its norm at 1, until none is left. So
    every look is a new chance to stop too soon. A right rule passes but for once in a million.
    """
    A = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(SIZE, SIZE)).tocsr()
    x = np.eye(SIZE)[-1]
    inverse = np.triu(np.ones((SIZE, SIZE)))
    missed = 0
    for i in range(SOLVES):
        post = solve(
            A,
            A @ x,
            method="gauss_seidel",
            error_tol=0.999,
            k=k,
            probe_solver=lambda z: z @ inverse,
            seed=seeds.derived(seed, f"stall {i}"),
        )
        missed += not (post.guaranteed and np.linalg.norm(x - post.mean) <= 0.999)
    allowed = scipy.stats.binom(SOLVES, 1 - CONFIDENCE).isf(FALSE_ALARM)
    share = missed / SOLVES
    return Agreement("stops too soon on a stall", share, float(allowed) / SOLVES)
