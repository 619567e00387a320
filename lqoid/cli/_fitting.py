"""`lqoid fit`: the fit to a file, and the data that are held out of it."""

import argparse
import re

import numpy as np
import xarray as xr
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid.cli._output import check_outputs, check_picture, say
from lqoid.cli._reading import reading_options
from lqoid.data import LQODataset, has_records, is_power, kernel_names, wrap
from lqoid.plotting import fit_report
from lqoid.system import atomic_write

# A kernel needs two points to have a norm, and a record two samples to have a variance.
_FEWEST = 2


def run_fit(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output, arguments.report], [arguments.file])
    if arguments.integrate and not arguments.mean_square:
        raise ValueError("--integrate goes with --mean-square.")
    if arguments.report:
        check_picture(arguments.report)
    data = lqoid.read_data(arguments.file, **reading_options(arguments))
    is_squared = arguments.mean_square
    if is_squared and is_power(data) and not arguments.integrate:
        data, is_squared = data.drop_vars(["power_std", "output_units"], errors="ignore"), False
        data = data.mean("output", skipna=False) if "output" in data.dims else data
    held_out = None
    if arguments.holdout:
        data, held_out, what = split(wrap(data), arguments.holdout)

    if arguments.integrate and has_records(data) and not kernel_names(data):
        if arguments.delay is not None:
            raise ValueError(
                "--integrate fits kernels that are estimated from the records without a dead time, "
                "so it takes no --delay. Integrate the outputs yourself, or give their frequency "
                "response."
            )
        data = _kernels(data)  # integrated records would drift
        if held_out is not None:
            held_out, what = _kernels(held_out), f"kernels estimated from {what}"
    model = estimator = lqoid.QuadBTEstimator(r=arguments.r, delay=arguments.delay)
    if is_squared:
        model = make_pipeline(lqoid.QuadraticOutput(integrate=arguments.integrate), estimator)
    model.fit(data)
    if arguments.output:
        estimator.rom_.save(arguments.output)
    # The summary repeats the warnings, which standard error has had.
    say(re.sub(r"\nwarning: .*", "", estimator.summary()))
    say(f"R-squared on the fitted data: {model.score(data):.6f}")
    if held_out is not None:
        say(f"R-squared on the held-out data: {model.score(held_out):.6f} ({what})")
    if arguments.output:
        say(f"Wrote the model to {arguments.output}")
    if arguments.report:
        with atomic_write(arguments.report) as temporary:
            fit_report(model, data, held_out=held_out).savefig(temporary)
        say(f"Wrote the report to {arguments.report}")


def _kernels(records: xr.Dataset) -> LQODataset:
    return lqoid.KernelEstimator(quadratic=False).fit(records).kernels_


def split(data: LQODataset, share: float) -> tuple[LQODataset, LQODataset, str]:
    """Return the data to fit, those that are held out, and a few words that name the latter."""
    if has_records(data):
        return _split_records(data, share)
    (count,) = data.shape
    n_held = round(share * count)
    _check_sizes(count - n_held, n_held)
    # Nodes are numbered so that any block of them covers the whole range.
    what = f"{n_held} of {count} points, spread over the range"
    return data[: count - n_held], data[count - n_held :], what


def _split_records(data: LQODataset, share: float) -> tuple[LQODataset, LQODataset, str]:
    """Hold out the end of each record. Its earlier inputs stay, for they tell the state."""
    if kernel_names(data):
        raise ValueError(
            "This file holds kernels beside its records, and they may have been estimated from the "
            "part to hold out. For --holdout, give the records alone."
        )
    # Shorter records are padded with NaN, and an output may have gaps: count what was measured.
    y = data["y"].drop_vars([name for name in data["y"].coords if name not in data.dims])
    is_known = y.notnull().any("output") if "output" in y.dims else y.notnull()
    counts = is_known.sum("time")
    n_fitted = counts - np.rint(share * counts)
    _check_sizes(int(n_fitted.sum()), int((counts - n_fitted).sum()))
    is_late = is_known.cumsum("time") > n_fitted
    late = is_late.transpose("time", ...).values.reshape(data.sizes["time"], -1)
    first, last = np.argmax(late.any(axis=1)), len(late) - late.all(axis=1).sum()

    def outputs_where(is_kept: xr.DataArray) -> LQODataset:
        return wrap(data.assign(y=data["y"].where(is_kept)))

    what = f"the last {100 * share:.3g}% of {'each' if late.shape[1] > 1 else 'the'} record"
    return outputs_where(~is_late)[:last], outputs_where(is_late)[first:], what


def _check_sizes(n_fitted: int, n_held: int) -> None:
    if min(n_fitted, n_held) < _FEWEST:
        raise ValueError(
            f"--holdout leaves {n_fitted} points to fit and {n_held} to score, and each part needs "
            f"at least {_FEWEST}. Choose another share."
        )
