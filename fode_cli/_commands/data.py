"""`fode data` shows how a table is read, without fitting it."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from .._shared import options as opt
from .._shared.console import say, show, show_json

_MOST_EXPLAINED = 4


def data(
    table: Annotated[Path, Argument(metavar="TABLE", help="A CSV, TSV, whitespace or xlsx file.")],
    as_json: opt.Json = False,
    where: opt.Where = None,
    from_: opt.From = None,
    to: opt.To = None,
    time: opt.Time = None,
    group: opt.Group = None,
    series: opt.Series = None,
    origins: opt.Origins = None,
    weeks: opt.Weeks = None,
    period_day: opt.PeriodDay = None,
    time_unit: opt.TimeUnit = None,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    encoding: opt.Encoding = None,
    sheet: opt.Sheet = None,
    missing: opt.Missing = None,
) -> None:
    """Show how a table is read, before you fit it.

    fode example lynx_hare
    fode data lynx_hare.csv --from 1905
    """
    options = opt.of_table(locals())
    from fode_inference._tables.notes import on_problems
    from fode_inference._tables.reading import read_table
    from fode_inference._tables.repeats import find_repeats

    read = read_table(table, **options)
    if group != "" and (repeats := find_repeats(read)):
        read.notes.append(repeats.text)
    if len(read.problems) > _MOST_EXPLAINED:
        why = on_problems(read.problems)
        read.notes.append(f"{len(read.problems)} columns cannot be fitted as they are. {why}")
    else:
        read.notes += [
            f"The column {name!r} cannot be fitted as it is. {why}"
            for name, why in read.problems.items()
        ]
    if as_json:
        show_json(_as_json(read))
    else:
        _describe(read)


def _as_json(read: Any) -> dict[str, Any]:
    time = {"name": read.time_name, "values": read.times}
    time |= opt.given(start=read.start and read.start.isoformat(), unit=read.time_unit)
    found = {"time": time, "series": read.series}
    if read.group_name:
        found["group"] = {"name": read.group_name, "values": read.groups}
    found |= {
        key: getattr(read, key)
        for key in ("below", "above", "doses", "problems")
        if getattr(read, key)
    }
    return found | {"notes": read.notes}


def _describe(read: Any) -> None:
    import pandas as pd
    from fode_inference._tables.table import clock_of

    first, last = map(clock_of(read).text, read.times[[0, -1]])
    series = f" of {len(set(read.groups))} series by {read.group_name!r}" if read.group_name else ""
    say(
        *read.notes,
        f"{len(read.times)} rows{series}; the time is {read.time_name!r}, from {first} to {last}.",
    )
    frame = pd.DataFrame(read.series)
    below, above = (
        pd.DataFrame(x, columns=frame.columns).count() for x in (read.below, read.above)
    )
    columns = {"values": frame.count(), "missing": frame.isna().sum() - below - above}
    columns |= {f"{side} a limit": x for side, x in (("below", below), ("above", above)) if x.any()}
    columns |= {"first": frame.bfill().iloc[0], "lowest": frame.min(), "highest": frame.max()}
    show(pd.DataFrame(columns).rename_axis("series"))
