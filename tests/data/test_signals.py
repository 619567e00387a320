import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from lqoid import LQOSystem, LQOWarning, from_records, from_time_kernels
from lqoid.data._signals import is_signal, predict_signal

T = np.linspace(0, 3, 31)
LAG = LQOSystem([[-1.0]], [1.0], [1.0], [[2.0]])
STEP = (1 - np.exp(-T)) + 2 * (1 - np.exp(-T)) ** 2
RAMP = from_records(T, T, T)


def test_arrays_give_arrays_and_xarray_gives_xarray():
    assert_allclose(predict_signal(LAG, np.ones(31), T), STEP, atol=1e-13)
    assert_allclose(predict_signal(LAG, lambda t: 1.0, T), STEP, atol=1e-13)
    u = xr.DataArray(np.ones(31), {"time": ("time", 1000 * T, {"units": "ms"})}, "time")
    for signal in (u, u.to_dataset(name="u"), from_records(u, u)):
        y = predict_signal(LAG, signal)
        assert y.dims == ("time",)
        assert y["time"].identical(u["time"])
        assert_allclose(y, STEP, atol=1e-13)


def test_channels_go_by_name():
    system = LQOSystem(
        [[-1.0]], [[1.0, 0.0]], [[1.0], [3.0]], input_labels=["a", "b"], output_labels=["p", "q"]
    )
    u = xr.DataArray([T, np.ones(31)], {"input": ["b", "a"], "time": T})
    assert_allclose(predict_signal(system, u).sel(output="q"), 3 - 3 * np.exp(-T), atol=1e-13)
    with pytest.raises(ValueError, match=r"\['a', 'b'\].*\['b', 'c'\]"):
        predict_signal(system, u.assign_coords(input=["b", "c"]))
    with pytest.raises(ValueError, match="Expected 2 input"):
        predict_signal(system, RAMP)


def test_the_hold_is_the_argument_then_the_records_then_the_system():
    held, linear = (LAG.simulate(T, T, hold=hold) for hold in ("zero", "linear"))
    assert_allclose(predict_signal(LAG.replace(hold="zero"), RAMP), held)
    assert_allclose(predict_signal(LAG, RAMP.assign_attrs(hold="zero")), held)
    assert_allclose(predict_signal(LAG, RAMP.assign_attrs(hold="zero"), hold="linear"), linear)


def test_a_list_gives_one_padded_row_for_each_record():
    step = from_records(np.ones(31), STEP, T)
    y = predict_signal(LAG, [step, step.isel(time=slice(10))])
    assert_allclose(y, [STEP, np.r_[STEP[:10], np.full(21, np.nan)]], atol=1e-13)


def test_a_fold_is_warmed_up_unless_a_state_is_given():
    fold = RAMP[20:, ...]
    assert_allclose(predict_signal(LAG, fold), LAG.simulate(T, T)[20:])
    assert_allclose(predict_signal(LAG, fold, x0=[0.5]), LAG.simulate(T[20:], T[20:], x0=[0.5]))


def test_a_missing_input_is_bridged_with_a_warning():
    with pytest.warns(LQOWarning, match="missing at 1 time"):
        y = predict_signal(LAG, RAMP["u"].where(RAMP["time"] != T[4]))
    assert_allclose(y, LAG.simulate(T, T), atol=1e-13)


def test_times_must_be_given_once():
    with pytest.raises(ValueError, match="Give the times"):
        predict_signal(LAG, T)
    with pytest.raises(ValueError, match="differs from t"):
        predict_signal(LAG, RAMP, 2 * T)


def test_kernel_data_are_no_signals():
    kernels = from_time_kernels(T, np.exp(-T))
    assert all(map(is_signal, [np.sin, T, [1, 2], RAMP, RAMP["u"], [RAMP, RAMP]]))
    assert not any(map(is_signal, [kernels, RAMP.assign(h1=kernels["h1"]), "file.csv", None]))
