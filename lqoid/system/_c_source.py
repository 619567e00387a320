"""A discrete model as C99 source."""

import json
import re
import textwrap
from collections.abc import Collection
from string import Template
from typing import Any

import numpy as np

from lqoid._support import warn
from lqoid.system._c_template import SOURCE
from lqoid.system._single_precision import delta_form, rounded

# An error of rounding below this share is small beside that of any fit to measurements.
_HARMLESS = 1e-3
_KEYWORDS = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|"
    "inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|"
    "union|unsigned|void|volatile|while"
)


def c_source(
    name: str, real: str, model: Any, is_square: np.ndarray, steady_gain: np.ndarray | None
) -> str:
    """Return the source for a `DiscreteLQOSystem`; `is_square` (p,) marks semidefinite terms."""
    _check_identifier(name)
    if real not in ("double", "float"):
        raise ValueError(f"real must be 'double' or 'float', got {real!r}.")
    if real == "float":
        form, error = delta_form(model, steady_gain)
        tables = {key: rounded(key, x) for key, x in _tables(model, form, is_square).items()}
    else:
        form, error = {key: getattr(model, key) for key in "ABCM"}, 0.0
        tables = _tables(model, form | {"steady": steady_gain}, is_square)
    if error > _HARMLESS:
        warn(
            "single-precision",
            f"In single precision the output may be off by {error:.1%} of its largest response, "
            "as a mode is barely damped or large terms cancel. Use real='double'.",
        )
    terms = {*tables, real}
    if terms & {"noise", "delay", "interpolation", "float"}:
        terms.add("note")
    channels = [
        *_channel_lines("u", model.n_inputs, model.input_labels, model.input_units),
        *_channel_lines("y", model.n_outputs, model.output_labels, model.output_units),
    ]
    return Template(_selected(SOURCE, terms)).substitute(
        name=name,
        NAME=name.upper(),
        summary=textwrap.fill(repr(model), 96, initial_indent=" * ", subsequent_indent=" *   "),
        channels="\n".join(channels),
        n=model.n_states,
        m=model.n_inputs,
        p=model.n_outputs,
        taps=len(model.B),
        dt=repr(model.dt),
        real=real,
        zero="0.0f" if real == "float" else "0.0",
        error=f"{error:.0e}",
        n_quadratic=len(tables.get("M", ())),
        n_ahead=tables["noise"].shape[1] if "noise" in tables else 0,
        n_waiting=model.delay_steps.max() + 1,
        n_weights=len(model.interpolation),
        direct="direct" if "interpolation" in tables else "state->u[0]",
        tables="\n\n".join(_table(f"{name}_{key}", values) for key, values in tables.items()),
    )


def _tables(model: Any, form: dict[str, Any], is_square: np.ndarray) -> dict[str, np.ndarray]:
    """Return the constants that the model needs. `form` holds those that involve the states."""
    tables = {"A": form["A"], "B": form["B"], "offset": model.offset}
    tables |= {key: x for key, x in (("C", form["C"]), ("D", model.D)) if x.any()}
    quadratic = np.flatnonzero(model.M.any(axis=(1, 2)))
    if quadratic.size:
        tables |= {"M": form["M"][quadratic], "output_of_M": quadratic}
        tables["is_square"] = is_square[quadratic].astype(int)
    if form.get("steady") is not None:
        tables["steady"] = form["steady"]
    if model.delay_steps.any():
        tables["delay"] = model.delay_steps
    if model.D.any() and not np.array_equal(model.interpolation, np.ones((1, model.n_inputs))):
        tables["interpolation"] = model.interpolation
    if model.noise is not None:
        tables["noise"] = np.vstack(model.noise._lagged).T
    return tables


def _selected(source: str, terms: Collection[str]) -> str:
    """Keep the lines whose conditions hold, without these."""

    def line(match: re.Match[str]) -> str:
        conditions = re.findall(r"(!?)(\w+)", match[1])
        return match[2] * all((term in terms) != bool(lacks) for lacks, term in conditions)

    return re.sub(r"^((?:\?!?\w+ ?)+)(.*\n)", line, source, flags=re.MULTILINE)


def _check_identifier(name: Any) -> None:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r}.")
    # C reserves the names that start with an underscore.
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) or _KEYWORDS.fullmatch(name):
        raise ValueError(
            "name must be a C identifier: a letter, then letters, digits or underscores, and "
            f"no keyword; got {name!r}."
        )


def _channel_lines(symbol: str, count: int, labels: tuple | None, units: tuple | None) -> list[str]:
    return [
        f" * {symbol}[{k}]"
        + (f" {_quoted(labels[k])}" if labels else "")
        + (f" in {_quoted(units[k])}" if units and units[k] else "")
        for k in range(count)
    ]


def _quoted(text: str | int) -> str:
    """Quote text on one ASCII line that cannot open or close a comment, or hold a trigraph."""
    return re.sub(
        r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", json.dumps(text).replace("\x7f", "")
    )


def _table(name: str, values: np.ndarray) -> str:
    kind = {"float64": "double", "float32": "float"}.get(values.dtype.name, "long")
    shape = "".join(f"[{size}]" for size in values.shape)
    return f"static const {kind} {name}{shape} = {_initialiser(values, '')};"


def _initialiser(values: np.ndarray, indent: str) -> str:
    """Write nested braces, with the digits that read back as the same numbers."""
    inner = indent + "    "
    if values.ndim > 1:
        rows = ",\n".join(inner + _initialiser(row, inner) for row in values)
        return f"{{\n{rows}\n{indent}}}"
    numbers = [f"{x:.8e}f" if values.dtype == np.float32 else repr(x) for x in values.tolist()]
    lines = (", ".join(numbers[k : k + 3]) for k in range(0, len(numbers), 3))
    return "{" + f",\n{indent} ".join(lines) + "}"
