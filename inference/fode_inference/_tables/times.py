"""A column of times as numbers, and the period that a user asks for."""

import contextlib
import dataclasses
import datetime as dt
import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .cells import Cell, as_text, is_missing, is_number, is_text, is_value, to_number
from .columns import Columns
from .dates import (
    DAY,
    Calendar,
    is_date,
    is_elapsed,
    is_period,
    is_week,
    period,
    shown_order,
    to_date,
    to_elapsed,
)
from .numbers import Numbers, converted
from .options import SECONDS, Options
from .time_column import TIME_OPTION, note_weeks, spelt_out

# A time further from the start than this is no date that anyone meant.
_MOST_DAYS = 300_000
_MOST_LISTED = 3
_TOTAL = re.compile("total|sum|grand total|gesamt", re.IGNORECASE)
# A workbook shows a time of over 24 hours as a date this soon after its day 0.
_DAY_ZERO, _FIRST_TRUE_DATE = dt.datetime(1899, 12, 31), dt.datetime(1900, 3, 1)


class Clock(NamedTuple):
    """What the numbers in a table's time column stand for."""

    start: dt.datetime | None = None  # for dates: the time 0, from which days are counted
    unit: str | None = None  # for elapsed times
    calendar: Calendar = Calendar()

    def span(self, given: object, option: str) -> tuple[float, float]:
        """The first and last moments of a time that a user gave: a number, a date or h:mm:ss."""
        if isinstance(given, np.datetime64):
            given = given.astype("datetime64[us]").item()
        with contextlib.suppress(ValueError, TypeError):
            if not isinstance(given, bool) and math.isfinite(number := float(given)):  # type: ignore[arg-type]
                return number, number
        if self.unit and is_elapsed(given):
            return (to_elapsed(given).total_seconds() / SECONDS[self.unit],) * 2
        if self.start is None:
            raise ValueError(
                f"{option} is {str(given)[:60]!r}, but needs a number: the times are not dates."
            )
        try:
            first, last = period(given, self.calendar)
        except ValueError as error:
            raise ValueError(f"In {option}: {error}") from None
        return (first - self.start) / DAY, (last - self.start) / DAY

    def time(self, given: object, option: str) -> float:
        """A week, month or quarter stands for the same day as it would in the table."""
        first, last = self.span(given, option)
        if self.calendar.period_day == "last" and is_period(given):
            return first + math.floor(last - first)
        return first

    def text(self, time: float) -> str:
        if self.start is None or not abs(time) < _MOST_DAYS:
            return f"{time:g}"
        return as_text(self.start + dt.timedelta(seconds=round(time * SECONDS["days"])))


def without_foot(columns: Columns, numbers: Numbers, time: str) -> Columns:
    """Without totals and remarks below the table, and rows with nothing in them."""
    times = columns.cells[time]
    good = {cell for cell in set(times) if is_value(cell)}
    others = [
        n for n in columns.cells if n not in (time, columns.counter) and columns.is_numeric(n)
    ]
    last = max((i for i, cell in enumerate(times) if cell in good), default=-1)

    def is_sum(name: str, index: int) -> bool:
        cells = columns.cells[name]
        mark = numbers.mark(cells) or "."
        with contextlib.suppress(ValueError):
            values = [to_number(cell, mark) for cell in cells[: index + 1] if is_number(cell)]
            return len(values) > 2 and bool(np.isclose(sum(values[:-1]), values[-1], 1e-3, 0))
        return False

    def is_data(i: int) -> bool:
        text = as_text(times[i])
        is_mistyped = re.search(r"\d", text) and not re.match(r"[^\W\d]{3}", text)
        if i > last and not is_mistyped:
            is_labelled = any(is_text(cells[i]) for cells in columns.cells.values())
            if is_labelled or any(is_sum(name, i) for name in others):
                return False
        return any(is_value(columns.cells[name][i]) for name in others)

    def is_total(i: int) -> bool:
        """A spreadsheet's last row may add up the times too."""
        return (
            i == last
            and any(_TOTAL.match(as_text(x[i])) for x in columns.cells.values())
            and is_sum(time, i)
        )

    kept, notes = [], []
    for i, cell in enumerate(times):
        if (cell in good and not is_total(i)) or (cell not in good and is_data(i)):
            kept.append(i)
        elif not all(is_missing(cells[i]) for cells in columns.cells.values()):
            row = columns.row_numbers[i]
            notes.append(f"Left out row {row} ({as_text(cell)[:30]!r}): no time.")
    if len(notes) > _MOST_LISTED:
        notes = [f"{notes[0]} So for {len(notes) - 1} more, to row {row}."]
    columns.notes += notes
    return columns.only(kept)


def require_times(columns: Columns, name: str) -> None:
    wrong = {cell for cell in set(columns.cells[name]) if not is_value(cell)}
    pairs = zip(columns.row_numbers, columns.cells[name], strict=True)
    if bad := [(row, cell) for row, cell in pairs if cell in wrong]:
        rows = [f"Row {row} has values, but its {name!r} is {as_text(x)[:60]!r}." for row, x in bad]
        if len(rows) > _MOST_LISTED:
            rows[1:] = [f"So for {len(rows) - 1} more, to row {bad[-1][0]}."]
        raise ValueError(
            " ".join(rows)
            + f" That is not a time. Correct it, or name another column: {TIME_OPTION}."
        )
    if len(columns.row_numbers) < 2:
        raise ValueError(f"The column {name!r} holds fewer than two times.")


def _as_elapsed(cells: list[Cell]) -> list[Cell]:
    dates = [cell for cell in cells if isinstance(cell, dt.datetime)]
    is_mixed = any(isinstance(cell, dt.timedelta) for cell in cells)
    if not is_mixed or any(date >= _FIRST_TRUE_DATE for date in dates):
        return cells
    return [cell - _DAY_ZERO if isinstance(cell, dt.datetime) else cell for cell in cells]


def read_times(
    columns: Columns, numbers: Numbers, name: str, options: Options
) -> tuple[Float[np.ndarray, " row"], Clock]:
    require_times(columns, name)
    cells = columns.cells[name]
    columns = dataclasses.replace(
        columns, cells={name: cells if options.is_stored else _as_elapsed(spelt_out(name, cells))}
    )
    if columns.holds(name, is_elapsed):
        unit = options.time_unit or "days"
        other = "" if options.time_unit else " For hours, use --time-unit hours."
        columns.notes.append(f"Elapsed times are counted in {unit}.{other}")
        seconds = converted(columns, name, lambda cell: to_elapsed(cell).total_seconds())
        return np.array(seconds) / SECONDS[unit], Clock(unit=unit)
    if options.time_unit:
        raise ValueError(
            f"--time-unit is for elapsed times such as 1:30:00, which {name!r} does not hold."
        )
    cells, calendar = columns.cells[name], options.calendar
    if options.period_day and not (options.start or columns.holds(name, is_period)):
        raise ValueError(
            f"--period-day is for weeks, months or quarters such as 2021-W05, which {name!r} does "
            "not hold. Leave it out, and give each count the last time that it covers."
        )
    if not columns.holds(name, is_date):
        start = None if options.start is None else period(options.start, calendar)[0]
        return numbers.plain(columns, name), Clock(start, calendar=calendar)
    if options.start is not None:
        raise ValueError(f"`start` gives a date to the time 0, but {name!r} holds dates already.")
    calendar = calendar._replace(order=calendar.order or shown_order(dict.fromkeys(cells)))
    if columns.holds(name, is_period):
        calendar = calendar._replace(period_day=calendar.period_day or "first")
    dates = converted(columns, name, lambda cell: to_date(cell, calendar))
    start = min(dates)
    if max(dates).year - start.year > 50 and any(
        isinstance(x, str) and not re.search(r"\d{4}", x) for x in cells
    ):
        raise ValueError(f"The century of the dates in {name!r} is unclear. Write years in full.")
    if columns.holds(name, is_week):
        note_weeks(columns, calendar)
    return np.array([(date - start) / DAY for date in dates]), Clock(start, calendar=calendar)


def in_period(times: np.ndarray, clock: Clock, options: Options) -> Bool[np.ndarray, " row"]:
    """Both ends count, and a date counts whole."""

    def end(given: object, option: str, side: int) -> float:
        if given is None:
            return (-np.inf, np.inf)[side]
        text = as_text(float(given)) if isinstance(given, int | float) else str(given)
        if clock.start is not None and re.fullmatch(r"(1[6-9]|2[01])\d\d", text):
            return (period(text, clock.calendar)[side] - clock.start) / DAY
        return clock.span(given, option)[side]

    inside = (times >= end(options.from_, "--from", 0)) & (times <= end(options.to, "--to", 1))
    if len(np.unique(times[inside])) < 2:
        raise ValueError(
            "--from and --to leave fewer than two times. "
            f"The times run from {clock.text(times.min())} to {clock.text(times.max())}."
        )
    return inside


def note_steps_back(columns: Columns, times: np.ndarray, clock: Clock, labels: list[str]) -> None:
    """Among rows that agree in these columns. A return to the beginning starts another series."""
    steps = np.diff(times)
    if np.sum(steps < 0) > np.sum(steps > 0):
        steps = -steps
    for name in labels:
        cells = np.array(columns.cells[name], object)
        steps = steps * (cells[1:] == cells[:-1])
    back = np.flatnonzero((steps < 0) & (times[1:] != times[0])) + 1
    if len(back):
        i, rows = back[0], [str(columns.row_numbers[i]) for i in back[1:6]]
        more = f" So does row {', '.join(rows)}{', ...' if len(back) > 6 else '.'}" if rows else ""
        columns.notes.append(
            f"Row {columns.row_numbers[i]} steps backwards in time, "
            f"from {clock.text(times[i - 1])} to {clock.text(times[i])}.{more} "
            "The rows were sorted: check that it is no slip."
        )
