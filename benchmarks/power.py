"""Fits to a power without its phase: measured files, time, and the coverage of the error bars.

Measured sets train on their even lines, and the error is the relative 2-norm of the RMS curve on
the odd ones. Times are CPU times in one process, the least of three runs.

Usage: python benchmarks/power.py [CASE ...]
"""

import time

import numpy as np
from _common import outside_file, run_cases
from responses import mirror_response, relative
from scipy import signal

import lqoid

DRAWS = 100


def cpu(work, repeat=3):
    times = []
    for _ in range(repeat):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def fit_power(f, power, r=None):
    return lqoid.QuadBTEstimator(r=r).fit(lqoid.from_power(f, power, units="Hz"))


def fit_response(f, h, r=None):
    h = h.reshape(len(f), -1, 1)
    return lqoid.QuadBTEstimator(r=r).fit(lqoid.from_transfer_functions(f, h, units="Hz"))


def rms_curve(model, f):
    return np.sqrt(2 * model.rom_.mean_under_sine(2 * np.pi * f))


def on_odd_lines(f, power, h, r):
    seconds, model = cpu(lambda: fit_power(f[::2], power[::2], r))
    error = relative(rms_curve(model, f[1::2]), power[1::2] ** 0.5)
    codes = sorted({message.rpartition(" ")[2] for message in model.warnings_})
    print(f"  r = {r}: {model.r_} states, error {error:.2%}, {seconds:.2f} s", *codes)
    if h is not None:
        took, other = cpu(lambda: fit_response(f[::2], h[::2], r))
        gains = np.sqrt(np.mean(np.abs(other.rom_.H1(2j * np.pi * f[1::2])) ** 2, axis=(1, 2)))
        error = relative(gains, power[1::2] ** 0.5)
        print(
            f"    with its phase: {other.r_} states, error {error:.2%}; time {seconds / took:.1f}x"
        )
        if r == 2:
            ratio = abs(model.rom_.poles[0] / other.rom_.poles[0])
            print(f"    the resonances differ by {ratio - 1:.3%}")


def mirror():
    f, h = mirror_response()
    on_odd_lines(f, np.mean(np.abs(h[:, :, 0]) ** 2, axis=1), h[:, :, 0], None)


def vibration():
    """Its peak is narrower than the lines, so the error depends on which of them train."""
    data = lqoid.read_data(outside_file("vibration_case1.mat"))
    f, h = data["omega"].values / (2 * np.pi), data["h1"].values.ravel()
    for first in (1, 0):
        print(f"  from {f[first]:.3g} Hz")
        on_odd_lines(f[first:], np.abs(h[first:]) ** 2, h[first:], 2)


def ring():
    data = lqoid.read_data(outside_file("ring_scan.csv"), power={"db": 1})
    for r in (10, None):
        on_odd_lines(data["omega"].values / (2 * np.pi), data["power"].values, None, r)


def resonances(f, centres, damping):
    s, w = 1j * f[:, None], np.asarray(centres)
    return 2 * damping * w * s / (s * s + 2 * damping * w * s + w * w)


def swept(rng):
    """The mean square of 20 sensors, with 1% noise on its root."""
    f, centres = np.linspace(5, 200, 500), [20, 48, 75, 120, 170]
    true = np.mean(np.abs(resonances(f, centres, 0.02) @ rng.standard_normal((5, 20))) ** 2, axis=1)
    return f, true * (1 + 0.01 * rng.standard_normal(500)) ** 2, true, centres, 0.02


def three_modes(f):
    return np.abs(resonances(f, [40, 110, 170], 0.04) @ [1, -0.7, 0.5]) ** 2


def additive(rng):
    """Noise of 1% of the peak on the power, and a floor of 3%."""
    true = three_modes(f := np.linspace(1, 250, 500)) + 0.03
    return f, true + 0.01 * rng.standard_normal(500), true, [40, 110, 170], 0.04


def periodogram(rng):
    """A spectrum without any averaging."""
    true = three_modes(f := np.linspace(1, 250, 2000))
    return f, true * rng.exponential(size=2000), true, [40, 110, 170], 0.04


def welch(rng):
    """Welch's spectrum of a 30 s record, with Hann windows of 2 s."""
    gains = three_modes(np.fft.rfftfreq(30 * 512, 1 / 512)) ** 0.5
    record = np.fft.irfft(np.fft.rfft(rng.standard_normal(30 * 512)) * gains)
    f, density = (x[4:-1] for x in signal.welch(record, 512, nperseg=1024))
    return f, 256 * density, three_modes(f), [40, 110, 170], 0.04


def notch(rng):
    """A notch with a Q of 50,000 at 6 GHz."""
    f = 6e9 * (1 + np.linspace(-1e-4, 1e-4, 400))
    true = np.abs(1 - 0.7 * resonances(f, [6e9], 1e-5)[:, 0]) ** 2
    return f, true + 0.005 * rng.standard_normal(400), true, [6e9], 1e-5


def coverage():
    """Count how often the truth lies within 1.96 standard deviations."""
    for case in (swept, additive, periodogram, welch, notch):
        inside, errors, stated, is_right = [], [], [], []
        for seed in range(1000, 1000 + DRAWS):
            f, power, true, centres, damping = case(np.random.default_rng(seed))
            modes = (model := fit_power(f, power)).modes("Hz")
            errors.append(relative(rms_curve(model, f), true**0.5))
            stated.append(model.expected_error_)
            is_right.append(model.factor_.n_states == 2 * len(centres))
            modes = modes.isel(mode=[abs(modes.frequency.values - x).argmin() for x in centres])
            truths = ("frequency", centres), ("damping", damping)
            inside.append([abs(modes[x].values - y) < 1.96 * modes[f"{x}_std"] for x, y in truths])
        frequencies, dampings = np.mean(inside, axis=(0, 2))
        print(
            f"  {case.__name__}: true order {np.mean(is_right):.0%}, error {np.mean(errors):.2%}, "
            f"expected {np.mean(stated):.2%}, frequencies {frequencies:.1%}, "
            f"dampings {dampings:.1%}"
        )


def speed():
    """Synthetic responses of 1% damping, with and without their phase."""
    rng = np.random.default_rng(0)
    sizes = (5, 1, 500), (25, 1, 3000), (5, 6, 500), (5, 30, 500)
    for n_modes, n_outputs, n_lines, noise in [*((*x, 0.01) for x in sizes), (5, 1, 500, 0)]:
        f, centres = np.linspace(5, 200, n_lines), np.linspace(30, 190, n_modes)
        h = resonances(f, centres, 0.01) @ rng.standard_normal((n_modes, n_outputs))
        h = h * (1 + noise * rng.standard_normal((*h.shape, 2)) @ [1, 1j])
        seconds, model = cpu(lambda f=f, h=h: fit_power(f, np.abs(h) ** 2))
        took = cpu(lambda f=f, h=h: fit_response(f, h))[0]
        print(
            f"  {n_modes} modes, {n_outputs} outputs, {n_lines} lines, noise {noise}: "
            f"{model.r_} states, {seconds:.2f} s, {seconds / took:.1f}x"
        )


if __name__ == "__main__":
    run_cases(mirror, vibration, ring, speed, coverage)
