import pickle
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_equal

from lqoid.exchange import from_mat, to_mat
from lqoid.system import LQOSystem, NoiseModel, load_model

# Each file was written once, by its format version. Never write them again.
VERSION_1 = Path(__file__).with_name("model_version_1.nc")
VERSION_2 = Path(__file__).with_name("model_version_2.nc")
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
WHOLE = SYSTEM.replace(
    hold="linear",
    delay=[0.5, 0, 2],
    noise=NoiseModel(0.25, [[[0.5, 0.1], [0, 0.25]], [[0.125, 0], [-0.25, 0]]], [[2, 1], [1, 3]]),
    factor=LQOSystem(-3, [[1, 2, 3]], 4, delay=[0.5, 0, 2], output_labels="z"),
)


def plain(model):
    state = model.__getstate__()
    return state | {key: plain(state[key]) for key in ("noise", "factor") if state.get(key)}


def assert_same(actual, expected):
    assert_equal(plain(actual), plain(expected))


@pytest.mark.parametrize(
    "system", [SYSTEM, WHOLE, LQOSystem(-1, 1, M=9.969209968386869e36, noise=NoiseModel(1, [], 0))]
)
def test_round_trip_is_exact(tmp_path, system):
    system.save(tmp_path / "model.nc")
    assert_same(load_model(str(tmp_path / "model.nc")), system)


def test_version_1_stays_readable():
    assert_same(load_model(VERSION_1), SYSTEM)


def test_version_2_stays_readable():
    assert_same(load_model(VERSION_2), WHOLE)


@pytest.mark.parametrize(
    "change",
    [
        lambda file: file.drop_vars("delay"),
        lambda file: file.drop_vars("noise_coefficients"),
        lambda file: file.drop_vars("factor_A"),
        lambda file: file.assign(noise_dt=0.5),
        lambda file: file.assign_attrs(hold_is_given="false"),
        lambda file: file.assign_attrs(format_version=1),
    ],
)
def test_the_checksum_covers_what_version_2_adds(tmp_path, change):
    change(xr.load_dataset(VERSION_2, engine="scipy")).to_netcdf(tmp_path / "x.nc", engine="scipy")
    with pytest.raises(ValueError, match="checksum"):
        load_model(tmp_path / "x.nc")


@pytest.mark.parametrize("given", [{}, {"hold": None}, {"hold": "linear"}, {"hold": "zero"}])
def test_a_model_knows_whether_its_hold_was_given(tmp_path, given):
    system = LQOSystem(-1, 1, 1, **given)
    system.save(tmp_path / "model.nc")
    to_mat(system, tmp_path / "model.mat")
    copies = [load_model(tmp_path / "model.nc"), from_mat(tmp_path / "model.mat")]
    for each in [system, *copies, pickle.loads(pickle.dumps(system)), system.replace(C=2)]:
        assert each.hold_is_given == bool(given.get("hold"))
        assert (type(each.hold), each.hold) == (str, given.get("hold") or "linear")


def test_earlier_releases_did_not_give_the_linear_hold():
    released = Path(__file__).parents[1]
    pickled = pickle.loads((released / "released" / "system_340c4e5.pkl").read_bytes())["model"]
    for system in (pickled, load_model(released.parent / "datasets" / "true_model.nc")):
        assert (system.hold, system.hold_is_given) == ("linear", False)
    assert load_model(VERSION_1).hold_is_given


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
