"""Grid searches: what `memory` saves, and which order `smallest_adequate` picks.

Times are CPU times of one run on each side. The noise is synthetic.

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

ORDERS = [5, 10, 15, 20, 30, 40]
MOST_TIME = 2
N_SYSTEMS, LEAST_RIGHT = 50, 45
# A mode stands out if its Hankel value, over the largest, is this many times the relative noise.
NOISE, STANDING_OUT = 0.01, 3


def searched(data, orders, memory=None):
    start = time.process_time()
    search = GridSearchCV(lqoid.QuadBTEstimator(memory=memory), {"r": orders}, error_score="raise")
    results = search.fit(data).cv_results_
    return time.process_time() - start, [results[f"split{k}_test_score"] for k in range(5)]


def compare(data, orders):
    alone, _ = searched(data, orders[-1:])
    with tempfile.TemporaryDirectory() as folder:
        shared, scores = searched(data, orders, folder)
    plain, expected = searched(data, orders)
    print(
        f"  r = {orders[-1]} alone {alone:.1f} s; {orders} with memory {shared:.1f} s "
        f"({shared / alone:.2f}x), without {plain:.1f} s ({plain / alone:.2f}x); "
        f"scores differ by {np.abs(np.subtract(scores, expected)).max():.0e}",
        flush=True,
    )
    return shared / alone


def station(level):
    clean = lqoid.sample_frequency(space_station(), np.logspace(-1, 2, 400))
    if compare(add_noise(clean, level, random_state=0), ORDERS) > MOST_TIME:
        print("  target missed")


def memory():
    station(1e-2)


def memory_with_little_noise():
    station(1e-3)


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
        with tempfile.TemporaryDirectory() as folder:
            model = lqoid.QuadBTEstimator(memory=folder)
            search = GridSearchCV(model, {"r": range(1, 11)}, refit=smallest_adequate).fit(data)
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
    run_cases(memory, memory_with_little_noise, smallest_order)
