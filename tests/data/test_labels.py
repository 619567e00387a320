"""The names and units with which people label their signals."""

import numpy as np
import pytest
import xarray as xr

import lqoid
from lqoid import LQOWarning

T = 0.1 * np.arange(200)
U = np.random.default_rng(0).standard_normal((200, 2))
Y = lqoid.LQOSystem(-2.0, [[1.0, 3.0]], 1.0).simulate(U, T)


def inputs(units=("V", "mV"), dim="time"):
    coords = {dim: T, "input": ["a", "b"], "input_units": ("input", list(units))}
    return xr.DataArray(U, coords, (dim, "input"))


def records(units=("V", "mV"), dim="time", output="K"):
    y = xr.DataArray(Y, {dim: T}, dim, attrs={"units": output})
    return xr.Dataset({"u": inputs(units, dim), "y": y}, attrs={"hold": "linear"})


@pytest.fixture(scope="module")
def model():
    return lqoid.QuadBTEstimator(1).fit(records(dim="t"))


def test_time_may_be_called_t(model):
    for u in (inputs(dim="t"), records(dim="t"), [inputs(dim="t")]):
        y = model.predict(u)
        assert "t" in y.dims
        np.testing.assert_allclose(y.squeeze(), Y, atol=1e-6)
    made = lqoid.from_records(inputs(dim="t"), records(dim="t")["y"])
    assert model.score(made) == pytest.approx(1) == model.score([records(dim="t")])


def test_units_are_compared_channel_by_channel(model):
    model.predict(inputs(("volt", "millivolts")).isel(input=[1, 0]))
    model.predict(inputs(("", "mV")))
    for call in (model.predict, model.score):
        with pytest.warns(LQOWarning, match="'a' is in mV, and the model takes V; input 'b'") as w:
            call(records(("mV", "V")))
        assert len(w) == 1
    with pytest.warns(LQOWarning, match="output is in mK, and the model gives K"):
        model.score(records(output="mK"))


def test_the_units_of_kernels_are_compared_too():
    data = lqoid.from_time_kernels(T, np.exp(-T))
    model = lqoid.QuadBTEstimator().fit(data.assign_coords(input_units="V"))
    with pytest.warns(LQOWarning, match="input is in mV"):
        model.score(data.assign_coords(input_units="mV"))


def test_records_are_joined_only_in_one_unit():
    joined = lqoid.as_dataset([records(("", "mV")), records(("V", "millivolt"), output="kelvin")])
    assert joined["input_units"].values.tolist() == ["V", "mV"]
    for other in (records(("mV", "V")), records(output="mK")):
        with pytest.raises(ValueError, match="different units"):
            lqoid.as_dataset([records(("", ""), output=""), records(), other])


@pytest.mark.parametrize("use", [lqoid.as_dataset, lqoid.QuadBTEstimator().fit])
def test_a_kernel_in_decibels_is_refused(use):
    with pytest.raises(ValueError, match="labelled 'dB'"):
        use(xr.Dataset({"h1": ("t", -T, {"units": "dB"})}, {"t": T}))
