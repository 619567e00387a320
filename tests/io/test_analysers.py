"""Spectra and steps as instruments write them. All data are synthetic."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lqoid import SparseSystem, read_data
from lqoid.data import READ_AS, read_power

F = 100.0 * np.arange(1, 17)
POWER = 1e3 / (1 + (F / 300) ** 2)
DB = 10 * np.log10(POWER)
ROWS = "".join(f"{f},{level}\n" for f, level in zip(F, DB, strict=True))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("analysers") / "trace.txt"

    def write_and_read(text, **arguments):
        path.write_bytes(text.encode())
        return read_data(path, **arguments)

    return write_and_read


def assert_spectrum(data, readings=1, rtol=1e-7):
    samples = read_power(data)
    np.testing.assert_allclose([samples.omega, *samples.values], [2 * np.pi * F, POWER], rtol)
    assert (samples.counts == readings).all()


@pytest.mark.parametrize(
    "text",
    [
        f"Detector,Peak\nTrace Name,A\nX Axis Units,Hz\nY Axis Units,dBuV\nDATA\n{ROWS}",
        f"X Unit,Hz\nY Unit,dBm\nDetector,Peak\nMath,Off\nDATA\n{ROWS}",
        f"Type,SA,\nx-Unit,Hz,\ny-Unit,dBm,\nValues,16,\n{ROWS}".replace(",", ";"),
        f"! FREQ UNIT Hz\n! DATA UNIT dBm\nBEGIN\n{ROWS}END\n",
        f"Trace Data:(Unit:dBm)\nFrequency(Hz),Trace1(VIEW)\n{ROWS}",
        f"f,level [dBm]\nRBW,1000\nVBW,300\n{ROWS}",
        f"f,level [dBm]\nSpan,1500,Hz\n{ROWS}",
        f"f,level\n{ROWS}Level unit,dBm\nRBW,1000\n",
        f"f,dB,Flat\n{ROWS}overall,0.0 dB\ndecay,Average\n\nsaved,--:--\npeak,0.0Hz\n",
        f"f,dB\n{ROWS}RBW,1000\nVBW,300\n",
        f"Serial,007\0\0\0\0\nf\0,dB\0,\0\n\0\n{ROWS}",
        f"f,dB\n{ROWS}".replace(",", "\0,").replace("\n", "\0\r\n"),
        f"f,dB\n{ROWS}" + "\0" * 999,
    ],
    ids=range(13),
)
def test_settings_and_terminators_around_a_trace(read, text):
    assert_spectrum(read(text, frequency=0, power=1))


SETTINGS = ["RBW,1000", "Span,1.5,kHz", "Detector,Peak", "Attenuation,10,dB", "Points,16", ""]


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(SETTINGS), unique=True),
    st.sampled_from(["Y Axis Units,dBm\nDATA", "f,level [dBm]", "f,level\nHz,dBm"]),
    st.lists(st.sampled_from(SETTINGS[:-1]), unique=True).filter(lambda rows: len(rows) != 1),
    st.sampled_from(",;\t"),
)
def test_any_settings_leave_the_trace_whole(read, above, header, below, delimiter):
    text = "\n".join([*above, header, ROWS + "\n".join(below)]).replace(",", delimiter)
    assert_spectrum(read(text, frequency=0, power=1, units="Hz"))


def test_names_and_units_are_no_settings(read):
    for gap in ("DATA", "RBW,1000\nVBW,300"):
        records = read(f"Force,Speed\nN,m/s\n{gap}\n{ROWS}", u=0, y=1, dt=1)
        assert (records.input, records.y.units, records.sizes["time"]) == ("Force", "m/s", 16)


def test_a_section_that_names_its_unit_in_passing(read):
    head = "[Setup]\nSpan,1500,Hz\n\n[Trace]\nTrace 1,,dBuV,-1,2\nPoints,16\nXStart,100,Hz\n"
    assert_spectrum(read(head + ROWS, frequency=0, power={"db": 1}, units="Hz"))
    for text in (head, "Ref Level,-10,dBm\nf,a\n", "A spectrum in dBA\nf,a\n"):
        with pytest.raises(ValueError, match=r"speaks of decibels.*'db'"):
            read(text + ROWS, frequency=0, power=1, units="Hz")
    assert read("Attenuation,10,dB\nf,psd\n" + ROWS).power[0] == DB[0]
    with pytest.raises(ValueError, match="line 24 has 1 cell"):
        read(f"{head}{ROWS}[Trace]\nPoints,16\n{ROWS}", frequency=0, power={"db": 1}, units="Hz")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("oops,5\n" + ROWS, "line 2.*'oops'"),
        (ROWS + "oops,5\n", "line 18.*'oops'"),
        (ROWS + "over,5\nover,6\n", "line 18.*'over'"),
        (ROWS.replace("300.0,", "3\x000.0,"), "line 4 holds NUL"),
        (ROWS.replace("0.0,", "\0\0\0,", 1), "line 2 holds NUL"),
        (ROWS[:30] + "\0" * 40 + ROWS[70:], "line 3 holds NUL"),
        ("\0" * 600 + "\n" + ROWS, "line 2 holds NUL"),
        (ROWS[:-5] + "\0" * 9, "line 17 holds NUL"),
    ],
    ids=range(8),
)
def test_damage_is_not_taken_for_settings(read, rows, message):
    with pytest.raises(ValueError, match=message):
        read("f,dB\n" + rows, power=1)


def test_settings_in_a_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["X Unit", "Hz"], ["Y Unit", "dBm"], *zip(F, DB, strict=True), ["Points", 16]]:
        book.active.append(row)
    book.save(tmp_path / "d.xlsx")
    assert_spectrum(read_data(tmp_path / "d.xlsx", frequency=0, power=1))


def labview(*packets):
    head = (
        "\nChannels\t1\nSamples\t16\nY_Unit_Label\tV^2/Hz\nX_Dimension\tFrequency\nX0\t100\n"
        "Delta_X\t100.000000\n***End_of_Header***\nX_Value\tPSD\tComment\n"
    )
    rows = (head + "".join(f"\t{value}\n" for value in values) for values in packets)
    return "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n" + "".join(rows)


def test_successive_spectra_in_labview(read):
    spectra = np.outer([0.9, 1, 1.1], POWER)
    assert_spectrum(read(labview(spectra.ravel())), 3)
    assert_spectrum(read(labview(*spectra)), 3)
    assert_spectrum(read(labview(np.r_[POWER, POWER[:5]])), [2] * 5 + [1] * 11)


@pytest.fixture
def tdms(tmp_path):
    nptdms = pytest.importorskip("nptdms")

    def read(*segments, names=("psd",), **arguments):
        with nptdms.TdmsWriter(str(tmp_path / "d.tdms")) as writer:
            for values, own in segments:
                writer.write_segment([nptdms.ChannelObject("g", n, values, own) for n in names])
        return read_data(tmp_path / "d.tdms", **arguments)

    return read


def test_successive_spectra_in_tdms(tdms):
    axis = {"wf_xname": "Frequency", "wf_start_offset": 100.0, "wf_increment": 100.0}
    counted = {**axis, "wf_samples": 16}
    assert_spectrum(tdms((0.9 * POWER, counted), (POWER, {}), (1.1 * POWER, {})), 3)
    assert_spectrum(tdms((np.tile(POWER, 3), counted)), 3)
    assert_spectrum(tdms((POWER, axis), (POWER, axis)), 2)
    assert_spectrum(tdms((POWER[:8], counted), (POWER[8:], counted)))
    assert_spectrum(tdms((POWER[:8], axis), (POWER[8:], {"wf_start_offset": 900.0})))
    assert_spectrum(tdms((DB, {**axis, "unit_string": "dBV"})))
    data = tdms((POWER, {"wf_xunit_string": "Hz", "wf_increment": 1.0}))
    np.testing.assert_allclose(data.omega, 2 * np.pi * np.arange(16))
    with pytest.raises(ValueError, match="no whole number of spectra"):
        tdms((POWER, counted), (POWER[:5], {}))


def test_tdms_timing_that_changes_between_segments(tdms):
    def times(*properties):
        return list(tdms(*((F[:3], own) for own in properties), names="uy").time.values)

    half, quarter = ({"wf_increment": step, "wf_start_offset": 0.0} for step in (0.5, 0.25))
    assert times(half, quarter) == [0, 0.5, 1, 1.5, 1.75, 2]
    assert times(half, {"wf_start_offset": 1.5}) == times({}, half) == [0, 0.5, 1, 1.5, 2, 2.5]
    assert times(half, {"wf_start_offset": 4.0}) == [0, 0.5, 1, 4, 4.5, 5]
    corrected = tdms((F[:3], half), (F[:0], quarter), names="uy")
    assert list(corrected.time) == [0, 0.25, 0.5]


def universal(kind, values, unit, below="NONE", width=13, edit=str):
    """Give a function as text, in single precision or, with a `width` of 20, in double."""
    code = {13: (2, 5), 20: (4, 6)}[width][np.iscomplexobj(values)]
    cells = [f"{x:{width}.{width - 8}E}" for x in values.view(float)]
    lines = ["    -1", "    58", "synthetic", *["NONE"] * 4]
    lines += [f"{kind:5}{1:10}{1:5}{0:10}" + f" {'NONE':10}{1:10}{3:4}" * 2]
    lines += [f"{code:10}{len(values):10}{1:10}{100:13.5E}{100:13.5E}{0:13.5E}"]
    for quantity, label in [(18, "Hz"), (12, unit), (0, below), (0, "NONE")]:
        lines += [f"{quantity:10}{0:5}{0:5}{0:5} {'NONE':20} {label:20}"]
    lines += ["".join(cells[k : k + 80 // width]) for k in range(0, len(cells), 80 // width)]
    return "".join(edit(line) + "\n" for line in [*lines, "    -1"])


@pytest.mark.parametrize(
    "function",
    [
        (9, POWER + 0j, "g^2/Hz"),
        (9, POWER, "g^2", "Hz"),
        (9, POWER + 0j, "NONE"),
        (2, POWER**0.5, "g rms"),
        (10, POWER, "g^2 s/Hz"),
        (12, POWER**0.5, "g"),
        (12, POWER**0.5 * 1j, "g"),
        (4, POWER**0.5, "g", "N"),
        (4, DB, "dB", "N"),
    ],
)
def test_uff_spectra(read, function):
    pytest.importorskip("pyuff")
    assert_spectrum(read(universal(*function), power=0), rtol=1e-4)


def test_doubtful_uff_spectra(read):
    pytest.importorskip("pyuff")
    for function, arguments, message in [
        ((2, POWER, "g"), {"power": 0}, "may label an amplitude"),
        ((12, POWER, "NONE"), {"power": 0}, "marked as a magnitude"),
        ((9, POWER + 0j, "g^2/Hz"), {"power": {"magnitude": 0}}, "contradicts"),
        ((4, DB + 1j, "dB", "N"), {}, "that of a level"),
        ((6, POWER, "NONE"), {"power": 0}, r"no spectrum.*\[6\]\.$"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(universal(*function), **arguments)
    both = universal(12, POWER**0.5, "g") + universal(9, 2 * POWER, "g^2/Hz")
    data = read(both, power=[0, "1+Z/1+Z", "spectrum 1+Z/1+Z"])
    np.testing.assert_allclose(data.power, np.outer([2, 2, 1], POWER), 1e-4)


@pytest.mark.parametrize("width", [13, 20])
@pytest.mark.parametrize("ending", ["", "\r"])
def test_uff_padded_to_80_columns(read, width, ending):
    pytest.importorskip("pyuff")
    text = universal(9, POWER[:13], "W", width=width, edit=lambda line: line.ljust(80) + ending)
    np.testing.assert_allclose(read(text, power=0).power, POWER[:13], 1e-5)
    text = text.replace("synthetic    ", "run    -1 of 2")
    np.testing.assert_allclose(read(text, power=0).power, POWER[:13], 1e-5)


def test_binary_uff_with_a_line_end_after_its_numbers(tmp_path):
    pytest.importorskip("pyuff")
    lines = universal(9, POWER, "W", width=20).split("\n")[:13]
    lines[1] = f"    58b{1:6}{2:6}{11:12}{POWER.nbytes:12}{0:6}{0:6}{0:12}{0:12}"
    head = "".join(line + "\r\n" for line in lines).encode()
    (tmp_path / "d.uff").write_bytes(head + POWER.astype("<f8").tobytes() + b"\r\n    -1\r\n")
    assert_spectrum(read_data(tmp_path / "d.uff", power=0))


def table(*columns, header="t,u,y"):
    return (
        header
        + "\n"
        + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    )


@given(st.lists(st.sampled_from([0, 0, 0, 0.01, 0.02]), min_size=20, max_size=60))
def test_a_step_at_the_start_keeps_the_row_at_rest(read, delays):
    count = len(delays)
    times = np.r_[0, 0, np.arange(1, count + 1) + delays].round(2)
    records = read(table(times, [0] + [50] * (count + 1), range(count + 2)))
    np.testing.assert_allclose(records.time, np.arange(-1, count + 1), atol=0.02)
    np.testing.assert_allclose(np.diff(records.time), 1, rtol=1e-12)
    assert (list(records.u[:2]), list(records.y)) == ([0, 50], list(range(count + 2)))
    assert (records.hold, records.attrs[READ_AS]) == (
        "zero",
        "a repeated time as a step of the input",
    )


def test_later_steps_keep_the_row_after_them(read):
    columns = [0, 1, 2, 2, 3, 4, 4], [0, 0, 0, 5, 5, 5, 1], range(7)
    records = read(table(*columns), hold="linear")
    np.testing.assert_allclose([records.time, records.u], [range(5), [0, 0, 5, 5, 1]], atol=1e-12)
    assert records.hold == "linear"
    runs = read(table("aaaabbbb", [0, 0, 1, 2] * 2, [0, 1, 1, 1] * 2, F[:8], header="run,t,u,y"))
    np.testing.assert_array_equal(runs.y, F[:8].reshape(2, 4))


@pytest.mark.parametrize(
    ("times", "u"),
    [
        ([0, 0, 1, 2, 3, 4], [1, 1, 1, 1, 1, 1]),
        ([0, 0, 1, 1, 2, 2], [0, 1, 2, 3, 4, 5]),
        ([0, 0, 0, 1, 2, 3], [0, 1, 2, 2, 2, 2]),
        ([0, 1, 1, 3, 4, 5], [0, 0, 1, 1, 1, 1]),
    ],
)
def test_other_repeats_are_refused(read, times, u):
    with pytest.raises(ValueError, match="repeats the time above"):
        read(table(times, u, F[:6]))


@pytest.mark.parametrize(
    ("kind", "sizes", "entries"),
    [
        ("array real general", "2 2", ["-2", "1", "1", "-3"]),
        ("array real symmetric", "2 2", ["-2", "1", "-3"]),
        ("array real skew-symmetric", "2 2", ["1"]),
        ("coordinate real symmetric", "2 2 2", ["2 1 1", "2 2 -3"]),
    ],
)
def test_a_matrix_must_have_all_its_entries(tmp_path, kind, sizes, entries):
    def read(lines):
        (tmp_path / "a.mtx").write_text("\n".join([f"%%MatrixMarket matrix {kind}", sizes, *lines]))
        return SparseSystem.from_matrix_market(A=tmp_path / "a.mtx", B=[1, 1], C=[1, 1])

    assert read(entries).pencil[0].toarray()[1, 0] == -1
    for lines in (entries[:-1], entries + entries[:1]):
        with pytest.raises(
            ValueError, match=f"lists {len(lines)} entries.*calls for {len(entries)}"
        ):
            read(lines)
