"""`memory` shares work between orders, and changes no result."""

import pickle

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid import QuadBTEstimator
from lqoid._support import _sharing
from lqoid.datasets import add_noise, make_random_system
from lqoid.fit._kernels import _reducer, _screening
from lqoid.fit._records import _reducer as _record_reducer

pytestmark = pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")

SYSTEM, OMEGA = make_random_system(4), np.logspace(-1.5, 1.5, 40)
LINEAR = make_random_system(4, 1, 3).replace(M=None)


def noisy(data):
    return add_noise(data, 0.01, random_state=0)


TABLE = noisy(lqoid.sample_frequency(SYSTEM, OMEGA))
RESPONSES = noisy(lqoid.sample_frequency(LINEAR, OMEGA))
CASES = {
    "table": (TABLE, {}),
    "clean": (lqoid.sample_frequency(SYSTEM, OMEGA), {}),
    "plain": (TABLE, {"refine": None}),
    "randomized": (TABLE, {"solver": "randomized"}),
    "gaps": (noisy(lqoid.sample_time(SYSTEM, 0.2 * np.arange(24), False, sums=False))[:20], {}),
    "spike": (RESPONSES.where(RESPONSES.omega != OMEGA[9], 50), {"weighting": "uniform"}),
    "factored": (lqoid.QuadraticOutput().fit_transform(RESPONSES), {}),
}


@pytest.fixture
def calls(monkeypatch):
    """List the costly steps that are run."""
    calls = []
    for module, name in [(_screening, "decompose"), (_reducer, "fit_reference")]:

        def spy(*args, name=name, step=getattr(module, name), **kwargs):  # noqa: B008
            calls.append(name)
            return step(*args, **kwargs)

        monkeypatch.setattr(module, name, spy)
    return calls


def assert_same(first, second):
    for name in "ABCMD":
        assert_array_equal(getattr(first.rom_, name), getattr(second.rom_, name))
    assert first.summary() == second.summary()


@pytest.mark.parametrize("case", CASES)
def test_no_result_changes(case, tmp_path):
    data, settings = CASES[case]
    for r in (6, 2, 18):
        shared = QuadBTEstimator(r, memory=tmp_path, **settings).fit(data)
        assert_same(shared, QuadBTEstimator(r, **settings).fit(data))


@pytest.mark.parametrize("case", ["table", "factored"])
def test_a_search_works_once_for_each_fold(case, tmp_path, calls):
    model = make_pipeline(lqoid.Window(upper=99), QuadBTEstimator(memory=str(tmp_path)))
    GridSearchCV(model, {"quadbtestimator__r": [2, 3, 4]}, cv=2, refit=False).fit(CASES[case][0])
    assert calls == ["decompose", "fit_reference"] * 2


def test_a_pipeline_on_records(tmp_path, monkeypatch):
    t, u = np.arange(300) / 4, np.random.default_rng(0).standard_normal(300)
    records = noisy(lqoid.from_records(u, make_random_system(2).simulate(u, t), t))

    def fit(r, memory=None):
        steps = lqoid.KernelEstimator(max_order=2), QuadBTEstimator(r, memory=memory)
        return make_pipeline(*steps, memory=memory).fit(records[:250])[-1]

    expected = fit(2)
    fit(1, str(tmp_path))
    monkeypatch.setattr(_record_reducer, "explored", None)
    monkeypatch.setattr(_screening, "decompose", None)
    monkeypatch.setattr(_record_reducer, "conclude", None)
    assert_same(fit(2, str(tmp_path)), expected)


def test_workers_share_a_folder(tmp_path):
    def scores(memory, n_jobs):
        search = GridSearchCV(QuadBTEstimator(memory=memory), {"r": [2, 4]}, cv=2, n_jobs=n_jobs)
        return search.set_params(error_score="raise").fit(TABLE).cv_results_["mean_test_score"]

    assert_array_equal(scores(joblib.Memory(tmp_path, verbose=0), 2), scores(None, 1))


def test_no_change_meets_a_stale_entry(tmp_path, calls, monkeypatch):
    def is_new(data, **settings):
        calls.clear()
        QuadBTEstimator(4, memory=tmp_path, refine=None).set_params(**settings).fit(data)
        return bool(calls)

    data = TABLE.copy(deep=True)
    assert is_new(data)
    assert not is_new(pickle.loads(pickle.dumps(data)), r=2, tol=0.1)
    data["h2"].values[3, 5] *= 1 + 1e-12
    assert is_new(data)
    assert is_new(data.assign_coords({d: data[d].assign_attrs(units="Hz") for d in data.dims}))
    changes = {"n_nodes": 9, "feedthrough": False, "random_state": None, "input_scale": 2}
    changes |= {"solver": "dense", "weighting": "uniform", "refine": "h2", "n_directions": 1}
    assert all(is_new(data, **{name: value}) for name, value in changes.items())
    assert is_new(data, random_state=None)
    monkeypatch.setattr(_sharing, "_version", lambda: "next")
    assert is_new(data)


def test_lazy_data_are_known_by_their_values(tmp_path):
    pytest.importorskip("dask")
    pytest.importorskip("h5netcdf")
    for data in (TABLE, 2 * TABLE):
        data.save(tmp_path / "data.nc")
        with lqoid.read_data(tmp_path / "data.nc", chunks=40) as lazy:
            assert QuadBTEstimator(4, memory=tmp_path, refine=None).fit(lazy).score(data) > 0.99


def test_a_fit_outlives_its_memory(tmp_path):
    model = QuadBTEstimator(4, memory=tmp_path).fit(TABLE)
    for file in tmp_path.rglob("output.pkl"):
        file.write_bytes(file.read_bytes()[:-50])
    assert_same(QuadBTEstimator(4, memory=tmp_path).fit(TABLE), model)
    assert pickle.loads(pickle.dumps(model)).set_params(memory=None).with_order(2).r_ == 2
    with pytest.raises(ValueError, match="'memory' should be"):
        QuadBTEstimator(memory=True).fit(TABLE)


@given(st.lists(st.integers(0, 9), min_size=2, max_size=6), st.lists(st.integers(0, 9), max_size=3))
def test_a_step_is_recalled_only_for_counts_with_its_answers(tmp_path_factory, counts, questions):
    def step(request):
        answers = [request.exceeds(question) for question in questions]
        return answers, request.exactly() if sum(answers) == 2 else None

    with _sharing.sharing(joblib.Memory(tmp_path_factory.mktemp("steps"), verbose=0), ()):
        recalled = [_sharing.shared((), step, count) for count in counts]
    assert recalled == [step(_sharing.Request(count)) for count in counts]
