"""A million steps of a 30-state model, beside python-control on the linear part alone.

Usage: python benchmarks/predict.py [STEPS]
"""

import sys
import time
import tracemalloc

import control
import numpy as np

from lqoid import QuadBTEstimator, sample_frequency
from lqoid.datasets import make_modal_structure
from lqoid.exchange import to_control


def cpu_seconds(work):
    """Return the least CPU time of three runs, and the result."""
    times = []
    for _ in range(3):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def working_megabytes(work):
    """Return the peak of the memory that `work` allocates, less its result."""
    tracemalloc.start()
    result = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - result.nbytes) / 1e6


def main(steps):
    data = sample_frequency(make_modal_structure(15), np.logspace(-1, 2, 200))
    estimator = QuadBTEstimator(r=30).fit(data)
    model = estimator.rom_
    rng = np.random.default_rng(0)
    t, u = 0.01 * np.arange(steps), rng.standard_normal(steps)

    theirs, response = cpu_seconds(lambda: control.forced_response(to_control(model), t, u))
    ours, y = cpu_seconds(lambda: estimator.predict(u, t))
    x = response.states
    expected = response.outputs + np.einsum("it,it->t", model.M[0] @ x, x) + model.offset
    difference = np.abs(y - expected).max() / np.abs(expected).max()
    print(f"{steps:,} steps, {model.n_states} states")
    print(f"control.forced_response, linear part  {theirs:6.2f} s")
    print(f"predict, whole model                  {ours:6.2f} s")
    print(f"speed-up {theirs / ours:.0f}x (target 15x), difference {difference:.0e} (target 1e-8)")

    for count in (steps // 10, steps):
        size = working_megabytes(lambda count=count: estimator.predict(u[:count], t[:count]))
        print(f"working memory for {count:,} steps: {size:.1f} MB")

    uneven = np.cumsum(rng.uniform(0.005, 0.015, steps))
    seconds, _ = cpu_seconds(lambda: estimator.predict(u, uneven))
    print(f"predict on an uneven grid             {seconds:6.2f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
