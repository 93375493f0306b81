"""`fode forecast` continues a saved fit into the future, with any changed parameters or doses."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from .._shared import options as opt
from .._shared.console import repeat_doubts, reserve, save, say, show, show_json


def forecast(
    context: Context,
    folder: Annotated[Path, Argument(metavar="RESULT", help="A result folder.")],
    until: Annotated[str, Option(help="The last time, or date.")],
    change: Annotated[
        list[str] | None,
        Option(
            metavar="TIME:NAME=VALUE",
            help="What if a parameter changes, as in 1925:alpha=alpha/2. Repeat it.",
        ),
    ] = None,
    dose: opt.Doses = None,
    points: opt.Points = 201,
    level: Annotated[float, Option(help="The probability within the bands.")] = 0.9,
    date_order: opt.DateOrder = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    force: opt.Force = False,
) -> None:
    """Forecast from a saved fit, keeping the memory of the whole past.

    fode example lynx_hare
    fode fit lynx_hare.toml --out results/lynx_hare
    fode forecast results/lynx_hare --until 1940 --change 1925:alpha=alpha/2 --out results/ahead
    """
    changed = [
        (*target.rpartition(":"), value)
        for target, value in opt.by_name("--change", change).items()
    ]
    if not all(time for time, *_ in changed):
        raise ValueError("--change TIME:NAME=VALUE needs a time, as in 1925:alpha=alpha/2.")
    reserve(out, "forecast", force)
    opt.start_jax()
    import fode_inference as fi
    import numpy as np
    from fode_inference._reporting import charts
    from fode_inference._result import record_of
    from fode_inference._tables.table import clock_of

    result = fi.load(folder)
    repeat_doubts(result)
    record = record_of(result)
    clock, first = clock_of(record.setup.table), record.setup.times[0]
    clock = clock._replace(calendar=clock.calendar._replace(**opt.given(order=date_order)))
    changes: dict[float, dict[str, str]] = {}
    for time, _, name, value in changed:
        changes.setdefault(clock.time(time, "The time of --change"), {})[name.strip()] = value
    if not (last := clock.time(until, "--until")) > first:
        raise ValueError(
            f"--until must be later than the first observation, at {clock.text(first)}."
        )
    counted = [o for o in record.setup.observations if o.is_incidence or o.weekdays]
    is_own = counted and not opt.is_given(context, "points")
    bands = result.forecast(
        None if is_own else np.linspace(first, last, points),
        until=last if is_own else None,
        level=level,
        changes=changes,
        doses=opt.doses(dose),
        draws=1000,
    )
    if as_json:
        show_json({"level": level, "forecast": bands})
    else:
        show(bands[bands["time"] == bands.groupby("column")["time"].transform("max")])
        for o in (o for o in counted if o.is_incidence):
            say(f"Each row of {o.name} counts an interval of {o.interval:g}, up to its time.")
        say(f"The {level:.0%} credible band holds the true curve, and the predictive one new data.")
    save(
        out,
        force,
        {"forecast": bands},
        {"forecast": charts.forecast(record, bands, level, list(changes))()},
        quiet=as_json,
    )
