import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from lqoid import KernelEstimator, LQODataset, LQOSystem, LQOWarning, from_records
from lqoid.datasets import make_random_system

T = 0.1 * np.arange(400)
NOISE = np.random.default_rng(0).standard_normal((400, 2))
U = NOISE[:, 0]
LAG = LQOSystem([[-2.0]], [1.0], [3.0], [[0.5]])
RECORDS = from_records(U, LAG.simulate(U, T), T)


@pytest.fixture(scope="module")
def fitted():
    return KernelEstimator().fit(RECORDS)


@pytest.mark.parametrize(("second", "volt", "metre"), [(1, 1, 1), (1e-9, 1e-6, 1e12)])
def test_the_kernels_are_the_closed_forms_in_any_units(second, volt, metre):
    records = from_records(volt * U, metre * RECORDS["y"].values, second * T)
    data = KernelEstimator().fit_transform(records)
    assert isinstance(data, LQODataset)
    assert data["y"].variable.equals(records["y"].variable)
    decay, area = np.exp(-2 * data["t"].values / second), second * volt
    assert decay[-1] < 2e-3
    assert_allclose(data["h1"], 3 * decay * metre / area, rtol=1e-8)
    assert_allclose(data["h2"], 0.5 * np.outer(decay, decay) * metre / area**2, rtol=1e-8)
    assert_allclose(data["dh2"], -2 * data["h2"] / second, rtol=1e-8)


def test_channels_keep_their_names_in_any_order():
    system = make_random_system(2, 2, 3)
    records = from_records(NOISE, system.simulate(NOISE, T), T)
    records = records.assign_coords(input=["a", "b"], output=["x", "y", "z"])
    estimator = KernelEstimator(memory=2.0, n_lags=np.int64(9)).fit(records.transpose())
    data = estimator.transform(records.sel(input=["b", "a"], output=["z", "x", "y"]))
    t = np.linspace(0, 2, 9)
    assert_allclose(data["h1"].sel(input="b", output="z"), system.h1(t)[:, 2, 1], atol=1e-9)
    assert_allclose(data["h2"].sel(output="x"), system.h2(t, t)[:, :, 0], atol=1e-9)
    assert_allclose(data["u"].sel(input="b"), NOISE[:, 1])
    with pytest.raises(ValueError, match="training records"):
        estimator.transform(RECORDS)


def test_the_hold_is_the_parameter_then_the_attribute_then_the_better_fit():
    held = from_records(U, LAG.simulate(U, T, hold="zero"), T)
    assert KernelEstimator().fit_transform(held).attrs["hold"] == "zero"
    said = held.assign_attrs(hold="linear")
    assert KernelEstimator(max_order=1).fit(said).hold_ == "linear"
    assert KernelEstimator(hold="zero").fit_transform(said).attrs["hold"] == "zero"


def test_signals_pass_and_other_records_get_the_trained_kernels(fitted):
    for signal in (U, np.sin, RECORDS["u"], RECORDS[["u"]]):
        assert fitted.transform(signal) is signal
    other = fitted.transform([from_records(U[:n], U[:n], dt=0.1) for n in (20, 30)])
    assert other.sizes["record"] == 2
    assert_allclose(other["h2"], fitted.kernels_["h2"])
    assert fitted.transform(other).identical(other)


def test_it_follows_scikit_learn(fitted):
    assert pickle.loads(pickle.dumps(fitted)).transform(RECORDS).equals(fitted.transform(RECORDS))
    with pytest.raises(NotFittedError):
        clone(fitted).transform(RECORDS)


@pytest.mark.parametrize(
    "u",
    [np.ones(400), np.sin(T), np.sin(T) + np.sin(3 * T), 1.0 * (T > 5), np.c_[U, 2 * U]],
    ids=["constant", "tone", "two tones", "step", "twins"],
)
def test_a_poor_input_gets_a_warning(u):
    y = make_random_system(4, u.ndim).simulate(u, T)
    with pytest.warns(LQOWarning, match="too poor"):
        KernelEstimator(max_order=4).fit(from_records(u, y + 1e-3 * NOISE[:, 1], T))


def test_an_unrelated_output_gets_a_warning():
    with pytest.warns(LQOWarning, match="explains only"):
        KernelEstimator().fit(from_records(*NOISE.T, T))


@pytest.mark.parametrize(
    ("options", "records", "message"),
    [
        ({"hold": "none"}, RECORDS, "'none'"),
        ({"max_order": 0}, RECORDS, "max_order .* got 0"),
        ({"memory": -1.0}, RECORDS, "memory .* got -1.0"),
        ({}, RECORDS[["u"]], "'y' is not among"),
        ({}, RECORDS.isel(time=slice(5)), "Too few samples"),
        ({}, RECORDS.assign(y=0 * RECORDS["y"]), "y is constant"),
        ({}, RECORDS.assign(u=0 * RECORDS["u"]), "u is zero"),
        ({}, RECORDS.assign(y=np.nan * RECORDS["y"]), "both u and y"),
    ],
)
def test_bad_requests_are_refused(options, records, message):
    with pytest.raises(ValueError, match=message):
        KernelEstimator(**options).fit(records)
