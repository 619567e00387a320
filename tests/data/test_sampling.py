import math

import numpy as np
import pytest
import xarray as xr

import lqoid

SYSTEM = lqoid.LQOSystem([[-2.0]], [1.0], [3.0], [[5.0]])


@pytest.mark.parametrize("exp", [np.exp, math.exp], ids=["arrays", "scalars"])
def test_time_functions_agree_with_the_system(exp):
    functions = {
        "h1": lambda t: 3 * exp(-2 * t),
        "h2": lambda a, b: 5 * exp(-2 * (a + b)),
        "dh1": lambda t: -6 * exp(-2 * t),
        "dh2": lambda a, b: -10 * exp(-2 * (a + b)),
    }
    data = lqoid.sample_time(functions, [0.1, 0.2, 0.7])
    np.testing.assert_allclose(data["t2"], [0.1, 0.2, 0.3, 0.4, 0.7, 0.8, 0.9, 1.4])
    xr.testing.assert_allclose(data, lqoid.sample_time(SYSTEM, [0.1, 0.2, 0.7]), rtol=1e-13)


def test_frequency_functions_agree_with_the_system():
    functions = {
        "H1": lambda s: 3 / (s + 2) + 0.5,
        "H2": lambda a, b: 5 / (a + 2) / (b + 2),
        "dH1": lambda s: -3 / (s + 2) ** 2,
        "dH2": lambda a, b: -5 / (a + 2) / (b + 2) ** 2,
    }
    expected = lqoid.sample_frequency(SYSTEM.replace(D=0.5), [0, 1, 4], True)
    xr.testing.assert_allclose(lqoid.sample_frequency(functions, [0, 1, 4], True), expected)


def test_matrix_valued_functions(mimo):
    functions = {"h1": lambda t: mimo.h1([t])[0], "h2": lambda a, b: mimo.h2([a], [b])[0, 0]}
    expected = lqoid.sample_time(mimo, [0, 1, 3], False)
    xr.testing.assert_allclose(lqoid.sample_time(functions, [0, 1, 3]), expected)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [([], "not empty"), ([1, np.nan], "NaN"), ([-1, 1], "negative"), ([1j], "real")],
)
def test_bad_nodes(nodes, message):
    with pytest.raises(ValueError, match=message):
        lqoid.sample_time(SYSTEM, nodes)


def test_a_table_beyond_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*fewer nodes"):
        lqoid.sample_frequency(SYSTEM, np.arange(1e6))
    with pytest.raises(MemoryError, match="sums=False"):
        lqoid.sample_time(SYSTEM, np.arange(1e6))
