"""Which column holds the time. It may have to be put together from several."""

import contextlib
import dataclasses
import datetime as dt
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .cells import Cell, as_text, is_missing, is_number, is_text, is_value, to_number
from .columns import Columns
from .dates import (
    DAY,
    Calendar,
    is_date,
    is_elapsed,
    month_number,
    start_of_week,
    to_date,
    to_elapsed,
)
from .headers import find, matches, names_count, names_time, part_of_date, plain
from .numbers import Numbers, converted
from .options import Options

TIME_OPTION = "--time, or `time` under [data]"
# The parts that make a date, the finest first.
_DATES = (
    ("year", "month", "day"),
    ("year", "day_of_year"),
    ("year", "week"),
    ("year", "month"),
    ("year", "quarter"),
)
_RANGES = {
    "year": (1000, 2999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (1, 31),
    "day_of_year": (1, 366),
}


def time_columns(columns: Columns, numbers: Numbers, options: Options) -> list[str]:
    """One, or the parts of a date."""
    if given := options.time:
        names = [given] if matches(given, columns.cells) else re.split(r" *[,+] *", given)
        return [find(name, columns.cells) for name in names]
    taken = [columns.counter, *matches(options.origins or "", columns.cells)]
    numeric = [name for name in columns.cells if name not in taken and columns.is_numeric(name)]
    numeric = [name for name in numeric if any(map(is_value, columns.cells[name]))]
    dated = [n for n in numeric if columns.holds(n, is_date)]
    clocks = [n for n in numeric if columns.holds(n, is_elapsed)]
    named = [n for n in numeric if names_time(n) or n in dated or n in clocks]
    # "Cases to date" ends like a time, and is none.
    named = [
        n for n in named if n in (*dated, *clocks) or not names_count(n) or part_of_date(n)
    ] or named
    if len(dated) == len(clocks) == 1 and part_of_date(clocks[0]) == "clock":
        return [*dated, *clocks]
    parts = _parts(columns)
    if not dated and (date := next((x for x in _DATES if set(x) <= set(parts)), None)):
        if set(named) <= set(parts.values()):
            return [parts[part] for part in date]
    elif len(dated) == 1 and "year" in parts and set(named) <= {*dated, *parts.values()}:
        return dated
    named = named or [name for name in numeric if re.fullmatch(r"[tT]|t[ _(\[].*", name)]
    if len(named) == 1:
        return named
    if not named and columns.counter and columns.holds(columns.counter, is_date):
        return [columns.counter]
    if not named and (guess := _from_values(columns, numbers, numeric)):
        columns.notes.append(f"Took {guess!r} for the time, from its values alone.")
        return [guess]
    listed = ", ".join(map(repr, (named or numeric)[:10]))
    kinds = {part_of_date(name): name for name in columns.cells}
    named_parts = next((x for x in _DATES if set(x) <= set(kinds)), ())
    together = (
        f" For one date from its parts, name them all: {','.join(kinds[x] for x in named_parts)}."
    )
    advice = f"Name it: {TIME_OPTION}.{together if named_parts else ''}"
    raise ValueError(f"Cannot tell which column is time ({listed}). {advice}")


def _whole(cell: Cell, part: str) -> int:
    text = as_text(cell)
    if part == "month" and (month := month_number(text)):
        return month
    match = re.fullmatch(rf"(?:{part}|{part[0]}k?)? ?(\d{{1,4}})(?:\.0*)?", text, re.IGNORECASE)
    low, high = _RANGES[part]
    if not match or not low <= int(match[1]) <= high:
        raise ValueError(f"{text[:60]!r} is not a {part.replace('_', ' ')} from {low} to {high}.")
    return int(match[1])


def _parts(columns: Columns) -> dict[str, str]:
    """The columns that are named as a part of a date, and mostly hold one."""
    found: dict[str, str] = {}
    for name, cells in columns.cells.items():
        if (part := part_of_date(name)) in _RANGES:
            sample, good = [cell for cell in cells[:500] if not is_missing(cell)], 0
            for cell in sample:
                with contextlib.suppress(ValueError):
                    good += _whole(cell, part) >= 0
            if good > 0.5 * len(sample):
                found.setdefault(part, name)
    return found


def _from_values(columns: Columns, numbers: Numbers, candidates: Sequence[str]) -> str | None:
    for name, cells in columns.cells.items():
        if names_time(name) and (text := next(filter(is_text, cells), None)):
            raise ValueError(
                f"The column {name!r} holds text such as {as_text(text)[:60]!r}, which is not a "
                f"time. Write numbers or whole dates in it, or name another column: {TIME_OPTION}."
            )
    steps = {}
    for name in [name for name in candidates if not names_count(name)]:
        mark = numbers.mark(columns.cells[name]) or "."
        with contextlib.suppress(ValueError):
            values = [to_number(cell, mark) for cell in columns.cells[name] if is_number(cell)]
            steps[name] = np.diff(values), np.diff(np.unique(values))
    even = [
        n for n, (_, gaps) in steps.items() if len(gaps) > 1 and np.allclose(gaps, gaps[0], 1e-6, 0)
    ]
    rising = [n for n, (changes, _) in steps.items() if np.all(changes >= 0) and changes.any()]
    # A running total rises too. It is no time if the rows are numbered or named by something else.
    is_named = any(
        len(set(x)) == len(x) and not columns.is_numeric(n) for n, x in columns.cells.items()
    )
    found = (
        [n for n in even if n in rising] or even or ([] if columns.counter or is_named else rising)
    )
    return found[0] if len(found) == 1 else None


def joined(columns: Columns, names: Sequence[str], calendar: Calendar) -> tuple[Columns, str]:
    """With one column in place of the parts of a date."""
    if len(names) == 1:
        return columns, names[0]
    dated = [name for name in names if columns.holds(name, is_date)]
    parts = {"date" if name in dated else part_of_date(name): name for name in names}
    if len(parts) < len(names) or set(parts) not in [set(x) for x in (*_DATES, ("date", "clock"))]:
        raise ValueError(
            f"{' and '.join(map(repr, names))} do not make a date. Name a year with a week, a "
            "quarter, a month, or a month and a day; or a date with a time of day."
        )
    name = ",".join(names)
    rows = list(zip(*(columns.cells[own] for own in parts.values()), strict=True))

    def date(row: Any) -> Cell:
        # A total or a remark has no first part, and is dealt with as in any column of times.
        if not re.search(
            r"\d{4}|\d[-/.]\d",
            as_text(first := row[list(parts).index("date" if dated else "year")]),
        ):
            return first
        return _date(dict(zip(map(str, parts), row, strict=True)), calendar)

    dates = converted(dataclasses.replace(columns, cells={name: rows}), name, date)  # type: ignore[dict-item]
    others = {own: cells for own, cells in columns.cells.items() if own not in names}
    return dataclasses.replace(columns, cells={name: dates} | others), name


def _date(cells: Mapping[str, Cell], calendar: Calendar) -> Cell:
    """A whole period is given as its text, so that it is dated like any other."""
    if "date" in cells:
        return to_date(cells["date"], calendar) + to_elapsed(cells["clock"])
    part = {name: _whole(cell, name) for name, cell in cells.items()}
    if "week" in part:
        # This refuses a week that the year lacks.
        start_of_week(part["year"], part["week"], calendar.weeks)
        return f"{part['year']:04}-W{part['week']:02}"
    month = part.get("month", 3 * part.get("quarter", 1) - 2)
    first = dt.datetime(part["year"], month, part.get("day", 1))
    if "day" in part or "day_of_year" in part:
        return first + DAY * (part.get("day_of_year", 1) - 1)
    return f"{first.year:04}" + (f"Q{part['quarter']}" if "quarter" in part else f"M{month:02}")


def note_weeks(columns: Columns, calendar: Calendar) -> None:
    is_last = calendar.period_day == "last"
    if calendar.weeks == "us":
        day = "Saturday" if is_last else "Sunday"
        columns.notes.append(f"Weeks are US epidemiological weeks, each dated by its {day}.")
    else:
        other = "" if calendar.weeks else " For US epidemiological weeks, use --weeks us."
        day = "Sunday" if is_last else "Monday"
        columns.notes.append(f"Weeks are ISO weeks, each dated by its {day}.{other}")


def spelt_out(name: str, cells: list[Cell]) -> list[Cell]:
    """A column of times, in which 20200131 no longer looks like a number, nor 2020-05 like May."""
    texts = [as_text(cell) for cell in dict.fromkeys(cells) if is_number(cell) or is_date(cell)]
    year, header = r"((?:1[6-9]|20)\d\d)", plain(name)
    forms = {year + r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])": r"\1-\2-\3"}
    if re.search("week|woche|semaine|semana|yrwk|mmwr", header):
        forms[year + r"(?:[-/_](?=\d\d?$)|(?=\d\d$))([0-5]?\d)"] = r"\1-W\2"
    elif re.search("month|monat|yyyymm", header):
        forms[year + r"(0[1-9]|1[0-2])"] = r"\1-\2"
    for form, spelling in forms.items():
        if texts and all(re.fullmatch(form, text) for text in texts):
            return [re.sub(f"^{form}$", spelling, as_text(cell)) for cell in cells]
    seasons = [re.fullmatch(r"\d\d(\d\d)-(\d\d)", text) for text in texts]
    if texts and all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in seasons):
        raise ValueError(f"{texts[0]!r} looks like a season, not a month. Write one year for each.")
    return cells
