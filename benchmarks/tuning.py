"""Searches: what sharing each fold's work saves, and which order is chosen.

Times are CPU times, all of one run. The noise is synthetic.

Usage: python benchmarks/tuning.py [CASE ...]
"""

import tempfile
import time

import numpy as np
from _common import run_cases, space_station
from sklearn.model_selection import GridSearchCV

import lqoid
from lqoid.datasets import add_noise, make_random_system
from lqoid.metrics import smallest_adequate

MOST_TIME = 0.5
N_SYSTEMS, LEAST_RIGHT = 50, 45
# A mode stands out if its Hankel value, over the largest, is this many times the relative noise.
NOISE, STANDING_OUT = 0.01, 3


def timed(search, data):
    start = time.process_time()
    search.fit(data)
    return time.process_time() - start


def compare(data, **grid):
    """Time `QuadBTEstimatorCV`, and a stock search with `memory`, against a plain stock search."""
    own = lqoid.QuadBTEstimatorCV(**grid)
    with tempfile.TemporaryDirectory() as folder:
        cached, stock = (
            GridSearchCV(lqoid.QuadBTEstimator(memory=memory), grid, refit=smallest_adequate)
            for memory in (folder, None)
        )
        ours, with_memory, plain = (timed(search, data) for search in (own, cached, stock))
    gap = np.abs(own.cv_results_["mean_test_score"] - stock.cv_results_["mean_test_score"]).max()
    print(
        f"  stock {plain:.1f} s, with memory {with_memory / plain:.2f}x, QuadBTEstimatorCV "
        f"{ours / plain:.2f}x; chosen {stock.best_params_} and {own.best_params_}; "
        f"mean scores differ by {gap:.0e}",
        flush=True,
    )
    if ours > MOST_TIME * plain:
        print("  target missed")


def table():
    clean = lqoid.sample_frequency(make_random_system(6), np.logspace(-1.5, 1.5, 60))
    compare(add_noise(clean, NOISE, random_state=0), r=[2, 4, 6, 8], n_nodes=[10, 20])


def station():
    clean = lqoid.sample_frequency(space_station(), np.logspace(-1, 2, 400))
    compare(add_noise(clean, NOISE, random_state=0), r=[5, 10, 15, 20, 30, 40])


def power():
    omega, rng = np.logspace(-1.5, 1.5, 200), np.random.default_rng(0)
    clean = np.abs(make_random_system(6).H1(1j * omega).ravel()) ** 2
    compare(lqoid.from_power(omega, clean * rng.normal(1, NOISE, 200)), r=[2, 4, 6, 8])


def records():
    t, (u, noise) = 0.2 * np.arange(1000), np.random.default_rng(0).standard_normal((2, 1000))
    y = make_random_system(6).simulate(u, t)
    compare(lqoid.from_records(u, y + NOISE * y.std() * noise, t), r=[2, 4, 6, 8])


def clear_systems():
    """Yield random systems of orders 2 to 8 whose modes all stand out, with their seeds."""
    for seed in range(10**6):
        system = make_random_system(2 + seed % 7, random_state=seed)
        values = system.hankel_singular_values()
        if values[-1] > STANDING_OUT * NOISE * values[0]:
            yield seed, system


def smallest_order():
    omega, errors = np.logspace(-2, 2, 60), []
    for _, (seed, system) in zip(range(N_SYSTEMS), clear_systems(), strict=False):
        data = add_noise(lqoid.sample_frequency(system, omega), NOISE, random_state=seed)
        search = lqoid.QuadBTEstimatorCV(r=range(1, 11)).fit(data)
        best = 1 + np.argmax(search.cv_results_["mean_test_score"])
        errors.append(np.subtract([search.best_params_["r"], best], system.n_states))
    for name, error in zip(("smallest_adequate", "best score"), np.transpose(errors), strict=True):
        print(
            f"  {name}: the true order in {np.sum(error == 0)} of {N_SYSTEMS}, "
            f"lower in {np.sum(error < 0)}, higher in {np.sum(error > 0)}"
        )
    if sum(error[0] == 0 for error in errors) < LEAST_RIGHT:
        print("  target missed")


if __name__ == "__main__":
    run_cases(table, station, power, records, smallest_order)
