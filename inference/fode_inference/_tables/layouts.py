"""Bring other layouts to one column of times: a header of times, or a time for each series."""

import collections
import itertools
import re

from .across import is_year
from .cells import Cell, as_text, is_missing
from .columns import Columns
from .dates import is_date, shown_order, to_date
from .headers import find, names_time, plain
from .options import Options

VALUE, SERIES = "value", "series"


def melted(columns: Columns, options: Options) -> tuple[Columns, str, str | None]:
    """A row for each cell under a header of times. Also the time's and the series' columns."""
    times = list(columns.across.values())
    time = "year" if all(map(is_year, times)) else "date" if all(map(is_date, times)) else "time"
    time = options.time or time
    if not (options.date_order or shown_order(times, dots_tell=False)):
        # R writes any date in a header with dots, so there they do not show the order.
        for cell in filter(is_date, times):
            to_date(cell, options.calendar)
    others = {
        n: x for n, x in columns.cells.items() if n not in columns.across and n != columns.counter
    }
    groups = [find(name, others) for name in group_columns(options.group, others)]
    series = find(options.series, others) if options.series else None
    if series is None and (labels := _row_names(columns, others, groups)):
        series, others[SERIES] = SERIES, labels
    # Without groups, what a row says of itself belongs to no time.
    kept = [n for n in others if n not in (time, VALUE) and (groups or n == series)]
    cells = {time: times * len(columns.row_numbers)}
    cells |= {name: [cell for cell in others[name] for _ in times] for name in kept}
    cells[VALUE] = list(
        itertools.chain(*zip(*(columns.cells[n] for n in columns.across), strict=True))
    )
    columns.notes.append("The header holds the times, and each row is a series.")
    rows = [number for number in columns.row_numbers for _ in times]
    return Columns(cells, rows, None, columns.notes), time, series


def group_columns(given: str | None, names: dict[str, list[Cell]]) -> list[str]:
    """One name, or several with commas."""
    if not given:
        return []
    return (
        [given]
        if plain(given) in map(plain, names) or "," not in given
        else re.split(" *, *", given)
    )


def _row_names(
    columns: Columns, others: dict[str, list[Cell]], groups: list[str]
) -> list[Cell] | None:
    """From the fewest columns that tell the rows of a group apart. None if it has one row."""
    count = len(columns.row_numbers)
    keys = list(zip(*(others[name] for name in groups), strict=True)) or [()] * count
    if groups and len(set(keys)) == count:
        return None
    texts = [n for n in others if n not in groups and not columns.is_numeric(n)]
    numeric = [n for n in others if n not in (*groups, *texts)]
    choices = [[n] for n in texts] + [list(x) for x in itertools.combinations(texts[:12], 2)]
    for names in choices + [[n] for n in numeric]:
        rows = zip(*(others[name] for name in names), strict=True)
        labels: list[Cell] = [", ".join(as_text(x) for x in row if x != "") for row in rows]
        if all(labels) and len(set(zip(keys, labels, strict=True))) == count:
            return labels
    return [f"row {number}" for number in columns.row_numbers]


def _stem(time: str, series: list[str]) -> str:
    """A time column's name without its series' name or number."""
    own = {word for name in series for word in plain(name, " ").split()}
    return " ".join(
        x for x in plain(time, " ").split() if x not in own and not x.isdecimal()
    ).rstrip("0123456789")


def stacked(columns: Columns, given: str | None) -> tuple[Columns, str, list[str]] | None:
    """Blocks of a time and its series, one below the other. Also the names of those two."""
    names = [name for name in columns.cells if name != columns.counter]
    is_time = [
        columns.is_numeric(n) and (names_time(n) or bool(re.fullmatch(r"[tT](\d|[ _.].*)?", n)))
        for n in names
    ]
    firsts = [i for i, flag in enumerate(is_time) if flag]
    blocks = {names[i]: names[i + 1 : end] for i, end in itertools.pairwise([*firsts, len(names)])}
    if len(blocks) < 2 or not all(blocks.values()):
        return None
    if len({_stem(time, series) for time, series in blocks.items()}) > 1:
        return None
    first = next(iter(blocks))
    name = first if all(time.startswith(first) for time in blocks) else ",".join(blocks)
    if given and plain(given) != plain(name):
        return None
    cells: dict[str, list[Cell]] = collections.defaultdict(list)
    shared, rows = names[: firsts[0]], []
    for time, series in blocks.items():
        own = [
            i
            for i in range(len(columns.row_numbers))
            if not all(is_missing(columns.cells[n][i]) for n in (time, *series))
        ]
        rows += [columns.row_numbers[i] for i in own]
        cells[name] += [columns.cells[time][i] for i in own]
        for other in [*shared, *itertools.chain(*blocks.values())]:
            cells[other] += [
                columns.cells[other][i] if other in (*shared, *series) else "" for i in own
            ]
    columns.notes.append(
        f"Each series has its own times, in the column before it ({len(blocks)} such)."
    )
    return (
        Columns(dict(cells), rows, None, columns.notes),
        name,
        list(itertools.chain(*blocks.values())),
    )
