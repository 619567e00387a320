import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lqoid import as_dataset, from_records
from lqoid.data._records import input_history, join_records, segments

U, Y = np.arange(100.0), -np.arange(100.0)


@pytest.mark.parametrize(
    ("shape", "dims"),
    [((6,), ("time",)), ((6, 2), ("time", "input")), ((3, 6, 2), ("record", "time", "input"))],
)
def test_arrays_get_their_dimensions(shape, dims):
    records = from_records(np.ones(shape), np.ones(shape), dt=np.float32(0.5), hold="zero")
    assert records["u"].dims == dims
    assert records.shape == (6,)
    assert records.attrs["hold"] == "zero"
    assert_array_equal(records["time"], 0.5 * np.arange(6))


def test_column_names_become_labels_and_masks_become_nan():
    pd = pytest.importorskip("pandas")
    y = np.ma.masked_array([1, 2, 3], [False, True, False])
    records = from_records(pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]}), y, dt=1)
    assert records["input"].values.tolist() == ["a", "b"]
    assert_array_equal(records["y"], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": None}, "time=, or the sample time"),
        ({"time": U}, "not both"),
        ({"dt": -1}, "positive"),
        ({"dt": None, "time": 0.1}, "use dt="),
        ({"dt": None, "time": U[::-1]}, "must increase"),
        ({"u": np.ones((2, 100))}, r"got \(2, 100\) and \(100,\)"),
        ({"y": np.r_[np.inf, Y[1:]]}, "y holds an infinite"),
        ({"u": U + 1j}, "real numbers"),
        ({"hold": "cubic"}, "'cubic'"),
    ],
)
def test_bad_records_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_records(**{"u": U, "y": Y, "dt": 1.0, **arguments})


@given(st.lists(st.integers(0, 99), min_size=1, unique=True), st.data())
def test_a_fold_of_a_fold_has_all_earlier_inputs_and_no_other_outputs(outer, data):
    inner = data.draw(st.lists(st.integers(0, len(outer) - 1), min_size=1, unique=True))
    fold = from_records(U, Y, dt=1.0)[np.array(outer), ...][np.array(inner), ...]
    kept = np.array(outer)[inner]
    assert fold.shape == (len(kept),)
    assert_array_equal(fold["y"], Y[kept])
    history, own = input_history(fold.sortby("time"))
    assert_array_equal(history, U[: kept.max() + 1])
    assert_array_equal(own, np.sort(kept))


def test_short_gaps_become_nan_and_long_ones_start_a_segment():
    steps = np.r_[0:10, 12:20, 70:100]
    first, second = segments(from_records(U[steps], Y[steps], time=1e-9 * steps))
    assert_array_equal(first.u[:, 0], np.r_[0:10, np.nan, np.nan, 12:20])
    assert_array_equal(second.y[:, 0], Y[70:])
    assert first.dt == pytest.approx(1e-9, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "time",
    [
        np.round(U / 51.2, 3),
        xr.DataArray(U * 1000 / 51.2, attrs={"units": "ms"}),
        np.datetime64("2024-03-01") + np.arange(100) * np.timedelta64(19531250, "ns"),
    ],
    ids=["rounded", "milliseconds", "dates"],
)
def test_the_sample_time_is_in_seconds(time):
    (segment,) = segments(from_records(U, Y, time))
    assert segment.dt == pytest.approx(1 / 51.2, rel=1e-4)
    assert len(segment.u) == 100


def test_uneven_sampling_cannot_be_fitted():
    with pytest.raises(ValueError, match="uniform grid"):
        segments(from_records(U, Y, np.cumsum(np.random.default_rng(0).uniform(1, 2, 100))))


def test_joined_records_come_apart_again():
    parts = [(U, Y, 0.1 * U), (U[:7], Y[:7], 50 + 0.1 * U[:7]), (U[:30], Y[:30], 0.25 * U[:30])]
    joined = as_dataset([from_records(*part) for part in parts])
    for segment, (u, y, t) in zip(segments(joined), parts, strict=True):
        assert_array_equal(np.hstack([segment.u, segment.y]), np.c_[u, y])
        assert_allclose(segment.dt, t[1] - t[0])


def test_joining_matches_channels_by_name_and_refuses_conflicts():
    records = from_records(np.c_[U, 2 * U], Y, dt=1).assign_coords(input=["a", "b"])
    joined = join_records([records, records.sel(input=["b", "a"])])
    assert_array_equal(joined["u"][0], joined["u"][1])
    with pytest.raises(ValueError, match=r"\['a', 'c'\]"):
        join_records([records, records.assign_coords(input=["a", "c"])])
    with pytest.raises(ValueError, match="one hold"):
        join_records([records.assign_attrs(hold=hold) for hold in ("zero", "linear")])
    with pytest.raises(ValueError, match="different units"):
        join_records([records.assign(y=records["y"].assign_attrs(units=u)) for u in ("V", "mV")])
