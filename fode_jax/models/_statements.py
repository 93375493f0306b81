"""Cut a text of equations into statements, and tell from its left side what each one is."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

_NAME = r"[^\W\d_]\w*"
_STATE = rf"[\[({{]?\s*(?P<state>{_NAME})\s*(?:\(\s*t\s*\))?\s*[\])}}]?"
_BRACKETED_ORDER = r"[({]\s*(?P<order>[\w.]+)\s*[)}]\s*"
# With no space after it, an order is one letter or a number: D^αN.
_ORDERS = (
    _BRACKETED_ORDER,
    r"(?P<order>[^\W_]+)(?=_t\s)",
    r"(?P<order>[\w.]+)(?:\s+|(?=[\[({])(?!\(t\)))",
    r"(?P<order>[\d.]+|\w)",
)
_CAPUTO = r"(?:\^?\{?[cC]\}?\s*)?(?:_\{?0\}?\s*)?D(?:_\{?[t*]\}?)?"
_PER_TIME = r"\s*/\s*dt(?:\s*\^\s*[({]?(?P=order)[)}]?)?"
_DERIVATIVES = [
    re.compile(pattern)
    for pattern in (
        rf"d\s*{_STATE}\s*/\s*dt",
        rf"d\s*/\s*dt\s*{_STATE}",
        rf"(?P<state>{_NAME})\s*['′](?:\(\s*t\s*\))?",
        rf"(?P<state>{_NAME})\N{{COMBINING DOT ABOVE}}(?:\(\s*t\s*\))?",
        rf"D\s+{_STATE}",
        *(rf"d\^{order}{_STATE}{_PER_TIME}" for order in _ORDERS),
        *(rf"{_CAPUTO}\^{order}(?:_t\s+)?{_STATE}" for order in _ORDERS),
    )
]
START = re.compile(rf"(?P<state>{_NAME})\s*\(\s*0\s*\)")
_BARE = re.compile(rf"(?P<state>{_NAME})\s*(?:\(\s*t\s*\))?")
_EQUATION_NUMBER = re.compile(r"\(\s*\d+(?:\.\d+)*[a-z]?\s*\)")
_UNFINISHED = ("\\", "=", *"+-−–*×·⋅/^([{")


class Statement(NamedTuple):
    line: int
    kind: str  # "derivative", "start" or "bare"
    name: str
    order: str | None
    text: str


def _whole_lines(text: str) -> Iterator[tuple[int, str]]:
    """With the lines that continue each joined to it."""
    first, whole = 0, ""
    for number, line in enumerate(text.splitlines(), 1):
        if not (line := line.partition("#")[0].strip()):
            continue
        goes_on = "=" not in line and (whole.endswith(_UNFINISHED) or not line[0].isalnum())
        is_open = "=" not in line and sum(map(whole.count, "([{")) > sum(map(whole.count, ")]}"))
        if whole and (goes_on or is_open):
            whole = whole.removesuffix("\\") + " " + line
            continue
        if whole:
            yield first, whole
        first, whole = number, line
    if whole:
        yield first, whole


def pieces_of(line: str) -> Iterator[str]:
    """The line, cut at commas and semicolons that no bracket holds."""
    depth, start = 0, 0
    for place, character in enumerate(line + ";"):
        depth += (character in "([{") - (character in ")]}")
        is_decimal_comma = character == "," and re.fullmatch(r"\d,\d", line[place - 1 : place + 2])
        if (character in ",;" and depth <= 0 and not is_decimal_comma) or place == len(line):
            piece, start = line[start:place].strip(), place + 1
            if piece and not _EQUATION_NUMBER.fullmatch(piece):
                yield piece


def _statement(number: int, piece: str) -> Statement:
    left, equals, right = (part.strip() for part in piece.partition("="))
    right = right.strip('"').removesuffix(".").strip()
    if "\N{COMBINING DOT ABOVE}" in (apart := unicodedata.normalize("NFD", left)):
        left = apart
    forms = [*(("derivative", x) for x in _DERIVATIVES), ("start", START), ("bare", _BARE)]
    for kind, pattern in forms if equals and len(left) < 200 else ():
        if match := pattern.fullmatch(left):
            return Statement(number, kind, match["state"], match.groupdict().get("order"), right)
    raise ValueError(
        f"Line {number} must be the one equation of a state, as in dN/dt = r*N, "
        "a definition or a value, as in r = 0.5, or a start, as in N(0) = 2."
    )


def statements_of(text: str) -> list[Statement]:
    return [_statement(n, piece) for n, line in _whole_lines(text) for piece in pieces_of(line)]
