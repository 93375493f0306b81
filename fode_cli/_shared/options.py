"""Declare the options that several commands share, and parse their values."""

import dataclasses
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from fode_jax._support import cache
from fode_jax._support.names import apart

from .command import REPEATED
from .console import complain


def is_given(context: Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is None or source.name != "DEFAULT"


def _if_given(context: Context, value: str) -> str | None:
    """The default order must not override a file's."""
    return value if is_given(context, "order") else None


def _each_given(context: Context) -> list[str] | None:
    return context.meta[REPEATED].pop("order", None)


ModelOrResult = Annotated[
    str,
    Argument(metavar="MODEL", help="A name from `fode models`, a file of equations, or a result."),
]
ModelName = Annotated[
    str, Argument(metavar="MODEL", help="A name from `fode models`, or a file of equations.")
]
Scenario = Annotated[
    str | None,
    Option(help="Named parameters and start. Default: the first, if no values are given."),
]
Params = Annotated[
    list[str] | None,
    Option("--param", "-p", metavar="NAME=VALUE", help="Parameters, as in r=1,K=50."),
]
Starts = Annotated[
    list[str] | None, Option("--y0", metavar="STATE=VALUE", help="The start, as in S=99,I=1.")
]
Order = Annotated[
    str | None,
    Option(
        "--order",
        "-q",
        callback=_if_given,
        help="The order; 0.9,0.8 gives one for each state. Default: the file's, or 1.",
    ),
]
_ORDERS = (
    "The order. Repeat it to compare; 0.9,0.8 is one for each state. Default: the file's, or 1."
)
Orders = Annotated[list[str] | None, Option("--order", "-q", help=_ORDERS)]
EachOrder = Annotated[Any, Option("--order", "-q", parser=str, callback=_each_given, help=_ORDERS)]
_DERIVATIVES = (
    "caputo, conformable (or khalil), flux, caputo_fabrizio, atangana_baleanu or ordinary."
)
Derivative = Annotated[str | None, Option("--derivative", "-d", help=_DERIVATIVES)]
Derivatives = Annotated[
    list[str] | None, Option("--derivative", "-d", help=f"{_DERIVATIVES} List several to compare.")
]
Infected = Annotated[
    list[str] | None, Option(metavar="STATES", help="The states that carry the disease, as in E,I.")
]
NewInfections = Annotated[
    list[str] | None,
    Option(metavar="STATE=TERM", help="Your own split for R0: new infections, as in E=b*S*I."),
]
Population = Annotated[
    float | None, Option(help="The size of a total that the equations conserve, in place of --y0.")
]
Negative = Annotated[
    bool | None,
    Option(
        "--negative/--no-negative",
        help="Search for equilibria below 0 too. Default: if the equations lead there.",
    ),
]
Size = Annotated[int, Option(min=4, help="The base sample size of a global method.")]
Grid = Annotated[
    list[str] | None,
    Option("--vary", metavar="NAME=LOW:HIGH[:COUNT]", help="Ranges, as in b=0:1,g=0.1:0.5."),
]
Scaling = Annotated[
    str | None, Option(help="Raise none, the rates, or all parameters to the power q.")
]
Until = Annotated[
    Any, Option(parser=str, metavar="TIME", help="The last time. A posterior may allow a date.")
]
Origin = Annotated[
    str | None,
    Option("--t0", "--origin", help="Where memory starts. Default: 0, or a posterior's origin."),
]
Points = Annotated[int, Option(min=2, max=10_000_000, help="The number of output times.")]
Rtol = Annotated[float | None, Option(help="The solver's relative tolerance.")]
MaxStep = Annotated[
    float | None, Option(help="The longest step, for a pulse that may fall between outputs.")
]
Doses = Annotated[
    list[str] | None,
    Option(
        metavar="STATE=AMOUNT@TIMES",
        help="Doses y=5@8,16, a harvest N=-0.3*N@10, or an infusion y=5@2..4. Repeat it.",
    ),
]
Out = Annotated[Path | None, Option(help="A folder for the results.")]
RequiredOut = Annotated[Path, Option(help="A folder for the results.")]
Force = Annotated[bool, Option("--force", help="Replace an earlier result in that folder.")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
Seed = Annotated[int | None, Option(min=0, help="The random seed.")]
Device = Annotated[str | None, Option(help="cpu, gpu or gpu:1. An absent device is an error.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this dask scheduler.")]
Ranges = Annotated[
    list[str] | None,
    Option("--vary", metavar="NAME=LOW:HIGH", help="Ranges, as in r=0.1:1,q=0.5:1."),
]
Posterior = Annotated[
    Path | None, Option(help="Vary the inputs over the draws of this result folder.")
]

Time = Annotated[str | None, Option(help="The column of times, or several, as in year,week.")]
Group = Annotated[str | None, Option(help="The column that names each replicate, or several.")]
Series = Annotated[str | None, Option(help="The column that names each value's series.")]
Where = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=VALUE", help="Keep these rows. Also != and A,B. Repeat it."),
]
From = Annotated[str | None, Option("--from", help="The first time or date to keep.")]
To = Annotated[str | None, Option("--to", help="The last time or date to keep.")]
Origins = Annotated[
    str | None, Option(help="Count each series' time from its `first` row, or from a column.")
]
Weeks = Annotated[str | None, Option(help="iso, or us for epidemiological weeks.")]
PeriodDay = Annotated[
    str | None, Option(help="Date a week or month by its first day, or by its last for counts.")
]
TimeUnit = Annotated[str | None, Option(help="For h:mm:ss: seconds, minutes, hours or days.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,")]
DateOrder = Annotated[str | None, Option(help="dmy or mdy, for dates like 3/4/2020.")]
Encoding = Annotated[str | None, Option(help="The file's encoding, such as cp1250.")]
Sheet = Annotated[str | None, Option(help="The workbook's sheet.")]
Missing = Annotated[
    list[str] | None, Option(help="Further spellings of a missing value, as in ND,lost.")
]


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def refuse(options: Mapping[str, Any], what: str) -> None:
    if options:
        raise ValueError(f"--{min(options).replace('_', '-')} does not go with {what}.")


def is_result(source: str) -> bool:
    return (Path(source) / "posterior.nc").is_file()


def of_table(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a command's arguments that say how to read a table, and were given."""
    from fode_inference._tables.options import Options

    found = given(
        **{field.name: arguments.get(field.name) for field in dataclasses.fields(Options)}
    )
    if "where" in found:
        found["where"] = [part for item in found["where"] for part in apart(item)]
    if "missing" in found:
        # A comma between digits is a decimal mark.
        parts = (re.split(r"(?<!\d),|,(?!\d)", item) for item in found["missing"])
        found["missing"] = [part for own in parts for part in own]
    return found


def names(items: Sequence[str] | None) -> list[str] | None:
    """Those of a list with commas, of a repeated option, or of both."""
    parts = (x.strip() for item in items or () for x in re.split(r",(?![^\[]*\])", item))
    return list(dict.fromkeys(filter(None, parts))) or None


def pairs(option: str, items: Sequence[str] | None) -> list[tuple[str, str]]:
    each = [part for item in items or () for part in apart(item)]
    found = [tuple(part.strip() for part in item.split("=", 1)) for item in each]
    for parts in found:
        if len(parts) != 2 or not all(parts):
            raise ValueError(f"{option} takes NAME=VALUE, not {'='.join(parts)!r}.")
    return found  # type: ignore[return-value]


def by_name(option: str, items: Sequence[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, text in pairs(option, items):
        if found.get(name, text) != text:
            complain(f"Warning: {option} gives {name} twice. It is {text}, and not {found[name]}.")
        found[name] = text
    return found


def number(option: str, text: str) -> float:
    """Also a sum in numbers alone, such as 8/3."""
    try:
        value = float(text)
    except ValueError:
        value = _worked_out(option, text)
    if not math.isfinite(value):
        raise ValueError(f"{option} needs a number with a decimal point, not {text!r}.")
    return value


def _worked_out(option: str, text: str) -> float:
    from fode_jax.models._expression import Expression
    from fode_jax.models._syntax import DATE

    if DATE.search(text):
        raise ValueError(f"{option} has the date {text}, and no calendar for it. Give a number.")
    try:
        expression = Expression(text)
    except ValueError:
        return math.nan
    return math.nan if expression.names else float(expression({}))


def numbers(option: str, items: Sequence[str] | None, clock: Any = None) -> dict[str, float]:
    """With the `clock` of a table of dates, a number may be a date."""
    texts = by_name(option, items)
    if clock is not None:
        from fode_inference._study.dates import dated

        texts = {name: dated(text, clock) for name, text in texts.items()}
    return {name: number(option, text) for name, text in texts.items()}


def values(
    option: str, items: Sequence[str] | None, clock: Any, texts: bool = False
) -> dict[str, Any]:
    """For a model with groups or space: `numbers`, lists and CSV files, and perhaps any `texts`."""
    from fode_inference._tables.arrays import is_array, read_array

    return {
        name: read_array(name, x)
        if is_array(x)
        else x
        if texts
        else numbers(option, [f"{name}={x}"], clock)[name]
        for name, x in by_name(option, items).items()
    }


def doses(items: Sequence[str] | None, may_be_columns: bool = False) -> dict[str, Any] | None:
    """For each state a list of [time, amount] and [start, end, amount], or the text of a column."""
    found: dict[str, Any] = {}
    for state, text in pairs("--dose", items):
        amount, at, times = (part.strip() for part in text.partition("@"))
        if not at and may_be_columns and state not in found:
            found[state] = amount
            continue
        spans = [[_number_or_text(x) for x in span.split("..")] for span in times.split(",")]
        is_whole = amount and all("" not in span and len(span) < 3 for span in spans)
        if not is_whole or isinstance(found.get(state), str):
            raise ValueError(
                f"--dose takes STATE=AMOUNT@TIMES, as in y=5@8,16 or y=5@2..4, not {state}={text}."
                + (
                    " A column, as in y=AMT, must be that state's only --dose."
                    if may_be_columns
                    else ""
                )
            )
        found.setdefault(state, []).extend([*span, _number_or_text(amount)] for span in spans)
    return found or None


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def ranges(items: Sequence[str] | None, lengths: Sequence[int] = (2,)) -> dict[str, Any]:
    found = {
        name: tuple(number("--vary", x) for x in text.split(":"))
        for name, text in by_name("--vary", items).items()
    }
    for name, parts in found.items():
        if len(parts) not in lengths or parts[0] >= parts[1]:
            raise ValueError(
                f"--vary {name} needs "
                f"{':'.join(['LOW', 'HIGH', 'COUNT'][: max(lengths)])}, with LOW below HIGH."
            )
    return found


def axes(ranges: Mapping[str, Sequence[float]], usual: int) -> dict[str, Any]:
    """Each range's values: as many as it says, or as are `usual`."""
    import numpy as np

    counts = {name: (*parts, usual)[2] for name, parts in ranges.items()}
    for name, count in counts.items():
        if not 1 <= count <= 1e8:
            raise ValueError(f"--vary {name} needs a COUNT from 1 to 100000000, not {count:g}.")
    return {name: np.linspace(x[0], x[1], int(counts[name])) for name, x in ranges.items()}


def middles(ranges: Mapping[str, Sequence[float]]) -> dict[str, float]:
    return {name: (parts[0] + parts[1]) / 2 for name, parts in ranges.items()}


def start_jax(device: str | None = None) -> None:
    """Settings that a command may make for its own process, and a library may not."""
    import jax

    from fode_jax._batches.devices import find_devices

    jax.config.update("jax_enable_x64", True)
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := cache.cache_folder()):
        cache.drop_unfinished_jax_entries(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", cache.MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if device is not None:
        jax.config.update("jax_default_device", find_devices(device)[0])
