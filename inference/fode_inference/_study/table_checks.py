"""Whether the table can be fitted as the study would have it."""

from collections.abc import Iterator

import numpy as np

from .._tables.headers import matches
from .._tables.repeats import find_repeats
from .._tables.table import Table, row_numbers
from . import treatments
from .remarks import Remark
from .sections import ObserveSection, Study


def _columns_used(entries: dict[str, ObserveSection]) -> list[str]:
    return [name for key, entry in entries.items() for name in entry.columns or [key]]


def require_clean(study: Study, entries: dict[str, ObserveSection], table: Table) -> None:
    """All the bad cells of all the columns in use, at once."""
    beside = [x for e in entries.values() for x in (e.limit, e.se, e.trials) if isinstance(x, str)]
    names = [*_columns_used(entries), *beside]
    names += [name for text in study.priors.values() for name in treatments.columns_in(text, table)]
    headers = dict.fromkeys(
        x for name in names for x in matches(name, [*table.series, *table.problems])
    )
    if problems := [table.problems[header] for header in headers if header in table.problems]:
        raise ValueError("\n".join(problems))


def repeats(study: Study, entries: dict[str, ObserveSection], table: Table) -> Iterator[Remark]:
    used = [header for name in _columns_used(entries) for header in matches(name, table.series)]
    if study.data.group == "" or not used or (found := find_repeats(table, used)) is None:
        return
    if found.columns and study.data.group is None:
        raise ValueError(f'{found.text} To pool them, set --group, or `group` under [data], to "".')
    text = f"{found.text} They were fitted as repeated measurements of one population."
    yield Remark("warning", "repeated_times", text)


def doses(study: Study, table: Table) -> Iterator[Remark]:
    """A dose at the very start is a start. Any other would be ignored, and so is refused."""
    used = {x.lower() for text in study.priors.values() for x in treatments.columns_in(text, table)}
    for name in [name for name in table.doses if name in table.series]:
        given = ~np.isnan(table.series[name])
        is_later = given & (table.times > table.times.min())
        if "RATE" in (rates := {n.upper(): x for n, x in table.series.items()}):
            is_later |= given & (np.nan_to_num(rates["RATE"]) != 0)
        if is_later.any():
            raise ValueError(
                f"Row {row_numbers(table, name)[is_later][0]} is an infusion or a later dose, "
                "and a fit takes only a dose at the start. Stop before the second with --to, "
                "and if subjects begin at different times, use --origins first."
            )
        if name.lower() not in used:
            text = f"The doses are not used. To start a state with them: --prior STATE_0={name}."
            yield Remark("warning", "unused_doses", text)
