"""Where a study's time begins, and which rows its groups must share."""

import contextlib
import datetime as dt
import math
from collections.abc import Sequence

import numpy as np

from .._tables.cells import is_date, to_date, without_zone
from .._tables.table import Table
from .observations import Observation

_SECONDS_A_DAY = 86400


def require_common_rows(table: Table, observations: Sequence[Observation]) -> None:
    if table.groups is None or not any(o.is_incidence for o in observations):
        return
    for label in dict.fromkeys(table.groups.tolist()):
        if absent := set(table.times) - set(table.times[table.groups == label]):
            raise ValueError(
                "An incidence counts from the row before, so all groups need the same rows, "
                f"but {label!r} has none at {min(absent):g}. "
                "Add it as NA if that count is missing, or sum the counts to common times."
            )


def find_origin(given: object, table: Table, observations: Sequence[Observation]) -> float:
    """Where memory starts: at the time `given`, or else with the data."""
    first = float(table.times.min())
    counts_first = any(o.is_incidence and o.times.min() == first for o in observations)
    origin = _default_origin(table, counts_first) if given is None else _as_time(given, table)
    if origin > first or (origin == first and counts_first):
        place = "after" if origin > first else "at"
        raise ValueError(
            f"origin = {given} is {place} the first observation, at {first:g}. "
            "Memory starts at the origin: move it earlier, or leave it out."
        )
    if max(o.times.max() for o in observations) <= origin:
        raise ValueError("All the observations are at the origin. The fit needs later times.")
    return float(origin)


def _default_origin(table: Table, counts_first: bool) -> float:
    times, groups = np.unique(table.times), table.groups
    if groups is not None and set(groups[table.times == times[0]]) != set(groups):
        raise ValueError(
            "The groups begin at different times, but share one origin of memory. "
            "Set it (--origin, or `origin` under [data]), or count time from each group's start."
        )
    if counts_first and len(times) > 1:
        # The first row of an incidence counts what happened in the interval before it.
        return times[0] - (times[1] - times[0])
    return times[0]


def _as_time(given: object, table: Table) -> float:
    if isinstance(given, float):
        return given
    if isinstance(given, str) and not is_date(given):
        with contextlib.suppress(ValueError):
            if math.isfinite(number := float(given)):
                return number
    if table.start is None:
        raise ValueError(f"origin = {given!r} must be a number, like the times of the table.")
    date = without_zone(given) if isinstance(given, dt.datetime) else to_date(str(given), None)
    return (date - table.start).total_seconds() / _SECONDS_A_DAY
