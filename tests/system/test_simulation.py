import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

from lqoid.datasets import make_advection_diffusion, make_random_system
from lqoid.system import LQOSystem

DOUBLE_POLE = LQOSystem([[-1, 1], [0, -1]], [0, 1], [1, 0], np.diag([0, 1]))
SISO, MIMO = make_random_system(3), make_random_system(3, 2, 3)


def step_by_step(system, u, t, x, hold):
    n, m = system.B.shape
    generator = linalg.block_diag(system.A, np.eye(2 * m, k=m))
    generator[:n, n : n + m] = system.B
    states = [x]
    for k, step in enumerate(np.diff(t)):
        slope = (u[k + 1] - u[k]) / step * (hold == "linear")
        states.append(linalg.expm(generator * step)[:n] @ np.concatenate([states[-1], u[k], slope]))
    x = np.array(states)
    quadratic = np.einsum("ti,kij,tj->tk", x, system.M, x)
    return x @ system.C.T + u @ system.D.T + quadratic + system.offset


@pytest.mark.parametrize("hold", ["linear", "zero"])
@pytest.mark.parametrize("jitter", [0, 1e-9, 1e-2, 3])
@given(count=st.integers(1, 70), seed=st.integers(0, 999))
def test_any_grid_matches_one_exponential_a_step(hold, jitter, count, seed):
    rng = np.random.default_rng(seed)
    system = make_random_system(4, 2, 3, random_state=seed)
    system = system.replace(D=rng.standard_normal((3, 2)), offset=[1, 2, 3])
    t = 1 + np.cumsum(0.3 * np.exp(jitter * rng.uniform(-2, 1, count)))
    u, x0 = rng.standard_normal((count, 2)), rng.standard_normal(4)
    expected = step_by_step(system, u, t, x0, hold)
    y = system.simulate(u, t, x0=x0, hold=hold)
    assert_allclose(y, expected, rtol=0, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
@pytest.mark.parametrize(
    "t",
    [np.array([0, 1, 2, 5, 9]), np.linspace(0, 9, 70_001), np.linspace(0, 3, 70_001) ** 2],
    ids=["uneven", "long", "long uneven"],
)
def test_ramp_into_a_double_pole(t, unit):
    system = DOUBLE_POLE.replace(A=DOUBLE_POLE.A / unit, B=DOUBLE_POLE.B / unit)
    expected = t - 2 + (t + 2) * np.exp(-t) + (t - 1 + np.exp(-t)) ** 2
    assert_allclose(system.simulate(t, t * unit), expected, rtol=1e-11, atol=1e-13)


def test_extreme_steps_and_poles():
    t = np.array([0, 1e-12, 1e-6, 1, 1e6, 1e30])
    system = LQOSystem(np.diag([-1e-3, -1e9]), [1e-3, 1e9], np.eye(2))
    assert_allclose(system.simulate(np.ones(6), t), -np.expm1(-t[:, None] * [1e-3, 1e9]), 1e-13)
    assert_allclose(LQOSystem(0, 1, 1).simulate(t[:5], t[:5]), t[:5] ** 2 / 2, rtol=1e-13)


@pytest.mark.parametrize("hold", ["linear", "zero"])
def test_the_linear_part_matches_scipy(hold):
    system = make_advection_diffusion(40, 2, diffusion=0.005).replace(M=None, offset=0, hold=hold)
    t, u = np.arange(500) * 0.01, np.random.default_rng(0).standard_normal((500, 2))
    expected = signal.lsim((system.A, system.B, system.C, system.D), u, t, interp=hold == "linear")
    assert_allclose(system.simulate(u, t), expected[1], atol=1e-12)


def test_one_time_point_gives_the_output_of_x0():
    assert_array_equal(DOUBLE_POLE.replace(D=1).simulate([5], [7], x0=[2, 3]), [16.0], strict=True)


@pytest.mark.parametrize("count", [1, 2, 3, 40])
@pytest.mark.parametrize(
    ("system", "function"),
    [
        (SISO, np.sin),
        (SISO, math.sin),
        (SISO, lambda t: 2),
        (SISO, lambda t: 1.0 if t > 1 else 0.0),
        (SISO, lambda t: [np.cos(t)]),
        (SISO, lambda t: t - np.max(t) / 2),
        (MIMO, lambda t: np.array([np.sin(t), t])),
        (MIMO, lambda t: np.stack([np.sin(t), t], axis=-1)),
        (MIMO, lambda t: [np.sin(t), 1]),
        (MIMO, lambda t: np.array([1, 2])),
        (MIMO, lambda t: np.sin(np.array([1, 2]) * t)),
    ],
)
def test_a_callable_agrees_with_its_samples(system, function, count):
    t = np.linspace(0.5, 3, count)
    y = system.simulate(function, t)
    assert len(y) == count
    assert_allclose(y, system.simulate([function(time) for time in t], t), atol=1e-13)


@pytest.mark.parametrize("count", [2, 3, 40])
def test_a_callable_may_take_only_arrays(count):
    t = np.linspace(0, 3, count)

    def function(t):
        return np.column_stack([np.ones(len(t)), t])

    assert_array_equal(MIMO.simulate(function, t), MIMO.simulate(function(t), t))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": []}, "t is empty"),
        ({"t": [0, 2, 1]}, r"strictly increasing, got t\[1\] = 2.0 and t\[2\] = 1.0"),
        ({"t": [0, 1, 1]}, "strictly increasing"),
        ({"t": [0, 1, np.inf]}, "t must be finite"),
        ({"u": np.ones((2, 3))}, r"shape \(3, 2\).*got \(2, 3\)"),
        ({"u": np.ones(3)}, r"shape \(3, 2\)"),
        ({"u": np.full((3, 2), np.nan)}, "u must be finite"),
        ({"u": np.full((3, 2), 1j)}, "u must be real"),
        ({"u": np.sin}, "must return 2 value"),
        ({"u": np.sin, "t": np.arange(50)}, "must return 2 value"),
        ({"u": lambda t: [t, np.nan]}, r"u\(0.0\) must be finite"),
        ({"x0": [1, 2]}, r"x0 must have shape \(3,\)"),
        ({"hold": "foh"}, "'foh'"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        MIMO.simulate(**{"u": np.ones((3, 2)), "t": [0, 1, 2]} | change)
