"""Run the manual's examples, and write what each prints into the text block that follows it.

    python docs/outputs.py [PAGE ...]

``tests/test_docs.py`` checks that those blocks are still true.
"""

import contextlib
import io
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(\n```text\n(?P<shown>.*?)```\n)?", re.S)
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")
NEEDS_PETSC = "petsc.md"
"""``make test-petsc`` runs this page, in an environment of its own."""


def pages() -> list[Path]:
    found = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    return [page for page in found if page.name != NEEDS_PETSC]


def run(text: str) -> Iterator[tuple[re.Match[str], str]]:
    """Each example of a page, with what it prints. They share their names, in order."""
    names: dict[str, object] = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        yield example, "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def agrees(shown: str, printed: str) -> bool:
    """Whether the words are the same, and the numbers nearly so.

    Another processor rounds otherwise, which moves a Krylov method by a step or two and sends a
    sampler along another path. So a number may be off by a quarter, and a share by 0.03.
    """
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        a, b = (float(x.replace(",", "")) for x in (old, new))
        if abs(a - b) > max(abs(a) / 4, 0 if "e" in old else 0.03):
            return False
    return True


def refresh(page: Path) -> None:
    text, parts, end = page.read_text("utf-8"), [], 0
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for example, printed in run(text):
            output = f"\n```text\n{printed}```\n" if printed else ""
            parts += [text[end : example.start()], f"```python\n{example['code']}```\n{output}"]
            end = example.end()
    page.write_text("".join(parts) + text[end:], "utf-8")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        refresh(path)
