"""A distributed file is saved on two ranks, and then damaged and loaded on three.

Each rank runs this file as a script.
"""

import os
import subprocess
import sys
from pathlib import Path


def test_a_flipped_bit_is_refused_on_every_rank(tmp_path):
    mpiexec = Path(sys.executable).with_name("mpiexec")
    env = os.environ | {"OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "600"}
    for ranks, action in [("2", "save"), ("3", "damage")]:
        command = [mpiexec, "-n", ranks, sys.executable, "-m", "mpi4py", __file__, action, tmp_path]
        done = subprocess.run(command, env=env, text=True, capture_output=True)
        assert done.returncode == 0, done.stdout + done.stderr


def on_each_rank(action, folder):
    import dolfinx_solver  # noqa: F401  (it must come before PETSc)

    # isort: split
    import numpy as np
    import pytest
    from mpi4py import MPI
    from petsc4py import PETSc

    import calsolve
    from calsolve.petsc import calibrate, certify

    comm, n = MPI.COMM_WORLD, 20
    A = PETSc.Mat().createAIJ((n, n), nnz=1)
    x, b = A.createVecs()
    b.setArray(1.0 + np.arange(*b.getOwnershipRange()))
    A.setDiagonal(b)
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")

    for name in ("probes", "radau"):
        path, copy = folder / f"{name}.nc", folder / "damaged.nc"
        if action == "save":
            calsolve.save(calibrate(ksp, name), path)
            continue
        assert certify(ksp, b, x, calibration=calsolve.load(path)).guaranteed
        whole, rng = path.read_bytes(), np.random.default_rng(0)
        end = len(whole) - 40  # of the last vector, before the trailer
        in_each_share = [end - 1, end - 4 * n, end - 8 * n]
        for place in [*rng.integers(len(whole), size=12), *in_each_share, len(whole) - 1]:
            damaged = bytearray(whole)
            damaged[place] ^= 1 << rng.integers(8)
            comm.barrier()
            if comm.rank == 0:
                copy.write_bytes(damaged)
            comm.barrier()
            with pytest.raises(ValueError, match=r"damaged.*checksum"):
                certify(ksp, b, x, calibration=calsolve.load(copy))


if __name__ == "__main__":
    on_each_rank(sys.argv[1], Path(sys.argv[2]))
