"""A file gives the array that was meant, or a message with the remedy."""

import io

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from calsolve import read_matrix, read_vector

A = np.array([[4.0, -1, 0], [-2.5, 5, -1], [0, -3, 6]])
S = np.triu(A) + np.triu(A, 1).T
B = np.array([0.5, -7, 2.25])
TWO = np.c_[B, 2 * B]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("reading") / "data"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def same(got, expected):
    np.testing.assert_array_equal(got.toarray() if sp.issparse(got) else got, expected)
    assert got.shape == np.shape(expected)


def triplets(matrix, form="{} {} {}", base=1):
    coo = sp.coo_array(matrix)
    entries = zip(coo.row + base, coo.col + base, coo.data, strict=True)
    return "".join(form.format(*entry) + "\n" for entry in entries)


def numbered(form, numbers=(1, 2, 3)):
    return "".join(form.format(i, x) + "\n" for i, x in zip(numbers, B, strict=True))


def mat(**arrays):
    scipy.io.savemat(stream := io.BytesIO(), arrays)
    return stream.getvalue()


def npz(**arrays):
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def mat_hdf5(**arrays):
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T.astype("f4")
            file[name].attrs["MATLAB_class"] = np.bytes_("single")
    return b"MATLAB 7.3".ljust(126) + b"IM" + stream.getvalue()[128:]


def octave(**arrays):
    text = "# Created by Octave 9.2.0\n"
    for name, array in arrays.items():
        rows = np.atleast_2d(array)
        text += f"# name: {name}\n# type: matrix\n# rows: {len(rows)}\n# columns: {rows.shape[1]}\n"
        text += "".join(" " + " ".join(map(str, row)) + "\n" for row in rows) + "\n\n"
    return text


OCTAVE = f"""# name: title
# type: string
# elements: 1
# length: 5
1 2 3

# name: z
# type: complex scalar
(1,2)

# name: A
# type: global sparse matrix
# nnz: 7
# rows: 3
# columns: 3
{triplets(A)}

{octave(b=B[:, None])}"""
PETSC = """Mat Object: 2 MPI processes
  type: mpiaij
row 0: (0, 4.)  (1, -1.)
row 1: (0, -2.5)  (1, 5.)  (2, -1.)
row 2: (1, -3.)  (2, 6.)
Vec Object: rhs 2 MPI processes
  type: mpi
Process [0]
0.5
-7.
Process [1]
2.25
"""
SCRIPT = f"""%Mat Object: 1 MPI process
%  type: seqaij
% Size = 3 3
% Nonzeros = 7
zzz = zeros(7,3);
zzz = [
{triplets(A, "{} {}  {:.16e}")}];
 Mat_0x84_0 = spconvert(zzz);
%Vec Object: b 1 MPI process
b = [
{numbered("{1:.16e}")}];
"""
MATRICES = {
    "triplets": triplets(A),
    "from zero": triplets(A, base=0),
    "save -ascii": triplets(A, "   {:.7e}   {:.7e}  {: .7e}"),
    "csv": "row,col,value\n" + triplets(A, "{},{},{}"),
    "column first": "j,i,v\n" + triplets(A, "{1},{0},{2}"),
    "value first": "# data row col\n" + triplets(A, "{2} {0} {1}"),
    "pandas triplets": pd.DataFrame(
        np.loadtxt(io.StringIO(triplets(A))), columns=["row", "col", "data"]
    ).to_csv(),
    "repeated": 2 * triplets(A / 2),
    "sizing entry": "3 3 0\n" + triplets(A),
    "no banner": "% a comment\n3 3 7\n" + triplets(A),
    "no banner, from zero": "3 3 7\n" + triplets(A, base=0),
    "node numbers": pd.DataFrame(A, pd.Index([7, 9, 20], name="node"), list("uvw")).to_csv(),
    "R": '"V1" "V2" "V3"\n"1" 4 -1 0\n"2" -2.5 5 -1\n"3" 0 -3 6\n',
    "petsc rows": "".join(PETSC.splitlines(True)[2:5]),
    "petsc dense": "Mat Object: 1 MPI process\n  type: seqdense\n4 -1 0\n-2.5 5 -1\n0 -3 6\n",
    "script": "K = [4, -1, 0; -2.5, 5, -1\n 0, -3, 6];\n",
    "octave integers": "# name: K\n# type: int32 matrix\n# ndims: 2\n 3 3\n"
    + "\n".join(map(str, A.ravel("F"))),
}


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(name, file):
    same(read_matrix(file(MATRICES[name])), A)


@pytest.mark.parametrize("content", [OCTAVE, PETSC, SCRIPT], ids=["octave", "petsc", "script"])
def test_systems_in_text(content, file):
    for variant in (content, content.replace("\n", "\r\n").encode("utf-16")):
        same(read_matrix(file(variant)), A)
        same(read_vector(file(variant)), B)


def test_a_square_table_keeps_a_column_that_only_sounds_like_an_index(file):
    same(read_matrix(file("# row major\n1 2.5\n3 4\n")), [[1, 2.5], [3, 4]])


def test_symmetric_and_structured_types(file):
    upper = "row 0: (0, 4.) (1, -1.)\nrow 1: (1, 5.) (2, -1.)\nrow 2: (2, 6.)\n"
    same(read_matrix(file(f"Mat Object: 1 MPI process\n  type: seqsbaij\n{upper}")), S)
    same(read_matrix(file(f"Mat Object: 1 MPI process\n  type: seqaij\n{upper}")), np.triu(A))
    diagonal = "# name: D\n# type: diagonal matrix\n# rows: 3\n# columns: 3\n0.5\n-7\n2.25\n"
    same(read_matrix(file(diagonal)), np.diag(B))
    steps = "# name: b\n# type: double_range\n# base, limit, increment\n1 8 2\n"
    same(read_vector(file(steps)), [1, 3, 5, 7])


@pytest.mark.parametrize(
    "content",
    [
        "Node ID,load\n" + numbered("{},{}", (101, 102, 240)),
        "load;dof\n" + numbered("{1};{0}"),
        "# node load\n" + numbered("{:.3e} {}"),
        ",node,load\n" + numbered("{0},1{0},{1}"),
        pd.Series(B, [2, 5, 11]).to_csv(),
        numbered('"{}" {}'),
        "3 1 3\n" + numbered("{} 1 {}"),
        "3 1\n" + numbered("{1}"),
        "Vec Object: 1 MPI process\n  type: seq\n" + numbered("{}: {}", (0, 1, 2)),
        "units = [kN]\n" + numbered("{1}"),
        "# name: wind\n# type: nodal\n" + numbered("{1}"),
    ],
)
def test_vectors(content, file):
    same(read_vector(file(content)), B)


@pytest.mark.parametrize(
    ("header", "table"),
    [
        ("", TWO),
        ("", A),
        ("", np.eye(3)),
        ("", [[1, 2, 3], [4, 5, 6], [7, 8, 9], [10, 11, 12]]),
        ("", [[1, 1, 1], [1, 2, 3], [1, 3, 6]]),
        ("", [[2, 1, 1], [1, 2, 1], [1, 1, 2]]),
        ("", [[2, 1, 0], [1, 2, 1], [0, 1, 2]]),
        ("", np.ones((5, 3))),
        ("x,y,z", A),
        ("i,j,k", A),
        ("b1,b2", np.c_[1:4, B]),
        ("wind,snow", TWO),
    ],
)
def test_columns_of_values_stay_as_they_are(header, table, file):
    np.savetxt(stream := io.StringIO(), table, "%g", ",", header=header, comments="")
    same(read_vector(file(stream.getvalue())), table)
    if len(table) == len(table[0]):
        same(read_matrix(file(stream.getvalue())), table)


@pytest.mark.parametrize(
    ("content", "message", "choice", "expected"),
    [
        (numbered("{} {}"), "row numbers.*column=1", {"column": 1}, B),
        (numbered("{:.7e} {}", (0, 1, 2)), "row numbers", {"column": 1}, B),
        (numbered("{} {}", (10, 20, 35)), "row numbers", {"column": 1}, B),
        (numbered("{} {}"), "layout='dense'", {"layout": "dense"}, np.c_[1:4, B]),
        ("Knoten,Last\n" + numbered("{},{}"), "column='Last'", {"column": "Last"}, B),
        ("node,f\n" + numbered("{},{}", (3, 1, 2)), "does not rise", {"column": "f"}, B),
        ("x,f\n" + numbered("0.{},{}"), "coordinates", {"column": ["f", 1]}, np.c_[B, B]),
        (",f\n" + numbered("0.{},{}"), "no name", {"column": "f"}, B),
        ("tag,n,f\n" + numbered("a,{},{}"), "column='f'", {"column": 2}, B),
        ("1 1 0.5\n3 1 2.25\n", "row numbers", {"layout": "triplets"}, [0.5, 0, 2.25]),
        ("0,1,2\n0.5,-7,2.25\n", "header of column numbers", {"column": 0}, [0, 0.5]),
        ("node\n4\n5\n", "no values", {"column": "node"}, [4, 5]),
        (triplets(A), "sparse array", {"column": 2}, A[A != 0]),
    ],
)
def test_doubtful_vectors_need_a_choice(content, message, choice, expected, file):
    with pytest.raises(ValueError, match=message):
        read_vector(file(content))
    same(read_vector(file(content), **choice), expected)


@pytest.mark.parametrize(
    ("content", "layout", "expected"),
    [
        (triplets(np.diag(B)), "triplets", np.diag(B)),
        (triplets(np.diag(B)), "dense", np.c_[1:4, 1:4, B]),
        ("2 2 2\n1 1 4\n2 2 5\n", "triplets", np.diag([4, 5])),
        (triplets(np.triu(A)), "triplets", np.triu(A)),
        (triplets(np.triu(A)), "symmetric", S),
        ("3 3 5\n" + triplets(np.tril(S)), "symmetric", S),
        ("1 1 2\n3 3 4\n", "triplets", np.diag([2, 0, 4])),
        (mat(T=np.loadtxt(io.StringIO(triplets(A)))), "triplets", A),
    ],
    ids=range(8),
)
def test_doubtful_matrices_need_a_layout(content, layout, expected, file):
    with pytest.raises(ValueError, match=f"layout='{layout}'"):
        read_matrix(file(content))
    same(read_matrix(file(content), layout=layout), expected)


@pytest.mark.parametrize("save", [mat, npz, mat_hdf5, octave])
def test_variables(save, file):
    for arrays in ({"A": A, "rhs": B}, {"K": A, "f": B, "x": 2 * B, "n": 3}, {"K": A, "b": B}):
        same(read_matrix(file(save(**arrays))), A)
        same(read_vector(file(save(**arrays))), B)
    same(read_matrix(file(save(K=A, b=S))), A)
    same(read_vector(file(save(K=A, b=S))), S)
    same(read_vector(file(save(v=B, n=3))), B)
    same(read_vector(file(save(A=A, B=TWO)), column=1), 2 * B)
    for read, arrays, name in [
        (read_vector, {"A": A, "x": B}, "x"),
        (read_vector, {"A": A, "B": S}, "B"),
        (read_vector, {"A": A}, "A"),
        (read_matrix, {"K": A, "M": S}, "M"),
        (read_matrix, {"b": S}, "b"),
    ]:
        with pytest.raises(ValueError, match="FILE:variable="):
            read(file(save(**arrays)))
        same(read(file(save(**arrays)), variable=name), arrays[name])


def test_arrays_that_share_a_name_are_numbered(file):
    path = file(octave(b=B) + octave(b=2 * B))
    with pytest.raises(ValueError, match=r"'b\.1', 'b\.2'"):
        read_vector(path)
    same(read_vector(path, variable="b.2"), 2 * B)


@pytest.mark.parametrize(
    ("content", "choice", "message"),
    [
        ("3 3 8\n" + triplets(A), {}, "7 entries follow.*truncated"),
        ("2 2 3\n1 1 4\n1 2 1\n2 1 1\n", {}, "sizes or the last diagonal entry"),
        ("2 2\n1\n2\n3\n4\n", {}, "down the columns"),
        (OCTAVE.replace("nnz: 7", "nnz: 8"), {}, "variable A, it declares 8"),
        (OCTAVE, {"variable": "K"}, "no numeric variable 'K'.*'A', 'b'"),
        (OCTAVE, {"layout": "symmetric"}, "fixes its layout"),
        (PETSC.replace("row 1", "row 2"), {}, "line 4"),
        (SCRIPT + "Mat_0x84_0 = Mat_0x84_0';\n", {}, "other code"),
        (SCRIPT[:150], {}, "truncated"),
        (triplets(A), {"variable": "A"}, "no name"),
        (triplets(A), {"layout": "coo"}, "'dense', 'triplets'"),
        ("a,b\n1,2\n3,4\n", {"column": ["c"]}, r"0 \('a'\), 1 \('b'\)"),
        ("a,b\n1,2\n3,4\n", {"layout": "triplets"}, "three columns"),
        (",a,b\n1,1,2\n0,3,4\n", {}, "does not rise"),
        ("%%MatrixMarket matrix coordinate real skew-symmetric\n2 2 1\n2 2 1\n", {}, "not zero"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_are_named(content, choice, message, file):
    with pytest.raises(ValueError, match=f"data: .*{message}"):
        read_matrix(file(content), **choice)


def harwell_boeing(form, values, rhs_card="", rhs=""):
    """A diagonal 3 × 3 matrix."""
    counts = "".join(f"{x:14}" for x in (4, 1, 1, 1, bool(rhs) * 1))
    header = f"Diagonal\n{counts}\nRUA{3:25}{3:14}{3:14}{0:14}\n{'(4I3)':16}{'(3I3)':16}"
    return f"{header}{form:20}{form}\n{rhs_card}  1  2  3  4\n  1  2  3\n{values}\n{rhs}"


@pytest.mark.parametrize(
    ("form", "values"),
    [
        ("(3(1X,E9.3))", " 0.500E+00 -.700E+01 0.225E+01"),
        ("(3(2X,F4.2))", "    50  -700   225"),
        ("(1X,2(F4.2))", "   50-700\n 225"),
        ("(3(1PE10.3))", " 5.000E-01-7.000E+00 2.250E+00"),
        ("(1P,F5.1,0P,2F5.2)", "  5.0-7.00 2.25"),
        ("(2(2(F5.2),1X))", " 0.50-7.00  2.25"),
        ("(3E10.3)", " 0.500E 00-0.700E 01 0.225E 01"),
        ("(BN,3ES10.2E2)", "  5.00E-01 -7.00E+00  2.25E+00"),
        ("(3F24.2)", "".join(f"{x:24.2f}" for x in B) + "00000010"),
        ("(3E12.3)", " 5.000E-001-7.000E+000 2.250E+000"),
        ("(3E8.1)", "5.0E-01 -7.0E+00 0.225E+01"),
    ],
)
def test_fortran_formats(form, values, file):
    same(read_matrix(file(harwell_boeing(form, values))), np.diag(B))


@pytest.mark.parametrize(
    ("card", "rhs", "expected"),
    [
        ("F             1\n", "        1.50  2.50\n", [0, 1.5, 2.5]),
        ("FNX           1\n", "  1.50            \n  9.00  9.00  9.00\n", [1.5, 0, 0]),
        ("MNN           1      2\n", "  1  3\n  1  3\n  1.50  2.50\n", [1.5, 0, 2.5]),
    ],
)
def test_harwell_boeing_right_hand_sides(card, rhs, expected, file):
    same(read_vector(file(harwell_boeing("(3F6.2)", "  1.00  1.00  1.00", card, rhs))), expected)


def test_scipy_writes_long_exponents_that_touch(tmp_path):
    matrix = np.diag([1.0, 2, 3, 4e-5, -1e150])
    scipy.io.hb_write(tmp_path / "a.rua", sp.csc_array(matrix))
    same(read_matrix(tmp_path / "a.rua"), matrix)


@pytest.mark.parametrize("form", ["(BZ,3F6.2)", "(3F6.2/)", "(3X)", "(9999(9999(9F6.2)))"])
def test_other_fortran_formats_are_refused(form, file):
    with pytest.raises(ValueError, match="Fortran format"):
        read_matrix(file(harwell_boeing(form, "  1.00  1.00  1.00")))


PIECES = ["", *'019 \n,;.-#%()[]="', "nan", "inf", "9" * 30, "1e999"]


@settings(max_examples=1000)
@given(
    st.sampled_from([OCTAVE, PETSC, SCRIPT, *MATRICES.values()]),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), st.sampled_from(PIECES)), max_size=3),
    st.sampled_from([read_matrix, read_vector]),
)
def test_mutated_text_is_read_or_gets_our_own_message(file, text, edits, read):
    for place, removed, piece in edits:
        start = int(place * len(text))
        text = text[:start] + piece + text[start + removed**2 // 30 :]
    message = "."
    try:
        read(file(text))
    except ValueError as error:
        message = str(error)
    assert message.rstrip().endswith("."), message


NOTES = [[""], ["ok"], ["", "see plan", "-"], ["fixed", "", ""], ["", "", "last"]]


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("notes", NOTES, ids="/".join)
@pytest.mark.parametrize("name", ["note", ""])
@pytest.mark.parametrize("place", range(4))
def test_a_column_without_numbers_changes_nothing(place, name, notes, separator, file):
    def sheet(header, *rows):
        lines = [(header, name), *zip(rows, notes * len(rows), strict=False)]
        cells = [[*line.split()[:place], note, *line.split()[place:]] for line, note in lines]
        return file("".join(separator.join(row) + "\n" for row in cells))

    same(read_matrix(sheet("col row value", *triplets(A, "{1} {0} {2}").splitlines())), A)
    same(read_matrix(sheet("u v w", *(" ".join(map(str, row)) for row in A))), A)
    if place or separator != "\t":  # a tab before a lone number is taken for an indent
        same(read_vector(sheet("load", *map(str, B))), B)
    if name or place < 2:  # an unnamed last column looks like R's header, which is one short
        loads = sheet("node load", "10 1", "20 5", "35 7")
        same(read_vector(loads), [1, 5, 7])
        same(read_vector(loads, column="load"), [1, 5, 7])


@pytest.mark.parametrize(("header", "row"), [(",,", ""), ("", ",,"), (",", ",,,"), ("", ",ok")])
def test_the_header_and_the_rows_may_end_differently(header, row, file):
    same(read_matrix(file(f"col,row,value{header}\n" + triplets(A, "{1},{0},{2}" + row))), A)


@pytest.mark.parametrize(
    "header",
    [
        "col,row,value,note",
        "id,col,row,value",
        ",col,row,value",
        "col,row",
        "col,row,value\n,,N/m",
        "col,row,value\nStiffness",
        "# col row value note",
    ],
)
@pytest.mark.parametrize("layout", [None, "triplets"])
def test_a_header_of_triplets_that_does_not_fit_is_not_dropped(header, layout, file):
    path = file(f"{header}\n" + triplets(abs(2 * A), "{1},{0},{2}"))
    with pytest.raises(ValueError, match=r"line 1, .* column before the row.*column=\[1, 0, 2\]"):
        read_matrix(path, layout=layout)
    same(read_matrix(path, column=[1, 0, 2], layout="triplets"), abs(2 * A))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("node,load,note", "{},{}"),
        ("node load (kN)", "{} {}"),
        ("node,load", "{},{},ok"),
        ("node,load\n[-],[kN]", "{},{}"),
    ],
)
def test_a_header_of_row_numbers_that_does_not_fit_is_not_dropped(header, row, file):
    path = file("\n".join([header, *map(row.format, (10, 20, 35), (1, 5, 7))]))
    with pytest.raises(ValueError, match=r"line 1, .* row numbers"):
        read_vector(path)
    same(read_vector(path, column=1), [1, 5, 7])


@pytest.mark.parametrize(
    "title", ["Stiffness,,", "Stiffness, N/m", "A, B, C, D", "row,col,value,note", "# by col, row"]
)
def test_titles_above_a_table_stay_titles(title, file):
    same(read_vector(file(f"{title}\n" + "".join(f"{x},{y}\n" for x, y in TWO))), TWO)
    same(read_matrix(file(f"{title}\n" + "".join(f"{x},{y},{z}\n" for x, y, z in A))), A)
    if not title.startswith("#"):
        same(read_matrix(file(f"{title}\n" + triplets(A, "{},{},{}"))), A)


@pytest.mark.parametrize("note", ["fixed; see plan", "a|b", "a\tb", "nodes 3 4"])
def test_a_note_does_not_decide_the_separator(note, file):
    same(read_vector(file(f"load,note\n0.5,\n-7,{note}\n2.25,\n")), B)


def test_row_labels_do_not_hide_a_header_that_does_not_fit(file):
    lines = enumerate(triplets(A, "{1},{0},{2},ok").splitlines(), 1)
    with pytest.raises(ValueError, match="column before the row"):
        read_matrix(file("col,row,value\n" + "".join(f'"{i}",{line}\n' for i, line in lines)))


def test_a_labelled_row_with_a_note_is_not_a_title(file):
    same(read_vector(file("a,0.5,check\nb,-7\nc,2.25\n")), B)
    same(read_vector(file("a,0.5\nb,-7\nc,2.25,check\n")), B)


@pytest.mark.parametrize("content", ["0.5,,2.25\n", "u,v,note\n1.5,,a\n2,3,\n", "1.5,NA\n2,NA\n"])
def test_a_missing_value_is_not_an_empty_column(content, file):
    with pytest.raises(ValueError, match=r"on line \d, (a value is missing|'NA')"):
        read_vector(file(content))
