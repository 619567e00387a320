"""The C source compiles without a warning, and steps as Python does."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqoid import LQOSystem
from lqoid.datasets import make_random_system

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
FLAGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]
MAIN = r"""
#include <stdio.h>
#define RIG_2_DECLARATIONS_ONLY
#include "model.c"

int main(void)
{
    rig_2_state state;
    double u[RIG_2_N_INPUTS], y[RIG_2_N_OUTPUTS];
    rig_2_init(&state);
    for (int k = 0;; k++) {
        for (int i = 0; i < RIG_2_N_INPUTS; i++)
            if (scanf("%lf", &u[i]) != 1)
                return 0;
        START
        if (rig_2_step(&state, u, y) == 0)
            for (int i = 0; i < RIG_2_N_OUTPUTS; i++)
                printf("%.17g\n", y[i]);
    }
}
"""
FULL = make_random_system(5, 2, 3).replace(D=np.arange(6).reshape(3, 2), offset=[1, 2, 1e-30])
AWKWARD_LABELS = {
    "input_labels": ["a */ not code /* b", "line\nbreak *\\\n/ \\"],
    "output_labels": ["??/", "${name} \x00 */*/ ???/", 7],
    "input_units": ["µm/s*", "*/"],
}


def run_compiled(folder, discrete, u, x0):
    if COMPILER is None:
        pytest.skip("There is no C compiler.")
    start = "if (k == 0) rig_2_settle(&state, u);" if x0 else ""
    (folder / "model.c").write_text(discrete.to_c("rig_2"), encoding="ascii")
    (folder / "main.c").write_text(MAIN.replace("START", start))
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


def test_the_source_names_the_channels_and_needs_only_math_h():
    source = LQOSystem(-1, 1, 1, input_labels="torque", input_units="N*m").discretize(1).to_c("p")
    assert 'u[0] "torque" in "N*m"' in source
    assert [line for line in source.splitlines() if "#include" in line] == ["#include <math.h>"]
    assert "alloc" not in source


@pytest.mark.parametrize("name", ["", "2nd", "my plant", "a-b", "int", "_x", "plant\n", "größe"])
def test_a_name_must_be_an_identifier(name):
    with pytest.raises(ValueError, match="C identifier"):
        FULL.discretize(0.1).to_c(name)
