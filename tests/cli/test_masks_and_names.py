import csv
import json
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from click.testing import CliRunner

import calsolve
from calsolve.cli import main

MASK = np.array([True, False, True, False])


def matlab_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["B"] = MASK[None].astype(np.uint8)
        file["B"].attrs["MATLAB_class"] = np.bytes_("logical")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3".ljust(126) + b"IM")


WRITERS = {
    "vector.npy": lambda path: np.save(path, MASK),
    "column.npz": lambda path: np.savez(path, B=MASK[:, None], M=np.eye(4)),
    "row.mat": lambda path: scipy.io.savemat(path, {"B": MASK}),
    "hdf5.mat": matlab_hdf5,
    "octave.txt": lambda path: path.write_text(
        "# name: B\n# type: bool matrix\n# ndims: 2\n 1 4\n 1\n 0\n 1\n 0\n"
    ),
    "numbers.npy": lambda path: np.save(path, MASK.astype(np.uint8)),
    "numbers.mat": lambda path: scipy.io.savemat(path, {"B": MASK.astype(np.uint8)}),
}


def run(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize("name", WRITERS)
def test_booleans_pick_components_and_numbers_weigh_them(name, tmp_path):
    A, b, outputs = tmp_path / "A.npy", tmp_path / "b.npy", tmp_path / name
    np.save(A, np.diag([1.0, 2.0, 4.0, 8.0]))
    np.save(b, np.ones(4))
    WRITERS[name](outputs)
    record = json.loads(run("solve", A, b, "--outputs", outputs, "--json"))
    assert record["outputs"] == pytest.approx([1.25] if "numbers" in name else [1, 0.25])


def test_a_name_in_a_csv_file_stays_text(tmp_path, monkeypatch):
    names = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "a;=1", "log-scale"]
    table = pd.DataFrame({"elpd": -1.5}, pd.Index(names, name="prior"))
    result = SimpleNamespace(table=table, skipped={})
    monkeypatch.setattr(calsolve, "compare", lambda *args, **options: result)
    record = json.loads(run("compare", "--steps", 3, "--out", tmp_path / "table.csv", "--json"))
    rows = list(csv.reader((tmp_path / "table.csv").read_text().splitlines()))[1:]
    expected = ["'=1+1", "'+A1", "'-A1", "'@SUM(A1)", "' =1", "a;'=1", "log-scale"]
    assert rows == [[name, "-1.5"] for name in expected]
    assert [row["prior"] for row in record["table"]] == names
