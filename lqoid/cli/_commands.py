"""`lqoid predict`, `lqoid export` and `lqoid demo`."""

import argparse
import re
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import lqoid
from lqoid.cli._output import check_outputs, say, write_csv
from lqoid.cli._reading import reading_options
from lqoid.data import channel_labels, predict_signal, unit_mismatch
from lqoid.datasets import make_advection_diffusion
from lqoid.io import read_inputs
from lqoid.system import LQOSystem, atomic_write, load_model


def run_predict(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output], [arguments.model, arguments.input])
    system = load_model(arguments.model)
    labels = [str(label) for label in system.input_labels or ()]
    u = read_inputs(arguments.input, labels, **reading_options(arguments))
    if arguments.u and set(channel_labels(u, "input") or ()) != set(labels):
        u = u.drop_vars("input", errors="ignore")  # the user's order says which is which
    _compare_units(system, u)
    y = predict_signal(system, u, x0=arguments.x0, hold=arguments.hold)
    assert isinstance(y, xr.DataArray)
    if arguments.output is None:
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


def run_export(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output], [arguments.model])
    path = Path(arguments.output or "plant.c")
    if path.suffix.lower() not in (".c", ".h"):
        raise ValueError(f"The output is C source, so name it .c or .h; got {arguments.output!r}.")
    name = arguments.name
    if name is None:
        name = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
        name = name if name[0].isalpha() else "plant"
    dt = arguments.dt or 1 / arguments.fs
    discrete = load_model(arguments.model).discretize(dt, arguments.hold, band=arguments.band)
    source = discrete.to_c(name)
    if arguments.output is None:
        sys.stdout.write(source)
        return
    with atomic_write(arguments.output) as temporary:
        Path(temporary).write_text(source, encoding="utf-8")
    say(repr(discrete))
    say(f"Wrote {name}_init and {name}_step to {arguments.output}")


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
