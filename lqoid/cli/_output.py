"""What the command writes: messages and tables, and the checks on where it may write."""

import csv
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
import xarray as xr

from lqoid._support import require
from lqoid.cli._reading import OPTIONS
from lqoid.data import as_cube, channel_labels, seconds
from lqoid.system import LQOSystem


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str]) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy a file."""
    taken = [Path(name).expanduser().resolve() for name in inputs]
    for name in (name for name in outputs if name is not None):
        path = Path(name).expanduser().resolve()
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"Cannot write {name!r}: name a file in a folder open to writing.")
        if path.exists() and not path.is_file():
            raise ValueError(f"Cannot write {name!r}: it is not a regular file.")
        for other in taken:
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or path.is_relative_to(other):
                raise ValueError(f"Writing {name!r} would overwrite {str(other)!r}.")
        taken.append(path)


def check_picture(name: str) -> None:
    backends = require("matplotlib.backend_bases", "plot", "A report")
    if Path(name).suffix[1:].lower() not in backends.FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"The report must be a picture, such as .png, .pdf or .svg; got {name!r}.")


def write_csv(stream: TextIO, system: LQOSystem, y: xr.DataArray) -> None:
    count = system.n_outputs
    names = system.output_labels or (["y"] if count == 1 else [f"y{k + 1}" for k in range(count)])
    header = [
        _as_text(f"{name} [{unit}]" if unit else str(name))
        for name, unit in zip(names, system.output_units or [""] * count, strict=True)
    ]
    several = "record" in y.dims
    records = channel_labels(y, "record") or list(map(str, range(y.sizes.get("record", 1))))
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(["record"] * several + ["time [s]", *header])
    for label, values in zip(records, as_cube(y, "output"), strict=True):
        lead = [label if label.isdecimal() else _as_text(label)] * several
        # Records of unequal length are padded with NaN.
        table = np.column_stack([seconds(y["time"]), values])[~np.isnan(values).all(axis=1)]
        writer.writerows(lead + row.tolist() for row in table)


def _as_text(name: str) -> str:
    """Put an apostrophe before what a spreadsheet would take for a formula, number or date."""
    months = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    converted = re.fullmatch(rf"(?i)true|false|(?:{months})[a-z]*[ /-]?\d+", name)
    return name if name[:1].isalpha() and not converted else f"'{name}"


def say(text: str, stream: TextIO | None = None) -> None:
    # A console's code page may lack the letters of a channel's name.
    encoding = (stream or sys.stdout).encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=stream)


def report(level: str, message: object) -> None:
    """Print one line, with the arguments of `read_data` spelled as this command's options."""

    def option(match: re.Match[str]) -> str:
        name, value = match[1], match[2] or ""
        if name == "dayfirst":
            return "--monthfirst" if value == "False" else "--dayfirst"
        if value.startswith("{"):
            value = re.sub(r"[{}' ]", "", value).replace(":", "=")
        return f"--{name.replace('_', '-')} {value}".strip()

    names = "|".join([*OPTIONS, "dayfirst", "delay"])
    pattern = rf"(?<![\w'(/-])({names})=(\{{.*?\}}|'[^']*'|\w+)?"
    text = re.sub(pattern, option, " ".join(str(message).split()))
    print(f"lqoid: {level}: {text}", file=sys.stderr)
