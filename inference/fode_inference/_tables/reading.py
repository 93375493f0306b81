"""Read a table, from its rows to its series. `_read` shows the whole way."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fode_jax._support.names import from_cell

from . import blocks, layouts, long_form, notes
from .cells import as_text, is_missing
from .columns import Columns
from .dates import DAY
from .grid import Sheet, from_file, from_frame
from .headers import find
from .long_form import Rows
from .narrowing import narrowed, with_calendar
from .numbers import Numbers
from .options import Options, Where
from .records import TURN, read_records
from .selection import parse, rows_where
from .table import Table, labels_of
from .time_column import joined, time_columns
from .times import Clock, in_period, note_steps_back, read_times, without_foot

FIRST_ROW = "first"


def read_table(
    source: Any,
    *,
    time: str | None = None,
    group: str | None = None,
    series: str | None = None,
    where: Where = (),
    from_: Any = None,
    to: Any = None,
    origins: str | None = None,
    start: Any = None,
    decimal: str | None = None,
    date_order: str | None = None,
    weeks: str | None = None,
    period_day: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Sequence[str] = (),
) -> Table:
    """Read a table of observations.

    Most options are needed only where the table is ambiguous, and the error then names one.

    Args:
        source: A CSV, TSV, whitespace or xlsx file, or a DataFrame.
        time: The column of the times.
        group: The column that tells replicates or subjects apart.
        series: The column that names what each value is of, in a long table.
        where: The rows to keep, as in `["country=Chad", "age!=all"]` or `{"site": ["a", "b"]}`.
        from_: The first time or date to keep.
        to: The last time or date to keep.
        origins: "first" counts each series' time from its first row, and a column from that.
        start: The date of time 0, in a table of days.
        decimal: The decimal mark, "." or ",".
        date_order: "dmy" or "mdy", for dates like 3/4/2020.
        weeks: "iso", or "us" for epidemiological weeks.
        period_day: Whether a week, month or quarter is dated by its "first" day, as by default,
            or by its "last", which is right for counts of events.
        time_unit: For times like h:mm:ss: "seconds", "minutes", "hours" or "days".
        encoding: Of the file, such as cp1250.
        sheet: Of the workbook.
        missing: Further spellings of a missing value.

    Returns:
        The table, with notes on how it was read.

    Raises:
        ValueError: If it cannot be read without a guess.

    Examples:
        >>> table = fi.read_table(pd.DataFrame({"year": [1900, 1901, 1902], "hare": [30, 47, 70]}))
        >>> table.time_name, list(table.series)
        ('year', ['hare'])
    """
    given = dict(locals())
    return read_with(given.pop("source"), Options(**given))


def read_with(source: Any, options: Options) -> Table:
    is_file = isinstance(source, str | os.PathLike)
    try:
        sheet = (
            from_file(Path(source), options.encoding, options.sheet)
            if is_file
            else from_frame(source)
        )
        return _read(sheet, options)
    except ValueError as error:
        raise ValueError(f"{Path(source).name if is_file else 'DataFrame'}: {error}") from None


@dataclasses.dataclass
class _Layout:
    """The columns, with what their form says that each is."""

    columns: Columns
    time: str = ""
    group: str | None = None
    series: str | None = None
    values: list[str] | None = None  # the columns to widen
    sparse: list[str] = dataclasses.field(default_factory=list)  # each row fills only some
    doses: list[str] = dataclasses.field(default_factory=list)
    has_restarts: bool = False  # whether its time goes back by design: between subjects or reads
    unit: str | None = None  # of times that records have turned into numbers


def _read(sheet: Sheet, given: Options) -> Table:
    positions, options = narrowed(sheet, given)
    columns, reads = blocks.find_reads(
        sheet.grid(positions, options.missing), options, sheet.usual_mark
    )
    options = with_calendar(columns, options)
    if options.where:
        columns = columns.only(rows_where(columns, parse(options.where), options.calendar))
    if given.where:
        chosen = " and ".join(map(str, parse(given.where)))
        columns.notes.append(f"Kept the {len(columns.row_numbers)} row(s) where {chosen}.")
    numbers = Numbers(columns, options.decimal, sheet.usual_mark)
    if reads:
        layout = _Layout(
            columns, next(iter(columns.cells)), options.group, sparse=reads, has_restarts=True
        )
    else:
        layout = _layout(columns, numbers, options)
    rows, clock = _timed(layout, numbers, options)
    hint = ""
    if layout.sparse:
        rows = long_form.merged(rows, layout.sparse, rows.columns.cells.pop(TURN, ()))
    if (
        layout.series is None
        and not options.is_stored
        and (label := long_form.label_of_series(rows))
    ):
        layout.series = label
        hint = f" If each {label!r} is a replicate, name it: --group, or `group` under [data]."
    if layout.series is not None:
        rows = long_form.widened(rows, layout.series, layout.values)
    if options.origins:
        rows, clock = _from_own_origins(rows, clock, numbers, options.origins)
    return dataclasses.replace(_table(rows, layout, clock, numbers), _hint=hint)


def _layout(columns: Columns, numbers: Numbers, options: Options) -> _Layout:
    if columns.across:
        columns, time, series = layouts.melted(columns, options)
        return _Layout(columns, time, options.group, series, [layouts.VALUE])
    layout = _Layout(columns, group=options.group)
    if not options.is_stored and (records := read_records(columns, numbers, options)):
        group = records.subject if options.group is None else options.group
        layout = _Layout(
            records.columns, records.time, group, sparse=records.filled, doses=records.doses
        )
        layout.has_restarts, layout.unit = True, records.unit
    elif not options.is_stored and (stacked := layouts.stacked(columns, options.time)):
        layout.columns, layout.time, layout.sparse = stacked
    else:
        parts = time_columns(columns, numbers, options)
        layout.columns, layout.time = joined(columns, parts, options.calendar)
    layout.series = find(options.series, layout.columns.cells) if options.series else None
    return layout


def _timed(layout: _Layout, numbers: Numbers, options: Options) -> tuple[Rows, Clock]:
    columns, time = layout.columns, layout.time
    groups = [
        find(name, columns.cells) for name in layouts.group_columns(layout.group, columns.cells)
    ]
    if time in (*groups, layout.series):
        raise ValueError(f"The column {time!r} cannot be both the time and the group.")
    if not columns.is_numeric(time):
        raise ValueError(f"The column {time!r} holds text, not numbers or dates.")
    columns = without_foot(columns, numbers, time)
    if layout.unit:
        times, clock = numbers.plain(columns, time), Clock(unit=layout.unit)
    else:
        times, clock = read_times(columns, numbers, time, options)
    if options.has_period:
        kept = np.flatnonzero(in_period(times, clock, options)).tolist()
        earlier = np.flatnonzero(times < times[kept].min())
        if any(columns.cells[name][i] != "" for name in layout.doses for i in earlier):
            columns.notes.append(
                "The doses before --from were left out, with what remains of them."
            )
        columns, times = columns.only(kept), times[kept]
        columns.notes.append(
            f"Kept the times from {clock.text(times.min())} to {clock.text(times.max())}."
        )
        if clock.start is not None and options.start is None:
            clock, times = (
                clock._replace(start=clock.start + DAY * times.min()),
                times - times.min(),
            )
    if clock.start is not None:
        columns.notes.append(f"Dates are counted in days from {clock.text(0)}.")
    texts = [
        name for name in columns.cells if name != columns.counter and not columns.is_numeric(name)
    ]
    if not (options.is_stored or layout.has_restarts):
        few = [name for name in texts if len(set(columns.cells[name])) <= len(times) / 2]
        note_steps_back(columns, times, clock, [*groups, *few])
    layout.group, labels = ",".join(groups) or None, _labels(columns, groups)
    others = {n: x for n, x in columns.cells.items() if n not in (time, columns.counter)}
    # Each of several columns that name a group may also be a treatment.
    others = {n: x for n, x in others.items() if [n] != groups}
    return Rows(dataclasses.replace(columns, cells=others, counter=None), times, labels), clock


def _labels(columns: Columns, groups: Sequence[str]) -> list[str] | None:
    parts = [[from_cell(as_text(cell)) for cell in columns.cells[name]] for name in groups]
    labels = [", ".join(filter(None, row)) for row in zip(*parts, strict=True)]
    if "" in labels:
        row = columns.row_numbers[labels.index("")]
        raise ValueError(f"Row {row} has no {groups[0]!r}. Fill it in on every row.")
    return labels or None


def _from_own_origins(rows: Rows, clock: Clock, numbers: Numbers, given: str) -> tuple[Rows, Clock]:
    """Each series on a clock of its own, which reads 0 at its first value or as a column says."""
    columns, groups = rows.columns, np.array(rows.groups or [""] * len(rows.times))
    if given == FIRST_ROW and given not in columns.cells:
        what, cells = "its first row", [columns.cells[name] for name in rows.measured]
        is_filled = np.array([not all(map(is_missing, row)) for row in zip(*cells, strict=True)])
        origins = np.where(is_filled, rows.times, np.nan)
    else:
        what = repr(name := find(given, columns.cells))
        if clock.start is None and clock.unit is None:
            origins = numbers.plain(columns, name)
        else:
            known = {
                x: np.nan if is_missing(x) else clock.time(x, what)
                for x in set(columns.cells[name])
            }
            origins = np.array([known[cell] for cell in columns.cells[name]])
    times = rows.times.copy()
    for label in dict.fromkeys(groups.tolist()):
        own = np.unique(origins[(groups == label) & ~np.isnan(origins)])
        if len(own) != 1 and not (len(own) and given == FIRST_ROW):
            raise ValueError(
                f"The series {label!r} needs one origin, but {what} gives it {len(own)}."
            )
        # Rounding must not part times that two series share.
        times[groups == label] = np.round(times[groups == label] - own[0], 9)
    columns.notes.append(f"Each series' time is counted from {what}.")
    kept = np.flatnonzero(times >= 0) if given == FIRST_ROW else np.arange(len(times))
    return rows._replace(times=times).only(kept.tolist()), Clock(
        unit="days" if clock.start else clock.unit
    )


def _table(rows: Rows, layout: _Layout, clock: Clock, numbers: Numbers) -> Table:
    columns, order = rows.columns, np.argsort(rows.times, kind="stable")
    table = Table(
        layout.time,
        rows.times[order],
        {},
        np.array(columns.row_numbers)[order],
        layout.group,
        None if rows.groups is None else np.array(rows.groups)[order],
        clock.start,
        columns.notes,
        doses=layout.doses,
        time_unit=clock.unit,
        _calendar=clock.calendar,
        _rows_by_series={name: np.array(x)[order] for name, x in columns.rows_by_column.items()},
    )
    measured = rows.measured
    table.notes += notes.on_text([name for name in columns.cells if name not in measured])
    table.notes += notes.on_doubtful_cells(columns, measured)
    for name, cells in columns.cells.items():
        if name not in measured:
            labels_of(table)[name] = np.array([from_cell(as_text(cell)) for cell in cells])[order]
            continue
        try:
            values, limits, ceilings = numbers.measured(columns, name)
        except ValueError as error:
            table.problems[name] = str(error)
            continue
        table.series[name] = values[order]
        for beyond, own in ((table.below, limits), (table.above, ceilings)):
            if not np.isnan(own).all():
                beyond[name] = own[order]
    for beyond, side in (
        (table.below, "below a limit of detection"),
        (table.above, "above a limit"),
    ):
        if count := sum(np.sum(~np.isnan(x)) for x in beyond.values()):
            table.notes.append(f"{count} value(s) of {notes.some(list(beyond))} are {side}.")
    if not table.series:
        raise ValueError(notes.on_problems(table.problems) or "No column of numbers but the time.")
    return table
