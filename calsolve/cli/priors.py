"""Priors on the command line: a name, or FILE.py:FUNCTION."""

import re
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def is_function(text: str) -> bool:
    """Whether a command-line word names a model, as FILE.py:FUNCTION does."""
    return bool(re.search(r"\.py(:[^/\\]*)?$", text))


def resolve(text: str) -> str | Callable[..., Any]:
    """The function that ``text`` names, which runs its file; or else ``text`` itself."""
    if not is_function(text):
        return text
    file, _, name = text.rpartition(":") if not text.endswith(".py") else (text, "", "")
    if not name:
        raise ValueError(f"Name the model in {file}, as in {file}:my_prior.")
    path = Path(file)
    path.stat()
    sys.path.insert(0, str(path.resolve().parent))  # for its imports, as when Python runs it
    try:
        names = runpy.run_path(file, run_name=path.stem)
    except Exception as error:
        raise ValueError(f"Running {file} raised {type(error).__name__}: {error}") from error
    if not callable(function := names.get(name)):
        own = [x for x, value in names.items() if getattr(value, "__module__", None) == path.stem]
        raise ValueError(
            f"{file} has no function {name!r}. It defines: {', '.join(own) or 'none'}."
        )
    model: Callable[..., Any] = function
    return model


def resolve_list(text: str | None) -> list[str | Callable[..., Any]] | None:
    """The priors in a list that is separated by commas."""
    return None if text is None else [resolve(name.strip()) for name in text.split(",")]
