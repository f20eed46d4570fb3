"""Vectors whose rows are spread over ranks. Each rank holds its own rows as a NumPy array."""

import contextlib
import pickle
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from calsolve.inference import seeds
from calsolve.inference.seeds import Seed
from calsolve.linalg.vectors import Numbers, Values

BLOCK = 2**14
"""Random numbers are drawn for blocks of this many rows. Saved calibrations depend on it."""

_COMMUNICATORS: list[MPI.Comm] = [MPI.COMM_WORLD, MPI.COMM_SELF]


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that is never freed, as PETSc's are with its objects."""
    for known in _COMMUNICATORS:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _COMMUNICATORS.append(comm.Dup())
    return _COMMUNICATORS[-1]


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises an error on any rank, raise one on all, so that none is left waiting."""
    own: Exception | None = None
    try:
        yield
    except Exception as error:
        own = error
    first = comm.allreduce(comm.size if own is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    theirs = comm.bcast(own and _portable(own), root=first)
    if own is not None:
        raise own
    theirs.add_note(f"This was raised on rank {first}.")
    raise theirs


def _portable(error: Exception) -> Exception:
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:  # a user's exception may hold anything
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy


def require_agreement(comm: MPI.Comm, **arguments: object) -> None:
    """Refuse arguments that differ between ranks, which would then take different paths."""
    first = comm.bcast(arguments)
    with together(comm):
        for name in (name for name in arguments if arguments[name] != first[name]):
            raise ValueError(
                f"{name} is {first[name]!r} on rank 0, but {arguments[name]!r} on rank "
                f"{comm.rank}. Pass the same on every rank."
            )


class Partition(NamedTuple):
    """This rank's share of a vector of length ``n``: the rows from ``start`` to before ``stop``."""

    comm: MPI.Comm
    n: int
    start: int
    stop: int

    def sum(self, values: Numbers) -> Values:
        """A few numbers, each summed over the ranks, in one reduction."""
        total = np.array(values, float)
        self.comm.Allreduce(MPI.IN_PLACE, total.reshape(-1))
        return total[()]

    def max(self, values: Values) -> float:
        """The largest of these numbers on any rank, and at least 0. NaN counts as infinite."""
        own = np.nan_to_num(values.max(initial=0.0), nan=np.inf, posinf=np.inf)
        return float(self.comm.allreduce(own, op=MPI.MAX))

    def everywhere(self, condition: object) -> bool:
        """Whether a condition holds in all rows, on all ranks."""
        return bool(self.comm.allreduce(bool(np.all(np.asarray(condition))), op=MPI.LAND))

    def dot(self, u: Values, v: Values) -> Values:
        """uᵀv. If u holds one vector in each row, it is that for each of them."""
        # Not `@`: each rank's BLAS could start a thread for every core.
        return self.sum(np.einsum("...i,...i->...", u, v))

    def norm(self, v: Values) -> Values:
        """The Euclidean norm."""
        return np.sqrt(self.dot(v, v))

    def normal(self, seed: Seed, purpose: str) -> Values:
        """A standard normal vector that is the same for any number of ranks."""
        first = self.start // BLOCK
        blocks = [
            seeds.normal(seed, f"{purpose}, block {i}", (min(BLOCK, self.n - i * BLOCK),))
            for i in range(first, -(-self.stop // BLOCK))
        ]
        return np.concatenate([*blocks, []])[self.start - first * BLOCK : self.stop - first * BLOCK]
