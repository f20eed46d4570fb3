"""The time and memory that text files take to read. Prints the table of docs/files.md.

    python benchmarks/reading.py [--lines N]

Each file is read in a new process. Time is CPU time, and memory is the growth of the process's
peak resident size, which only Linux reports in this way.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from timing import row

from calsolve import read_matrix, read_vector
from calsolve.linalg import poisson

Reader = Callable[[Path], Any]


def lines(form: str, *columns: Any) -> str:
    return "".join(f"{form}\n" % values for values in zip(*columns, strict=True))


def files(count: int) -> Iterator[tuple[str, str | None, Reader, str]]:
    """Each file's name, the file that its time is compared with, its reader and its text."""
    x, y = np.random.default_rng(0).standard_normal((2, count))
    real = "real lines"
    yield real, None, read_vector, lines("%.16e", x)
    yield "complex lines, `1.5-2j`", real, read_vector, lines("%.16e%+.16ej", x, y)
    yield "complex lines, `(1.5-2j)`", real, read_vector, lines(" (%.16e%+.16ej)", x, y)
    spaced = lines("%.16e %s %.16ei", x, np.where(y < 0, "-", "+"), abs(y))
    yield "complex lines, `1.5 - 2i`", real, read_vector, spaced
    german = "node;load\n" + lines("%d;%.16e", range(count), x).replace(".", ",")
    yield "a header, row numbers and decimal commas", real, read_vector, german

    A = poisson(int((count / 5) ** 0.5)).tocoo()
    banner = f"%%MatrixMarket matrix coordinate real general\n{A.shape[0]} {A.shape[1]} {A.nnz}\n"
    for digits, form in [("17 digits", "%.16e"), ("1 digit", "%g")]:
        market = f"Matrix Market, {digits}"
        triplets = lines(f"%d,%d,{form}", A.row + 1, A.col + 1, A.data)
        yield market, None, read_matrix, banner + triplets.replace(",", " ")
        yield f"CSV triplets, {digits}", market, read_matrix, "row,col,value\n" + triplets
    side = int((4 * count) ** 0.5)
    yield "a dense CSV matrix of `0.5`", None, read_matrix, (",".join(["0.5"] * side) + "\n") * side


def peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(read: Reader, path: Path) -> tuple[float, int]:
    """The least CPU seconds of three readings, and the bytes of the first."""
    before, seconds, peaks = peak_bytes(), [], []
    for _ in range(3):
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
        peaks.append(peak_bytes())
    return min(seconds), peaks[0] - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=10**6)
    count = parser.parse_args().lines
    row("file", "MB", "CPU seconds", "time over baseline", "memory over file size")
    row(*["---"] * 5)
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file.txt")
        for name, baseline, read, text in files(count):
            size = path.write_text(text)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                times[name], memory = pool.apply(measure, (read, path))
            ratio = f"{times[name] / times[baseline]:.1f}" if baseline else ""
            row(name, f"{size / 1e6:.0f}", f"{times[name]:.2f}", ratio, f"{memory / size:.1f}")


if __name__ == "__main__":
    main()
