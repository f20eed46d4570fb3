"""The reports and the site, in Chromium with no network."""

import shutil

import numpy as np
import pytest

import calsolve
from support import ROOT

pytestmark = pytest.mark.slow
SITE = ROOT / "site"
BROKEN_IMAGES = "[...document.images].filter(image => !image.naturalWidth).length"
OVERFLOW = "document.documentElement.scrollWidth - innerWidth"


@pytest.fixture
def page():
    api = pytest.importorskip("playwright.sync_api", reason="`make docs` installs it")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    faults = []

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.route(lambda url: not url.startswith(("file:", "data:")), refuse)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("requestfailed", lambda request: faults.append(request.url))
        yield page
    assert not faults


def visit(page, path):
    page.set_viewport_size({"width": 400, "height": 800})
    page.goto(path.as_uri())
    assert (page.evaluate(BROKEN_IMAGES), page.evaluate(OVERFLOW)) == (0, 0), path.name
    page.set_viewport_size({"width": 1280, "height": 800})


def test_a_validation_opens_with_both_findings(page, tmp_path):
    result = calsolve.validate(calsolve.linalg.poisson(12), priors=["joint_scale", "probes"])
    visit(page, calsolve.write_report(result, tmp_path, "<b>A</b>"))
    right, trusted = page.locator(".finding").all()
    assert page.inner_text("h1") == "Validation on <b>A</b>"
    assert "Yes. Every check passed" in right.inner_text()
    assert "Use probes." in trusted.inner_text()
    assert "No: joint_scale" in trusted.inner_text()
    box = page.locator("#trust").bounding_box()
    assert box["y"] + box["height"] < 800


def test_a_wrong_closed_form_is_shown_with_its_fault_and_a_plot(page, tmp_path):
    def model(data):
        calsolve.prior("null_scale")(data)

    model.closed_form = calsolve.prior("null_scale", alpha=20).closed_form
    result = calsolve.validate(calsolve.linalg.poisson(6), priors=[model])
    visit(page, calsolve.write_report(result, tmp_path))
    assert "n = 36, k = 30" in page.inner_text(".fault")
    assert page.get_by_alt_text("where the claim is wrong").count() == 1


def test_a_comparison_names_the_best_prior(page, tmp_path):
    names = {"$<i>": "log_scale", "paper": "null_scale", "bound": "radau"}
    result = calsolve.compare(calsolve.linalg.poisson(12), priors=names)
    visit(page, calsolve.write_report(result, tmp_path / "ranking.html"))
    assert "$<i> scores best" in page.inner_text(".finding")
    assert "too rarely: paper" in page.inner_text(".finding")
    assert page.locator("td:first-child").all_inner_texts() == list(result.table.index)
    shown = [float(x.rstrip("%")) for x in page.locator("td:nth-child(5)").all_inner_texts()]
    assert np.allclose(shown, 100 * result.table["coverage"])


def test_a_sweep_shows_each_case_and_direction(page, tmp_path):
    matrices = {"<b>$grid_$": calsolve.linalg.poisson(6)}
    result = calsolve.compare(matrices, steps=[5, 200], priors=["null_scale"], along="spectrum")
    visit(page, calsolve.write_report(result, tmp_path))
    assert page.inner_text("h1") == "Priors compared on <b>$grid_$"
    assert "at 200 steps: These steps solve" in page.inner_text("li")
    page.click("summary")
    cells = page.locator("#directions td:last-child").all_inner_texts()
    assert np.allclose([float(x.rstrip("%")) for x in cells], 100 * result.directions["coverage"])


@pytest.mark.skipif(not SITE.exists(), reason="`make docs` builds the site")
def test_the_site_works_offline(page):
    for path in [
        SITE / "index.html",
        *SITE.glob("docs/*.html"),
        *SITE.glob("notebooks/[0-9]*.html"),
    ]:
        visit(page, path)
        assert path.parent.name != "notebooks" or page.locator(".cell_output img").count()
    visit(page, SITE / "docs/idea.html")
    assert page.locator("math").count() > 50
    assert "$" not in page.inner_text("article")
    visit(page, SITE / "docs/reference.html")
    assert "error_tol" in page.inner_text('[id="calsolve.solve"]')
    for module in calsolve.linalg, calsolve.models:
        assert all(page.locator(f'[id="{module.__name__}.{x}"]').count() for x in module.__all__)
    page.fill("input[name=q]", "quadrature")
    page.press("input[name=q]", "Enter")
    page.wait_for_selector("#search-results a[href*=cheap-bars]")
