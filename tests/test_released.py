"""What programs written against a release rely on. ``released.json`` only ever grows."""

import inspect
import json
from functools import reduce

import numpy as np
import pytest

import calsolve
from calsolve.cli import main
from support import ROOT, close

RELEASED = json.loads((ROOT / "tests" / "released.json").read_text("utf-8"))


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
        and all(p[2] != "required" for p in added)
    )


def test_every_name_takes_the_calls_that_it_took():
    for name, then in RELEASED["names"].items():
        value = reduce(getattr, name.split("."), calsolve)
        assert then is None or accepts(parameters(value), then), name


@pytest.mark.parametrize(
    "now",
    [
        lambda a, *, c=1: 0,
        lambda b, a, *, c=1: 0,
        lambda a, b, *, c=2: 0,
        lambda a, b, d, *, c=1: 0,
    ],
)
def test_a_changed_signature_is_noticed(now):
    assert not accepts(parameters(now), parameters(lambda a, b, *, c=1: 0))


def test_every_flag_remains():
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= {flag for p in main.commands[command].params for flag in p.opts}


@pytest.mark.parametrize("name", RELEASED["calibrations"])
def test_each_calibration_gives_the_interval_and_the_attributes_that_it_gave(name):
    then = RELEASED["calibrations"][name]
    post = calsolve.solve(calsolve.linalg.poisson(3), np.arange(9.0), steps=2, calibration=name)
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
