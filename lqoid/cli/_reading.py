"""The arguments of `read_data`, as options of the command."""

import argparse
from collections.abc import Sequence
from typing import Any


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _names_or_pairs(text: str) -> str | list[str] | dict[str, str]:
    names = _names(text)
    if all("=" in name for name in names):
        return {key.strip(): value.strip() for key, _, value in (n.rpartition("=") for n in names)}
    return names if len(names) > 1 else names[0]


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _chunks(text: str) -> int | str:
    return text if text == "auto" else whole_number(text)


def whole_number(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number, 1 or more; got {text!r}")
    return int(text)


# The arguments of read_data: how each is parsed, what it takes, and what it means.
OPTIONS: dict[str, tuple[Any, str, str]] = {
    "u": (_names, "COLUMNS", "the inputs of records"),
    "y": (_names, "COLUMNS", "the outputs of records"),
    "time": (_names, "COLUMNS", "the time; two columns for h2"),
    "dt": (float, "SECONDS", "the sample time, in place of a time column"),
    "fs": (float, "HZ", "the sample rate, in place of a time column"),
    "record": (str, "COLUMN", "the column that tells several records apart"),
    "hold": (str, "linear|zero|bandlimited", "how the input moves between samples"),
    "h1": (_names_or_pairs, "COLUMNS", "the linear kernel; also real=A,imag=B or db=A,phase=B"),
    "h2": (_names_or_pairs, "COLUMNS", "the quadratic kernel, likewise"),
    "power": (
        _names_or_pairs,
        "COLUMNS",
        "a power without its phase; also db=A, magnitude=A, linear=A",
    ),
    "frequency": (_names, "COLUMNS", "the frequency; two columns for h2"),
    "units": (_names_or_pairs, "UNITS", "of the time or frequency; or like time=ms,magnitude=dB"),
    "grid": (str, "first|last", "the end of a kernel's array at which its grid lies"),
    "sheet": (str, "NAME", "the sheet of a workbook"),
    "encoding": (str, "NAME", "the code page of a text file, such as cp1251"),
    "delimiter": (_delimiter, "CHARACTER", "what separates cells; also tab or space"),
    "decimal": (str, ".|,", "the decimal mark"),
    "skip_rows": (int, "N", "lines to pass over at the top"),
    "chunks": (_chunks, "auto|N", "open netCDF or Zarr on dask, without loading it"),
}


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {
        name: value for name, value in vars(arguments).items() if name in (*OPTIONS, "dayfirst")
    }


def add_reading_options(parser: argparse.ArgumentParser, omitted: Sequence[str] = ()) -> None:
    group = parser.add_argument_group(
        "reading the file",
        "Needed only where the file does not say. Give columns by name, or by number from 0, "
        "with commas between them.",
    )
    for name, (parse, takes, meaning) in OPTIONS.items():
        if name not in omitted:
            flag = f"--{name.replace('_', '-')}"
            group.add_argument(flag, type=parse, metavar=takes, help=meaning)
    for first, value in (("day", True), ("month", False)):
        group.add_argument(
            f"--{first}first",
            dest="dayfirst",
            action="store_const",
            const=value,
            help=f"dates start with the {first}",
        )
