"""Take the lines about groups, space and arrays out of a text of equations."""

import re
from typing import Any, NamedTuple

from .._support.errors import prefixed
from ._expression import Expression

_FILE = r"[^=]+\.(?i:csv|tsv|xlsx)(?::[^=]+)?"
# `space = 3` is a parameter, as it always was.
_DECLARATION = re.compile(rf"(groups|space)\s*=\s*([^=]*,[^=]*[^=,]|{_FILE})")
_DETAIL = re.compile(r"(boundary|scalars|boundary\s*\(\s*\w+\s*\))\s*=\s*([^=]+)")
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
    if re.fullmatch(_FILE, text) or text.startswith("[["):
        return text
    parts = [
        Expression(part)
        for part in re.sub(r"(?<![\w)])[(\[]([^()\[\]]*,.*?)[)\]](?=\s*(,|$))", r"\1", text).split(
            ","
        )
    ]
    if len(parts) not in (3, 6) or any(part.names for part in parts):
        raise ValueError(
            "Write space = 0, 10, 200 for a line, or two such triples for a rectangle."
        )
    numbers = [float(part({})) for part in parts]
    return numbers if len(numbers) == 3 else [numbers[:3], numbers[3:]]


def _ends(text: str) -> Any:
    ends = [
        float(word) if re.fullmatch(r"-?[\d.]+(e-?\d+)?", word) else word for word in _words(text)
    ]
    return ends if len(ends) > 1 else ends[0]


def take_structure(text: str) -> Declared:
    """Nothing is taken from a text that declares neither groups nor space."""
    lines = [
        line.partition("#")[0].replace('"', "").strip().rstrip(",;") for line in text.splitlines()
    ]
    found, kept = Declared({}, {}, {}, text), text.splitlines()
    if not any(map(_DECLARATION.fullmatch, lines)):
        return found
    for i, line in enumerate(lines):
        # A matrix may go on over several lines.
        while (
            line.count("[") > line.count("]")
            and "= [" in line
            and i + 1 < len(lines)
            and "=" not in lines[i + 1]
        ):
            line, lines[i], kept[i], i = f"{line}, {lines[i + 1]}", "", "", i + 1
        with prefixed(f"Line {i + 1}"):
            if declared := _DECLARATION.fullmatch(line) or _DETAIL.fullmatch(line):
                key, right = re.sub(r"\s", "", declared[1]), declared[2].strip()
                place = found.keywords
                value = (
                    _space(right)
                    if key == "space"
                    else _ends(right)
                    if "boundary" in key
                    else _words(right)
                )
            elif given := _ARRAY.fullmatch(line) or _ENTRY.fullmatch(line):
                key, value, place = (
                    given[1],
                    given[3].strip(),
                    found.starts if given[2] else found.values,
                )
            else:
                continue
            if key in place:
                raise ValueError(f"{key} is given twice. Keep one.")
            place[key], kept[i] = value, ""
    if own := {key[9:-1]: found.keywords.pop(key) for key in list(found.keywords) if "(" in key}:
        if "boundary" in found.keywords:
            raise ValueError("Give one boundary for all the states, or boundary(STATE) for each.")
        found.keywords["boundary"] = own
    return found._replace(rest="\n".join(kept))
