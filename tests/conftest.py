import gc
import os
import signal
from importlib.metadata import version

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import calsolve  # noqa: F401  (turns on float64 before any test makes a JAX array)
from support import ROOT

os.environ["XDG_CACHE_HOME"] = str(ROOT / "build" / "cache")  # leave the user's cache alone
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """The quick tests are tiny, so compiling is most of their time. The slow ones use defaults."""
    # The workers compile many of the same small programs, so they share them on disk.
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / "build" / "compiled"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if config.option.markexpr == "not slow":
        flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
        flags += " --xla_cpu_parallel_codegen_split_count=1"
        if version("jaxlib").startswith("0.10."):
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)


def pytest_collection(session):
    """Importing and tracing make millions of objects, and the collector need not visit each."""
    gc.set_threshold(100_000)


def pytest_collection_finish(session):
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption(
        "--all-in-jax", action="store_true", help="run every test that takes `backend` in JAX too"
    )


def pytest_collection_modifyitems(config, items):
    """JAX costs 20 times as much as the kernels, so it runs only the cases marked for it."""
    if not config.getoption("all_in_jax"):
        items[:] = [item for item in items if not is_unmarked_jax_case(item)]


def is_unmarked_jax_case(item):
    case = item.callspec.params if hasattr(item, "callspec") else {}
    if case.get("backend") != "jax":
        return False
    marks = item.iter_markers("also_in_jax")
    return not any(mark.kwargs.items() <= case.items() for mark in marks)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["cpu", "jax"])
def backend(request, monkeypatch):
    """Runs a test with the CPU kernels, and with JAX if it is marked ``also_in_jax``."""
    monkeypatch.setenv("CALSOLVE_BACKEND", request.param)
    return request.param


@pytest.fixture
def ctrl_c():
    """A shell's background jobs ignore SIGINT, and so do their children. This undoes that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def compilations():
    import jax  # not before pytest_configure has set its flags

    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
