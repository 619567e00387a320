"""Dates and clock times in text, as seconds since the first.

Stamps that differ only in their digits share a pattern. So each pattern is matched once, and its
fields are then cut from all of its stamps together.
"""

import contextlib
import datetime
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from lqoid.io._cells import MISSING, Cells, clean

_STAMP = re.compile(
    r"(?:(?P<days>\d+) days?,? |(?P<date>[^:]*?\d)(?:[t_]|,? +|$))?"
    r"(?:(?:(?P<hour>\d+):)?(?P<minute>\d+):(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|(?P<sign>[+-])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_PLAIN_DATES = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"]
_DAY = 86_400
# No stamp is longer, and no field has more digits that matter.
_LONGEST = 80
_MOST_DIGITS = 15


def parse_stamps(
    chunks: Iterable[Cells],
    where: Callable[[int], str],
    unit: str | None,
    dayfirst: bool | None,
) -> tuple[np.ndarray, str]:
    """Give the seconds since the first stamp, with NaN for an empty text, and that stamp."""
    # "12:30" may be hours and minutes; a fraction shows that the last field is seconds.
    last_field = (unit or "").lower().rpartition(":")[2]
    minutes_last = last_field.startswith(("min", "mm"))
    settled = minutes_last or last_field.startswith("s")
    dates: dict[str, int] = {}  # each with its first row
    pieces, offset, first, dated = [], 0, "", False
    for texts in chunks:
        settled = settled or any(re.search(r":\d\d[.,]\d", _text(text)) for text in texts[:100])
        whole, fraction, date = (np.zeros(len(texts), kind) for kind in (np.int64, float, np.int32))
        for pattern, rows, characters in _by_pattern(texts):
            if pattern in MISSING:
                fraction[rows] = np.nan
                continue
            stamp, row = _STAMP.fullmatch(pattern), rows[0]
            if stamp and (late := _field(stamp, "second", characters) > 69).any():
                stamp, row = None, rows[np.argmax(late)]
            text = _text(texts[row]).strip()
            if stamp is None or (first and bool(stamp["date"]) != dated):
                raise ValueError(
                    f"{where(offset + row)} holds {text[:40]!r}, which is not a time stamp like "
                    f"{'those above' if first else '2024-01-31 23:59:58.25'}."
                )
            if stamp["second"] and not (settled or stamp["hour"] or stamp["date"] or stamp["half"]):
                raise ValueError(
                    f"{where(offset + row)} holds {text!r}, which may count minutes or seconds. "
                    "Give the unit of its last field, units={'time': 'min'} or 's'."
                )
            first, dated = first or text, bool(stamp["date"])
            whole[rows] = _clock_seconds(stamp, characters, minutes_last=minutes_last)
            places = min(len(stamp["fraction"] or ""), _MOST_DIGITS)
            fraction[rows] = _field(stamp, "fraction", characters) / 10.0**places
            if dated:
                date[rows] = _date_rows(
                    characters[:, slice(*stamp.span("date"))], offset + rows, dates
                )
        pieces.append((whole, fraction, date))
        offset += len(texts)
    whole, elapsed, date = map(np.concatenate, zip(*pieces, strict=True))
    del pieces
    given = ~np.isnan(elapsed)
    if dated:
        ordered = sorted(dates, key=dates.__getitem__)
        days = _days(ordered, lambda index: where(dates[ordered[index]]), dayfirst)
        if days.any():
            whole += _DAY * days[np.searchsorted(sorted(dates.values()), date)]
    else:
        midnights = np.diff(whole[given]) < -0.9 * _DAY
        whole[given] += _DAY * np.cumsum(np.r_[False, midnights])
    start = np.argmax(given)
    elapsed -= elapsed[start]
    elapsed += whole - whole[start]
    return np.round(elapsed, 9, out=elapsed), first


def _text(cell: object) -> str:
    return cell.decode() if isinstance(cell, bytes) else str(cell)


def _characters(texts: Cells) -> np.ndarray:
    """Give the ASCII codes of some texts, a row for each."""
    if isinstance(texts, np.ndarray) and texts.dtype.kind == "S":
        return np.ascontiguousarray(texts).view(np.uint8).reshape(len(texts), -1)
    if not (isinstance(texts, np.ndarray) and texts.dtype.kind == "U"):
        texts = np.array([str(text)[:_LONGEST] for text in texts])
    if np.ascontiguousarray(texts).view(np.uint32).max() > 127:
        texts = np.array([clean(text).encode("ascii", "replace").decode() for text in texts])
    return np.ascontiguousarray(texts).view(np.uint32).astype(np.uint8).reshape(len(texts), -1)


def _by_pattern(texts: Cells) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each pattern, with 0 for any digit, its rows, and their characters' codes."""
    characters = _characters(texts)
    digits = characters - np.uint8(ord("0"))
    patterns = characters - digits * (digits < 10)
    left = np.arange(len(texts))
    while left.size:
        pattern = patterns[0].tobytes().rstrip(b"\0").decode("ascii", "replace").lower()
        indent = len(pattern) - len(pattern.lstrip())
        if np.array_equal(patterns[1:], patterns[:-1]):
            yield pattern.strip(), left, characters[:, indent:]
            return
        same = _as_texts(patterns) == _as_texts(patterns[:1])
        yield pattern.strip(), left[same], characters[same, indent:]
        left, patterns, characters = left[~same], patterns[~same], characters[~same]


def _as_texts(characters: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(characters).view(f"S{characters.shape[1]}").ravel()


def _field(stamp: re.Match[str], name: str, characters: np.ndarray) -> np.ndarray:
    """Give the number in a field of each stamp, or 0 where their pattern lacks it."""
    places = range(*stamp.span(name))[:_MOST_DIGITS]
    number = np.zeros(len(characters) if places else 1, np.int64)
    for place in places:
        number *= 10
        number += characters[:, place] - np.uint8(ord("0"))
    return number


def _clock_seconds(
    stamp: re.Match[str], characters: np.ndarray, *, minutes_last: bool
) -> np.ndarray:
    hour, minute, second, days, zone, zone_minutes = (
        _field(stamp, name, characters)
        for name in ("hour", "minute", "second", "days", "zone", "zone_minutes")
    )
    if not stamp["hour"] and (stamp["date"] or stamp["half"] or minutes_last):
        hour, minute, second = minute, second, hour
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"] == "pm")
    offset = (3600 * zone + 60 * zone_minutes) * (-1 if stamp["sign"] == "-" else 1)
    return _DAY * days + 3600 * hour + 60 * minute + second - offset


def _date_rows(characters: np.ndarray, rows: np.ndarray, dates: dict[str, int]) -> np.ndarray:
    """Stand for each date by a row on which it occurs, and note those rows in `dates`."""
    texts = _as_texts(characters)
    if texts.tobytes() == characters[0].tobytes() * len(texts):
        texts = texts[:1]
    changes = np.r_[True, texts[1:] != texts[:-1]]
    known = [
        dates.setdefault(texts[index].decode().lower(), int(rows[index]))
        for index in np.flatnonzero(changes)
    ]
    return np.array(known)[np.cumsum(changes) - 1]


def _days(dates: list[str], where: Callable[[int], str], dayfirst: bool | None) -> np.ndarray:
    """Count days, in whichever order of day and month suits all the distinct dates."""
    orders = [True, False] if dayfirst is None else [dayfirst]
    if dayfirst is None and "." in dates[0]:
        orders = [True]  # no country writes month.day.year
    readings = [[_ordinal(date, order) for date in dates] for order in orders]
    valid = [np.array(days) - days[0] for days in readings if 0 not in days]
    if not valid:
        wrong = dates[max(days.index(0) for days in readings)]
        raise ValueError(f"{where(dates.index(wrong))} holds {wrong!r}, which is not a valid date.")
    if (valid[0] != valid[-1]).any():
        raise ValueError(
            f"{where(0)} holds {dates[0]!r}, where the day or the month may come first. "
            "Give dayfirst=True or dayfirst=False."
        )
    return valid[0]


def _ordinal(date: str, dayfirst: bool) -> int:
    order = "%d %m" if dayfirst else "%m %d"
    for layout in (*_PLAIN_DATES, f"{order} %Y", f"{order} %y"):
        with contextlib.suppress(ValueError):
            return datetime.datetime.strptime(re.sub(r"\W+", " ", date), layout).toordinal()
    return 0
