"""Fits to input/output records at default settings, beside published figures.

The measured sets are looked for in the folder named by LQOID_DATA; both are to be had from
nonlinearbenchmark.org. Published figures: Champneys et al. 2024, arXiv:2405.10779.

Usage: python benchmarks/records.py
"""

import os
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy import optimize, signal
from sklearn.pipeline import make_pipeline

import lqoid
from lqoid.datasets import make_random_system

PUBLISHED = ("linear state space", "polynomial NARX", "GP-NARX", "best listed")


def fit(records, r):
    """Return the fitted pipeline, and the CPU seconds that the fit took."""
    start = time.process_time()
    model = make_pipeline(lqoid.KernelEstimator(), lqoid.QuadBTEstimator(r=r)).fit(records)
    return model, time.process_time() - start


def rms(values):
    return float(np.sqrt(np.mean(np.asarray(values) ** 2)))


def report(name, error, seconds, target, published):
    print(f"{name}: test RMSE {error:.3g} (target {target}), fitted in {seconds:.1f} s")
    print("  published:", ", ".join(map("{} {}".format, PUBLISHED, published)))


def drives(path):
    cases = [
        ("u11", "z11", 0.096, (0.224, 0.100, 0.102, 0.096)),
        ("u12", "z12", 0.105, (0.384, 0.141, 0.090, 0.074)),
    ]
    for u, y, target, published in cases:
        records = lqoid.read_data(path, u=u, y=y, fs=50)
        model, seconds = fit(records.isel(time=slice(400)), r=4)
        error = rms((model.predict(records) - records["y"])[410:])
        report(f"Coupled drives {u}, r = 4", error, seconds, target, published)
    print("  Those restart the model at sample 400. Ours runs from sample 0, which is easier.")


def wiener_hammerstein(path):
    records = lqoid.read_data(path, u="uBenchMark", y="yBenchMark", fs=51200)
    model, seconds = fit(records.isel(time=slice(5200, 105200)), r=10)
    test = records.isel(time=slice(105200, 184000))
    error = 1000 * rms((model.predict(test) - test["y"])[50:])
    report("Wiener-Hammerstein in mV, r = 10", error, seconds, 23.1, (43.4, 27.3, 23.1, 0.24))


def wiener():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((2, 20_000))
    z = signal.lfilter(*signal.cheby1(3, 1, 0.2), u, axis=1)
    y = z + 0.8 * z**2
    noisy = y[0] + 0.1 * y[0].std() * rng.standard_normal(y.shape[1])
    model, seconds = fit(lqoid.from_records(u[0], noisy, dt=1), r=4)
    error = rms(model.predict(lqoid.from_records(u[1], y[1], dt=1)) - y[1]) / y[1].std()
    print(f"Synthetic Wiener system at 20 dB: error {error:.2%} (target 2%), in {seconds:.1f} s")


def linear():
    rng, (b, a) = np.random.default_rng(0), signal.cheby1(4, 1, 0.2)
    u = rng.standard_normal((2, 5000))
    y = signal.lfilter(b, a, u, axis=1)
    noisy = y[0] + 0.1 * y[0].std() * rng.standard_normal(y.shape[1])
    model, _ = fit(lqoid.from_records(u[0], noisy, dt=1), r=4)
    error = rms(model.predict(lqoid.from_records(u[1], y[1], dt=1)) - y[1]) / y[1].std()

    def output(parameters, inputs):
        return signal.lfilter(parameters[:5], np.r_[1, parameters[5:9]], inputs) + parameters[9]

    best = optimize.least_squares(lambda x: output(x, u[0]) - noisy, np.r_[b, a[1:], 0]).x
    print(
        f"Synthetic linear system at 20 dB: largest |M| {np.abs(model[-1].rom_.M).max():.1g}, "
        f"error {error:.2%}; linear least squares from the true system "
        f"{rms(output(best, u[1]) - y[1]) / y[1].std():.2%}"
    )


def growth():
    system, rng, costs = make_random_system(4), np.random.default_rng(0), []
    for steps in (100_000, 400_000):
        t, u = 0.2 * np.arange(steps), rng.standard_normal(steps)
        records = lqoid.from_records(
            u, system.simulate(u, t) + 0.05 * rng.standard_normal(steps), t
        )
        tracemalloc.start()
        costs.append((fit(records, r=4)[1], tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    seconds, memory = np.divide(costs[1], costs[0])
    print(f"Four times the samples: {seconds:.1f} times the time, {memory:.1f} times the memory")


def main():
    folder = Path(os.environ.get("LQOID_DATA", "."))
    for name, benchmark in [
        ("DATAUNIF.csv", drives),
        ("WienerHammerBenchmark.csv", wiener_hammerstein),
    ]:
        if (folder / name).is_file():
            benchmark(folder / name)
        else:
            print(f"Skipped: put {name} in the folder named by LQOID_DATA.")
    wiener()
    linear()
    growth()


if __name__ == "__main__":
    main()
