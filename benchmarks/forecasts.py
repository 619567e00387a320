"""Forecasts of measured plants, the cost of an observer, and C in single precision.

Usage: python benchmarks/forecasts.py [plants] [calibration] [observer] [single_precision]
The last needs a C compiler, `cc`.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from _common import outside_file, run_cases
from discrete import cpu_seconds
from scipy import io, signal

import lqoid
from lqoid import LQOSystem
from lqoid.datasets import make_random_system

# The first column of the inputs, and the numbers of inputs and outputs.
PLANTS = {"evaporator": (0, 3, 3), "CD_player_arm": (0, 2, 2), "exchanger": (1, 1, 1)}


def arx_forecast(u, y, n, horizon):
    """Regress each output on the inputs and the outputs `horizon` earlier; AIC picks the lags."""

    def fitted(lags):
        shifted = [np.roll(u, k, 0) for k in range(horizon + lags)]
        shifted += [np.roll(y, k, 0) for k in range(horizon, horizon + lags)]
        X = np.column_stack([np.ones(len(u)), *shifted])
        ahead = X @ np.linalg.lstsq(X[40:n], y[40:n], rcond=None)[0]
        return np.log((ahead - y)[40:n].var(0)).mean() + 2 * X.shape[1] / (n - 40), ahead

    return min(map(fitted, (1, 2, 3, 4, 6, 8, 12, 20)), key=lambda each: each[0])[1]


def error(predicted, y, n):
    errors = (np.reshape(np.asarray(predicted), y.shape) - y)[n:]
    return np.mean(np.sqrt(np.mean(errors**2, axis=0)) / y[n:].std(axis=0))


def plants():
    """Fit the first 60% of each record, and score on the rest."""
    for name, (first, m, p) in PLANTS.items():
        table = io.loadmat(outside_file(f"{name}_dat.mat"))[f"{name}_dat"].astype(float)[:, first:]
        u, y, n = table[:, :m], table[:, m : m + p], int(0.6 * len(table))
        records = lqoid.from_records(u, y, dt=1)
        model = lqoid.QuadBTEstimator().fit(lqoid.from_records(u[:n], y[:n], dt=1))
        print(f"{name}: simulation {error(model.predict(records, x0='steady'), y, n):.1%}")
        for horizon in (1, 10):
            ours = error(model.forecast(records, horizon), y, n)
            theirs = error(arx_forecast(u, y, n, horizon), y, n)
            print(f"  {horizon:2} ahead {ours:.1%}, ARX {theirs:.1%}: {ours / theirs:.2f}x")


def calibration():
    """Synthetic plants under coloured noise. The new record starts mid-run, and lacks 5% of y."""
    found = []
    for seed in range(500, 520):
        rng, t = np.random.default_rng(seed), 0.3 * np.arange(3000)
        u, e = rng.standard_normal((2, 3000))
        y = make_random_system(2 + seed % 3, random_state=seed).simulate(u, t)
        colour, e = ([1, rng.uniform(-0.6, 0.6)], [1, -rng.uniform(0.5, 0.98)]), 0.02 * y.std() * e
        y = y + signal.lfilter(*colour, e)
        model = lqoid.QuadBTEstimator().fit(lqoid.from_records(u[:1500], y[:1500], t[:1500]))
        seen = np.where(rng.random(3000) < 0.05, np.nan, y)
        for horizon in (1, 10):
            records = lqoid.from_records(u[1500:], seen[1500:], t[1500:])
            ahead, std = (x.values[20:] for x in model.forecast(records, horizon, True))
            least = signal.lfilter(signal.lfilter(*colour, np.eye(horizon)[0]), 1, e)[1520:]
            errors = ahead - y[1520:]
            found.append([errors.std() / least.std(), np.mean(np.abs(errors) < 1.96 * std)])
    for horizon, (ratios, covered) in zip(
        (1, 10), np.reshape(found, (-1, 2, 2)).transpose(1, 2, 0), strict=True
    ):
        print(
            f"{horizon:2} ahead: {np.median(ratios):.2f}x the least error without gaps, at worst "
            f"{ratios.max():.2f}x; 95% bands: {covered.mean():.1%}, at worst {covered.min():.1%}"
        )


def observer():
    print("states, inputs, outputs, lags: step and update over a plain step (target 2)")
    for n, m, p, lags in [
        (2, 1, 1, 4),
        (10, 1, 1, 32),
        (8, 3, 3, 5),
        (28, 3, 3, 32),
        (20, 2, 28, 9),
    ]:
        noise = lqoid.NoiseModel(0.1, np.tile(np.eye(p) / (2 * lags), (lags, 1, 1)), np.eye(p))
        system, rng = make_random_system(n, m, p).replace(M=None), np.random.default_rng(0)
        u, y = (rng.standard_normal((10_000, k)).squeeze() for k in (m, p))

        def plain(stream=system.discretize(0.1).stream(), u=u):  # noqa: B008
            for row in u:
                stream.step(row)

        def observed(stream=system.replace(noise=noise).predictor().stream(), u=u, y=y):  # noqa: B008
            for row, seen in zip(u, y, strict=True):
                stream.step(row)
                stream.update(seen)

        with_update, without = cpu_seconds(observed, plain)
        print(f"{n:3} {m} {p:2} {lags:2} {with_update / without:.2f}x")


def run_in_c(discrete, u):
    loop = """void run(long n, const float *u, float *y) {
        static p_state s; p_init(&s); for (long k = 0; k < n; k++) p_step(&s, u + k, y + k); }"""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "p.c").write_text(discrete.to_c("p", "float") + loop)
        command = ["cc", "-std=c99", "-O2", "-shared", "-fPIC", "p.c", "-o", "p.so"]
        subprocess.run(command, cwd=folder, check=True)
        y = np.empty_like(u)
        ctypes.CDLL(f"{folder}/p.so").run(ctypes.c_long(len(u)), u.ctypes, y.ctypes)
    return y


def single_precision():
    """The largest error in a million steps, over the largest output."""
    steps = np.arange(1_000_000)
    for name, (system, u) in {
        "lag of 300,000 samples, step": (LQOSystem(-1 / 3e5, 1 / 3e5, 1, 1), 0.7 + 0 * steps),
        "resonance of 63,000 samples, Q 50": (resonator(1e-4, 0.01), np.sin(1e-4 * steps)),
        "resonance of 6 samples, Q 500,000": (resonator(1, 1e-6), np.sin(steps)),
    }.items():
        discrete, u = system.discretize(1, "zero"), u.astype(np.float32)
        exact = discrete.simulate(u)
        print(f"{name}: {np.abs(run_in_c(discrete, u) - exact).max() / np.abs(exact).max():.1e}")


def resonator(omega, damping):
    return LQOSystem([[0, 1], [-(omega**2), -2 * damping * omega]], [0, omega**2], [1, 0])


if __name__ == "__main__":
    run_cases(plants, calibration, observer, single_precision)
