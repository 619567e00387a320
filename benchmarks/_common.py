"""What the benchmarks share."""

import os
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import lqoid

warnings.simplefilter("ignore", lqoid.LQOWarning)


def outside_file(name):
    path = Path(os.environ.get("LQOID_DATA", ".")) / name
    if not path.is_file():
        sys.exit(
            f"Put {name} in the folder named by LQOID_DATA; docs/benchmarks.md says where from."
        )
    return path


def space_station():
    """Return the paper's system: the first input and output of iss.mat, with a tridiagonal M."""
    path = outside_file("iss.mat")
    return lqoid.datasets.load_benchmark(path, inputs=[0], outputs=[0], M="tridiagonal")


def timed(work, repeat=1):
    """Return the least wall time of some runs, and the result."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_bytes(work):
    """Return the peak of the memory that `work` allocates, and the result."""
    tracemalloc.start()
    result = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


def run_cases(*cases):
    """Run the cases named on the command line, or all."""
    for case in cases:
        if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"-- {case.__name__}", flush=True)
            case()
