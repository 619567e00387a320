"""The C source compiles without a warning, and steps as Python does."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqoid import LQOSystem, LQOWarning, NoiseModel
from lqoid.datasets import make_random_system

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
FLAGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]
FLAGS += ["-Wdouble-promotion"]
MAIN = r"""
#include <stdio.h>
#define RIG_2_DECLARATIONS_ONLY
#include "model.c"

int main(void)
{
    rig_2_state state;
    REAL u[RIG_2_N_INPUTS + RIG_2_N_OUTPUTS], y[RIG_2_N_OUTPUTS];
    rig_2_init(&state);
    for (int k = 0;; k++) {
        for (int i = 0; i < WIDTH; i++)
            if (scanf("FORMAT", &u[i]) != 1)
                return 0;
        START
        for (int again = 1; again < REPEATS; again++)
            rig_2_step(&state, u, y);
        if (rig_2_step(&state, u, y) == 0)
            for (int i = 0; i < RIG_2_N_OUTPUTS; i++)
                printf("%.17g\n", (double)y[i]);
        UPDATE
    }
}
"""
FULL = make_random_system(5, 2, 3).replace(D=np.arange(6).reshape(3, 2), offset=[1, 2, 1e-30])
AWKWARD_LABELS = {
    "input_labels": ["a */ not code /* b", "line\nbreak *\\\n/ \\"],
    "output_labels": ["??/", "${name} \x00 */*/ ???/", 7],
    "input_units": ["µm/s*", "*/"],
}


def run_compiled(folder, discrete, u, x0, real="double", repeats=1):
    """Hold each row for some steps. Columns beyond the inputs are measurements."""
    if COMPILER is None:
        pytest.skip("There is no C compiler.")
    parts = {
        "START": "if (k == 0) rig_2_settle(&state, u);" if x0 else "",
        "UPDATE": "rig_2_update(&state, u + RIG_2_N_INPUTS);" if discrete.noise else "",
        "REAL": real,
        "FORMAT": "%lf" if real == "double" else "%f",
        "WIDTH": str(u.shape[1]),
        "REPEATS": str(repeats),
    }
    (folder / "model.c").write_text(discrete.to_c("rig_2", real), encoding="ascii")
    (folder / "main.c").write_text(re.sub("|".join(parts), lambda key: parts[key[0]], MAIN))
    command = [COMPILER, *FLAGS, "main.c", "model.c", "-o", "main"]
    built = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    samples = " ".join(map(repr, u.ravel().tolist()))
    done = subprocess.run(
        [folder / "main"], input=samples, capture_output=True, text=True, check=True
    )
    return np.array(done.stdout.split(), float)


@pytest.mark.parametrize(
    ("system", "hold", "x0"),
    [
        (FULL.replace(**AWKWARD_LABELS), "bandlimited", None),
        (FULL.replace(M=[None, FULL.M[1], None]), "linear", "steady"),
        (FULL.replace(M=None, D=None), "zero", "steady"),
        (LQOSystem(0, 1, M=1), "linear", None),
        (FULL.replace(delay=[0.9, 0]), "zero", None),
        (FULL.replace(delay=[0.1, 0.2]), "zero", "steady"),
        (FULL.replace(delay=[0.1, 2.5]), "linear", "steady"),
        (FULL.replace(delay=[4, 0.5]), "bandlimited", None),
    ],
)
def test_the_compiled_model_steps_alike_and_skips_a_nan(tmp_path, system, hold, x0):
    discrete = system.discretize(0.3, hold)
    u = np.random.default_rng(0).standard_normal((60, system.n_inputs))
    stream = discrete.stream(x0)
    expected = np.ravel([stream.step(row) for row in u])
    found = run_compiled(tmp_path, discrete, np.insert(u, [20, 40], [[np.nan], [np.inf]], 0), x0)
    assert_allclose(found, expected, atol=1e-12 * np.abs(expected).max())


def test_a_compiled_square_is_never_negative(tmp_path):
    c = np.array([0.1, 0.7, -0.8])
    discrete = LQOSystem(-np.eye(3), np.ones(3), M=np.outer(c, c)).discretize(0.1)
    u = np.random.default_rng(0).standard_normal((200, 1))
    assert run_compiled(tmp_path, discrete, u, None).min() >= 0


@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-12), ("float", 1e-5)])
@pytest.mark.parametrize(("lags", "x0"), [(0, None), (3, "steady")])
def test_the_compiled_observer_forecasts_alike(tmp_path, lags, x0, real, tolerance):
    rng = np.random.default_rng(0)
    noise = NoiseModel(0.3, 0.15 * rng.standard_normal((lags, 3, 3)), np.eye(3))
    predictor, rows = FULL.replace(delay=[0.1, 1], noise=noise).predictor(), rng.random((60, 5))
    rows[:, 2:][rng.random((60, 3)) < 0.3] = np.nan
    rows[30, 3] = np.inf
    stream, expected = predictor.stream(x0), []
    for row in rows:
        expected.extend(stream.step(row[:2]))
        if not np.isinf(row).any():
            stream.update(row[2:])
    found = run_compiled(tmp_path, predictor, rows, x0, real)
    assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("unit", [1, 1e-30])
def test_single_precision_keeps_a_slow_pole_mixed_with_fast_ones(tmp_path, unit):
    rates, mixing = np.array([2e-6, 1e-2, 5]), np.random.default_rng(0).standard_normal((3, 3))
    A, c = mixing * -rates @ np.linalg.inv(mixing), np.linalg.inv(mixing).sum(axis=0) / unit
    discrete = LQOSystem(A, mixing @ rates * unit, c, np.outer(c, c)).discretize(1, "zero")
    z = np.sum(1 - np.exp(-np.outer(200_000 * np.arange(1, 16) - 1, rates)), axis=1)
    found = run_compiled(tmp_path, discrete, np.ones((15, 1)), None, "float", 200_000)
    assert_allclose(found, z + z**2, rtol=2e-6)


def test_single_precision_says_how_far_off_it_is_where_terms_cancel(tmp_path):
    discrete = LQOSystem(np.diag([-0.1, -0.100001]), [1, 1], [1, -1]).discretize(1, "zero")
    u = np.ones((200, 1))
    with pytest.warns(LQOWarning, match="single-precision") as caught:
        found = run_compiled(tmp_path, discrete, u, None, "float")
    stated = float(re.search("([0-9.]+)%", str(caught[0].message))[1]) / 100
    expected = discrete.simulate(u)
    assert stated / 5 < np.abs(found - expected).max() / expected.max() < 5 * stated


def test_what_single_precision_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="real='double'"):
        LQOSystem(-1, 1, 1e40).discretize(1).to_c(real="float")
    with pytest.raises(ValueError, match="real must be"):
        FULL.discretize(1).to_c(real="single")


def test_the_source_names_the_channels_and_needs_only_math_h():
    source = LQOSystem(-1, 1, 1, input_labels="torque", input_units="N*m").discretize(1).to_c("p")
    assert 'u[0] "torque" in "N*m"' in source
    assert [line for line in source.splitlines() if "#include" in line] == ["#include <math.h>"]
    assert "alloc" not in source


@pytest.mark.parametrize("name", ["", "2nd", "my plant", "a-b", "int", "_x", "plant\n", "größe"])
def test_a_name_must_be_an_identifier(name):
    with pytest.raises(ValueError, match="C identifier"):
        FULL.discretize(0.1).to_c(name)
