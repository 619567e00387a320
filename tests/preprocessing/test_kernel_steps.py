import numpy as np
import pytest
import xarray as xr
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import ChannelSelector, LowRankSmoother, QuadBTEstimator, Window
from lqoid.datasets import add_noise

OMEGA = np.logspace(-2, 2, 60)


def test_window_cuts_off_a_corrupted_band(small, distance):
    data = lqoid.sample_frequency(small, OMEGA)
    data["h1"] = data["h1"].where(data["omega"] < 2 * np.pi * 8, 5.0)
    pipeline = make_pipeline(Window(upper=8, units="Hz"), QuadBTEstimator()).fit(data)
    assert distance(small, pipeline) < 1e-9
    assert np.abs(pipeline[0].transform(data)["omega2"]).max() < 2 * np.pi * 8


def test_time_window_keeps_nodes_whose_sums_fit(small, distance):
    cut = Window(upper=40).fit_transform(lqoid.sample_time(small, OMEGA))
    assert 15 < cut["node_p"].max() <= 20
    assert distance(small, QuadBTEstimator().fit(cut)) < 1e-9


@pytest.mark.parametrize(
    ("ends", "message"), [((3, 1), "lower < upper"), ((200, 300), "holds no sample")]
)
def test_bad_windows(small, ends, message):
    with pytest.raises(ValueError, match=message):
        Window(*ends).fit_transform(lqoid.sample_frequency(small, OMEGA))


def test_selected_channels_predict_from_any_form_of_input(mimo):
    system = mimo.replace(input_labels=["a", "b"], output_labels=["x", "y", "z"])
    pipeline = make_pipeline(ChannelSelector("b", ["z", 0]), QuadBTEstimator())
    pipeline.fit(lqoid.sample_frequency(system, OMEGA))
    t = np.linspace(0, 2, 9)
    expected = mimo.simulate(np.column_stack([0 * t, t]), t)[:, [2, 0]]
    both = np.column_stack([t**2, t])
    for u in (t, both, lambda s: s, lambda s: [s**2, s]):
        np.testing.assert_allclose(pipeline.predict(u, t=t), expected, atol=1e-9)
    y = pipeline.predict(xr.DataArray(both[:, ::-1], {"time": t, "input": ["b", "a"]}))
    np.testing.assert_allclose(y.sel(output=["z", "x"]), expected, atol=1e-9)


@pytest.mark.parametrize("inputs", ["force", 2, [0, 0], []])
def test_bad_channels(mimo, inputs):
    with pytest.raises(ValueError, match="input"):
        ChannelSelector(inputs).fit(lqoid.sample_frequency(mimo, OMEGA[:5]))


@pytest.mark.parametrize("domain", ["time", "frequency"])
def test_smoother_finds_the_rank_and_removes_noise(mimo, domain):
    sample = lqoid.sample_time if domain == "time" else lqoid.sample_frequency
    clean = sample(mimo, OMEGA[15:45]).transpose("output", ...)
    noisy = add_noise(clean, 1e-3, kind="absolute", random_state=0)
    noisy["h2"].values[0, 3, 4] = np.nan
    smoother = LowRankSmoother(6)
    smooth = smoother.fit_transform(noisy)
    errors = [float(np.abs(d["h2"] - clean["h2"]).mean()) for d in (smooth, noisy)]
    assert errors[0] < 0.4 * errors[1]
    xr.testing.assert_equal(smooth["h2"].isnull(), noisy["h2"].isnull())
    assert LowRankSmoother().fit(noisy).rank_ == 6
    xr.testing.assert_identical(smoother.transform(noisy[:8, ...]), noisy[:8, ...])
