"""Real runs on one, two and three ranks. ``make test-petsc`` sets up what they need."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT, manual

CHECKS = sorted(Path(__file__).parent.glob("checks*.py"))


def mpiexec(ranks, *arguments, **variables):
    """The output of Python on so many ranks. A deadlock ends as a failure."""
    command = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable]
    env = os.environ | {"OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "900", **variables}
    done = subprocess.run([*command, *arguments], env=env, cwd=ROOT, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return tmp_path_factory.mktemp("saved")


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_every_check(ranks, saved):
    options = "-q", "-x", "--noconftest", "-p", "no:cacheprovider", "--tb=short"
    printed = mpiexec(ranks, "-m", "pytest", *options, *CHECKS, SAVED=str(saved))
    assert len(re.findall(r"\d+ passed", printed)) == ranks


def test_the_manual_and_its_example(tmp_path):
    page = (ROOT / "docs" / manual.NEEDS_PETSC).read_text("utf-8")
    shown = re.search(r"mpiexec -n 2 python (\S+)\n```\n\n```text\n(.*?)```", page, re.S)
    assert manual.agrees(shown[2], printed := mpiexec(2, shown[1])), printed
    examples = list(manual.EXAMPLE.finditer(page))
    code = [
        f"import dolfinx_solver, os; os.chdir({str(tmp_path)!r})",
        *(x["code"] for x in examples),
    ]
    printed = mpiexec(1, "-c", "\n".join(code))
    assert manual.agrees("".join(x["shown"] or "" for x in examples), printed), printed
