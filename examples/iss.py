"""Identify the space-station benchmark from samples alone, beside intrusive balanced truncation.

Get iss.mat from github.com/SLICOT/Benchmark-ModelReduction. Give its path, or put it in the
folder named by LQOID_DATA.
"""

import argparse
import os
from pathlib import Path

import numpy as np

import lqoid
from lqoid.metrics import h2_error, output_error

TIMES = np.linspace(0, 5, 5001)


def paper_input(t):
    return 5 * (np.cos(5 * np.pi * t) + np.sin(12 * np.pi * t) * np.exp(-0.4 * t))


def read_arguments(description, nodes):
    """Return the paper's system, the number of nodes a side, and the order."""
    parser = argparse.ArgumentParser(description=description)
    default = Path(os.environ.get("LQOID_DATA", "."), "iss.mat")
    parser.add_argument("file", nargs="?", type=Path, default=default)
    parser.add_argument("--nodes", type=int, default=nodes, help=f"a side; {nodes} by default")
    parser.add_argument("-r", type=int, default=30, help="the order; 30 by default")
    arguments = parser.parse_args()
    if not arguments.file.is_file():
        parser.error(f"there is no file {arguments.file}. See --help for where to get it.")
    system = lqoid.datasets.load_benchmark(arguments.file, inputs=0, outputs=0, M="tridiagonal")
    return system, arguments.nodes, arguments.r


def main(system, n_nodes, r):
    models = {"intrusive balanced truncation": system.balanced_truncation(r)}
    for domain, data in (
        ("time", lqoid.sample_time(system, np.logspace(-1, 2, n_nodes))),
        ("frequency", lqoid.sample_frequency(system, np.logspace(-1, 2, 2 * n_nodes))),
    ):
        models[f"{domain}, paper's algorithm"] = (
            lqoid.QuadBTEstimator(r, refine=None).fit(data).rom_
        )
        models[f"{domain}, refined"] = lqoid.QuadBTEstimator(r).fit(data).rom_

    y = system.simulate(paper_input, TIMES)
    print(f"{system}, reduced to order {r} from {n_nodes} nodes a side\n")
    print(f"{'':32}{'H2 error':>12}{'relative output error':>24}")
    for name, model in models.items():
        error = output_error(y, model.simulate(paper_input, TIMES), relative=True)
        print(f"{name:32}{h2_error(system, model):12.4e}{error:24.4e}")


if __name__ == "__main__":
    main(*read_arguments(__doc__, nodes=200))
