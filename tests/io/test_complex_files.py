"""Complex systems in every format, and on the command line."""

import io
import json

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from click.testing import CliRunner

from calsolve import load, read_matrix, read_vector
from calsolve.cli import main
from support import close, shared

GENERAL = np.array([[4 + 1j, -1.5 - 2j, 0], [0.25j, 5, -1], [0, -3 + 1e-3j, 6 - 7j]])
LOWER = np.tril(GENERAL, -1)
SYMMETRIC, HERMITIAN = LOWER + LOWER.T + np.diag([1j, 2, 3]), LOWER + LOWER.conj().T + np.eye(3)


def written(write, *args, **options):
    write(stream := io.BytesIO(), *args, **options)
    return stream.getvalue()


def lines(form, A=GENERAL):
    """One line for each entry, column by column."""
    j, i = np.nonzero(A.T)
    return "".join(
        form.format(i=r + 1, j=c + 1, x=A[r, c]) + "\n" for r, c in zip(i, j, strict=True)
    )


def rutherford_boeing(kind, A):
    csc = sp.csc_array(A)
    numbers = [csc.indptr + 1, csc.indices + 1, csc.data.view(float)]
    body = ["".join(f"{x:12}" for x in row) for row in numbers]
    return "\n".join(
        ["title", "3 1 1 1", f"{kind} 3 3 {csc.nnz} 0", "(20I12) (20I12) (20F12.3)", *body, ""]
    )


def matlab_hdf5(stream):
    with h5py.File(stream, "w", userblock_size=512) as file:
        file["A"] = np.ascontiguousarray(GENERAL.T).view([("real", "f8"), ("imag", "f8")])
        file["A"].attrs["MATLAB_class"] = np.bytes_("double")
    stream.seek(0)
    stream.write(b"MATLAB 7.3".ljust(126) + b"IM")


OCTAVE = "# name: A\n# type: {}complex matrix\n{}# rows: 3\n# columns: 3\n"
FILES = {
    **{
        f"mtx {name} {form.__name__}": (written(scipy.io.mmwrite, form(A), symmetry=name), A)
        for name, A in {"general": GENERAL, "symmetric": SYMMETRIC, "hermitian": HERMITIAN}.items()
        for form in (np.array, sp.coo_array)
    },
    "cua": (rutherford_boeing("CUA", GENERAL), GENERAL),
    "csa": (rutherford_boeing("CSA", np.tril(SYMMETRIC)), SYMMETRIC),
    "cha": (rutherford_boeing("CHA", np.tril(HERMITIAN)), HERMITIAN),
    "npy": (written(np.save, GENERAL), GENERAL),
    "npz": (written(sp.save_npz, sp.csr_array(GENERAL)), GENERAL),
    "mat": (written(scipy.io.savemat, {"A": sp.csc_array(GENERAL)}), GENERAL),
    "mat 7.3": (written(matlab_hdf5), GENERAL),
    "savetxt": (written(np.savetxt, GENERAL), GENERAL),
    "csv": ("4+1i,-1.5-2i,0\n0.25i,5,-1\n0,-3+1e-3i,6-7i\n", GENERAL),
    "triplets": (lines("{i},{j},{x}"), GENERAL),
    "spconvert": (
        "z = [\n" + lines("{i} {j} {x.real} {x.imag}") + "];\nA = spconvert(z);",
        GENERAL,
    ),
    "octave": (
        OCTAVE.format("", "") + " (4,1) (-1.5,-2) (0,0)\n (0,0.25) 5 -1\n 0 (-3,1e-3) (6,-7)",
        GENERAL,
    ),
    "octave sparse": (
        OCTAVE.format("sparse ", "# nnz: 7\n") + lines("{i} {j} ({x.real},{x.imag})"),
        GENERAL,
    ),
    "petsc": (
        "row 0: (0, 4. + 1. i) (1, -1.5 - 2. i)\nrow 1: (0, 0. + 0.25 i) (1, 5.) (2, -1.)\n"
        "row 2: (1, -3. + 1e-3 i) (2, 6. - 7. i)\n",
        GENERAL,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_complex_matrix(name, tmp_path):
    content, expected = FILES[name]
    (tmp_path / "A").write_bytes(content.encode() if isinstance(content, str) else content)
    np.testing.assert_array_equal(sp.csr_array(read_matrix(tmp_path / "A")).toarray(), expected)


def test_a_hermitian_file_needs_a_real_diagonal(tmp_path):
    (tmp_path / "A").write_text(rutherford_boeing("CHA", np.tril(SYMMETRIC)))
    with pytest.raises(ValueError, match=r"marked Hermitian, but \(1, 1\) is not real"):
        read_matrix(tmp_path / "A")


def test_a_public_file_is_read_as_scipy_reads_it():
    path = shared("formats") / "young1c.mtx"
    assert (read_matrix(path) != scipy.io.mmread(path)).nnz == 0


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("suffix", ["mtx", "csv", "txt", "npy", "nc"])
def test_the_command_writes_a_solution_that_reads_back(suffix, columns, tmp_path):
    x = (np.arange(1, 7) * (0.5 - 2j)).reshape(3, 2)[:, :columns].squeeze()
    A, b, out = tmp_path / "A.npy", tmp_path / "b.npy", tmp_path / f"x.{suffix}"
    np.save(A, GENERAL)
    np.save(b, GENERAL @ x)
    result = CliRunner().invoke(main, ["solve", str(A), str(b), "--out", str(out), "--json"])
    assert json.loads(result.stdout)["status"] == "converged"
    close(load(out).mean if suffix == "nc" else read_vector(out), x)


@pytest.mark.parametrize("header", ["", "load\n"])
@pytest.mark.parametrize("form", ["{x}", "{x.real}{x.imag:+}i", "{x.real} {sign} {size} i"])
@pytest.mark.parametrize("first", [-1.5, 1.5])
def test_no_value_or_sign_is_lost(header, form, first, tmp_path):
    values = [first + 2j, -0.5 - 3j, -4.25 + 1j]
    words = (form.format(x=x, sign="-+"[x.imag > 0], size=abs(x.imag)) for x in values)
    (tmp_path / "b").write_text(header + "\n".join(words))
    np.testing.assert_array_equal(read_vector(tmp_path / "b"), values)


@pytest.mark.parametrize("text", ["1.5 + j2\n0.5 - j3\n", "-i\n2i\n3\n"])
def test_another_notation_is_refused(text, tmp_path):
    (tmp_path / "b").write_text(text)
    with pytest.raises(ValueError, match="line 1"):
        read_vector(tmp_path / "b")
