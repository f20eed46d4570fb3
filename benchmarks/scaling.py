"""Time and peak memory against n, beside SciPy. Each case runs in a process of its own.

    python benchmarks/scaling.py

The matrix is Poisson's plus 0.001 I, so that the probes need the same steps at every size.
"""

import resource
import subprocess
import sys
import time

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def case(who: str, size: int, steps: int) -> None:
    import calsolve

    A = calsolve.linalg.poisson(size) + 1e-3 * scipy.sparse.eye_array(size**2, format="csr")
    b, start = np.random.default_rng(0).standard_normal(size**2), time.perf_counter()
    calibration = None if who == "scipy" else calsolve.calibrate(A, who, steps=steps)
    once = time.perf_counter() - start
    for _ in range(2):  # the first round compiles
        start = time.perf_counter()
        if calibration is None:
            scipy.sparse.linalg.cg(A, b, rtol=0, maxiter=steps)
        else:
            assert calsolve.solve(A, b, steps=steps, calibration=calibration).error_bound() < np.inf
        each = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{who:<11} n = {size**2:>10,}  steps = {steps:<4} calibration {once:6.1f} s  "
        f"solve {each:6.2f} s ({1e9 * each / steps / A.nnz:.2f} ns per nonzero and step)  "
        f"peak {peak:.2f} GiB",
        flush=True,
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        case(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
    else:
        cases = [(who, size, 50) for size in (316, 1000, 3162) for who in ("scipy", "null_scale")]
        for arguments in [*cases, ("probes", 316, 500), ("probes", 1000, 500)]:
            subprocess.run([sys.executable, __file__, *map(str, arguments)], check=True)
