"""Fits with no setting at all to the published models, in both domains, beside a given order.

Usage: python benchmarks/defaults.py [CASE ...]
"""

from functools import partial

import numpy as np
from _common import outside_file, run_cases, space_station, timed

import lqoid
from lqoid import QuadBTEstimator
from lqoid.datasets import add_noise, load_benchmark
from lqoid.metrics import h2_error


def report(name, system, data, r):
    seconds, model = timed(partial(QuadBTEstimator().fit, data))
    their_seconds, given = timed(partial(QuadBTEstimator(r).fit, data))
    first = model.hankel_singular_values_[0] / system.hankel_singular_values()[0]
    codes = [message.rpartition(" ")[2] for message in model.warnings_]
    print(
        f"{name}: {model.r_} states, H2 error {h2_error(system, model, relative=True):.2g}, "
        f"expected {getattr(model, 'expected_error_', np.nan):.2g}, score {model.score(data):.4f}, "
        f"first Hankel value {first:.4f}x, {seconds:.1f} s; r = {r}: "
        f"{h2_error(system, given, relative=True):.2g}, {their_seconds:.1f} s",
        *codes,
        flush=True,
    )


def in_both_domains(name, system, times, frequencies, r):
    for domain, clean in (
        ("time", lqoid.sample_time(system, times)),
        ("frequency", lqoid.sample_frequency(system, frequencies)),
    ):
        report(f"{name}, {domain}, exact", system, clean, r)
        for kind in ("relative", "absolute"):
            data = add_noise(clean, 1e-3, kind=kind, random_state=0)
            report(f"{name}, {domain}, 0.1% {kind} noise", system, data, r)


def iss():
    in_both_domains("ISS", space_station(), np.logspace(-1, 2, 100), np.logspace(-1, 2, 200), 30)


def iss_at_800_frequencies():
    system = space_station()
    clean = lqoid.sample_frequency(system, np.logspace(-1, 2, 800))
    for seed in range(5):
        report(f"seed {seed}", system, add_noise(clean, 1e-3, random_state=seed), 30)


def heat():
    system = load_benchmark(outside_file("heat-cont.mat"), M="tridiagonal")
    in_both_domains("heat", system, np.logspace(-4, 2, 60), np.logspace(-2, 4, 120), 10)


def cd_player():
    system = load_benchmark(outside_file("CDplayer.mat"), M="tridiagonal")
    in_both_domains("CD player", system, np.logspace(-5, 2, 60), np.logspace(0, 5, 120), 20)


def advection():
    system = load_benchmark(outside_file("AdvecDiff_n300.mat"))
    in_both_domains("advection", system, np.logspace(-4, 0.5, 60), np.logspace(-2, 4, 120), 16)


if __name__ == "__main__":
    run_cases(iss, iss_at_800_frequencies, heat, cd_player, advection)
