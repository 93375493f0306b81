"""Recognise a header of times, above a series on each row."""

import itertools
import re
from collections.abc import Sequence

from .cells import Cell, as_text, is_number, is_text
from .dates import is_date, is_elapsed
from .grid import Row
from .headers import matches, names_time

_ROWS_SEARCHED, _LONG_RUN = 12, 8
# R puts an X before a name that begins with a digit, and the World Bank writes 1990 [YR1990].
_DECORATED = re.compile(
    r"(?:X|Y|YR|year ?|pop)?_?(\d{4})(?: \[YR\d{4}\])?|X(\d[\d.]*)", re.IGNORECASE
)
_COUNTED = re.compile(r"(?:day|week|hour|time|d|h|t)[ _.]?(\d+(?:\.\d+)?)", re.IGNORECASE)


def _as_time(cell: Cell) -> Cell | None:
    text = as_text(cell)
    if match := _DECORATED.fullmatch(text):
        cell = match[1] or match[2]
    elif match := _COUNTED.fullmatch(text):
        cell = match[1]
    return cell if is_number(cell) or is_date(cell) or is_elapsed(cell) else None


def is_year(cell: Cell) -> bool:
    return bool(re.fullmatch(r"1\d\d\d|2[01]\d\d", as_text(cell)))


def _run_in_time(times: Sequence[Cell]) -> bool:
    if all(is_date(x) or is_elapsed(x) for x in times):
        return len(set(times)) > 1
    try:
        values = [float(as_text(x).replace(",", ".")) for x in times]
    except ValueError:
        return False
    steps = {second > first for first, second in itertools.pairwise(values)}
    if all(map(is_year, times)):
        return len(steps) == 1 and len(times) > 2 and len(set(values)) == len(values)
    return steps == {True} and len(times) > 3


def header_of_times(
    candidates: Sequence[Row], rows: Sequence[Row], time: str | None
) -> tuple[Row, dict[int, Cell]] | None:
    """The row, with the time in each of its columns that has one."""
    for place, row in enumerate(candidates[:_ROWS_SEARCHED]):
        times = {i: x for i, cell in enumerate(row.cells) if (x := _as_time(cell)) is not None}
        if len(times) < 2:
            if sum(map(is_text, row.cells)) > max(len(rows[-1].cells) / 2, 2):
                return None  # An ordinary header comes first.
            continue
        below = [own for own in rows[place + 1 : place + 30] if len(own.cells) > min(times)]
        is_run = max(times) - min(times) == len(times) - 1 and _run_in_time(list(times.values()))
        return (row, times) if is_run and below and _labels_rows(row, times, below, time) else None
    return None


def _labels_rows(
    header: Row, times: dict[int, Cell], below: Sequence[Row], time: str | None
) -> bool:
    """Whether the other columns say what each row is, and none of them is the time."""
    others = {i: as_text(cell) for i, cell in enumerate(header.cells) if i not in times}

    def cells(index: int) -> list[Cell]:
        return [row.cells[index] for row in below if index < len(row.cells)]

    is_calendar = all(is_date(x) or is_year(x) for x in times.values())
    for i, name in others.items():
        if name and header.cells[i] in cells(i):
            return False  # A name does not recur below itself, so this row is data.
        is_named = name in ("t", "T") or names_time(name) or any(map(is_date, cells(i)))
        # Beside a long run of years, a column such as "start year" only describes its row.
        may_be_it = is_named and not (is_calendar and len(times) > _LONG_RUN and i > 0)
        if (may_be_it or (time and matches(time, [name]))) and not any(map(is_text, cells(i))):
            return False
    has_labels = any(any(map(is_text, cells(i))) for i in others)
    # Dates below dates are a table without a header.
    has_values = not any(is_date(x) for i in times for x in cells(i))
    return has_values and (has_labels or (is_calendar and any(others.values())))
