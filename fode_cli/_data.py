"""`fode data`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from . import _options as opt
from ._console import say, show, show_json


def data(
    table: Annotated[Path, Argument(help="A CSV, TSV, whitespace or xlsx file.")],
    as_json: opt.Json = False,
    time: opt.Time = None,
    group: opt.Group = None,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    encoding: opt.Encoding = None,
    sheet: opt.Sheet = None,
    missing: opt.Missing = None,
) -> None:
    """Show how a table is read."""
    from fode_inference._tables.table import apparent_group, read_table

    options = opt.given(
        time=time,
        group=group,
        decimal=decimal,
        date_order=date_order,
        encoding=encoding,
        sheet=sheet,
        missing=missing,
    )
    read = read_table(table, **options)
    if read.problems:
        raise ValueError(f"{table.name}: {next(iter(read.problems.values()))}")
    if as_json:
        found = {"time": {"name": read.time_name, "values": read.times}, "series": read.series}
        groups = (
            {"group": {"name": read.group_name, "values": read.groups}} if read.group_name else {}
        )
        show_json(found | groups)
        return
    import pandas as pd

    say(
        *read.notes,
        f"{len(read.times)} rows; the time is {read.time_name!r}, from {read.times[0]:g} "
        f"to {read.times[-1]:g}.",
    )
    if group is None and (column := apparent_group(read)):
        say(f"Times repeat, once for each {column!r}. To fit replicates, name it with --group.")
    frame = pd.DataFrame(read.series)
    columns = {
        "values": frame.count(),
        "missing": frame.isna().sum(),
        "first": frame.bfill().iloc[0],
    }
    show(
        pd.DataFrame(columns | {"lowest": frame.min(), "highest": frame.max()}).rename_axis(
            "series"
        )
    )
