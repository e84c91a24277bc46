"""Dates and clock times as people write them."""

from __future__ import annotations

import re
import warnings
from datetime import UTC, date, datetime

DAY = 86_400.0

_CLOCK = re.compile(
    r"(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?\s*(?:([ap])\.?m\.?)?",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?:[T, ]+(.+))?")
_EASTERN_DATE = re.compile(r"(\d{4})[年년] ?(\d{1,2})[月월] ?(\d{1,2})[日일]")
_MONTH = re.compile(r"(\d{4})[-/M](\d\d?)|(\d\d?)/(\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])|Q([1-4])[- ]?(\d{4})", re.IGNORECASE)
_WEEK = re.compile(r"(\d{4})-?W(\d\d)")
_MONTH_NAME = re.compile(
    r"(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)(?![a-z])",
    re.IGNORECASE,
)
_LONGEST = 60


def is_stamp(text: str) -> bool:
    """Whether `text` has the look of a date or a clock time."""
    if len(text) > _LONGEST:
        return False
    forms = (_NUMERIC_DATE, _CLOCK, _MONTH, _QUARTER, _WEEK)
    if any(form.fullmatch(text) for form in forms) or _EASTERN_DATE.match(text):
        return True
    return bool(_MONTH_NAME.search(text) and re.search(r"\d\d", text))


def clock_seconds(text: str) -> float | None:
    """The seconds since midnight of "14:30" or "2:30:00 PM", or those of a duration."""
    match = _CLOCK.fullmatch(text)
    if not match:
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups()[:4])
    fraction = float((match[5] or "0").replace(",", "."))
    if match[6]:
        hours = hours % 12 + (12 if match[6].lower() == "p" else 0)
    if match[5] and not match[4]:  # 12:30.5 is minutes and seconds.
        hours, minutes, seconds = 0, hours, minutes
    return days * DAY + hours * 3600 + minutes * 60 + seconds + fraction


def has_day_and_month_first(text: str) -> bool:
    """Whether the date is like 01/02/2024, which reads in two ways."""
    match = _NUMERIC_DATE.fullmatch(text)
    return match is not None and len(match[1]) <= 2


def date_seconds(text: str, day_first: bool) -> float | None:
    """The seconds since 1970. A date without a time zone counts as UTC."""
    if len(text) > _LONGEST or not is_stamp(text):
        return None
    try:
        return _date_seconds(_EASTERN_DATE.sub(r"\1-\2-\3", text), day_first)
    except (ValueError, ArithmeticError):
        return None


def _date_seconds(text: str, day_first: bool) -> float | None:
    if match := _NUMERIC_DATE.fullmatch(text):
        year, month, day = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) <= 2:
            year, (day, month) = day, (year, month) if day_first else (month, year)
            year += 0 if len(match[4]) > 2 else 1900 if year >= 69 else 2000
        time = _time_of_day(match[5]) if match[5] else 0.0
        return None if time is None else _midnight(date(year, month, day)) + time
    if match := _MONTH.fullmatch(text):
        return _midnight(date(int(match[1] or match[4]), int(match[2] or match[3]), 1))
    if match := _QUARTER.fullmatch(text):
        return _midnight(date(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1))
    if match := _WEEK.fullmatch(text):
        return _midnight(date.fromisocalendar(int(match[1]), int(match[2]), 1))
    return _with_month_name(text) if _MONTH_NAME.search(text) else None


def _midnight(day: date) -> float:
    return (day - date(1970, 1, 1)).days * DAY


def _time_of_day(text: str) -> float | None:
    offset = 0
    if zone := re.search(r" ?(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)$", text):
        text = text[: zone.start()]
        if zone[1]:
            offset = int(zone[1] + "1") * (int(zone[2]) * 3600 + int(zone[3] or 0) * 60)
    seconds = clock_seconds(text)
    return None if seconds is None or seconds > DAY else seconds - offset


def _with_month_name(text: str) -> float:
    from dateutil import parser

    # In "Jan-24", as spreadsheets show a month, the number is the year and not the day.
    text = re.sub(r"^([A-Za-z]+)-(\d\d)$", r"1 \1 \2", text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        moment = parser.parse(text, default=datetime(2000, 1, 1), dayfirst=True)
    return float((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())
