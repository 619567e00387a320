"""Lazy datasets, and model selection on a dask cluster."""

import joblib
import numpy as np
import pytest
import xarray as xr
from sklearn.model_selection import GridSearchCV

import lqoid
from lqoid import QuadBTEstimator
from lqoid.samples import _table

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::lqoid.LQOWarning")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["time", "frequency"])
def data(request, small):
    sample = lqoid.sample_time if request.param == "time" else lqoid.sample_frequency
    return sample(small, np.logspace(-2, 1.5, 30))


def open_lazily(data, path):
    pytest.importorskip("zarr" if path.suffix == ".zarr" else "h5netcdf")
    if path.suffix == ".zarr":
        data.to_zarr(path, consolidated=False)
    else:
        data.save(path)
    return lqoid.read_data(path, chunks={data["h2"].dims[0]: 10})


@pytest.mark.parametrize("name", ["data.nc", "data.zarr"])
def test_a_lazy_file_is_fitted_by_chunks(data, tmp_path, monkeypatch, name):
    lazy, sizes = open_lazily(data, tmp_path / name), []
    read = _table.Table._read

    def watched(table, *bounds):
        sizes.append((tile := read(table, *bounds)).size)
        return tile

    expected = QuadBTEstimator(r=3).fit(data)
    score = expected.score(data)
    monkeypatch.setattr(_table.Table, "_read", watched)
    monkeypatch.setattr(_table, "_TILE_BYTES", data["h2"].nbytes // 3)
    model = QuadBTEstimator(r=3).fit(lazy)
    assert model.score(lazy) == pytest.approx(score, abs=1e-12)
    assert max(sizes) <= data["h2"].size / 3
    assert lazy["h2"].chunks is not None
    np.testing.assert_allclose(model.rom_.A, expected.rom_.A, atol=1e-9)


def test_a_file_opened_without_dask(small, distance, tmp_path):
    lqoid.sample_time(small, np.logspace(-2, 1.5, 30)).to_netcdf(tmp_path / "a.nc", engine="scipy")
    with xr.open_dataset(tmp_path / "a.nc", engine="scipy") as lazy:
        assert distance(small, QuadBTEstimator().fit(lazy)) < 1e-9


def test_a_cluster_reads_the_chunks(client, small, distance, data, tmp_path):
    with dask.config.set(scheduler=client.get):
        model = QuadBTEstimator().fit(open_lazily(data, tmp_path / "data.zarr"))
    assert distance(small, model) < 1e-9


def test_search_on_a_cluster(client, data):
    search = GridSearchCV(QuadBTEstimator(), {"r": [2, 4]}, error_score="raise", n_jobs=-1)
    with (
        joblib.parallel_config(backend="dask", client=client),
        distributed.get_task_stream(client) as tasks,
    ):
        search.fit(data)
    assert tasks.data
    assert search.best_params_ == {"r": 4}
    assert search.best_score_ == pytest.approx(1)
