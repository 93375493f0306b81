"""NONMEM's form: a row for each dose or observation of each subject."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .cells import Cell, as_text, is_below, is_missing, is_number
from .columns import Columns
from .headers import plain
from .numbers import Numbers

_ITEMS = (
    "id",
    "time",
    "dv",
    "dvid",
    "amt",
    "evid",
    "mdv",
    "cmt",
    "cens",
    "blq",
    "rate",
    "addl",
    "ii",
    "ss",
)
_OBSERVATION, _DOSE, _OTHER = 0, 1, 2
_MOST_REPEATS = 10_000


class Records(NamedTuple):
    columns: Columns  # with a column for each endpoint
    time: str
    subject: str | None  # if there are several
    filled: list[str]  # the columns of endpoints and doses
    doses: list[str]  # the columns of amounts: one for each compartment that is dosed


def read_records(columns: Columns, numbers: Numbers) -> Records | None:
    item = {plain(name): name for name in columns.cells if plain(name) in _ITEMS}
    if not {"id", "time", "dv"} <= set(item) or not {"dvid", "amt", "evid", "mdv"} & set(item):
        return None
    # A first column C marks the rows that are commented out.
    if (first := next(iter(columns.cells))) == "C" and not columns.is_numeric(first):
        columns = columns.only(
            [i for i, x in enumerate(columns.cells[first]) if x not in ("C", "c")]
        )

    def values(key: str) -> np.ndarray:
        if key not in item:
            return np.zeros(len(columns.row_numbers))
        return np.nan_to_num(numbers.plain(columns, item[key]))

    events = values("evid") if "evid" in item else np.where(values("amt") != 0, _DOSE, _OBSERVATION)
    _require_plain_events(
        columns, ~np.isin(events, (_OBSERVATION, _DOSE, _OTHER)) | (values("ss") != 0)
    )
    is_observed = (events == _OBSERVATION) & (values("mdv") == 0)
    if not {"evid", "mdv"} & set(item):
        # With nothing to say otherwise, a dose's row may hold an observation, though not a 0.
        is_observed |= [bool(as_text(cell).strip("0.,")) for cell in columns.cells[item["dv"]]]
    censored = (values("cens") == 1) | (values("blq") == 1)
    pairs = zip(columns.cells[item["dv"]], censored, strict=True)
    observed = [_below(cell) if is_censored else cell for cell, is_censored in pairs]
    kinds = columns.cells[item["dvid"]] if "dvid" in item else None
    if kinds is None and "cmt" in item:
        kinds = columns.cells[item["cmt"]]
    cells = _by_kind(
        item["dv"], observed, kinds, is_observed | (censored & (events == _OBSERVATION))
    )
    doses = {}
    if "amt" in item and (is_dose := (events == _DOSE) & (values("amt") != 0)).any():
        into = columns.cells[item["cmt"]] if "cmt" in item else None
        doses = _by_kind(item["amt"], columns.cells[item["amt"]], into, is_dose)
    used = [name for key, name in item.items() if key not in ("id", "time", "rate")]
    others = {name: own for name, own in columns.cells.items() if name not in used}
    found = dataclasses.replace(columns, cells=others | cells | doses)
    if values("addl").any():
        found = _with_repeats(found, item, values("time"), values("addl"), values("ii"))
    subjects = len(set(columns.cells[item["id"]]))
    columns.notes.append(
        f"NONMEM's form: {subjects} subject(s) by {item['id']!r}; observed {', '.join(cells)}; "
        f"doses {'in ' + ', '.join(doses) if doses else 'none'}."
    )
    return Records(
        found, item["time"], item["id"] if subjects > 1 else None, [*cells, *doses], list(doses)
    )


def _require_plain_events(columns: Columns, is_other: np.ndarray) -> None:
    if is_other.any():
        raise ValueError(
            f"Row {columns.row_numbers[is_other.argmax()]} is a reset or a steady state, which "
            "a model with memory cannot have. Give each occasion its own ID, and list every dose."
        )


def _below(cell: Cell) -> Cell:
    """A censored row holds its limit, if it holds a number above 0."""
    if is_below(cell):
        return cell
    return f"<{as_text(cell)}" if is_number(cell) and as_text(cell).strip("0.,") else "BLQ"


def _by_kind(
    name: str, cells: list[Cell], kinds: list[Cell] | None, counts: np.ndarray
) -> dict[str, list[Cell]]:
    labels = [""] * len(cells) if kinds is None else list(map(as_text, kinds))
    rows = zip(labels, cells, counts, strict=True)
    present = sorted({label for label, cell, does in rows if does and not is_missing(cell)})
    found = {}
    for kind in present:
        header = (
            name
            if len(present) == 1
            else f"{name}_{kind}"
            if is_number(kind) or is_missing(kind)
            else kind
        )
        rows = zip(labels, cells, counts, strict=True)
        found[header] = [cell if does and label == kind else "" for label, cell, does in rows]
    return found


def _with_repeats(
    columns: Columns, item: dict[str, str], times: np.ndarray, counts: np.ndarray, gaps: np.ndarray
) -> Columns:
    """Each of the additional doses on a row of its own."""
    if (
        wrong := (counts != 0) & ((gaps <= 0) | (counts < 0) | (counts.sum() > _MOST_REPEATS))
    ).any():
        raise ValueError(
            f"Row {columns.row_numbers[wrong.argmax()]} has additional doses. "
            f"They need an interval II above 0, and may be {_MOST_REPEATS} in all."
        )
    places = np.repeat(np.arange(len(counts)), counts.astype(int) + 1)
    later = np.arange(len(places)) - np.searchsorted(places, places)
    new_times = times[places] + later * gaps[places]
    subjects = np.unique(list(map(as_text, columns.cells[item["id"]])), return_inverse=True)[1]
    order = np.lexsort((new_times, subjects[places]))
    found = columns.only(places[order].tolist())
    found.cells[item["time"]] = new_times[order].tolist()
    return found
