"""Calibrations and posteriors as netCDF. ``schema.py`` fixes what is stored."""

from __future__ import annotations  # so that help() shows the names of the aliases

import importlib.util
import io
from pathlib import Path
from typing import Any, NoReturn, cast

import xarray as xr

from calsolve import __version__
from calsolve.inference.core.calibration import Calibration
from calsolve.inference.core.judgement import Judgement, Status
from calsolve.inference.core.options import FeatureFunction, Prior
from calsolve.inference.core.solved import Solved
from calsolve.inference.solve.posterior import Posterior
from calsolve.io import checksums, records
from calsolve.io.atomic import PathLike, replacing, write_bytes
from calsolve.io.formats.contents import require_expansion
from calsolve.io.schema import FORMAT
from calsolve.linalg.methods.binding import Method, MethodSpec
from calsolve.linalg.norm_spec import NormSpec
from calsolve.linalg.operators import multigrid
from calsolve.linalg.operators.convert import from_saved
from calsolve.linalg.operators.matrix import Role
from calsolve.linalg.operators.preconditioner import name_of
from calsolve.linalg.types import MatrixLike, NormLike, PreconditionerLike, VectorFunction
from calsolve.linalg.vectors import is_complex

_DISTRIBUTED = "petsc calibration"
_OPTIONS = ("steps", "has_tolerance", "reorthogonalize", "restart")
"""The stored settings of a method."""
_NOT_SAVED = (
    "This needs the operators of the solve, which were functions and could not be saved. "
    "Pass each of those again, as in load(path, A=..., preconditioner=...)."
)


def write_tree(path: PathLike, tree: xr.DataTree) -> None:
    """Write atomically. HDF5 works in memory, because it can crash when a disk fills under it."""
    # A copy: a view of xarray's buffer that a traceback keeps alive crashes Python at exit.
    write_bytes(path, bytes(tree.to_netcdf(engine="h5netcdf")))


def save(result: Calibration | Posterior, path: PathLike) -> None:
    """Write a calibration or a posterior. A failed write leaves an earlier file intact.

    For a calibration from ``calsolve.petsc``, every rank must call this.
    """
    if type(result).__module__.startswith("calsolve.petsc"):
        return _save_distributed(result, path)
    if isinstance(result, Calibration):
        kind, parts = "calibration", {"calibration": result}
    elif isinstance(result, Posterior):
        kind, parts = "posterior", _parts(result)
    else:
        raise TypeError(f"save takes a Calibration or a Posterior, not {type(result).__name__}.")
    content = _netcdf(kind, parts)
    with replacing(path) as file:
        file.write(content)
        file.write(checksums.trailer(io.BytesIO(content), len(content)))


def _netcdf(kind: str, parts: dict[str, Any]) -> bytes:
    tree = records.encode(parts)
    tree.attrs.update(calsolve_format=FORMAT, calsolve_version=__version__, content=kind)
    return bytes(tree.to_netcdf(engine="h5netcdf"))  # a copy, as in write_tree


def _save_distributed(result: Any, path: PathLike) -> None:
    from calsolve.petsc import saving  # which imports PETSc

    if not isinstance(result, Calibration):
        raise TypeError("Save the answer with a PETSc Viewer. save takes its calibration.")
    parts = saving.fields_of(cast(Any, result))
    source = cast(Any, result).source
    parts["row_checksums"] = saving.row_checksums(source.rows, source.arrays(source.rows))
    saving.write(cast(Any, result), _netcdf(_DISTRIBUTED, parts), path)


def load(
    path: PathLike,
    *,
    A: MatrixLike | None = None,
    preconditioner: PreconditionerLike | None = None,
    model: Prior | None = None,
    quantity: VectorFunction | None = None,
    features: FeatureFunction | None = None,
    norm: NormLike | None = None,
    outputs: MatrixLike | None = None,
) -> Any:
    """Read what :func:`save` wrote: a ``Calibration`` or a ``Posterior``.

    A file holds no code, so functions must be passed again. A damaged file raises a
    ``ValueError``. The long vectors of a PETSc calibration are checked when they are first used.

    Args:
        A, preconditioner: For ``sample``, ``std`` and ``plot`` of a posterior, if either was a
            function or a ``LinearOperator``.
        model: Your own prior, if the calibration was made with one. A calibration is refused
            without it, while a posterior still has its mean and intervals.
        quantity: The function that ``calibrate`` was given, for ``Posterior.quantity``.
        features: The function that ``calibrate`` was given. It is needed as ``model`` is.
        norm, outputs: The M or B of the norm, if it was an operator. It is needed as ``model`` is.
    """
    file = Path(path)  # a pipe cannot seek, and a distributed calibration must not be read whole
    content = None if file.is_file() else file.read_bytes()
    size = file.stat().st_size if content is None else len(content)
    try:
        with open(file, "rb") if content is None else io.BytesIO(content) as stream:
            is_verified = checksums.verify(stream)
            with xr.open_datatree(stream, engine="h5netcdf") as whole:
                version, kind = whole.attrs["calsolve_format"], whole.attrs["content"]
                if checksums.FIRST_FORMAT <= version <= FORMAT and not is_verified:
                    raise ValueError("its checksum is missing")
                tree = whole.drop_nodes("rows", errors="ignore")
                # No rank reads all of "rows", so only what it expands beyond the file counts.
                require_expansion(max(tree.nbytes, whole.nbytes - size), size)
                parts = records.decode(tree, version) if 1 <= version <= FORMAT else None
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot read {path}: it is damaged, or calsolve did not save it ({error})."
        ) from None
    if parts is None:
        raise ValueError(
            f"Cannot read {path}: it has format {version}, and this release reads formats 1 "
            f"to {FORMAT}. Upgrade calsolve."
        )
    if kind == _DISTRIBUTED:
        from calsolve.petsc.saving import restore  # which imports PETSc

        return restore(path, parts, norm, outputs)
    if model is not None:
        parts["calibration"] = parts["calibration"].with_model(model)
    if quantity is not None:
        parts["calibration"] = parts["calibration"].with_quantity(quantity)
    if features is not None:
        parts["calibration"] = parts["calibration"].with_features(features)
    if given := NormSpec.read(norm, outputs, _size(parts)):
        parts["calibration"] = parts["calibration"].with_norm(given)
    if "run" in parts:
        return _posterior(parts, A, preconditioner)
    parts["calibration"].require_whole()
    return parts["calibration"]


def _size(parts: dict[str, Any]) -> int | None:
    """The number of unknowns, if the file shows it."""
    matrix = parts["calibration"].fingerprint
    return len(parts["b"]) if "b" in parts else matrix and len(matrix.product)


def _parts(post: Posterior) -> dict[str, Any]:
    solved, method = post._solved, post._solved.method
    if post.status == Status.TRACED:
        raise ValueError("A posterior cannot be saved inside jit, vmap or grad.")
    return {
        "calibration": post.calibration,
        "run": solved.run,
        "error_bar": post._bar,
        "b": solved.b,
        "x0": solved.x0,
        "cap": solved.cap,
        "user_features": solved.user_features,
        "products": post._products,
        "exact": post._judgement.is_exact,
        "status": post.status.value,
        "notes": list(post.notes),
        "method": method.parts if isinstance(method, _Absent) else _method_parts(method),
    }


def _method_parts(method: Method) -> dict[str, Any]:
    spec, (V, W) = method.spec, method.fixed.bases if method.fixed else (None, None)
    M = method.preconditioner
    return {
        "name": method.solver.name,
        **{name: getattr(spec, name) for name in _OPTIONS},
        "A": method.matrix.original.entries,
        "nullspace": method.matrix.nullspace,
        "preconditioned": M is not None,
        "preconditioner": M and (name_of(M) or M.original.entries),
        "V": V,
        "W": None if W is V else W,
    }


class _Absent:
    """Stands for a method that cannot be made again from the file, for the given ``reason``."""

    def __init__(self, parts: dict[str, Any], reason: str) -> None:
        self.parts = parts
        self.reason = reason

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise ValueError(self.reason)


def _posterior(
    parts: dict[str, Any], A: MatrixLike | None, M: PreconditionerLike | None
) -> Posterior:
    saved, calibration = parts["method"], parts["calibration"]
    symmetric = saved["name"] in ("cg", "minres")
    if A is None and saved["A"] is not None:
        A = from_saved(saved["A"], Role.SYSTEM, symmetric)
    if M is None and saved["preconditioner"] is not None:
        M = saved["preconditioner"]
        if not isinstance(M, str):
            M = from_saved(M, Role.PRECONDITIONER, symmetric)
    if A is None or (saved["preconditioned"] and M is None):
        method = cast(Method, _Absent(saved, _NOT_SAVED))
    elif isinstance(M, str) and M == "amg" and not importlib.util.find_spec("pyamg"):
        method = cast(Method, _Absent(saved, multigrid.NOT_INSTALLED))
    else:
        name = saved["name"] if saved["V"] is None else (saved["V"], saved["W"])
        spec = MethodSpec(
            name,
            preconditioner=M,
            nullspace=saved.get("nullspace", calibration.scope.nullspace),
            **{x: saved[x] for x in _OPTIONS},
        )
        matrix = spec.matrix(A, len(parts["b"]), takes_complex := is_complex(parts["b"]))
        calibration.require_matrix(matrix)
        method = spec.bind(matrix, takes_complex=takes_complex)
    solved = Solved(
        method,
        parts["b"],
        parts["x0"],
        parts["cap"],
        parts["run"],
        parts.get("user_features"),
        calibration.norm_spec,
    )
    judgement = Judgement(
        parts["error_bar"], parts["exact"], Status(parts["status"]), tuple(parts["notes"])
    )
    return Posterior(solved, calibration, judgement, parts.get("products"))
