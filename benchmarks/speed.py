"""Time and memory of fits, beside the paper's algorithm and pyMOR. The dense run needs 18 GB.

Both sides of a comparison get the same number of runs.

Usage: python benchmarks/speed.py [CASE ...]
"""

from functools import partial

import numpy as np
from _common import peak_bytes, run_cases, space_station, timed
from pymor.core.logger import set_log_levels
from pymor.reductors.era import RandomizedERAReductor
from pymor.reductors.loewner import LoewnerReductor
from scipy import linalg

import lqoid
from lqoid import LQOSystem, QuadBTEstimator
from lqoid.metrics import h2_error

R = 30
set_log_levels({"pymor": "ERROR"})


def algorithm_1(data):
    """Follow the paper, with plain NumPy and a dense SVD."""
    nodes, t = data["node_p"].values, data["t"].values
    rho = np.sqrt(np.convolve(np.diff(nodes), [0.5, 0.5]))
    sums, own = (np.searchsorted(t, x * (1 - 1e-12)) for x in (np.add.outer(nodes, nodes), nodes))

    def stack(first, second, columns, weights):
        rows = np.empty((len(nodes) + 1, *columns.shape))
        rows[0] = data[first].values[columns] * weights
        for k, row in enumerate(data[second].values):
            rows[k + 1] = rho[k] * weights * row[columns]
        return rows

    H = stack("h1", "h2", sums, np.outer(rho, rho)).reshape(-1, len(nodes))
    Z, values, Y = linalg.svd(H, full_matrices=False, overwrite_a=True, check_finite=False)
    Z, Y = Z[:, :R] / np.sqrt(values[:R]), Y[:R].T / np.sqrt(values[:R])
    del H
    A = Z.T @ stack("dh1", "dh2", sums, np.outer(rho, rho)).reshape(-1, len(nodes)) @ Y
    h = stack("h1", "h2", own, rho)
    return LQOSystem(A, Z.T @ h.ravel(), h[0] @ Y, Y.T @ h[1:] @ Y)


def time_domain():
    system = space_station()
    for n in (400, 800):
        sample = partial(lqoid.sample_time, system, np.logspace(-1, 2, n))
        seconds = timed(sample)[0]
        peak, data = peak_bytes(sample)
        print(f"N = {n}: sample_time {seconds:.1f} s, {peak / data.nbytes:.2f}x its result")
        fit = partial(QuadBTEstimator(r=R, refine=None).fit, data)
        ours, model = timed(fit)
        theirs, dense = timed(partial(algorithm_1, data))
        errors = h2_error(system, model), h2_error(system, dense)
        print(f"  fit {ours:.2f} s, dense {theirs:.1f} s: {theirs / ours:.0f}x faster")
        print(f"  H2 error {errors[0]:.8f}, apart by {abs(errors[0] / errors[1] - 1):.0e}")
        print(f"  {peak_bytes(fit)[0] / 1e9:.2f} GB beyond the data's {data.nbytes / 1e9:.2f} GB")
        print(f"  with_order {timed(partial(model.with_order, 20))[0]:.2f} s", end="")
        print(f", score {timed(partial(model.score, data))[0]:.2f} s", end="")
        print(f", default fit {timed(partial(QuadBTEstimator(r=R).fit, data))[0]:.2f} s")
        del data, fit


def frequency_domain():
    system, omega = space_station(), np.logspace(-1, 2, 1600)
    data = lqoid.sample_frequency(system, omega)
    ours, model = timed(lambda: QuadBTEstimator(r=R).fit(data), 3)
    theirs, _ = timed(lambda: LoewnerReductor(1j * omega, system.H1(1j * omega)).reduce(r=R), 3)
    ratio = h2_error(system, model) / h2_error(system, system.balanced_truncation(R))
    print(f"fit {ours:.2f} s, LoewnerReductor {theirs:.2f} s: {theirs / ours:.1f}x faster")
    print(f"H2 error {ratio:.4f}x that of intrusive balanced truncation")


def impulse_response():
    system, dt = space_station().replace(M=None), 0.02
    t = dt * np.arange(40_000)
    h = system.h1(t)
    ours, model = timed(lambda: QuadBTEstimator(r=R).fit(lqoid.from_time_kernels(t, h)), 3)
    theirs, peer = timed(lambda: RandomizedERAReductor(h, dt, force_stability=False).reduce(r=R), 3)
    A, B, C = peer.to_matrices()[:3]
    results = (model.rom_, LQOSystem(linalg.logm(A).real / dt, B, C))
    errors = [np.linalg.norm(result.h1(t) - h) / np.linalg.norm(h) for result in results]
    print(f"fit {ours:.2f} s, RandomizedERAReductor {theirs:.2f} s: {theirs / ours:.1f}x faster")
    print(f"relative error of the impulse response {errors[0]:.3e}, beside {errors[1]:.3e}")


def scaling():
    system = space_station()
    linear = system.replace(M=None)
    for name, sample, sizes in (
        ("time table", lambda n: lqoid.sample_time(system, np.logspace(-1, 2, n)), (371, 800)),
        (
            "frequencies",
            lambda n: lqoid.sample_frequency(system, np.logspace(-1, 2, n)),
            (1600, 5060),
        ),
        (
            "impulse response",
            lambda n: lqoid.sample_time(linear, np.linspace(0, 800, n), False, sums=False),
            (40_000, 400_000),
        ),
    ):
        rows = []
        for size in sizes:
            data = sample(size)
            fit = partial(QuadBTEstimator(r=R).fit, data)
            rows.append((data.nbytes, timed(fit, 2)[0], peak_bytes(fit)[0]))
        growth = np.divide(rows[1], rows[0])
        print("{}: {:.1f}x the data, {:.1f}x the time, {:.1f}x the memory".format(name, *growth))


if __name__ == "__main__":
    run_cases(time_domain, frequency_domain, impulse_response, scaling)
