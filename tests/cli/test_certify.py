import json
import sys

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

import calsolve
from calsolve.cli import main
from calsolve.cli.commands import relative_interval
from calsolve.linalg import poisson
from support import close

A = poisson(6)
TRUTH = np.linspace(1, 2, 36)
B = A @ TRUTH
X = TRUTH + 1e-3 * np.cos(np.arange(36))
CERTIFY = "certify A.mtx b.npy x.npy"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A)
    np.save("b.npy", B)
    np.save("x.npy", X)


def run(line, code=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return json.loads(result.stdout) if "--json" in line else result.output


@pytest.mark.parametrize(
    ("flags", "options"),
    [("", {}), ("--norm energy", {"norm": "energy"}), ("--outputs w.npy", {"outputs": X[None]})],
)
def test_certify_draws_the_probes_of_python_and_not_those_of_solve(flags, options):
    np.save("w.npy", X[None])
    record = run(f"{CERTIFY} {flags} --seed 3 --level 0.8 --json")
    close(
        record["error_interval"], calsolve.certify(A, B, X, seed=3, **options).error_interval(0.8)
    )
    assert record["guaranteed"]
    other = run(f"solve A.mtx b.npy --x0 x.npy --steps 0 {flags} --seed 3 --level 0.8 --json")
    assert not np.allclose(record["error_interval"], other["error_interval"], rtol=1e-3, atol=0)


def test_options_for_new_probes():
    failed = run(f"{CERTIFY} --probe-steps 2 --json", 1)
    assert failed["status"] == "uncertified"
    assert failed["relative_error_interval"] == [0, None]
    assert "guaranteed     no" in run(f"{CERTIFY} --probe-steps 2", 1)
    assert "guaranteed     yes" in run(f"{CERTIFY} --probe-steps 2 --preconditioner ilu")
    low, high = run(f"{CERTIFY} -k 100 --json")["error_interval"]
    assert high / low < 1.5


def test_certify_with_saved_files():
    run("calibrate A.mtx --norm energy --out cal.nc")
    run("solve A.mtx b.npy --steps 3 --seed 1 --out x.nc")
    record = run("certify A.mtx b.npy x.nc --calibration cal.nc --json")
    post = calsolve.certify(A, B, calsolve.load("x.nc").mean, calibration=calsolve.load("cal.nc"))
    close(record["error_interval"], post.error_interval())
    assert "computed without cal.nc" in record["notes"][-1]
    assert "--k is for new probes" in run(f"{CERTIFY} --calibration cal.nc -k 4", 2)
    assert "holds no solution" in run("certify A.mtx b.npy cal.nc", 2)
    run("calibrate A.mtx --calibration radau --out radau.nc")
    assert "'probes'" in run(f"{CERTIFY} --calibration radau.nc", 2)
    np.save("x.npy", X[1:])
    assert "SOLUTION" in run(f"{CERTIFY} --json", 2)["error"]


def test_certify_measures_the_error_outside_the_null_space():
    singular = A.toarray() - np.diag(A @ np.ones(36))
    np.savez("s.npz", A=singular, b=singular @ TRUTH, x=X + 100, nullspace=np.ones(36))
    record = run("certify s.npz s.npz s.npz --nullspace s.npz --json")
    post = calsolve.certify(singular, singular @ TRUTH, X, nullspace=np.ones(36))
    close(record["error_interval"], post.error_interval(), 1e-6)
    size = np.linalg.norm(X - X.mean())
    close(record["relative_error_interval"], relative_interval(*post.error_interval(), size), 1e-6)


def test_the_relative_interval_is_reached_by_errors_along_the_solution():
    # For x = 4, an error of 1 may mean x* = 5, and one of 3 may mean x* = 1.
    close(relative_interval(1.0, 3.0, 4.0), (1 / 5, 3 / 1))
    assert relative_interval(1.0, 4.0, 4.0)[1] == np.inf
    assert relative_interval(1.0, 5.0, 4.0)[1] == np.inf
    assert relative_interval(0.0, np.inf, np.nan) == (0, np.inf)
    assert relative_interval(0.0, 0.0, 0.0) == (0, np.inf)


def test_the_relative_error_of_a_complex_block_is_in_the_norm_of_the_solve():
    np.save("b.npy", np.c_[1j * B, B])
    np.save("x.npy", np.c_[1j * X, 0 * X])
    record = run(f"{CERTIFY} --norm energy --json")
    low, high = np.array(record["error_interval"])[:, 0]
    size = np.sqrt(X @ A @ X)
    least, most = record["relative_error_interval"]
    close([*least, most[0]], [low / (size + low), 1, high / (size - high)])
    assert most[1] is None


def test_solve_gives_the_true_relative_error():
    record = run("solve A.mtx --steps 0 --norm energy --json")
    close(record["true_relative_error"], 1.0)
    assert "(relative 1)" in run("solve A.mtx --steps 0")
    bare = run("solve A.mtx --steps 2 --calibration none --json")
    assert bare["relative_error_interval"] is None


def test_solve_takes_lambda_min():
    record = run("solve A.mtx b.npy --calibration radau --lambda-min 0.3 --steps 3 --json")
    post = calsolve.solve(A, B, calibration="radau", lambda_min=0.3, steps=3)
    close(record["error_interval"], post.error_interval())
    assert "These do: radau" in run("solve A.mtx b.npy --lambda-min 0.3", 2)
    assert "guaranteed     no" in run("solve A.mtx b.npy --calibration adaptive --steps 3")


def test_confidence_reaches_solve_and_calibrate():
    record = run("solve A.mtx b.npy --error-tol 0.1 --confidence 0.9999 --json")
    post = calsolve.solve(A, B, error_tol=0.1, confidence=0.9999)
    close(record["error_interval"], post.error_interval())
    assert "pass one of those" in run("solve A.mtx b.npy --confidence 0.99", 2)
    run("calibrate A.mtx --calibration radau --confidence 0.9999")
    close(calsolve.load("calibration.nc").risk, 1e-4)


def test_a_missing_pyamg_is_one_message(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    assert "needs PyAMG" in run("solve A.mtx --preconditioner amg", 2)
