"""What the name of a column says: its unit, its role, and which part of a value it holds."""

import re
import unicodedata

from lqoid.data import DEGREES, RADIANS, is_level, meaning_in_name, metres, scale_of, without_level

PARTS = {
    "real": "re|real",
    "imag": "im|imag|imaginary",
    "magnitude": "mag|magnitude|abs|amp|ampl|amplitude|gain|modulus",
    "phase": "ph|phi|phase|arg|ang|angle",
}

TIME = (
    "t|tau|lag|tout|times?|time ?(?:stamp|domain|vector)|date ?time|date|elapsed(?: ?time)?"
    "|seconds|secs|zeit|temps|tiempo"
)
ANGULAR = "w|omega|ω|angular ?frequency"
FREQUENCY = f"{ANGULAR}|f|freq|freqs|frequency|frequencies|freq ?domain|frequenz|fréquence"
WAVELENGTH = "wavelengths?|wl|lambda|λ"
POWER = "power|psd"

_KERNEL = r"(?:h|hf|g|frf|tf)(?: ?(?:chan|channel|ch) ?\d+)?|(?:impulse |frequency )?response|value"
_BRACKETS = re.compile(r"(.*?)\s*[(\[{]([^()\[\]{}]*)[)\]}]")
_FULL_WIDTH = {ord(bracket) + 0xFEE0: bracket for bracket in "()[]{}"}
_SUFFIX = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,_ ]\s*)(rad[/_ ]?(?:per[_ ])?s(?:ec)?|[^\s/,_]+)")
_GLUED = re.compile(r"(?i)(time|freq|frequency|mag|gain|phase)([mun]s|[kmg]?hz|db|deg|rad)")
_ARGUMENTS = re.compile(r"(?:(?:[ij] ?\*? ?)?(?:t|k|w|f|ω|omega) ?[12]?[, ]*)+")
# "-Im(Z)" and "neg. phase", but neither "-5V" nor "negative sequence".
_MINUS = re.compile(
    r"(?i)[-\u2212\u2013]\s*(?=[^\W\d]|[|(])"
    r"|(?:neg|negative|minus)[._ ]+(?=im(?!p)|phase|z[\W_]*im|z['\"])"
)
_OHMS = re.compile(r"(?i)(?:^|\s*[/_ (\[]\s*)[mk]?(?:ohms?(?![a-z])|(?-i:[\u03a9\u2126])).*")
_PRIMES = {0x2032: "'", 0x2019: "'", 0x2033: "''", 0x201D: "''", ord('"'): "''"}
# The sign of a direction, as in "12-Z", or of a terminal, as in "V-".
_SIGN = re.compile(r"(?i)(?<![^\W\d])[+-](?=r?[xyz](?![^\W_]))|(?<=\w)[+-](?![\w+-])")
# Field solvers name a part by a function, as in "dB(S(2,1))".
_FUNCTION = re.compile(r"(?i)(?:(db(?:20)?)|c?ang_(?:deg|rad))\((.+)\)")


def field_name(name: str) -> str:
    """Give "u" for the field "run.u". The dot in "Freq." divides nothing."""
    return re.split(r"\.(?=\w)", name)[-1]


def split_sign(name: str) -> tuple[bool, str]:
    """Tell whether a name says that its quantity is negated, and give the name without that."""
    minus = _MINUS.match(name)
    return bool(minus), name[minus.end() :] if minus else name


def signs(name: str) -> list[str]:
    """Give the signs of the directions or terminals in a name."""
    return _SIGN.findall(name)


def signs_agree(first: str, second: str) -> bool:
    """Tell whether two names have the same signs, as far as both have any."""
    return all(a == b for a, b in zip(signs(first), signs(second), strict=False))


def is_in_ohms(header: str, unit: str | None) -> bool:
    """Tell whether a column has the unit of an impedance."""
    return bool(_OHMS.search(f"{header} {unit or ''}"))


def words(name: str) -> str:
    """Reduce a name to lower-case words with single spaces: "Re_H1" gives "re h1"."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def unbracketed(text: str) -> str:
    """Give "V/sqrt(Hz)" for "[V/sqrt(Hz)]", but leave "(m/s)/(N)" as it is."""
    enclosed = re.fullmatch(r"\[([^][]*)\]|\{([^{}]*)\}|\(((?:[^()]|\([^()]*\))*)\)", text.strip())
    return (enclosed[enclosed.lastindex or 0] if enclosed else text).strip()


def is_known_unit(unit: str) -> bool:
    """Tell whether this is a unit of time, frequency, angle or level."""
    return (
        unit.lower() in DEGREES | RADIANS
        or (unit.lower().startswith("db") and meaning_in_name(unit.split()[0]) == "level")
        or scale_of(unit, "time") is not None
        or scale_of(unit, "frequency") is not None
    )


def split_unit(header: str) -> tuple[str, str | None]:
    """Split "time [ms]", "time/ms" or "time_ms" into the name and the unit."""
    header = " ".join(header.translate(_FULL_WIDTH).split())
    if (bracketed := _BRACKETS.fullmatch(header)) and bracketed[1]:
        name, inner = bracketed[1], bracketed[2].strip()
        if _ARGUMENTS.fullmatch(inner.lower()) and inner not in ("W", "kW", "K"):  # u(t), H(jw)
            return name, None
        # In u[1] and Re(H1) the brackets are part of the name; in "mag (g)" they are not.
        of_value = _part_word(words(name)) or _FUNCTION.fullmatch(header)
        kernel = of_value and re.fullmatch(r"d?h ?[12]?|s\d\d|[zy]\d*", inner.lower())
        part = re.fullmatch("re|real|im|imag|mag|phase", inner.lower())
        if not (inner.isdecimal() or kernel or part):
            return name, inner or None
    elif glued := _GLUED.fullmatch(header):
        return glued[1], glued[2]
    elif suffixed := _SUFFIX.fullmatch(re.sub(r"(?i)rad/s", "rad_s", header)):
        name, unit = (
            suffixed[1],
            re.sub(r"(?i)^rad[/_ ]?(?:per[_ ])?s(?:ec)?$", "rad/s", suffixed[2]),
        )
        # "u_s" and "y_min" are names: only an axis or a part takes a bare unit.
        takes_unit = re.fullmatch(f"(?:{TIME}|{FREQUENCY}) ?[12]?", words(name))
        if re.fullmatch(WAVELENGTH, words(name)) and metres(unit):
            return name, unit
        if is_known_unit(unit) and (takes_unit or unit.lower() in DEGREES | RADIANS | {"db"}):
            return name, unit
    return header, None


def _part_word(word: str) -> str | None:
    return next((part for part, usual in PARTS.items() if re.fullmatch(usual, word)), None)


def split_part(name: str, unit: str | None) -> tuple[str, str | None]:
    """Split "h1_re", "Re(H1)", "ReH1", "|H1|" or "Z'" into the words of the stem and the part."""
    name = split_sign(name)[1]
    name = re.sub(r"(?i)\((?:[ij] ?(?:w|ω|omega)|f|w|ω)\)", "", name)
    name = _OHMS.sub("", name) or name
    if primed := re.fullmatch(r"(?i)([zy]\d*) ?('{1,2})", name.translate(_PRIMES)):
        return words(primed[1]), "real" if primed[2] == "'" else "imag"
    if function := _FUNCTION.fullmatch(name):
        return words(function[2]), "magnitude" if function[1] else "phase"
    plain = without_level(name)
    tokens = [token for token in words(plain).split() if token != "part"]
    for index, token in enumerate(tokens):
        if part := _part_word(token):
            return " ".join(tokens[:index] + tokens[index + 1 :]), part
    stem = " ".join(tokens)
    for part, usual in PARTS.items():
        for pattern in (rf"(?:{usual})(d?h[12]?|s\d\d|z)", rf"(d?h[12]?|s\d\d|z)(?:{usual})"):
            if joined := re.fullmatch(pattern, stem):
                return joined[1], part
    if stem in DEGREES | RADIANS:
        return "", "phase"
    if plain != name or is_level(unit) or name.count("|") == 2:
        return stem, "magnitude"
    return stem, "phase" if (unit or "").lower() in DEGREES | RADIANS else None


def is_unnamed_kernel(stem: str, part: str | None) -> bool:
    """Tell whether a stem stands for a kernel without saying which one."""
    return bool(re.fullmatch(_KERNEL, stem)) or (not stem and part is not None)
