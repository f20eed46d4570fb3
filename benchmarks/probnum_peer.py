"""ProbNum's ``problinsolve`` against SciPy's CG, for 50 steps. ProbNum needs NumPy 1:

python3.11 -m venv .venv-probnum && .venv-probnum/bin/pip install probnum "numpy<2" "scipy<1.12"
.venv-probnum/bin/python benchmarks/probnum_peer.py MATRIX.mtx ...
"""

import sys
import timeit
import warnings

import numpy as np
import scipy.io
import scipy.sparse.linalg
from probnum.linalg import problinsolve


def ratio(path: str) -> float:
    A = scipy.io.mmread(path).tocsr()
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    theirs = timeit.timeit(lambda: problinsolve(A, b, maxiter=50, atol=0, rtol=0), number=1)
    plain = timeit.repeat(lambda: scipy.sparse.linalg.cg(A, b, tol=0, atol=0, maxiter=50), number=1)
    return theirs / float(np.median(plain))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # it warns that 50 steps do not converge
    for path in sys.argv[1:]:
        print(f"{path}: {ratio(path):.0f} times SciPy's time", flush=True)
