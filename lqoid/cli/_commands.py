"""`lqoid predict`, `lqoid export` and `lqoid demo`."""

import argparse
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import lqoid
from lqoid._support import warn
from lqoid.cli._output import check_outputs, report, say, write_csv
from lqoid.cli._reading import reading_options
from lqoid.data import (
    as_cube,
    channel_labels,
    describe_channels,
    match_channels,
    predict_signal,
    same_unit,
    unit_mismatch,
)
from lqoid.datasets import make_advection_diffusion
from lqoid.estimator import forecast_records, r_squared, scored_outputs
from lqoid.io import read_inputs
from lqoid.system import DiscreteLQOSystem, LQOSystem, atomic_write, load_model


def run_predict(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output], [arguments.model, arguments.input])
    system = load_model(arguments.model)
    labels = [str(label) for label in system.input_labels or ()]
    u = read_inputs(arguments.input, labels, **reading_options(arguments) | {"y": None})
    if arguments.u and set(channel_labels(u, "input") or ()) != set(labels):
        u = u.drop_vars("input", errors="ignore")  # the user's order says which is which
    _compare_units(system, u)
    records, is_piped = _with_outputs(system, u, arguments), arguments.output is None
    if arguments.horizon is None:
        y = predict_signal(system, u, x0=arguments.x0, hold=arguments.hold)
    elif records is None:
        raise ValueError("--horizon needs the measured outputs. Name their columns with --y.")
    else:
        y = forecast_records(system, records, arguments.horizon, arguments.x0)[0]
    assert isinstance(y, xr.DataArray)
    if records is not None:
        # Standard output may be taken by the table.
        say(_score(system, records, y, arguments.horizon), sys.stderr if is_piped else sys.stdout)
    if is_piped:
        write_csv(sys.stdout, system, y)
        return
    texts = [*(system.output_labels or ()), *(system.output_units or ())]
    texts += channel_labels(y, "record") or []
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    encoding = "ascii" if str(texts).isascii() else "utf-8-sig"
    with (
        atomic_write(arguments.output) as temporary,
        open(temporary, "w", encoding=encoding, newline="") as stream,
    ):
        write_csv(stream, system, y)


def _with_outputs(
    system: LQOSystem, u: xr.DataArray, arguments: argparse.Namespace
) -> xr.Dataset | None:
    """Return the records, if the file holds the model's outputs beside its inputs."""
    labels = [str(label) for label in system.output_labels or ()]
    try:
        with warnings.catch_warnings():  # the inputs have been read, and have said it all
            warnings.simplefilter("ignore", lqoid.LQOWarning)
            y = _read_outputs(arguments, channel_labels(u, "input"), labels)
        if arguments.y and set(channel_labels(y, "output") or ()) != set(labels):
            y = y.drop_vars("output", errors="ignore")  # the user's order says which is which
        y = match_channels(y, "output", system.output_labels, system.n_outputs)
        if labels and not arguments.y and (channel_labels(y, "output") or labels) != labels:
            return None  # another quantity, such as the signal whose square the model gives
        records = xr.Dataset(
            {"u": u, "y": y}, attrs={"hold": arguments.hold or u.attrs.get("hold")}
        )
        units = describe_channels(records)["output_units"] or ()
        for given, own in zip(units, system.output_units or (), strict=False):
            if given and own and not same_unit(given, own):
                raise ValueError(f"The measured output is in {given}, and the model gives {own}.")
    except ValueError:
        if arguments.y:
            raise
        return None
    # A constant column only holds the place of a measurement.
    return records if arguments.y or (y.max("time") > y.min("time")).any() else None


def _read_outputs(
    arguments: argparse.Namespace, inputs: list[str] | None, outputs: list[str]
) -> xr.DataArray:
    """Read the columns that the user names, else those with the model's labels, else the usual."""
    options = reading_options(arguments)
    named: dict[str, Any] = {"u": arguments.u or inputs, "y": arguments.y or outputs or None}
    try:
        data = lqoid.read_data(arguments.input, **options | named)
    except ValueError:
        data = lqoid.read_data(arguments.input, **options)
    if "y" not in data:
        raise ValueError(f"{arguments.input!r} holds no records of the outputs.")
    return data["y"]


def _score(system: LQOSystem, records: xr.Dataset, y: xr.DataArray, horizon: int | None) -> str:
    """Write the score as `QuadBTEstimator.score` gives it, or that of the forecasts `y`."""
    measured, predicted = scored_outputs(system, records)
    is_apart = not np.allclose(predicted, as_cube(y, "output"), equal_nan=True)
    if horizon is not None:
        predicted = as_cube(y, "output")
        measured[np.isnan(predicted)] = np.nan
    pairs = zip(*(x.reshape(-1, system.n_outputs).T for x in (measured, predicted)), strict=True)
    with np.errstate(all="ignore"):
        scores = [r_squared(a[seen], b[seen]) for a, b in pairs if (seen := ~np.isnan(a)).any()]
    score, what = np.mean(scores or 0), f", {horizon} ahead" if horizon else ""
    error = 100 * np.sqrt(max(1 - score, 0))
    line = f"R-squared on the measured outputs{what}: {score:.6f}, an error of {error:.3g}%"
    if is_apart and horizon is None:
        line += "\nThat score starts from an estimated state, and the table does not; see --x0."
    return line


def run_export(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output], [arguments.model])
    path = Path(arguments.output or "plant.c")
    if path.suffix.lower() not in (".c", ".h"):
        raise ValueError(f"The output is C source, so name it .c or .h; got {arguments.output!r}.")
    name = arguments.name
    if name is None:
        name = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
        name = name if name[0].isalpha() else "plant"
    system, dt = load_model(arguments.model), arguments.dt or 1 / arguments.fs
    system = system.replace(hold=arguments.hold) if arguments.hold else system
    if system.noise is not None and system.noise._holds_at(dt) and arguments.band is None:
        discrete = system.predictor()
    else:
        discrete = system.discretize(dt, band=arguments.band)
    source = discrete.to_c(name, arguments.real)
    _say_what_is_assumed(system, discrete)
    if arguments.output is None:
        sys.stdout.write(source)
        return
    with atomic_write(arguments.output) as temporary:
        Path(temporary).write_text(source, encoding="utf-8")
    say(repr(discrete))
    observer = f", with {name}_update for the measurements" * (discrete.noise is not None)
    say(f"Wrote {name}_init and {name}_step to {arguments.output}{observer}")


def _say_what_is_assumed(system: LQOSystem, discrete: DiscreteLQOSystem) -> None:
    if not system.hold_is_given:
        warn(
            "unstated-hold",
            "The model has not seen an input, so the export assumes the linear hold. Give --hold "
            "zero if your loop holds each sample, or --hold bandlimited if the input passes an "
            "anti-alias or reconstruction filter.",
        )
    if (noise := system.noise) is not None and discrete.noise is None:
        report(
            "note",
            f"The model of the noise holds for a sample time of {noise.dt:.6g} s only, so this "
            "source takes no measurements. For an observer, export at that sample time.",
        )


def run_demo(arguments: argparse.Namespace) -> None:
    system = make_advection_diffusion(100)
    omega = np.logspace(-2, 4, 100)
    data = lqoid.sample_frequency(system, omega)
    say(f"Synthetic advection-diffusion, {system.n_states} states, at {len(omega)} frequencies.")
    say("lqoid sees only those samples; balanced truncation is given the matrices.\n")
    say("Relative H2 error\norder       lqoid   balanced truncation")
    for r in (8, 10, 12):
        models = lqoid.QuadBTEstimator(r=r).fit(data).rom_, system.balanced_truncation(r)
        ours, intrusive = ((system - model).h2_norm() / system.h2_norm() for model in models)
        say(f"{r:5d} {ours:11.3e} {intrusive:21.3e}")


def _compare_units(system: LQOSystem, u: xr.DataArray) -> None:
    if mismatch := unit_mismatch(system, u, "input"):
        units = system.input_units or ()
        remedy = (
            f"give units={{'u': {units[0]!r}}}" if len(set(units)) == 1 else "correct its label"
        )
        raise ValueError(f"{mismatch} Convert it, or if these are the same unit, {remedy}.")
