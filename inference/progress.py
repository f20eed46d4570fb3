"""How long work reports its progress, without knowing of terminals."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias, TypeVar

Item = TypeVar("Item")

Progress: TypeAlias = Callable[[int, int, str], None]
"""Called with the parts done, the parts in all, and the name of the next part."""


def track(items: Mapping[str, Item], progress: Progress | None) -> Iterator[tuple[str, Item]]:
    """The items of a mapping, with a report before each and one at the end."""
    for done, (name, item) in enumerate(items.items()):
        if progress:
            progress(done, len(items), name)
        yield name, item
    if progress:
        progress(len(items), len(items), "")
