"""Long records from text, against pandas.read_csv: CPU time and resident memory. Linux only.

Each reader runs in processes of its own, as often as the other. The data are synthetic.
"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from _common import run_cases

import lqoid

RUNS = 3
MOST_TIME, MOST_MEMORY = 2.5, 2
PANDAS_OPTIONS = {
    "decimal_comma": {"sep": ";", "decimal": ","},
    "blanks": {"sep": r"\s+"},
    "time_stamps": {"parse_dates": ["time"]},
}


def resident(field):
    return 1024 * int(Path("/proc/self/status").read_text().split(field)[1].split()[0])


def measure(reader, path):
    """Print the CPU seconds of one reading, and the bytes that it adds at its peak."""
    options = PANDAS_OPTIONS.get(Path(path).stem, {})
    read = partial(pd.read_csv, **options) if reader == "pandas" else lqoid.read_data
    # A few lines first, so that neither pays for imports: xarray loads dask on first use.
    head = Path(path).with_suffix(".txt")
    with open(path) as file:
        head.write_text("".join(islice(file, 5)))
    read(head)
    before, start = resident("VmRSS:"), time.process_time()
    read(path)
    print(time.process_time() - start, resident("VmHWM:") - before)


def compare(name, row, n_rows=5_000_000, rate=1e5, header="time,u,y", edit=str):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"{name}.csv"
        with path.open("w") as file:
            file.write(edit(header + "\n"))
            for start in range(0, n_rows, 100_000):
                t = np.arange(start, start + 100_000) / rate
                u, y = np.random.default_rng(start).normal(size=(2, len(t))).tolist()
                file.write(edit("".join(map(row, t.tolist(), u, y))))
        costs = {"lqoid": [], "pandas": []}
        for reader in list(costs) * RUNS:
            command = [sys.executable, __file__, "--measure", reader, path]
            output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
            costs[reader].append(list(map(float, output.split())))
        size = path.stat().st_size
    ours, theirs = (np.min(runs, axis=0) for runs in costs.values())
    slower, larger = ours / theirs
    print(
        f"{n_rows:,} rows, {size / 1e6:.0f} MB: {ours[0]:.1f} s against {theirs[0]:.1f} s "
        f"({slower:.1f}x), {ours[1] / 1e6:.0f} MB against {theirs[1] / 1e6:.0f} MB ({larger:.1f}x)"
        + ("" if slower <= MOST_TIME and larger <= MOST_MEMORY else ": target missed")
    )


SIX_DECIMALS = "{:.6f},{:.6f},{:.6f}\n".format


def six_decimals():
    compare("six_decimals", SIX_DECIMALS)


def ten_million():
    compare("ten_million", SIX_DECIMALS, 10_000_000)


def all_digits():
    compare("all_digits", "{!r},{!r},{!r}\n".format)


def rounded_times():
    compare("rounded_times", "{:.7e},{:.5e},{:.5e}\n".format, rate=51_200)


def decimal_comma():
    marks = str.maketrans(",.", ";,")
    compare("decimal_comma", SIX_DECIMALS, edit=lambda t: t.translate(marks).replace("\n", "\r\n"))


def blanks():
    compare("blanks", "{:12.6f} {:12.6f} {:12.6f}\n".format, header="time u y")


def gaps():
    compare("gaps", lambda t, u, y: f"{t:.6f},{u:.6f},\n" if y > 2 else SIX_DECIMALS(t, u, y))


def several_records():
    def row(t, u, y):
        return f"{t // 10:.0f},{t % 10:.6f},{u:.6f},{y:.6f}\n"

    compare("several_records", row, header="run,time,u,y")


def time_stamps():
    compare("time_stamps", "2024-05-06 07:08:{:09.6f},{:.6f},{:.6f}\n".format)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        run_cases(
            six_decimals,
            ten_million,
            all_digits,
            rounded_times,
            decimal_comma,
            blanks,
            gaps,
            several_records,
            time_stamps,
        )
