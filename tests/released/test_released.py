"""What programs written against a release rely on. The fixtures here are never regenerated."""

import importlib
import inspect
import json
import pickle
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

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
