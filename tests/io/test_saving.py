import dataclasses
import errno
import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.sparse.linalg as spla
import xarray as xr

import calsolve
from calsolve import calibrate, load, save, solve
from calsolve.inference.priors import CALIBRATIONS
from calsolve.io.schema import RECORDS
from calsolve.linalg import poisson
from support import close

A, B = poisson(3), np.arange(9.0)
SAVED = Path(__file__).with_name("saved")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.nc"


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 2**63 + 1, "x0": B, "preconditioner": "jacobi", "solutions": np.eye(9)[:2]},
        {"calibration": "energy", "point": "mode", "alpha": 1, "beta": 2},
        {"calibration": "lookahead", "k": 2, "b": np.c_[B, B**2]},
        {"calibration": "log_scale", "method": "gmres", "restart": 1},
        {"calibration": "joint_scale", "method": (np.eye(9, 3), np.eye(9, 3)), "A": A.toarray()},
        {"calibration": "null_scale", "method": "two_grid"},
        {"calibration": "regression", "k": 12},
        {"calibration": "radau", "preconditioner": "jacobi"},
        {"calibration": "adaptive"},
        pytest.param({"scale_prior": dist.HalfCauchy(2.0)}, marks=pytest.mark.slow),
    ],
    ids=lambda options: options.get("calibration", "probes"),
)
def test_results_load_back_whole(options, path):
    options = {"A": A, "b": B, "steps": 2, **options}
    post = solve(**options)
    post.save(path)
    again = load(path)
    assert (repr(again), repr(again.calibration)) == (repr(post), repr(post.calibration))
    for name in ("mean", "std", "residual_norm", "products", "guaranteed", "lower_bound"):
        close(getattr(again, name), getattr(post, name))
    close(again.sample(2), post.sample(2))
    save(post.calibration, path)
    kept = {"A", "b", "steps", "x0", "preconditioner", "method", "restart"} & options.keys()
    reused = solve(**{name: options[name] for name in kept}, calibration=load(path))
    close(reused.error_interval(), post.error_interval())


def test_an_operator_must_be_passed_again_for_samples(path):
    post = solve(spla.aslinearoperator(A), B, steps=2)
    post.save(path)
    load(path).save(path)
    assert load(path).error_interval() == post.error_interval()
    with pytest.raises(ValueError, match="Pass each of those again"):
        load(path).sample(1)
    close(load(path, A=A).sample(1), post.sample(1))
    with pytest.raises(ValueError, match="another matrix"):
        load(path, A=2 * A)


def test_a_matrix_that_is_symmetric_only_in_float32_loads(path):
    K = A.toarray().astype(np.float32)
    K[0, 1] = np.nextafter(K[0, 1], np.float32(0))
    post = solve(K, B, method="cg", steps=2)
    post.save(path)
    close(load(path).mean, post.mean)
    close(solve(calsolve.linalg.shard(K), B, method="cg", steps=2).mean, post.mean)


def test_a_prior_that_needs_pickling_is_refused(path):
    prior = dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform())
    with pytest.raises(ValueError, match="without pickling"):
        save(calibrate(A, scale_prior=prior), path)


@pytest.mark.parametrize("file", sorted(SAVED.glob("*.nc")), ids=lambda file: file.stem)
def test_earlier_formats_open(file):
    """These files were saved by releases that wrote formats 1 to 4. Never make them again."""
    expected = dict(line.split(" ", 1) for line in (SAVED / "bounds.txt").read_text().splitlines())
    result = load(file)
    if isinstance(result, calsolve.Posterior):
        close(result.error_bound(), float(expected[file.stem]))
        assert np.isfinite(result.sample(1)).all()
        result = result.calibration
    for matrix in (A, spla.aslinearoperator(A)):
        M = 1 / 4 * np.eye(9) if result.preconditioner else None
        post = solve(matrix, B, steps=2, calibration=result, preconditioner=M)
        close(post.error_bound(), float(expected[file.stem]))


def test_a_stopped_solve_of_format_4_opens():
    """It was saved with the preconditioner "amg". Never make it again."""
    post = load(SAVED / "stopped" / "format4.nc")
    assert post.guaranteed
    close(post.error_bound(), 1.2766004640729582)
    assert np.isfinite(post.sample(1)).all()


@pytest.mark.parametrize("name", RECORDS)
def test_the_schema_stores_every_field_but_code(name):
    kind, fields = RECORDS[name]
    own = set(getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)])
    assert set(fields.values()) <= own
    left_out = {"name", "given", "function", "feature_function", "draws", "ahead", "is_resumed"}
    if name == "method_spec":  # a calibration holds the first two itself, and needs no third
        left_out = {"steps", "nullspace", "has_tolerance"}
    assert own - set(fields.values()) <= left_out
    assert CALIBRATIONS.keys() <= RECORDS.keys()


def test_damaged_foreign_and_newer_files_are_refused(path):
    save(calibrate(A), path)
    whole = path.read_bytes()
    tree = xr.load_datatree(path)
    tree.attrs["calsolve_format"] = 99
    for content, message in [
        (whole[: len(whole) // 2], "damaged"),
        (xr.DataTree().to_netcdf(engine="h5netcdf"), "did not save"),
        (tree.to_netcdf(engine="h5netcdf"), "format 99.*Upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            load(path)


def test_a_full_disk_leaves_the_earlier_file(path):
    path.write_text("earlier")
    cal, limits = calibrate(A), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
            save(cal, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_text() for file in path.parent.iterdir()] == ["earlier"]


def test_a_failed_save_whose_error_is_kept_lets_python_exit_cleanly(tmp_path):
    code = (
        "import sys, calsolve\n"
        "try: calsolve.save(calsolve.calibrate([[2.0]]), sys.argv[1])\n"
        "except ValueError as error: kept = error; kept.cycle = kept\n"
        "frame = kept.__traceback__\n"
        "while frame := frame.tb_next:\n"
        "    assert memoryview not in map(type, frame.tb_frame.f_locals.values())"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_kill_leaves_the_earlier_file(path):
    path.write_text("earlier")
    code = (
        "import os, sys; from calsolve.io.atomic import replacing\n"
        "with replacing(sys.argv[1]) as file:\n"
        "    file.write(b'half'); file.flush(); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -9
    assert path.read_text() == "earlier"


def test_a_posterior_converts_to_arviz_and_plots():
    post = solve(A, B, steps=2)
    assert post.to_arviz(10)["posterior"]["x"].sizes == {"chain": 1, "draw": 10, "component": 9}
    steps, high = post.plot(0.8).axes[0].lines[0].get_data()
    close(high, [solve(A, B, steps=m).error_bound(0.9) for m in steps])
    assert list(steps) == [0, 1, 2]
