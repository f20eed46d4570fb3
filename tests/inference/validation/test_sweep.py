"""``compare`` along directions, and over several matrices and steps."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import calsolve
from calsolve.inference.validation import spectrum
from calsolve.inference.validation.comparison import Comparison
from calsolve.linalg import convection_diffusion, eigenpairs, poisson
from calsolve.linalg.methods.binding import MethodSpec
from support import close

A = poisson(6)
LINE = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(150, 150)).tocsr()
FREE = scipy.sparse.csr_array(LINE - scipy.sparse.diags_array(LINE.sum(axis=1)))


@pytest.mark.parametrize("small", [2000, 10], ids=["small", "large"])
@pytest.mark.parametrize(
    ("matrix", "wrap", "nullspace"),
    [
        (LINE, None, None),
        (LINE, aslinearoperator, None),
        (FREE, None, np.ones(150)),
        (LINE - 0.7 * scipy.sparse.eye_array(150), None, None),
        (convection_diffusion(12), None, None),
    ],
    ids=["definite", "operator", "singular", "indefinite", "unsymmetric"],
)
def test_the_spectrum_gives_true_vectors_from_both_ends(
    matrix, wrap, nullspace, small, monkeypatch
):
    monkeypatch.setattr(eigenpairs, "SMALL", small)
    monkeypatch.setattr(eigenpairs, "DEFAULT_MODES", 16)
    checked = MethodSpec(nullspace=nullspace).matrix(wrap(matrix) if wrap else matrix)
    G, values, kind = spectrum.directions("spectrum", [checked])
    sizes = np.linalg.svdvals(matrix.toarray())[: checked.rank]
    assert 7 <= len(G) <= 10
    assert np.allclose(np.linalg.norm(G, axis=1), 1)
    assert np.allclose([np.abs(values).min(), np.abs(values).max()], sizes[[-1, 0]], rtol=1e-5)
    if kind == "eigenvector":
        assert np.allclose(matrix @ G.T, G.T * values, atol=1e-5 * sizes[0])
    else:
        assert np.allclose(matrix.T @ (matrix @ G.T), G.T * values**2, atol=1e-5 * sizes[0] ** 2)


@pytest.mark.slow
def test_directions_show_why_one_scale_fails():
    """If `spectral` covers 90%, one of nine directions falls below 75% with a chance of 1e-4."""
    priors = ["null_scale", "spectral", "log_scale"]
    result = calsolve.compare(A, steps=5, priors=priors, along="spectrum")
    table, one = result.table, result.directions.loc["null_scale"]
    assert table.loc["spectral", "worst_along"] >= 0.75
    assert table.loc["null_scale", "worst_along"] == one["coverage"].min() < 0.75
    assert np.isnan(table.loc["log_scale", "elpd_along"])
    close(table.loc["null_scale", "elpd_along"], one["elpd"].mean())
    close(one["eigenvalue"].iloc[[0, -1]], np.linalg.eigvalsh(A.toarray())[[0, -1]])
    assert "Along the directions, spectral scores best" in result.conclusion()
    assert "The intervals of null_scale held only" in repr(result)
    figure = calsolve.plots.plot_comparison(result)
    drawn = [line.get_xydata() for line in figure.axes[-1].lines]
    assert any(np.array_equal(x, np.c_[one["eigenvalue"], 100 * one["coverage"]]) for x in drawn)
    plt.close(figure)


def test_a_sweep_holds_what_single_calls_give():
    calls = []
    sweep = calsolve.compare(
        {"grid": A, "twice": 2 * A},
        steps=[200, 5],
        priors=["null_scale"],
        progress=lambda *call: calls.append(call),
    )
    single = calsolve.compare(A.todok(), steps=5, priors=["null_scale"])
    assert sweep.table.index.names == ["matrix", "steps", "prior"]
    assert sweep.directions is None
    assert not any("along" in column for column in single.table)
    pd.testing.assert_frame_equal(sweep.table.loc["grid", 5], single.table)
    assert list(sweep.trees) == list(sweep.table.index)
    assert "solve the system" in sweep.skipped["twice", 200, "null_scale"]
    assert calls[1:] == [(2, 4, "null_scale on twice at 5 steps"), (4, 4, "")]
    assert "too rarely: null_scale" in sweep.conclusion()
    assert "best score" not in sweep.conclusion()  # it had no rival
    figure = calsolve.plots.plot_comparison(sweep)
    close(figure.axes[0].lines[0].get_xydata(), [[5, 100 * single.table["coverage"].item()]])
    plt.close(figure)


def test_a_sweep_counts_only_wins_over_a_rival():
    keys = [("A", 1, "x"), ("A", 1, "y"), ("A", 2, "x"), ("A", 2, "y"), ("B", 1, "x")]
    index = pd.MultiIndex.from_tuples(keys, names=["matrix", "steps", "prior"])
    table = pd.DataFrame({"elpd": [-2, -1, -4, -3, 0], "coverage": 0.9}, index)
    assert "goes to y (2 of 2)." in Comparison(table, {}).conclusion()


def test_a_generated_family_serves_every_step_count(rng):
    family = calsolve.Family((A, b) for b in rng.standard_normal((22, 36)))
    result = calsolve.compare(family, steps=(3, 5), priors=["rank"], along="spectrum")
    assert list(result.table.index) == [("A", 3, "rank"), ("A", 5, "rank")]
    assert "none has a score along a direction" in result.conclusion()


def test_modes_reach_the_priors_that_take_them():
    priors = ["spectral", "rank"]
    result = calsolve.compare(A, steps=5, priors=priors, modes=3, norm="energy")
    assert not result.skipped
    assert result.trees["spectral"]["posterior"]["s"].shape[2:] == (3,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "spectra"}, "along must be 'spectrum' or"),
        ({"along": np.ones((2, 5))}, r"must have shape \(k, 36\)"),
        ({"along": np.zeros(36)}, "Row 0 of along is zero"),
        ({"along": np.full(36, np.nan)}, "along"),
        ({"A": FREE, "nullspace": np.ones(150), "along": np.ones(150)}, "in the null space"),
        ({"A": {"grid": A, "line": LINE}, "along": np.ones(36)}, "For the matrix 'line'"),
        ({"A": {}}, "empty dict"),
        ({"steps": []}, "list of numbers"),
        ({"steps": [5, 2.5]}, "steps"),
        ({"steps": [200, 300]}, "solve the system"),
        ({"modes": 0}, "modes"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        calsolve.compare(**{"A": A, "priors": ["rank"], **options})
