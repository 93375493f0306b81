"""Parse equation text into a tree. Nothing here evaluates, let alone executes, the text."""

import dataclasses
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NoReturn

MAX_LENGTH = 10_000
MAX_NESTING = 50
MAX_DEPTH = 250
INDEXED = "#indexed"

_YEAR, _DAY = r"(?:1[6-9]|2[01])\d\d", r"(?:0?[1-9]|[12]\d|3[01])"
_MONTH_NAME = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DASH = "[-−–]"
SHORT_DATE = rf"{_DAY}(?:-{_DAY}-|/{_DAY}/)\d\d"
_DATE_FORMS = (
    rf"{_YEAR}(?:{_DASH}\d\d?{_DASH}|/\d\d?/|\.\d\d?\.)\d\d?(?:[T ]\d\d?:\d\d(?::\d\d)?)?",
    rf"{_DAY}(?:{_DASH}{_DAY}{_DASH}|/{_DAY}/|\.{_DAY}\.){_YEAR}",
    rf"(?:{_DAY}[- ]{_MONTH_NAME}[- ]|{_MONTH_NAME} {_DAY},? ){_YEAR}",
    rf"{_YEAR}-(?:W\d\d?(?:-[1-7])?|Q[1-4]|(?:0[1-9]|1[0-2])(?! *[*/^]))",
    # Where nothing but a time can stand, a year of two digits makes a date too.
    rf"(?:(?<=after\()|(?<=between\()){SHORT_DATE}",
)
# What a reader would take for a date. With spaces around its signs it is arithmetic.
DATE = re.compile(rf"(?<![\w.])['\"]?(?P<day>{'|'.join(_DATE_FORMS)})['\"]?(?![\w.])")

_SUPERSCRIPTS, _FRACTIONS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "¼-¾⅐-⅞"
_TOKEN = re.compile(
    rf"\s*(?:(?P<date>{DATE.pattern})"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<fraction>[{_FRACTIONS}])|(?P<power>[{_SUPERSCRIPTS}]+)|`(?P<quoted>[^\W\d_]\w*)`"
    rf"|(?P<name>[^\W\d_][^\W{_SUPERSCRIPTS}]*)|(?P<symbol>\*\*|\S))"
)
# As pasted from a paper or a word processor.
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/"}
    | {"[": "(", "]": ")", "{": "(", "}": ")"}
)


@dataclasses.dataclass(frozen=True)
class Number:
    value: float


@dataclasses.dataclass(frozen=True)
class Date(Number):
    """A date, which has no value until a calendar gives it one."""

    text: str


@dataclasses.dataclass(frozen=True)
class Name:
    name: str


@dataclasses.dataclass(frozen=True)
class Call:
    """A function or an operator: + - * / ^, and "neg" for a leading minus."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()
    depth: int = 1


Node = Number | Name | Call


def walk(node: Node) -> Iterator[Node]:
    """Every node, in reading order."""
    pending = [node]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Call):
            pending += reversed([*node.arguments, *(value for _, value in node.keywords)])


def call(function: str, *arguments: Node, keywords: tuple = ()) -> Call:
    children = [*arguments, *(value for _, value in keywords)]
    depth = 1 + max((child.depth for child in children if isinstance(child, Call)), default=0)
    return Call(function, arguments, keywords, depth)


def rewritten(node: Node, change: Callable[[Node], Node]) -> Node:
    """With `change` applied to every node, from the leaves up."""
    if isinstance(node, Call):
        arguments = [rewritten(argument, change) for argument in node.arguments]
        node = call(node.function, *arguments, keywords=node.keywords)
    return change(node)


def spelt_out(node: Node) -> str:
    """Text that tells any two trees apart."""
    if isinstance(node, Call):
        return f"{node.function}({', '.join(map(spelt_out, node.arguments))})"
    return node.name if isinstance(node, Name) else repr(node.value)


def names_in(node: Node) -> list[str]:
    return list(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Name)))


def calls_in(node: Node, *functions: str) -> list[Call]:
    return [x for x in walk(node) if isinstance(x, Call) and x.function in functions]


def is_name(text: object) -> bool:
    return isinstance(text, str) and re.fullmatch(r"[^\W\d_]\w*", text) is not None


def quoted(text: str) -> str:
    return repr(text if len(text) <= 70 else text[:67] + "...")


def dates_in(node: Node) -> list[str]:
    return [part.text for part in walk(node) if isinstance(part, Date)]


def _tokens(text: str, entries: re.Pattern[str] | None = None) -> Iterator[tuple[str, str]]:
    """Each with its kind."""
    if entries is not None:
        for i, part in enumerate(entries.split(text)):
            yield from [("name", part)] if i % 2 else _tokens(part)
        return
    for match in _TOKEN.finditer(text.translate(_TYPOGRAPHY).rstrip()):
        kind = str(match.lastgroup)
        if kind in ("fraction", "power"):
            plain = unicodedata.normalize("NFKC", match[kind]).replace("⁄", "/")
            yield from _tokens(f"^({plain})" if kind == "power" else f"({plain})")
        else:
            yield "name" if kind == "quoted" else kind, match["day"] or match[kind]


class _Parser:
    def __init__(self, text: str, entries: re.Pattern[str] | None) -> None:
        self.text, self.has_vectors = text, entries is not None
        self.tokens = [*_tokens(text, entries), ("end", "")]
        self.position = 0
        self.nesting = 0

    def fail(self, problem: str) -> NoReturn:
        raise ValueError(f"Cannot read {quoted(self.text)}: {problem}")

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)][1]

    def take(self, *symbols: str) -> str | None:
        if self.peek() not in symbols:
            return None
        self.position += 1
        return self.peek(-1)

    def unexpected(self) -> NoReturn:
        kind, token = self.tokens[self.position]
        if kind == "end":
            self.fail("it ends too early. Check the brackets and the last operator.")
        if kind != "symbol" or token == "(":
            self.fail(f"an operator is missing before {quoted(token)}. Write products with *.")
        switch = " For a switch write after(time), or above(x, level)." if token in "<>" else ""
        switch += " A matrix needs a model with groups." if token == "@" else ""
        self.fail(f"{token!r} is not allowed here. Use numbers, names, + - * / ^ ( ).{switch}")

    def call(self, function: str, *arguments: Node, keywords: tuple = ()) -> Call:
        node = call(function, *arguments, keywords=keywords)
        if node.depth > MAX_DEPTH:
            self.fail(f"it chains more than {MAX_DEPTH} operations. Group its terms in brackets.")
        return node

    def sum(self) -> Node:
        node = self.product()
        while operator := self.take("+", "-"):
            node = self.call(operator, node, self.product())
        return node

    def product(self) -> Node:
        node = self.matrix_product()
        while operator := self.take("*", "/"):
            node = self.call(operator, node, self.matrix_product())
        return node

    def matrix_product(self) -> Node:
        """It binds more tightly than *, as in R, so that S*C@I is S*(C@I)."""
        factors = [self.signed()]
        while self.has_vectors and self.take("@"):
            factors.append(self.signed())
        return functools.reduce(lambda right, left: self.call("@", left, right), factors[::-1])

    def signed(self) -> Node:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep. Simplify it.")
        if sign := self.take("+", "-"):
            node = self.call("neg", self.signed()) if sign == "-" else self.signed()
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = self.call("^", node, self.signed())
        self.nesting -= 1
        return node

    def atom(self) -> Node:
        kind, token = self.tokens[self.position]
        if self.take("("):
            node = self.sum()
            return self.indexed(node) if self.take(")") else self.unexpected()
        if kind not in ("number", "name", "date"):
            self.unexpected()
        self.position += 1
        if kind == "date":
            return Date(math.nan, token)
        if kind == "number":
            if not math.isfinite(float(token)):
                self.fail(f"the number {quoted(token)} is too large.")
            return Number(float(token))
        return self.indexed(self.arguments(token)) if self.take("(") else Name(token)

    def indexed(self, node: Node) -> Node:
        """With any label that follows its closing bracket."""
        if not self.peek().startswith("["):
            return node
        return self.call(INDEXED, node, Name(self.take(self.peek()) or ""))

    def arguments(self, function: str) -> Call:
        positional, keywords = [], []
        while not self.take(")"):
            if self.peek(1) == "=" and is_name(key := self.peek()):
                self.position += 2
                keywords.append((key, self.sum()))
            else:
                positional.append(self.sum())
            if not self.take(",") and self.peek() != ")":
                self.unexpected()
        return self.call(function, *positional, keywords=tuple(keywords))


def parse(text: str, entries: re.Pattern[str] | None = None) -> Node:
    """A model with vectors gives the pattern of their `entries`, which are read as names."""
    if not isinstance(text, str):
        raise TypeError(f"An expression must be text in quotes, not {text!r}.")
    if len(text) > MAX_LENGTH:
        raise ValueError(f"{quoted(text)} is longer than the limit of {MAX_LENGTH} characters.")
    parser = _Parser(text, entries)
    node = parser.sum()
    return node if parser.tokens[parser.position][0] == "end" else parser.unexpected()
