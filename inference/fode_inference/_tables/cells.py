"""What a cell means: a number, a date, a missing value or text."""

import contextlib
import datetime as dt
import math
import re
from collections.abc import Iterable, Sequence

Cell = str | float | dt.datetime

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "nil", "nd", "n.d.", "missing"]
    + ["#n/a", "#na", "#nv", "-", "--", "---", "–", "—", ".", "..", "...", "…", "?", "\\n"]
)
_GROUPING = "[ \u00a0\u202f\u2009'’]"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = f"(?:[{thousands}]|{_GROUPING})"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{2,3}})*{mark}[0-9]{{3}})"
    fraction = f"[{decimal}][0-9]"
    return re.compile(f"[-+−–]?(?:{whole}(?:{fraction}*)?|{fraction}+)(?:[eE][-+−]?[0-9]+)?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_CLOCK = r"(?:[T ,]+(?P<clock>\d{1,2}:\d\d.{0,22}))?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:-(\d\d?)|[-/.](\d\d?)[-/.](\d\d?))" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)" + _CLOCK)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAMED_MONTH = re.compile(
    rf"(?:(\d\d?)[-. ]+)?({'|'.join(_MONTHS)})[a-z]*[-. ]+(?:(\d\d?),? +)?(\d{{4}}|\d\d)" + _CLOCK,
    re.IGNORECASE,
)


def is_missing(cell: Cell) -> bool:
    return cell.lower() in MISSING if isinstance(cell, str) else cell != cell


def is_date(cell: Cell) -> bool:
    if isinstance(cell, str):
        return any(p.fullmatch(cell) for p in (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH))
    return isinstance(cell, dt.datetime)


def is_value(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return not is_missing(cell)
    return len(cell) < 100 and (any(p.fullmatch(cell) for p in _NUMBERS.values()) or is_date(cell))


def is_text(cell: Cell) -> bool:
    return not is_missing(cell) and not is_value(cell)


def as_text(cell: Cell) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return cell if isinstance(cell, str) else cell.isoformat().removesuffix("T00:00:00")


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The marks that some cell shows, beyond doubt, to be the decimal one."""
    shown: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and len(cell) < 100:
            fitting = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
            shown.update(fitting if len(fitting) == 1 else ())
    return shown


def to_number(cell: Cell, decimal: str | None) -> float:
    """The value of a cell, NaN if it is missing. `decimal` is None if nothing has settled it."""
    if is_missing(cell):
        return math.nan
    readings = {cell} if isinstance(cell, float) else set()
    if isinstance(cell, str) and len(cell) < 100:
        for mark in decimal or ".,":
            if _NUMBERS[mark].fullmatch(cell):
                plain = re.sub(f"[^-+0-9eE{mark}]", "", re.sub("[−–]", "-", cell))
                readings.add(float(plain.replace(mark, ".")))
    if len(readings) > 1:
        low, high = sorted(readings, key=abs)
        raise ValueError(
            f'{cell!r} could be {low:g} or {high:g}. Name the decimal mark: --decimal "." or ",", '
            "or `decimal` under [data]."
        )
    if not readings or not math.isfinite(number := readings.pop()):
        mark = f" with the decimal mark {decimal!r}" if decimal and is_value(cell) else ""
        raise ValueError(
            f"{as_text(cell)[:60]!r} is not a number{mark}. Correct it, or list it as missing: "
            "--missing, or `missing` under [data]."
        )
    return number


def date_order(cells: Sequence[Cell]) -> str | None:
    """ "dmy" or "mdy", if the dates leave only one."""
    for cell in cells:
        if isinstance(cell, str) and (match := _YEAR_LAST.fullmatch(cell)):
            if int(match[1]) > 12 or match[2] == ".":
                return "dmy"
            if int(match[3]) > 12:
                return "mdy"
    return None


def spelt_out(cells: list[Cell]) -> list[Cell]:
    """A column of times, with dates like 20200131 no longer looking like numbers."""
    texts = [as_text(cell) for cell in cells if is_value(cell)]
    compact = r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    if texts and all(re.fullmatch(compact, text) for text in texts):
        return [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", as_text(cell)) for cell in cells]
    seasons = [re.fullmatch(r"\d\d(\d\d)-(\d\d)", text) for text in texts]
    if texts and all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in seasons):
        raise ValueError(f"{texts[0]!r} looks like a season, not a month. Write one year for each.")
    return cells


def has_short_year(cell: Cell) -> bool:
    return isinstance(cell, str) and not re.search(r"\d{4}", cell)


def to_date(cell: Cell, order: str | None) -> dt.datetime:
    if isinstance(cell, dt.datetime):
        return cell
    text = as_text(cell)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = match[1], match[2] or match[3], match[4] or "1"
    elif match := _NAMED_MONTH.fullmatch(text):
        if len(match[4]) == 2 and not (match[1] or match[3]):
            raise ValueError(f"{text!r} lacks its year or its day. Write it as 2020-03-31.")
        year, day = match[4], match[1] or match[3] or "1"
        month = str(_MONTHS.index(match[2].lower()) + 1)
    elif match := _YEAR_LAST.fullmatch(text):
        if order is None and int(match[1]) != int(match[3]):
            raise ValueError(
                f"{text!r} could have the day or the month first. Say which: --date-order dmy or "
                "mdy, or `date_order` under [data]."
            )
        year, month, day = (
            match[4],
            *((match[1], match[3]) if order == "mdy" else (match[3], match[1])),
        )
    if match:
        with contextlib.suppress(ValueError):
            first = dt.datetime.strptime(year, "%Y" if len(year) == 4 else "%y")
            return _at_clock(first.replace(month=int(month), day=int(day)), match["clock"])
    raise ValueError(f"{text[:60]!r} is not a date. Write it as 2020-03-31.")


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
