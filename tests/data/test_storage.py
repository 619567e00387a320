import json
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from lqoid import LQODataset, LQOSystem, as_dataset
from lqoid.data import _storage
from lqoid.data._storage import save_data
from lqoid.io import read_data

VERSION_1 = Path(__file__).with_name("dataset_v1.nc")


def transfer_functions():
    """The synthetic dataset that dataset_v1.nc holds."""
    hertz = np.array([0.5, 1.0, 2.0, 4.0])
    both = np.r_[-hertz[::-1], hertz]
    lag = 1 / (2j * np.pi * both + 1)
    gains = np.array([1.0, -2.0])
    return xr.Dataset(
        {
            "h1": (("freq", "output"), np.outer(lag[4:], gains), {"units": "µm/N"}),
            "h2": (("freq1", "freq2", "output"), np.outer(lag[4:], lag)[..., None] * gains),
        },
        {
            "freq": ("freq", hertz, {"units": "Hz"}),
            "freq1": hertz,
            "freq2": both,
            "output": ["höhe", "位置"],
        },
        {"title": "synthetic", "runs": 3, "calibrated": True, "rig": {"mass": [1.5, None]}},
    )


def assert_same(back, data):
    xr.testing.assert_identical(xr.Dataset(back.data_vars, back.coords, back.attrs), data)
    for name in data.variables:
        assert back[name].dtype == data[name].dtype, name


@pytest.fixture(params=["scipy", "h5netcdf"])
def engine(request, monkeypatch):
    if request.param == "h5netcdf":
        pytest.importorskip("h5netcdf")
        monkeypatch.setattr(_storage, "_SCIPY_MAX_BYTES", 0)
    return request.param


def test_version_1_file_still_reads():
    back = read_data(VERSION_1)
    assert isinstance(back, LQODataset)
    xr.testing.assert_allclose(back.h2, transfer_functions().h2, rtol=1e-14)
    assert back.attrs == transfer_functions().attrs
    assert (back.h1.units, back.freq.units) == ("µm/N", "Hz")


def test_everything_comes_back(tmp_path, engine):
    data = transfer_functions().assign(
        flags=("freq", [True, False, True, True]),
        counts=("freq", np.array([0, 1, 2**32 - 1, 5], "u4")),
        big=("freq", [2**62 + 1, -5, 0, 1]),
        single=("freq", np.array([1j, complex(np.inf, 1), np.nan, 2], "c8")),
        scalar=2 - 1j,
        nothing=("none", np.empty(0)),
        note="a remark",
        mixed=("output", np.array([1, "b"], object)),
        complex=("word", np.array([1, 2, 3], "i1")),
        **{"Δ p/q": ("output", [0.1, np.nan], {"scale_factor": 2.0, "units": "days since 2020"})},
    )
    data.coords["taken"] = ("output", np.array(["2024-01-01T00:00:00.000000001", "NaT"], "M8[ns]"))
    data.coords["delay"] = np.timedelta64(5, "ns")
    data.attrs.update(pair=(1, 2j), level=np.float32(0.1), lqoid_format=b"\xff", data="")
    save_data(data, tmp_path / "d.nc")
    back = read_data(tmp_path / "d.nc")
    assert_same(back, data)
    assert type(back.attrs["level"]) is np.float32
    assert (tmp_path / "d.nc").read_bytes().startswith(b"CDF" if engine == "scipy" else b"\x89HDF")


@given(
    hnp.arrays(
        st.sampled_from(["f2", "f4", ">f8", "c8", "c16", "u1", "i2", "u4", "i8", "u8", "?", "U3"]),
        hnp.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3),
    )
)
def test_any_array_comes_back(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("saved") / "d.nc"
    data = transfer_functions().assign(extra=(list("abc")[: values.ndim], values))
    save_data(data.assign_attrs(array=values), path)
    back = read_data(path)
    np.testing.assert_array_equal(back.extra.values, values)
    np.testing.assert_array_equal(back.attrs["array"], values, strict=True)


def test_core_dependencies_suffice(tmp_path, monkeypatch):
    for module in ("h5py", "h5netcdf", "netCDF4"):
        monkeypatch.setitem(sys.modules, module, None)
    as_dataset(transfer_functions()).save(tmp_path / "d.nc")
    np.testing.assert_array_equal(read_data(tmp_path / "d.nc").h2, transfer_functions().h2)
    monkeypatch.setattr(_storage, "_SCIPY_MAX_BYTES", 0)
    with pytest.raises(ImportError, match="'io' extra"):
        save_data(transfer_functions(), tmp_path / "d.nc")


def test_netcdf4_reads_our_complex_values(tmp_path):
    netcdf4 = pytest.importorskip("netCDF4", minversion="1.7.1")
    save_data(transfer_functions(), tmp_path / "d.nc")
    with netcdf4.Dataset(tmp_path / "d.nc", auto_complex=True) as file:
        np.testing.assert_array_equal(file["h1"][:], transfer_functions().h1)


def test_lazy_data_are_saved_and_opened_without_loading(tmp_path, engine):
    dask = pytest.importorskip("dask")
    data = transfer_functions()
    save_data(data, tmp_path / "a.nc")

    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = read_data(tmp_path / "a.nc", chunks={"freq1": 1})
    assert lazy.h2.chunks == ((1, 1, 1, 1), (8,), (2,))
    save_data(lazy, tmp_path / "b.nc")
    assert_same(read_data(tmp_path / "b.nc"), data)
    for chunks in (1, "auto", {}):
        assert_same(read_data(tmp_path / "b.nc", chunks=chunks).compute(), data)
    with pytest.raises(ValueError, match="chunks names"):
        read_data(tmp_path / "a.nc", chunks={"t": 1})


def test_damage_is_noticed(tmp_path, engine):
    path = tmp_path / "d.nc"
    save_data(transfer_functions(), path)
    whole = path.read_bytes()
    value = transfer_functions().h1.values[0, 0].real
    needle = np.array(value, ">f8" if engine == "scipy" else "<f8").tobytes()
    for damaged in (
        whole[:50],
        whole[: len(whole) // 2],
        whole[:-9],
        whole.replace(needle, bytes(8)),
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"d\.nc.*damaged"):
            read_data(path)


def test_newer_and_edited_files(tmp_path):
    stored = xr.load_dataset(VERSION_1, engine="scipy")
    for changed, message in [
        (stored.assign_attrs(lqoid_format_version=2), "version 2.*Upgrade"),
        (stored.assign_attrs(lqoid_manifest=json.dumps({})), "manifest"),
        (stored.isel(freq=[0, 1]), "has shape"),
        (stored.drop_vars("h2"), "'h2' is missing"),
        (stored.assign(more=1.0), "not in its manifest"),
    ]:
        changed.to_netcdf(tmp_path / "d.nc", engine="scipy")
        with pytest.raises(ValueError, match=message):
            read_data(tmp_path / "d.nc")
    # The remedy that the message gives.
    stored.attrs = {}
    stored.isel(freq=[0, 1]).to_netcdf(tmp_path / "d.nc", engine="scipy")
    np.testing.assert_allclose(read_data(tmp_path / "d.nc").h1, transfer_functions().h1[:2])


def test_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "d.nc"
    path.write_bytes(b"old")
    with pytest.raises(TypeError, match="Cannot save"):
        save_data(transfer_functions().assign_attrs(callback=print), path)

    def fail(self, target, **_):
        target.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        save_data(transfer_functions(), path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_model_is_not_data(tmp_path):
    LQOSystem([[-1.0]], [1.0], [1.0], None).save(tmp_path / "m.nc")
    with pytest.raises(ValueError, match="load_model"):
        read_data(tmp_path / "m.nc")
