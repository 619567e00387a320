"""Every script in examples/ runs at a small size, and prints what it should.

The scripts that read someone else's file get a synthetic one of the same layout.
"""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from lqoid.datasets import make_modal_structure, make_random_system

EXAMPLES = Path(__file__).parents[1] / "examples"

# At these sizes some fits warn, rightly; what the scripts print is checked instead.
pytestmark = pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a script as `python examples/NAME.py` would, without the cost of a new process."""

    def run_script(name, *arguments):
        script = str(EXAMPLES / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(script, run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setenv("LQOID_DATA", str(tmp_path))
    return run_script


@pytest.fixture
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    module.switch_backend("agg")
    yield module
    module.close("all")


@pytest.fixture
def small_iss(tmp_path):
    system = make_modal_structure(8, 3, 3, band=(0.5, 8), damping=0.05)
    savemat(tmp_path / "iss.mat", {"A": system.A, "B": system.B, "C": system.C})
    return tmp_path / "iss.mat"


def numbers_after(label, text):
    """Give the numbers on the rest of each line that holds `label`."""
    rests = re.findall(re.escape(label) + "(.*)", text)
    assert rests, f"{label!r} is not in:\n{text}"
    return [float(n) for rest in rests for n in re.findall(r"-?\d+\.?\d*(?:e[+-]\d+)?", rest)]


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_each_example_has_a_test(name):
    assert f"test_{name}" in globals()


def test_iss(run, small_iss):
    text = run("iss", "--nodes", 30, "-r", 8)
    intrusive = numbers_after("balanced truncation", text)[0]
    for domain in ("time", "frequency"):
        assert 0 < numbers_after(f"{domain}, refined", text)[0] <= 1.001 * intrusive


@pytest.fixture(scope="module")
def real_iss(outside_file):
    return outside_file("iss.mat")


def test_iss_on_the_real_file(run, real_iss):
    text = run("iss", real_iss, "--nodes", 100)
    for label, error in (
        ("balanced truncation", 0.02294678),
        ("time, paper's algorithm", 0.1118878),
        ("frequency, paper's algorithm", 0.04028186),
    ):
        assert numbers_after(label, text)[0] == pytest.approx(error, rel=1e-3)


def test_iss_without_the_file_says_so(run, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("iss")
    assert "there is no file" in capsys.readouterr().err


def test_paper_figures(run, small_iss, tmp_path, pyplot):
    text = run("paper_figures", small_iss, "--nodes", 64, "-r", 4)
    assert numbers_after("refined", text)[0] <= 1.001 * numbers_after("truncation", text)[0]
    assert is_picture(tmp_path / "paper-figures.png")


def test_grid_search(run, tmp_path, pyplot):
    text = run("grid_search", 48)
    assert "LQOSystem(6 states" in text
    assert numbers_after("relative H2 error", text)[0] < 0.02
    assert is_picture(tmp_path / "grid-search.png")


def test_mimo(run):
    errors = numbers_after("relative error at the", run("mimo", 3))
    assert len(errors) == 3
    assert max(errors) < 1e-8


def test_lazy_data(run):
    for module in ("dask", "h5netcdf"):
        pytest.importorskip(module)
    text = run("lazy_data", 70)
    assert "in 2 chunks" in text
    assert numbers_after("relative H2 error", text)[0] < 1e-8


def test_touchstone(run, tmp_path):
    pytest.importorskip("skrf")
    gigahertz = np.linspace(0.2, 6, 61)
    S = make_random_system(4, 2, 2).H1(1j * gigahertz).transpose(0, 2, 1).reshape(-1, 4) / 50
    table = np.column_stack([gigahertz, np.ascontiguousarray(S).view(float)])
    np.savetxt(tmp_path / "device.s2p", table, header="GHz S RI R 50")
    text = run("touchstone", "device.s2p", 4)
    assert numbers_after("lqoid", text)[1] < 1e-6
    assert numbers_after("vector fitting", text)[0] == 8
    assert numbers_after("vector fitting", text)[1] < 1e-6


def test_fit_report(run, tmp_path, pyplot):
    assert "LQOSystem(10 states" in run("fit_report")
    assert is_picture(tmp_path / "fit-report.png")


def test_records_pipeline(run):
    assert numbers_after("without noise", run("records_pipeline", 600))[0] > 0.99


def test_drives(run, tmp_path):
    system, t = make_random_system(4), 0.2 * np.arange(500)
    inputs = np.random.default_rng(0).standard_normal((2, 500))
    table = np.column_stack([*inputs, *(system.simulate(u, t) for u in inputs)])
    np.savetxt(tmp_path / "drives.csv", table, delimiter=",", header="u11,u12,z11,z12", comments="")
    errors = numbers_after("test RMSE", run("drives", "drives.csv"))
    assert len(errors) == 2
    assert max(errors) < 1e-3


def test_plate(run, tmp_path, pyplot):
    pytest.importorskip("skfem")
    text = run("plate", 10, 60)
    assert numbers_after("at other frequencies", text)[0] < 1e-3
    assert is_picture(tmp_path / "plate.png")


@pytest.fixture
def small_mirror(tmp_path):
    H = make_random_system(4, 3, 3).H1(8j * np.fft.rfftfreq(128))
    for part, seed in (("train", 0), ("test", 1)):
        U = np.exp(2j * np.pi * np.random.default_rng(seed).random((65, 3, 3)))
        U[0] = U[60:] = 0
        for name, lines in (("u", U), ("y", H @ U)):
            np.save(tmp_path / f"{name}_300mV_{part}", np.fft.irfft(lines, axis=0)[..., None])
    return tmp_path


def test_mirror(run, small_mirror):
    assert numbers_after("on the test records", run("mirror", small_mirror, 4)) == [0]


def test_control_loop(run, small_mirror):
    text = run("control_loop", small_mirror, 4)
    stated = numbers_after("band-limited hold", text)[0]
    assert numbers_after("on a test record", text)[0] < 3 * stated < 30
    assert "int mirror_step(" in (small_mirror / "mirror.c").read_text()


def test_spectrum(run):
    found = np.reshape(numbers_after("mode at", run("spectrum")), (-1, 4))
    assert (np.abs(found[:, 0] - [42, 110, 128, 265]) < 4 * found[:, 1]).all()
    assert (np.abs(found[:, 2] - 33.3) < 4 * found[:, 3]).all()


def test_closed_loop(run):
    pytest.importorskip("control")
    text = run("closed_loop")
    assert numbers_after("the model's delay [s]", text)[0] == pytest.approx(12, abs=0.5)
    assert max(numbers_after("the window opens", text)) < 0.3
    assert 12 < numbers_after("half a degree", text)[0] < 120
