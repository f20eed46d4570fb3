import re
import shlex

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

import calsolve
from calsolve.cli import main
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    page
    for page in PAGES
    if re.search("^(```python|calsolve solve)", page.read_text("utf-8"), re.M)
]


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", calsolve.linalg.poisson(12))
    np.savetxt("b.csv", np.ones(144))
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            exec(code, names)
        for line in re.findall("^calsolve (.*)", code, re.M) if language == "sh" else ():
            result = CliRunner().invoke(main, shlex.split(line, comments=True))
            assert result.exit_code == 0, (line, result.output)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize(("page", "tests"), [("claims", "paper"), ("misprints", "misprints")])
def test_the_tables_name_real_tests(page, tests):
    named = set(re.findall(r"`(test_\w+)`", (ROOT / f"docs/{page}.md").read_text("utf-8")))
    source = (ROOT / f"tests/inference/test_{tests}.py").read_text("utf-8")
    assert named
    assert named <= set(re.findall(r"def (test_\w+)", source))


@pytest.mark.parametrize("module", [calsolve, calsolve.linalg, calsolve.models])
def test_the_reference_lists_every_public_name(module):
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    for name in module.__all__:
        assert getattr(module, name) is not None
        assert f"`{name}`" in reference
