"""R(t) for `fode r0`: that of a saved fit, or of a model that depends on time."""

from pathlib import Path
from typing import Any

from .console import repeat_doubts, save, say, show, show_json
from .run import Run

_TIMES, _SHOWN = 501, 10


def of_result(
    folder: Path, until: str | None, as_json: bool, out: Path | None, force: bool
) -> None:
    import fode_inference as fi
    import numpy as np
    import pandas as pd
    from fode_inference._reporting import charts, reproduction_wording
    from fode_inference._result import record_of
    from fode_inference._results.prediction import reproduction_summary
    from fode_inference._tables.table import clock_of

    result = fi.load(folder)
    repeat_doubts(result)
    record = record_of(result)
    last = np.nan if until is None else clock_of(record.setup.table).time(until, "--until")
    records = [record.ordinary, record] if record.ordinary and record.wants_ordinary else [record]
    found = [(own, reproduction_summary(own, last)) for own in records]
    tables = {own.setup.operator.name: summary.table(own.setup) for own, summary in found}
    table = pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)
    sentences = reproduction_wording.sentences(found)
    if as_json:
        show_json({"notes": sentences, "reproduction_number": table})
    else:
        say(*sentences)
    _save(out, force, table, charts.reproduction(found), as_json)


def of_model(
    run: Run, derivative: Any, until: str | None, as_json: bool, out: Path | None, force: bool
) -> None:
    import functools

    import numpy as np
    import pandas as pd
    from fode_inference._reporting import figures, reproduction_wording

    from fode_jax._analysis.reproduction.over_time import over_time
    from fode_jax.models._binding import checked_params, scaled_params
    from fode_jax.models._expression import TIME

    model, ts = run.model, run.times(None, until or "50", _TIMES)
    ys = np.asarray(model.simulate(derivative, ts, **run.with_start).ys)
    params = checked_params(model, run.params, run.scenario)
    values = scaled_params(model, params, derivative.q, run.scaling) | {TIME: ts}
    values |= {name: np.interp(ts, *series) for name, series in model.covariates.items()}
    found, shares, notes = over_time(model, ys, values)
    notes += [reproduction_wording.UNDER_MEMORY] if np.any(derivative.q != 1) else []
    table, crossings = pd.DataFrame({"time": ts, "R": found}), []
    table[[f"share[{group}]" for group in model.groups]] = shares
    for i in np.flatnonzero(
        (found[:-1] >= 1) & (found[1:] < 1) | (found[:-1] < 1) & (found[1:] >= 1)
    ):
        way = "rises above" if found[i] < 1 else "falls below"
        crossings.append(f"It {way} 1 between t = {ts[i]:g} and {ts[i + 1]:g}.")
    if as_json:
        show_json({"R0": found[0], "notes": [*crossings, *notes], "reproduction_number": table})
    else:
        say(f"R is {found[0]:.6g} at the start, and {found[-1]:.6g} at t = {ts[-1]:g}.")
        say(*crossings[:_SHOWN], *notes, "")
        show(table.iloc[:: (_TIMES - 1) // _SHOWN])
    course = figures.Course("R(t)", {"R(t)": np.tile(found, (3, 1))})
    chart = functools.partial(figures.courses, [course], figures.Timeline("time", ts, ts[-1]), 1)
    _save(out, force, table, chart, as_json)


def _save(out: Path | None, force: bool, table: Any, chart: Any, quiet: bool) -> None:
    if out is not None:
        save(out, force, {"r0": table}, {"reproduction_number": chart()}, quiet=quiet)
