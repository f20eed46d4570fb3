"""How long work reports its progress: to the user's callback, or else on a line of the screen."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, Self, TypeAlias, TypeVar

Item = TypeVar("Item")
Progress: TypeAlias = Callable[[int, int, str], None]
"""Called with the parts done, the parts in all, and the name of the next part."""

DELAY = 1.0
"""The seconds for which work may run before anything is drawn."""

_CLOCK = "{desc} [{elapsed}]"
_BAR = "{desc} |{bar:24}| {n}/{total} [{elapsed}]"
_is_reporting: ContextVar[bool] = ContextVar("is_reporting", default=False)
_line: ContextVar["_Line | None"] = ContextVar("line", default=None)


@contextlib.contextmanager
def reporting(title: str, progress: Progress | None = None) -> Iterator[Progress | None]:
    """Yield the callback for one piece of work: the user's own, or one that draws a line.

    The line appears on standard error, in a terminal or a notebook, and is erased at the end. Work
    inside other work gets ``None``, since the outer one is already being reported.
    """
    nested = _is_reporting.get()
    token = _is_reporting.set(True)
    try:
        if progress or nested or not _is_watched():
            yield progress
        else:
            with _Line(title).shown() as line:
                yield line.set_part
    finally:
        _is_reporting.reset(token)


@contextlib.contextmanager
def doing(title: str) -> Iterator[None]:
    """Give the line, if there is one, another title for a stage of its work."""
    if (line := _line.get()) is None or line.total:
        yield
        return
    earlier = line.title
    line.title = title
    try:
        yield
    finally:
        line.title = earlier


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


class _Line:
    """A clock, with a bar if the number of parts is known, and else with the latest step.

    The work only sets attributes. A thread draws them, so the clock ticks even while JAX compiles.
    """

    def __init__(self, title: str) -> None:
        self.title = title
        self.done = self.total = 0
        self._step: tuple[Any, Any] | None = None
        self._finished = threading.Event()
        self._drawing = threading.Lock()

    def set_part(self, done: int, total: int, name: str) -> None:
        self.done, self.total, self.title = done, total, name

    def _set_step(self, steps: Any, residual_norm: Any) -> None:
        self._step = steps, residual_norm

    @contextlib.contextmanager
    def shown(self) -> Iterator[Self]:
        from calsolve.linalg.methods.watching import DISPLAY  # which imports NumPy

        own, display = _line.set(self), DISPLAY.set(self._set_step)
        threading.Thread(target=self._draw, args=(time.time(),), daemon=True).start()
        try:
            yield self
        finally:
            DISPLAY.reset(display)
            _line.reset(own)
            self._finished.set()
            with self._drawing:  # wait until the line is erased
                pass

    def _draw(self, start: float) -> None:
        if self._finished.wait(DELAY):
            return
        with self._drawing:
            if self._finished.is_set():
                return
            from tqdm import tqdm  # slow to import

            # A terminal may report a size of 0, and tqdm would then draw nothing.
            width, height = shutil.get_terminal_size()
            with tqdm(leave=False, ncols=width - 1, nrows=height, bar_format="{desc}") as bar:
                bar.start_t = start
                while True:
                    bar.total, bar.n, bar.desc = self.total, self.done, self._words()
                    bar.bar_format = _BAR if self.total else _CLOCK
                    bar.refresh()
                    if self._finished.wait(0.25):
                        return

    def _words(self) -> str:
        if self.total or self._step is None:
            return self.title
        steps, size = (x.max() if hasattr(x, "max") else x for x in self._step)
        return f"{self.title}: step {steps:,}, residual {size:.1e}"
