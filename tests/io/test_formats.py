import contextlib
import gzip
import io
import os
import subprocess
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from calsolve import read_matrix, read_vector
from calsolve.io import formats
from support import close, shared

A = np.array([[4.0, -0.15, 0], [-0.15, 1234.5, 2], [0, 2, 6]])
B = np.array([1.5, -2000.25, 3])
MTX = """%%MatrixMarket matrix coordinate real symmetric
% Müller's plate
3 3 5
1 1 4.0
2 1 -1.5e-01
2 2 1234.5
3 2 2
3 3 6
"""
HB = """Title                                                                   KEY
             5             1             1             2             1
RSA                        3             3             5             0
(4I2)           (5I1)           (1P,3D11.4)         (3F8.2)
F                          1             0
 1 3 5 6
12233
 4.0000D+00-1.5000D-01 1.2345+003
    20.0000 6.0000d+00
     150-2000.25    3.00
"""


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def written(write, *args, **kwargs):
    write(stream := io.BytesIO(), *args, **kwargs)
    return stream.getvalue()


def tar(**members):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(f"plate/{name}.mtx")
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return stream.getvalue()


def matlab_hdf5():
    csc = sp.csc_array(A)
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:
        group = file.create_group("Problem/A")
        group.update(data=csc.data, ir=csc.indices.astype("u8"), jc=csc.indptr.astype("u8"))
        group.attrs.update(MATLAB_sparse=3, MATLAB_class=np.bytes_("double"))
    return b"MATLAB 7.3".ljust(126) + b"IM" + stream.getvalue()[128:]


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


WITH_RHS = {
    "harwell-boeing": HB,
    "tar.gz": tar(plate_b=written(scipy.io.mmwrite, B[:, None]), plate=MTX.encode()),
    "mat": written(scipy.io.savemat, {"Problem": {"A": sp.csc_array(A), "b": B, "name": "plate"}}),
    "npz": written(np.savez, A=A, b=B),
}
MATRICES = WITH_RHS | {
    "mtx": MTX,
    "gz": gzip.compress(MTX.encode()),
    "fortran exponent": MTX.replace("e-01", "D-01"),
    "decimal commas": MTX.replace(".", ","),
    "upper case": MTX.upper(),
    "blank lines": "\n" + MTX.replace("\n", "\r\n\r\n"),
    "old mac": MTX.replace("\n", "\r"),
    **{name: MTX.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850")},
    "array": written(scipy.io.mmwrite, A, symmetry="general"),
    "symmetric array": written(scipy.io.mmwrite, A, symmetry="symmetric"),
    "harwell-boeing crlf": HB.lower().replace("\n", "\r\n").encode("utf-16"),
    "npy": written(np.save, A),
    "sparse npz": written(sp.save_npz, sp.coo_array(A)),
    "plain mat": written(scipy.io.savemat, {"K": A}, do_compression=True),
    "mat 7.3": matlab_hdf5(),
    "text": written(np.savetxt, A),
    "csv": 'Load case 3\na,b,c\n4,-0.15,0\n\n-0.15,"1,234.5",2\n0,2,6,\n,,\n',
    "semicolons": "4;-0,15;0\n\u22120,15;1.234,5;2\n0;2;6\n",
    "data frame": ",0,1,2\n0,4,-0.15,0\n1,-0.15,1234.5,2\n2,0,2,6\n",
    "row names": '"","u","v","w"\n"u",4,-0.15,0\n"v",-0.15,1234.5,2\n"w",0,2,6\n',
}


@pytest.mark.parametrize("name", MATRICES)
def test_every_form_gives_the_same_matrix(name, file):
    path = file(MATRICES[name])
    np.testing.assert_array_equal(dense(read_matrix(path)), A)
    if name in WITH_RHS:
        np.testing.assert_array_equal(read_vector(path), B)


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n-2000.25\n3",
        "1.5, -2000.25, 3\n",
        "1.5\t-2.00025D+03\t3\n",
        "1,5;-2000,25;3\n",
        "load,remark\n1.5,ok\n-2000.25,check\n3,ok\n",
        "Kraft\n1,5\n-2000,25\n3\n",
        "sep=;\nnode;load\n1;1,5\n2;-2.000,25\n3;3\n",
        "%%MatrixMarket matrix coordinate real general\n1 3 3\n1 3 3\n1 1 1.5\n1 2 -2000.25\n",
    ],
)
def test_every_form_gives_the_same_vector(content, file):
    np.testing.assert_array_equal(read_vector(file(content)), B)


@pytest.mark.parametrize("field", ["real", "integer", "pattern"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_matrix_market_agrees_with_scipy_where_that_is_right(field, symmetry, file, rng):
    lower = np.tril(rng.integers(-3, 4, (7, 7)), -1)
    full = lower + {"general": 2, "symmetric": 1, "skew-symmetric": -1}[symmetry] * lower.T
    for matrix in [sp.coo_array(full)] + [full] * (field != "pattern"):
        content = written(scipy.io.mmwrite, matrix, field=field, symmetry=symmetry)
        expected = scipy.io.mmread(io.BytesIO(content), spmatrix=False)
        close(dense(read_matrix(file(content))), dense(expected))


def test_reads_what_scipy_writes_as_harwell_boeing(tmp_path):
    scipy.io.hb_write(tmp_path / "a.rua", sp.csc_array(A))
    close(dense(read_matrix(tmp_path / "a.rua")), A, 1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        (MTX[:-6], "declares 5 entries, but holds 4.*truncated"),
        (MTX[:-3], "line 8 has 2 fields"),
        (MTX + "1 1 1\n", "holds 6"),
        (MTX.replace("4.0", "4.0x"), "line 4, '4.0x'"),
        (MTX.replace("4.0", "nan"), r"A\[0, 0\] = nan"),
        (MTX.replace("1 1 4", "0 1 4"), "start at 1"),
        (MTX.replace("3 2 2", "1 2 2"), "lists both"),
        (MTX.replace("real", "complex"), "has 3 fields, and needs 4"),
        (MTX.replace("3 3 5", "3 3 1000000000000"), "limits are"),
        (HB[:-40], "truncated"),
        (HB.replace("RSA", "RSE"), "Assemble"),
        (HB.replace("20.0000", "     20"), "no decimal point"),
        (MATRICES["gz"][:-20], "truncated"),
        (MATRICES["npy"][:-8], "truncated"),
        (MATRICES["mat"][:-8], "truncated"),
        (MATRICES["npz"][:-8], "not a whole"),
        (tar(one=b"1", two=b"2"), "one matrix"),
        (written(np.save, np.array([{}])), "pickled"),
        (written(np.savez, A=np.array([{}])), "pickled"),
        (written(np.savez, K=A, M=A), "'K', 'M'"),
        ("1,5\n2,25\n3,5\n", "decimal comma"),
        ("1,234\t2\n3\t4\n", "decimals or thousands"),
        ("1.0,2\n3,\n", "line 2 has 1 values"),
        ("1.0,,2\n3,4,5\n", "line 1, a value is missing"),
        ("NA\n1\n", "'NA'"),
        ("load\nabout 1.5\n2\n", "line 2, 'about'"),
        ('load\n""\n2\n', "line 2, a value is missing"),
        ("\x1b[32m" + MTX, "must come before"),
        (b"\x89PNG\r\n\x1a\n\x00\x01", "no format"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_faults_are_named(content, message, file):
    with pytest.raises(ValueError, match=f"data: .*{message}"):
        read_matrix(file(content))


def test_public_files_load_or_are_refused_for_what_they_are():
    folder, seen = shared("formats"), {}
    for line in (folder / "INDEX.tsv").read_text().splitlines()[1:]:
        name, n, nonzeros, *_ = line.split("\t")
        if "x" in n:
            with pytest.raises(ValueError, match="not square"):
                read_matrix(folder / name)
            continue
        matrix = read_matrix(folder / name)
        assert (matrix.shape[0], matrix.nnz) == (int(n), int(nonzeros)), name
        close(matrix.toarray(), seen.setdefault(n, matrix).toarray(), 1e-7)
    assert read_vector(folder / "utm300.rua").shape == (300,)


def test_bombs_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("A.npy", bytes(2**27 + 1))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    bombs = [
        gzip.compress(bytes(2**24)) * 1000,
        stream.getvalue(),
        written(np.lib.format.write_array_header_1_0, header),
        written(np.savez, format="coo", shape=[10**12] * 2, data=[1.0], row=[0], col=[0]),
        MTX.replace("3 3 5", "400000000 400000000 5").encode(),
        MTX.replace("3 3 5", "3 3 1000000000000").encode(),
        HB.replace("   3             3", "   3 1000000000000").encode(),
    ]
    for i, bomb in enumerate(bombs):
        (tmp_path / str(i)).write_bytes(bomb)
    code = (
        "import resource, sys; from calsolve import read_matrix\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))\n"
        "resource.setrlimit(resource.RLIMIT_CPU, (60, 60))\n"
        "for path in sys.argv[1:]:\n"
        "    try: read_matrix(path)\n"
        "    except ValueError as error: print(error)"
    )
    command = [sys.executable, "-c", code, *tmp_path.iterdir(), "/dev/zero"]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    messages = subprocess.check_output(command, text=True, env=environment).splitlines()
    assert [("limit" in line or "claims" in line) for line in messages] == [True] * 8, messages


PIECES = [*'019 \n\t,;.-+eEdD%#()"\x00²', "nan", "9" * 30, "1e999", "RUA", "(I0)", "sep=\n"]


@settings(max_examples=1500)
@given(
    st.sampled_from([MTX, HB, MATRICES["symmetric array"].decode(), MATRICES["csv"], "1,5\n2\n"]),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.sampled_from(["", *PIECES])), max_size=4
    ),
)
def test_mutated_text_parses_or_gets_our_own_message(text, edits):
    for place, removed, piece in edits:
        start = int(place * len(text))
        text = text[:start] + piece + text[start + removed**2 // 30 :]
    message = "."
    try:
        assert formats.parse(text.encode()).array.ndim == 2
    except ValueError as error:
        message = str(error)
    assert message.rstrip().endswith("."), message  # ours are sentences; NumPy's are not


@settings(max_examples=300)
@given(st.sampled_from(["gz", "tar.gz", "npy", "npz", "sparse npz"]), st.data())
def test_damaged_bytes_raise_nothing_but_value_errors(name, data):
    content = bytearray(MATRICES[name])
    content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    with contextlib.suppress(ValueError):
        assert formats.parse(bytes(content)).array.size > 0


@settings(max_examples=200)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=9),
    st.sampled_from([("\n", "."), (",", "."), (" ", "."), ("\t", ","), (";", ",")]),
)
def test_any_numbers_survive_any_spelling(values, spelling):
    text = spelling[0].join(f"{value:.16e}".replace(".", spelling[1]) for value in [*values, 1, 2])
    assert formats.parse(text.encode()).array.ravel().tolist() == [*values, 1, 2]
