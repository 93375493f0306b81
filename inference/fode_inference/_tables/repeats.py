"""Rows that share a time, and the columns that tell them apart."""

import collections
import itertools
import shlex
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .cells import as_text
from .table import Table, labels_of

_MOST_TRIED = 12


class Repeats(NamedTuple):
    most: int  # rows at one time
    columns: list[str]  # the fewest that tell them apart; none if nothing does
    text: str


def find_repeats(
    table: Table, used: Collection[str] = (), doses: Collection[str] = ()
) -> Repeats | None:
    """Among the rows with a value in a `used` series, which by default are all.

    A sample before a dose and one after it are no repeats.
    """
    doses = [name for name in (*table.doses, *doses) if name in table.series]
    filled = [~np.isnan(table.series[name]) for name in used or table.series]
    groups = [""] * len(table.times) if table.groups is None else table.groups.tolist()
    counts, keys = collections.Counter[str](), []
    is_dose = np.any([np.nan_to_num(table.series[name]) for name in doses] or [0 * table.times], 0)
    for time, group, is_dosed in zip(table.times.tolist(), groups, is_dose, strict=True):
        keys.append((time, group, counts[group] + is_dosed / 2))
        counts[group] += bool(is_dosed)
    rows = max(map(np.flatnonzero, filled), key=lambda own: len(own) - len({keys[i] for i in own}))
    keys = [keys[i] for i in rows]
    most = max(collections.Counter(keys).values(), default=1)
    if most == 1:
        return None
    candidates = {
        name: cells[rows].tolist()
        for name, cells in (labels_of(table) | table.series).items()
        if name not in used and _could_be_a_label(cells[rows], most, name in table.series)
    }
    columns = _fewest(keys, candidates)
    within = f" within a {table.group_name!r}" if table.group_name else ""
    if not columns:
        return Repeats(
            most, [], f"Up to {most} rows share a time{within}; nothing tells them apart."
        )
    everything = ",".join([*filter(None, [table.group_name]), *columns])
    choice = " ".join(f"--where {shlex.quote(f'{n}={as_text(candidates[n][0])}')}" for n in columns)
    as_series = f"use --series {shlex.quote(columns[0])}"
    if len(columns) > 1:
        as_series = "give that column to --series, and the others to --group"
    return Repeats(
        most,
        columns,
        f"Times repeat{within}, once for each {' and '.join(map(repr, columns))}. "
        f"To fit these as replicates, use --group {shlex.quote(everything)}. "
        f"To fit one, use {choice}. "
        f"If they are different quantities, such as species, {as_series}.",
    )


def _could_be_a_label(cells: np.ndarray, most: int, is_numeric: bool) -> bool:
    if is_numeric and np.isnan(cells).any():
        return False
    levels = len(set(cells.tolist()))
    # Measurements differ from row to row too, but seldom take so few values.
    return 1 < levels <= (min(2 * most, len(cells) / 2) if is_numeric else len(cells) / 2)


def _fewest(keys: Sequence[tuple], candidates: dict[str, list]) -> list[str]:
    def distinct(names: Sequence[str]) -> int:
        return len(set(zip(keys, *(candidates[name] for name in names), strict=True)))

    ranked = sorted(candidates, key=lambda name: -distinct([name]))[:_MOST_TRIED]
    for count in (1, 2, 3):
        for names in itertools.combinations(ranked, count):
            if distinct(names) == len(keys):
                return list(names)
    # Text that parts most of them is still worth naming.
    texts = [name for name in ranked if isinstance(candidates[name][0], str)][:1]
    return texts if texts and distinct(texts) >= 1.5 * len(set(keys)) else []
