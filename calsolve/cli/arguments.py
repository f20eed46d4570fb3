"""The commands and their flags. They import heavy libraries late, to keep ``--help`` quick."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import calsolve
from calsolve.cli.priors import resolve_list
from calsolve.cli.terminal import Commands, compile_quickly, finish, keep_compiled_code
from calsolve.inference.progress import reporting
from calsolve.io.atomic import write_bytes
from calsolve.io.spreadsheets import without_formula

if TYPE_CHECKING:
    from calsolve.io.reading import Source

Decorator = Callable[[Callable[..., None]], Callable[..., None]]
SMALL = 2000
"""Up to this size of matrix, a validation spends longer compiling than computing."""
FILES_HELP = (
    "To say what to read from a file, add :variable=NAME, :column=NAME or :layout=dense, triplets "
    "or symmetric to its name, as in system.mat:variable=K."
)


class _File(click.Path):
    """The name of a file to read, which may end in ``:variable=``, ``:column=`` or ``:layout=``.

    A value among ``keywords``, such as "jacobi", is not a file, and is returned as it is.
    """

    def __init__(self, *keywords: str) -> None:
        super().__init__(dir_okay=False)
        self.keywords = keywords

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from calsolve.io.reading import Source

        if value in self.keywords:
            return value
        source = Source.parse(value)
        if self.keywords and not Path(source.path).exists():
            self.fail(f"{value!r} is neither {', '.join(self.keywords)} nor a file.", param, ctx)
        super().convert(source.path, param, ctx)
        return source


class _Counts(click.types.IntParamType):
    """Whole numbers, separated by commas."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return [click.INT.convert(word, param, ctx) for word in value.split(",")]


FILE = _File()


def _all_of(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _common(out: str, default: str | None = None) -> Decorator:
    return _all_of(
        SEED,
        click.option(
            "--out", type=click.Path(path_type=Path), default=default, show_default=True, help=out
        ),
        JSON,
    )


STEPS = click.option("--steps", type=int, help="The most steps to take.")
K = click.option("--k", "-k", type=int, help="The number of probes or extra solves.")
MODES = click.option("--modes", type=int, help="For 'spectral': how many eigenvectors are kept.")
CONFIDENCE = click.option(
    "--confidence",
    type=float,
    default=0.95,
    show_default=True,
    help="The chance that a tolerance on the error is met.",
)
METHOD = click.option(
    "--method",
    help="cg, minres, gmres, fom, bicg, bicgstab, gauss_seidel or two_grid. "
    "Default: one that applies.",
)
PRIORS = click.option(
    "--priors", help="Names or FILE.py:FUNCTION, separated by commas. Default: all of calsolve's."
)
NORM = _all_of(
    click.option(
        "--norm",
        type=_File("energy", "euclidean"),
        help="'energy', 'euclidean', or a file with weights or a positive definite matrix.",
    ),
    click.option("--outputs", type=FILE, help="A matrix B or a mask, to bound the error of Bx."),
)
PRECONDITIONER = click.option(
    "--preconditioner",
    type=_File("jacobi", "amg", "ilu"),
    help="'jacobi', 'amg', 'ilu', or a file with an approximate inverse.",
)
NULLSPACE = click.option(
    "--nullspace", type=FILE, help="A file of vectors that span A's null space."
)
PROBE_STEPS = click.option(
    "--probe-steps", "--probe_steps", type=int, help="The step budget per probe."
)
LEVEL = click.option(
    "--level", type=float, default=0.9, show_default=True, help="The interval's level."
)
SEED = click.option("--seed", type=int, default=0, help="Seed for all random draws.")
JSON = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
SOLVER = _all_of(
    NORM,
    METHOD,
    STEPS,
    click.option("--x0", type=FILE, help="A file with the starting guess."),
    PRECONDITIONER,
    NULLSPACE,
    click.option("--reorthogonalize", is_flag=True, help="Keep CG's residuals orthogonal."),
    click.option("--restart", type=int, help="Restart GMRES after this many steps."),
    K,
    click.option("--solutions", type=FILE, help="A file of typical solutions, to calibrate on."),
    click.option("--alpha", type=float, default=0.0, help="Shape of the prior on the scale."),
    click.option("--beta", type=float, default=0.0, help="Scale of the prior on the scale."),
    click.option("--point", type=click.Choice(["mean", "mode"]), help="Fix the scale at this."),
    MODES,
    PROBE_STEPS,
    click.option(
        "--lambda-min",
        "--lambda_min",
        type=float,
        help="For 'radau': a bound below the eigenvalues of A, as preconditioned.",
    ),
)
KEPT = ("preconditioner", "nullspace", "solutions", "norm", "outputs")
"""Files that ``--out`` may not replace. A solution may replace its own starting guess."""


def _paths(*sources: "Source | str | None") -> list[Path]:
    return [Path(x if isinstance(x, str) else x.path) for x in sources if x]


def _check_out(out: Path | None, *inputs: "Source | str | None", folder: bool = False) -> None:
    """Refuse now, before long work, an ``--out`` that cannot be written or would lose an input."""
    if out is None:
        return
    if any(path.resolve() == out.resolve() for path in _paths(*inputs)):
        raise ValueError(f"--out {out} would overwrite an input. Name another file.")
    if out.is_dir() and not folder:
        raise ValueError(f"--out {out} is a folder. Name a file.")
    (out if folder and out.suffix != ".html" else out.parent).mkdir(parents=True, exist_ok=True)


def _headless() -> None:
    import matplotlib

    matplotlib.use("Agg")


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(calsolve.__version__)
def main() -> None:
    """Solve Ax = b approximately, and say how wrong the answer is.

    Exit codes: 0 done, 1 a check failed or a tolerance was not met, 2 bad input.

    \b
    Example:
      calsolve solve A.mtx b.mtx --steps 50 --out x.csv
    """
    keep_compiled_code()


@main.command(epilog=FILES_HELP)
@click.argument("matrix", type=FILE, required=False)
@STEPS
@K
@NORM
@PRIORS
@_common("The folder for the report.", "calsolve-validate")
def validate(
    matrix: "Source | None",
    k: int | None,
    priors: str | None,
    out: Path,
    as_json: bool,
    **options: Any,
) -> None:
    """Check each prior's derivation, and the intervals that it gives.

    Without MATRIX it uses a generated Poisson problem.

    \b
    Example:
      calsolve validate bcsstm07.mtx --out report
    """
    from calsolve.cli import commands

    _headless()
    A = matrix.problem()[0] if matrix else None
    if A is None or A.shape[0] <= SMALL:
        compile_quickly()
    _check_out(out, matrix, options["norm"], options["outputs"], folder=True)
    options = commands.read_files(A, options)
    result = calsolve.validate(A, k=2 if k is None else k, priors=resolve_list(priors), **options)
    with reporting("writing the report"):
        page = calsolve.write_report(result, out, Path(matrix.path).name if matrix else "A")
    record = {
        "passed": result.passed,
        "false_alarm": result.false_alarm,
        "checks": result.rows(),
        "samplers": {prior: v.sampler._asdict() for prior, v in result.verdicts.items()},
        "skipped": result.skipped,
        "trust": {x: one._asdict() | {"answer": one.answer} for x, one in result.trust.items()},
        "recommended": result.recommended,
        "report": page,
    }
    sizes = f"n = {result.n}, m = {result.steps}, k = {result.k}"
    lines = [sizes, *result.summary(), f"\nEvery check is in the report: {page}"]
    finish("\n".join(lines), record, as_json, result.passed)


@main.command(epilog=FILES_HELP)
@click.argument("matrix", type=FILE)
@click.argument("rhs", type=FILE, required=False)
@click.option(
    "--calibration",
    default="probes",
    show_default=True,
    help="A name, FILE.py:FUNCTION, a file from calibrate, or 'none' for no error bar.",
)
@click.option("--model", help="FILE.py:FUNCTION, for a saved calibration that was made with it.")
@click.option("--rtol", type=float, help="Stop at this residual, relative to b.")
@click.option("--atol", type=float, help="Stop at this residual.")
@click.option("--error-tol", "--error_tol", type=float, help="Stop at this bound on the error.")
@click.option(
    "--error-rtol", "--error_rtol", type=float, help="The same, relative to the solution."
)
@CONFIDENCE
@SOLVER
@LEVEL
@_common("A file for the solution: .csv, .txt, .mtx or .npy; or .nc for the posterior.")
def solve(
    matrix: "Source",
    rhs: "Source | None",
    level: float,
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Solve a system, and give an interval for the error.

    Without RHS it makes one from a known solution, and prints the true error too.

    \b
    Example:
      calsolve solve A.mtx b.mtx --steps 50 --out x.csv
    """
    from calsolve.cli import commands

    _check_out(out, matrix, rhs, options["calibration"], *(options[name] for name in KEPT))
    with reporting("solving"):
        text, record, ok = commands.solve(matrix, rhs, level, out, options)
    finish(text, record, as_json, ok)


@main.command(epilog=FILES_HELP)
@click.argument("matrix", type=FILE)
@click.option(
    "--calibration", default="probes", show_default=True, help="A name, or FILE.py:FUNCTION."
)
@CONFIDENCE
@SOLVER
@click.option("--rhs", type=FILE, help="A file of typical right-hand sides, for 'probes'.")
@_common("The file for the calibration.", "calibration.nc")
def calibrate(matrix: "Source", out: Path, as_json: bool, **options: Any) -> None:
    """Calibrate once, for any number of solves with this matrix.

    \b
    Example:
      calsolve calibrate A.mtx --out cal.nc
      calsolve solve A.mtx b.csv --calibration cal.nc --out x.csv
    """
    from calsolve.cli import commands

    _check_out(out, matrix, options["rhs"], options["x0"], *(options[name] for name in KEPT))
    with reporting("calibrating"):
        text, record, ok = commands.calibrate(matrix, out, options)
    finish(text, record, as_json, ok)


@main.command(epilog=FILES_HELP)
@click.argument("matrix", type=FILE)
@click.argument("rhs", type=FILE)
@click.argument("solution", type=FILE)
@click.option(
    "--calibration",
    type=click.Path(dir_okay=False),
    help="A file of probes from calibrate, which SOLUTION was computed without. Default: new ones.",
)
@NORM
@NULLSPACE
@PRECONDITIONER
@K
@PROBE_STEPS
@LEVEL
@SEED
@JSON
def certify(
    matrix: "Source", rhs: "Source", solution: "Source", level: float, as_json: bool, **options: Any
) -> None:
    """Give an interval for the error of a solution from any solver.

    --preconditioner, --k and --probe-steps are for new probes. Those are independent of the ones
    that solve and calibrate draw from the same seed.

    \b
    Example:
      calsolve certify A.mtx b.csv x.csv --preconditioner amg
    """
    from calsolve.cli import commands

    with reporting("certifying"):
        text, record, ok = commands.certify(matrix, rhs, solution, level, options)
    finish(text, record, as_json, ok)


@main.command()
@click.argument("study", required=False)
@click.option("--quick", is_flag=True, help="Use small sizes.")
@click.option("--matrices", type=click.Path(path_type=Path), help="A folder of matrix files.")
@click.option("--download", is_flag=True, help="Fetch missing matrices from SuiteSparse.")
@_common("The folder for the figures and their numbers.", "calsolve-reproduce")
def reproduce(as_json: bool, **options: Any) -> None:
    """Redraw the paper's figures, and save their numbers.

    STUDY is figure2 to figure6; the default is all. Run it again to resume an interrupted run.

    \b
    Example:
      calsolve reproduce figure5 --matrices ~/matrices
    """
    _headless()
    with reporting("reproducing") as progress:
        result = calsolve.reproduce(progress=progress, **options)
    lines = [*(f"Wrote {path}" for path in result.files), *result.notes]
    finish("\n".join(lines), {"files": result.files, "notes": result.notes}, as_json)


@main.command(epilog=FILES_HELP)
@click.argument("matrix", type=FILE, required=False)
@click.argument("others", type=FILE, nargs=-1)
@METHOD
@click.option(
    "--steps",
    type=_Counts(),
    multiple=True,
    metavar="N[,N...]",
    help="The steps to take. Several make a sweep.",
)
@click.option(
    "--along",
    type=_File("spectrum"),
    help="'spectrum', or a file with a direction in each row, to score the error along each.",
)
@MODES
@click.option("--solutions", type=FILE, help="A file of at least 80 typical solutions.")
@NORM
@PRIORS
@click.option(
    "--report", type=click.Path(path_type=Path), help="A folder or .html file for a report."
)
@_common("A CSV file for the table.")
def compare(
    matrix: "Source | None",
    others: "tuple[Source, ...]",
    steps: tuple[list[int], ...],
    priors: str | None,
    report: Path | None,
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Rank the priors on a matrix and a method, by LOO and held-out coverage.

    Without MATRIX it uses a generated Poisson problem. Several matrices or steps make a sweep.

    \b
    Example:
      calsolve compare A.mtx --method cg --steps 50
      calsolve compare A.mtx B.mtx --steps 10,20,40 --along spectrum
    """
    from calsolve.cli import commands

    matrices = (matrix, *others) if matrix else ()
    systems = commands.read_matrices(matrices)
    A = next(iter(systems.values()), None)
    inputs = *matrices, *(options[name] for name in ("solutions", "norm", "outputs", "along"))
    _check_out(out, *inputs)
    _check_out(report, *inputs, folder=True)
    names = resolve_list(priors)
    options = commands.read_files(A, options)
    counts = [count for group in steps for count in group]
    options["steps"] = counts if len(counts) > 1 else next(iter(counts), None)
    is_sweep = len(systems) > 1 or len(counts) > 1
    result = calsolve.compare(systems if systems and is_sweep else A, priors=names, **options)
    table = result.table.reset_index()
    if out:
        write_bytes(out, table.map(without_formula).to_csv(index=False).encode())
    text = repr(result)
    record: dict[str, Any] = {"table": table.to_dict("records"), "skipped": result.skipped}
    if is_sweep:  # a key in JSON cannot have three parts
        fields = "matrix", "steps", "prior", "reason"
        record["skipped"] = [
            dict(zip(fields, (*key, reason), strict=True)) for key, reason in result.skipped.items()
        ]
    if options["along"] is not None and result.directions is not None:
        record["directions"] = result.directions.reset_index().to_dict("records")
    if report:
        _headless()
        record["report"] = calsolve.write_report(result, report, ", ".join(systems) or "A")
        text += f"\nReport: {record['report']}"
    finish(text, record, as_json)
