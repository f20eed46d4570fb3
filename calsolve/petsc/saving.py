"""A distributed calibration as one netCDF file, which no rank ever holds whole."""

import contextlib
import io
import shutil
import weakref
from collections import Counter
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
from mpi4py import MPI

from calsolve.io import checksums
from calsolve.io.atomic import PathLike, replacing
from calsolve.linalg.vectors import Values
from calsolve.petsc.calibration import Distributed, KSPScope
from calsolve.petsc.norms import NormChoice
from calsolve.petsc.partition import Partition, require_agreement, together
from calsolve.petsc.request import KINDS

_COMMON = ("name", "norm_spec", "seed", "k", "problem", "products")


def fields_of(calibration: Distributed) -> dict[str, Any]:
    """What is stored as an ordinary record. The long vectors go into the group "rows"."""
    names = (*_COMMON, "allowed", *calibration.stored)
    return {name: getattr(calibration, name) for name in names} | calibration.systems._asdict()


def row_checksums(rows: Partition, arrays: dict[str, Values]) -> dict[str, int]:
    """A checksum of each array over all ranks, which is the same for any number of ranks."""
    own = {key: checksums.of_rows(array, rows.start, rows.n) for key, array in arrays.items()}
    totals: Counter[str] = Counter()
    for share in rows.comm.allgather(own):
        totals.update(share)
    return {key: total % 2**64 for key, total in totals.items()}


def write(calibration: Distributed, header: bytes, path: PathLike) -> None:
    """Write the file ``header`` with the long vectors added. The ranks take turns.

    HDF5 puts the vectors last. The trailer covers all that comes before them, and ``header`` holds
    their :func:`row_checksums`, so that no rank has to read another's rows to check the file.
    """
    rows = calibration.source.rows
    comm, arrays = rows.comm, calibration.source.arrays(rows)
    require_agreement(comm, path=str(path))
    with together(comm), contextlib.ExitStack() as stack:
        name = None
        with together(comm):
            if comm.rank == 0:
                file = stack.enter_context(replacing(path))
                file.write(header)
                file.flush()
                _add_variables(name := file.name, arrays, rows.n)
                before_vectors = Path(name).stat().st_size
        name = comm.bcast(name)
        for turn in range(comm.size):
            with together(comm):
                if comm.rank == turn and rows.stop > rows.start:
                    with h5netcdf.File(name, "r+") as opened:
                        for key, array in arrays.items():
                            opened["rows"][key][:, rows.start : rows.stop] = array
        if comm.rank == 0:
            with open(name, "rb") as written:
                trailer = checksums.trailer(written, before_vectors)
            file.seek(0, io.SEEK_END)
            file.write(trailer)


def _add_variables(name: str, arrays: dict[str, Values], n: int) -> None:
    size = 8 * n * sum(map(len, arrays.values()))
    if shutil.disk_usage(Path(name).parent).free < size:  # HDF5 can crash on a full disk
        raise ValueError(f"The calibration needs {size / 1e9:.2g} GB, and the disk has less free.")
    with h5netcdf.File(name, "r+") as opened:
        group = opened.create_group("rows")
        group.dimensions = {"row": n} | {f"{key}_vector": len(x) for key, x in arrays.items()}
        for key in arrays:
            group.create_variable(key, (f"{key}_vector", "row"), float)


class StoredRows:
    """The long vectors of a file. Each rank reads its own rows once the matrix shows them.

    The file is kept open, so it may be replaced or deleted in the meantime. ``expected`` is
    what :func:`row_checksums` gave when it was saved, or ``None`` if its format has no checksums.
    """

    def __init__(self, path: PathLike, n: int, expected: dict[str, int] | None) -> None:
        self._file = open(path, "rb")  # noqa: SIM115
        self._n = n
        self._expected = expected
        self._read: tuple[Partition, dict[str, Values]] | None = None
        weakref.finalize(self, self._file.close)

    @property
    def rows(self) -> Partition:
        if self._read:
            return self._read[0]
        comm, n = MPI.COMM_WORLD, self._n
        return Partition(comm, n, *(n * i // comm.size for i in (comm.rank, comm.rank + 1)))

    def arrays(self, rows: Partition) -> dict[str, Values]:
        if not rows.everywhere(self._read is not None and self._read[0] == rows):
            with together(rows.comm), h5netcdf.File(self._file, "r") as opened:
                variables = opened["rows"].variables.items()
                arrays: dict[str, Values] = {
                    key: np.array(x[:, rows.start : rows.stop]) for key, x in variables
                }
            if self._expected is not None and row_checksums(rows, arrays) != self._expected:
                raise ValueError(
                    f"Cannot read {self._file.name}: it is damaged (its vectors do not match "
                    "their checksums)."
                )
            self._read = rows, arrays
        assert self._read is not None
        return self._read[1]


def restore(path: PathLike, fields: dict[str, Any], norm: Any, outputs: Any) -> Distributed:
    """The calibration with these stored fields, and with its M or B if that is given."""
    if inner := fields.pop("inner", None):  # format 3 kept these in a serial calibration
        own = {"leak": inner.leak} if inner.name == "probes" else {"bound": inner}
        fields |= {name: getattr(inner, name) for name in _COMMON} | own | {"norm": inner.norm}
    systems = KSPScope(*map(fields.pop, KSPScope._fields))
    source = StoredRows(path, systems.n, fields.pop("row_checksums", None))
    choice = NormChoice.read(norm, outputs) or NormChoice(systems.norm)
    return KINDS[fields["name"]](**fields, systems=systems, source=source, choice=choice)
