"""Records: channels, units, time stamps and their rounding."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lqoid import LQOWarning
from lqoid.io import read_data, read_inputs
from lqoid.io._rounding import resolution, unround


@pytest.fixture
def write(tmp_path):
    def write_file(text):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        return tmp_path / "data.csv"

    return write_file


@pytest.fixture
def read_times(write):
    def read(times, header="time", **arguments):
        text = f"{header};u;y\n" + "".join(f"{time};1;2\n" for time in times)
        return read_data(write(text), **{"decimal": ".", **arguments}).time.values

    return read


def test_numbered_channels_in_any_order(write):
    records = read_data(write("y2 [m],U2,t,u1,y1 [N]\n1,2,0,3,4\n5,6,1,7,8\n"), hold="zero")
    assert records.u.dims == ("time", "input")
    assert (list(records.input), list(records.output)) == (["u1", "u2"], ["y1", "y2"])
    np.testing.assert_array_equal(records.u, [[3, 2], [7, 6]])
    assert list(records.output_units) == ["N", "m"]
    assert records.attrs["hold"] == "zero"
    with pytest.raises(ValueError, match="Give u="):
        read_data(write("t,u11,u12,z11,z12\n0,1,2,3,4\n1,5,6,7,8\n"), y="z11")


def test_named_channels_and_units(write):
    path = write("t,Force,Speed\nms,kN,[m/s]\n0,1,2\n5,3,4\n")
    records = read_data(path, u="force", y=["SPEED"])
    assert (records.input, records.u.units, records.y.units) == ("Force", "kN", "m/s")
    np.testing.assert_array_equal(records.time, [0, 0.005])
    records = read_data(path, u=1, y=2, units={"t": "min", "y": "km/h"})
    assert (records.time[1], records.y.units) == (300, "km/h")
    np.testing.assert_array_equal(read_inputs(path, ["Speed", "Force"]), [[2, 1], [4, 3]])


@pytest.mark.parametrize(
    "header", ["Time [ms]", "t (ms)", "time/ms", "TIME_MS", "time in msec", "TimeMs"]
)
def test_units_in_names(read_times, header):
    np.testing.assert_allclose(read_times([0, 2, 4], header), [0, 0.002, 0.004])


def test_units_in_unusual_names(read_times, write):
    for header in ("stamp_ms", "millis", "tickMs"):
        assert read_times([0, 2], header, time=header)[1] == 0.002
    assert read_times(["00:01", "00:02"], "time [hh:mm]")[1] == 60
    path = write("x-axis,1,2\nms,V,V\n0,5,6\n1,7,8\n")
    records = read_data(path, time="x-axis", u="1", y="2")
    assert (records.time[1], records.u[1], records.y.units) == (0.001, 7, "V")


def test_sample_time_from_arguments_or_a_cell(write):
    for text, arguments in [
        ("u,y\n1,2\n3,4\n5,6\n", {"dt": 0.02}),
        ("u,y\n1,2\n3,4\n5,6\n", {"fs": np.int64(50)}),
        ("u,y,fs,\n1,2,50,\n3,4,,\n5,6,,\n", {}),
        ("u,y,fs [kHz]\n1,2,0.05\n3,4\n5,6\n", {}),
        ("u,y,Ts (ms)\n1,2,20\n3,4,20\n5,6,20\n", {}),
        ("u,y,time\n1,2,0\n3,4,0\n5,6,x\n", {"dt": 0.02}),
    ]:
        np.testing.assert_allclose(read_data(write(text), **arguments).time, [0, 0.02, 0.04])
    with pytest.warns(LQOWarning, match="in place of 't'"):
        read_data(write("t,u,y\n0,1,2\n1,3,4\n3,5,6\n"), dt=1)


def test_several_records(write):
    records = read_data(write("run,t,u,y\nb,0,1,2\nb,1,3,4\nb,2,5,6\na,0,7,8\na,1,9,0\n"))
    assert list(records.record) == ["b", "a"]
    np.testing.assert_array_equal(records.u, [[1, 3, 5], [7, 9, np.nan]])
    named = read_data(write("n,f,s\n1,1,2\n1,3,4\n2,5,6\n2,7,8\n"), u="f", y="s", record="n", dt=1)
    assert (named.input, named.y.shape) == ("f", (2, 2))
    assert "record" not in read_data(write("RECORD,t,u,y\n1,0,1,2\n2,1,3,4\n")).dims


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S,%f",
        "%d.%m.%Y %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%B %d, %Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
    ],
)
def test_time_stamps_across_midnight(read_times, layout):
    start = datetime(2024, 2, 29, 23, 59, 59)
    stamps = [(start + timedelta(seconds=k / 4)).strftime(layout) for k in range(10)]
    np.testing.assert_array_equal(read_times(stamps), np.arange(10) / 4)


def test_unusual_time_stamps(read_times, write):
    summer = ["2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00"]
    assert list(read_times(summer)) == [0, 1]
    assert list(read_times(["0 days 23:59:59", "1 days 00:00:01"])) == [0, 2]
    assert list(read_times(["01:59.5", "02:00.0"])) == [0, 0.5]
    assert list(read_times(["01/02/2024 10:00", "01/02/2024 10:05"])) == [0, 300]
    path = write("Date,Time,u,y\n2024-01-01,10:00:00,1,2\n2024-01-03,10:00:01,3,4\n")
    assert read_data(path).time[1] == 2 * 86400 + 1
    np.testing.assert_allclose(
        read_times([f"{1.7e9 + k / 1000:.3f}" for k in range(50)]), np.arange(50) / 1000, 1e-12
    )


@pytest.mark.parametrize(
    ("times", "message", "fix", "step"),
    [
        (["01/02/2024", "02/02/2024"], "dayfirst=", {"dayfirst": True}, 86400),
        (["01/02/2024", "02/02/2024"], "dayfirst=", {"dayfirst": False}, 31 * 86400),
        (["10:00", "10:01"], "minutes or seconds", {"units": "min"}, 60),
        (["10:00", "10:01"], "minutes or seconds", {"units": "s"}, 1),
        ([f"{45352.5 + k / 86400:.10f}" for k in range(20)], "spreadsheet", {"units": "d"}, 1),
        ([1700000000000, 1700000000020], "since 1970", {"units": "ms"}, 0.02),
        (["10:00:00", "10:00:00", "10:00:01", "10:00:01"], "too coarse", {"fs": 2}, 0.5),
        (["2024-02-29", "2024-02-30"], "line 3.*not a valid date", {"dt": 3}, 3),
        (["10:00:00", "noon"], "line 3.*not a time stamp", {"dt": 3}, 3),
    ],
)
def test_ambiguous_times(read_times, times, message, fix, step):
    with pytest.raises(ValueError, match=message):
        read_times(times)
    np.testing.assert_allclose(np.diff(read_times(times, **fix)), step, rtol=1e-12)


@pytest.mark.parametrize(
    ("rate", "layout"), [(51200, ".6f"), (3, ".2f"), (300, ".3f"), (1024, ".5g"), (48000, ".4e")]
)
def test_rounded_times_give_the_clean_grid(read_times, rate, layout):
    exact = np.arange(3000) / rate
    np.testing.assert_allclose(read_times([f"{t:{layout}}" for t in exact]), exact, rtol=1e-12)


def test_gaps_and_true_irregularity_are_kept(read_times):
    gappy = np.delete(np.arange(200) / 30, [7, 50, 51, 52])
    np.testing.assert_allclose(read_times([f"{t:.3f}" for t in gappy]), gappy, rtol=1e-12)
    for times in (np.delete(np.arange(100), 50), [0, 1, 2, 5, 9], np.logspace(0, 1, 30).round(3)):
        np.testing.assert_array_equal(read_times(times), times)
    exact = np.arange(500) / 51200
    with pytest.warns(LQOWarning, match="no samples missing"):
        np.testing.assert_allclose(read_times([f"{t:.5f}" for t in exact]), exact, rtol=1e-12)


@given(st.floats(0.03, 7), st.floats(0, 50), st.integers(8, 300), st.integers(-9, 3))
def test_unrounding_is_uniform_and_moves_by_half_a_digit(dt, start, count, power):
    written = np.round(start + dt * np.arange(count), 2) * 10.0**power
    mended = unround(written, lambda: resolution(written))
    assert np.ptp(np.diff(mended)) <= 1e-8 * dt * 10.0**power
    assert np.abs(mended - written).max() <= 0.00501 * 10.0**power


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": 0}, "dt must be a positive"),
        ({"fs": "50"}, "fs must be a positive"),
        ({"dt": 1, "fs": 1}, "not both"),
        ({"dt": 1, "time": "t"}, "not both"),
        ({"u": "u", "h1": "y"}, "for records"),
        ({"u": "y"}, "two purposes"),
        ({"u": "force"}, "no column 'force'. It has 't', 'u', 'y'"),
        ({"u": 3}, "no column 3"),
        ({"u": 1.5}, "by name or by number"),
        ({"units": {"tme": "s"}}, "no column 'tme'"),
        ({"units": 5}, "units must be"),
        ({"hold": "cubic"}, "hold must be"),
        ({"decimal": ";"}, "decimal must be"),
        ({"delimiter": "tab"}, "one character"),
        ({"skip_rows": -1}, "skip_rows must be"),
        ({"sheet": 0}, "does not apply"),
        ({"chunks": "auto"}, "does not apply"),
    ],
)
def test_bad_arguments(write, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_data(write("t,u,y\n0,1,2\n1,3,4\n"), **arguments)


def test_measured_records(outside_file):
    path = outside_file("DATAUNIF.csv")
    drives = read_data(path, u="u12", y="z12", fs=50)
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 3))
    np.testing.assert_array_equal(np.c_[drives.u, drives.y], table)
    with pytest.raises(ValueError, match="'u11', 'u12', 'z11', 'z12'"):
        read_data(path)
    path = outside_file("WienerHammerBenchmark.csv")
    circuit = read_data(path)
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1))
    np.testing.assert_array_equal(np.c_[circuit.u, circuit.y], table)
    np.testing.assert_allclose(circuit.time, np.arange(len(table)) / 51200)
