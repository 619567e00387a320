"""Units, wherever a file states them. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import lqoid
from lqoid import read_data
from lqoid.data import FILE_NAME, READ_AS, file_name, given_frequency_unit, read_layout

F = 100.0 * np.arange(1, 17)
H = 1e3 / (1 + 1j * F / 300)
SIZE, POWER, DEG = np.abs(H), np.abs(H) ** 2, np.angle(H, deg=True)
DB = 10 * np.log10(POWER)
T = np.arange(16.0)
TAKEN = {id(DB): "dB of a power", id(SIZE): "an amplitude, squared", id(POWER): "a linear power"}


@pytest.fixture
def read(tmp_path):
    def write_and_read(header, *columns, **arguments):
        rows = (",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
        (tmp_path / "scan.csv").write_text(header + "\n" + "".join(rows), "utf-8")
        return read_data(tmp_path / "scan.csv", **arguments)

    return write_and_read


@pytest.mark.parametrize(
    ("header", "values"),
    [
        *((name, DB) for name in ["SPL_dBA", "SPL dB(A)", "SPL [dB(A)]", "dBV", "Level (dBµV/m)"]),
        *((name, DB) for name in ["Gain dB (V/V)", "Lp (dB re 20 µPa)", "S21dB", "psd_dbm"]),
        *((name, DB) for name in ["Trace (max hold)\nHz,dBm", "Trace\n[Hz],[dB(A)]"]),
        *((name, SIZE) for name in ["PSD [V/rtHz]", "noise (V/sqrt(Hz))", "noise_V_rtHz"]),
        *((name, SIZE) for name in ["a [g rms]", "mag [m/N]", "a\nHz,V/sqrt(Hz)", "out Vrms"]),
        *((name, POWER) for name in ["a [(m/s^2)^2/Hz]", "feedback", "gain [W/W]", "T [%]"]),
        *((name, POWER) for name in ["after 10 dB pad [mW]", "rms power", "a\nHz,(m/s)^2/Hz"]),
    ],
)
def test_the_unit_gives_the_form(read, header, values):
    data = read(f"f,{header}", F, values, power=1)
    np.testing.assert_allclose(data.power, POWER)
    assert data.attrs[READ_AS] == f"{TAKEN[id(values)]}, in Hz"


@pytest.mark.parametrize(
    ("header", "values", "power", "message", "settled"),
    [
        ("a [V]", POWER, 1, "may label an amplitude", {"power": {"linear": 1}}),
        ("PSD [g]", SIZE, 1, "may label an amplitude", {"power": {"magnitude": 1}}),
        ("a [sone]", POWER, 1, "'sone', which is not understood", {"units": {1: "W"}}),
        ("NoisedB", DB, 1, "may be in dB", {"power": {"db": 1}}),
        ("rms", SIZE, 1, "marked as a magnitude", {"units": {"magnitude": "Vrms"}}),
        ("a_dBm", POWER, {"linear": 1}, "contradicts its name.*units=", {"units": {1: "1"}}),
        ("a [V/rtHz]", SIZE, {"linear": 1}, "contradicts", {"power": 1}),
        ("a [V^2/Hz]", POWER, {"magnitude": 1}, "contradicts", {"power": 1}),
        ("a [W]", DB, {"db": 1}, "contradicts", {"units": {1: "dB"}}),
        ("a [W]", POWER * (1 + 1j), 1, "is complex, but a power", None),
    ],
)
def test_a_doubtful_form_is_asked_for(read, header, values, power, message, settled):
    with pytest.raises(ValueError, match=message):
        read(f"f,{header}", F, values, power=power)
    if settled:
        data = read(f"f,{header}", F, values, **{"power": power, **settled})
        np.testing.assert_allclose(data.power, POWER)


def test_values_show_what_a_label_hides(read):
    np.testing.assert_allclose(read("f,a [V]", F, DB - 90, power={"db": 1}).power, POWER / 1e9)
    np.testing.assert_allclose(read("f,psd", F, POWER + 0j).power, POWER)
    parts = read("f,G_re [V^2],G_im [V^2]", F, POWER, 0 * F, power="G")
    np.testing.assert_allclose(parts.power, POWER)


@pytest.mark.parametrize(
    "name", ["Gain dB (V/V)", "SPL_dBA", "mag [dBV]", "gain_d_b", "H (dB re 1 m/N)"]
)
def test_any_level_beside_a_phase(read, name):
    data = read(f"f [kHz],{name},Phase (deg)", F / 1e3, DB, DEG)
    np.testing.assert_allclose(data.h1, H)
    assert data.attrs[READ_AS] == "dB of a magnitude and a phase in degrees, in kHz"
    assert (given_frequency_unit(data), data.omega.units) == ("kHz", "rad/s")


def test_a_header_that_speaks_of_decibels(read):
    np.testing.assert_allclose(read("Y unit,dB\nf,mag,phase [deg]", F, DB, DEG).h1, H)
    np.testing.assert_allclose(read("Y unit,dB\nf,re,im", F, H.real, H.imag).h1, H)
    with pytest.raises(ValueError, match=r"speaks of decibels.*units="):
        read("# The gain is in dB\nf,gain,phase [deg]", F, DB, DEG)


def test_a_level_is_no_linear_kernel(read):
    for header, columns, arguments in [
        ("t,amplitude [dBFS]", (T, DB), {"h1": 1}),
        ("f,a [dBV]", (F, DB), {"h1": {"real": 1}}),
        ("f,re [dB],im [dB]", (F, DB, DB), {}),
        ("f,h1,h1_std [dB]", (F, H, DB), {}),
    ]:
        with pytest.raises(ValueError, match="is a level"):
            read(header, *columns, **arguments)
    with pytest.raises(ValueError, match="contradicts its unit 'V/V'"):
        read("f,a [V/V],b [deg]", F, SIZE, DEG, h1={"db": 1, "phase": 2})
    assert read("t,u,y [dBA]", T, F, DB).attrs[READ_AS] == "y in dBA as written"


def test_standard_deviations_of_derivatives(read, tmp_path):
    data = read("t,h1,dh1,dh1_std", T, DB, DEG, F)
    np.testing.assert_array_equal([data.dh1, data.dh1_std], [DEG, F])
    table = np.outer(F, F)
    np.savez(tmp_path / "d.npz", t=T, h2=table, dh2=-table, dh2_std=2 * table)
    data = read_data(tmp_path / "d.npz")
    np.testing.assert_array_equal(data.dh2_std, 2 * table)
    data.save(tmp_path / "d.nc")
    assert read_data(tmp_path / "d.nc").identical(data)


def test_a_column_of_units(read):
    np.testing.assert_allclose(read("f,a,unit", F, DB, ["dBm"] * 16, power="a").power, POWER)
    with pytest.raises(ValueError, match="several units"):
        read("f,a,unit", F, DB, ["dBm", "W"] * 8, power="a")


def test_a_dataset_tells_its_origin(read, tmp_path):
    data = read("wavelength [nm],power [dBm]", 1500 + T, DB)
    data.save(tmp_path / "d.nc")
    for kept in (data, data[:8], read_data(tmp_path / "d.nc")):
        assert (kept.attrs[FILE_NAME], given_frequency_unit(kept)) == ("scan.csv", "THz")
        assert kept.attrs[READ_AS] == "dB of a power, at wavelengths in nm"
    records = read("t [ms],u,y", T, F, DB)
    assert records[4:].attrs == {READ_AS: "times in ms", FILE_NAME: "scan.csv"}
    assert READ_AS not in read("t,u,y", T, F, DB).attrs
    assert file_name(read_data(pd.DataFrame({"f": F, "psd": POWER}))) is None
    (tmp_path / "d.s1p").write_text("# MHz S DB\n1 -3 45\n2 -6 60\n")
    for power, form in [
        (None, "dB of a magnitude and a phase in degrees"),
        ("S11", "a magnitude, squared"),
    ]:
        data = read_data(tmp_path / "d.s1p", power=power)
        assert (data.attrs[READ_AS], given_frequency_unit(data)) == (f"{form}, in MHz", "MHz")


def test_a_saved_dataset_comes_back_as_it_was(tmp_path):
    data = lqoid.from_power(F, SIZE)
    data["power"].attrs["units"] = "V/rtHz"
    data.save(tmp_path / "d.nc")
    back = read_data(tmp_path / "d.nc")
    assert back.identical(data)
    assert file_name(back) == "d.nc"
    with pytest.raises(ValueError, match="amplitude"):
        lqoid.QuadBTEstimator().fit(back)


def save_hdf5(path, fields, as_attributes=False):
    with pytest.importorskip("h5py").File(path, "w") as file:
        group = file.create_group("run")
        for name, values in fields.items():
            (group.attrs if as_attributes and isinstance(values, str) else group)[name] = values


def save_netcdf(path, fields):
    arrays = {name: ("n", x) for name, x in fields.items() if np.ndim(x) and np.isrealobj(x)}
    for name in [name for name, x in fields.items() if np.iscomplexobj(x)]:
        arrays |= {f"{name}_re": ("n", fields[name].real), f"{name}_im": ("n", fields[name].imag)}
    attrs = {name: value for name, value in fields.items() if not np.ndim(value)}
    xr.Dataset(arrays, attrs=attrs).to_netcdf(path, engine="scipy")


WRITERS = {
    "plain.mat": scipy.io.savemat,
    "struct.mat": lambda path, fields: scipy.io.savemat(path, {"run": fields, "TimeUnit": "s"}),
    "plain.npz": lambda path, fields: np.savez(path, **fields),
    "texts.h5": save_hdf5,
    "attributes.h5": lambda path, fields: save_hdf5(path, fields, as_attributes=True),
    "attributes.nc": save_netcdf,
}


@pytest.mark.parametrize("name", WRITERS)
def test_fields_beside_the_arrays(tmp_path, name):
    def read(fields, **arguments):
        WRITERS[name](tmp_path / name, fields)
        return read_data(tmp_path / name, **arguments)

    for scale, units in [
        (2 * np.pi, {"FrequencyUnit": "rad/TimeUnit", "TimeUnit": "seconds"}),
        (1e-3, {"FrequencyUnit": "cycles/TimeUnit", "TimeUnit": "milliseconds"}),
        (60, {"FrequencyUnit": "rpm", "TimeUnit": "hours"}),
        (2 * np.pi, {"Units": "rad/s"}),
        (1e-3, {"freq_unit": "kHz"}),
    ]:
        data = read({"Frequency": scale * F, "ResponseData": H, **units})
        np.testing.assert_allclose(data.omega, 2 * np.pi * F)
    for timing in ({"Ts": 2.0}, {"t": 2 * T}, {"fs": 500.0}):
        records = read({"u": F, "y": DB, "TimeUnit": "milliseconds", "OutputUnit": "K", **timing})
        np.testing.assert_allclose(records.time, T / 500)
        assert records.y.units == "K"
    for field in ("a_unit", "aUnits", "unit_a", "YUnit", "unit"):
        np.testing.assert_allclose(read({"f": F, "a": DB, field: "dBV"}, power="a").power, POWER)
    for fields, fix in [
        ({"u": F, "y": DB, "t": T, "TimeUnit": "months"}, "d"),
        ({"w": F, "H": H, "TimeUnit": "minutes"}, "rad/min"),
    ]:
        with pytest.raises(ValueError, match="Give units="):
            read(fields)
        assert read(fields, units=fix).attrs[READ_AS].endswith(f"in {fix}")


def test_units_in_structs_and_cells(tmp_path):
    cell = np.empty(1, object)
    cell[0] = "N"
    for fields in [
        {"t": T, "u": F, "y": DB, "units": {"t": "ms", "u": "N"}},
        {"t": T, "u": F, "y": DB, "T": F, "t_unit": "ms", "T_unit": "K", "InputUnit": cell},
    ]:
        scipy.io.savemat(tmp_path / "d.mat", fields)
        records = read_data(tmp_path / "d.mat")
        assert (records.time[1], records.u.units) == (1e-3, "N")


def test_units_of_a_frame(tmp_path):
    frame = pd.DataFrame({"f": F / 1e3, "a": DB})
    frame.attrs["units"] = {"f": "kHz", "a": "dBm"}
    data = read_data(frame, power="a")
    np.testing.assert_allclose([data.omega, data.power], [2 * np.pi * F, POWER])
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    fields = [
        arrow.field(n, "float64", metadata={"unit": x}) for n, x in frame.attrs["units"].items()
    ]
    parquet.write_table(arrow.table([F / 1e3, DB], schema=arrow.schema(fields)), tmp_path / "d.pq")
    assert read_data(tmp_path / "d.pq", power="a").equals(data)


def test_a_dataset_of_another_program(tmp_path):
    def read(name, values, unit):
        variables = {name: ("omega", values, {"Units": unit})}
        data = xr.Dataset(variables, {"omega": ("omega", F, {"unit": "Hz"})})
        data.to_netcdf(tmp_path / "d.nc", engine="scipy")
        return read_data(tmp_path / "d.nc")

    for values, unit in [(DB, "dBA"), (SIZE, "V/rtHz"), (POWER, "W")]:
        data = read("power", values, unit)
        np.testing.assert_allclose(data.power, POWER)
        np.testing.assert_allclose(read_layout(data).axes["omega"], 2 * np.pi * F)
        assert data.attrs == {READ_AS: f"{TAKEN[id(values)]}, in Hz", FILE_NAME: "d.nc"}
    with pytest.raises(ValueError, match="does not tell"):
        read("power", SIZE, "g")
    np.testing.assert_allclose(
        read_data(tmp_path / "d.nc", power={"magnitude": "power"}).power, POWER
    )
    with pytest.raises(ValueError, match="labelled 'dB'"):
        read("h1", DB, "dB")
