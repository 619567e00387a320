"""What programs written against a release rely on. The fixtures here are never regenerated."""

import importlib
import inspect
import io
import json
import pickle
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import lqoid
from lqoid import cli

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "signatures_340c4e5.json").read_text())


def load(name):
    return pickle.loads((HERE / f"{name}_340c4e5.pkl").read_bytes())


def test_every_released_call_still_binds():
    for name, released in RELEASED["signatures"].items():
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


def test_every_released_flag_is_still_offered(capsys):
    for command, flags in RELEASED["flags"].items():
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

    copy = Recording(io.BytesIO(pickle.dumps(model))).load()
    ours = {entry for entry in named if entry[0].startswith("lqoid")}
    assert ("lqoid", "QuadBTEstimator") in ours <= {("lqoid", name) for name in lqoid.__all__}
    np.testing.assert_array_equal(copy[-1].with_order(2).rom_.A, model[-1].rom_.A)
