"""Check users' names, and format them for messages and files. This module imports nothing heavy."""

import contextlib
import difflib
import re
from collections.abc import Collection, Hashable, Iterable

from .errors import prefixed

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# A comma that starts another NAME=, or a bracket.
_NEXT_PAIR = re.compile(r"[()\[\]]|,(?=[^,=()\[\]]+=)")


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """A message that quotes a misspelt name and suggests the nearest one."""
    options = list(known)
    name = str(name)[:80]
    by_lower = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(options[:20]) + (", ..." if len(options) > 20 else "")
    return f"Unknown {kind} {name!r}.{hint} Known: {listed or 'none'}."


def require_known(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    """Raise for the first of `names` that is not known."""
    options = dict.fromkeys(known)
    for name in names:
        if not isinstance(name, Hashable) or name not in options:
            raise ValueError(unknown_name(kind, name, options))


def within(place: str) -> contextlib.AbstractContextManager[None]:
    """Say where in the user's input a mistake lies."""
    return prefixed(f"In {place}")


def apart(item: str) -> list[str]:
    """a=1,b=2 as two, but neither k=Normal(0, sd=1) nor y=5@8,16."""
    parts, depth, start = [], 0, 0
    for mark in _NEXT_PAIR.finditer(item):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == "," and depth == 0 and "=" in item[start : mark.start()]:
            parts.append(item[start : mark.start()])
            start = mark.end()
    return [*parts, item[start:]]


def derivative_named(name: str) -> str:
    """Khalil's derivative is the conformable one."""
    return "conformable" if name.lower() == "khalil" else name


def plain_name(name: str, states: Collection[str]) -> str:
    """A quantity's name for reading. `R_0` is where R starts, and no reproduction number."""
    start = re.fullmatch(r"(\w+(?:\[[^\]]*\])?)_0(\[.*)?", name, re.DOTALL)
    return f"start of {start[1]}{start[2] or ''}" if start and start[1] in states else name


def as_cell(text: str) -> str:
    """`text` for a CSV cell, with the apostrophe that keeps a spreadsheet from running it."""
    return f"'{text}" if text.lstrip("' ").startswith(_FORMULA_STARTS) else text


def from_cell(text: str) -> str:
    """The inverse of `as_cell`."""
    guarded = text.startswith("'") and text.lstrip("' ").startswith(_FORMULA_STARTS)
    return text[1:] if guarded else text


def as_label(text: object) -> str:
    """`text` for a figure, where dollars would start mathematics and `_` hide a legend entry."""
    label = str(text).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def cell_text(value: object, column: str = "") -> str:
    """A table's cell for reading, in the precision that its column deserves."""
    if not isinstance(value, float):
        return str(value).removesuffix(" 00:00:00") if column == "date" else str(value)
    if value != value:
        return "–"
    if column == "r_hat":
        return f"{value:.3f}"
    return f"{value:.0f}" if column.startswith("ess") or 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
