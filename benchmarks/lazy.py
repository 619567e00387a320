"""Fit 4 GB of samples from a file, in a process whose resident memory is measured. Linux only."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _common import space_station, timed

import lqoid


def fit(path):
    data = lqoid.read_data(path, chunks={})
    seconds, model = timed(lambda: lqoid.QuadBTEstimator(r=30).fit(data))
    # getrusage would count the parent's peak too.
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    error = lqoid.metrics.h2_error(space_station(), model)
    print(
        f"{Path(path).name}: {data.nbytes / 1e9:.1f} GB fitted in {seconds:.0f} s, "
        f"{peak / 1e9:.2f} GB resident, H2 error {error:.5f}"
    )


def main():
    system = space_station()
    for name, sample in (
        ("time", lambda: lqoid.sample_time(system, np.logspace(-1, 2, 800))),
        ("frequency", lambda: lqoid.sample_frequency(system, np.logspace(-1, 2, 11_300))),
    ):
        data = sample()
        for suffix in (".nc", ".zarr"):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / (name + suffix)
                if suffix == ".nc":
                    data.save(path)
                else:
                    data.chunk({data["h2"].dims[0]: "auto"}).to_zarr(path, consolidated=False)
                subprocess.run([sys.executable, __file__, path], check=True)
        del data


if __name__ == "__main__":
    fit(sys.argv[1]) if len(sys.argv) > 1 else main()
