"""Touchstone files, through the parser of scikit-rf. Its Network class would try to unpickle."""

import io
import re

import numpy as np
import xarray as xr

from lqoid._optional import require
from lqoid.io import _limits

SUFFIX = re.compile(r"\.(?:[syz](\d+)p|ts)", re.IGNORECASE)

_OPTION_LINE = re.compile(r"^[ \t]*#([^!\n]*).*$", re.MULTILINE)
_DEFAULTS = {"hz|khz|mhz|ghz": "ghz", "s|y|z|g|h": "s", "ri|ma|db": "ma"}


def read_touchstone(text: str, suffix: str) -> xr.Dataset:
    """Give the S, Y or Z parameters as `h1`, with a row for each output port."""
    module = require("skrf.io.touchstone", "io", "Reading a Touchstone file")
    unit, parameter, form, resistance = _read_options(text)
    declared = re.search(r"(?im)^\s*\[number of ports\]\s*(\d+)", text)
    ports = declared[1] if declared else re.sub(r"\D", "", suffix)
    if not ports or not 0 < int(ports) ** 2 < len(text):
        raise ValueError(f"its name or header gives {ports or 'no'} ports, unlike its contents.")
    # Declared as S, the numbers come back as written, in every version of scikit-rf.
    stream = io.StringIO(_OPTION_LINE.sub(f"# {unit} s {form} r {resistance}", text))
    stream.name = f"file.s{ports}p"
    with _limits.parsing(f"Touchstone file with {ports} port(s)"):
        file = module.Touchstone(stream)
        hertz, values = file.get_sparameter_arrays()
    promised = re.search(r"(?im)^\s*\[number of frequencies\]\s*(\d+)", text)
    if not len(hertz) or (promised and int(promised[1]) != len(hertz)):
        expected = f", where its header says {promised[1]}" if promised else ""
        raise ValueError(f"it has {len(hertz)} frequencies{expected}.")
    if file.noise is not None and np.shape(file.noise)[-1] != 5:
        raise ValueError("its frequencies do not increase, as a two-port file's must.")
    _check_lines(text, int(ports), version_1=not declared)
    if not declared:  # version 1 divides Z, and multiplies Y, by the reference resistance
        values = values * resistance ** {"s": 0, "z": 1, "y": -1}[parameter]
    labels = [f"port{number + 1}" for number in range(int(ports))]
    h1 = xr.DataArray(
        values,
        {
            "omega": ("omega", 2 * np.pi * hertz, {"units": "rad/s"}),
            "output": labels,
            "input": labels,
        },
        ("omega", "output", "input"),
        attrs={"long_name": f"{parameter.upper()} parameters"},
    )
    return xr.Dataset(
        {"h1": h1.squeeze(["output", "input"], drop=True) if len(labels) == 1 else h1}
    )


def _read_options(text: str) -> tuple[str, str, str, float]:
    """Read the option line, whose fields may come in any order or be left out."""
    line = _OPTION_LINE.search(text)
    if line is None:
        raise ValueError("it has no option line, such as '# GHz S MA R 50', to give its units.")
    fields = line[1].lower()
    resistance = re.search(r"\br\s+(\d*\.?\d+\.?(?:e[+-]?\d+)?)(?:\s+[\d.]+)*", fields)
    tokens = (fields.replace(resistance[0], "") if resistance else fields).split()
    if not all(re.fullmatch("|".join(_DEFAULTS), token) for token in tokens):
        raise ValueError(f"its option line {line[0].strip()!r} is not like '# GHz S MA R 50'.")
    unit, parameter, form = (
        next((token for token in tokens if re.fullmatch(choices, token)), default)
        for choices, default in _DEFAULTS.items()
    )
    if parameter in "gh":
        raise ValueError(f"it holds {parameter.upper()} parameters. Export S, Y or Z instead.")
    return unit, parameter, form, float(resistance[1]) if resistance else 50.0


def _check_lines(text: str, ports: int, *, version_1: bool) -> None:
    """Refuse a wrong extension, under which the parser would regroup the numbers in silence."""
    if not version_1:
        return
    lines = (line.partition("!")[0].split() for line in text.split("\n"))
    counts = [len(cells) for cells in lines if cells and not cells[0].startswith("#")]
    # Only a line that starts with a frequency has an odd count.
    starts = [index for index, count in enumerate(counts) if count % 2][:2]
    found = sum(counts[: starts[1]] if len(starts) > 1 else counts)
    if found != 1 + 2 * ports**2:
        raise ValueError(
            f"its first frequency has {found - 1} numbers, where the {ports} port(s) of its "
            f"extension call for {2 * ports**2}."
        )
