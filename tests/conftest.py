import os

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


@pytest.fixture
def rng():
    return np.random.default_rng(0)
