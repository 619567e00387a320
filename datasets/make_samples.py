"""Write the synthetic sample files beside this script, or into the folder given as an argument."""

import sys
from pathlib import Path

import numpy as np

from lqoid import from_records, sample_frequency, sample_time
from lqoid.datasets import add_noise, make_random_system


def write_samples(folder: Path) -> None:
    system = make_random_system(4, random_state=0)
    system.save(folder / "true_model.nc")
    sample_frequency(system, np.logspace(-1, 1.5, 30)).save(folder / "frequency_kernels.nc")
    sample_time(system, 0.25 * np.arange(25)).save(folder / "time_kernels.nc")

    t = 0.1 * np.arange(1500)
    u = 0.5 * np.random.default_rng(0).standard_normal(len(t))
    clean = from_records(u, system.simulate(u, t), t)
    y = add_noise(clean, 0.01, kind="absolute", random_state=1)["y"]
    table = np.column_stack([t, u, y])
    np.savetxt(folder / "records.csv", table, "%.6g", ",", header="time,u,y", comments="")


if __name__ == "__main__":
    write_samples(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
