"""Dense references for the tests. They compute with NumPy and SciPy alone, never calsolve."""

import inspect
import json
import runpy
import sys
import textwrap
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from calsolve.linalg.methods.binding import METHODS

ROOT = Path(__file__).parents[1]
manual = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "outputs.py")))
"""The functions that run the manual's examples."""
RELEASED = json.loads((ROOT / "tests" / "released.json").read_text("utf-8"))
"""What programs written against a release rely on."""
FALSE_ALARM = 1e-4
"""The chance that one statistical assertion fails on correct code, unless a test says otherwise."""

N, M = 24, 5
"""Most tests share these sizes, so that they share compiled code."""


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the public matrices are not at {path.parent}")
    return path


def spd(rng, n=N, condition=30.0):
    U = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = (U * np.geomspace(1, condition, n)) @ U.T
    return (A + A.T) / 2


def unsymmetric(rng, n=N):
    skew = rng.standard_normal((n, n))
    return spd(rng, n) + (skew - skew.T) / 2


def subspaces(rng, n=N, m=M):
    """V, and a W near enough to it that WᵀAV is well conditioned."""
    V = rng.standard_normal((n, m))
    return V, V + 0.4 * rng.standard_normal((n, m))


def projectors(A, V, W):
    """P1, P2 and an orthonormal basis Y of Null(WᵀA)."""
    Y = scipy.linalg.null_space(W.T @ A)
    return np.eye(len(A)) - V @ np.linalg.solve(W.T @ A @ V, W.T @ A), Y @ Y.T, Y


def a_orthonormal(A, V):
    Y = scipy.linalg.null_space(V.T @ A)
    return Y @ np.linalg.inv(np.linalg.cholesky(Y.T @ A @ Y)).T


def condition(mean, covariance, H, y):
    """The mean and covariance of x ~ N(mean, covariance) given Hx = y."""
    gain = np.linalg.solve(H @ covariance @ H.T, H @ covariance).T
    return mean + gain @ (y - H @ mean), covariance - gain @ H @ covariance


def follows(values, law):
    """A Kolmogorov–Smirnov test of independent values at the rate FALSE_ALARM."""
    return scipy.stats.kstest(np.ravel(values), law.cdf).pvalue > FALSE_ALARM


def covers(hits, level):
    """A two-sided binomial test of independent hits at the rate FALSE_ALARM."""
    return scipy.stats.binomtest(int(np.sum(hits)), np.size(hits), level).pvalue > FALSE_ALARM


def close(actual, expected, tolerance=1e-9):
    """Assert agreement relative to the largest entry."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def is_bayes_rule(posterior, observations, covariance, alpha, beta):
    """Whether prior × likelihood / posterior is constant in s."""
    grid = posterior.law.ppf([0.01, 0.3, 0.6, 0.99])
    values, U = np.linalg.eigh(covariance)
    keep = values > 1e-9 * values.max()
    c = np.atleast_2d(observations) @ U[:, keep]
    likelihood = [scipy.stats.norm(0, np.sqrt(s * values[keep])).logpdf(c).sum() for s in grid]
    prior = -(alpha + 1) * np.log(grid) - beta / grid
    return np.ptp(prior + likelihood - posterior.law.logpdf(grid)) < 1e-7


def parameters(function):
    """Name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def accepts(now, then):
    """Whether every call that fitted the parameters ``then`` still means the same."""
    positional = [p for p in then if p[1] != "KEYWORD_ONLY"]
    added = [p for p in now if p not in then]
    return (
        now[: len(positional)] == positional
        and all(p in now for p in then)
        and all(p[2] != "required" or p[1].startswith("VAR_") for p in added)
    )


def broken(owner, released):
    """The dotted names that ``owner`` has lost, or that refuse a call that they took."""
    found = []
    for name, then in released.items():
        *path, last = name.split(".")
        parent = reduce(lambda value, part: getattr(value, part, None), path, owner)
        if then is None:
            is_kept = hasattr(parent, last) or last in getattr(parent, "__dataclass_fields__", ())
        else:
            is_kept = hasattr(parent, last) and accepts(parameters(getattr(parent, last)), then)
        if not is_kept:
            found.append(name)
    return found


def plant(monkeypatch, function, right, wrong):
    """Give a function the code of its own source, with one slip."""
    function = getattr(function, "__func__", function)
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(right) == 1
    names = dict(vars(sys.modules[function.__module__]))
    exec(source[source.index("def ") :].replace(right, wrong), names)
    monkeypatch.setattr(function, "__code__", names[function.__name__].__code__)


def every_arviz_tool_works(tree):
    import arviz_plots
    import arviz_stats
    import matplotlib.pyplot as plt

    assert len(arviz_stats.summary(tree))
    for name in tree["log_likelihood"].data_vars:
        assert np.isfinite(arviz_stats.loo(tree, var_name=name).elpd)
    assert all(((x >= 0) & (x <= 1 + 1e-9)).all() for x in arviz_stats.loo_pit(tree).values())
    for plot in (arviz_plots.plot_ppc_dist, arviz_plots.plot_ppc_pit, arviz_plots.plot_loo_pit):
        plt.close(plot(tree, backend="matplotlib").viz["figure"].item())


KRYLOV = [name for name, kind in METHODS.items() if "preconditioner" in kind.accepts]
"""The methods that run in every space, with or without a preconditioner."""
