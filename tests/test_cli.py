import csv
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.signal

import lqoid
from lqoid import LQOSystem
from lqoid.cli import main
from lqoid.system import load_model

T = np.arange(50) / 10


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder; give its status, output and lines of errors."""
    monkeypatch.chdir(tmp_path)

    def command(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        return status, out, err.splitlines()

    return command


def write_table(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


def write_transfer_function(name, header="omega,re,im"):
    omega = np.logspace(-2, 2, 40)
    values = 1 / (1j * omega + 1) + 3 / (1j * omega + 10)
    write_table(name, header, omega, values.real, values.imag)


def save_lag(**names):
    """Save x' = -x + u, y = x + 2 x^2, and give its step response."""
    LQOSystem([[-1.0]], [1.0], [1.0], [[2.0]], **names).save("model.nc")
    return (1 - np.exp(-T)) + 2 * (1 - np.exp(-T)) ** 2


def test_an_ambiguous_array_names_its_option(run):
    omega = np.logspace(-1, 1, 8)
    np.savez("h.npz", omega=omega, h1=np.outer(np.arange(1, 9), 1 / (1j * omega + 1)))
    status, _, errors = run("fit h.npz")
    assert status == 1 and "--grid 'last'" in errors[0]
    assert run("fit h.npz --grid last -o model.nc")[0] == 0
    np.testing.assert_allclose(load_model("model.nc").A, [[-1]])


def test_fit_kernels_with_options(run):
    write_transfer_function("h.csv", "x,a,b")
    options = "--frequency x --units rad/s --h1 real=a,imag=b"
    status, out, errors = run(f"fit h.csv -r 2 -o model.nc {options}")
    assert (status, errors) == (0, [])
    assert "1.000000" in out
    np.testing.assert_allclose(load_model("model.nc").poles, [-1, -10], rtol=1e-6)


def test_fit_records_and_predict_others(run):
    def wiener(u):
        x = scipy.signal.lfilter([0, 0.2], [1, -0.8], u)
        return x + 0.5 * x**2

    train, test = np.random.default_rng(0).normal(size=(2, 600))
    write_table("train.csv", "force [N],speed [m/s]", train, wiener(train))
    write_table("test.csv", "other,force [N]", train, test)
    assert run("fit train.csv --u force --y speed --fs 10 --hold zero -r 1 -o model.nc")[0] == 0
    assert run("predict model.nc test.csv --dt 0.1 -o out.csv") == (0, "", [])
    with open("out.csv") as stream:
        assert next(csv.reader(stream)) == ["time [s]", "speed [m/s]"]
        np.testing.assert_allclose(np.loadtxt(stream, delimiter=",")[:, 1], wiener(test), atol=1e-4)


def test_report(run, tmp_path):
    pytest.importorskip("matplotlib")
    write_transfer_function("h.csv")
    assert run("fit h.csv -r 2 --report report.png")[0] == 0
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
    assert "must be a picture" in run("fit h.csv --report report.doc")[2][0]


def test_predict_a_step_response(run):
    expected = save_lag()
    write_table("u.csv", "time [ms],u", 1000 * T, np.ones(50))
    lqoid.from_records(np.ones(50), np.zeros(50), T).save("records.nc")
    for name in ("u.csv", "records.nc"):
        status, out, errors = run(f"predict model.nc {name}")
        assert (status, errors) == (0, [])
        table = np.loadtxt(out.splitlines(), delimiter=",", skiprows=1)
        np.testing.assert_allclose(table, np.c_[T, expected], atol=1e-12)


def test_predict_matches_inputs_by_name_or_by_the_order_given(run):
    LQOSystem([[-1.0]], [[1.0, 10.0]], [1.0], None, input_labels=["a", "b"]).save("model.nc")
    write_table("u.csv", "t,b,A,c,d", [0, 99], [1, 1], [2, 2], [3, 3], [4, 4])
    for options, final in [("", 12), ("--u d,c", 34)]:
        out = run(f"predict model.nc u.csv {options}")[1]
        assert float(out.split(",")[-1]) == pytest.approx(final)


def test_names_stay_text(run, tmp_path):
    names = ["=1+1", "-x", "@a", "1e5", "MAR1", "höhe; =2"]
    LQOSystem([[-1.0]], [1.0], np.ones((6, 1)), None, output_labels=names).save("model.nc")
    (tmp_path / "u.csv").write_text("run,t,u\n+a,0,1\n+a,1,1\n+a,2,1\nb,0,1\nb,1,1\n")
    assert run("predict model.nc u.csv -o out.csv")[0] == 0
    text = (tmp_path / "out.csv").read_text("utf-8")
    assert text.startswith("\ufeff") and '"höhe; =2"' in text
    rows = list(csv.reader(text.splitlines()))
    assert rows[0][2:] == [f"'{name}" for name in names[:-1]] + names[-1:]
    assert [row[0] for row in rows[1:]] == ["'+a"] * 3 + ["b"] * 2


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required"),
        ("fit", 2, "FILE"),
        ("fit u.csv -r 0", 2, "1 or more; got '0'"),
        ("fit absent.csv", 1, "no file 'absent.csv'"),
        ("fit u.csv", 1, "Give --y. It has 't', 'u \\[mV\\]'"),
        ("fit model.nc", 1, "holds a model"),
        ("fit u.csv -o ./u.csv", 1, "would overwrite"),
        ("fit u.csv -o link.csv", 1, "would overwrite"),
        ("fit u.csv -o a.png --report a.png", 1, "would overwrite"),
        ("fit u.csv -o absent/m.nc", 1, "Cannot write"),
        ("fit u.csv --delay -1", 2, "not negative"),
        ("fit u.csv --delay 1,soon", 2, "auto, or seconds"),
        ("fit u.csv --holdout 30", 2, "between 0 and 1; got '30'"),
        ("export model.nc -o plant.c", 2, "--dt --fs is required"),
        ("export model.nc --dt -1 -o plant.c", 2, "positive number"),
        ("export model.nc --dt 1 -o u.csv", 1, "name it .c or .h"),
        ("export model.nc --dt 1 -o plant.c --name 2x", 1, "C identifier"),
        ("export model.nc --dt 1 -o plant.c --band 0.2", 1, "--hold 'bandlimited' only"),
        ("predict u.csv u.csv", 1, "u.csv"),
        ("predict model.nc u.csv -o model.nc", 1, "would overwrite"),
        ("predict model.nc u.csv -o out.csv", 1, "in mV, and the model takes V.*--units u=V"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(run, tmp_path, line, status, message):
    save_lag(input_units="V")
    write_table("u.csv", "t,u [mV]", T, T)
    (tmp_path / "link.csv").hardlink_to(tmp_path / "u.csv")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    actual, out, errors = run(line)
    assert (actual, out, len(errors)) == (status, "", 1)
    assert re.match(f"lqoid: error: .*{message}", errors[0])
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_warning_is_one_line(run):
    save_lag()
    write_table("u.csv", "t,u", [0, 1, 2], [1, np.nan, 1])
    status, _, errors = run("predict model.nc u.csv")
    assert (status, len(errors)) == (0, 1)
    assert errors[0].startswith("lqoid: warning: u is missing")


def test_version(run):
    assert run("--version") == (0, f"lqoid {lqoid.__version__}\n", [])


def test_demo_needs_no_extra(tmp_path):
    extras = [
        "matplotlib",
        "h5py",
        "h5netcdf",
        "netCDF4",
        "dask",
        "zarr",
        "skrf",
        "tqdm",
        "control",
    ]
    script = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({extras})); "
        "runpy.run_module('lqoid', run_name='__main__')"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "demo"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    _, ours, intrusive = np.loadtxt(done.stdout.splitlines()[-3:]).T
    assert (ours < 1.05 * intrusive).all() and (np.diff(ours) < 0).all()
    assert not list(tmp_path.iterdir())


def scores(out):
    return [float(score) for score in re.findall(r"R-squared on the [\w-]+ data: (\S+)", out)]


@pytest.mark.parametrize("lengths", [[400], [400, 200]])
def test_the_end_of_each_record_is_held_out(run, lengths):
    """The gain doubles in the last quarter, so a fit that never saw it is half off there."""
    rng, records, tails = np.random.default_rng(0), [], []
    for length in lengths:
        t, u, cut = 0.2 * np.arange(length), rng.standard_normal(length), 3 * length // 4
        y = LQOSystem(-2, 2, 1).simulate(u, t) * np.where(np.arange(length) < cut, 1, 2)
        records.append(lqoid.from_records(u, y, t))
        tails.append(y[cut:])
    lqoid.as_dataset(records if len(records) > 1 else records[0]).save("records.nc")
    status, out, errors = run("fit records.nc -r 1 --holdout 0.25 -o model.nc")
    assert (status, errors) == (0, [])
    tail = np.concatenate(tails)
    assert scores(out) == pytest.approx([1, 1 - np.mean(tail**2) / 4 / tail.var()], abs=1e-4)
    np.testing.assert_allclose(load_model("model.nc").H1(0).ravel(), 1, rtol=1e-4)


@pytest.mark.parametrize(
    "kind", ["response", "table", "impulse", "power", "squares", "records", "integral"]
)
def test_every_kind_of_data_can_be_held_out(run, tmp_path, kind):
    pytest.importorskip("matplotlib")
    system, omega = LQOSystem([[0, 1], [-4, -1]], [0, 1], [0, 1]), np.logspace(-1, 1, 40)
    t, u = 0.1 * np.arange(600), np.random.default_rng(0).standard_normal(600)
    response = lqoid.sample_frequency(system, omega)[["h1"]]
    data, options = {
        "response": (response, ""),
        "table": (lqoid.sample_frequency(system.replace(M=np.eye(2)), omega), ""),
        "impulse": (lqoid.from_time_kernels(t[:120], system.h1(t[:120]).ravel()), ""),
        "power": (lqoid.from_power(omega, abs(system.H1(1j * omega).ravel()) ** 2), ""),
        "squares": (response, "--mean-square"),
        "records": (lqoid.from_records(u, system.simulate(u, t), t), "--mean-square"),
        "integral": (
            lqoid.from_records(u, system.simulate(u, t), t),
            "--mean-square --integrate 1",
        ),
    }[kind]
    data.save("data.nc")
    report = "--report report.svg" * (kind == "response")
    status, out, errors = run(f"fit data.nc --holdout 0.3 {options} {report}")
    # The constant of an integral is not exact, and what is left of it reaches beyond the horizon.
    assert status == 0 and (kind == "integral" or not errors)
    assert scores(out) == pytest.approx([1, 1], abs=1e-3)
    assert not report or "held-out" in (tmp_path / "report.svg").read_text("utf-8")


def test_held_out_lines_show_an_error_that_the_fit_never_saw(run):
    omega = np.logspace(-1, 1, 40)
    data = lqoid.from_transfer_functions(omega, 1 / (1j * omega + 1))
    is_held = data["omega"].isin(data[28:]["omega"])
    data.assign(h1=data["h1"] * (1 + is_held)).save("h.nc")
    out = run("fit h.nc --holdout 0.3")[1]
    assert scores(out) == pytest.approx([1, 0.75]) and "12 of 40 points" in out
    assert "leaves 40 points to fit and 0 to score" in run("fit h.nc --holdout 0.001")[2][0]


def test_export_writes_the_source_of_the_discrete_model(run, tmp_path):
    save_lag()
    system = load_model("model.nc")
    for options, file, discrete, name in [
        ("--dt 0.1 --hold linear", "plant.c", system.discretize(0.1), "plant"),
        ("--fs 4 --hold zero", "my-rig.c", system.discretize(0.25, "zero"), "my_rig"),
        (
            "--dt 0.1 --hold bandlimited --band 0.2 --name lag",
            "2.h",
            system.discretize(0.1, "bandlimited", band=0.2),
            "lag",
        ),
    ]:
        status, out, errors = run(f"export model.nc {options} -o {file}")
        assert (status, errors) == (0, []) and repr(discrete) in out
        assert (tmp_path / file).read_text("utf-8") == discrete.to_c(name)
    status, out, (warning,) = run("export model.nc --dt 0.1 --real float")
    assert (status, out) == (0, system.discretize(0.1).to_c("plant", "float"))
    assert "assumes the linear hold" in warning and warning.endswith("[unstated-hold]")


def test_export_gives_an_observer_at_the_rate_of_the_noise(run):
    save_lag(hold="zero", delay=0.25, noise=lqoid.NoiseModel(0.1, [0.9], 0.01))
    assert run("export model.nc --fs 10") == (0, load_model("model.nc").predictor().to_c(), [])
    status, out, (note,) = run("export model.nc --fs 20")
    assert status == 0 and "plant_update" not in out and "0.1 s only" in note


def test_predict_scores_and_forecasts_the_outputs_in_the_file(run):
    names = {"input_labels": "valve", "output_labels": "flow", "output_units": "l/s"}
    y = save_lag(noise=lqoid.NoiseModel(0.1, [1.0], 0.01), **names) + 0.1
    write_table("run.csv", "t,flow [l/s],valve,other [ml/s]", T, y, np.ones(50), y)
    status, _, (score,) = run("predict model.nc run.csv")
    assert status == 0 and f"{1 - 0.01 / y.var():.6f}" in score
    assert run("predict model.nc run.csv -o out.csv") == (0, f"{score}\n", [])
    _, out, (score,) = run("predict model.nc run.csv --horizon 2")
    np.testing.assert_allclose(np.loadtxt(out.splitlines()[3:], delimiter=",")[:, 1], y[2:])
    assert "2 ahead: 0.999" in score
    assert "is in ml/s" in run("predict model.nc run.csv --y other")[2][0]
    write_table("u.csv", "t,valve,y", T, np.ones(50), y)  # not the model's output
    assert run("predict model.nc u.csv")[2] == []
    assert "needs the measured outputs" in run("predict model.nc u.csv --horizon 1")[2][0]


def test_fit_says_once_how_the_units_were_taken(run):
    f = np.geomspace(0.1, 10, 40)
    write_table("p.csv", "frequency [kHz],level [dB]", f, -10 * np.log10(1 + f**2))
    out = run("fit p.csv --power level")[1]
    assert out.count("read as: dB of a power, in kHz") == 1


def test_units_are_compared_channel_by_channel(run):
    names = {"input_labels": ["a", "b"], "input_units": ["V", "mV"]}
    LQOSystem([[-1.0]], [[1.0, 10.0]], [1.0], None, **names).save("model.nc")
    write_table("u.csv", "t,a [mV],b [V]", T, T, T)
    status, _, errors = run("predict model.nc u.csv")
    assert status == 1 and "'a' is in mV, and the model takes V" in errors[0]
    write_table("u.csv", "t,b [millivolt],a [V]", T, T, T)
    assert run("predict model.nc u.csv")[::2] == (0, [])


@pytest.mark.parametrize("delay", ["auto", "2.5"])
@pytest.mark.parametrize("kind", ["records", "response"])
def test_the_saved_model_has_the_delay(run, kind, delay):
    omega, u = np.linspace(0.1, 5, 50), np.repeat(np.random.default_rng(0).normal(size=40), 8)
    y = scipy.signal.lfilter([0] * 6 + [0.2], [1, -0.8], u)
    data = {
        "records": lqoid.from_records(u, y, dt=0.5, hold="zero"),
        "response": lqoid.from_transfer_functions(omega, np.exp(-2.5j * omega) / (1j * omega + 1)),
    }
    data[kind].save("data.nc")
    assert run(f"fit data.nc --delay {delay} -o model.nc")[::2] == (0, [])
    model = load_model("model.nc")
    assert (model.n_states, model.delay[0]) == (1, pytest.approx(2.5, abs=1e-3))
