"""Read a vector or a matrix from a small table, with its labels, or from a list in a text."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fode_jax._support.errors import prefixed

from .cells import BadCell, Cell, as_text, decimal_marks, is_missing, is_number, to_number
from .headers import find, matches

# A table's name, and perhaps that of one of its columns.
FILE = re.compile(r"(?P<file>.+\.(?i:csv|tsv|xlsx))(?::(?P<column>.+))?")
_LIST = re.compile(r"\[.*,.*\]", re.DOTALL)


def is_array(given: Any) -> bool:
    """Whether it is a vector or a matrix, or text that stands for one."""
    if isinstance(given, str):
        return bool(FILE.fullmatch(given.strip()) or _LIST.fullmatch(given.strip()))
    return isinstance(given, Mapping | list | tuple | os.PathLike) or getattr(given, "ndim", 0) > 0


def read_array(name: str, given: Any, folder: Path = Path()) -> Any:
    """As lists, or as dicts by label, which a study can hold. A file is relative to `folder`."""
    if isinstance(given, str | os.PathLike):
        text = os.fspath(given).strip()
        if (named := FILE.fullmatch(text)) is None:
            return _from_list(name, text)
        path = folder / os.path.expanduser(named["file"].replace("\\", "/"))
        with prefixed(f"{name}, in {path.name}"):
            return _from_table(name, path, named["column"])
    if hasattr(given, "to_dict") and list(given.index) != list(range(len(given))):
        _require_distinct(list(map(str, given.index)))
        given = given.to_dict("index") if given.ndim == 2 else given.to_dict()
    if isinstance(given, Mapping):
        return {str(label): _numbers(name, x) for label, x in given.items()}
    return _numbers(name, given.to_numpy() if hasattr(given, "to_numpy") else given)


def _numbers(name: str, given: Any) -> Any:
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, Mapping):
        return read_array(name, given)
    if isinstance(given, list | tuple):
        return [_numbers(name, x) for x in given]
    if type(given) not in (int, float):
        raise ValueError(f"{name} must hold numbers, and {repr(given)[:60]} is none.")
    return float(given)


def _from_list(name: str, text: str) -> list[Any]:
    """Such as `[1/3, 2]`, or `[[1, 2], [3, 4]]`."""
    from fode_jax.models._expression import Expression

    rows = re.findall(r"\[([^\[\]]*)\]", text)
    if not rows or re.sub(r"\[[^\[\]]*\]|[\s,]", "", text) not in ("", "[]"):
        raise ValueError(f"Write {name} as a list such as [1, 2, 3], or name a CSV file.")
    entries = [[Expression(part) for part in row.split(",") if part.strip()] for row in rows]
    if names := [x for row in entries for entry in row for x in entry.names]:
        raise ValueError(f"The list of {name} takes numbers, and {names[0]} is none.")
    found = [[float(entry({})) for entry in row] for row in entries]
    return found if text.count("[") > 1 else found[0]


def _require_distinct(labels: list[str]) -> None:
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"The label {twice[0]!r} stands twice. Keep one.")


def _rows_of(path: Path) -> tuple[list[list[Cell]], str | None]:
    """Without blank rows and columns or comments, and with the decimal mark if that is known."""
    from .grid import from_file

    sheet = from_file(path, None, None)
    found = [row for row in sheet.grid(range(len(sheet.numbers)), ()).rows if not row.comment]
    rows = [row.cells for row in found if any(cell != "" for cell in row.cells)]
    if not rows:
        raise ValueError("It is empty.")
    # R leaves out the corner of the header, and spreadsheets add empty columns.
    rows = [row[: max(i for i, cell in enumerate(row) if cell != "") + 1] for row in rows]
    while len(rows) > 2 and len(rows[0]) == 1 < len(rows[-1]) and not is_number(rows[1][-1]):
        del rows[0]  # a title
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1:
        rows[0] = ["", *rows[0]]
    if len(widths := sorted(set(map(len, rows)))) > 1:
        raise ValueError(f"Its rows have from {widths[0]} to {widths[-1]} cells. Fill every cell.")
    # The first column of text has the labels, and any other has remarks.
    columns = [column for column in zip(*rows, strict=True) if any(cell != "" for cell in column)]
    texts = [x for x in columns if len(x) > 1 and not any(map(is_number, x[1:]))]
    if texts and (others := [x for x in columns if x not in texts]):
        columns = [texts[0], *others]
    rows = list(map(list, zip(*columns, strict=True)))
    marks = decimal_marks(cell for row in rows for cell in row[len(row) > 1 :])
    return rows, marks.pop() if len(marks) == 1 else sheet.usual_mark


def _from_table(name: str, path: Path, column: str | None) -> Any:
    rows, mark = _rows_of(path)

    def number(cell: Cell) -> float:
        if is_missing(cell):
            raise ValueError("A value is missing. Fill every cell.")
        try:
            return to_number(cell, mark)
        except BadCell:
            raise ValueError(f"{as_text(cell)[:60]!r} is not a plain number. Correct it.") from None

    def labelled(labels: list[Cell], values: list[Any]) -> dict[str, Any]:
        _require_distinct(texts := list(map(as_text, labels)))
        return dict(zip(texts, values, strict=True))

    if column is None and all(is_number(cell) for row in rows for cell in row):
        found = [list(map(number, row)) for row in rows]
        return [x for row in found for x in row] if 1 in (len(rows), len(rows[0])) else found
    header, body = rows[0], rows[1:]
    if len(header) == 1:
        return [number(row[0]) for row in body]
    if len(header) == 2 and column is None and is_number(header[1]):
        return labelled([row[0] for row in rows], [number(row[1]) for row in rows])
    is_named = column is not None or matches(name, map(as_text, header))
    if not is_named and all(is_number(row[0]) for row in body) and len(body) in (1, len(header)):
        # Only the columns have labels, and any rows are in the same order.
        own = [labelled(header, list(map(number, row))) for row in body]
        return own[0] if len(own) == 1 else labelled(header, own)
    labels, headers = [row[0] for row in body], list(map(as_text, header[1:]))
    is_matrix = bool(set(headers) & set(map(as_text, labels)))
    if column is None and (
        is_matrix or (len(headers) > 1 and len(headers) == len(body) and not matches(name, headers))
    ):
        return labelled(labels, [labelled(header[1:], list(map(number, row[1:]))) for row in body])
    hint = f" Name one, as in {path.name}:{headers[-1]}."
    chosen = headers[0] if len(headers) == 1 and not column else find(column or name, headers, hint)
    return labelled(labels, [number(row[1 + headers.index(chosen)]) for row in body])
