"""Datasets split, and pipelines slice, as scikit-learn expects of arrays."""

import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.utils import resample, shuffle

import lqoid
from lqoid import KernelEstimator, LQODataset, LQOSystem, QuadBTEstimator, QuadraticOutput

pytestmark = pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")

T = np.arange(120) / 4
U = np.random.default_rng(0).standard_normal((3, 120))
LAG = LQOSystem(-1, 1, 2)
PAIR = LQOSystem(-1, 1, [[2], [-1]])
OMEGA = np.logspace(-1, 1, 12)
RESPONSES = lqoid.sample_frequency(PAIR, OMEGA)
KINDS = {
    "frequency": lqoid.sample_frequency(LAG.replace(M=1), OMEGA),
    "time": lqoid.sample_time(LAG.replace(M=1), OMEGA),
    "factored": QuadraticOutput().fit_transform(RESPONSES),
    "records": lqoid.from_records(U[0, :12], U[1, :12], T[:12]),
}


def record(system=LAG, number=0, length=120):
    u, t = U[number, :length], T[:length]
    return lqoid.from_records(u, system.simulate(u, t), t, hold="linear")


def pipeline(*steps):
    return make_pipeline(KernelEstimator(max_order=2), *steps, QuadBTEstimator(r=1))


def unsorted_folds():
    parts = np.split(np.random.default_rng(0).permutation(len(T)), 2)
    return [(np.sort(parts[0]), parts[1]), (parts[1], parts[0])]


def assert_same_samples(first, second):
    # A fold of a time table keeps sums whose terms are gone; a second cut shares these out anew.
    sums = ["t", "t2"] if "node_p" in first.coords else []
    xr.testing.assert_identical(first.drop_dims(sums), second.drop_dims(sums))


@settings(max_examples=12)
@given(st.permutations(range(12)), st.integers(3, 12), st.data())
@pytest.mark.parametrize("kind", KINDS)
def test_picking_twice_is_picking_once(kind, order, count, data):
    first = np.array(order[:count])
    second = data.draw(st.lists(st.integers(0, count - 1), min_size=1, unique=True))
    assert KINDS[kind][first].shape == (count,)
    assert_same_samples(KINDS[kind][first][second], KINDS[kind][first[second]])


@pytest.mark.parametrize("kind", KINDS)
def test_every_form_of_index(kind, tmp_path):
    data = KINDS[kind]
    for key in (slice(2, 5), range(2, 5), [2, 3, 4], [-10, -9, -8], np.isin(range(12), [2, 3, 4])):
        xr.testing.assert_identical(data[key], data[np.arange(2, 5), ...])
    data[::-2].save(tmp_path / "fold.nc")
    assert_same_samples(lqoid.read_data(tmp_path / "fold.nc")[:2], data[[11, 9]])
    assert resample(data, replace=False, n_samples=7, random_state=0).shape == (7,)
    with pytest.raises(ValueError, match=r"more than once.*replace=False"):
        resample(data, random_state=0)
    with pytest.raises(IndexError):
        data[[12]]


def test_shuffled_records_line_up_with_their_predictions():
    records = record()
    train, test, _, expected = train_test_split(records, records.y.values, random_state=0)
    assert_array_equal(test.y, expected)
    model = pipeline().fit(train)
    assert_allclose(model.predict(test), expected, atol=1e-6)
    assert_allclose(model[-1].predict(lqoid.as_dataset(test)), expected, atol=1e-6)
    assert model.score(test) == pytest.approx(1)
    assert lqoid.metrics.neg_output_error_scorer(model, test) > -1e-6
    assert_array_equal(shuffle(records, random_state=0).sortby("time").y, records.y)
    with pytest.raises(ValueError, match="time must increase"):
        lqoid.as_dataset(records.isel(time=[1, 0, 2]))


@pytest.mark.parametrize("cv", [KFold(2), unsorted_folds()], ids=["sorted", "unsorted"])
def test_cross_val_predict_has_a_row_for_each_step(cv):
    assert_allclose(cross_val_predict(pipeline(), record(), cv=cv), record().y, atol=1e-6)
    several = lqoid.as_dataset([record(PAIR, 0), record(PAIR, 1, 100), record(PAIR, 2, 50)])
    expected = several.y.transpose("time", "record", "output").values
    assert_allclose(cross_val_predict(pipeline(), several, cv=cv), expected, atol=1e-6)
    squares = cross_val_predict(pipeline(QuadraticOutput()), several, cv=cv)
    assert_allclose(squares, np.mean(expected**2, axis=2), atol=1e-6)


def test_cross_val_predict_on_a_list_has_a_row_for_each_record():
    records = [record(number=number) for number in range(3)]
    predicted = cross_val_predict(pipeline(), records, cv=3)
    assert_allclose(predicted, [each.y for each in records], atol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.where(d.u > 0),
        lambda d: d.where(d.u > 0, drop=True).fillna(0),
        lambda d: d.astype("f4"),
        lambda d: d.clip(-1, 1),
        lambda d: d.combine_first(d),
        lambda d: d - d.mean(),
        lambda d: d.u * d,
        lambda d: np.tanh(d),
        lambda d: d.rolling(time=3, center=True).mean(),
        lambda d: d.rolling(time=3).reduce(np.sum),
        lambda d: d.cumulative("time").sum(),
        lambda d: d.coarsen(time=2).mean(),
        lambda d: (groups := d.groupby((d.time // 9).rename("part"))) - groups.mean(),
        lambda d: d.interp(time=T[:50] / 2).dropna("time"),
    ],
)
def test_methods_keep_the_subclass(change):
    records = record()
    changed = change(records)
    assert type(changed) is LQODataset
    assert changed.identical(change(xr.Dataset(records.data_vars, attrs=records.attrs)))
    assert changed[:3].shape == (3,)


def test_a_search_on_changed_data():
    data = RESPONSES.where(RESPONSES.omega != OMEGA[3]).astype("c8") * 2
    assert GridSearchCV(QuadBTEstimator(), {"r": [1]}, cv=2).fit(data).best_score_ > 0.999


@pytest.mark.parametrize("kind", KINDS)
def test_a_reduced_dataset_has_no_shape(kind):
    assert KINDS[kind].mean().shape == ()
    with pytest.raises(ValueError, match=r"dimensions? "):
        KINDS[kind].mean()[:2]


def test_a_search_names_the_fault_of_its_data():
    with pytest.raises(ValueError, match="'omega' holds a NaN"):
        GridSearchCV(QuadBTEstimator(), {"r": [1]}).fit(
            RESPONSES.assign_coords(omega=OMEGA * np.nan)
        )


@pytest.mark.parametrize("container", [None, "default", "pandas"])
def test_pipelines_take_set_output_and_slices(container):
    steps = lqoid.Window(upper=9), lqoid.ChannelSelector(outputs=[0, 1]), QuadraticOutput()
    model = make_pipeline(*steps, QuadBTEstimator()).set_output(transform=container).fit(RESPONSES)
    for cut in range(1, 4):
        assert model[cut:].score(model[:cut].transform(RESPONSES)) == pytest.approx(1)
    with pytest.raises(ValueError, match="transform must be"):
        model.set_output(transform="table")


def test_with_order_refuses_other_settings(small):
    data = lqoid.sample_frequency(small, OMEGA)
    settings = {"input_scale": np.array([2.0]), "random_state": np.random.default_rng(0)}
    model = pickle.loads(pickle.dumps(QuadBTEstimator(r=4, **settings).fit(data)))
    assert model.set_params(r=3, input_scale=[2]).with_order(2).with_order(1).r_ == 1
    with pytest.raises(ValueError, match=r"refine is None, but .* refine='auto'"):
        model.set_params(refine=None).with_order(2)
    assert model.fit(data).with_order(2).refine_ is None
