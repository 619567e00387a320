"""The commands and their arguments."""

import argparse
import math
from typing import Any, NoReturn

import lqoid
from lqoid.cli._commands import run_demo, run_export, run_predict
from lqoid.cli._fitting import run_fit
from lqoid.cli._reading import add_reading_options, whole_number
from lqoid.system import HOLDS


def _share(text: str) -> float:
    if not 0 < _number(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a share between 0 and 1; got {text!r}")
    return float(text)


def _positive(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number; got {text!r}")
    return float(text)


def _delay(text: str) -> str | float | list[float]:
    if text == "auto":
        return text
    seconds = [_number(part) for part in text.split(",")]
    if not all(0 <= each < math.inf for each in seconds):
        raise argparse.ArgumentTypeError(
            f"expected auto, or seconds that are not negative, such as 0.4 or 0.4,0; got {text!r}"
        )
    return seconds if len(seconds) > 1 else seconds[0]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could become ambiguous with a new option.
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lqoid: error: {' '.join(message.split())} (see {self.prog} --help)\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="lqoid", description=lqoid.__doc__)
    parser.add_argument("--version", action="version", version=f"lqoid {lqoid.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{fit,predict,export,demo}")

    fit = commands.add_parser("fit", help="fit a model to the records, kernels or power in a file")
    fit.add_argument("file", metavar="FILE", help="any file that lqoid.read_data reads")
    fit.add_argument(
        "-r", type=whole_number, metavar="N", help="the order; by default chosen for you"
    )
    fit.add_argument(
        "--delay",
        type=_delay,
        metavar="auto|SECONDS",
        help="the dead time: estimated, or given for all inputs or with commas for each",
    )
    fit.add_argument("-o", "--output", metavar="model.nc", help="where to save the model")
    fit.add_argument("--report", metavar="report.png", help="where to save a one-page report")
    fit.add_argument(
        "--holdout",
        type=_share,
        metavar="SHARE",
        help="keep this share of the data, such as 0.3, out of the fit, and score the model on it",
    )
    fit.add_argument(
        "--mean-square", action="store_true", help="model the mean square of the file's outputs"
    )
    fit.add_argument(
        "--integrate",
        type=int,
        choices=(1, 2),
        default=0,
        help="first integrate them once or twice, as from acceleration to velocity or displacement",
    )
    add_reading_options(fit)
    fit.set_defaults(run=run_fit)

    predict = commands.add_parser("predict", help="simulate a saved model on an input")
    predict.add_argument("model", metavar="MODEL", help="a model saved by lqoid fit")
    predict.add_argument("input", metavar="INPUT", help="a file with the time and the inputs")
    predict.add_argument("-o", "--output", metavar="out.csv", help="by default standard output")
    predict.add_argument(
        "--x0", choices=["steady"], help="start settled under the first input, and not from rest"
    )
    predict.add_argument(
        "--horizon",
        type=whole_number,
        metavar="N",
        help="forecast each output from the measured ones up to N samples before it",
    )
    add_reading_options(predict, omitted=("h1", "h2", "power", "frequency", "grid", "chunks"))
    predict.set_defaults(run=run_predict)

    export = commands.add_parser("export", help="write a saved model as C source for a loop")
    export.add_argument("model", metavar="MODEL", help="a model saved by lqoid fit")
    rate = export.add_mutually_exclusive_group(required=True)
    rate.add_argument("--dt", type=_positive, metavar="SECONDS", help="the loop's sample time")
    rate.add_argument("--fs", type=_positive, metavar="HZ", help="or its sample rate")
    export.add_argument("-o", "--output", metavar="plant.c", help="by default standard output")
    export.add_argument(
        "--hold", choices=HOLDS, help="how the input moves between samples; by default the model's"
    )
    export.add_argument(
        "--band",
        type=_share,
        metavar="SHARE",
        help="for the band-limited hold, the input's highest frequency over the sample rate (0.45)",
    )
    export.add_argument(
        "--real", choices=("double", "float"), default="double", help="the type of the numbers"
    )
    export.add_argument("--name", help="the prefix of the C names; by default the file's name")
    export.set_defaults(run=run_export)

    demo = commands.add_parser("demo", help="fit a synthetic example and print its error")
    demo.set_defaults(run=run_demo)
    return parser
