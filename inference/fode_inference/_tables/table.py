"""A table of series against time, however it was written."""

import collections
import csv
import dataclasses
import datetime as dt
import io
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fode_jax._support.names import as_cell, from_cell, require_known

from . import cells as meaning
from .cells import Cell, as_text, is_date, is_missing, is_text, is_value
from .columns import Columns, find_columns
from .grid import from_file, from_frame
from .headers import find, names_time

_SENTINELS = (-99, -999, -9999)
_TIME_OPTION = "--time, or `time` under [data]"


@dataclasses.dataclass
class Table:
    """Numeric `series` by `times`, sorted by time, with NaN for a missing value.

    `groups` labels each row when a group column was named. Dates become days since `start`.
    `notes` say how the file was read, and `problems` why a column could not be.
    """

    time_name: str
    times: np.ndarray
    series: dict[str, np.ndarray]
    rows: np.ndarray
    group_name: str | None = None
    groups: np.ndarray | None = None
    start: dt.datetime | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    problems: dict[str, str] = dataclasses.field(default_factory=dict)
    _labels: dict[str, np.ndarray] = dataclasses.field(repr=False, default_factory=dict)
    _rows_by_series: dict[str, np.ndarray] = dataclasses.field(repr=False, default_factory=dict)
    _hint: str = dataclasses.field(default="", repr=False)

    def header(self, name: str) -> str:
        """The header of the series called `name`, whatever its case, accents and spacing."""
        found = find(name, [*self.series, *self.problems, *self._labels], self._hint)
        if found in self._labels:
            example = next((text for text in self._labels[found] if is_text(text)), "")
            raise ValueError(
                f"The column {found!r} holds text such as {str(example)!r}, not numbers."
            )
        if found in self.problems:
            raise ValueError(self.problems[found])
        return found


def row_numbers(table: Table, header: str) -> np.ndarray:
    return table._rows_by_series.get(header, table.rows)


def apparent_group(table: Table) -> str | None:
    """A column that tells apart the rows with equal times, as a subject or a site does."""
    repeats = max(collections.Counter(table.times.tolist()).values())
    candidates = table._labels | {
        name: values for name, values in table.series.items() if np.all(values == values.round())
    }
    for name, values in candidates.items():
        levels = len(set(values.tolist()))
        few = 1 < levels <= (len(values) / 2 if name in table._labels else repeats)
        if repeats > 1 and few and len(set(zip(table.times, values, strict=True))) == len(values):
            return name
    return None


def as_csv(table: Table) -> str:
    """The table in a form that reads back exactly."""
    columns: dict[str, Any] = {table.time_name: table.times, **table.series}
    texts = {n: ["NA" if x != x else repr(x) for x in c.tolist()] for n, c in columns.items()}
    if table.group_name and table.groups is not None:
        texts[table.group_name] = [as_cell(label) for label in table.groups]
    out = io.StringIO()
    csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(map(as_cell, texts))
    csv.writer(out, lineterminator="\n").writerows(zip(*texts.values(), strict=True))
    return out.getvalue()


def read_table(
    source: Any,
    *,
    time: str | None = None,
    group: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Sequence[str] = (),
) -> Table:
    """Read a CSV, TSV, whitespace or xlsx file, or a DataFrame.

    The options are needed only where the table is ambiguous, and the error then names one.
    """
    require_known("decimal mark", [decimal] if decimal else [], ".,")
    require_known("date order", [date_order] if date_order else [], ["dmy", "mdy"])
    is_file = isinstance(source, str | os.PathLike)
    try:
        grid = from_file(Path(source), encoding, sheet) if is_file else from_frame(source)
        for row in grid.rows if missing else ():
            row.cells = ["NA" if as_text(cell) in missing else cell for cell in row.cells]
        columns = find_columns(grid)
        reader = _Reader(columns, decimal, date_order, "." if grid.separator == "," else None)
        return reader.table(time, group)
    except ValueError as error:
        raise ValueError(f"{Path(source).name if is_file else 'DataFrame'}: {error}") from None


def _is_numeric(cells: list[Cell]) -> bool:
    sample = cells[:2000]
    return sum(map(is_value, sample)) >= sum(map(is_text, sample))


def _holds_dates(cells: list[Cell]) -> bool:
    values = [cell for cell in cells[:200] if is_value(cell)]
    return sum(map(is_date, values)) > len(values) / 2


class _Reader:
    def __init__(
        self, columns: Columns, decimal: str | None, date_order: str | None, usual: str | None
    ) -> None:
        self.cells, self.rows, self.counter = columns.cells, columns.row_numbers, columns.counter
        self.notes = columns.notes
        self.decimal, self.date_order, self.usual = decimal, date_order, usual
        self.numeric = [name for name, cells in self.cells.items() if _is_numeric(cells)]
        self.dated = [name for name in self.numeric if _holds_dates(self.cells[name])]
        self.marks = {name: meaning.decimal_marks(self.cells[name]) for name in self.numeric}

    def convert(self, name: str, parse: Callable[[Cell], Any]) -> list[Any]:
        values = []
        for number, cell in zip(self.rows, self.cells[name], strict=True):
            try:
                values.append(parse(cell))
            except ValueError as error:
                raise ValueError(f"Row {number}, column {name!r}: {error}") from None
        return values

    def mark(self, name: str) -> str | None:
        """A column's decimal mark: as given, as it shows, as the table shows, or by custom."""
        for shown in (self.marks[name], set().union(*self.marks.values())):
            if self.decimal is None and len(shown) == 1:
                return min(shown)
        has_comma = any(isinstance(cell, str) and "," in cell for cell in self.cells[name])
        return self.decimal or (None if has_comma else self.usual)

    def numbers(self, name: str) -> np.ndarray:
        mark = self.mark(name)
        return np.array(self.convert(name, lambda cell: meaning.to_number(cell, mark)))

    def choose_time(self) -> str:
        candidates = [name for name in self.numeric if name != self.counter]
        named = [name for name in candidates if names_time(name) or name in self.dated]
        named = named or [name for name in candidates if re.fullmatch(r"[tT]|t[ _(\[].*", name)]
        if len(named) == 1:
            return named[0]
        steps = {}
        for name in [] if named else candidates:
            cells = [cell for cell in self.cells[name] if is_value(cell) and not is_date(cell)]
            values = [meaning.to_number(cell, self.mark(name) or ".") for cell in cells]
            steps[name] = np.diff(values), np.diff(np.unique(values))
        even = [
            n
            for n, (_, gaps) in steps.items()
            if len(gaps) > 1 and np.allclose(gaps, gaps[0], 1e-6, 0)
        ]
        rising = [n for n, (changes, _) in steps.items() if np.all(changes >= 0) and changes.any()]
        found = [n for n in even if n in rising] or even or ([] if self.counter else rising)
        if len(found) == 1:
            self.notes.append(f"Took {found[0]!r} for the time, from its values alone.")
            return found[0]
        options = ", ".join(map(repr, (named or found or self.numeric)[:10]))
        raise ValueError(f"Cannot tell which column is time ({options}). Name it: {_TIME_OPTION}.")

    def drop_foot(self, time: str) -> None:
        """Remove totals and remarks below the table, and rows with nothing in them."""
        times = self.cells[time]
        last = max((i for i, cell in enumerate(times) if is_value(cell)), default=-1)
        keep = []
        for i, cell in enumerate(times):
            others = [self.cells[n][i] for n in self.numeric if n not in (time, self.counter)]
            mistyped = re.search(r"\d", as_text(cell)) and not re.match(
                r"[^\W\d]{3}", as_text(cell)
            )
            labelled = (
                any(is_text(cells[i]) for cells in self.cells.values()) if i > last else False
            )
            summary = i > last and not mistyped and (labelled or self.is_sum(i, time))
            if is_value(cell) or (any(map(is_value, others)) and not summary):
                keep.append(i)
            elif not all(is_missing(cells[i]) for cells in self.cells.values()):
                self.notes.append(f"Left out row {self.rows[i]} ({as_text(cell)[:30]!r}): no time.")
        self.rows = [self.rows[i] for i in keep]
        self.cells = {name: [cells[i] for i in keep] for name, cells in self.cells.items()}

    def is_sum(self, index: int, time: str) -> bool:
        for name in set(self.numeric) - {time, self.counter, *self.dated}:
            cells = [cell for cell in self.cells[name][: index + 1] if is_value(cell)]
            values = [meaning.to_number(cell, self.mark(name) or ".") for cell in cells]
            if len(values) > 2 and np.isclose(sum(values[:-1]), values[-1], rtol=1e-3, atol=0):
                return True
        return False

    def times(self, name: str) -> tuple[np.ndarray, dt.datetime | None]:
        for number, cell in zip(self.rows, self.cells[name], strict=True):
            if not is_value(cell):
                raise ValueError(
                    f"Row {number} has values, but its {name!r} is {as_text(cell)[:60]!r}, which "
                    f"is not a time. Correct the row, or name another column: {_TIME_OPTION}."
                )
        if len(self.rows) < 2:
            raise ValueError(f"The column {name!r} holds fewer than two times.")
        self.cells[name] = meaning.spelt_out(self.cells[name])
        if not _holds_dates(self.cells[name]):
            return self.numbers(name), None
        order = self.date_order or meaning.date_order(self.cells[name])
        dates = self.convert(name, lambda cell: meaning.to_date(cell, order))
        start = min(dates)
        if max(dates).year - start.year > 50 and any(map(meaning.has_short_year, self.cells[name])):
            raise ValueError(
                f"The century of the dates in {name!r} is unclear. Write years in full."
            )
        self.notes.append(f"Dates are counted in days from {as_text(start)}.")
        return np.array([(date - start).total_seconds() / 86400 for date in dates]), start

    def table(self, time: str | None, group: str | None) -> Table:
        time = find(time, self.cells) if time else self.choose_time()
        group = find(group, self.cells) if group else None
        if group == time:
            raise ValueError(f"The column {time!r} cannot be both the time and the group.")
        if time not in self.numeric:
            raise ValueError(f"The column {time!r} holds text, not numbers or dates.")
        self.drop_foot(time)
        times, start = self.times(time)
        order = np.argsort(times, kind="stable")
        table = Table(
            time, times[order], {}, np.array(self.rows)[order], start=start, notes=self.notes
        )
        for name, cells in self.cells.items():
            if name == time or (name == self.counter and name != group):
                continue
            if name == group or name not in self.numeric or name in self.dated:
                table._labels[name] = np.array([from_cell(as_text(cell)) for cell in cells])[order]
                continue
            try:
                table.series[name] = self.without_sentinels(name)[order]
            except ValueError as error:
                table.problems[name] = str(error)
        if group:
            table.group_name, table.groups = group, table._labels.pop(group)
            if "" in table.groups:
                row = table.rows[table.groups == ""][0]
                raise ValueError(f"Row {row} has no {group!r}. Fill it in on every row.")
        table = _widened(table)
        table.notes += [f"The column {name!r} is text, not a series." for name in table._labels]
        if not table.series:
            raise ValueError(
                next(iter(table.problems.values()), "No column of numbers but the time.")
            )
        return table

    def without_sentinels(self, name: str) -> np.ndarray:
        values = self.numbers(name)
        coded = np.isin(values, _SENTINELS)
        if coded.any() and not np.any(values[~coded] < 0):
            self.notes.append(f"Read {values[coded][0]:g} in {name!r} as missing.")
            values[coded] = np.nan
        return values


def _widened(table: Table) -> Table:
    """One series for each label, if the table is in long form: time, label, value."""
    groups = [""] * len(table.times) if table.groups is None else table.groups.tolist()
    keys = list(zip(table.times.tolist(), groups, strict=True))
    if len(table.series) != 1 or table.problems or len(set(keys)) == len(keys):
        return table
    labels = {
        name: texts.tolist()
        for name, texts in table._labels.items()
        if 1 < len(set(texts)) <= min(len(texts) / 2, 500) and "" not in texts
    }
    if not labels:
        return table
    name = max(labels, key=lambda name: len(set(zip(keys, labels[name], strict=True))))
    ((value_name, values),) = table.series.items()
    seen: collections.Counter = collections.Counter()
    slots = []
    for key, label in zip(keys, labels[name], strict=True):
        slots.append((*key, seen[key, label]))
        seen[key, label] += 1
    if table.groups is None and max(seen.values()) > 1 and len(labels) > 1:
        return table  # Another column tells these rows apart, so it must be named as the group.
    position = {slot: i for i, slot in enumerate(dict.fromkeys(slots))}
    series = {label: np.full(len(position), np.nan) for label in labels[name]}
    rows = {label: np.zeros(len(position), int) for label in series}
    for slot, label, value, row in zip(slots, labels[name], values, table.rows, strict=True):
        series[label][position[slot]], rows[label][position[slot]] = value, row
    return dataclasses.replace(
        table,
        times=np.array([slot[0] for slot in position]),
        series=series,
        rows=np.max(list(rows.values()), axis=0),
        groups=None if table.groups is None else np.array([slot[1] for slot in position]),
        notes=[*table.notes, f"Long form: {value_name!r} became one series for each {name!r}."],
        _labels={},
        _rows_by_series=rows,
        _hint=f" If each {name!r} is a replicate, name it: --group, or `group` under [data].",
    )
