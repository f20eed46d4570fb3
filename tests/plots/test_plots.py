import numpy as np
import pytest
import xarray as xr

from calsolve import compare, plots, solve, write_report
from calsolve.inference.validation import trust
from calsolve.inference.validation.sampled import Examination
from calsolve.inference.validation.trust import Trust
from calsolve.linalg import poisson
from calsolve.linalg.methods.binding import MethodSpec
from calsolve.linalg.operators.convert import as_system
from support import close


def test_a_distribution_over_decades_is_drawn_with_one_step_for_each_value(rng):
    real, drawn = np.exp(5 * rng.standard_normal(500)), rng.chisquare(9, (2, 20, 500))
    groups = {
        "observed_data": xr.Dataset({"F": ("trial", real)}),
        "posterior_predictive": xr.Dataset({"F": (("chain", "draw", "trial"), drawn)}),
    }
    (ax,) = plots.plot_predictive(xr.DataTree.from_dict(groups)).axes
    x, y = ax.lines[-1].get_data()
    assert ax.get_xscale() == "log"
    close(np.unique(x), np.sort(real))
    close(np.diff(y), np.full(500, 1 / 500))


def test_the_history_shows_the_true_error():
    x = np.arange(64.0)
    post = solve(poisson(8), poisson(8) @ x, steps=6)
    _, line = post.plot(truth=x).axes[0].lines
    close(line.get_ydata()[[0, -1]], np.linalg.norm([x, x - post.mean], axis=1))
    with pytest.raises(ValueError, match="truth has shape"):
        post.plot(truth=x[1:])


@pytest.mark.parametrize(
    ("prior", "answer"),
    [("probes", "yes, for any b"), ("log_scale", "only for some solutions"), ("joint_scale", "no")],
)
def test_trust_tells_a_guarantee_from_an_assumption_and_from_a_misfit(prior, answer):
    """Probes are marked down with a chance of 3% at most, even if solves miss together."""
    method = MethodSpec("cg", 8).bind(as_system(poisson(12)))
    found, _ = trust.measure(Examination(prior, method, 1, 0))
    assert found.answer == answer


def test_a_guarantee_is_recommended_before_a_narrow_interval_and_a_miss_never():
    sure, narrow = Trust(0.9, 0.9, 0, 3.0, True, 200), Trust(0.9, 0.9, 0, 1.5, False, 200)
    wrong = Trust(0.3, 0.9, 0, 1.1, True, 200)
    assert trust.best({"narrow": narrow, "sure": sure, "wrong": wrong}) == "sure"
    assert trust.best({"wrong": wrong, "partly": narrow._replace(smooth=0.6)}) is None


def test_a_refusal_is_not_reported_as_a_miss():
    assert Trust(0.3, 0.1, 0, 2.0, False, 200).shares == "30% and 10%"
    assert Trust(0.9, 0, 1, 2.0, False, 200).shares == "90% and no interval"
    assert Trust(0, 0, 1, np.inf, False, 200).shares == "it gives no interval"


@pytest.mark.parametrize(
    ("A", "title"),
    [
        (None, "the Poisson matrix of a 20×20 grid"),
        (poisson(6), "a sparse 36×36 matrix with 156 entries"),
        ({"grid": poisson(6)}, "grid"),
    ],
)
def test_the_title_of_a_report_names_the_matrix(A, title, tmp_path):
    page = write_report(compare(A, priors=["radau"]), tmp_path)
    assert f"<h1>Priors compared on {title}</h1>" in page.read_text("utf-8")
