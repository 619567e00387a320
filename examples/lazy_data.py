"""Fit kernels that stay on disk: dask reads them a chunk at a time.

The data are synthetic, and the file is temporary. Usage: python examples/lazy_data.py [NODES]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import lqoid
from lqoid.datasets import make_random_system


def main(n_nodes=200):
    system = make_random_system(8)
    with tempfile.TemporaryDirectory() as folder:
        # This stands for the large file that a solver or an instrument wrote.
        path = Path(folder, "kernels.nc")
        lqoid.sample_time(system, np.logspace(-2, 2, n_nodes)).chunk(t2=2000).save(path)

        with lqoid.read_data(path, chunks={"t2": 2000}) as data:
            print(
                f"{data.nbytes / 1e6:.0f} MB on disk; h2 is in {data['h2'].data.npartitions} chunks"
            )
            model = lqoid.QuadBTEstimator(r=8).fit(data)
            print(f"R-squared: {model.score(data):.6f}")

    print(model.rom_)
    print(f"relative H2 error: {lqoid.metrics.h2_error(system, model, relative=True):.1e}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
