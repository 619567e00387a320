"""Pickles that outlive the package's private layout.

A pickle names public classes only. It holds the settings, the fitted attributes, and the samples as
plain data. Formats 1 and 2 held the fields of private classes instead, and give up their samples.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from lqoid.data import (
    POWER,
    POWER_STD,
    QUADRATIC,
    RECORDED_FACTOR,
    WEIGHTS,
    dataset_of,
    weights_variable,
    with_labels,
)
from lqoid.estimator._retained import Retained
from lqoid.fit import BAD_SAMPLE
from lqoid.samples import Block, Observations

# Raise this when the samples or their parameters are stored otherwise, and migrate the older ones.
_FORMAT = 3
# The private classes that the first release's pickles name. They also name its public classes,
# `Decomposition` and `Quadrature` by the modules that still offer them.
_RETIRED = {
    "lqoid._settings": ("Settings",),
    "lqoid.data._misfit": ("Block", "Observations"),
    "lqoid.refine": (),
    "lqoid.refine._balance": ("Reference",),
    "lqoid.refine._strategy": ("Reducer",),
}
# The defaults of the parameters that some releases lacked.
_LATER = {
    "weighting": "auto",
    "input_scale": None,
    "memory": None,
    "delay": None,
    "quadratic": "auto",
}

State = dict[str, Any]


class _Retired:
    """Takes in the state of a class that no longer exists."""


def register_retired_modules() -> None:
    """Let `pickle` find the retired classes."""
    for name, classes in _RETIRED.items():
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module).update(dict.fromkeys(classes, _Retired))


def packed(state: State) -> State:
    """Turn an estimator's attributes into those of its pickle."""
    if (retained := state.get("_retained")) is None:
        return state
    state = {name: value for name, value in state.items() if name != "_retained"}
    stored = {"samples": retained.samples.to_dict(data="array"), "params": retained.params}
    return {**state, "_fitting": (_FORMAT, stored)}


def unpacked(state: State, names: list[str]) -> State:
    """Undo `packed`, or what any release did. The estimator's parameters have these `names`."""
    state = {**_LATER, **state}
    if "rom_" not in state:
        return state
    if "_fit_state" in state:  # from the first release, which had the H2 norm alone
        on_records = state.pop("_fit_state")[-1] is not None
        source = "records" if on_records else "{} and {} nodes".format(*state["n_nodes_"])
        state.update(_source=source, _scope=[], _validity=None, _input_scale=None)
        state.update(weighting_="h2", bad_samples_=np.zeros(0, BAD_SAMPLE))
    later: State = {
        "factor_": None,
        "expected_error_": np.nan,
        "_passive_gain": None,
        "_retained": None,
        "_has_offsets": False,
        "_origin": {},
    }
    later["_knows_hold"] = state["_source"].endswith("records")
    later["_has_phase"] = not state["_source"].startswith("the power")
    state = {**later, **state}
    stored: Any
    version, stored = state.pop("_fitting", None) or (None, {})
    if version == _FORMAT:
        state["_retained"] = Retained(
            stored["params"], samples=xr.Dataset.from_dict(stored["samples"])
        )
    elif version in (1, 2):
        params = {name: state[name] for name in names} | state.pop("_fitted_with", {})
        state["_retained"] = Retained(params, samples=_samples_in(stored))
    return state


def _samples_in(fitting: State) -> xr.Dataset:
    """Return the samples that a fit of format 1 or 2 holds."""
    reducer = fitting["reducer"]
    if "squares" in fitting:
        return with_labels(_factored(fitting), fitting["labels"])
    if "samples" in reducer:
        return _power(reducer["samples"], reducer["offset"])
    if "records" in fitting:
        records = fitting["records"]
        if "h2" in records and not records["h1"].attrs.get("lqoid_insists"):
            return records
        return records.assign_attrs({QUADRATIC: int("h2" in records)})
    own = reducer["observations"]
    blocks = (Block(**{k: x for k, x in block.items() if k[0] != "_"}) for block in own["blocks"])
    observations = Observations(own["domain"], tuple(blocks), own["precision"])
    kernels = dataset_of(observations, reducer["settings"]["input_scale"])
    return with_labels(kernels, fitting["labels"])


def _factored(fitting: State) -> xr.Dataset:
    """Undo `split_factors`."""
    linear, forms = fitting["squares"]["linear"], fitting["squares"]["forms"]
    count = forms.shape[1] - len(linear) * bool(linear.any())
    gains = fitting["squares"].get("gains")
    gains = np.ones(count) if gains is None else gains
    responses = _samples_in(fitting["linear"]).drop_vars("output", errors="ignore")
    names = {"h1": "h2_factor", "h1_std": "h2_factor_std", "y": RECORDED_FACTOR}
    data = responses.drop_dims("output")
    for name in names.keys() & set(responses):
        z, scale = responses[name].rename(output="factor"), xr.Variable("factor", gains)
        data[names[name]] = (z.isel(factor=slice(count)) / scale).astype(z.dtype)
        if linear.any():
            gain = xr.Variable("output", linear[:, count:].diagonal())
            data[name] = (responses[name].isel(output=slice(count, None)) * gain).astype(z.dtype)
    forms = forms[(slice(None), *[slice(count)] * (forms.ndim - 1))]
    data[WEIGHTS] = weights_variable(
        forms * (gains**2 if forms.ndim == 2 else np.outer(gains, gains))
    )
    if fitting["records"] is not None:
        data["y"] = fitting["records"]["y"]
    labels = fitting.get("factor_labels")
    return data.assign_coords(factor=labels) if labels else data


def _power(samples: State, offset: np.ndarray) -> xr.Dataset:
    """Undo `read_power`. A mean of several readings is repeated as often."""
    counts = samples["counts"].astype(int)
    lines = np.repeat(np.arange(counts.shape[1]), counts.max(axis=0))
    is_read = np.arange(len(lines)) - np.searchsorted(lines, lines) < counts[:, lines]
    values = np.where(is_read, (samples["values"] + offset)[:, lines], np.nan)
    dims, omega = ("output", "omega"), ("omega", samples["omega"][lines], {"units": "rad/s"})
    attrs = {"averages": samples["averages"]} if samples["averages"] else {}
    kind = np.float32 if samples["precision"] > np.finfo(float).eps else float
    data = xr.Dataset({POWER: (dims, values.astype(kind), attrs)}, {"omega": omega})
    if samples["variances"] is not None:
        data[POWER_STD] = dims, np.sqrt(samples["variances"] * counts)[:, lines]
    return with_labels(data, samples["labels"])
