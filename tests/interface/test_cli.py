import json

import numpy as np
import pytest
import scipy.io
import xarray as xr
from click.testing import CliRunner

from calsolve.cli import main
from calsolve.linalg import poisson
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
