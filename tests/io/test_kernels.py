"""Kernel tables in long form."""

import itertools

import numpy as np
import pytest

from lqoid import LQOWarning, sample_frequency, sample_time
from lqoid.datasets import make_random_system
from lqoid.io import read_data

OMEGA = np.logspace(-1, 2, 40)
H = 5 / (1j * OMEGA + 1) ** 3
HERTZ = OMEGA / (2 * np.pi)
DB, DEGREES = 20 * np.log10(np.abs(H)), np.angle(H, deg=True)


@pytest.fixture
def read(tmp_path):
    def write_and_read(header, *columns, **arguments):
        rows = itertools.zip_longest(*columns, fillvalue="")
        text = header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return read_data(tmp_path / "table.csv", **arguments)

    return write_and_read


@pytest.mark.parametrize(
    ("header", "columns", "arguments"),
    [
        ("omega,re,im", (OMEGA, H.real, H.imag), {}),
        ("w,h1_imag,h1_real", (OMEGA[::-1], H.imag[::-1], H.real[::-1]), {}),
        ("freq,Re(H1),Im(H1)", (HERTZ, H.real, H.imag), {}),
        ("f/kHz,ReH,ImH", (HERTZ / 1e3, H.real, H.imag), {}),
        ("Frequency (rad/s),Real part,Imaginary part", (OMEGA, H.real, H.imag), {}),
        ("freq_rad_s,S21 re,S21 im", (OMEGA, H.real, H.imag), {}),
        ("FreqHz,S21(REAL),S21(IMAG)", (HERTZ, H.real, H.imag), {}),
        ("omega,H(jw)", (OMEGA, H), {}),
        ("omega,h1", (OMEGA, [f"{h.real} + {h.imag}i" for h in H]), {}),
        ("frequency,mag,phase", (HERTZ, abs(H), DEGREES), {}),
        ("omega,|H|,arg(H)", (OMEGA, abs(H), np.angle(H)), {}),
        ("FREQ_HZ,MAG_DB,PHASE_DEG", (HERTZ, DB, DEGREES), {}),
        ("freq,dB,deg", (HERTZ, DB, DEGREES), {}),
        ("freq,H [dB],phase [°]", (HERTZ, DB, DEGREES), {}),
        ("freq,S21 (dB),S21 (deg)", (HERTZ, DB, DEGREES), {}),
        ("freq,S21 (dB),S21 (deg),S11 (dB),S11 (deg)", (HERTZ, DB, DEGREES, DB, DB), {"h1": "S21"}),
        ("freq,gain,phase,coherence\nMHz,dB,rad,", (HERTZ / 1e6, DB, np.angle(H), DB), {}),
        ("freq,gain,phase", (HERTZ, DB, DEGREES), {"units": {"magnitude": "dB"}}),
        ("freq,re,im,mag,phase", (HERTZ, H.real, H.imag, abs(H), DEGREES), {}),
        ("freq,a_re,a_im,b_re,b_im", (HERTZ, DB, DB, H.real, H.imag), {"h1": "b"}),
        ("freq,a_re,a_im,b_re,b_im", (HERTZ, DB, DB, H.real, H.imag), {"h1": ("b_im", "b_re")}),
        (
            "a,b,c",
            (HERTZ, DB, DEGREES),
            {"frequency": "a", "units": "Hz", "h1": {"db": "b", "phase": 2}},
        ),
    ],
)
def test_forms_of_a_transfer_function(read, header, columns, arguments):
    data = read(header, *columns, **arguments)
    np.testing.assert_allclose(data.omega, OMEGA, rtol=1e-14)
    np.testing.assert_allclose(data.h1, H, rtol=1e-13)


@pytest.mark.parametrize(
    ("header", "columns", "arguments", "message"),
    [
        ("freq,mag", (HERTZ, abs(H)), {}, "only a part of h1"),
        ("freq,h1", (HERTZ, abs(H)), {}, "only a part of h1"),
        ("freq,re,im", (HERTZ, H.real, [""] * 40), {}, "'im' has no values"),
        ("freq,mag,phase", (HERTZ, DB, DEGREES), {}, "negative magnitude.*dB"),
        ("freq,mag,phase", (HERTZ, abs(H), OMEGA / 5), {}, "unwrapped radians"),
        ("freq,mag,phase [s]", (HERTZ, abs(H), DEGREES), {}, "no angle"),
        ("freq,a_re,a_im,b_re,b_im", (HERTZ, DB, DB, DB, DB), {}, "h1=.*'a_re'"),
        ("freq,re,im,re,im", (HERTZ, DB, DB, DB, DB), {}, "more than once"),
        ("freq,mag,phase,mag", (HERTZ, abs(H), DEGREES, 2 * abs(H)), {}, "more than once"),
        ("freq,omega,re,im", (HERTZ, OMEGA, DB, DB), {}, "could be the frequency"),
        ("x,re,im", (HERTZ, DB, DB), {"frequency": "x"}, "no unit.*'Hz' or 'rad/s'"),
        ("freq,re,im", (["", 1], [1, 2], [1, 2]), {}, "line 2.*empty beside"),
        ("t1,t2,h1,h2", (OMEGA, OMEGA, DB, DB), {}, "h1 needs a column of time"),
        ("freq,a,b", (HERTZ, DB, DB), {"h1": {"re": "a", "im": "b"}}, "must name the parts"),
        ("t1,t2,h2", (np.arange(5e3) ** 2, np.arange(5e3) ** 2, np.ones(5000)), {}, "under 1%"),
    ],
)
def test_doubtful_tables_are_refused(read, header, columns, arguments, message):
    with pytest.raises(ValueError, match=message):
        read(header, *columns, **arguments)


def test_a_phase_that_does_not_prove_its_unit_warns(read):
    lag = 1 / (1j * OMEGA + 1)
    for degrees in (True, False):
        with pytest.warns(LQOWarning, match="degrees" if degrees else "radians"):
            data = read("omega,mag,phase", OMEGA, abs(lag), np.angle(lag, deg=degrees))
        np.testing.assert_allclose(data.h1, lag)


def test_both_time_kernels_from_one_triangle(read):
    t = np.arange(10) / 3
    first, second = np.triu_indices(10)
    h2 = np.exp(-t[first] - t[second])
    columns = t.round(3), np.exp(-t), -np.exp(-t), t[first].round(3), t[second].round(3), h2
    data = read("t,h1,dh1,t1,t2,h2\nms,,,ms,ms,", *columns)
    for axis in ("t", "t1", "t2"):
        np.testing.assert_allclose(data[axis], t / 1000, rtol=1e-12)
    np.testing.assert_array_equal(data.dh1, -np.exp(-t))
    np.testing.assert_array_equal(data.h2.values[first, second], h2)
    assert np.isnan(data.h2.values[5, 2])


def test_second_transfer_function(read):
    first, second = (grid.ravel() for grid in np.meshgrid([1.0, 2.0], [-2.0, -1.0, 1.0, 2.0]))
    h2 = 1 / (1j * first + 1) / (1j * second + 1)
    data = read("f1 [kHz],f2 [Hz],re,im", first, 1e3 * second, h2.real, h2.imag)
    assert data.h2.dims == ("omega1", "omega2")
    np.testing.assert_allclose(data.omega2, 2e3 * np.pi * np.array([-2, -1, 1, 2]))
    np.testing.assert_allclose(data.h2[1, 1], 1 / (2j + 1) / (1 - 1j))


def test_channels_in_long_and_wide_form(read):
    rows = list(itertools.product(["tip", "base"], [10, 2, 1], [0.0, 0.5, 1.0]))
    values = [len(output) * number + t for output, number, t in rows]
    data = read("output,input,t,h1", *zip(*rows, strict=True), values)
    assert list(data.input) == [1, 2, 10]
    assert data.h1.sel(output="base", input=10, t=0.5) == 40.5
    wide = read("omega,a re,a im,b re,b im", OMEGA, H.real, H.imag, H.imag, DB, h1=["a", "b"])
    np.testing.assert_array_equal(wide.h1.sel(output="b"), H.imag + 1j * DB)


def test_tables_that_xarray_writes(tmp_path):
    system = make_random_system(3, 2, 3)
    for data in (sample_time(system, [0.1, 0.2, 0.5]), sample_frequency(system, [1, 2, 3, 4])):
        for name in ("h1", "h2"):
            data[name].to_dataframe().to_csv(tmp_path / "table.csv")
            np.testing.assert_array_equal(read_data(tmp_path / "table.csv")[name], data[name])


def test_an_impulse_response_with_a_sample_time(read):
    for data in (read("h1", [4, 2, 1], dt=0.5), read("a,b", [0] * 3, [4, 2, 1], h1="b", fs=2)):
        np.testing.assert_array_equal([data.t, data.h1], [[0, 0.5, 1], [4, 2, 1]])
    with pytest.raises(ValueError, match="Leave out dt"):
        read("t,h1", [0, 1], [4, 2], dt=0.5)


def test_one_label_in_two_unicode_forms(read):
    data = read("output,t,value", ["h\u00f6he", "ho\u0308he"] * 2, [0, 1, 2, 3], [4, 3, 2, 1])
    assert data.h1.shape == (4, 1)


def test_repeats_are_averaged(read):
    assert list(read("t,h", [0, 1, 1, 2], [4, 2, 2, 1]).h1) == [4, 2, 1]
    with pytest.warns(LQOWarning, match="averaged"):
        assert list(read("t,h", [0, 1, 1, 2], [4, 2, 3, 1]).h1) == [4, 2.5, 1]
