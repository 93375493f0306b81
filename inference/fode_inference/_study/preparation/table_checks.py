"""Whether the table can be fitted as the study would have it."""

from collections.abc import Iterator, Sequence

import numpy as np

from fode_jax._support.names import within

from ..._tables.headers import matches
from ..._tables.notes import on_problems
from ..._tables.repeats import find_repeats
from ..._tables.table import Table, clock_of, row_numbers
from ..doses import dose_column, infusion_lengths
from ..model import treatments
from ..observations.observation import Observation
from ..remarks import Remark
from ..schema.sections import ObserveSection, Study


def _columns_used(entries: dict[str, ObserveSection]) -> list[str]:
    return [name for key, entry in entries.items() for name in entry.columns or [key]]


def require_clean(study: Study, entries: dict[str, ObserveSection], table: Table) -> None:
    """All the bad cells of all the columns in use, at once."""
    beside = [x for e in entries.values() for x in (e.limit, e.se, e.trials) if isinstance(x, str)]
    names = [*_columns_used(entries), *beside, *dose_columns(study, table)]
    names += [name for text in study.priors.values() for name in treatments.columns_in(text, table)]
    headers = dict.fromkeys(
        x for name in names for x in matches(name, [*table.series, *table.problems])
    )
    if problems := {
        header: table.problems[header] for header in headers if header in table.problems
    }:
        raise ValueError(on_problems(problems))


def repeats(study: Study, entries: dict[str, ObserveSection], table: Table) -> Iterator[Remark]:
    used = [header for name in _columns_used(entries) for header in matches(name, table.series)]
    if (
        study.data.group == ""
        or not used
        or (found := find_repeats(table, used, dose_columns(study, table))) is None
    ):
        return
    if found.columns and study.data.group is None:
        raise ValueError(f'{found.text} To pool them, set --group, or `group` under [data], to "".')
    text = f"{found.text} They were fitted as repeated measurements of one population."
    yield Remark("warning", "repeated_times", text)


def early_counts(study: Study, table: Table, seen: Sequence[Observation]) -> Iterator[Remark]:
    """A count covers the time up to its row, so a period's first day is the wrong date for it."""
    names = [o.name for o in seen if o.is_incidence]
    if names and clock_of(table).calendar.period_day and not study.data.period_day:
        text = (
            f"Each count of {', '.join(names)} was taken to end on the first day of its week, "
            "month or quarter. If it covers that period, every fitted date is one period early, "
            "and every intervention acts one period late. In that case fit the original table "
            'again with --period-day last, or period_day = "last" under [data].'
        )
        yield Remark("warning", "early_counts", text)


def dose_columns(study: Study, table: Table) -> list[str]:
    texts = [text for text in (study.model.doses or {}).values() if isinstance(text, str)]
    with within("[model] doses"):
        return [dose_column(text, table)[0] for text in texts]


def doses(study: Study, table: Table) -> Iterator[Remark]:
    """A dose at the very start may be a start. Any other must be given to a state."""
    as_starts = [x for text in study.priors.values() for x in treatments.columns_in(text, table)]
    given_to_states = dose_columns(study, table)
    for name in [x for x in table.doses if x in table.series and x not in given_to_states]:
        given = ~np.isnan(table.series[name])
        is_later = given & (table.times > table.times.min())
        is_later |= infusion_lengths(table, name) > 0
        advice = f"Say which state they enter: --dose STATE={name}, or `doses` under [model]."
        if is_later.any():
            row = row_numbers(table, name)[is_later][0]
            raise ValueError(f"Row {row} is an infusion or a later dose. {advice}")
        if name.lower() not in map(str.lower, as_starts):
            yield Remark("warning", "unused_doses", f"The doses are not used. {advice}")
    if twice := set(as_starts) & set(given_to_states):
        raise ValueError(f"{min(twice)} is both a dose and in a prior, so it would count twice.")
