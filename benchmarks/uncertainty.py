"""How often the truth lies within 1.96 standard deviations, over draws of synthetic noise.

Each case has a system of order 4, which is fitted at that order and at order 2. The output is held
against the truth at 200 times under a random input. Coloured noise is an autoregression along each
axis, with a correlation of 0.8 between neighbours. All cases take about an hour.

Usage: python benchmarks/uncertainty.py [CASE ...] [--draws=200]
"""

import sys
import time

import numpy as np
from _common import run_cases
from scipy import linalg, signal
from sklearn.pipeline import make_pipeline

import lqoid

DRAWS = int(next((x[8:] for x in sys.argv if x.startswith("--draws=")), 200))
sys.argv = [x for x in sys.argv if not x.startswith("--draws=")]

FREQUENCIES, DAMPINGS = np.array([1.0, 2.6]), np.array([0.12, 0.06])
A = linalg.block_diag(
    *([[0, w], [-w, -2 * z * w]] for w, z in zip(FREQUENCIES, DAMPINGS, strict=True))
)
M = np.array([[1, 0.2, 0, 0.3], [0.2, 0.5, 0.1, 0], [0, 0.1, 0.8, 0], [0.3, 0, 0, 0.4]])
SYSTEM = lqoid.LQOSystem(A, [0, 1, 0, 1], [1, 0, 0.7, 0.2], M / 3)
T = 0.2 * np.arange(200)
U = np.random.default_rng(0).standard_normal(len(T))


def noisy(data, level, correlation, rng):
    """Add noise of `level` times the root mean square to each kernel, or to the output."""
    changed = {}
    for name in [name for name in ("h1", "h2", "y") if name in data]:
        clean = data[name]
        axes = [k for k, dim in enumerate(clean.dims) if dim.startswith(("t", "omega"))]
        shape = [n + 50 * (k in axes) for k, n in enumerate(clean.shape)]
        noise = rng.standard_normal(shape)
        if clean.dtype.kind == "c":
            noise = (noise + 1j * rng.standard_normal(shape)) / np.sqrt(2)
        for axis in axes:
            noise = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis)
        noise = noise[tuple(slice(-n, None) for n in clean.shape)]
        changed[name] = clean + level * float(np.sqrt(np.mean(abs(clean) ** 2))) * noise
    return data.assign(changed)


def coverage(data, truth, level, *steps):
    y = truth.simulate(U, T)
    for colour, correlation in (("white", 0.0), ("coloured", 0.8)):
        inside, sizes, times = [], [], np.zeros(2)
        for seed in range(DRAWS):
            start = time.process_time()
            pipeline = make_pipeline(*steps, lqoid.QuadBTEstimator(r=4))
            model = pipeline.fit(noisy(data, level, correlation, np.random.default_rng(seed)))[-1]
            fitted = time.process_time()
            predicted, std = model.predict(U, T, return_std=True)
            times += fitted - start, time.process_time() - fitted
            lower, wider = model.with_order(2).predict(U, T, return_std=True)
            modes = model.modes()
            nearest = modes.isel(
                mode=[abs(modes.frequency.values - w).argmin() for w in FREQUENCIES]
            )
            pairs = [
                ((predicted - y)[1:], std[1:]),  # at time 0 there may be neither error nor doubt
                ((lower - y)[1:], wider[1:]),
                (nearest.frequency - FREQUENCIES, nearest.frequency_std),
                (nearest.damping - DAMPINGS, nearest.damping_std),
            ]
            inside.append([np.mean(np.abs(error) <= 1.96 * bar) for error, bar in pairs])
            sizes.append([np.mean(x**2) for x in pairs[0]])
        output, low, frequency, damping = np.mean(inside, axis=0)
        error, bar = np.sqrt(np.mean(sizes, axis=0))
        print(
            f"  {colour}: output {output:.1%}, at order 2 {low:.1%}; frequencies {frequency:.1%}, "
            f"dampings {damping:.1%}; RMS deviation over RMS error {bar / error:.2f}; "
            "a fit {:.2f} s, the first deviation {:.2f} s".format(*times / DRAWS),
            flush=True,
        )


def frequency():
    coverage(lqoid.sample_frequency(SYSTEM, np.linspace(0.05, 4, 40)), SYSTEM, 0.05)


def impulse():
    coverage(lqoid.sample_time(SYSTEM, 0.5 * np.arange(50), False, sums=False), SYSTEM, 0.05)


def linear_frequency():
    linear = SYSTEM.replace(M=None)
    coverage(lqoid.sample_frequency(linear, np.linspace(0.02, 6, 300)), linear, 0.05)


def linear_impulse():
    linear, t = SYSTEM.replace(M=None), 0.1 * np.arange(400)
    coverage(lqoid.from_time_kernels(t, linear.h1(t)), linear, 0.05)


def factored():
    sensors = lqoid.LQOSystem(A, SYSTEM.B, np.random.default_rng(1).standard_normal((6, 4)))
    truth = lqoid.LQOSystem(A, SYSTEM.B, M=sensors.C.T @ sensors.C / 6)
    data = lqoid.sample_frequency(sensors, np.linspace(0.03, 6, 200))
    coverage(data, truth, 0.05, lqoid.QuadraticOutput())


def records():
    t = 0.2 * np.arange(1000)
    u = np.random.default_rng(1).standard_normal(len(t))
    data = lqoid.from_records(u, SYSTEM.simulate(u, t), t, hold="linear")
    coverage(data, SYSTEM, 0.1)


if __name__ == "__main__":
    run_cases(frequency, impulse, factored, records, linear_frequency, linear_impulse)
