"""Read a text of equations as a paper prints them: derivatives, definitions, values and starts."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from .._support.errors import prefixed
from ._equations import Equations, only_as_order
from ._expression import CONSTANTS, ORDER, SWITCHES, TIME, Expression
from ._statements import START, Statement, statements_of
from ._structure import stem_of
from ._structured import ENTRY_TEXT
from ._syntax import Call, Name, Node, dates_in, names_in, parse, rewritten, walk

_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")
_ZEROS = ("_0", "0", "₀")


@dataclasses.dataclass(frozen=True)
class Pasted:
    equations: dict[str, str]
    definitions: dict[str, str] = dataclasses.field(default_factory=dict)
    values: dict[str, float] = dataclasses.field(default_factory=dict)
    starts: dict[str, str] = dataclasses.field(default_factory=dict)  # in terms of the values
    # One, or one for each state, if the text writes them. The name of one stands for a value that
    # the text lacks, or that is a parameter too.
    orders: tuple[float | str, ...] = ()


def _tree(text: str) -> Node:
    """For finding its words, with an entry as its whole vector."""
    tree = parse(text, ENTRY_TEXT)
    return rewritten(tree, lambda x: Name(stem_of(x.name)) if isinstance(x, Name) else x)


def _by_name(statements: list[Statement], has_vectors: bool) -> dict[str, str]:
    found: dict[str, str] = {}
    for statement in statements:
        if statement.name in found:
            raise ValueError(
                f"Line {statement.line} must be the one equation of {statement.name}, but it has "
                "one already. A start is written as in N(0) = 2."
            )
        with prefixed(f"Line {statement.line}"):
            parse(statement.text, ENTRY_TEXT if has_vectors else None)
        found[statement.name] = statement.text
    return found


def _is_number(text: str, taken: set[str]) -> bool:
    tree = _tree(text)
    calls = {node.function for node in walk(tree) if isinstance(node, Call)}
    names = set(names_in(tree)) - (set(CONSTANTS) - taken)
    return not (names or calls & {*taken, *SWITCHES} or dates_in(tree))


def _words(text: str) -> list[str]:
    tree = _tree(text)
    return [*names_in(tree), *(node.function for node in walk(tree) if isinstance(node, Call))]


def used_by(texts: Iterable[str], lines: Mapping[str, str]) -> set[str]:
    """The names in these texts, and in the `lines` that they lead to."""
    found, pending = set[str](), [word for text in texts for word in _words(text)]
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += _words(lines[name]) if name in lines else ()
    return found


def _spelt_out(statement: Statement, names: Collection[str], states: Collection[str]) -> Statement:
    """With xⁿ as a power, and with I(0) in a start as the start of I."""

    def power(word: re.Match[str]) -> str:
        raised = [c for c in word[0] if c.isalpha() and "<super>" in unicodedata.decomposition(c)]
        stem = word[0].removesuffix("".join(raised))
        exponent = unicodedata.normalize("NFKC", "".join(raised)).replace("ɑ", "α")
        is_power = stem not in ("", word[0]) and {stem, exponent} & {*names, ORDER, TIME}
        return f"{stem}^{exponent}" if is_power and word[0] not in names else word[0]

    def start(call: re.Match[str]) -> str:
        if (state := call["state"]) in states and statement.kind != "start":
            raise ValueError(
                f"Line {statement.line}: only another start can use {state}(0). Give that value "
                f"a name, as in {state}_start = 10 and {state}(0) = {state}_start."
            )
        return state if state in states else call[0]

    return statement._replace(text=START.sub(start, re.sub(r"\w+", power, statement.text)))


def _named_starts(
    equations: Mapping[str, str], others: Mapping[str, str], written: Mapping[str, str]
) -> dict[str, str]:
    """For each state that has no start `written` as N(0), a line N0 that no equation needs."""
    needed = used_by(equations.values(), others)
    found = {
        state: name
        for state in equations
        for name in (state + zero for zero in reversed(_ZEROS))
        if name in others and name not in needed and state not in written
    }
    # R0 is the reproduction number too. It is a start if it is 0, or is written like the others.
    if name := found.get("R"):
        rest = [*written.values(), *(start for state, start in found.items() if state != "R")]
        if names := set(names_in(_tree(others[name]))):
            is_start = names & needed <= used_by(rest, others)
        else:
            is_start = not written or Expression(others[name])({}) == 0
        if not is_start:
            del found["R"]
    return found


def read_pasted(text: str, has_vectors: bool = False) -> Pasted:
    statements = statements_of(text)
    # With no derivative written out, each bare line is one.
    of_states = "derivative" if any(x.kind == "derivative" for x in statements) else "bare"
    names = {name for x in statements for name in (x.name, x.order or "")}
    states = [x.name for x in statements if x.kind == of_states]
    statements = [_spelt_out(x, names, states) for x in statements]
    derivatives = [x for x in statements if x.kind == of_states]
    equations = _by_name(derivatives, has_vectors)
    lines = _by_name([x for x in statements if x.kind != "start"], has_vectors)
    others = {name: right for name, right in lines.items() if name not in equations}
    starts = _by_name([x for x in statements if x.kind == "start"], has_vectors)
    if stray := [name for name in starts if name not in equations]:
        raise ValueError(f"{stray[0]} has a start but no equation, such as d{stray[0]}/dt = ...")
    starts |= _named_starts(equations, others, starts)

    values = {
        name: float(Expression(right)({}))
        for name, right in others.items()
        if _is_number(right, set(lines) - {name})
    }
    definitions = {name: right for name, right in others.items() if name not in values}
    if "e" not in names and _is_eulers_number(" , ".join(x.text for x in statements)):
        values["e"] = math.e
    return _with_orders(Pasted(equations, definitions, values, starts), derivatives)


def _is_eulers_number(text: str) -> bool:
    """Whether e stands only under powers such as (-k*t). In e^2 or e^q it may be a parameter."""
    powers = re.findall(r"(?<![\w.])e(?!\w)\s*((?:\^|\*\*)\s*(?:[-−t]|[({\[](?!\w+[)}\]])))?", text)
    return bool(powers) and all(powers)


def _value_of(symbol: str, pasted: Pasted) -> float | str:
    """An order's value, or its name if the text gives it none."""
    if _NUMBER.fullmatch(symbol):
        return float(symbol)
    lines = pasted.definitions | {name: repr(x) for name, x in pasted.values.items()}
    if symbol not in lines:
        return symbol
    own = {name: lines[name] for name in used_by([symbol], lines) if name in lines}
    expression = Equations({}, own).definitions[symbol]
    if moving := {TIME, *pasted.equations}.intersection(expression.names):
        raise ValueError(f"The order {symbol} depends on {min(moving)}, but must be constant.")
    return symbol if expression.names else float(expression({}))


def _with_orders(pasted: Pasted, derivatives: list[Statement]) -> Pasted:
    """Take the orders from the derivatives, and call a shared one q wherever it is a power."""
    is_written = any(x.order for x in derivatives)
    symbols = [x.order or "1" for x in derivatives] if is_written else [ORDER]
    by_state = len(set(symbols)) > 1
    named = [x for x in dict.fromkeys(symbols) if not _NUMBER.fullmatch(x)]
    # Lines that only give an order its value are no part of the model.
    of_orders = used_by(named, pasted.definitions)
    rest = [x for name, x in pasted.definitions.items() if name not in of_orders]
    words = used_by([*pasted.equations.values(), *rest], pasted.definitions)
    spent = of_orders - words - used_by(pasted.starts.values(), pasted.definitions)
    definitions = {name: x for name, x in pasted.definitions.items() if name not in spent}
    trees = [_tree(right) for right in (*pasted.equations.values(), *definitions.values())]

    # A symbol that is a factor too, as q is in a catch q*E*N, is a parameter there.
    powers = [x for x in named if x in words and all(only_as_order(tree, x) for tree in trees)]
    if powers and (by_state or (powers != [ORDER] and ORDER in words)):
        raise ValueError(
            f"{powers[0]} is an order and a power. That needs one order for all the states, "
            "and no parameter called q. Rename the one that is not the order."
        )
    # So is one in N^q, which needs its value.
    moving = {*pasted.equations, *definitions}
    powers = [x for x in powers if all(only_as_order(tree, x, moving) for tree in trees)]
    parameters = [x for x in named if x in words and x not in powers]
    orders = tuple(
        x if x in parameters and x not in definitions else _value_of(x, pasted)
        for x in (symbols if by_state else symbols[:1])
        if is_written or not parameters
    )

    def renamed(texts: dict[str, str]) -> dict[str, str]:
        pattern = rf"(?<!\w){re.escape(powers[0])}(?!\w)" if powers else "$^"
        return {n: re.sub(pattern, ORDER, x) for n, x in texts.items() if n not in powers}

    return Pasted(
        renamed(pasted.equations),
        renamed(definitions),
        {name: x for name, x in pasted.values.items() if name not in (*spent, *powers)},
        pasted.starts,
        () if orders == (ORDER,) and not is_written else orders,
    )
