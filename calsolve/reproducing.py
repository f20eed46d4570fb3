"""``reproduce``: run the paper's studies in parts that survive an interruption, and draw them."""

import csv
import functools
import io
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from calsolve import __version__
from calsolve.inference import seeds
from calsolve.inference.progress import Progress, track
from calsolve.inference.seeds import Seed
from calsolve.inference.solve.calibrate import calibrate
from calsolve.inference.studies import energy_error, ensemble, heating_loss
from calsolve.io import collection
from calsolve.io.atomic import PathLike, replacing, write_bytes
from calsolve.io.reading import read_matrix
from calsolve.io.spreadsheets import without_formula
from calsolve.linalg import biharmonic, heating
from calsolve.linalg.operators.convert import as_real_matrix
from calsolve.plots import figures
from calsolve.plots.style import png

Part = dict[str, Any]
Rows = list[dict[str, Any]]


class Reproduction(NamedTuple):
    """The files written, and a note for each matrix that was missing or replaced."""

    files: list[Path]
    notes: list[str]


@dataclass
class _Run:
    out: Path
    quick: bool
    seed: Seed
    folder: Path | None
    download: bool
    progress: Progress | None
    notes: list[str] = field(default_factory=list)

    def parts(self, makers: Mapping[str, Callable[[], Part]]) -> list[Part]:
        """Each part, from disk if an earlier run with these settings finished it."""
        settings = f"{__version__}-{'quick' if self.quick else 'full'}-seed{self.seed}"
        parts = []
        for name, make in track(makers, self.progress):
            path = self.out / "parts" / settings / f"{name}.npz"
            if not path.exists():
                part = make()
                with replacing(path) as file:
                    np.savez(file, **part)
            with np.load(path) as saved:
                parts.append(dict(saved))
        return parts

    def matrix(self, name: str, *stand_ins: str) -> tuple[str, Any] | None:
        """A label and a matrix of the collection, or ``None`` with a note."""
        path = collection.find(name, self.folder)
        if path is None and self.download:
            try:
                path = collection.download(name)
            except ValueError as error:
                self.note(str(error))
        if path is not None:
            return name, read_matrix(path)
        for other in stand_ins:
            if path := collection.find(other, self.folder):
                self.note(f"{name} is missing, so {other}, of the same size, stands in for it.")
                return f"{other} (for {name})", read_matrix(path)
        self.note(f"{name} is missing. Name its folder with --matrices, or pass --download.")
        return None

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    @functools.cached_property
    def ensemble(self) -> tuple[list[ensemble.Cell], Rows]:
        design = ensemble.Design(matrices=10, steps=(5, 20)) if self.quick else ensemble.Design()
        chunks = [range(design.matrices)[i : i + 50] for i in range(0, design.matrices, 50)]
        make = functools.partial(ensemble.simulate, design, seed=self.seed)
        parts = self.parts({f"ensemble-{c.start}": functools.partial(make, c) for c in chunks})
        squares = ensemble.Squares(
            *(np.concatenate([part[name] for part in parts]) for name in ensemble.Squares._fields)
        )
        make = functools.partial(ensemble.spectral_levels, design, seed=self.seed)
        parts = self.parts({f"spectral-{c.start}": functools.partial(make, c) for c in chunks})
        levels = np.concatenate([part["level"] for part in parts])
        cells = [*ensemble.cells(design, squares), *ensemble.spectral_cells(design, levels)]
        return cells, [cell.record() for cell in cells]


def _tag(A: Any) -> str:
    return as_real_matrix(A).fingerprint.digest[:12]


def _rows(columns: Mapping[str, Iterable[Any]], **constant: Any) -> Rows:
    rows = zip(*columns.values(), strict=True)
    return [{**constant, **dict(zip(columns, row, strict=True))} for row in rows]


def _figure2(run: _Run) -> tuple[Figure, Rows] | None:
    if (found := run.matrix("bcsstm07")) is None:
        return None
    label, A = found
    (part,) = run.parts({f"weights-{_tag(A)}": lambda: energy_error.weights(A, run.seed)})
    return figures.weights(label, part), _rows(part)


def _figure3(run: _Run) -> tuple[Figure, Rows]:
    cells, rows = run.ensemble
    shown = [row for row in rows if row["k"] <= 1 or row["prior"] == "spectral"]
    return figures.priors(cells, rows), shown


def _figure4(run: _Run) -> tuple[Figure, Rows]:
    cells, rows = run.ensemble
    return figures.observations(cells, rows), [row for row in rows if row["k"]]


def _figure5(run: _Run) -> tuple[Figure, Rows]:
    plate = biharmonic(15 if run.quick else 127)
    systems = {
        "bcsstm07": (run.matrix("bcsstm07"), range(20, 301, 20)),
        "biharmonic": (
            ("biharmonic", plate),
            range(5, 51, 5) if run.quick else range(100, 1501, 100),
        ),
        "shallow_water2": (run.matrix("shallow_water2", "shallow_water1"), range(2, 21, 2)),
    }
    panels: dict[str, Part | None] = {}
    rows = []
    for name, (found, steps) in systems.items():
        if found is None:
            panels[name] = None
            continue
        label, A = found
        make = functools.partial(energy_error.estimates, A, steps, run.seed)
        (part,) = run.parts({f"{name}-{_tag(A)}": make})
        panels[f"{label}, n = {A.shape[0]:,}"] = part
        columns = {"m": part["steps"], "exact": part["exact"][:, 0]}
        for prior in ("lookahead", "energy"):
            ratios = np.quantile(part[prior] / part["exact"], [0.05, 0.5, 0.95], axis=1)
            columns[prior] = part[prior][:, 0]
            columns |= {f"{prior}_ratio_q{q}": x for q, x in zip((5, 50, 95), ratios, strict=True)}
        rows += _rows(columns, matrix=label)
    return figures.energy_errors(panels), rows


def _figure6(run: _Run) -> tuple[Figure, Rows]:
    problem, steps = (heating(4), (5, 8, 12)) if run.quick else (heating(6), (20, 30, 50))

    def make(m: int) -> Part:
        once = calibrate(problem.A, "null_scale", method="cg", steps=m, point="mean", seed=run.seed)
        probes = heating_loss.losses(problem, calibrate(problem.A, seed=run.seed), m, run.seed)
        own = {f"probes_{end}": probes[end] for end in ("low", "high")}
        return heating_loss.losses(problem, once, m, run.seed) | own

    parts = run.parts({f"heating-bands-{m}": functools.partial(make, m) for m in steps})
    by_steps = dict(zip(steps, parts, strict=True))
    return figures.heating(by_steps), [row for m in steps for row in _rows(by_steps[m], m=m)]


STUDIES: dict[str, Callable[[_Run], tuple[Figure, Rows] | None]] = {
    "figure2": _figure2,
    "figure3": _figure3,
    "figure4": _figure4,
    "figure5": _figure5,
    "figure6": _figure6,
}


def reproduce(
    study: str | None = None,
    *,
    out: PathLike = "calsolve-reproduce",
    quick: bool = False,
    seed: Seed = 0,
    matrices: PathLike | None = None,
    download: bool = False,
    progress: Progress | None = None,
) -> Reproduction:
    """Draw one of the paper's Figures 2 to 6, or all, as PNG with the numbers as CSV.

    Args:
        study: "figure2" to "figure6".
        out: The folder to write to. Finished parts are kept there, and a second run reuses them.
        quick: Use small sizes.
        matrices: A folder that holds bcsstm07 and shallow_water2, or else shallow_water1.
        download: Fetch those two from the SuiteSparse collection if they are missing.
        progress: Called as ``progress(done, total, name)``.
    """
    if study is not None and study not in STUDIES:
        raise ValueError(f"Unknown study {study!r}. Choose from {', '.join(STUDIES)}.")
    if matrices is not None and not Path(matrices).is_dir():
        raise ValueError(f"matrices must name a folder, but {matrices} is not one.")
    folder = None if matrices is None else Path(matrices)
    run, files = _Run(Path(out), quick, seeds.canonical(seed), folder, download, progress), []
    for name in [study] if study else STUDIES:
        if drawn := STUDIES[name](run):
            figure, rows = drawn
            table = io.StringIO()
            writer = csv.DictWriter(table, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            for row in rows:
                writer.writerow({key: without_formula(cell) for key, cell in row.items()})
            for suffix, content in (("png", png(figure)), ("csv", table.getvalue().encode())):
                files.append(run.out / f"{name}.{suffix}")
                write_bytes(files[-1], content)
    return Reproduction(files, run.notes)
