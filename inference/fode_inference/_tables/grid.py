"""From a file or a DataFrame to numbered rows of cells."""

import codecs
import collections
import csv
import dataclasses
import datetime as dt
import io
import numbers
import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any

from fode_jax._support.names import require_known, unknown_name

from .cells import Cell, is_missing, is_value, without_zone

MAX_BYTES = 50_000_000
MAX_ROWS = 200_000
MAX_COLUMNS = 2_000
MAX_CELLS = 5_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－", "0123456789.,-")
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = re.compile(r"\s*(#+(?!N/?[AV]\b)|//|%+(?=\s))\s?")


@dataclasses.dataclass
class Row:
    number: int
    cells: list[Cell]
    comment: bool = False


@dataclasses.dataclass
class Grid:
    rows: list[Row]
    separator: str | None = None
    has_header: bool = False  # known to be the first row
    notes: list[str] = dataclasses.field(default_factory=list)


def _require_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"The table has {rows} rows and {columns} columns. The limits are {MAX_ROWS} rows, "
            f"{MAX_COLUMNS} columns and {MAX_CELLS} cells: keep only what the fit needs."
        )


def _cell(value: Any) -> Cell:
    if isinstance(value, dt.datetime):
        return without_zone(value)
    if isinstance(value, dt.date):
        return dt.datetime.combine(value, dt.time())
    if isinstance(value, dt.timedelta):
        return value.total_seconds() / 86400
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    text = "" if value is None else str(value).strip()
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.strip("\u200b\ufeff")).translate(_FULL_WIDTH)


def from_frame(frame: Any) -> Grid:
    import pandas as pd

    counter = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    # An unnamed index of integers is a row counter, unless it starts at something like a year.
    if not counter or (len(frame) and frame.index.min() > max(len(frame), 999)):
        frame = frame.reset_index(allow_duplicates=True)
    _require_size(*frame.shape)
    header = [
        " ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns
    ]
    body = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = [Row(n, [_cell(value) for value in row]) for n, row in enumerate([header, *body])]
    return Grid(rows, has_header=True)


def read_bytes(path: Path, limit: int) -> bytes:
    if not path.exists() or path.is_dir():
        nearby = sorted(p.name for p in path.parent.iterdir()) if path.parent.is_dir() else []
        options = [name for name in nearby if Path(name).suffix and name != path.name]
        raise ValueError(unknown_name(f"file in {str(path.parent)!r}:", path.name, options))
    with path.open("rb") as file:
        raw = file.read(limit + 1)
    if len(raw) > limit:
        raise ValueError(f"The file is over the limit of {limit // 10**6} MB. Thin it out.")
    return raw


def from_file(path: Path, encoding: str | None, sheet: str | None) -> Grid:
    raw = read_bytes(path, MAX_BYTES)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(raw, sheet)
    text, notes = decode(raw, encoding)
    return _from_text(text, notes)


def _require_workbook_size(raw: bytes) -> None:
    """One far-away cell would make the reader allocate the whole rectangle up to it."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > 6 * MAX_BYTES:
            raise ValueError("The workbook unpacks to over 300 MB. Save the one sheet as CSV.")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                filled = re.findall(rb'c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>', archive.read(name))
                letters = max(
                    (column for column, _ in filled), key=lambda c: (len(c), c), default=b""
                )
                columns = sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))
                _require_size(max((int(row) for _, row in filled), default=0), columns)


def _from_workbook(raw: bytes, sheet: str | None) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            _require_workbook_size(raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        require_known("sheet", [sheet] if sheet else [], book.sheet_names)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in ([sheet] if sheet else book.sheet_names)
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"The workbook cannot be opened ({error}). Save it again, or as CSV."
        ) from None
    grids = {}
    for name, values in sheets.items():
        _require_size(len(values), len(values[0]) if values else 0)
        rows = [Row(n, [_cell(value) for value in row]) for n, row in enumerate(values, 1)]
        if sum(sum(map(is_value, row.cells)) > 1 for row in rows[:500]) > 1:
            grids[name] = rows
    if len(grids) > 1:
        raise ValueError(
            f"Several sheets hold numbers: {', '.join(map(repr, grids))}. "
            "Name one: --sheet, or `sheet` under [data]."
        )
    name, rows = next(iter(grids.items()), ("", []))
    for row in rows:
        if row.cells and isinstance(first := row.cells[0], str) and (mark := _COMMENT.match(first)):
            row.cells[0], row.comment = first[mark.end() :], True
    return Grid(rows, notes=[f"Read the sheet {name!r}."])


def decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8"), []
    except (LookupError, UnicodeError):
        if encoding:
            raise ValueError(
                f"The file cannot be read as {encoding!r}. Name its encoding: --encoding, or "
                "`encoding` under [data]."
            ) from None
    guess = _guess_code_page(raw)
    note = f"Guessed the encoding {guess}. If names look wrong, set --encoding (`encoding`)."
    return raw.decode(guess, errors="replace"), [note]


def _guess_code_page(raw: bytes) -> str:
    import charset_normalizer

    # A few accents among plain letters are too little to detect anything from, and are most
    # often Western. The Mac's accents lie where Windows keeps its punctuation.
    if not re.search(rb"[\x80-\xff]{3}", raw):
        mac = re.search(rb"[a-z][\x80-\x91\x93-\x95\x98\x99\x9b\x9d\x9f][a-z]|[a-z]\x8e", raw)
        return "mac_roman" if mac else "cp1252"
    words = b" ".join(re.findall(rb"[^\r\n,;\t]*[\x80-\xff][^\r\n,;\t]*", raw[:20_000]))
    usual = ["cp1252", "cp1251", "cp1250", "cp1253", "cp932", "gb18030", "cp949", "big5"]
    best = charset_normalizer.from_bytes(words, cp_isolation=usual).best()
    return best.encoding if best else "cp1252"


def _split(line: str, separator: str) -> list[Cell]:
    if separator == " ":
        line = line.strip().replace("\t", " ")
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    # Spreadsheets write ="007" to keep a cell as it is.
    return [
        _cell(cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell)
        for cell in cells
    ]


def _choose_separator(lines: list[str]) -> str:
    """The one that leaves the most cells looking like values, in rows of equal length."""
    with_digits = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    sample = with_digits[-200:]

    def score(separator: str) -> float:
        rows = [cells for line in sample if len(cells := _split(line, separator)) > 1]
        filled = [cell for cells in rows for cell in cells if not is_missing(cell)]
        if not filled:
            return 0
        regular = collections.Counter(map(len, rows)).most_common(1)[0][1] / len(sample)
        # Spaces also occur inside labels, dates and numbers.
        handicap = 0.8 if separator == " " else 1
        return (
            handicap
            * (len(rows) / len(sample) + regular)
            * sum(map(is_value, filled))
            / len(filled)
        )

    return max(_SEPARATORS, key=score)


def _logical_lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines, with those joined that a quoted cell runs across."""
    lines = re.split(r"\r\r\n|\r\n|\r|\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
    _require_size(len(lines) - 1, 1)
    joined, n = [], 0
    while n < len(lines):
        length = 1
        if lines[n].count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', lines[n].replace('""', "")):
            closing = (k for k, line in enumerate(lines[n + 1 : n + 8], 2) if line.count('"') % 2)
            length = next(closing, 1)
        joined.append((n + 1, " ".join(lines[n : n + length])))
        n += length
    return joined


def _from_text(text: str, notes: list[str]) -> Grid:
    if "\0" in text.rstrip("\0"):
        raise ValueError("This is neither a text table nor a workbook. Save it as CSV or xlsx.")
    lines = [(number, line) for number, line in _logical_lines(text) if line.strip()]
    if any(len(line) > 100_000 for _, line in lines):
        raise ValueError("A line is over the limit of 100,000 characters. Is this a table?")
    declared = re.fullmatch(r'"?sep=([\t;|,])"?\s*', lines[0][1]) if lines else None
    separator = declared[1] if declared else _choose_separator([line for _, line in lines])
    widest = max((len(line.split(separator.strip(" ") or None)) for _, line in lines), default=0)
    _require_size(len(lines), widest)
    rows = []
    for number, line in lines[bool(declared) :]:
        mark = _COMMENT.match(line)
        rows.append(
            Row(number, _split(line[mark.end() :] if mark else line, separator), bool(mark))
        )
    return Grid(
        rows, separator, notes=[*notes, f"Columns are separated by {_SEPARATORS[separator]}."]
    )
