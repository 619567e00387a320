"""Accuracy on published models, beside balanced truncation, and on a measured resonance.

Usage: python benchmarks/accuracy.py [CASE ...]
"""

from functools import partial

import numpy as np
from _common import outside_file, run_cases, space_station, timed

import lqoid
from lqoid import QuadBTEstimator
from lqoid.datasets import add_noise, load_benchmark
from lqoid.metrics import h2_error


def over_intrusive(system, model):
    return h2_error(system, model) / h2_error(system, system.balanced_truncation(model.r))


def paper():
    system = space_station()
    for n in (100, 200, 400, 800):
        model = QuadBTEstimator(r=30, refine=None)
        in_time = h2_error(system, model.fit(lqoid.sample_time(system, np.logspace(-1, 2, n))))
        model.fit(lqoid.sample_frequency(system, np.logspace(-1, 2, 2 * n)))
        print(f"N = {n}: time {in_time:.7g}, frequency {h2_error(system, model):.7g}")
    print(f"intrusive: {h2_error(system, system.balanced_truncation(30)):.7g}")


def few_nodes():
    system = space_station()
    for name, data in (
        ("time, 150", lqoid.sample_time(system, np.logspace(-1, 2, 150))),
        ("frequency, 150", lqoid.sample_frequency(system, np.logspace(-1, 2, 300))),
        ("uniform, 3000", lqoid.sample_time(system, 0.04 * np.arange(3000), False, sums=False)),
    ):
        model = QuadBTEstimator(r=30).fit(data)
        values = model.hankel_singular_values_[:30] / system.hankel_singular_values()[:30]
        print(
            f"{name}: {over_intrusive(system, model):.4f}x, "
            f"Hankel values within {abs(values - 1).max():.1e}"
        )


def published_models():
    system = load_benchmark(outside_file("AdvecDiff_n300.mat"))
    data = lqoid.sample_frequency(system, np.logspace(-2, 4, 300))
    for r in (8, 16):
        model = QuadBTEstimator(r=r, refine="h2").fit(data)
        print(f"AdvecDiff_n300.mat, r = {r}: {over_intrusive(system, model):.3f}x")
    for name, band in (("heat-cont.mat", (-2, 4)), ("CDplayer.mat", (0, 5))):
        system = load_benchmark(outside_file(name), M="tridiagonal")
        model = QuadBTEstimator(r=120).fit(lqoid.sample_frequency(system, np.logspace(*band, 300)))
        rows = []
        for r in range(1, model.r_ + 1):
            intrusive = h2_error(system, system.balanced_truncation(r), relative=True)
            rows.append((r, intrusive, h2_error(system, model.with_order(r), relative=True)))
        for floor in (1e-8, 1e-9, 1e-10):
            kept = [(ours / intrusive, r) for r, intrusive, ours in rows if intrusive > floor]
            print(f"{name}, {len(kept)} orders with an error above {floor:g}:", end=" ")
            print("at worst {:.3f}x, at r = {}".format(*max(kept)))


def noise():
    system = space_station()
    for name, clean, n_seeds in (
        ("frequency", lqoid.sample_frequency(system, np.logspace(-1, 2, 800)), 10),
        ("time", lqoid.sample_time(system, np.logspace(-1, 2, 150)), 3),
    ):
        for level, r in ((1e-2, 10), (1e-3, 30)):
            errors, times = [], []
            for seed in range(n_seeds):
                data = add_noise(clean, level, random_state=seed)
                seconds, model = timed(partial(QuadBTEstimator(r=r).fit, data))
                errors.append(h2_error(system, model, relative=True))
                times.append(seconds)
            print(
                f"{name}, {level:.1%} noise, r = {r}: median {np.median(errors):.2e}, "
                f"worst {max(errors):.2e}, slowest fit {max(times):.1f} s"
            )


def vibration():
    data = lqoid.read_data(outside_file("vibration_case1.mat"))
    omega, model = data["omega"].values, QuadBTEstimator(r=2).fit(data)
    peaks = [
        omega[np.abs(h).argmax()] / (2 * np.pi)
        for h in (model.rom_.H1(1j * omega), data["h1"].values)
    ]
    print("vibration_case1.mat, r = 2: peak at {:.2f} Hz, measured {:.2f} Hz".format(*peaks))


if __name__ == "__main__":
    run_cases(paper, few_nodes, published_models, noise, vibration)
