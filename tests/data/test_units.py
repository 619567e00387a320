"""What units mean, and what the constructors make of labelled arrays. All data are synthetic."""

from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import lqoid
from lqoid.data import (
    READ_AS,
    frequency_scale,
    given_frequency_unit,
    meaning_in_name,
    meaning_of,
    read_layout,
    read_power,
    same_unit,
    seconds,
)

F = np.linspace(1, 80, 40)
H = 1e3 / (1 + 1j * F / 40)
POWER = np.abs(H) ** 2
DB = 10 * np.log10(POWER)


def labelled(values, unit, dim="f"):
    return xr.DataArray(values, dims=dim, attrs={"units": unit})


MEANINGS = {
    "level": "dB|dBA|dB(A)|DBM|dBµV/m|dB re 20 µPa|(dB)/(N)|dBc/Hz|decibels",
    "amplitude": "V/rtHz|nV/√Hz|V/sqrt(Hz)|m/s^2/Hz^0.5|V Hz^-1/2|V/Hz½|W/rtHz|Vrms|g RMS|Vpk-pk",
    "power": "W|mW/nm|W m-2 sr-1|W/W|g²/Hz|(m/s^2)^2/Hz|m2/s3|Vrms^2|V*V|1/Hz|volt ** 2 / hertz",
    "signal": "V|Volts|g|m/s²|ms-2|N/m^2|V/V|(g)/(N)|(1/N)*(m/s²)",
    "number": "|-|1|%|a.u.|arb. units|counts/s|linear",
    "unknown": "Np|V/Hz|W/V|Hz|feedback|max hold|V^2)",
}


@pytest.mark.parametrize("meaning", MEANINGS)
def test_meanings(meaning):
    units = MEANINGS[meaning].split("|")
    assert {unit: meaning_of(unit) for unit in units} == dict.fromkeys(units, meaning)


def test_units_within_names():
    for name in ["SPL_dBA", "SPLdBA", "S21dB", "GaindB", "MAG_DB", "gainDb", "level_dbuvm", "db20"]:
        assert meaning_in_name(name) == "level"
    for name in ["feedback", "FeedBack", "BroadBand", "dbench", "start_hz"]:
        assert meaning_in_name(name) is None
    assert (meaning_in_name("noise_V_rtHz"), meaning_in_name("SpeedB")) == ("amplitude", "unknown")


SPELLINGS = [
    "V|volt|Volts|[V]", "mV|millivolts", "MV|megavolt", "Vrms|V RMS|V_rms", "µm|μm|um|micrometres",
    "m/s^2|m/s2|m/s²|m s-2|m/s/s|m·s⁻²|m/s**2|(m)/(s^2)", "m/s|metres per second", "ms|msec", "m s",
    "s", "S", "Pa|pascal", "pA", "g", "G", "°C|degC|℃|deg C", "kΩ|kOhm", "Nm|N·m|N*m|N.m", "nm",
    "dBA|dB(A)|dB A", "dBµV|dBuV", "dBm", "%|percent", "V/rtHz|V/√Hz|V/sqrt(Hz)", "|1|-", "V/V",
    "widgets|Widget",
]  # fmt: skip


def test_units_are_the_same_only_but_for_spelling():
    units = [(unit, group) for group in SPELLINGS for unit in group.split("|")]
    for (a, first), (b, second) in zip(units, units[1:] + units[:1], strict=True):
        assert same_unit(a, b) == (first == second), (a, b)
    names = [group.split("|")[0] for group in SPELLINGS]
    assert [(a, b) for a in names for b in names if same_unit(a, b)] == [(a, a) for a in names]


@given(st.text("mVWdB/^()[]2-1.5 *√µsHz²", max_size=12) | st.text(max_size=8))
def test_any_text_has_a_meaning_and_equals_itself(unit):
    assert meaning_of(unit) in MEANINGS
    assert same_unit(unit, f" {unit} ")


def test_frequencies_per_unit_of_time():
    hertz = {"cycles/s": 1, "cycles/milliseconds": 1e3, "rev/min": 1 / 60, "CPM": 1 / 60}
    for unit, size in hertz.items():
        assert frequency_scale(unit) == pytest.approx(2 * np.pi * size)
    for unit, size in {"rad s^-1": 1, "rad s-1": 1, "radians/second": 1, "rad/ms": 1e3}.items():
        assert frequency_scale(unit) == size
    with pytest.raises(ValueError, match="Unknown frequency unit"):
        frequency_scale("1/s")


BUILDERS = [(lqoid.from_power, POWER), (lqoid.from_transfer_functions, H)]


@pytest.mark.parametrize(("build", "values"), BUILDERS)
def test_a_labelled_axis_keeps_its_unit(build, values):
    array = xr.DataArray(values, {"f": labelled(F, "Hz")})
    for data in (
        build(array.f, array),
        build(array.f, values, units="hertz"),
        build(F, array),
        build(-array.f, array.conj()),
        build(labelled(F, "1/s"), values, units="Hz"),
    ):
        np.testing.assert_allclose(np.abs(read_layout(data).axes["omega"]), 2 * np.pi * F)
        assert given_frequency_unit(data) == "Hz"
        assert data.attrs[READ_AS].endswith("in Hz")
    with xr.set_options(keep_attrs=True):
        converted = build(2 * np.pi * array.f, values)
        assert build(array.f / 1e3, values, units="kHz").omega.units == "kHz"
        with pytest.raises(ValueError, match=r"'Hz, times 0\.001'.*units="):
            build(array.f / 1e3, values)
    np.testing.assert_allclose(read_layout(converted).axes["omega"], 2 * np.pi * F)
    assert given_frequency_unit(converted) == "rad/s"
    assert READ_AS not in build(F, values, units="Hz").attrs
    assert type(build(F, values).omega.units) is str


@pytest.mark.parametrize(("build", "values"), BUILDERS)
@pytest.mark.parametrize(
    ("label", "arguments", "message"),
    [
        ("Hz", {"units": "rad/s"}, "labelled 'Hz', but units='rad/s'"),
        ("kHz", {"units": "Hz"}, "labelled 'kHz', but units='Hz'"),
        ("1/s", {}, "no unit of frequency.*units="),
        ("nm", {"units": "Hz"}, "no unit of frequency"),
    ],
)
def test_a_doubtful_axis_is_refused(build, values, label, arguments, message):
    with pytest.raises(ValueError, match=message):
        build(labelled(F, label), values, **arguments)


def test_each_axis_has_its_own_label():
    t, h2 = labelled(F, "ms"), np.ones((40, 40))
    data = lqoid.from_time_kernels(t, labelled(DB, "m/N"), h2, t2=labelled(F / 1e3, "s"))
    np.testing.assert_allclose(list(read_layout(data).axes.values()), [F / 1e3] * 3)
    assert (data.attrs[READ_AS], data.h1.units) == ("times in ms and s", "m/N")
    assert given_frequency_unit(data) is None
    with pytest.raises(ValueError, match="t2 has no unit"):
        lqoid.from_time_kernels(t, DB, h2, t2=2 * F)
    with pytest.raises(ValueError, match="labelled 'ms', but units='s'"):
        lqoid.from_time_kernels(t, DB, units="s")


@pytest.mark.parametrize(
    ("values", "std", "unit", "taken"),
    [
        (DB, 10 / np.log(10) * 1e-3, "dB(A)", "dB of a power"),
        (np.abs(H), np.abs(H) * 5e-4, "V/rtHz", "an amplitude, squared"),
        (POWER, POWER * 1e-3, "V^2/Hz", "a linear power"),
    ],
)
def test_a_labelled_power_becomes_linear(tmp_path, values, std, unit, taken):
    with pytest.warns(lqoid.LQOWarning, match="squared") if "squared" in taken else nullcontext():
        data = lqoid.from_power(labelled(F, "Hz"), labelled(values, unit), std=std)
    np.testing.assert_allclose([data.power, 1e3 * data.power_std], [POWER] * 2, rtol=1e-6)
    data.save(tmp_path / "d.nc")
    for kept in (data, data[:20], lqoid.read_data(tmp_path / "d.nc")):
        assert kept.attrs[READ_AS] == f"{taken}, in Hz"


def test_a_quantity_is_labelled_too():
    class Quantity(np.ndarray):
        unit, to = "kHz", None

    assert lqoid.from_power(F.view(Quantity), POWER).omega.units == "kHz"


def test_doubtful_values_are_refused():
    for power, std, message in [
        (labelled(POWER, "V"), None, r"power.values \*\* 2"),
        (labelled(POWER, "sone"), None, "does not tell"),
        (labelled(POWER**8, "dB"), None, "as a linear power does"),
        (labelled(DB - 90, "Vrms"), None, "negative"),
        (labelled(POWER, "W"), labelled(F, "mW"), "one unit"),
        (POWER, labelled(F, "dB"), "one unit"),
    ]:
        with pytest.raises(ValueError, match=message):
            lqoid.from_power(F, power, std=std)
    for build in (lqoid.from_transfer_functions, lqoid.from_time_kernels):
        with pytest.raises(ValueError, match=r"labelled 'dBV'.*from_power"):
            build(F, labelled(DB, "dBV"))
        with pytest.raises(ValueError, match="one unit"):
            build(F, labelled(DB, "V"), h1_std=labelled(F, "mV"))
    for unit in ("SPL dB(A)", "V/rtHz", "g"):
        with pytest.raises(ValueError, match="'power' is in"):
            lqoid.as_dataset(xr.Dataset({"power": labelled(DB, unit, "omega")}, {"omega": F}))


def test_records_keep_their_labels():
    t = np.arange(40.0)
    u = xr.DataArray(DB, {"t": labelled(t, "ms", "t")}, attrs={"units": "N"})
    timed = u.rename(t="time")
    for records in (
        lqoid.from_records(u, u, u.t),
        lqoid.from_records(u, u, t),
        lqoid.from_records(timed, timed),
        lqoid.from_records(timed, DB, t),
    ):
        np.testing.assert_allclose(seconds(records.time), t / 1e3)
        assert (records.u.units, records.attrs[READ_AS]) == ("N", "times in ms")
    assert READ_AS not in lqoid.from_records(u, u, dt=1).attrs
    with pytest.raises(ValueError, match="one unit"):
        lqoid.from_records(timed, timed.assign_coords(time=labelled(t, "s", "time")))


def resonance(omega):
    return 1 / np.abs(1 - omega**2 + 0.1j * omega) ** 2


NOISES = {
    "none": lambda power, rng: power,
    "additive": lambda power, rng: power + 0.1 * rng.normal(size=power.size),
    "averaged": lambda power, rng: power * rng.gamma(25, 1 / 25, power.size),
    "rounded": lambda power, rng: np.exp(np.log(power * rng.normal(1, 0.003, power.size)).round(2)),
}


@given(st.sampled_from(list(NOISES)), st.integers(100, 600), st.integers(0, 99), st.booleans())
def test_only_a_symmetric_spectrum_is_folded(noise, count, seed, is_mirrored):
    omega, rng = (
        np.linspace(-3, 3 if is_mirrored else 3.017, 2 * count),
        np.random.default_rng(seed),
    )
    samples = read_power(lqoid.from_power(omega, NOISES[noise](resonance(omega), rng)))
    assert samples.omega.min() >= 0
    assert samples.counts.sum() == 2 * count
    for power in (resonance(omega - 0.3), resonance(omega) * np.where(omega < 0, 0.25, 1)):
        with pytest.raises(ValueError, match=r"two sides differ.*carrier"):
            lqoid.from_power(omega, NOISES[noise](power, rng))


def test_what_is_no_asymmetry():
    omega = np.arange(-100, 101) / 30
    spur = resonance(omega) + 50 * (omega == 2)
    assert read_power(lqoid.from_power(omega, spur)).counts.max() == 2
    tilted = resonance(omega) * (1 + 0.01 * omega)
    assert read_power(lqoid.from_power(omega, tilted, std=0.1 * tilted)).counts.max() == 2
    table = np.where(np.eye(len(omega)), tilted + 0j, np.nan)
    with pytest.raises(ValueError, match="two sides differ"):
        lqoid.from_transfer_functions(omega, h2=table, omega1=-omega)
