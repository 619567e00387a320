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
