"""The limits that Linux's control groups set, as containers and batch schedulers use them."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")
_FILES: dict[str, dict[str, tuple[str, ...]]] = {
    "cpu": {"cgroup": ("cpu.cfs_quota_us", "cpu.cfs_period_us"), "cgroup2": ("cpu.max",)},
    "memory": {"cgroup": ("memory.limit_in_bytes",), "cgroup2": ("memory.max",)},
}
"""By controller and file system: the files that hold an amount, and for "cpu" its period."""


def limit(controller: str) -> float:
    """The cores ("cpu") or bytes ("memory") that this process may use. Infinite if none is set.

    A group is bound by the limits of its ancestors too, so this is the least of them all.
    """
    least = math.inf
    with contextlib.suppress(OSError, ValueError):  # a system without control groups
        for folder, system in _groups(controller):
            with contextlib.suppress(OSError, ValueError):  # no such file, or it says "max"
                text = " ".join((folder / name).read_text() for name in _FILES[controller][system])
                amount, *period = map(int, text.split())
                if amount > 0:  # version 1 writes -1 for no limit
                    least = min(least, amount / math.prod(period))
    return least


def _groups(controller: str) -> Iterator[tuple[Path, str]]:
    """The folder and file system of each visible group of this process, and of its ancestors."""
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in _lines("cgroup")):
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines("mountinfo"):
        _, _, _, top, mount, *_, system, _, options = line.split(" ")
        if system in own and (system == "cgroup2" or controller in options.split(",")):
            # A container mounts only the part of the tree that lies below ``top``.
            below = own[system].parts[len(PurePosixPath(top).parts) :]
            for depth in range(len(below) + 1):
                yield ROOT.joinpath(mount.lstrip("/"), *below[:depth]), system


def _lines(name: str) -> list[str]:
    return (ROOT / "proc/self" / name).read_text(errors="replace").splitlines()
