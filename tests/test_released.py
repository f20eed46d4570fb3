"""What programs written against a release rely on. ``released.json`` only ever grows.

It gives each dotted name its parameters, or null if it is not called. The members of
``Calibration`` are internal, except those that it lists. ``petsc/checks.py`` checks the PETSc part.
"""

from types import SimpleNamespace

import numpy as np
import pytest

import calsolve
from calsolve.cli import main
from calsolve.inference.conjugate import LinearPosterior
from calsolve.inference.validation.comparison import Comparison
from calsolve.inference.validation.suite import Validation
from calsolve.inference.validation.verdict import Check, Verdict
from calsolve.reproducing import Reproduction
from support import RELEASED, accepts, broken, close, parameters

A, B = calsolve.linalg.poisson(3), np.arange(9.0)


def results():
    """What the public functions return. A class stands in for a result that is costly to make."""
    post = calsolve.solve(A, B, steps=2, outputs=np.eye(9)[:2])
    covariance = calsolve.models.Covariance.explicit(np.eye(2))
    return SimpleNamespace(
        Check=Check,
        Comparison=Comparison,
        Heating=calsolve.linalg.heating(2),
        LinearPosterior=LinearPosterior,
        Products=post.products,
        Projection=calsolve.linalg.Projection(A, B[:, None]),
        Reproduction=Reproduction,
        SubspaceNormal=calsolve.models.SubspaceNormal(covariance),
        SubspaceStudent=calsolve.models.SubspaceStudent(3, covariance),
        Validation=Validation,
        Verdict=Verdict,
        prior=calsolve.prior("probes"),
    )


def test_every_name_takes_the_calls_that_it_took():
    assert broken(calsolve, RELEASED["names"]) == []


def test_every_result_keeps_its_members():
    assert broken(results(), RELEASED["results"]) == []


def test_every_status_keeps_its_word():
    for word in RELEASED["statuses"]:
        assert calsolve.Status[word.upper()] == word


@pytest.mark.parametrize("method", RELEASED["methods"])
def test_every_method_keeps_its_name(method):
    assert calsolve.solve(A, B, method=method, steps=1).status.ok


@pytest.mark.parametrize("name", ["solve", "Posterior.sample", "linalg.Projection.solve"])
def test_a_removed_name_is_noticed(name, monkeypatch):
    monkeypatch.setattr(calsolve, "__all__", [x for x in calsolve.__all__ if x != name])
    if name == "solve":
        monkeypatch.delitem(vars(calsolve), name, raising=False)
    else:
        monkeypatch.delattr(f"calsolve.{name}")
    assert broken(calsolve, RELEASED["names"]) == [name]


@pytest.mark.parametrize(
    "now",
    [
        lambda a, *, c=1: 0,
        lambda b, a, *, c=1: 0,
        lambda a, b, *, c=2: 0,
        lambda a, b: 0,
        lambda a, *, b, c=1: 0,
        lambda a, b, d, *, c=1: 0,
    ],
)
def test_a_changed_signature_is_noticed(now):
    assert not accepts(parameters(now), parameters(lambda a, b, *, c=1: 0))


def flags(command):
    """Kind, number of values, whether it is required, and default of each flag and argument."""
    found = {}
    for parameter in command.params:
        info = parameter.to_info_dict()
        kind = "flag" if info.get("is_flag") else info["type"]["name"]
        default = bool(info["default"]) if kind == "flag" else info["default"]
        for name in parameter.opts:
            found[name] = [kind, info["nargs"], info["required"], default]
    return found


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_remains(command):
    then = RELEASED["flags"][command]
    now = flags(main if command == "calsolve" else main.commands[command])
    assert {name: now.get(name) for name in then} == then
    assert not [name for name in now.keys() - then.keys() if now[name][2]]
    arguments = [name for name in then if not name.startswith("-")]
    assert [name for name in now if not name.startswith("-")][: len(arguments)] == arguments


@pytest.mark.parametrize("name", RELEASED["calibrations"])
def test_each_calibration_gives_the_interval_and_the_attributes_that_it_gave(name):
    then = RELEASED["calibrations"][name]
    post = calsolve.solve(A, then.get("b", B), steps=2, calibration=name)
    if "sampled_from" in then:
        # The last bit of a datum sends NUTS along another path, so its draws differ between CPUs.
        # Two runs of 8,000 draws disagree on a 5% level by 0.015 less than once in 1e4.
        close(post.calibration.norms, then["sampled_from"])
        levels = (post.calibration.draws[:, None] < then["interval"]).mean(axis=0)
        assert np.abs(levels - [0.05, 0.95]).max() < 0.015
        close(post.error_interval(), np.quantile(post.calibration.draws, [0.05, 0.95]))
    else:
        close(post.error_interval(), then["interval"])
    assert set(then["attributes"]) <= set(dir(post.calibration))
    assert set(RELEASED["posterior"]) <= set(dir(post))
    assert isinstance(post, calsolve.Posterior)
    assert isinstance(post.calibration, calsolve.Calibration)
