"""Dates, weeks, quarters and elapsed times, as people write them."""

import contextlib
import datetime as dt
import re
from collections.abc import Iterable
from typing import NamedTuple

DAY = dt.timedelta(days=1)
_CLOCK = r"(?:[T ,]+(?P<clock>\d{1,2}:\d\d.{0,22}))?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:-(\d\d?)|[-/.](\d\d?)[-/.](\d\d?))" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)" + _CLOCK)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAMED_MONTH = re.compile(
    rf"(?:(\d\d?)[-. ]+)?({'|'.join(_MONTHS)})[a-z]*[-. ]+(?:(\d\d?),? +)?(\d{{4}}|\d\d)" + _CLOCK,
    re.IGNORECASE,
)
_WEEK = re.compile(r"(\d{4})[- _/]?W(?:k|eek)? ?(\d\d?)(?:-([1-7]))?", re.IGNORECASE)
_QUARTER = re.compile(r"(\d{4})[- _/]?Q([1-4])|Q([1-4])[- _/](\d{4})", re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})(?:-?M|-)(\d\d?)")
_DATES = (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH, _WEEK, _QUARTER, _MONTH)
_ELAPSED = re.compile(
    r"(?:(\d{1,5})(?:\.| days?,? ))?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?"
)


class Calendar(NamedTuple):
    """How to read what the text of a date leaves open."""

    order: str | None = None  # "dmy" or "mdy"
    weeks: str | None = None  # "iso" by default, or "us"
    # Which day stands for a week, month or quarter: "first" by default, or "last". A table of
    # such periods always says which.
    period_day: str | None = None


def is_date(cell: object) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell) for pattern in _DATES)
    return isinstance(cell, dt.datetime)


def is_week(cell: object) -> bool:
    return isinstance(cell, str) and bool(_WEEK.fullmatch(cell))


def is_period(cell: object) -> bool:
    """Whether it names a whole week, month or quarter."""
    if not isinstance(cell, str):
        return False
    week = _WEEK.fullmatch(cell)
    return bool(week and not week[3]) or _months_in(cell) > 0


def _months_in(text: str) -> int:
    named = _NAMED_MONTH.fullmatch(text)
    is_month = _MONTH.fullmatch(text) or (named and not (named[1] or named[3]))
    return 3 if _QUARTER.fullmatch(text) else int(bool(is_month))


def is_elapsed(cell: object) -> bool:
    return (
        bool(_ELAPSED.fullmatch(cell)) if isinstance(cell, str) else isinstance(cell, dt.timedelta)
    )


def to_elapsed(cell: object) -> dt.timedelta:
    if isinstance(cell, dt.timedelta):
        return cell
    if not (match := _ELAPSED.fullmatch(str(cell))):
        raise ValueError(f"{str(cell)[:60]!r} is not a time like the others. Write it as 26:30:00.")
    days, hours, minutes, seconds = (float(x.replace(",", ".")) for x in match.groups("0"))
    return dt.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)


def shown_order(cells: Iterable[object], dots_tell: bool = True) -> str | None:
    """ "dmy" or "mdy", if the dates leave only one. Dots are customary only with the day first."""
    custom = None
    for cell in cells:
        if isinstance(cell, str) and (match := _YEAR_LAST.fullmatch(cell)):
            if int(match[1]) > 12:
                return "dmy"
            if int(match[3]) > 12:
                return "mdy"
            if match[2] == "." and (dots_tell or len(match[4]) == 4):
                custom = "dmy"
    return custom


def month_number(text: str) -> int | None:
    """Of a month's English name."""
    is_name = text.rstrip(".").isalpha() and text[:3].lower() in _MONTHS
    return _MONTHS.index(text[:3].lower()) + 1 if is_name else None


def start_of_week(year: int, week: int, weeks: str | None) -> dt.datetime:
    """Week 1 holds January 4. An ISO week begins on Monday, and a US one on Sunday."""

    def first(year: int) -> dt.datetime:
        fourth = dt.datetime(year, 1, 4)
        return fourth - DAY * ((fourth.weekday() + (weeks == "us")) % 7)

    start = first(year) + 7 * DAY * (week - 1)
    if week < 1 or start >= first(year + 1):
        other = "iso" if weeks == "us" else "us"
        raise ValueError(
            f"{year} has no week {week} in {(weeks or 'iso').upper()} weeks. "
            f"Correct it, or try --weeks {other} (`weeks` under [data])."
        )
    return start


def to_date(cell: object, calendar: Calendar) -> dt.datetime:
    """A week, month or quarter stands for its first day, or for its last."""
    if calendar.period_day == "last" and is_period(cell):
        return dt.datetime.combine(period(cell, calendar)[1], dt.time())
    return _first_moment(cell, calendar)


def _first_moment(cell: object, calendar: Calendar) -> dt.datetime:
    if isinstance(cell, dt.datetime):
        return without_zone(cell)
    text = str(cell)
    if match := _WEEK.fullmatch(text):
        return start_of_week(int(match[1]), int(match[2]), calendar.weeks) + DAY * (
            int(match[3] or 1) - 1
        )
    if parts := _parts(text, calendar.order):
        year, month, day, clock = parts
        with contextlib.suppress(ValueError):
            first = dt.datetime.strptime(year, "%Y" if len(year) == 4 else "%y")
            return _at_clock(first.replace(month=month, day=day), clock)
    advice = "If these are weeks, write 2020-W13, or put `week` in the column's name."
    advice = advice if _MONTH.fullmatch(text) else "Write it as 2020-03-31."
    raise ValueError(f"{text[:60]!r} is not a date. {advice}")


def _parts(text: str, order: str | None) -> tuple[str, int, int, str | None] | None:
    if match := _QUARTER.fullmatch(text):
        return match[1] or match[4], 3 * int(match[2] or match[3]) - 2, 1, None
    if match := _MONTH.fullmatch(text):
        return match[1], int(match[2]), 1, None
    if match := _YEAR_FIRST.fullmatch(text):
        return match[1], int(match[2] or match[3]), int(match[4] or 1), match["clock"]
    if match := _NAMED_MONTH.fullmatch(text):
        if len(match[4]) == 2 and not (match[1] or match[3]):
            raise ValueError(f"{text!r} lacks its year or its day. Write it as 2020-03-31.")
        month = _MONTHS.index(match[2].lower()) + 1
        return match[4], month, int(match[1] or match[3] or 1), match["clock"]
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        order = order or ("dmy" if first == second else None)
        if order is None:
            raise ValueError(
                f"{text!r} could have the day or the month first. Say which: --date-order dmy or "
                "mdy, or `date_order` under [data]."
            )
        month, day = (first, second) if order == "mdy" else (second, first)
        return match[4], month, day, match["clock"]
    return None


def period(given: object, calendar: Calendar) -> tuple[dt.datetime, dt.datetime]:
    """The first and last moments of a date that a user gave: "2021-03" is all of March."""
    text = str(given).strip()
    if re.fullmatch(r"\d{4}", text):
        start, months = dt.datetime(int(text), 1, 1), 12
    else:
        order = calendar.order or shown_order([text])
        start = _first_moment(
            given if isinstance(given, dt.datetime) else text, calendar._replace(order=order)
        )
        months = _months_in(text)
    if ":" in text:
        return start, start
    week = _WEEK.fullmatch(text)
    following = start + DAY * (7 if week and not week[3] else 1)
    if months:
        years, month = divmod(start.month - 1 + months, 12)
        following = dt.datetime(start.year + years, month + 1, 1)
    return start, following - dt.timedelta(microseconds=1)


def _at_clock(day: dt.datetime, clock: str | None) -> dt.datetime:
    if clock is None:
        return day
    if clock.upper().endswith(("AM", "PM")):
        form = "%I:%M:%S%p" if clock.count(":") == 2 else "%I:%M%p"
        time = dt.datetime.strptime(clock.replace(" ", ""), form).time()
    else:
        padded = clock if clock[2] == ":" else f"0{clock}"
        time = dt.time.fromisoformat(padded.replace(" UTC", "Z").replace(" ", ""))
    return without_zone(dt.datetime.combine(day, time))


def without_zone(moment: dt.datetime) -> dt.datetime:
    return moment.astimezone(dt.UTC).replace(tzinfo=None) if moment.tzinfo else moment
