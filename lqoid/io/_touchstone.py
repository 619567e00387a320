"""Touchstone files of versions 1 and 2: network parameters, as they were written."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from lqoid.data import axis_phrase, converted_from, frequency_scale, given_frequency_unit, read_as
from lqoid.io import _limits
from lqoid.io._columns import Column, Columns

SUFFIX = re.compile(r"\.(?:[syz](\d+)p|ts)", re.IGNORECASE)

_OPTION_LINE = re.compile(r"^[ \t]*#.*$", re.MULTILINE)
_DEFAULTS = {"hz|khz|mhz|ghz": "ghz", "s|y|z|g|h": "s", "ri|ma|db": "ma"}
_POLAR = {"db": "dB of a magnitude", "ma": "a magnitude"}
_NUMBER = r"\+?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
# The keywords of version 2 that take one word, and their values.
_ONE_WORD = {
    "version": r"\d\.\d",
    "number of ports": r"\d+",
    "number of frequencies": r"\d+",
    "number of noise frequencies": r"\d+",
    "two-port data order": "12_21|21_12",
    "matrix format": "full|lower|upper",
}
_OTHER_KEYWORDS = ("reference", "mixed-mode order", "network data", "noise data", "end")
_NOISE_NUMBERS = 5  # on each line of noise data


@dataclass(frozen=True)
class _Options:
    unit: str
    parameter: str
    form: str
    resistances: list[float]


def read_touchstone(text: str, suffix: str) -> xr.Dataset:
    """Give the S, Y or Z parameters as `h1`, with a row for each output port."""
    # Field solvers may state impedances at each frequency, which override the option line.
    stated = " ".join(set(re.findall(r"(?i)! *port impedance([-+.\de \t]+)$", text, re.M)))
    text = re.sub(r"!.*", "", text).lower()
    text = re.sub(r"(?s)\[begin information\].*?\[end information\]", "", text)
    options = _read_options(text)
    keywords = _read_keywords(_OPTION_LINE.sub("", text))
    version_1 = "number of ports" not in keywords
    ports = int(keywords.get("number of ports") or re.sub(r"\D", "", suffix) or 0)
    if not 0 < ports**2 < len(text):
        raise ValueError(f"its name or header gives {ports or 'no'} ports, unlike its contents.")
    layout = keywords.get("matrix format", "full")
    rows = _network_rows(keywords["network data"], ports, layout, version_1=version_1)
    promised = keywords.get("number of frequencies")
    if not rows or (promised and int(promised) != len(rows)):
        expected = f", where its header says {promised}" if promised else ""
        raise ValueError(f"it has {len(rows)} frequencies{expected}.")
    table = np.array(rows)
    if not np.isfinite(table[:, 0]).all():
        raise ValueError("it is damaged: a frequency is not a finite number.")
    values = _matrices(table[:, 1::2], table[:, 2::2], options.form, ports, layout)
    if ports == 2 and keywords.get("two-port data order", "21_12") == "21_12":
        values = values.transpose(0, 2, 1)
    references = _references(keywords, options, ports)
    if version_1 and options.parameter != "s":
        if np.ptp(references):
            raise ValueError(
                f"its {options.parameter.upper()} parameters are normalised to several "
                "resistances, which programs do in different ways. Export S, or version 2."
            )
        values = values * references[0] ** (1 if options.parameter == "z" else -1)
    labels = _labels(keywords, ports)
    h1 = xr.DataArray(
        values,
        {
            "omega": ("omega", table[:, 0] * frequency_scale(options.unit), {"units": "rad/s"}),
            "output": labels,
            "input": labels,
        },
        ("omega", "output", "input"),
        attrs={"long_name": f"{options.parameter.upper()} parameters"},
    )
    if _agree(stated, references):
        h1.attrs["reference_impedance"] = references
    h1 = h1.squeeze(["output", "input"], drop=True) if ports == 1 else h1
    form = f"{_POLAR[options.form]} and a phase in degrees" if options.form in _POLAR else ""
    attrs = read_as([form, axis_phrase([options.unit], "frequency")]) | converted_from(options.unit)
    return xr.Dataset({"h1": h1}, attrs=attrs)


def levels_in_decibels(data: xr.Dataset) -> Columns:
    """Give the level of each parameter, named as "S21", or "S10_1" from ten ports."""
    h1 = data["h1"]
    ports = h1.sizes.get("output", 1)
    with np.errstate(divide="ignore"):
        levels = 20 * np.log10(np.abs(h1.values.reshape(-1, ports, ports)))
    letter, gap = h1.attrs["long_name"][0], "_" if ports >= 10 else ""
    found = [
        Column(f"{letter}{i + 1}{gap}{j + 1}", levels[:, i, j], "dB")
        for i, j in np.ndindex(ports, ports)
    ]
    taken = ["a magnitude, squared", axis_phrase([given_frequency_unit(data) or ""], "frequency")]
    attrs = data.attrs | read_as(taken)
    return Columns([Column("omega", h1["omega"].values), *found], attrs=attrs)


def _read_options(text: str) -> _Options:
    """Read the option line, whose fields may come in any order or be left out."""
    line = _OPTION_LINE.search(text)
    if line is None:
        raise ValueError("it has no option line, such as '# GHz S MA R 50', to give its units.")
    fields = line[0].strip()[1:]
    given = re.search(rf"\br((?:\s+{_NUMBER})+)", fields)
    tokens = (fields.replace(given[0], "") if given else fields).split()
    if not all(re.fullmatch("|".join(_DEFAULTS), token) for token in tokens):
        raise ValueError(f"its option line {line[0].strip()!r} is not like '# GHz S MA R 50'.")
    unit, parameter, form = (
        next((token for token in tokens if re.fullmatch(choices, token)), default)
        for choices, default in _DEFAULTS.items()
    )
    if parameter in "gh":
        raise ValueError(f"it holds {parameter.upper()} parameters. Export S, Y or Z instead.")
    return _Options(unit, parameter, form, list(map(float, given[1].split())) if given else [50.0])


def _read_keywords(text: str) -> dict[str, str]:
    """Give the text after each keyword. Numbers that no keyword claims are network data."""
    unclaimed, *pieces = re.split(r"(?m)^[ \t]*\[([^\]\n]*)\]", text)
    keywords = {}
    for name, value in zip(pieces[::2], pieces[1::2], strict=True):
        keyword = " ".join(name.split())
        if keyword in _ONE_WORD:
            word, _, rest = value.strip().partition("\n")
            value, unclaimed = word.strip(), f"{unclaimed}\n{rest}"
            if not re.fullmatch(_ONE_WORD[keyword], value):
                raise ValueError(f"[{keyword}] cannot be {value[:40]!r}.")
        elif keyword not in _OTHER_KEYWORDS:
            raise ValueError(f"[{keyword}] is unknown, or opens a block that does not end.")
        if keyword in keywords:
            raise ValueError(f"it has [{keyword}] more than once.")
        keywords[keyword] = value
    return {**keywords, "network data": f"{unclaimed}\n{keywords.get('network data', '')}"}


def _network_rows(text: str, ports: int, layout: str, *, version_1: bool) -> list[list[float]]:
    """Give the numbers of each frequency, and refuse those that suit another number of ports."""
    needed = 1 + (2 * ports**2 if layout == "full" else ports * (ports + 1))
    rows: list[list[float]] = []
    row: list[float] = []
    with _limits.parsing("Touchstone file"):
        lines = [list(map(float, line.split())) for line in text.split("\n")]
    for cells in filter(None, lines):
        if version_1 and ports == 2 and rows and not row:
            step = cells[0] - rows[-1][0]
            # Version 1 marks its noise data only by a frequency that does not increase.
            if step <= 0 and len(cells) == _NOISE_NUMBERS:
                break
            if step < 0:
                raise ValueError("its frequencies do not increase, as a two-port file's must.")
        # In version 1 pairs stay on one line, so only a frequency makes a line's count odd.
        if row and version_1 and len(cells) % 2:
            break
        row += cells
        if len(row) > needed:
            break
        if len(row) == needed:
            rows.append(row)
            row = []
    if row:
        raise ValueError(
            f"it is damaged, or has another number of ports: frequency {row[0]:.12g} has "
            f"{len(row) - 1} numbers, where {ports} port(s) call for {needed - 1}."
        )
    return rows


def _matrices(
    first: np.ndarray, second: np.ndarray, form: str, ports: int, layout: str
) -> np.ndarray:
    """Make (n, ports, ports) values of their two parts, which are listed row by row."""
    if form == "ri":
        values = first + 1j * second
    else:
        values = (10 ** (first / 20) if form == "db" else first) * np.exp(1j * np.deg2rad(second))
    if layout == "full":
        return values.reshape(-1, ports, ports)
    row, column = np.tril_indices(ports) if layout == "lower" else np.triu_indices(ports)
    matrices = np.empty((len(values), ports, ports), complex)
    matrices[:, row, column] = matrices[:, column, row] = values
    return matrices


def _references(keywords: dict[str, str], options: _Options, ports: int) -> np.ndarray:
    """Give the reference impedance of each single-ended port, in ohms."""
    given = keywords.get("reference", "").split() or list(map(str, options.resistances))
    if len(given) not in (1, ports) or not all(re.fullmatch(_NUMBER, ohms) for ohms in given):
        raise ValueError(f"it has {ports} port(s), but the reference impedances {given[:10]}.")
    return np.array(given, dtype=float) * np.ones(ports)


def _agree(stated: str, references: np.ndarray) -> bool:
    """Tell whether the real and imaginary parts in `stated` only repeat the references."""
    parts = [float(part) for part in re.findall(rf"(?i)-?{_NUMBER}", stated)]
    return np.array_equal(parts, np.resize(np.c_[references, 0 * references], len(parts)))


def _labels(keywords: dict[str, str], ports: int) -> list[str]:
    if "mixed-mode order" not in keywords:
        return [f"port{number + 1}" for number in range(ports)]
    modes = keywords["mixed-mode order"].upper().split()
    valid = {mode for mode in modes if re.fullmatch(r"S\d+|[DC]\d+,\d+", mode)}
    if not len(valid) == len(modes) == ports:
        raise ValueError(f"[mixed-mode order] must name {ports} modes; it has {modes[:10]}.")
    return modes
