"""What programs written against a release rely on. The fixtures here are never regenerated."""

import importlib
import inspect
import io
import json
import pickle
from copy import copy
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import Pipeline

import lqoid
from lqoid import cli

HERE = Path(__file__).parent
# Each file holds the signatures that are new or changed since the one before.
RELEASES = [json.loads(path.read_text()) for path in sorted(HERE.glob("signatures_*.json"))]
FITS = ["table", "exact_table", "plain_table", "response", "squares", "solves"]
FITS += ["records", "plain_records", "squared_records"]
PICKLED_FITS = [(name, release) for release in ("8094951", "cfca831") for name in FITS]
PICKLED_FITS += [(name, "cfca831") for name in ("time_table", "power", "late_records")]


def load(name, release="340c4e5"):
    return pickle.loads((HERE / f"{name}_{release}.pkl").read_bytes())


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_call_still_binds(release):
    for name, released in release["signatures"].items():
        module, path = name.split(":")
        found = reduce(getattr, path.split("."), importlib.import_module(module))
        if released is None:
            continue
        now = inspect.signature(found).parameters
        for position, (parameter, kind, default) in enumerate(released):
            assert now[parameter].kind.name == kind, name
            assert default in (None, repr(now[parameter].default)), name
            assert "POSITIONAL" not in kind or list(now)[position] == parameter, name
        added = [p for p in now.values() if p.name not in {entry[0] for entry in released}]
        assert all(p.default is not p.empty for p in added), name


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_flag_is_still_offered(release, capsys):
    for command, flags in release["flags"].items():
        assert cli.main([command, "--help"]) == 0
        assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_a_pickled_system_simulates():
    saved = load("system")
    np.testing.assert_allclose(saved["model"].simulate(saved["u"], saved["t"]), saved["y"], 1e-9)
    assert saved["model"].output_labels == ("energy",)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["estimator", "kernel_pipeline", "record_pipeline"])
def test_a_pickled_estimator_predicts_and_scores(name):
    saved = load(name)
    model = saved["model"]
    np.testing.assert_allclose(model.predict(saved["u"], t=saved["t"]), saved["y"], 1e-9)
    assert model.score(saved["data"]) == pytest.approx(saved["score"], abs=1e-10)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_estimator_asks_for_a_new_fit_for_another_order():
    saved = load("estimator")
    model = pickle.loads(pickle.dumps(saved["model"]))
    assert "fitted to 8 and 8 nodes" in model.summary()
    with pytest.raises(ValueError, match="needs a new fit"):
        model.with_order(1)
    assert clone(model).fit(saved["data"]).score(saved["data"]) > 0.999


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["kernel_pipeline", "record_pipeline"])
def test_a_new_pickle_names_public_classes_only(name):
    saved, named = load(name), set()
    model = clone(saved["model"]).fit(saved["data"])

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    loaded = Recording(io.BytesIO(pickle.dumps(model))).load()
    ours = {entry for entry in named if entry[0].startswith("lqoid")}
    assert ("lqoid", "QuadBTEstimator") in ours <= {("lqoid", name) for name in lqoid.__all__}
    np.testing.assert_array_equal(loaded[-1].with_order(2).rom_.A, model[-1].rom_.A)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore:Poor fit", "ignore:The horizon misses")
@pytest.mark.parametrize(("name", "release"), PICKLED_FITS)
def test_a_pickled_fit_keeps_every_method(name, release):
    """The fixture holds what its release computed. A refit may differ by a share of its errors."""
    saved = load(name, release)
    u, t, size = saved["u"], saved["t"], np.linalg.norm(saved["y"])
    model = pickle.loads(pickle.dumps(saved["model"]))
    last = model[-1] if isinstance(model, Pipeline) else model

    y, std = model.predict(u, t=t, return_std=True)
    np.testing.assert_allclose(y, saved["y"], atol=1e-9 * size)
    assert model.score(saved["data"]) == pytest.approx(saved["score"], abs=1e-10)
    lines = iter(last.summary().splitlines())
    assert all(line in lines for line in saved["summary"].splitlines())  # all of them, in order
    # The bars hold the model's distance from the best estimate, which may have improved.
    sizes = [np.linalg.norm(each) + 1e-7 * size for each in (std, saved["std"])]
    assert 0.6 < sizes[0] / sizes[1] < 2
    modes = last.modes()
    for key, released in saved["modes"].items():
        if "std" in key and name in ("table", "time_table"):
            # These were up to four times below the scatter, which tests/fit/test_noisy.py measures.
            assert np.all((released * 0.9 < modes[key]) & (modes[key] < 4 * released))
        else:
            np.testing.assert_allclose(modes[key], released, 0.7 if "std" in key else 1e-9, 1e-7)
    late = model[0].transform(u) if name == "late_records" else u
    for other in last.sample_models(3, random_state=0):
        drawn = copy(last)
        drawn.rom_ = other
        assert np.linalg.norm(drawn.predict(late, t) - y) < 5 * np.linalg.norm(std) + 1e-7 * size
    of_order_2 = last.with_order(2).predict(late, t)
    assert np.linalg.norm(of_order_2 - saved["y_of_order_2"]) < 0.05 * size
    assert np.linalg.norm(last.with_order(None).predict(late, t) - y) < 0.02 * size


@pytest.mark.parametrize("hold", ["zero", "linear", "bandlimited"])
def test_a_pickled_discrete_model_and_its_streams_go_on(hold):
    saved = load("discrete", "cfca831")
    u, own = saved["u"], saved[hold]
    np.testing.assert_allclose(saved["system"].simulate(u, saved["t"]), saved["y"], 1e-9)
    np.testing.assert_allclose(own["model"].simulate(u, x0="steady"), own["y"], 1e-9)
    assert own["model"].output_units == ("J", "W")
    for stream, first in ((own["fresh_stream"], 0), (own["stream_after_40"], 40)):
        np.testing.assert_allclose([stream.step(x) for x in u[first:]], own["y"][first:], 1e-9)
