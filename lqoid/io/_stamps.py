"""Dates and clock times in text, as seconds since the first."""

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from lqoid.io._cells import clean

_STAMP = re.compile(
    r"(?:(?P<days>\d+) days?,? |(?P<date>[^:]*?\d)(?:[t_]|,? +|$))?"
    r"(?:(?:(?P<hour>\d+):)?(?P<minute>\d+):(?P<second>[0-6]\d)(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|(?P<sign>[+-])(?P<zone>\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_PLAIN_DATES = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"]
_DAY = 86_400


def parse_stamps(
    texts: Sequence[str], where: Callable[[int], str], unit: str | None, dayfirst: bool | None
) -> np.ndarray:
    """Give the seconds since the first stamp, with NaN for an empty text."""
    rows = [row for row, text in enumerate(texts) if text]
    # "12:30" may be hours and minutes; a fraction shows that the last field is seconds.
    last_field = (unit or "").lower().rpartition(":")[2]
    minutes_last = last_field.startswith(("min", "mm"))
    fractional = any(re.search(r":\d\d[.,]\d", text) for text in texts[:100])
    settled = fractional or minutes_last or last_field.startswith("s")
    dates: list[str] = []
    clock, fractions = [], []
    for row in rows:
        stamp = _STAMP.fullmatch(clean(texts[row]))
        if stamp is None or (dates and bool(stamp["date"]) != bool(dates[0])):
            raise ValueError(
                f"{where(row)} holds {texts[row][:40]!r}, which is not a time stamp like "
                f"{'those above' if dates else '2024-01-31 23:59:58.25'}."
            )
        if stamp["second"] and not (settled or stamp["hour"] or stamp["date"] or stamp["half"]):
            raise ValueError(
                f"{where(row)} holds {texts[row]!r}, which may count minutes or seconds. Give "
                "the unit of its last field, units={'time': 'min'} or 's'."
            )
        dates.append(stamp["date"] or "")
        clock.append(_clock_seconds(stamp, minutes_last=minutes_last))
        fractions.append(float("0." + (stamp["fraction"] or "0")))
    whole = np.array(clock, dtype=np.int64)
    if dates[0]:
        whole += _DAY * _days(dates, lambda index: where(rows[index]), dayfirst)
    else:
        whole[1:] += _DAY * np.cumsum(np.diff(whole) < -0.9 * _DAY)  # past midnight
    elapsed = np.full(len(texts), np.nan)
    elapsed[rows] = np.round((whole - whole[0]) + (np.array(fractions) - fractions[0]), 9)
    return elapsed


def _clock_seconds(stamp: re.Match[str], *, minutes_last: bool) -> int:
    hour, minute, second, days, zone, zone_minutes = (
        int(stamp[name] or 0)
        for name in ("hour", "minute", "second", "days", "zone", "zone_minutes")
    )
    if not stamp["hour"] and (stamp["date"] or stamp["half"] or minutes_last):
        hour, minute, second = minute, second, 0
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"] == "pm")
    offset = (3600 * zone + 60 * zone_minutes) * (-1 if stamp["sign"] == "-" else 1)
    return _DAY * days + 3600 * hour + 60 * minute + second - offset


def _days(dates: list[str], where: Callable[[int], str], dayfirst: bool | None) -> np.ndarray:
    """Count days, in whichever order of day and month suits every date."""
    distinct = list(dict.fromkeys(dates))
    orders = [True, False] if dayfirst is None else [dayfirst]
    if dayfirst is None and "." in distinct[0]:
        orders = [True]  # no country writes month.day.year
    readings = [[_ordinal(date, order) for date in distinct] for order in orders]
    valid = [np.array(days) - days[0] for days in readings if 0 not in days]
    if not valid:
        wrong = distinct[max(days.index(0) for days in readings)]
        raise ValueError(f"{where(dates.index(wrong))} holds {wrong!r}, which is not a valid date.")
    if (valid[0] != valid[-1]).any():
        raise ValueError(
            f"{where(0)} holds {distinct[0]!r}, where the day or the month may come first. "
            "Give dayfirst=True or dayfirst=False."
        )
    days = dict(zip(distinct, valid[0], strict=True))
    return np.array([days[date] for date in dates])


def _ordinal(date: str, dayfirst: bool) -> int:
    order = "%d %m" if dayfirst else "%m %d"
    for layout in (*_PLAIN_DATES, f"{order} %Y", f"{order} %y"):
        with contextlib.suppress(ValueError):
            return datetime.datetime.strptime(re.sub(r"\W+", " ", date), layout).toordinal()
    return 0
