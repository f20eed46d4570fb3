import json
import os
import select
import signal
import subprocess
import sys
import termios

import numpy as np
import pytest
import scipy.io
import xarray as xr
from click.testing import CliRunner

import calsolve
from calsolve.cli import main
from calsolve.linalg import biharmonic, poisson
from support import close


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", poisson(6))
    scipy.io.mmwrite("b.mtx", np.arange(36.0)[:, None])


def run(line, code=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return json.loads(result.stdout) if "--json" in line else result.output


def test_solve_without_rhs_says_so_and_shows_the_true_error():
    output = run("solve A.mtx --steps 5")
    assert "No RHS was given" in output
    assert "true error" in output


def test_solve_writes_the_solution_and_json():
    record = run("solve A.mtx b.mtx --rtol 1e-12 --out x.csv --json")
    close(poisson(6) @ np.loadtxt("x.csv"), np.arange(36.0))
    assert record["status"] == "converged"
    assert {"error_interval", "residual_norm", "steps"} <= set(record)


def test_exit_codes():
    assert run("solve A.mtx b.mtx --rtol 1e-9 --steps 2 --json", 1)["status"] == "max_steps"
    assert "k = 0" in run("solve A.mtx --k 0", 2)
    assert "missing.mtx" in run("solve missing.mtx --json", 2)["error"]


def test_calibrate_then_solve(tmp_path):
    (tmp_path / "b.csv").write_text("load\n" + "1.5\n" * 36)
    assert run("calibrate A.mtx --out cal.nc --json")["name"] == "probes"
    for name in ("x.csv", "x.mtx", "x.npy", "x.txt"):
        record = run(f"solve A.mtx b.csv --calibration cal.nc --out {name} --error-tol 1e-9 --json")
        close(poisson(6) @ calsolve.read_vector(name), np.full(36, 1.5))
    run("solve A.mtx b.csv --calibration cal.nc --out x.nc --error-tol 1e-9")
    assert list(calsolve.load("x.nc").error_interval()) == record["error_interval"]
    scipy.io.mmwrite("B.mtx", 2 * poisson(6))
    assert "another matrix" in run("solve B.mtx b.csv --calibration cal.nc", 2)


def test_a_failed_calibration_keeps_the_earlier_file(tmp_path):
    (tmp_path / "cal.nc").write_text("earlier")
    assert "No guarantee" in run("calibrate A.mtx --out cal.nc --probe-steps 1", 1)
    assert (tmp_path / "cal.nc").read_text() == "earlier"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve A.mtx b.mtx --out b.mtx", "overwrite an input"),
        ("solve A.mtx --out .", "is a folder"),
        ("solve b.mtx", "not square"),
        ("solve A.mtx A.mtx", "no vector"),
        ("solve A.mtx --calibration b.mtx", "calsolve did not save it"),
        ("solve A.mtx --calibration prbes", "Choose from probes"),
        ("solve A.mtx --level 90", "level = 90"),
        ("solve A.mtx --seed -1", "seed = -1"),
        ("calibrate A.mtx --calibration null_scale", "number of steps"),
        ("validate A.mtx --out b.mtx", "b.mtx"),
        ("validate A.mtx --steps 36", "m = 36"),
        ("compare A.mtx --priors flat", "Unknown calibration 'flat'"),
        ("reproduce figure9", "figure2"),
    ],
)
def test_mistakes_get_a_message(line, message):
    assert message in run(line, 2)


@pytest.mark.parametrize("command", ["", *main.commands])
def test_help_has_an_example(command):
    assert f"calsolve {command}" in run(f"{command} --help").split("Example:")[1]


@pytest.mark.slow
def test_progress_shows_on_a_terminal_and_ctrl_c_stops_compiled_code():
    scipy.io.mmwrite("big.mtx", biharmonic(250))
    terminal, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    line = ["solve", "big.mtx", "--method", "cg", "--rtol", "1e-14", "--k", "64"]
    with subprocess.Popen([sys.executable, "-m", "calsolve", *line], stderr=theirs) as process:
        try:
            seen = b""
            while b"solving [00:05]" not in seen:
                assert select.select([terminal], [], [], 60)[0], seen
                seen += os.read(terminal, 1000)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    assert os.read(terminal, 10000).endswith(b"Interrupted.\r\n")


@pytest.mark.slow
def test_validate_writes_a_report_in_which_names_stay_text(tmp_path):
    (tmp_path / "A.mtx").rename("<script>.mtx")
    record = run("validate <script>.mtx --out report --json")
    assert record["passed"] is True
    page = (tmp_path / record["report"]).read_text("utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;.mtx" in page
    assert page.count("<img") == page.count('src="data:image/png') >= 9
    tree = xr.open_datatree("report/null_scale.nc")
    groups = {"posterior", "posterior_predictive", "log_likelihood", "observed_data"}
    assert groups | {"sample_stats"} == set(tree.children)
