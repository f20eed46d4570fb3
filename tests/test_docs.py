import re
import shlex

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

import calsolve
from calsolve.cli import main
from support import ROOT, manual

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    page
    for page in manual.pages()
    if re.search("^(```python|calsolve solve)", page.read_text("utf-8"), re.M)
]


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.stem)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", calsolve.linalg.poisson(12))
    np.savetxt("b.csv", np.ones(144))
    for example, printed in manual.run(text := page.read_text("utf-8")):
        assert manual.agrees(example["shown"] or "", printed), printed
    for code in re.findall(r"```sh\n(.*?)```", text, re.S):
        for line in re.findall("^calsolve (.*)", code, re.M):
            result = CliRunner().invoke(main, shlex.split(line, comments=True))
            assert result.exit_code == 0, (line, result.output)


def test_a_stale_output_is_noticed():
    shown = "converged after 71 steps; error 2.9e-05; held 0.90"
    assert manual.agrees(shown, "converged after 72 steps; error 3.0e-05; held 0.88")
    for old, new in ("converged", "stagnated"), ("71", "120"), ("e-05", "e-06"), ("0.90", "0.60"):
        assert not manual.agrees(shown, shown.replace(old, new))


def anchors(page):
    headings = re.findall("^#{1,3} (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), (name, anchor)


@pytest.mark.parametrize("tests", ["paper", "misprints"])
def test_the_tables_name_real_tests(tests):
    sections = (ROOT / "docs/findings.md").read_text("utf-8").split("\n## ")
    (section,) = (text for text in sections if f"test_{tests}.py" in text)
    named = set(re.findall(r"`(test_\w+)`", section))
    source = (ROOT / f"tests/inference/test_{tests}.py").read_text("utf-8")
    assert named
    assert named <= set(re.findall(r"def (test_\w+)", source))


@pytest.mark.parametrize("module", [calsolve, calsolve.linalg, calsolve.models])
def test_the_reference_lists_every_public_name(module):
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    for name in module.__all__:
        assert getattr(module, name) is not None
        assert f"`{name}`" in reference
