import json
import os
import re
import select
import signal
import subprocess
import sys
import termios

import numpy as np
import pytest
import scipy.io
import scipy.sparse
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


def test_any_file_takes_a_choice_of_variable_or_column(tmp_path):
    A, x = poisson(6), np.linspace(1, 2, 36)
    loads = np.c_[np.ones(36), A @ x]
    scipy.io.savemat("s.mat", {"K": A, "M": 2 * A, "F": loads, "P": np.linalg.inv(A.toarray())})
    np.savetxt("b.txt", np.c_[1:37, A @ x])
    assert "FILE:variable=NAME" in run("solve s.mat b.mtx", 2)
    assert "FILE:column=1" in run("solve A.mtx b.txt", 2)
    for rhs in ("s.mat:variable=F:column=1", "b.txt:column=1"):
        run(f"solve s.mat:variable=K {rhs} --preconditioner s.mat:variable=P --steps 1 --out x.txt")
        close(np.loadtxt("x.txt"), x)
    assert "RHS has 2 columns" in run("solve A.mtx b.txt:layout=dense --steps 2")
    assert "overwrite an input" in run("solve A.mtx b.txt:column=1 --out b.txt", 2)
    (tmp_path / "b.mtx").rename("b:column=7")
    run("solve A.mtx b:column=7 --steps 2 --preconditioner jacobi")


def test_no_array_stands_in_for_another():
    A, x = poisson(6).toarray(), np.linspace(1, 2, 36)
    np.savez("s.npz", A=A, b=A @ x)
    np.savetxt("A.txt", A)
    assert "marks one as x0" in run("solve s.npz s.npz --x0 s.npz", 2)
    assert "marks one as solutions" in run("calibrate s.npz --solutions s.npz", 2)
    assert "the matrix itself" in run("solve s.npz --preconditioner s.npz", 2)
    assert "the matrix itself" in run("solve A.txt A.txt", 2)
    assert "name the file again" in run("solve s.npz --steps 2")
    np.savez("s.npz", A=A, b=A @ x, x0=x)
    assert run("solve s.npz s.npz --x0 s.npz --json")["steps"] == 0


@pytest.mark.parametrize("command", ["solve", "calibrate"])
def test_nullspace_is_passed_on_only_when_given(command, monkeypatch):
    calls = []

    def record(*arguments, **options):
        calls.append((arguments, options))
        raise ValueError("recorded")

    monkeypatch.setattr(calsolve, command, record)
    basis = np.c_[np.full(36, 1e20), np.linspace(0, 1, 36)]
    np.savetxt("N.txt", basis)
    np.savetxt("I.txt", np.eye(36))
    for flag in ("", "--nullspace N.txt"):
        assert "recorded" in run(f"{command} I.txt {flag}", 2)
    assert "nullspace" not in calls[0][1]
    close(calls[1][1]["nullspace"], basis)
    if command == "solve":
        x = calls[1][0][1]  # b = Ix
        assert np.linalg.norm(x) > 1
        assert np.abs(x @ (basis / basis.max(0))).max() < 1e-13


def test_the_cheap_bars():
    assert (
        run("calibrate A.mtx --calibration radau --lambda-min 0.3 --norm euclidean --json")["k"]
        == 0
    )
    for calibration, norm in (("calibration.nc", "euclidean"), ("adaptive", "energy")):
        record = run(f"solve A.mtx --calibration {calibration} --error-tol 1e-3 --json")
        assert (record["norm"], record["true_error"] < 1e-3) == (norm, True)
    assert run("solve A.mtx --calibration regression --steps 4 --json")["status"] == "truncated"


def test_a_model_from_a_file(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import calsolve\n"
        "ours = calsolve.prior('null_scale')\n"
        "def even(data): ours(data)\n"
        "even.closed_form = ours.closed_form\n"
    )
    assert run("calibrate A.mtx --calibration mine.py:even --steps 4 --json")["name"] == "even"
    assert "--model FILE.py:even" in run("solve A.mtx --calibration calibration.nc", 2)
    saved = run("solve A.mtx --calibration calibration.nc --model mine.py:even --json")
    direct = run("solve A.mtx --calibration mine.py:even --steps 4 --json")
    close(saved["error_interval"], direct["error_interval"])
    assert "It defines: even" in run("compare A.mtx --priors probes,mine.py:odd", 2)
    assert "mine.py:my_prior" in run("validate A.mtx --priors mine.py", 2)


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
@pytest.mark.usefixtures("ctrl_c")
def test_progress_shows_on_a_terminal_and_ctrl_c_stops_compiled_code():
    scipy.io.mmwrite("big.mtx", biharmonic(250))
    terminal, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    line = ["solve", "big.mtx", "--method", "cg", "--rtol", "1e-14", "--k", "64"]
    with subprocess.Popen([sys.executable, "-m", "calsolve", *line], stderr=theirs) as process:
        try:
            seen = b""
            while not re.search(rb"step [\d,]+, residual \S+ \[00:0[3-9]\]", seen):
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
    record = run("validate <script>.mtx --priors null_scale,joint_scale,energy --out report --json")
    assert record["passed"] is True
    page = (tmp_path / record["report"]).read_text("utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;.mtx" in page
    assert page.count("<img") == page.count('src="data:image/png') >= 9
    tree = xr.open_datatree("report/null_scale.nc")
    groups = {"posterior", "posterior_predictive", "log_likelihood", "observed_data"}
    assert groups | {"log_prior", "sample_stats"} == set(tree.children)


def test_other_norms(tmp_path):
    weights, B = np.arange(1.0, 37), np.eye(36)[[3, 20]]
    (tmp_path / "weights.csv").write_text("area\n" + "\n".join(map(str, weights)))
    scipy.io.mmwrite("M.mtx", scipy.sparse.diags_array(weights))
    np.savetxt("B.csv", B, delimiter=",")
    asked = {"--norm energy": "energy", "--norm weights.csv": weights, "--norm M.mtx": weights}
    for flag, options in [
        *((x, {"norm": y}) for x, y in asked.items()),
        ("--outputs B.csv", {"outputs": B}),
    ]:
        post = calsolve.solve(poisson(6), np.arange(36.0), error_rtol=0.01, **options)
        assert run(f"calibrate A.mtx {flag} --out cal.nc --json")["norm"] == post.norm
        for how in flag, "--calibration cal.nc":
            record = run(f"solve A.mtx b.mtx {how} --error-rtol 0.01 --json")
            close(record["error_interval"], post.error_interval())
    close(record["outputs"], post.outputs)
    assert "another norm" in run("solve A.mtx --calibration cal.nc --norm M.mtx", 2)
    assert "overwrite" in run("solve A.mtx --outputs B.csv --out B.csv", 2)
    assert "weighted" in run("compare A.mtx --steps 3 --priors rank --norm M.mtx")


def test_the_bare_solve():
    record = run("solve A.mtx b.mtx --calibration none --json")
    assert (record["status"], record["error_interval"]) == ("converged", None)


def test_a_sweep_along_directions_gives_csv_and_json():
    np.save("G.npy", np.eye(36)[:2])
    options = "--steps 5,200 --priors null_scale --along G.npy --modes 4 --out t.csv --json"
    record = run(f"compare A.mtx A.mtx {options}")
    names = ["A.mtx (1)", "A.mtx (2)"]
    assert [(row["matrix"], row["steps"]) for row in record["table"]] == [(x, 5) for x in names]
    assert [(row["matrix"], row["steps"]) for row in record["skipped"]] == [(x, 200) for x in names]
    assert [row["direction"] for row in record["directions"]] == [0, 1, 0, 1]
    table = np.genfromtxt("t.csv", delimiter=",", names=True)
    close(table["worst_along"], [row["worst_along"] for row in record["table"]])
    assert "not a valid integer" in run("compare A.mtx --steps 5,x", 2)
    assert "overwrite an input" in run("compare A.mtx --along G.npy --out G.npy", 2)
