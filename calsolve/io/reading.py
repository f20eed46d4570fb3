"""Matrices and vectors from files."""

import contextlib
import io
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple, cast, get_args

import numpy as np
import scipy.sparse

from calsolve.io import formats
from calsolve.io.atomic import PathLike
from calsolve.io.formats import columns, variables
from calsolve.io.formats.columns import Column
from calsolve.io.formats.contents import (
    Array,
    Contents,
    Dense,
    Header,
    byte_limit,
    choice,
    is_square,
    require_size,
)
from calsolve.linalg import checks
from calsolve.linalg.operators.convert import explicit_entries, least_squares_advice
from calsolve.linalg.types import Entries

Layout = Literal["dense", "triplets", "symmetric"]

_TOO_LARGE = "its numbers do not fit in the memory that this process has left."


def read_matrix(
    path: PathLike,
    *,
    variable: str | None = None,
    column: Sequence[Column] | None = None,
    layout: Layout | None = None,
) -> Entries:
    """Read a square matrix: a CSR array if the file is sparse, else a NumPy array.

    The file may be Matrix Market, Harwell–Boeing, Rutherford–Boeing, MATLAB, Octave's or PETSc's
    text, .npy, .npz, or a table of rows or of triplets, compressed or not, or the SuiteSparse
    collection's .tar.gz. Any fault in it raises a ``ValueError`` that names the file and the
    cause, and so does a file that could be read in two ways.

    Args:
        variable: The name of the array, in a file that has several.
        column: The columns to keep, by their names in the header or their positions from 0.
        layout: "dense" if each line is a row, "triplets" if each is a row, a column and a value,
            or "symmetric" for the triplets of one triangle.
    """
    return Source(path, variable, column, layout).problem()[0]


def read_vector(
    path: PathLike,
    *,
    variable: str | None = None,
    column: Column | Sequence[Column] | None = None,
    layout: Layout | None = None,
) -> Dense:
    """Read a vector, shaped (n,), from a row or a column in any format of :func:`read_matrix`.

    Several columns give an array shaped (n, j). A matrix file that includes a right-hand side
    gives that. A column that the header marks as row numbers is dropped, and a table with a column
    that only looks like one is refused.

    Args:
        variable: The name of the array, in a file that has several.
        column: A name in the header or a position from 0, or a list of them.
        layout: "dense" if every column is a vector, or "triplets" for a sparse vector.
    """
    return Source(path, variable, column, layout).vector()


class Source(NamedTuple):
    """A file, and what the user has said about how to read it."""

    path: PathLike
    variable: str | None = None
    column: Column | Sequence[Column] | None = None
    layout: Layout | None = None

    @staticmethod
    def parse(text: str) -> "Source":
        """The command line's form, such as ``system.mat:variable=B:column=0,2``."""
        path, *words = re.split(r":(variable|column|layout)=", text)
        if not words or Path(text).exists():
            return Source(Path(text))
        given = dict(zip(words[::2], words[1::2], strict=True))
        column = given["column"].split(",") if "column" in given else None
        layout = cast(Layout | None, given.get("layout"))
        return Source(Path(path), given.get("variable"), column, layout)

    def problem(self) -> tuple[Array, bool]:
        """The checked matrix, and whether the file includes a right-hand side."""
        contents = _parse(self.path)
        with _using(self.path):
            name, array = self._select(contents, variables.matrix, columns.as_matrix)
            A = _checked("A", array)
            if A.ndim != 2 or A.shape[0] != A.shape[1]:
                size = " × ".join(map(str, A.shape))
                hint = least_squares_advice(A.shape)
                if A.shape[1:] == (3,) and not scipy.sparse.issparse(A):
                    remedy = choice("layout", "triplets")
                    hint = f" If its lines are row, column and value, give {remedy}.{hint}"
                raise ValueError(f"{name or 'it'} is {size}, which is not square.{hint}")
        try:
            return A, variables.rhs(contents.arrays) != name
        except ValueError:
            return A, False

    def array(self, role: str) -> Array:
        """A checked array of any shape. Of several in a file, it is the one named ``role``.

        A vector of booleans stays one, since it picks components where numbers would weigh them.
        """
        contents = _parse(self.path)

        def default(arrays: variables.Arrays) -> str:
            return next(iter(arrays)) if len(arrays) == 1 else variables.named(arrays, role)

        def interpret(table: Dense, header: Header) -> Array:
            is_column = 1 in table.shape
            return (columns.as_vectors if is_column else columns.as_matrix)(table, header)

        with _using(self.path):
            name, array = self._select(contents, default, interpret)
            array = _checked(role, array)
        if contents.arrays[name].dtype == bool and (array.ndim == 1 or 1 in array.shape):
            return (array.toarray() if scipy.sparse.issparse(array) else array).ravel() != 0
        return array.ravel() if isinstance(array, np.ndarray) and 1 in array.shape else array

    def vector(self, role: str = "rhs") -> Dense:
        """The checked vectors. In a file of several arrays, ``role`` is the name to look for."""
        contents = _parse(self.path)
        default = variables.rhs if role == "rhs" else partial(variables.other_vector, role=role)
        with _using(self.path):
            name, array = self._select(contents, default, columns.as_vectors)
            b = _checked("b", array)
            if scipy.sparse.issparse(b):
                if is_square(b) and self.variable is None and name.lower() not in ("b", role):
                    raise ValueError("it holds a square matrix, and no vector.")
                checks.require_memory(np.prod(b.shape, dtype=float), "as dense vectors it", "")
                b = b.toarray()
        return np.asarray(b.ravel() if b.ndim < 2 or 1 in b.shape else b)

    def _select(
        self,
        contents: Contents,
        default: Callable[[variables.Arrays], str],
        interpret: Callable[[Dense, Header], Array],
    ) -> tuple[str, Array]:
        """The name of the array that the user means, and that array.

        If the user named no variable, ``default`` picks one. If the user gave no layout for a
        table, ``interpret`` decides what its columns mean.
        """
        (arrays, header), variable, layout = contents, self.variable, self.layout
        if layout not in (None, *get_args(Layout)):
            raise ValueError(f"layout={layout!r} is not 'dense', 'triplets' or 'symmetric'.")
        name = default(arrays) if variable is None else variables.named(arrays, variable)
        array = arrays[name]
        if self.column is not None:
            array = array if header else _checked(name or "it", array)
            array, header = columns.pick(array, header, self.column), None
        if layout in ("triplets", "symmetric"):
            if scipy.sparse.issparse(array):
                raise ValueError(f"its format fixes its layout. Leave out layout={layout!r}.")
            table = _checked(name or "triplets", array)
            return name, columns.as_triplets(table, header, layout == "symmetric")
        if header is None:
            return name, array
        return name, (columns.as_dense if layout else interpret)(array, header)


def _parse(path: PathLike) -> Contents:
    try:
        return formats.parse(_content(path))
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    except MemoryError:
        raise ValueError(f"Cannot read {path}: {_TOO_LARGE}") from None


def _content(path: PathLike) -> bytes:
    content, limit = io.BytesIO(), byte_limit()
    with open(path, "rb") as file:
        while chunk := file.read(2**20):  # in chunks, since a pipe has no size and may never end
            content.write(chunk)
            if content.tell() > limit:
                raise ValueError(f"it is over the limit of {limit / 1e6:,.0f} MB.")
    return content.getvalue()


@contextlib.contextmanager
def _using(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot use {path}: {error}") from None
    except MemoryError:
        raise ValueError(f"Cannot use {path}: {_TOO_LARGE}") from None


def _checked(name: str, array: Array) -> Array:
    if array.ndim > 2 or 0 in array.shape:
        raise ValueError(f"it holds an array of shape {array.shape}.")
    if scipy.sparse.issparse(array):
        require_size(array.shape[0], array.shape[-1], array.nnz)
        if hasattr(array, "check_format"):
            array.check_format(full_check=True)  # SciPy trusts indices, and could crash on them
        return explicit_entries(name, array)
    array = checks.finite_array(name, np.atleast_2d(array) if array.ndim == 0 else array)
    return np.require(array, requirements=["C_CONTIGUOUS", "WRITEABLE"])
