import numpy as np
import pytest
import xarray as xr

from calsolve import calibrate, load, save, solve
from calsolve.io import checksums
from calsolve.linalg import poisson

A = poisson(3)
TRAILER = 40


@pytest.fixture
def path(tmp_path):
    save(calibrate(A, k=3), tmp_path / "saved.nc")
    return tmp_path / "saved.nc"


@pytest.mark.parametrize("content", ["calibration", "complex posterior"])
def test_a_flipped_bit_is_refused(content, path):
    if content == "complex posterior":
        solve(A, np.arange(9) + 1j, steps=2, calibration="adaptive").save(path)
    load(path)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    heap = whole.index(b"GCOL")  # HDF5 never returns from some damage to its heap of strings
    end = len(whole)
    for place in [
        *rng.integers(end, size=300),
        *range(heap, heap + 100),
        *range(end - TRAILER, end),
    ]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"damaged.*checksum"):
            load(path)


def test_an_earlier_format_number_does_not_switch_the_check_off(path):
    trailer, tree = path.read_bytes()[-TRAILER:], xr.load_datatree(path)
    tree.attrs["calsolve_format"] = 3
    path.write_bytes(bytes(tree.to_netcdf(engine="h5netcdf")) + trailer)
    with pytest.raises(ValueError, match="does not match its checksum"):
        load(path)


@pytest.mark.parametrize("cut", [1, TRAILER])
def test_a_file_that_lost_its_checksum_is_refused(cut, path):
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.raises(ValueError, match="checksum is missing"):
        load(path)


def test_the_checksum_of_rows_sees_values_and_their_places_but_not_the_split():
    vectors = np.arange(14.0).reshape(2, 7)
    whole = checksums.of_rows(vectors, 0, 7)
    for cut in range(8):
        shares = (
            checksums.of_rows(vectors[:, :cut], 0, 7),
            checksums.of_rows(vectors[:, cut:], cut, 7),
        )
        assert sum(shares) % 2**64 == whole
    for other in (-vectors, vectors[::-1], vectors[:, ::-1], vectors[:1], np.nextafter(vectors, 0)):
        assert checksums.of_rows(other, 0, 7) != whole


def test_the_checksum_of_rows_never_changes():
    """Saved files depend on it. For zeros, it sums SplitMix64's published outputs for seed 0."""
    expected = (0xE220A8397B1DCDAF + 0x6E789E6AA1B965F4) % 2**64
    assert checksums.of_rows(np.zeros((1, 2)), 0, 2) == expected
