"""How long work reports its progress: to the user's callback, or else on a line of the screen."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import TypeAlias, TypeVar

Item = TypeVar("Item")
Progress: TypeAlias = Callable[[int, int, str], None]
"""Called with the parts done, the parts in all, and the name of the next part."""

DELAY = 1.0
"""The seconds for which work may run before anything is drawn."""

_CLOCK, _BAR = "{desc} [{elapsed}]", "{desc} |{bar:24}| {n}/{total} [{elapsed}]"
_is_reporting: ContextVar[bool] = ContextVar("is_reporting", default=False)


@contextlib.contextmanager
def reporting(title: str, progress: Progress | None = None) -> Iterator[Progress | None]:
    """Yield the callback for one piece of work: the user's own, or one that draws a line.

    The line appears on standard error, in a terminal or a notebook, and is erased at the end. Work
    inside other work gets ``None``, since the outer one is already being reported.
    """
    nested, token = _is_reporting.get(), _is_reporting.set(True)
    try:
        if progress or nested or not _is_watched():
            yield progress
        else:
            with _line(title) as draw:
                yield draw
    finally:
        _is_reporting.reset(token)


def track(items: Mapping[str, Item], progress: Progress | None) -> Iterator[tuple[str, Item]]:
    """The items of a mapping, with a report before each and one at the end."""
    for done, (name, item) in enumerate(items.items()):
        if progress:
            progress(done, len(items), name)
        yield name, item
    if progress:
        progress(len(items), len(items), "")


def _is_watched() -> bool:
    """Whether standard error is a terminal or a Jupyter cell, and not a log."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def _line(title: str) -> Iterator[Progress]:
    """A clock that ticks even while JAX compiles, with a bar once the number of parts is known."""
    from tqdm import tqdm  # slow to import

    finished = threading.Event()
    with tqdm(desc=title, leave=False, delay=DELAY, miniters=0, bar_format=_CLOCK) as bar:

        def report(done: int, total: int, name: str) -> None:
            bar.total, bar.n, bar.desc = total, done, name
            bar.bar_format = _BAR if total else _CLOCK

        def tick() -> None:
            while not finished.wait(0.25):
                bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield report
        finally:
            finished.set()
            clock.join()
