"""Read a text of equations as a paper prints them: derivatives, definitions, values and starts."""

import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

from .._support.errors import prefixed
from ._equations import only_as_order
from ._expression import CONSTANTS, ORDER, SWITCHES, Expression
from ._syntax import Call, names_in, parse, walk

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
_PER_TIME = r"\s*/\s*dt(?:\s*\^\s*[({]?[\w.]+[)}]?)?"
_DERIVATIVES = [
    re.compile(pattern)
    for pattern in (
        rf"d\s*{_STATE}\s*/\s*dt",
        rf"d\s*/\s*dt\s*{_STATE}",
        rf"(?P<state>{_NAME})\s*['′](?:\(\s*t\s*\))?",
        rf"D\s+{_STATE}",
        *(rf"d\^{order}{_STATE}{_PER_TIME}" for order in _ORDERS),
        *(rf"{_CAPUTO}\^{order}(?:_t\s+)?{_STATE}" for order in _ORDERS),
    )
]
_START = re.compile(rf"(?P<state>{_NAME})\s*\(\s*0\s*\)")
_BARE = re.compile(rf"(?P<state>{_NAME})\s*(?:\(\s*t\s*\))?")
_EQUATION_NUMBER = re.compile(r"\(\s*\d+(?:\.\d+)*[a-z]?\s*\)")
_UNFINISHED = ("\\", "=", *"+-−–*×·⋅/^([{")


@dataclasses.dataclass(frozen=True)
class Pasted:
    equations: dict[str, str]
    definitions: dict[str, str] = dataclasses.field(default_factory=dict)
    values: dict[str, float] = dataclasses.field(default_factory=dict)
    starts: dict[str, str] = dataclasses.field(default_factory=dict)  # in terms of the values
    orders: tuple[float, ...] = ()  # one, or one for each state, if the text gives them
    has_order_by_state: bool = False


class _Statement(NamedTuple):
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


def _pieces(line: str) -> Iterator[str]:
    """The line, cut at commas and semicolons that no bracket holds."""
    depth, start = 0, 0
    for place, character in enumerate(line + ";"):
        depth += (character in "([{") - (character in ")]}")
        is_decimal_comma = character == "," and re.fullmatch(r"\d,\d", line[place - 1 : place + 2])
        if (character in ",;" and depth <= 0 and not is_decimal_comma) or place == len(line):
            piece, start = line[start:place].strip(), place + 1
            if piece and not _EQUATION_NUMBER.fullmatch(piece):
                yield piece


def _statement(number: int, piece: str) -> _Statement:
    left, equals, right = (part.strip() for part in piece.partition("="))
    right = right.strip('"').removesuffix(".").strip()
    forms = [*(("derivative", x) for x in _DERIVATIVES), ("start", _START), ("bare", _BARE)]
    for kind, pattern in forms if equals and len(left) < 200 else ():
        if match := pattern.fullmatch(left):
            return _Statement(number, kind, match["state"], match.groupdict().get("order"), right)
    raise ValueError(
        f"Line {number} must be the one equation of a state, as in dN/dt = r*N, "
        "a definition or a value, as in r = 0.5, or a start, as in N(0) = 2."
    )


def _by_name(statements: list[_Statement]) -> dict[str, str]:
    found: dict[str, str] = {}
    for statement in statements:
        if statement.name in found:
            raise ValueError(
                f"Line {statement.line} must be the one equation of {statement.name}, but it has "
                "one already. A start is written as in N(0) = 2."
            )
        with prefixed(f"Line {statement.line}"):
            parse(statement.text)
        found[statement.name] = statement.text
    return found


def _is_number(text: str, taken: set[str]) -> bool:
    tree = parse(text)
    calls = {node.function for node in walk(tree) if isinstance(node, Call)}
    return not (set(names_in(tree)) - (set(CONSTANTS) - taken) or calls & {*taken, *SWITCHES})


def read_pasted(text: str) -> Pasted:
    statements = [_statement(n, piece) for n, line in _whole_lines(text) for piece in _pieces(line)]
    # With no derivative written out, each bare line is one.
    of_states = "derivative" if any(x.kind == "derivative" for x in statements) else "bare"
    derivatives = [x for x in statements if x.kind == of_states]
    equations = _by_name(derivatives)
    lines = _by_name([x for x in statements if x.kind != "start"])
    others = {name: right for name, right in lines.items() if name not in equations}
    starts = _by_name([x for x in statements if x.kind == "start"])
    if stray := [name for name in starts if name not in equations]:
        raise ValueError(f"{stray[0]} has a start but no equation, such as d{stray[0]}/dt = ...")

    values = {
        name: float(Expression(right)({}))
        for name, right in others.items()
        if _is_number(right, set(lines) - {name})
    }
    definitions = {name: right for name, right in others.items() if name not in values}
    used = {
        name for right in (*equations.values(), *definitions.values()) for name in _words(right)
    }
    for state in equations:
        for name in (f"{state}_0", f"{state}0"):
            if name in others and name not in used:
                starts.setdefault(state, name)
    return _with_orders(Pasted(equations, definitions, values, starts), derivatives)


def _words(text: str) -> list[str]:
    return re.findall(r"\w+", text)


def _with_orders(pasted: Pasted, derivatives: list[_Statement]) -> Pasted:
    """Take the orders from the derivatives, and call a shared one q wherever it is a power."""
    rights = [*pasted.equations.values(), *pasted.definitions.values()]
    words = {word for right in rights for word in _words(right)}
    symbols = [x.order or "1" for x in derivatives]
    named = [x for x in dict.fromkeys(symbols) if not re.fullmatch(r"\d+\.?\d*|\.\d+", x)]
    if not any(x.order for x in derivatives):
        symbols = named = [ORDER]
    # A symbol that is a factor too, as q is in a catch q*E*N, is a parameter there.
    pure = [x for x in named if all(only_as_order(parse(right), x) for right in rights)]
    by_state = len(set(symbols)) > 1
    numbers = {x: float(x) for x in symbols if x not in named}
    numbers |= {x: pasted.values[x] for x in pure if x in pasted.values}
    orders = tuple(numbers[x] for x in symbols) if set(symbols) <= set(numbers) else ()
    powers = [x for x in pure if x in words]
    if powers and (by_state or (powers != [ORDER] and ORDER in words)):
        raise ValueError(
            f"{powers[0]} is an order and a power. That needs one order for all the states, "
            "and no parameter called q. Rename the one that is not the order."
        )

    def renamed(texts: dict[str, str]) -> dict[str, str]:
        pattern = rf"(?<!\w){re.escape(powers[0])}(?!\w)" if powers else "$^"
        return {name: re.sub(pattern, ORDER, right) for name, right in texts.items()}

    # In N^q it stays a parameter, which needs its value.
    moving = {*pasted.equations, *pasted.definitions}
    kept = [x for x in powers if not all(only_as_order(parse(r), x, moving) for r in rights)]
    if kept:
        powers, orders = [], orders if any(x.order for x in derivatives) else ()
    values = {name: x for name, x in pasted.values.items() if name not in pure or name in kept}
    return Pasted(
        renamed(pasted.equations),
        renamed(pasted.definitions),
        values,
        pasted.starts,
        orders if by_state else orders[:1],
        by_state,
    )
