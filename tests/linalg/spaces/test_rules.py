"""A sweep that could mean different things in different spaces is refused in all of them."""

import numpy as np
import pytest

from calsolve.linalg import poisson
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.methods.cg import CG
from calsolve.linalg.methods.run import run
from calsolve.linalg.methods.stop import Stop
from calsolve.linalg.monitors.snapshots import Snapshots
from calsolve.linalg.operators.convert import as_system
from calsolve.linalg.spaces.space import dot, inner


def rebinds(x, r, *, a):
    x = x + a * r
    return ()


def branches(x, r, *, a):
    if a != 0:
        x += r
    return ()


def uses_a_sum(x, r, *, a):
    x += inner(r, r) * r
    return ()


def works_on_scalars(x, r, *, a):
    x += -a * r
    return ()


def changes_the_factor(x, r, *, a):
    r -= a * x
    return ()


SWEEPS = {
    rebinds: "drops a result",
    branches: "branches on a value",
    uses_a_sum: "with something that is not one",
    works_on_scalars: "work on scalars belong outside",
    changes_the_factor: "reads a vector that it or the sweep changes",
    lambda x, r, *, a: dot(x, r)[0]: "something else than inner products",
    lambda x, r, *, a: dot(x, r) * 5: "too many",
    lambda x, r, a: (): "keyword-only scalars",
}


@pytest.mark.parametrize("sweep", SWEEPS, ids=SWEEPS.values())
@pytest.mark.parametrize("space", ["cpu", "numpy", "jax"])
def test_a_broken_rule_is_named(sweep, space, monkeypatch):
    class Faulty(CG):
        def step(self, space, state, active):
            space.product(state.Ap, state.r, sweep, state.x, state.r, a=state.rho)

    monkeypatch.setenv("CALSOLVE_BACKEND", space)
    with pytest.raises(TypeError, match=SWEEPS[sweep]):
        run(Faulty(as_system(poisson(2)).operator), np.ones(4), None, Stop(1))


def test_gmres_refuses_a_monitor_that_it_would_ignore():
    with pytest.raises(ValueError, match="no iterate after each step"):
        MethodSpec("gmres").bind(as_system(poisson(2))).watched_by(Snapshots((1,)))
