"""R(t) in plain sentences."""

from collections.abc import Sequence

import numpy as np

from .._results.record import Record
from .._results.reproduction import Reproduction
from .._study.setup import Setup
from .._tables.table import clock_of
from .wording import DERIVATIVES

_MOST_SERIES, _MOST_CROSSINGS = 8, 6
UNDER_MEMORY = (
    "Below q = 1, R(t) is that of the equations' present terms. It still marks the threshold: if "
    "they stayed as they are, a small outbreak would die out only with R below 1. But it is no "
    "count of secondary cases, and cases need not turn at the moment when it crosses 1."
)


def _moment(setup: Setup, time: float) -> str:
    clock = clock_of(setup.table)
    if clock.start is None:
        digits = max(1 - int(np.floor(np.log10(setup.spacing))), 0)
        return f"{setup.table.time_name} = {round(time, digits):g}"
    return clock.text(round(time) if setup.spacing >= 1 else time)


def _chance(share: float) -> str:
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def _of_series(setup: Setup, found: Reproduction, group: int) -> str:
    def at(place: int) -> str:
        low, median, high = (f"{x:.2f}" for x in found.band[:, group, place])
        return f"{median} (90% interval {low} to {high})"

    first, last = (_moment(setup, time) for time in found.times[[0, -1]])
    sentences = [
        f"R is {at(0)} at the start, {first}, and {at(-1)} at the end, {last}.",
        f"The chance that it is now below 1 is {_chance(found.below_one[group, -1])}.",
    ]
    crossings = found.crossings(group)
    for rises, times in crossings[-_MOST_CROSSINGS:]:
        low, median, high = (_moment(setup, time) for time in times)
        way = "rose above" if rises else "fell below"
        sentences.append(f"It {way} 1 at {median} ({low} to {high}).")
    if len(crossings) > _MOST_CROSSINGS:
        sentences.append(f"Those are the last {_MOST_CROSSINGS} of {len(crossings)} crossings.")
    return (f"In {setup.groups[group]}: " if setup.groups else "") + " ".join(sentences)


def sentences(found: Sequence[tuple[Record, Reproduction]]) -> list[str]:
    """For each model, in their order."""
    said, remarks = [], []
    for record, own in found:
        setup = record.setup
        has_memory = any(setup.priors[q] != 1 for q in setup.operator.order_names)
        if len(found) > 1:
            said.append(f"R(t) with {DERIVATIVES[setup.operator.name]}:")
        count = len(own.below_one)
        said += [_of_series(setup, own, group) for group in range(min(count, _MOST_SERIES))]
        if count > _MOST_SERIES:
            remarks.append(f"Those are the first {_MOST_SERIES} of {count} series.")
        remarks += [own.stored.attrs["doubts"], UNDER_MEMORY if has_memory else ""]
        if setup.time_varying and all(o.lag for o in setup.observations):
            lag = min(o.lag.usual for o in setup.observations if o.lag)
            remarks.append(
                f"Reports lag by about {lag:.3g}, so for that long before the end the data say "
                "little, and R is mostly carried on from earlier."
            )
    return [*said, *filter(None, dict.fromkeys(remarks))]
