"""Choose rows by what their cells hold. Values are compared as data, and never evaluated."""

import contextlib
import difflib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fode_jax._support.names import from_cell

from .cells import Cell, as_text, is_missing, is_number, is_text, to_number
from .columns import Columns
from .dates import Calendar, is_date, to_date
from .headers import find, plain
from .options import Where

_CONDITION = re.compile(r"(.+?)\s*(!=|==?)\s*(.*)", re.DOTALL)
_MOST_COMPARED, _MOST_LISTED = 20_000, 8


class Condition(NamedTuple):
    column: str
    is_wanted: bool
    values: list[str]  # each may still be a list, with commas

    def __str__(self) -> str:
        values = " or ".join(map(repr, self.values))
        return f"{self.column} is {values}" if self.is_wanted else f"{self.column} is not {values}"


def parse(where: Where) -> list[Condition]:
    if isinstance(where, Mapping):
        lists = {k: x if isinstance(x, list | tuple | set) else [x] for k, x in where.items()}
        return [Condition(str(k), True, list(map(str, x))) for k, x in lists.items()]
    merged: dict[tuple[str, bool], list[str]] = {}
    for text in [where] if isinstance(where, str) else where:
        match = _CONDITION.fullmatch(str(text).strip())
        if not match or match[1].endswith(("<", ">")):
            raise ValueError(
                f"--where takes COLUMN=VALUE, COLUMN!=VALUE or COLUMN=A,B, not {str(text)[:60]!r}. "
                "For a range of times, use --from and --to."
            )
        # No row can equal two values, so two conditions on one column mean either.
        merged.setdefault((match[1], match[2] != "!="), []).append(match[3])
    return [Condition(column, is_wanted, values) for (column, is_wanted), values in merged.items()]


def _meaning(cell: Cell, calendar: Calendar) -> object:
    with contextlib.suppress(ValueError):
        if is_number(cell):
            return to_number(cell, None if "," in as_text(cell) else ".")
        if is_date(cell):
            return to_date(cell, calendar)
    return None if is_missing(cell) else from_cell(as_text(cell))


class _Levels:
    """The distinct cells of a column."""

    def __init__(self, name: str, cells: Sequence[Cell], calendar: Calendar) -> None:
        self._name, self._calendar, self._cells = name, calendar, list(dict.fromkeys(cells))

    def equal_to(self, text: str) -> set[Cell]:
        for spelling in (text, text.strip("\"'")):
            # As text first, since NA is also Namibia, and 01 may not be 1.
            if spelling and (
                found := {x for x in self._cells if from_cell(as_text(x)) == spelling}
            ):
                return found
        meaning = _meaning(text.strip("\"'"), self._calendar)
        return {cell for cell in self._cells if _meaning(cell, self._calendar) == meaning}

    def named_by(self, text: str) -> set[Cell]:
        """One value, or else a list of them. A value in a list may itself have a comma."""
        found, parts = set[Cell](), text.split(",")
        while parts:
            for count in range(len(parts), 0, -1):
                if cells := self.equal_to(",".join(parts[:count]).strip()):
                    break
            else:
                raise ValueError(self._absent(parts[0].strip()))
            found, parts = found | cells, parts[count:]
        return found

    def spelt_like(self, named: set[Cell]) -> list[str]:
        """The other texts that differ from one of these only in case, accents or punctuation."""
        texts = {plain(as_text(cell)) for cell in named if is_text(cell)}
        others = [as_text(cell) for cell in self._cells[:_MOST_COMPARED] if cell not in named]
        return [text for text in others if texts and plain(text) in texts]

    def _absent(self, text: str) -> str:
        texts = {plain(as_text(x)): as_text(x) for x in self._cells[:_MOST_COMPARED]}
        wanted = plain(text)
        near = difflib.get_close_matches(wanted, texts, _MOST_LISTED // 2, 0.5)
        near += [key for key in texts if wanted and wanted in key and key not in near]
        listed = ", ".join(repr(texts[key][:60]) for key in (near or list(texts))[:_MOST_LISTED])
        others = "The nearest are" if near else "It has"
        return f"No row has {text[:60]!r} in {self._name!r}. {others} {listed}."


def rows_where(columns: Columns, conditions: Sequence[Condition], calendar: Calendar) -> list[int]:
    kept = list(range(len(columns.row_numbers)))
    for done, condition in enumerate(conditions, 1):
        cells = columns.cells[name := find(condition.column, columns.cells)]
        levels = _Levels(name, cells, calendar)
        named = set[Cell]().union(*map(levels.named_by, condition.values))
        if alike := levels.spelt_like(named):
            columns.notes.append(
                f"In {name!r}, {alike[0][:60]!r} was taken for another value, though spelt alike."
            )
        kept = [i for i in kept if (cells[i] in named) == condition.is_wanted]
        if not kept:
            raise ValueError(f"There is no row where {' and '.join(map(str, conditions[:done]))}.")
    return kept
