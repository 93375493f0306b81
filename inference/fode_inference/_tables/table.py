"""A table of series against time, however it was written."""

import csv
import dataclasses
import datetime as dt
import io
from collections.abc import Sequence

import numpy as np

from fode_jax._support.names import as_cell

from .cells import is_text
from .dates import Calendar
from .headers import find
from .times import Clock


@dataclasses.dataclass
class Table:
    """Numeric `series` by `times`, sorted by time, with NaN for a missing value.

    `groups` labels each row when a group column was named. Dates become days since `start`.
    `notes` say how the file was read, and `problems` why a column could not be.
    A value below a limit of detection is NaN in its series, and `below` has its limit, which is
    infinite if the cell does not state it. `above` has the limit of a value above one. `doses`
    names the series that are amounts given. Rows of one time keep the order that they had.
    """

    time_name: str
    times: np.ndarray
    series: dict[str, np.ndarray]
    rows: np.ndarray
    group_name: str | None = None
    groups: np.ndarray | None = None
    start: dt.datetime | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    problems: dict[str, str] = dataclasses.field(default_factory=dict)
    _labels: dict[str, np.ndarray] = dataclasses.field(repr=False, default_factory=dict)
    _rows_by_series: dict[str, np.ndarray] = dataclasses.field(repr=False, default_factory=dict)
    _hint: str = dataclasses.field(default="", repr=False)
    below: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    doses: list[str] = dataclasses.field(default_factory=list)
    time_unit: str | None = None  # of elapsed times
    _calendar: Calendar = dataclasses.field(default=Calendar(), repr=False)
    above: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    # Results before format version 4 took no notice of that order, nor of DUR and TINF.
    _has_dose_rules: bool = dataclasses.field(default=True, repr=False)

    def header(self, name: str) -> str:
        """Find a series, whatever its case, accents and spacing.

        Args:
            name: What it is called.

        Returns:
            Its header, as the table spells it.

        Raises:
            ValueError: If no series has that name, or several could.
        """
        found = find(name, [*self.series, *self.problems, *self._labels], self._hint)
        if found in self._labels:
            example = next((text for text in self._labels[found] if is_text(text)), "")
            raise ValueError(
                f"The column {found!r} holds text such as {str(example)!r}, not numbers."
            )
        if found in self.problems:
            raise ValueError(self.problems[found])
        return found


def clock_of(table: Table) -> Clock:
    return Clock(table.start, table.time_unit, table._calendar)


def labels_of(table: Table) -> dict[str, np.ndarray]:
    """The columns of text."""
    return table._labels


def has_dose_rules(table: Table) -> bool:
    return table._has_dose_rules


def row_numbers(table: Table, header: str) -> np.ndarray:
    return table._rows_by_series.get(header, table.rows)


def _cell_texts(
    values: np.ndarray, limits: np.ndarray | None, ceilings: np.ndarray | None
) -> list[str]:
    texts = ["NA" if x != x else repr(x) for x in values.tolist()]
    for i, limit in enumerate([] if limits is None else limits.tolist()):
        if not np.isnan(limit):
            texts[i] = "BLQ" if np.isinf(limit) else f"<{limit!r}"
    for i, ceiling in enumerate([] if ceilings is None else ceilings.tolist()):
        if not np.isnan(ceiling):
            texts[i] = f">{ceiling!r}"
    return texts


def as_csv(table: Table, labels: Sequence[str] = ()) -> str:
    """The table in a form that reads back exactly, with these of its columns of text."""
    columns = {table.time_name: table.times, **table.series}
    texts = {
        name: _cell_texts(x, table.below.get(name), table.above.get(name))
        for name, x in columns.items()
    }
    texts |= {name: [as_cell(text) for text in table._labels[name]] for name in labels}
    if table.group_name and table.groups is not None:
        texts[table.group_name] = [as_cell(label) for label in table.groups]
    out = io.StringIO()
    csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(map(as_cell, texts))
    csv.writer(out, lineterminator="\n").writerows(zip(*texts.values(), strict=True))
    return out.getvalue()
