"""The compiled sweeps against NumPy, and how their threads behave."""

import importlib.util
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

from calsolve import solve
from calsolve.linalg import cgroups, checks, poisson
from calsolve.linalg.kernels import products, team, threads, workspace
from calsolve.linalg.kernels.storage import Storage
from calsolve.linalg.kernels.workspace import WIDTHS, Product, Workspace
from support import close


def formula(y, x, weights, *, gamma, delta):
    y -= gamma * x
    y[:] = delta * y + abs(x)
    return weights * y * y, x * y


def wide(A):
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


def bands(offsets, n=9001):
    rows = np.random.default_rng(0).standard_normal((len(offsets), n))
    return sp.dia_array((rows, offsets), shape=(n, n)).tocsr()


MATRICES = {
    "one entry": (lambda: np.array([[2.0]]), products.dense),
    "dense": (lambda: np.random.default_rng(0).standard_normal((211, 211)), products.dense),
    "empty rows": (
        lambda: sp.random_array((999, 999), density=3e-3, rng=0).tocsr(),
        products.sparse,
    ),
    "64-bit": (
        lambda: wide(sp.random_array((301, 301), density=0.3, rng=0).tocsr()),
        products.sparse,
    ),
    "stencil": (lambda: bands([-70, -1, 0, 1, 133]), products.banded),
    "above the diagonal": (lambda: bands([1, 2, 700]), products.banded),
    "below it": (lambda: bands([-700, -2, -1]), products.banded),
    "corners": (lambda: bands([-9000, -1, 0, 1, 9000]), products.banded),
}


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "limit", lambda: 3)
    monkeypatch.setattr(workspace, "ALONE", 0)


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("name", MATRICES)
def test_a_sweep_does_what_its_formula_does_in_numpy(name, width, rng):
    make, product = MATRICES[name]
    storage = Storage.of(A := make())
    assert storage.write is product
    gamma, delta = rng.standard_normal((2, width))
    # NaN on both sides of x would show any reading beyond its ends.
    fenced = np.full((3, storage.n, width), np.nan)
    x, weights = fenced[1], rng.random((storage.n, 1))
    x[:] = rng.standard_normal(x.shape)
    with Workspace(storage, width) as space:
        y = space.vector(np.nan)
        sums = space.sweep(formula, y, x, weights, after=Product(y, storage, x))(*gamma, *delta)
        close(space.times(storage, x, absolute=True), abs(A) @ x)
    terms = formula(expected := A @ x, x, weights, gamma=gamma, delta=delta)
    close(y, expected)
    close(sums, np.sum(terms, axis=1).ravel())


def test_an_array_that_does_not_fit_never_reaches_compiled_code():
    with Workspace(Storage.of(np.eye(6)), 2) as space:
        for wrong in np.ones((5, 2)), np.ones((6, 4))[:, ::2], np.ones((6, 2), int):
            with pytest.raises(ValueError, match="cannot take"):
                space.sweep(formula, space.vector(), wrong, None)


def answer(seed=0):
    post = solve(poisson(100), np.ones(10_000), seed=seed)
    return post.mean.tobytes(), post.error_bound()


@pytest.mark.usefixtures("three_threads")
def test_a_result_repeats_whichever_threads_do_the_work(monkeypatch):
    first, before = answer(), threading.active_count()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(answer, [0] * 8)) == {first}
    assert threading.active_count() == before
    monkeypatch.setattr(team.Team, "_start_helpers", lambda self: None)
    assert answer() == first


@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods()[:2])
def test_a_process_pool_after_a_solve_with_no_place_for_a_cache(start, tmp_path, monkeypatch):
    for name in threads.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "pool.py").write_text(
        "import multiprocessing, numpy as np, calsolve\n"
        "A = calsolve.linalg.poisson(150)\n"
        "def answer(_): return calsolve.solve(A, np.ones(22500)).error_bound()\n"
        "if __name__ == '__main__':\n"
        f"    first, pool = answer(0), multiprocessing.get_context({start!r}).Pool(2)\n"
        "    assert pool.map(answer, range(3)) == [first] * 3\n"
    )
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), os.devnull)
    subprocess.run(
        [sys.executable, tmp_path / "pool.py"], check=True, timeout=300, env=os.environ | nowhere
    )


@pytest.mark.parametrize("variable", threads.VARIABLES)
def test_a_limit_of_one_thread_starts_no_helper(variable, monkeypatch):
    started = []
    for name in threads.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: 0)
    monkeypatch.delitem(sys.modules, "threadpoolctl", raising=False)
    monkeypatch.setattr(team.Team, "_help", lambda self, serve, share: started.append(share))
    answer()
    assert set(started) == {1, 2, 3}
    started.clear()
    monkeypatch.setenv(variable, "1")
    answer()
    assert not started


def test_threadpoolctl_sets_a_limit(monkeypatch):
    import threadpoolctl

    for name in threads.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: 0)
    with threadpoolctl.threadpool_limits(2):
        assert threads.limit() == 2
    with threadpoolctl.threadpool_limits(1):
        assert threads.limit() == 1


@pytest.mark.usefixtures("three_threads", "ctrl_c")
def test_ctrl_c_ends_a_solve_and_its_helpers(monkeypatch):
    before, start = threading.active_count(), team.Team._start_helpers

    def interrupt(self):
        start(self)
        assert threading.active_count() > before
        signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(team.Team, "_start_helpers", interrupt)
        with pytest.raises(KeyboardInterrupt):
            answer()
    assert threading.active_count() == before
    assert np.isfinite(answer()[1])


GREEN = """
import os, numpy as np
{before}
import calsolve
from calsolve.inference.progress import reporting
from calsolve.linalg.kernels import threads, workspace
threads.limit, workspace.ALONE = lambda: 3, 0
def answer(): return calsolve.solve(calsolve.linalg.poisson(100), np.ones(10_000), steps=30)
{after}
import sys; sys.stderr.isatty = lambda: True
with reporting("solving"):
    first = answer()
if hasattr(os, "fork"):
    if not os.fork():
        os._exit(answer().error_bound() != first.error_bound())
    assert os.wait()[1] == 0
print(first.mean.sum().hex(), first.error_bound().hex())
"""


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize(
    ("library", "patch"),
    [
        ("gevent", "from gevent import monkey; monkey.patch_all()"),
        ("eventlet", "import eventlet; eventlet.monkey_patch()"),
    ],
    ids=["gevent", "eventlet"],
)
@pytest.mark.usefixtures("three_threads")
def test_coroutines_in_place_of_threads_give_the_same_result(library, patch, when):
    if not importlib.util.find_spec(library):
        pytest.skip(f"{library} is not installed")
    program = GREEN.format_map({"before": "", "after": "", when: patch})
    printed = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=120)
    post = solve(poisson(100), np.ones(10_000), steps=30)
    assert printed.split() == [post.mean.sum().hex(), post.error_bound().hex()]


V2 = "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)
IN_V1 = "4:memory:/job/step\n3:cpu,cpuacct:/job/step\n2:cpuset:/other\n0::/\n"


def limits_v2(group, quota, memory):
    return {f"{group}/cpu.max": f"{quota} 100000", f"{group}/memory.max": memory}


def limits_v1(group, quota, memory):
    return {
        f"cpu,cpuacct/{group}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{group}/cpu.cfs_period_us": 100000,
        f"memory/{group}/memory.limit_in_bytes": memory,
    }


TREES = {
    "v2 container": ("0::/\n", V2, limits_v2(".", 250000, 10**6)),
    "v2 parent": (
        "0::/job/step\n",
        V2,
        limits_v2("job", 250000, 10**6)
        | limits_v2("job/step", "max", 10**7)
        | limits_v2("other", 1000, 10),
    ),
    "v2 own": (
        "0::/job/a:b\n",
        V2,
        limits_v2("job", 800000, "max") | limits_v2("job/a:b", 250000, 10**6),
    ),
    "v1 parent": (
        IN_V1,
        V1.format("/"),
        limits_v1("job", 250000, 10**6)
        | limits_v1("job/step", -1, 2**63 - 4096)
        | limits_v1("other", 1000, 10),
    ),
    "v1 container": (IN_V1, V1.format("/job/step"), limits_v1(".", 250000, 10**6)),
    "v1 inside a container": (IN_V1, V1.format("/job"), limits_v1("step", 250000, 10**6)),
}


@pytest.mark.skipif(sys.platform == "win32", reason="memory is not checked on Windows")
@pytest.mark.parametrize("name", TREES)
def test_the_least_limit_of_all_enclosing_cgroups_holds(name, tmp_path, monkeypatch):
    groups, mounts, limits = TREES[name]
    files = {f"sys/fs/cgroup/{path}": f"{value}\n" for path, value in limits.items()}
    for path, text in {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts, **files}.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    assert threads._quota.__wrapped__() == 3
    assert checks.memory_limit() == 10**6


def test_a_system_without_cgroups_sets_no_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    assert cgroups.limit("memory") == math.inf
    assert threads._quota.__wrapped__() == 0
