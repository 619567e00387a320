"""What the unit of a signal or a spectrum means, however it is spelled.

Nothing is converted, so no table of sizes is needed, and a unit that is not listed still has a
spelling and exponents.
"""

import re
from collections import Counter
from fractions import Fraction
from typing import Literal, NamedTuple

from lqoid.data._units import plain_letters

# "amplitude" says that it is one, as V/rtHz and Vrms do. A "signal" unit such as V or g may label
# an amplitude, a detector's reading of a power, or a spectrum of any form of that signal.
# A "number", such as % or a.u., says nothing.
Meaning = Literal["level", "amplitude", "power", "signal", "number", "unknown"]

_PREFIXES = {
    "f": "femto", "p": "pico", "n": "nano", "u": "micro", "m": "milli", "c": "centi",
    "h": "hecto", "k": "kilo", "M": "mega", "G": "giga", "T": "tera",
}  # fmt: skip
# Each symbol, and its other spellings in any letter case.
_SIGNALS = {
    "V": "v|volts?", "A": "amps?|amperes?", "m": "meters?|metres?", "g": "gn|grams?",
    "N": "newtons?", "Pa": "(?-i:pa|PA)|pascals?", "bar": "bars?", "psi": "psi", "T": "teslas?",
    "G": "gauss", "ohm": "ohms?|ω", "S": "siemens", "rad": "rads?|radians?", "in": "inch(?:es)?",
    "deg": "degs?|degrees?|°", "ft": "f(?:oo|ee)t", "mil": "mils?", "lbf": "lbf", "K": "kelvins?",
    "strain": "strain|ε", "degC": "degc|celsius", "degF": "degf|fahrenheit", "rpm": "rpm",
    "L": "l|liters?|litres?", "mol": "moles?", "EU": "eu", "FS": "fullscale",
}  # fmt: skip
_POWERS = {"W": "w|watts?", "J": "joules?"}
_TIMES = {"s": "secs?|seconds?", "min": "mins?|minutes?", "h": "hrs?|hours?", "Hz": "hz|hertz"}
_NUMBERS = {
    "%": "percent|pct", "au": "au", "count": "counts?|cts|cps", "ppm": "ppm",
    "1": "lin(?:ear)?|norm(?:ali[sz]ed)?|rel(?:ative)?|ratio|none|unitless|dimensionless",
}  # fmt: skip
_MEASURES = {"rms": "rms|eff", "pk": "pk|peak", "pp": "pp|pkpk"}
_SYMBOLS = _SIGNALS | _POWERS | _TIMES | _NUMBERS | _MEASURES

_ROOT = r"(?:sqrt|root|(?:(?<![a-z])|(?<=[v]))rt|√)[ _-]*"
_RESPELLINGS = {
    r"(?i)\ba\. ?u\b\.?|\barb(?:itrary)?\b\.?(?: ?u(?:nits?)?\b\.?)?": "au",
    r"(?i)(?:°|\bdeg(?:rees?)?)[ _]*(c|f)(?:elsius|ahrenheit)?\b": r"deg\1",
    r"(?i)_?(rms|(?:pk-?)?pk|peak|(?<=v)(?:p-?p|eff))(?![a-z])": r" \1",
    r"(?i)\b(pk?)-(pk?)\b": r"\1\2",
    r"(?i)[ _]per[ _]": "/",
    r"(?i) squared\b": "^2",
    rf"(?i){_ROOT}(?:hz|\(hz\))|\brhz": "Hz^0.5",
    r" *(?:\*\*|\^) *": "^",
    r"[({](-?[\d./]+)[)}]": r"\1",
    r"(?<![\d.])(?<=[z^-])1/2": "0.5",
    r"Nm\b": "N m",
    r"\bms(?=\^?-)": "m s",
}
_TOKEN = re.compile(r"(?:[^\W\d_]|[°%])+|\^?[-+]?\d+(?:\.\d+)?|[^\s*·⋅._]")

# "feedback" and "BroadBand" hold the letters too, so a name needs them as a word of their own.
# Programs that tidy names write "gain_d_b".
_REFERENCE = r"(?:[munkµμ]?[vwa]m?|[mcuirgzbd]|fs|spl|hl|ov|sm|rel?|pa)?(?:rms|pk)?"
_LEVEL_WORD = re.compile(
    rf"(?i:(?:(?<![^\W\d_])|(?<=gain)|(?<=mag)|(?<=level)|(?<=power)|(?<=spl)|(?<=psd))"
    rf"(?:d[ _]?b{_REFERENCE}|de[cz]ibels?)(?![^\W\d_]))"
    r"|(?<![a-z])dB[^\W\d_]*|(?<=[a-z])D[bB](?![a-z])"
)
_GLUED_LEVEL = re.compile(rf"dB(?i:{_REFERENCE})(?![a-z])")
_ROOT_DENSITY = re.compile(rf"(?i){_ROOT}\(?hz|hz\^?[({{]?-?(?:0?\.5|1/2)")


class _Factor(NamedTuple):
    prefix: str
    symbol: str
    exponent: Fraction


def is_level(unit: str | None) -> bool:
    """Tell whether a unit is in decibels, of any reference or weighting."""
    return bool(re.search(r"(?i)(?<![a-z]{2})db|de[cz]ibel", unit or "")) or "dB" in (unit or "")


def without_level(name: str) -> str:
    """Take the word for decibels out of a name: "SPL_dBA" gives "SPL_"."""
    return _LEVEL_WORD.sub("", name)


def meaning_in_name(name: str) -> Meaning | None:
    """Tell what a unit that stands anywhere in a name means, if the name holds one."""
    if _LEVEL_WORD.search(name):
        return "level"
    if _ROOT_DENSITY.search(plain_letters(name)):
        return "amplitude"
    # "NoisedB" is a level, but "SpeedB" is the speed of B.
    return "unknown" if _GLUED_LEVEL.search(name) else None


def meaning_of(unit: str | None) -> Meaning:
    """Tell what a spectrum in this unit holds."""
    if is_level(unit):
        return "level"
    if _ROOT_DENSITY.search(plain_letters(unit or "")):
        return "amplitude"
    if (factors := _factors(unit or "")) is None:
        return "unknown"
    above: Counter[str] = Counter()
    for _, symbol, exponent in factors:
        if exponent > 0 and symbol not in _MEASURES:
            above[symbol] += exponent  # type: ignore[assignment]
    symbols = {factor.symbol for factor in factors}
    below = {factor.symbol for factor in factors if factor.exponent < 0}
    measured = above.keys() - _TIMES.keys() or above.keys()
    if measured and all(above[symbol] % 2 == 0 for symbol in measured):
        return "power"
    if measured and measured <= _POWERS.keys():
        # A power may be per area, band or solid angle. In W/V it is the output of a system.
        return "power" if below <= {"m", "sr", *_POWERS, *_TIMES} else "unknown"
    if measured <= _NUMBERS.keys() and below <= {*_TIMES, *_NUMBERS}:
        return "power" if "Hz" in below else "amplitude" if symbols & {*_MEASURES} else "number"
    if "Hz" in below or not (symbols <= _SYMBOLS.keys() and symbols & _SIGNALS.keys()):
        return "unknown"
    return "amplitude" if symbols & _MEASURES.keys() else "signal"


def same_unit(a: str | None, b: str | None) -> bool:
    """Tell whether two units are the same but for their spelling.

    Parameters
    ----------
    a, b : str or None
        The units. None and "" stand for a pure number.

    Returns
    -------
    bool
        False for units of different sizes, and for a unit and its definition, such as W and J/s.

    Examples
    --------
    >>> same_unit("m/s^2", "metres per second squared"), same_unit("mV", "MV")
    (True, False)
    """
    return _normal_form(a or "") == _normal_form(b or "")


def _normal_form(unit: str) -> object:
    if is_level(unit):
        text = re.sub(r"(?i)de[cz]ibels?|db", "dB", plain_letters(unit))
        return re.sub(r"[\s()\[\]_]", "", text)
    if (factors := _factors(unit)) is None:
        return "".join(plain_letters(unit).split())
    # V/V is kept apart from A/A.
    exponents: dict[tuple[str, str, bool], Fraction] = {}
    for prefix, symbol, exponent in factors:
        key = (prefix, symbol, exponent > 0)
        exponents[key] = Fraction(1) if symbol in _MEASURES else exponents.get(key, 0) + exponent
    return exponents


def _factors(unit: str) -> list[_Factor] | None:
    """Split a unit into powers of symbols, or give None if it is no such product."""
    text = plain_letters(unit).translate(str.maketrans("[]", "()"))
    for pattern, replacement in _RESPELLINGS.items():
        text = re.sub(pattern, replacement, text)
    # For each open bracket: its factors, and the sign of the exponent of the next one.
    groups: list[list[_Factor]] = [[]]
    signs, last = [1], 0
    for token in _TOKEN.findall(text.strip("- ")):
        own = groups[-1]
        if token == "/":
            signs[-1], last = -1, 0
        elif token == "(":
            groups, signs, last = [*groups, []], [*signs, 1], 0
        elif token[-1].isdecimal() and last:
            power = Fraction(token.lstrip("^"))
            own[-last:] = [f._replace(exponent=f.exponent * power) for f in own[-last:]]
        elif token == ")" and len(groups) > 1:
            inner, signs = groups.pop(), signs[:-1]
            groups[-1] += [f._replace(exponent=f.exponent * signs[-1]) for f in inner]
            signs[-1], last = 1, len(inner)
        elif token == "1" or re.match(r"[^\W\d]|[°%]", token):
            own.append(factor := _Factor(*_split_prefix(token), Fraction(signs[-1])))
            # In "Vrms^2" the exponent is that of the volt.
            signs[-1], last = 1, 1 + last * (factor.symbol in _MEASURES)
        else:
            return None
    return [f for f in groups[0] if f.symbol != "1"] if len(groups) == 1 else None


def _split_prefix(word: str) -> tuple[str, str]:
    """Give ("m", "V") for "mV" and "millivolts". A word that is not known is its own symbol."""
    splits = [("", word), *([(word[0], word[1:])] if word[0] in _PREFIXES else [])]
    splits += [("k", word[1:])] if word[0] == "K" else []
    splits += [
        (p, word[len(name) :]) for p, name in _PREFIXES.items() if word.lower().startswith(name)
    ]
    for prefix, rest in splits:
        for symbol, spellings in _SYMBOLS.items():
            if rest == symbol or re.fullmatch(spellings, rest, re.IGNORECASE):
                return prefix, symbol
    # Short words are symbols, whose letter case matters.
    return "", word.lower().removesuffix("s") if len(word) > len("mol") else word
