"""The score of a model on records, which need not start from rest."""

from __future__ import annotations

import numpy as np
import xarray as xr

from lqoid._support import warn
from lqoid.data import (
    CHANNEL,
    WARMUP,
    as_cube,
    check_records,
    driving_inputs,
    match_channels,
    seconds,
    simulate_records,
    simulate_rows,
    stated_hold,
    unit_mismatch,
    warn_of_mismatch,
)
from lqoid.fit import BAD_SAMPLE, fill_values
from lqoid.system import LQOSystem

# The score of a model whose output overflows: finite, and safe to average and to square.
_WORST_SCORE = -1e100
# The lead-in, which may tell the state, is one part in this many of a record, up to this length.
_LEAD_PARTS, _LONGEST_LEAD = 4, 256
# Rest is rejected if it leaves this many times the lead-in's squared error, and by a chi-square of
# this much for each state and this much more: a model's own faults must not reject it.
_NOT_AT_REST, _PER_STATE, _BEYOND_CHANCE = 2, 3, 15
# The unknown state has this many times the spread of those in this many samples of the record.
_PRIOR_WIDTH, _PRIOR_SAMPLES = 2, 2048
# A state is forgotten once it has decayed by this exponent.
_FORGOTTEN = 40
# The output is at most quadratic in the state, so few steps find it.
_STATE_STEPS = 6
# Errors below this share of the output's size are round-off.
_ROUND_OFF = 1e-9
# A late input arrives on a row if it does so to this many decimals of a step.
_ROW_DIGITS = 6


def without_fills(data: xr.Dataset) -> tuple[xr.Dataset, np.ndarray]:
    """Turn a logger's fill values into NaN, and list them as `BAD_SAMPLE` entries."""
    found = []
    for name, channel in {**CHANNEL, WARMUP: "input"}.items():
        if name not in data:
            continue
        signal = data[name].transpose(..., channel, missing_dims="ignore")
        values = np.asarray(signal.values, dtype=float).reshape(-1, signal.sizes.get(channel, 1))
        marks = signal.copy(data=fill_values(values, name == "y").reshape(signal.shape))
        if not marks.any():
            continue
        data = data.assign({name: data[name].where(~marks)})
        times = seconds(data["time"])
        for record, step, k in np.argwhere(as_cube(marks, channel)) if name in CHANNEL else ():
            channels = (k, -1) if name == "y" else (-1, k)
            value = as_cube(signal, channel)[record, step, k]
            found.append((name, times[step], np.nan, *channels, -1, record, value))
    return data, np.array(found, BAD_SAMPLE)


def with_values(spikes: np.ndarray, data: xr.Dataset) -> np.ndarray:
    """Give `BAD_SAMPLE` entries of outputs the times and values that they have in the records."""
    spikes, times = spikes.copy(), seconds(data["time"])
    steps = np.rint(np.interp(spikes["point"], times, np.arange(len(times)))).astype(int)
    y = as_cube(data["y"], "output", data.sizes.get("record", 1))
    spikes["point"], spikes["value"] = times[steps], y[spikes["record"], steps, spikes["output"]]
    return spikes


def without_spikes(data: xr.Dataset, bad_samples: np.ndarray) -> xr.Dataset:
    """Turn into NaN the very outputs that a fit left out: the same value at the same time."""
    spikes = bad_samples[bad_samples["kernel"] == "y"]
    if not len(spikes) or "y" not in data or "time" not in data.coords:
        return data
    at_times = xr.DataArray(np.isin(seconds(data["time"]), spikes["point"]), dims="time")
    return data.assign(y=data["y"].where(~(at_times & data["y"].isin(spikes["value"]))))


def scored_outputs(system: LQOSystem, data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Give the measured and the simulated outputs (n_records, nt, p) that a score compares.

    A record is simulated from rest. If its lead-in rejects that, it starts from the state that the
    lead-in tells, and the lead-in's measured outputs become NaN: no output tunes its own score.
    """
    check_records(data)
    data = without_fills(data)[0]
    measured = match_channels(data["y"], "output", system.output_labels, system.n_outputs)
    warn_of_mismatch(unit_mismatch(system, measured, "output"))
    with np.errstate(all="ignore"):
        simulated = simulate_records(system, data)
    y = as_cube(measured, "output", len(simulated)).copy()
    if not system.is_stable:
        # Its NaNs are overflows, and count.
        y[np.isnan(as_cube(data["u"], "input", len(y))).all(axis=2)] = np.nan
        return y, simulated
    y[np.isnan(simulated)] = np.nan
    hold = stated_hold(data) or system.hold
    for record, (u, times, own) in enumerate(driving_inputs(system, data, hold)):
        prompt, u, times, own = _past_the_delay(system, u, times, own, hold)
        rows = np.flatnonzero(~np.isnan(y[record] - simulated[record]).all(axis=1) & (own >= 0))
        lead = rows[: min(len(rows) // _LEAD_PARTS, _LONGEST_LEAD)]
        if (
            not len(lead)
            or (times[own[lead[0]]] - times[0]) * -system.poles.real.max() > _FORGOTTEN
        ):
            continue
        from_rest = y[record, lead] - simulated[record, lead]
        start = _told_state(prompt, u, times, hold, own[lead], y[record, lead], from_rest)
        if start is not None:
            outputs = simulate_rows(prompt, u, times, start, hold)
            simulated[record, rows], y[record, : lead[-1] + 1] = outputs[own[rows]], np.nan
    return y, simulated


def delayed_inputs(u: np.ndarray, times: np.ndarray, delay: np.ndarray, hold: str) -> np.ndarray:
    """Return inputs (nt, m) as they arrive at `times`; before their start, the first ones."""
    rows = np.arange(len(times))
    places = np.round([np.interp(times - own, times, rows) for own in delay], _ROW_DIGITS)
    places = np.floor(places) if hold == "zero" else places
    return np.transpose([np.interp(at, rows, own) for at, own in zip(places, u.T, strict=True)])


def _past_the_delay(
    system: LQOSystem, u: np.ndarray, times: np.ndarray, own: np.ndarray, hold: str
) -> tuple[LQOSystem, np.ndarray, np.ndarray, np.ndarray]:
    """Move the whole steps of a dead time into the inputs, and start once all have arrived."""
    if not system.delay.any() or len(times) < 2:
        return system, u, times, own
    step = np.median(np.diff(times))
    whole = step * np.floor(system.delay / step)
    first = np.searchsorted(times, times[0] + whole.max() - step / 2)
    u, rest = delayed_inputs(u, times, whole, hold), np.maximum(system.delay - whole, 0)
    return system.replace(delay=rest), u[first:], times[first:], own - first


def _told_state(
    system: LQOSystem,
    u: np.ndarray,
    times: np.ndarray,
    hold: str,
    lead: np.ndarray,
    y: np.ndarray,
    from_rest: np.ndarray,
) -> np.ndarray | None:
    """Give the first state that the outputs `y` at the rows `lead` tell; None if rest will do."""
    n, known = system.n_states, ~np.isnan(y)
    floor = _ROUND_OFF**2 * np.sum(np.nan_to_num(y) ** 2, axis=0) + 1e-300
    rest_errors = np.nansum(from_rest**2, axis=0) + floor
    if np.all(rest_errors < _NOT_AT_REST * floor):
        return None
    head = slice(lead[-1] + _PRIOR_SAMPLES)
    states = LQOSystem(system.A, system.B, np.eye(n), delay=system.delay)
    direct = delayed_inputs(u[head], times[head], system.delay, hold)[lead] @ system.D.T
    steady = -np.linalg.solve(system.A, system.B @ u[: lead[-1] + 1].mean(axis=0))
    x = simulate_rows(states, u[head], times[head], steady, hold)
    driven = states.replace(
        B=system.B * np.sqrt(np.mean(u[head] ** 2, axis=0) * (times[1] - times[0]))
    )
    spread = np.atleast_2d(np.cov(x.T)) + driven.controllability_gramian()
    sizes, axes = np.linalg.eigh(spread)
    root = _PRIOR_WIDTH * axes * np.sqrt(np.maximum(sizes, 0))
    free = LQOSystem(system.A, root, np.eye(n)).h1(times[lead] - times[0])

    shift, counts, freedom = np.zeros(n), known.sum(axis=0), 0.0
    for step in range(_STATE_STEPS + 1):
        now = x[lead] + free @ shift
        bends = (now @ system.M).transpose(1, 0, 2)
        outputs = np.einsum("tpi,ti->tp", system.C + bends, now) + direct
        errors = np.nan_to_num(y - outputs - system.offset)
        squares = np.sum(errors**2, axis=0) + floor
        if not step:
            steady_errors = squares
        noise = squares / np.maximum(counts * (1 - freedom / counts.sum()), 1)
        if step < _STATE_STEPS:
            slopes = ((system.C + 2 * bends) @ free * (known / np.sqrt(noise))[..., None]).reshape(
                -1, n
            )
            left, values, right = np.linalg.svd(slopes, full_matrices=False)
            aim = (errors / np.sqrt(noise)).ravel() + slopes @ shift
            shift = right.T @ (values / (1 + values**2) * (left.T @ aim))
            freedom = float(np.sum(values**2 / (1 + values**2)))
    is_rejected = np.mean(rest_errors / squares) > _NOT_AT_REST
    is_rejected &= np.sum((rest_errors - squares) / noise) > _PER_STATE * freedom + _BEYOND_CHANCE
    # A state can mimic an offset for a while, and would then do harm.
    offsets = np.nansum(from_rest, axis=0) ** 2 / np.maximum(counts, 1)
    is_offset = np.mean((rest_errors - offsets) / squares) < 1
    if is_offset and np.mean(rest_errors / steady_errors) < _NOT_AT_REST:
        return None
    return steady + root @ shift if is_rejected else None


def lowered(data: xr.Dataset, shifts: np.ndarray) -> xr.Dataset:
    """Take offsets (n_records, p) off the outputs."""
    own = xr.DataArray(shifts, dims=("record", "output"))
    own = own.squeeze([dim for dim in own.dims if dim not in data["y"].dims])
    return data.assign(y=data["y"].copy(data=(data["y"] - own).transpose(*data["y"].dims).data))


def _at_own_offsets(system: LQOSystem, data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Give `scored_outputs`, once the first part of each record has told its offset."""
    data = without_fills(data)[0]
    measured = match_channels(data["y"], "output", system.output_labels, system.n_outputs)
    data = data.drop_vars("y").drop_vars("output", errors="ignore").assign(y=measured)
    y = as_cube(measured, "output", data.sizes.get("record", 1))
    rank = np.cumsum(~np.isnan(y), axis=1)
    is_lead = rank <= rank[:, -1:] // _LEAD_PARTS
    # A settled start needs no state from the outputs, which an offset would spoil.
    starts = (y - simulate_records(system, data, x0=x0) for x0 in (None, "steady"))
    errors = np.ma.stack([np.ma.masked_invalid(np.where(is_lead, x, np.nan)) for x in starts])
    best = errors.var(axis=2).filled(0).argmin(axis=0)
    shifts = np.choose(best, errors.mean(axis=2).filled(0))
    y, simulated = scored_outputs(system, lowered(data, shifts))
    return np.where(is_lead, np.nan, y), simulated


def score_records(system: LQOSystem, data: xr.Dataset, has_offsets: bool = False) -> float:
    """Give the R-squared of `scored_outputs`, averaged over the outputs. Always finite."""
    check_records(data)
    y, simulated = (_at_own_offsets if has_offsets and system.is_stable else scored_outputs)(
        system, data
    )
    with np.errstate(all="ignore"):
        usable = ~np.isnan(y)
        scores = [
            r_squared(y[usable[..., k], k], simulated[usable[..., k], k])
            for k in np.flatnonzero(usable.any(axis=(0, 1)))
        ]
    if not scores:
        warn(
            "nothing-to-score",
            "There is nothing to score, for y is missing wherever u is known; the score is 0.",
        )
        return 0.0
    return float(np.mean(scores))


def r_squared(measured: np.ndarray, simulated: np.ndarray) -> float:
    """Give the R-squared of one output's samples. Always finite."""
    size = np.ptp(measured)
    if size == 0:  # As in scikit-learn, a constant output is matched or it is not.
        return float(np.allclose(simulated, measured, rtol=1e-9, atol=0))
    score = 1 - np.mean(((measured - simulated) / size) ** 2) / np.var(measured / size)
    return float(score) if score > _WORST_SCORE else _WORST_SCORE
