"""Take the lines about groups, space and arrays out of a text of equations."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._support.errors import prefixed
from ._expression import Expression
from ._statements import pieces_of

_FILE = r"[^=]+\.(?i:csv|tsv|xlsx)(?::[^=]+)?"
# `space = 3` is a parameter, as it always was.
_DECLARATION = re.compile(rf"(groups|space)\s*=\s*([^=]*,[^=]*[^=,]|{_FILE})")
_DETAIL = re.compile(r"(boundary|scalars|boundary\s*\(\s*\w+\s*\))\s*=\s*([^=]+)")
_TRIPLE = re.compile(r"(?<![\w)])[(\[]([^()\[\]]*,.*?)[)\]](?=\s*(,|$))")
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)(e-?\d+)?")
_NAME, _LABELS, _AT_ZERO = r"[^\W\d_]\w*", r"\[[^\[\]]*\]", r"\(\s*0\s*\)"
_ARRAY = re.compile(rf"({_NAME})\s*({_AT_ZERO})?\s*=\s*(\[[^=]*,[^=]*\]|{_FILE})")
_ENTRY = re.compile(rf"({_NAME}{_LABELS})\s*({_AT_ZERO})?\s*=([^=]+)")


class Declared(NamedTuple):
    keywords: dict[str, Any]  # of `Model.from_equations`, but a file is still its name
    values: dict[str, str]  # lists, names of files, and the text of single entries
    starts: dict[str, str]
    rest: str  # the text without those lines


def _words(text: str) -> list[str]:
    return [word.strip(" \"'") for word in text.strip("[]() ").split(",")]


def _space(text: str) -> Any:
    """The axes, with or without brackets around each. A matrix stays text."""
    if re.fullmatch(_FILE, text) or text.startswith("[["):
        return text
    parts = [Expression(part) for part in _TRIPLE.sub(r"\1", text).split(",")]
    if len(parts) not in (3, 6) or any(part.names for part in parts):
        raise ValueError(
            "Write space = 0, 10, 200 for a line, or two such triples for a rectangle."
        )
    numbers = [float(part({})) for part in parts]
    return numbers if len(numbers) == 3 else [numbers[:3], numbers[3:]]


def _ends(text: str) -> Any:
    ends = [float(word) if _NUMBER.fullmatch(word) else word for word in _words(text)]
    return ends if len(ends) > 1 else ends[0]


def _whole_lines(text: str) -> Iterator[tuple[range, str]]:
    """Each without its comment, and with the lines that it covers: a matrix may take several."""
    lines = [line.partition("#")[0].replace('"', "").strip(" \t,;") for line in text.splitlines()]
    first = 0
    for i, following in enumerate([*lines[1:], "="][: len(lines)]):
        whole = ", ".join(lines[first : i + 1])
        if "=" in following or whole.count("[") <= whole.count("]"):
            yield range(first, i + 1), whole
            first = i + 1


def _meaning(line: str, found: Declared) -> tuple[dict[str, Any], str, Any] | None:
    """Where it belongs, with its name and its value, if it is one of these lines."""
    if declared := _DECLARATION.fullmatch(line) or _DETAIL.fullmatch(line):
        key = re.sub(r"\s", "", declared[1])
        read = {"space": _space, "groups": _words, "scalars": _words}.get(key, _ends)
        return found.keywords, key, read(declared[2].strip())
    if given := _ARRAY.fullmatch(line) or _ENTRY.fullmatch(line):
        return found.starts if given[2] else found.values, given[1], given[3].strip()
    return None


def take_structure(text: str) -> Declared:
    """Nothing is taken from a text that declares neither groups nor space."""
    found, kept, lines = Declared({}, {}, {}, text), text.splitlines(), list(_whole_lines(text))
    if not any(_DECLARATION.fullmatch(line) for _, line in lines):
        return found
    for covered, line in lines:
        with prefixed(f"Line {covered.start + 1}"):
            pieces = [line] if _meaning(line, found) else list(pieces_of(line))
            meanings = [_meaning(piece.strip(), found) for piece in pieces]
            for place, key, value in filter(None, meanings):
                if key in place:
                    raise ValueError(f"{key} is given twice. Keep one.")
                place[key] = value
        if any(meanings):
            others = [x for x, meaning in zip(pieces, meanings, strict=True) if meaning is None]
            kept[covered.start : covered.stop] = ["; ".join(others), *[""] * (len(covered) - 1)]
    of_states = [key for key in found.keywords if key.startswith("boundary(")]
    if of_states and "boundary" in found.keywords:
        raise ValueError("Give one boundary for all the states, or boundary(STATE) for each.")
    if of_states:
        own = {key.removeprefix("boundary(")[:-1]: found.keywords.pop(key) for key in of_states}
        found.keywords["boundary"] = own
    return found._replace(rest="\n".join(kept))
