"""Numbers and their units, as a summary and a report write them."""

import re

import numpy as np

from lqoid.data import frequency_scale, time_scale

_TIME_UNITS = ("ps", "ns", "\u00b5s", "ms", "s")
# An error bar below this share of its value is round-off.
_ROUND_OFF = 1e-9
# A number that needs this many zeros or decimals gets an exponent.
_MOST_PLACES = 7
_NUMBER = r"\d+(?:\.\d+)?(?:e[+-]\d+)?"
_LIST = rf"{_NUMBER}(?:(?:, | to | and ){_NUMBER})*(?:, \.\.\.)?"
_IN_RADIANS = re.compile(rf"(?<![\w.])({_LIST}) rad/s(?: \(({_LIST}) Hz\))?")


def time_unit(longest: float) -> str:
    """Choose a unit in which times up to `longest` seconds read well."""
    if longest > 20_000:
        return "h" if longest < 1e6 else "d"
    return next((u for u in _TIME_UNITS[::-1] if longest >= 0.5 * time_scale(u)), "s")


def with_error(value: float, std: float, digits: int, sign: str = "\u00b1") -> str:
    """Round to the second digit of the error, or without one to `digits`."""
    has_error = _ROUND_OFF * abs(value) < std < np.inf
    size = std / 10 if has_error else abs(value) / 10 ** (digits - 1)
    places = -int(np.floor(np.log10(size))) if size else 0
    numbers, joined = [value, std] if has_error else [value], f" {sign} ".join
    if has_error and std > abs(value):
        return joined(f"{float(f'{x:.2g}'):g}" for x in numbers)
    if not -_MOST_PLACES < places < _MOST_PLACES:
        return joined(f"{x:.{n}g}" for x, n in zip(numbers, (digits, 2), strict=False))
    return joined(f"{round(x, places):.{max(places, 0)}f}" for x in numbers)


def in_unit(text: str, unit: str | None) -> str:
    """Rewrite the frequencies of a message, which a fit states in rad/s, in a file's own unit."""
    if unit in (None, "rad/s"):
        return text
    assert unit is not None

    def converted(found: re.Match[str]) -> str:
        numbers, scale = (found[2], 2 * np.pi) if found[2] else (found[1], 1)
        mantissas = (x.partition("e")[0] for x in re.findall(_NUMBER, numbers))
        # A rounded number tells one digit less after a division by 2 pi.
        digits = max(3, *(len(x.replace(".", "").lstrip("0")) - (not found[2]) for x in mantissas))

        def rewritten(number: re.Match[str]) -> str:
            value = float(number[0]) * scale / frequency_scale(unit)
            return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"

        return f"{re.sub(_NUMBER, rewritten, numbers)} {unit}"

    return _IN_RADIANS.sub(converted, text)
