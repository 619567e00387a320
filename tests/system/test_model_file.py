import pickle
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_equal

from lqoid.exchange import to_mat
from lqoid.system import LQOSystem, load_model

# The file was written once by format version 1. Never write it again.
VERSION_1 = Path(__file__).with_name("model_version_1.nc")
SYSTEM = LQOSystem(
    [[-1, 2], [-2, -0.1]],
    [[1, 0, 3], [0.5, 1, 0]],
    [[1, 0], [0, 1 / 3]],
    [[[1, 2], [2, 3]], [[0, 0], [0, -1]]],
    D=[[0, 0, 1], [2, 0, 0]],
    offset=[0.25, -4],
    input_labels=["force", 7, "7"],
    output_labels=["Δp", "température"],
    output_units=["µPa", ""],
    hold="zero",
)


def assert_same(actual, expected):
    assert_equal(actual.__getstate__(), expected.__getstate__())


@pytest.mark.parametrize("system", [SYSTEM, LQOSystem(-1, 1, M=9.969209968386869e36)])
def test_round_trip_is_exact(tmp_path, system):
    system.save(tmp_path / "model.nc")
    assert_same(load_model(str(tmp_path / "model.nc")), system)


def test_version_1_stays_readable():
    assert_same(load_model(VERSION_1), SYSTEM)


def test_a_copy_as_netcdf_4_is_readable(tmp_path):
    pytest.importorskip("h5netcdf")
    xr.load_dataset(VERSION_1, engine="scipy").to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    assert_same(load_model(tmp_path / "copy.nc"), SYSTEM)


def test_a_truncated_file_is_refused(tmp_path):
    content = VERSION_1.read_bytes()
    for length in [*range(0, len(content), 23), len(content) - 1]:
        (tmp_path / "cut.nc").write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"cut\.nc.*damaged"):
            load_model(tmp_path / "cut.nc")


def test_a_flipped_byte_never_gives_another_model(tmp_path):
    content, refused = VERSION_1.read_bytes(), 0
    positions = range(0, len(content), 3)
    for position in positions:
        damaged = bytearray(content)
        damaged[position] ^= 1 << position % 8
        (tmp_path / "flipped.nc").write_bytes(damaged)
        try:
            system = load_model(tmp_path / "flipped.nc")
        except ValueError as error:
            assert "flipped.nc" in str(error)
            refused += 1
        else:  # The byte was padding.
            assert_same(system, SYSTEM)
    assert refused > 0.8 * len(positions)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.assign_attrs(format_version=3), "version 3, which is newer"),
        (lambda file: file.assign_attrs(format_version="one"), "damaged"),
        (lambda file: file.assign_attrs(hold="linear"), "checksum"),
        (lambda file: file.drop_vars("M"), "missing"),
        (lambda file: xr.Dataset({"h1": ("t", [1.0])}), "not an lqoid model.*'h1'"),
    ],
)
def test_changed_and_newer_files_are_refused(tmp_path, change, message):
    change(xr.load_dataset(VERSION_1, engine="scipy")).to_netcdf(tmp_path / "x.nc", engine="scipy")
    with pytest.raises(ValueError, match=message):
        load_model(tmp_path / "x.nc")


def test_other_formats_are_refused(tmp_path):
    path = tmp_path / "model"
    with pytest.raises(FileNotFoundError):
        load_model(path)
    path.write_bytes(pickle.dumps(SYSTEM))
    with pytest.raises(ValueError, match="not netCDF"):
        load_model(path)
    to_mat(SYSTEM, path)
    with pytest.raises(ValueError, match="from_mat"):
        load_model(path)
