import tracemalloc

import numpy as np
import pytest

from calsolve import read_matrix, read_vector
from calsolve.io import formats
from calsolve.io.formats import table, text
from calsolve.linalg import poisson

COUNT = 20_000
STEPS = np.arange(COUNT)
VALUES = np.where(STEPS < 50, 0, STEPS + 0.5)  # the first lines do not show the decimal mark


def lines(form, *columns):
    return "".join(form % row + "\n" for row in zip(*columns, strict=True))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.txt"


@pytest.fixture
def little_memory(monkeypatch):
    """Too little to read the long files here line by line."""
    monkeypatch.setattr(text, "memory_limit", lambda: 10**7)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize(
    ("header", "form", "mark"),
    [
        ("A title\n\nnode,load\n", "%d,%g", "."),
        ("node,load,\r\n", "%d, %g,\r", "."),
        ("node;load\n", "%d;%g", ","),
        (",0\n", "%d,%g", "."),
        ('"","x"\n', '"%d",%g', "."),
        ('"x"\n', '"%d" %g', "."),
        ("# node load\n", "%d\t%gD0", "."),
    ],
)
def test_a_regular_table_is_not_read_line_by_line(header, form, mark, path):
    path.write_text(header + lines(form, STEPS, VALUES).replace(".", mark))
    assert np.array_equal(read_vector(path), VALUES)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("header", ["", "Vec Object: 1 MPI process\n  type: seq\n"])
@pytest.mark.parametrize("form", ["%g-%gj", " (%g-%gj)", "%g - %gi", "%g - %g i", "%g + -%gi"])
def test_nor_are_complex_numbers(header, form, path):
    path.write_text(header + lines(form, VALUES, STEPS))
    assert np.array_equal(read_vector(path), VALUES - 1j * STEPS)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("header", ["", "%%MatrixMarket matrix array real general\n20001 1\n"])
def test_an_irregular_file_too_large_for_memory_is_refused(header, path):
    path.write_text(header + lines("%g", VALUES) + "total\n")
    with pytest.raises(ValueError, match=r"irregular.*\.npy"):
        read_vector(path)


@pytest.mark.parametrize("delimiter", [",", ", ", "  "])
def test_a_long_row_is_read_and_a_gap_in_it_is_refused(delimiter, path):
    path.write_text(delimiter.join(map(str, VALUES)) + "\n")
    assert np.array_equal(read_vector(path), VALUES)
    path.write_text(f"1.5,{delimiter},2.5\n")
    with pytest.raises(ValueError, match="missing"):
        read_vector(path)


def test_running_out_of_memory_is_a_refusal(path, monkeypatch):
    monkeypatch.setattr(formats, "parse", lambda content: bytearray(2**62))
    path.write_text("1\n")
    with pytest.raises(ValueError, match="do not fit in the memory"):
        read_vector(path)


@pytest.mark.parametrize("kind", ["dense", "triplets", "market"])
def test_reading_takes_at_most_six_times_the_file(kind, path):
    A = poisson(120).tocoo()
    triplets = lines("%d,%d,%.1f", A.row + 1, A.col + 1, A.data)
    banner = f"%%MatrixMarket matrix coordinate real general\n14400 14400 {A.nnz}\n"
    content = {
        "dense": (",".join(["0.5"] * 600) + "\n") * 600,
        "triplets": f"i,j,value\n{triplets}",
        "market": banner + triplets.replace(",", " "),
    }
    size = path.write_text(content[kind])
    tracemalloc.start()
    try:
        result = read_matrix(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6 * size
    assert not (result != (0.5 if kind == "dense" else A)).sum()


def outcome(read, content):
    try:
        contents = read(content)
    except ValueError as refusal:
        return str(refusal)
    return contents.array.tolist(), contents.header.names, contents.header.starts_whole


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("first", ["%d", '"%d"', "%d+1j"])
def test_an_odd_line_far_down_counts_as_it_does_line_by_line(delimiter, first):
    odd = ["", "x", "NA", "-", "2.5", "2,5", "1.234", "1 000", "7", '"7"', "(2)", "1\t2", "1 - 2"]
    for header in ("", "load\n", "node load\n"):
        top = (header + lines(f"{first} %d", range(9), range(9))).replace(" ", delimiter)
        for cell in odd:
            for last in (f"{cell}{delimiter}3\n", f"{first % 9}{delimiter}{cell}\n"):
                expected = outcome(lambda content: table._read_by_line(content)[0], top + last)
                assert outcome(table.read, top + last) == expected
