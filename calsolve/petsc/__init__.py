"""Error bars for your own PETSc solver, across MPI ranks.

PETSc iterates and communicates. These functions add an interval for the error, and a rule that
stops on it. Every call is collective, and gives each rank the same result.
"""

try:
    from petsc4py import PETSc as _  # noqa: I001  (before mpi4py, so that PETSc starts MPI)
    from mpi4py import MPI as _  # noqa: F401, F811
except ImportError as error:
    raise ImportError(
        "calsolve.petsc needs petsc4py and mpi4py, built for the same MPI. FEniCSx and Firedrake "
        "come with both. Otherwise install calsolve with its 'petsc' extra."
    ) from error

from calsolve.petsc.solving import calibrate, certify, solve, stop_on_error

__all__ = ["calibrate", "certify", "solve", "stop_on_error"]
