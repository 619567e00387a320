"""A discrete model as C99 source."""

import json
import re
import textwrap
from collections.abc import Collection
from string import Template
from typing import Any

import numpy as np

_KEYWORDS = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|"
    "inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|"
    "union|unsigned|void|volatile|while"
)

# A line that starts with "?term " is kept only for a model that has this term, and one with
# "?!term " only for a model that lacks it. A line may have several such conditions.
_SOURCE = """\
/* ${name}: a discrete model, written by lqoid.
 *
${summary}
 *
 *   x[k] = A x[k-1] + B[0] u[k] + B[1] u[k-1] + ...
 *   y[k] = C x[k] + D u[k] + x[k]' M x[k] + offset
 *
?delay  * Each input first waits for the samples in ${name}_delay. B holds any further delay.
?interpolation  * D takes a weighted sum of u[k], u[k-1], ..., as the delay ends between samples.
${channels}
 *
 * Call ${name}_init once, and then ${name}_step every ${dt} seconds.
 * To use this file as its own header, define ${NAME}_DECLARATIONS_ONLY before including it.
 */

#ifndef ${NAME}_DECLARED
#define ${NAME}_DECLARED

#define ${NAME}_N_STATES ${n}
#define ${NAME}_N_INPUTS ${m}
#define ${NAME}_N_OUTPUTS ${p}
#define ${NAME}_N_TAPS ${taps}
?delay #define ${NAME}_N_WAITING ${n_waiting}
#define ${NAME}_DT ${dt}

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    double x[${NAME}_N_STATES];
    double u[${NAME}_N_TAPS][${NAME}_N_INPUTS]; /* the latest inputs, newest first */
?delay     double waiting[${NAME}_N_WAITING][${NAME}_N_INPUTS]; /* a ring of the delayed inputs */
?delay     long next; /* the row of the ring for the next sample */
} ${name}_state;

/* Start from rest. */
void ${name}_init(${name}_state *state);

?steady /* Start settled under the constant inputs u. Returns as ${name}_step does. */
?steady int ${name}_settle(${name}_state *state, const double *u);
?steady
/* Take the inputs u of the next sample, write its outputs to y, and return 0.
 * If an input is not finite, change nothing and return 1. -ffast-math removes that check. */
int ${name}_step(${name}_state *state, const double *u, double *y);

#ifdef __cplusplus
}
#endif
#endif

#ifndef ${NAME}_DECLARATIONS_ONLY

#include <math.h>

${tables}

static int ${name}_accepts(const double *u)
{
    for (int i = 0; i < ${NAME}_N_INPUTS; i++)
        if (!isfinite(u[i]))
            return 0;
    return 1;
}

static double ${name}_dot(const double *a, const double *b, int count)
{
    double sum = 0.0;
    for (int i = 0; i < count; i++)
        sum += a[i] * b[i];
    return sum;
}

void ${name}_init(${name}_state *state)
{
    for (int i = 0; i < ${NAME}_N_STATES; i++)
        state->x[i] = 0.0;
    for (int j = 0; j < ${NAME}_N_TAPS; j++)
        for (int i = 0; i < ${NAME}_N_INPUTS; i++)
            state->u[j][i] = 0.0;
?delay     for (long j = 0; j < ${NAME}_N_WAITING; j++)
?delay         for (int i = 0; i < ${NAME}_N_INPUTS; i++)
?delay             state->waiting[j][i] = 0.0;
?delay     state->next = 0;
}

?steady int ${name}_settle(${name}_state *state, const double *u)
?steady {
?steady     if (!${name}_accepts(u))
?steady         return 1;
?steady     ${name}_init(state);
?steady     for (int i = 0; i < ${NAME}_N_STATES; i++)
?steady         state->x[i] = ${name}_dot(${name}_steady[i], u, ${NAME}_N_INPUTS);
?steady     for (int j = 0; j < ${NAME}_N_TAPS; j++)
?steady         for (int i = 0; i < ${NAME}_N_INPUTS; i++)
?steady             state->u[j][i] = u[i];
?steady ?delay     for (long j = 0; j < ${NAME}_N_WAITING; j++)
?steady ?delay         for (int i = 0; i < ${NAME}_N_INPUTS; i++)
?steady ?delay             state->waiting[j][i] = u[i];
?steady     return 0;
?steady }
?steady
int ${name}_step(${name}_state *state, const double *u, double *y)
{
    double x[${NAME}_N_STATES];
?interpolation     double direct[${NAME}_N_INPUTS];

    if (!${name}_accepts(u))
        return 1;
    for (int i = 0; i < ${NAME}_N_INPUTS; i++) {
        for (int j = ${NAME}_N_TAPS - 1; j > 0; j--)
            state->u[j][i] = state->u[j - 1][i];
?!delay         state->u[0][i] = u[i];
?delay         const long due = state->next - ${name}_delay[i];
?delay         state->waiting[state->next][i] = u[i];
?delay         state->u[0][i] = state->waiting[due < 0 ? due + ${NAME}_N_WAITING : due][i];
?interpolation         direct[i] = 0.0;
?interpolation         for (int j = 0; j < ${n_weights}; j++)
?interpolation             direct[i] += ${name}_interpolation[j][i] * state->u[j][i];
    }
?delay     if (++state->next == ${NAME}_N_WAITING)
?delay         state->next = 0;

    for (int i = 0; i < ${NAME}_N_STATES; i++) {
        x[i] = ${name}_dot(${name}_A[i], state->x, ${NAME}_N_STATES);
        for (int j = 0; j < ${NAME}_N_TAPS; j++)
            x[i] += ${name}_dot(${name}_B[j][i], state->u[j], ${NAME}_N_INPUTS);
    }
    for (int i = 0; i < ${NAME}_N_STATES; i++)
        state->x[i] = x[i];

    for (int k = 0; k < ${NAME}_N_OUTPUTS; k++) {
        y[k] = ${name}_offset[k];
?C         y[k] += ${name}_dot(${name}_C[k], x, ${NAME}_N_STATES);
?D         y[k] += ${name}_dot(${name}_D[k], ${direct}, ${NAME}_N_INPUTS);
    }
?M     for (int q = 0; q < ${n_quadratic}; q++) {
?M         double term = 0.0;
?M         for (int i = 0; i < ${NAME}_N_STATES; i++)
?M             term += x[i] * ${name}_dot(${name}_M[q][i], x, ${NAME}_N_STATES);
?M         /* Round-off must not make a sum of squares negative. */
?M         y[${name}_output_of_M[q]] += ${name}_is_square[q] && term < 0.0 ? 0.0 : term;
?M     }
    return 0;
}

#endif
"""


def c_source(name: str, model: Any, is_square: np.ndarray, steady_gain: np.ndarray | None) -> str:
    """Return the source for a `DiscreteLQOSystem`; `is_square` (p,) marks semidefinite terms."""
    _check_identifier(name)
    tables = {"A": model.A, "B": model.B, "offset": model.offset}
    tables |= {key: getattr(model, key) for key in "CD" if getattr(model, key).any()}
    quadratic = np.flatnonzero(model.M.any(axis=(1, 2)))
    if quadratic.size:
        tables |= {"M": model.M[quadratic], "output_of_M": quadratic}
        tables["is_square"] = is_square[quadratic].astype(int)
    if steady_gain is not None:
        tables["steady"] = steady_gain
    if model.delay_steps.any():
        tables["delay"] = model.delay_steps
    weights = model.interpolation
    if model.D.any() and not np.array_equal(weights, np.ones((1, model.n_inputs))):
        tables["interpolation"] = weights

    channels = [
        *_channel_lines("u", model.n_inputs, model.input_labels, model.input_units),
        *_channel_lines("y", model.n_outputs, model.output_labels, model.output_units),
    ]
    return Template(_selected(_SOURCE, tables)).substitute(
        name=name,
        NAME=name.upper(),
        summary=textwrap.fill(repr(model), 96, initial_indent=" * ", subsequent_indent=" *   "),
        channels="\n".join(channels),
        n=model.n_states,
        m=model.n_inputs,
        p=model.n_outputs,
        taps=len(model.B),
        dt=repr(model.dt),
        n_quadratic=len(quadratic),
        n_waiting=model.delay_steps.max() + 1,
        n_weights=len(weights),
        direct="direct" if "interpolation" in tables else "state->u[0]",
        tables="\n\n".join(_table(f"{name}_{key}", values) for key, values in tables.items()),
    )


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
    kind = "double" if values.dtype.kind == "f" else "long"
    shape = "".join(f"[{size}]" for size in values.shape)
    return f"static const {kind} {name}{shape} = {_initialiser(values, '')};"


def _initialiser(values: np.ndarray, indent: str) -> str:
    """Write nested braces; `repr` gives the digits that read back as the same double."""
    inner = indent + "    "
    if values.ndim > 1:
        rows = ",\n".join(inner + _initialiser(row, inner) for row in values)
        return f"{{\n{rows}\n{indent}}}"
    numbers = [repr(number) for number in values.tolist()]
    lines = (", ".join(numbers[k : k + 3]) for k in range(0, len(numbers), 3))
    return "{" + f",\n{indent} ".join(lines) + "}"
