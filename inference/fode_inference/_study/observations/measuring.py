"""From a column of the table and its [observe] section to an `Observation`."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fode_jax.models._expression import Expression

from ..._tables.table import Table, row_numbers
from ..laws import COUNT_NOISES, LAWS, SHARE_NOISES
from ..remarks import Remark
from ..schema.sections import ObserveSection
from .faults import INCOMPLETE, Counts, Fault
from .intervals import own_intervals, rising
from .observation import Observation
from .observed import variable_name

# The chance of a censored count is summed term by term.
_HIGHEST_COUNT_LIMIT = 200
_MOST_CORRECTIONS = 0.1
_CASES = re.compile(r"(?<![a-z])(cases?|deaths?|admissions?|infections?)(?![a-z])", re.IGNORECASE)


@dataclasses.dataclass
class _Cells:
    """A column's cells, and those that go with them."""

    values: np.ndarray
    below: np.ndarray  # the limit that a cell states; NaN if it is not below one
    above: np.ndarray
    times: np.ndarray
    groups: np.ndarray
    rows: np.ndarray  # in the file
    places: np.ndarray  # in the table
    limit: np.ndarray
    se: np.ndarray
    trials: np.ndarray

    def only(self, kept: np.ndarray) -> "_Cells":
        return _Cells(*(field[kept] for field in vars(self).values()))

    def refuse(self, bad: np.ndarray, why: str) -> None:
        if bad.any():
            value, more = self.values[bad][0], ", ".join(map(str, self.rows[bad][1:11]))
            holds = "is below a limit" if np.isnan(value) else f"has the value {value:g}"
            raise ValueError(
                f"Row {self.rows[bad][0]} {holds}, {why}" + (f" So for row {more}." if more else "")
            )


def group_indices(table: Table, labels: Sequence[str]) -> np.ndarray:
    if table.groups is None:
        return np.zeros(len(table.times), int)
    places = {label: i for i, label in enumerate(labels)}
    return np.array([places[label] for label in table.groups])


def _cells(key: str, entry: ObserveSection, table: Table, labels: Sequence[str]) -> _Cells:
    headers = [table.header(name) for name in entry.columns or [key]]
    none = np.full(len(table.times), np.nan)

    def beside(given: float | str | None) -> np.ndarray:
        column = table.series[table.header(given)] if isinstance(given, str) else given
        return np.tile(
            none if column is None else np.broadcast_to(column, none.shape), len(headers)
        )

    cells = _Cells(
        np.concatenate([table.series[header] for header in headers]),
        np.concatenate([table.below.get(header, none) for header in headers]),
        np.concatenate([table.above.get(header, none) for header in headers]),
        np.tile(table.times, len(headers)),
        np.concatenate([group_indices(table, labels) + i for i in range(len(headers))]),
        np.concatenate([row_numbers(table, header) for header in headers]),
        np.tile(np.arange(len(table.times)), len(headers)),
        *map(beside, (entry.limit, entry.se, entry.trials)),
    )
    # Sorting by value too makes the fit independent of the order of the rows.
    cells = cells.only(np.lexsort((cells.values, cells.times, cells.groups)))
    is_empty = np.isnan([cells.values, cells.below, cells.above]).all(axis=0) | (
        (cells.trials == 0) & (cells.values == 0)
    )
    if is_empty.all():
        raise ValueError(f"The column {headers[0]!r} has no values.")
    return cells.only(~is_empty)


def build_observation(
    key: str,
    entry: ObserveSection,
    expression: Expression,
    table: Table,
    labels: Sequence[str],
    by_every_row: bool = False,
    has_sigma: bool = False,
    cleans: bool = False,
) -> tuple[Observation, list[Remark]]:
    """The observation, with remarks on how it was made.

    Older results took an incidence's intervals `by_every_row` of the table. A column that
    `has_sigma` in the study keeps a noise that has one. If it `cleans`, it mends the faults of
    surveillance in a column of counts.
    """
    if sum(x is not None for x in (entry.of, entry.incidence, entry.cumulative)) > 1:
        raise ValueError("Give either `of` or `incidence` or `cumulative`, not several.")
    name, cells, remarks = variable_name(key), _cells(key, entry, table, labels), list[Remark]()
    details: dict[str, Any] = {}
    if entry.cumulative is not None:
        cells, details = _differenced(name, cells, entry, remarks)
    elif entry.incidence is not None:
        details = _intervals(name, cells, table, labels, by_every_row, remarks)
    elif entry.lag is not None or entry.incomplete or entry.clean:
        raise ValueError(
            "`lag`, `incomplete` and `clean` are for counts of events. "
            "Say what is counted, with `incidence` or `cumulative`."
        )
    if details:
        cleans = cleans and _can_be_cleaned(cells, entry)
        cells, details["since"] = _mended(name, cells, details["since"], entry, cleans, remarks)
    is_below = ~np.isnan(cells.below) | (cells.values < cells.limit)
    is_above = ~np.isnan(cells.above)
    cells.values = np.where(is_above, cells.above, cells.values)
    needs_sigma = has_sigma or entry.residuals == "ar1" or is_above.any() or is_below.any()
    are_cases = (entry.incidence is not None or _CASES.search(key)) and not needs_sigma
    noise = entry.noise or _usual_noise(cells.values[~is_below], entry, bool(are_cases))
    if is_above.any():
        details["ceilings"] = _ceilings(cells, is_above, noise)
    if is_below.any() or entry.limit is not None:
        details["limits"] = _censor(cells, is_below, noise)
    _require_possible(cells, noise, entry)
    if entry.se is not None:
        known = np.where(is_below, 0, cells.se)
        details["errors"] = known / cells.values if noise == "lognormal" else known
    if entry.trials is not None:
        details["trials"], cells.values = cells.trials, cells.values / cells.trials
    is_ar1 = entry.residuals == "ar1"
    observation = Observation(
        name,
        expression,
        entry.key != "of",
        noise,
        is_ar1,
        cells.values,
        cells.times,
        cells.groups,
        places=cells.places,
        **details,
    )
    if is_ar1:
        _require_ar1(observation, cells)
    return observation, remarks


def _is_whole(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == values.round())


def _usual_noise(values: np.ndarray, entry: ObserveSection, are_cases: bool) -> str:
    if entry.trials is not None:
        return "beta_binomial"
    is_counted = _is_whole(values).all() and entry.se is None
    # Cases, and the differences of a running total, are counts though none need be 0.
    if np.all(values > 0) and not (is_counted and (are_cases or entry.cumulative)):
        return "lognormal"
    return "negative_binomial" if is_counted else "normal"


def _intervals(
    name: str,
    cells: _Cells,
    table: Table,
    labels: Sequence[str],
    by_every_row: bool,
    remarks: list[Remark],
) -> dict[str, Any]:
    filled = [
        ~np.isnan(x) for x in (*table.series.values(), *table.below.values(), *table.above.values())
    ]
    is_empty, groups = by_every_row | ~np.any(filled, axis=0), group_indices(table, labels)
    since, gaps, passed_over = np.zeros(len(cells.times)), [], 0
    for group in np.unique(cells.groups):
        own, rows = cells.groups == group, (groups == group) | (table.groups is None)
        found = own_intervals(cells.times[own], table.times[rows], is_empty[rows], 1.0)
        since[own], passed_over = found.since, passed_over + found.passed_over
        gaps.append(np.diff(found.edges))
    if passed_over:
        text = (
            f"Each value of {name} counts from its own row before, "
            f"and not from any of the {passed_over} row(s) between that only other columns have."
        )
        remarks.append(Remark("note", "own_intervals", text))
    lengths = np.concatenate(gaps) if any(map(len, gaps)) else cells.times - since
    return {"since": since, "interval": float(np.median(lengths))}


def _can_be_cleaned(cells: _Cells, entry: ObserveSection) -> bool:
    """Whether they are plain counts, each for a time of its own."""
    is_repeat = (np.diff(cells.times) == 0) & (np.diff(cells.groups) == 0)
    is_plain = entry.limit is entry.se is entry.trials is None and not is_repeat.any()
    is_counted = _is_whole(np.abs(cells.values)).all() and entry.noise in (None, *COUNT_NOISES)
    # Many negative numbers are changes, and no corrections.
    are_counts = is_counted and np.mean(cells.values < 0) <= _MOST_CORRECTIONS
    if entry.clean and not is_plain:
        raise ValueError("`clean` needs one count for each time, with no limit, `se` or `trials`.")
    return bool(is_plain and (are_counts or entry.clean))


def _mended(
    name: str,
    cells: _Cells,
    since: np.ndarray,
    entry: ObserveSection,
    cleans: bool,
    remarks: list[Remark],
) -> tuple[_Cells, np.ndarray]:
    """The cells that are left, and where the interval of each begins."""
    kept, rows = np.ones(len(since), bool), dict[tuple[str, str], list[int]]()
    for group in np.unique(cells.groups):
        own = np.flatnonzero(cells.groups == group)
        if (entry.incomplete or 0) >= len(own):
            raise ValueError(f"incomplete = {entry.incomplete} leaves none of its {len(own)} rows.")
        counts = Counts(cells.values[own], since[own], cells.times[own])
        faults: Iterable[Fault] = counts.without_last(entry.incomplete or 0)
        for fault in counts.mend(entry.incomplete) if cleans else faults:
            rows.setdefault((fault.kind, fault.text), []).extend(cells.rows[own[fault.rows]])
        cells.values[own], since[own], kept[own] = counts.values, counts.since, counts.kept
    for (kind, text), found in rows.items():
        listed = ", ".join(map(str, found[:10])) + (", ..." if len(found) > 10 else "")
        text = f"{name} {text} ({len(found)}, in row {listed})."
        if kind == INCOMPLETE and entry.incomplete is not None:
            remarks.append(Remark("note", kind, text))
        else:
            key = "incomplete = 0" if kind == INCOMPLETE else "clean = false"
            remarks.append(Remark("warning", kind, f"{text} To fit it as it is, set {key}."))
    return cells.only(kept), since[kept]


def _differenced(
    name: str, cells: _Cells, entry: ObserveSection, remarks: list[Remark]
) -> tuple[_Cells, dict[str, Any]]:
    if entry.se is not None or entry.trials is not None:
        raise ValueError(
            "The differences of a running total have no `se` or `trials` of their own."
        )
    cells.refuse(np.isnan(cells.values), "so it cannot be differenced. List that cell as missing.")
    is_repeat = np.r_[False, (np.diff(cells.times) == 0) & (np.diff(cells.groups) == 0)]
    cells.refuse(is_repeat, "at a repeated time. A running total needs --group or --where.")
    by_group = [np.flatnonzero(cells.groups == group) for group in np.unique(cells.groups)]
    kept = [rows[rising(cells.values[rows])] for rows in by_group]
    earlier, later = (
        np.concatenate([rows[part] for rows in kept]) for part in (np.s_[:-1], np.s_[1:])
    )
    corrected = np.setdiff1d(np.arange(len(cells.values)), np.concatenate(kept))
    if not len(later) or len(corrected) > len(cells.values) / 3:
        raise ValueError(
            "Its values do not rise as a running total does. For new cases, use `incidence`."
        )
    text = f"{name} was fitted as the rises between its totals, from the first of them."
    if len(corrected):
        rows = ", ".join(map(str, cells.rows[corrected][:10]))
        text += (
            f" A running total should never fall, so {len(corrected)} of them (row {rows}) had to "
            "be left out. The intervals before and after each were fitted as one."
        )
    remarks.append(Remark("warning" if len(corrected) else "note", "cumulative", text))
    rises = dataclasses.replace(
        cells.only(later), values=cells.values[later] - cells.values[earlier]
    )
    since = cells.times[earlier]
    return rises, {"since": since, "interval": float(np.median(rises.times - since))}


def _censor(cells: _Cells, is_below: np.ndarray, noise: str) -> np.ndarray:
    """Put each censored cell at its limit, and give every row's."""
    if noise not in ("normal", "lognormal", *COUNT_NOISES):
        raise ValueError(f"Values below a limit cannot have {noise} noise. Use another.")
    limits = np.where(np.isfinite(cells.below), cells.below, cells.limit)
    advice = "but does not say which. State it: --limit COLUMN=LIMIT, or `limit` under [observe]."
    cells.refuse(is_below & np.isnan(limits), advice)
    # Where no limit is stated, it is taken to be the lowest that is.
    limits = np.where(np.isnan(limits), np.nanmin(limits), limits)
    just_under = np.nextafter(cells.values, -np.inf)
    if noise in COUNT_NOISES:
        limits, just_under = np.ceil(limits) - 1, cells.values - 1
        if limits.max() >= _HIGHEST_COUNT_LIMIT:
            raise ValueError(
                f"A count's limit may be {_HIGHEST_COUNT_LIMIT} at most. Use lognormal noise."
            )
    cells.values = np.where(is_below, limits, cells.values)
    cells.se = np.where(is_below, 0, cells.se)
    return np.where(is_below, limits, np.minimum(limits, just_under))


def _ceilings(cells: _Cells, is_above: np.ndarray, noise: str) -> np.ndarray:
    """Every row's upper limit. Where none is stated, it is taken to be the highest that is."""
    if noise not in ("normal", "lognormal"):
        raise ValueError(f"Values above a limit need normal or lognormal noise, not {noise}.")
    cells.se = np.where(is_above, 0, cells.se)
    just_over = np.nextafter(cells.values, np.inf)
    return np.where(is_above, cells.above, np.fmax(np.nanmax(cells.above), just_over))


def _require_possible(cells: _Cells, noise: str, entry: ObserveSection) -> None:
    values = cells.values
    if (noise in SHARE_NOISES) != (entry.trials is not None):
        raise ValueError(
            "Binomial and beta_binomial noise go with a number of trials, and only they do: "
            "--trials COLUMN=TRIALS, or `trials` under [observe]."
        )
    if LAWS[noise].values == "positive":
        other = "negative_binomial" if _is_whole(values).all() else "normal"
        cells.refuse(
            values <= 0,
            f'which lognormal noise cannot give. Use noise = "{other}", or state a `limit`.',
        )
    if noise in COUNT_NOISES:
        other = "lognormal" if np.all(values > 0) else "normal"
        cells.refuse(~_is_whole(values), f'but {noise} noise needs counts. Use noise = "{other}".')
    if entry.trials is not None:
        cells.refuse(~_is_whole(values), f"but {noise} noise needs the count, and not the share.")
        is_possible = _is_whole(cells.trials) & (values <= cells.trials)
        cells.refuse(~is_possible, "but its trials are missing, fewer than that, or not whole.")
    if entry.se is not None:
        if noise in (*COUNT_NOISES, *SHARE_NOISES):
            raise ValueError(f"{noise} noise has its own variance. With `se`, use normal noise.")
        cells.refuse(~(cells.se >= 0), "but its standard error is missing or negative.")


def _require_ar1(o: Observation, cells: _Cells) -> None:
    if o.noise not in ("normal", "lognormal"):
        raise ValueError(f"AR(1) residuals need normal or lognormal noise, not {o.noise}.")
    if o.has_limits or o.errors is not None:
        raise ValueError("AR(1) residuals go with neither a limit nor known errors. Keep one.")
    cells.refuse(o.lags == 0, "at a repeated time. For AR(1) residuals, name a `group`.")
