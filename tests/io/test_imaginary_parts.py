import numpy as np
import pytest

from calsolve import read_matrix, read_vector


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.txt"


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "part",
    ["+j2.0", "-j2", "+ j2", "j2.0", "+i*2", "I*2", "-J(2)", "+%i*2", "+im*2", "2.0 i", "∠30"],
)
def test_an_imaginary_part_is_not_dropped_as_a_word(part, delimiter, path):
    path.write_text(f"1.5{delimiter}{part}\n0.5{delimiter}{part}\n" * 4, "utf-8")
    with pytest.raises(ValueError, match=r"line 1.*such as 1\.5-2j"):
        read_vector(path)


def test_an_imaginary_part_is_not_taken_for_a_second_vector(path):
    path.write_text("1.5 +2.0j\n0.5 -1.0j\n2.5 +3.0j\n")
    with pytest.raises(ValueError, match="imaginary column may belong"):
        read_vector(path)
    assert read_vector(path, layout="dense").tolist() == [[1.5, 2j], [0.5, -1j], [2.5, 3j]]


def test_labels_that_start_with_i_or_j_are_still_dropped(path):
    path.write_text("joint,end,j1\nJ1,i,1.5\nj2,j,0.5\nI3.1,i,2.5\n")
    assert read_vector(path).tolist() == [1.5, 0.5, 2.5]


def test_petsc_prints_a_negative_imaginary_part_after_a_plus(path):
    path.write_text(
        "Mat Object: 1 MPI process\n  type: seqdense\n"
        "4.0e+00 + 1.0e+00i 1.0e+00 + -2.0e-01i \n0.0e+00 + 3.0e+00i -7.0e+00 + -3.0e+00i \n"
    )
    assert np.array_equal(read_matrix(path), [[4 + 1j, 1 - 0.2j], [3j, -7 - 3j]])
