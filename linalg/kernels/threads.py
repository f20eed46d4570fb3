"""How many threads this process may use."""

import functools
import math
import os
import sys
from typing import Any

from calsolve.linalg import cgroups

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def limit() -> int:
    """The least of our cores, our cgroup's quota, the usual variables and threadpoolctl's limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _quota()]
    # OpenMP allows a list, with one number for each level of nesting.
    words = (os.environ.get(name, "").split(",")[0].strip() for name in VARIABLES)
    limits += [int(word) for word in words if word.isdecimal()]
    if sys.modules.get("threadpoolctl"):  # or nobody can have set a limit with it
        limits += [pool.num_threads or 0 for pool in _pools()]
    return min(limit for limit in limits if limit > 0)


@functools.cache
def _quota() -> int:
    """The cores that our cgroup allows, rounded up, or 0 if it sets no limit."""
    cores = cgroups.limit("cpu")
    return math.ceil(cores) if cores < math.inf else 0


@functools.cache
def _pools() -> list[Any]:
    return list(sys.modules["threadpoolctl"].ThreadpoolController().lib_controllers)
