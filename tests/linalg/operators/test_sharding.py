"""Two real processes on loopback, each with two devices, against one process."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from support import close

WORK = """
import sys
import calsolve, jax, numpy as np
from calsolve.inference.studies import ensemble

out, *cluster = sys.argv[1:]
if cluster:
    address, rank = cluster
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    assert (jax.process_count(), jax.device_count()) == (2, 4)
rng, results = np.random.default_rng(0), {}
stencil, mixed = calsolve.linalg.convection_diffusion(15), rng.permutation(225)
matrices = stencil, calsolve.linalg.poisson(15)[mixed][:, mixed], calsolve.linalg.random_spd(31)
for i, A in enumerate(matrices):
    b = rng.standard_normal(A.shape[0])
    if cluster:
        A = calsolve.linalg.shard(A)
        for leaf in jax.tree.leaves(A.operator):
            assert 4 * leaf.addressable_shards[0].data.size == leaf.size
    post = calsolve.solve(A, b, steps=10)
    results |= {f"mean{i}": post.mean, f"interval{i}": post.error_interval()}
results["sample"] = calsolve.solve(A, b, steps=5, calibration="null_scale").sample(2)
results["study"] = ensemble.simulate(ensemble.Design(n=20, steps=(3, 5)), range(5), 0)["error"]
np.savez(out, **results)
"""


@pytest.mark.slow
def test_two_processes_match_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def start(name, devices, *cluster):
        environment = {**os.environ, "JAX_NUM_CPU_DEVICES": devices}
        command = [sys.executable, "-c", WORK, tmp_path / name, *cluster]
        return subprocess.Popen(command, env=environment)

    processes = [start("alone", "1"), *(start(rank, "2", address, rank) for rank in "01")]
    try:
        assert [process.wait(600) for process in processes] == [0, 0, 0]
    finally:
        for process in processes:
            process.kill()
    alone = np.load(tmp_path / "alone.npz")
    for rank in "01":
        together = np.load(tmp_path / f"{rank}.npz")
        for name in alone:
            close(together[name], alone[name], 1e-6)
