"""NumPy and MATLAB files. Sizes are checked before anything is made, and nothing is unpickled."""

import contextlib
import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from calsolve.io.formats.contents import (
    Array,
    Contents,
    expansion_limit,
    require_expansion,
    require_size,
)

_MI_COMPRESSED = 15
_NUMERIC_CLASSES = (b"double", b"single", b"logical", b"int", b"uint")


@contextlib.contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Libraries report a damaged file by almost any exception."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"it is not a whole {kind} file ({error}).") from None


def read_npy(content: bytes) -> Array:
    """The array in a .npy file, whose claimed shape must fit its length."""
    stream, formats = io.BytesIO(content), np.lib.format
    with _damage(".npy"):
        first = formats.read_magic(stream) == (1, 0)
        read = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which could run code. Save a numeric array, or a sparse "
            "matrix with scipy.sparse.save_npz."
        )
    if math.prod(shape) * max(dtype.itemsize, 1) > len(content) - stream.tell():
        raise ValueError(
            f"it claims the shape {shape}, but has {len(content):,} bytes. It is truncated."
        )
    with _damage(".npy"):
        return np.load(io.BytesIO(content), allow_pickle=False)


def read_npz(content: bytes) -> Contents:
    """The numeric arrays in a .npz file, or the sparse matrix that SciPy saved in it."""
    with _damage(".npz"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    require_expansion(sum(member.file_size for member in archive.infolist()), len(content))
    with _damage(".npz"):
        # `read` without a size would inflate all the data before it heeds the declared length.
        files = {
            member.filename[:-4]: archive.open(member).read(member.file_size)
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
    if not files:
        raise ValueError("it is a zip file with no NumPy array. Save a spreadsheet as CSV.")
    arrays = {name: read_npy(file) for name, file in files.items()}
    if not {"format", "shape", "data"} <= arrays.keys():
        return _numeric(arrays)
    with _damage(".npz"):
        rows, columns = (int(size) for size in [*arrays["shape"], 1][:2])
    require_size(rows, columns, arrays["data"].size)
    with _damage(".npz"):
        return Contents({"": scipy.sparse.load_npz(io.BytesIO(content))})


def read_mat(content: bytes) -> Contents:
    """A MATLAB file with the collection's ``Problem`` struct, or with plain variables."""
    if content[512:516] == b"\x89HDF":
        return _read_mat_hdf5(content)
    from scipy.io import loadmat  # slow to import

    _check_mat_elements(content)
    with _damage("MATLAB"):
        variables = loadmat(io.BytesIO(content), spmatrix=False)
        # A logical array comes as uint8. Only mat_dtype tells, but that drops imaginary parts.
        if small := [name for name, x in variables.items() if getattr(x, "dtype", "") == np.uint8]:
            variables |= loadmat(
                io.BytesIO(content), spmatrix=False, mat_dtype=True, variable_names=small
            )
        if "Problem" in variables:
            problem = variables["Problem"]
            variables = {name: problem[name].item() for name in problem.dtype.names}
    return _numeric(variables)


def _check_mat_elements(content: bytes) -> None:
    order, place, total = "<" if content[126:128] == b"IM" else ">", 128, 0
    while place + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, place)
        start, place = place + 8, place + 8 + size
        if place > len(content):
            raise ValueError("it is truncated.")
        if kind == _MI_COMPRESSED:
            with _damage("MATLAB"):
                room = expansion_limit(len(content)) - total + 1
                total += len(zlib.decompressobj().decompress(content[start:place], room))
            require_expansion(total, len(content))


def _read_mat_hdf5(content: bytes) -> Contents:
    """MATLAB 7.3, which stores dense arrays transposed and sparse ones as CSC."""
    import h5py

    def dense(node: Any) -> Any:
        if node.external or node.is_virtual:
            raise ValueError("it refers to other files")
        require_expansion(node.nbytes, len(content))
        values = node[()].T
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def is_numeric(node: Any) -> bool:
        kind = np.bytes_(node.attrs.get("MATLAB_class", b""))
        is_empty = "MATLAB_empty" in node.attrs or (
            isinstance(node, h5py.Group) and "ir" not in node
        )
        return kind.startswith(_NUMERIC_CLASSES) and not is_empty

    def array(node: Any) -> Array:
        if isinstance(node, h5py.Dataset):
            return dense(node)
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        require_size(*shape, len(node["ir"]))
        return scipy.sparse.csc_array(tuple(dense(node[x]) for x in ("data", "ir", "jc")), shape)

    with _damage("MATLAB"), h5py.File(io.BytesIO(content)) as file:
        group = file.get("Problem", file)
        arrays = {name: array(group[name]) for name in group if is_numeric(group[name])}
        for name in arrays:
            if np.bytes_(group[name].attrs["MATLAB_class"]) == b"logical":
                arrays[name] = arrays[name].astype(bool)
    return _numeric(arrays)


def _numeric(variables: Mapping[str, Any]) -> Contents:
    return Contents.of(
        [
            (name, x)
            for name, x in variables.items()
            if getattr(x, "dtype", np.dtype("O")).kind in "biufc" and not name.startswith("__")
        ]
    )
