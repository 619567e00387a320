"""Binary formats and Touchstone, written by their own libraries."""

import datetime
import pickle
import sys

import numpy as np
import pytest
import scipy.io
import xarray as xr

from lqoid.io import _limits, _netcdf, read_data

T = np.arange(20) / 10
U, Y = np.c_[np.sin(T), np.cos(T)], T**2
W = np.logspace(-1, 1, 7)
H = np.arange(1, 7).reshape(2, 3) / (1j * W[:, None, None] + 1)


def save_matlab_73(path, arrays):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = np.atleast_2d(values).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored, compression="gzip")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def save_hdf5(path, arrays):
    with pytest.importorskip("h5py").File(path, "w") as file:
        for name, values in arrays.items():
            file[f"run/{name}"] = values


WRITERS = {
    "v5.mat": lambda path, arrays: scipy.io.savemat(path, arrays),
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "struct.mat": lambda path, arrays: scipy.io.savemat(path, {"run": {**arrays, "by": "me"}}),
    "v73.mat": save_matlab_73,
    "plain.h5": save_hdf5,
    "data.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def write_arrays(**arrays):
        WRITERS[request.param](tmp_path / request.param, arrays)
        return tmp_path / request.param

    return write_arrays


def test_records_in_either_orientation(write):
    for arrays in ({"t": T, "u": U}, {"fs": 10, "u": U.T}):
        records = read_data(write(y=Y, **arrays))
        np.testing.assert_allclose(records.time, T)
        np.testing.assert_array_equal(records.u, U)
        np.testing.assert_array_equal(records.y, Y)
    with pytest.raises(ValueError, match=r"has shape \(19,\); expected \(20,\)"):
        read_data(write(t=T, u=U, y=Y[1:]))


def test_kernels_on_grids(write):
    for values in (H, np.moveaxis(H, 0, -1)):
        data = read_data(write(w=W, H1=values))
        np.testing.assert_array_equal(data.h1.transpose("omega", "output", "input"), H)
    h2 = np.exp(-T[:5, None] - T)
    first, second = np.meshgrid(T[:5], T)
    for arrays in ({"t1": T[:5], "t2": T, "h2": h2}, {"t1": first, "t2": second, "h2": h2.T}):
        np.testing.assert_array_equal(read_data(write(**arrays)).h2, h2)
    assert read_data(write(t=T[:5], h1=Y[:5], h2=h2[:, :5])).h2.dims == ("t1", "t2")
    np.testing.assert_allclose(read_data(write(h1=Y, h2=h2), dt=0.1).t2, T)
    with pytest.raises(ValueError, match=r"h1 has shape \(6, 2, 3\)"):
        read_data(write(w=W, h1=H[1:]))


def test_one_matrix_goes_by_column_number(write):
    records = read_data(write(data=np.c_[T, U, Y]), time=0, u=[1, 2], y=3)
    np.testing.assert_array_equal(records.u, U)


def test_expansion_and_damage(write, monkeypatch):
    path = write(t=T, u=U, y=Y)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(ValueError, match="damaged"):
        read_data(path)
    path = write(u=np.zeros(200_000), y=np.zeros(200_000), dt=1.0)
    monkeypatch.setattr(_limits, "MAX_ARRAY_BYTES", 2**21)
    with pytest.raises(ValueError, match="expanded size is 3 MiB, above the limit of 2 MiB"):
        read_data(path)


def test_times_summed_in_single_precision(tmp_path):
    summed = np.cumsum(np.r_[0, np.full(5000, 1 / 1280)].astype("f4"))
    np.savez(tmp_path / "d.npz", time=summed, u=summed, y=summed)
    np.testing.assert_allclose(read_data(tmp_path / "d.npz").time, np.arange(5001) / 1280, 1e-7)


def test_nothing_is_unpickled(tmp_path):
    class Tripwire:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.savez(tmp_path / "d.npz", t=T, y=Y, u=np.array([Tripwire()]))
    with pytest.raises(ValueError, match=r"\['u'\]: Python objects"):
        read_data(tmp_path / "d.npz")
    for name in ("d.s1p", "d.npz", "d.mat", "d.pkl"):
        (tmp_path / name).write_bytes(pickle.dumps(Tripwire()))
        with pytest.raises(ValueError, match="pickle"):
            read_data(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_only_local_files(tmp_path):
    with pytest.raises(ValueError, match="Only local files"):
        read_data(tmp_path.as_uri())
    with pytest.raises(FileNotFoundError, match="absent"):
        read_data(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="neither a regular file"):
        read_data(tmp_path)


def test_workbooks(tmp_path, monkeypatch):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "d.xlsx"
    book.active.append(["Notes", 1])
    page = book.create_sheet("Run 1")
    for row in ([], [None, "A title"], [None, "Time", "U", "Y"], [None, None, "V", "V"]):
        page.append(row)
    for k in range(20):
        stamp = datetime.datetime(2024, 1, 1) + datetime.timedelta(seconds=k / 10)
        page.append([None, stamp, U[k, 0], str(Y[k]).replace(".", ",")])
    book.save(path)
    records = read_data(path)
    np.testing.assert_allclose(np.c_[records.time, records.u, records.y], np.c_[T, U[:, 0], Y])
    book.copy_worksheet(page)["C6"] = "#DIV/0!"
    book.save(path)
    assert read_data(path, sheet="run 1").equals(records)
    for sheet, message in [(None, "sheet='Run 1'"), ("x", "no sheet"), (2, "row 6, column 'U'")]:
        with pytest.raises(ValueError, match=message):
            read_data(path, sheet=sheet)
    monkeypatch.setattr(_limits, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(ValueError, match="above the limit"):
        read_data(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"openpyxl.*'io' extra"):
        read_data(path)


def plain_dataset():
    return xr.Dataset(
        {"H1": (("freq", "output", "input"), H, {"units": "m/N"})},
        {"freq": ("freq", W, {"units": "kHz"}), "output": ["a", "b"]},
    )


@pytest.mark.filterwarnings("ignore:.*(invalid netcdf|Zarr|Consolidated)")
@pytest.mark.parametrize("form", ["h5netcdf", "auto_complex", "compound", "two variables", "zarr"])
@pytest.mark.parametrize("chunks", [None, 3])
def test_complex_forms_of_other_writers(tmp_path, form, chunks):
    pytest.importorskip("h5netcdf")
    pytest.importorskip("dask")
    data, path = plain_dataset(), tmp_path / "d.nc"
    if form == "h5netcdf":
        data.to_netcdf(path, engine="h5netcdf", invalid_netcdf=True)
    elif form == "auto_complex":
        pytest.importorskip("netCDF4", minversion="1.7.1")
        pytest.importorskip("xarray", minversion="2024.10")
        data.to_netcdf(path, engine="netcdf4", auto_complex=True)
    elif form == "compound":
        data.drop_vars("H1").to_netcdf(path, engine="h5netcdf")
        with pytest.importorskip("netCDF4").Dataset(path, "a") as file:
            pairs = np.rec.fromarrays([H.real, H.imag], names="real,imag")
            file.createDimension("input", 3)
            kind = file.createCompoundType(pairs.dtype, "pair")
            file.createVariable("H1", kind, data.H1.dims)[:] = pairs
            file["H1"].units = "m/N"
    elif form == "two variables":
        parts = {"H1_re": data.H1.real, "H1_im": data.H1.imag}
        data.drop_vars("H1").assign(parts).to_netcdf(path, engine="scipy")
    else:
        pytest.importorskip("zarr")
        data.to_zarr(path := tmp_path / "d.zarr")
    back = read_data(path, chunks=chunks)
    assert (back.H1.chunks is None) == (chunks is None)
    np.testing.assert_array_equal(back.H1, H)
    assert (back.H1.units, back.freq.units, list(back.output)) == ("m/N", "kHz", ["a", "b"])


def test_netcdf_in_another_layout(tmp_path, monkeypatch):
    path = tmp_path / "d.nc"
    variables = {"force": ("Time", U[:, 0], {"units": "N"}), "y": ("Time", Y)}
    xr.Dataset(variables, {"Time": ("Time", T, {"units": "nanoseconds"})}).to_netcdf(path)
    records = read_data(path, u="force")
    np.testing.assert_allclose(records.time, T * 1e-9)
    assert records.u.units == "N"
    xr.Dataset({"h1": ("t", Y)}, {"t": T}).to_netcdf(path, engine="scipy")
    assert read_data(path, units="ms").t.units == "ms"
    monkeypatch.setattr(_netcdf, "memory_limit", lambda: 100)
    with pytest.raises(ValueError, match="chunks='auto'"):
        read_data(path)


@pytest.fixture
def touchstone(tmp_path):
    def read(text, name="d.s2p", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return read_data(tmp_path / name)

    return read


TWO_PORT = "! synthetic\n# MHz S RI R 50\n1 1 0 2 0 3 0 4 1\n2 5 0 6 0 7 0 8 0\n"


def test_touchstone_order_and_units(touchstone):
    noisy = TWO_PORT + "1 0.7 0.6 69 0.4\n"
    for data in (touchstone(TWO_PORT, "D.S2P", "utf-16"), touchstone(noisy)):
        np.testing.assert_allclose(data.omega, [2e6 * np.pi, 4e6 * np.pi])
        np.testing.assert_array_equal(data.h1[0], [[1, 3], [2, 4 + 1j]])  # S21 comes second
    for options, expected in [("db hz", 10j), ("Z R 25", 500j), ("R 10 Y MA", 2j)]:
        data = touchstone(f"# {options}\n1 20 90\n2 20 0\n", "d.s1p")
        np.testing.assert_allclose(data.h1[0], expected, atol=1e-12)
    header = "[Version] 2.0\n# Hz Z RI R 50\n[Number of Ports] 1\n[Number of Frequencies] 2\n"
    assert touchstone(header + "[Network Data]\n1 3 4\n2 5 6\n[End]\n", "d.ts").h1[0] == 3 + 4j
    with pytest.raises(ValueError, match="header says 2"):
        touchstone(header + "[Network Data]\n1 3 4\n", "d.ts")


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (TWO_PORT[:-5], "d.s2p", "damaged"),
        (TWO_PORT + "1.5 5 0 6 0 7 0 8 0\n", "d.s2p", "do not increase"),
        ("# Hz S RI\n" + "".join(f"{k} 1 0\n" for k in range(1, 7)), "d.s2p", "call for 8"),
        (TWO_PORT.replace("#", "!"), "d.s2p", "no option line"),
        (TWO_PORT.replace("RI", "XY"), "d.s2p", "option line"),
        (TWO_PORT, "d.s99999p", "99999 ports"),
        (TWO_PORT.replace("R 50", "R 1 2 3"), "d.s2p", "reference impedances"),
        (TWO_PORT.replace("S RI R 50", "Z RI R 50 75"), "d.s2p", "several resistances"),
        ("[Matrix Format] Diagonal\n" + TWO_PORT, "d.s2p", "cannot be 'diagonal'"),
        ("[Begin Information]\n" + TWO_PORT, "d.s2p", "does not end"),
    ],
)
def test_bad_touchstone(touchstone, text, name, message):
    with pytest.raises(ValueError, match=message):
        touchstone(text, name)


@pytest.mark.parametrize("name", ["ring_slot_measured.s1p", "190ghz_tx_measured.S2P"])
def test_measured_networks(outside_file, name):
    table, data = np.loadtxt(outside_file(name), comments=("!", "#")), read_data(outside_file(name))
    if name.endswith("1p"):
        np.testing.assert_allclose(data.omega, 2e9 * np.pi * table[:, 0])
        np.testing.assert_allclose(data.h1, table[:, 1] + 1j * table[:, 2])
    else:
        s21 = table[:, 3] * np.exp(1j * np.deg2rad(table[:, 4]))
        np.testing.assert_allclose(data.h1.sel(output="port2", input="port1"), s21)


def test_measured_vibration(outside_file):
    path = outside_file("vibration_case1.mat")
    stored = scipy.io.loadmat(path, squeeze_me=True)
    for data in (read_data(path), read_data(path, h1="Hf_chan_2", frequency="Freq_domain")):
        np.testing.assert_array_equal(data.h1, stored["Hf_chan_2"])
        np.testing.assert_allclose(data.omega, 2 * np.pi * stored["Freq_domain"], rtol=1e-6)
    records = read_data(path, u="Time_chan_1", y="Time_chan_2")
    np.testing.assert_allclose(np.diff(records.time), 1 / stored["Time_Sample_Rate"])


def version_2(ports, keywords, *rows):
    head = f"[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] {ports}\n{keywords}\n[Network Data]\n"
    return head + "".join(f"{k + 1} {row}\n" for k, row in enumerate(rows)) + "[End]\n"


@pytest.mark.parametrize("order", ["12_21", "21_12"])
@pytest.mark.parametrize("layout", ["Lower", "Upper"])
def test_touchstone_triangles(touchstone, layout, order):
    keywords = f"[Two-Port Data Order] {order}\n[Matrix Format] {layout}"
    data = touchstone(version_2(2, keywords, *["1 0 2 1 3 0"] * 2), "d.ts")
    np.testing.assert_array_equal(data.h1[1], [[1, 2 + 1j], [2 + 1j, 3]])
    row = "1 0 2 0\n3 0 4 0 5 0\n6 0"
    data = touchstone(version_2(3, f"[Matrix Format] {layout}", row, row), "d.ts")
    assert list(data.h1[0, 2]) == ([4, 5, 6] if layout == "Lower" else [3, 5, 6])


def test_touchstone_mixed_modes_stay_as_written(touchstone):
    row = " ".join(f"{k} 0" for k in range(9))
    data = touchstone(version_2(3, "[Mixed-Mode Order] S3 d1,2\nC1,2", row, row), "d.ts")
    assert list(data.output) == list(data.input) == ["S3", "D1,2", "C1,2"]
    np.testing.assert_array_equal(data.h1[0], np.arange(9).reshape(3, 3))


def test_touchstone_references_information_and_noise(touchstone, tmp_path):
    row = "1 0 2 0 3 0 4 0"
    keywords = (
        "[Two-Port Data Order] 12_21\n[Reference] 25 ! first\n75\n"
        "[Begin Information]\n[Maker] 3 of us\n# 4\n[End Information]"
    )
    text = version_2(2, keywords, row, row).replace("[End]", "[Noise Data]\n2 1 1 1 1\n[End]")
    data = touchstone(text, "d.ts")
    np.testing.assert_array_equal(data.h1, [[[1, 2], [3, 4]]] * 2)
    assert list(data.h1.reference_impedance) == [25, 75]
    data = touchstone(TWO_PORT.replace("R 50", "R 50 75") + "2 0.7 0.6 69 0.4\n3 1 1 1 1\n")
    assert (data.sizes["omega"], list(data.h1.reference_impedance)) == (2, [50, 75])
    data.save(tmp_path / "d.nc")
    assert read_data(tmp_path / "d.nc").identical(data)
    assert "reference_impedance" not in touchstone(TWO_PORT + "! Port Impedance 9 0 9 0\n").h1.attrs


@pytest.mark.parametrize("ports", [1, 2, 3, 5])
@pytest.mark.parametrize("form", ["ri", "ma", "db"])
def test_touchstone_as_scikit_rf_writes_it(tmp_path, form, ports):
    skrf = pytest.importorskip("skrf")
    values = np.random.default_rng(0).normal(size=(7, ports, ports, 2)) @ [1, 1j]
    network = skrf.Network(frequency=skrf.Frequency.from_f(W, unit="MHz"), s=values, z0=75)
    network.write_touchstone(str(tmp_path / f"d.s{ports}p"), form=form)
    data = read_data(tmp_path / f"d.s{ports}p")
    np.testing.assert_allclose(data.h1, values.squeeze())
    np.testing.assert_allclose(data.omega, 2e6 * np.pi * W)
    assert list(data.h1.reference_impedance) == [75] * ports


@pytest.mark.parametrize("shape", [(4, 4, 4), (4, 2, 4), (4, 4)])
def test_an_array_whose_grid_may_be_at_either_end(write, shape):
    values = np.random.default_rng(0).normal(size=shape) + 1j
    path = write(w=W[:4], H1=values)
    with pytest.raises(ValueError, match="grid='first', or grid='last'"):
        read_data(path)
    np.testing.assert_array_equal(read_data(path, grid="first").h1, values)
    np.testing.assert_array_equal(read_data(path, grid="last").h1, np.moveaxis(values, -1, 0))


def test_named_axes_leave_no_doubt(tmp_path):
    values = np.arange(27.0).reshape(3, 3, 3)
    xr.Dataset({"g": (("output", "input", "t"), values)}, {"t": T[:3]}).to_netcdf(
        tmp_path / "d.nc", engine="scipy"
    )
    np.testing.assert_array_equal(read_data(tmp_path / "d.nc").h1, np.moveaxis(values, -1, 0))
