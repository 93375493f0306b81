"""The right-hand side of a model made from text, with its definitions written into it."""

import graphlib
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ._expression import ORDER, TIME, Expression
from ._syntax import MAX_DEPTH, Call, Name, Node, names_in, parse, quoted, rewritten, walk

# Definitions that use each other twice double in length at every level.
_MOST_NODES = 20_000


class Equations:
    def __init__(
        self,
        equations: Mapping[str, str],
        definitions: Mapping[str, str] | None = None,
        covariates: Collection[str] = (),
    ) -> None:
        definitions = definitions or {}
        self._moving = {*equations, *definitions, *covariates}
        self.definitions: dict[str, Expression] = {}
        for name in _in_order_of_use(definitions):
            self.definitions[name] = self.read(definitions[name])
        self.definitions = {name: self.definitions[name] for name in definitions}
        self.expressions = {state: self.read(text) for state, text in equations.items()}
        self.switch_times = [time for e in self.expressions.values() for time in e.switch_times]
        trees = [e.tree for e in (*self.expressions.values(), *self.definitions.values())]
        self.names = list(dict.fromkeys(name for tree in trees for name in names_in(tree)))
        is_free = ORDER in self.names and ORDER not in self._moving
        self.uses_order = is_free and all(only_as_order(x, ORDER, self._moving) for x in trees)

    def read(self, text: str) -> Expression:
        """An expression that may use the definitions, and may write a state as `N(t)`."""

        def resolved(node: Node) -> Node:
            if isinstance(node, Call) and node.function in self._moving:
                node = Name(node.function) if node.arguments == (Name(TIME),) else node
            if isinstance(node, Name) and node.name in self.definitions:
                return self.definitions[node.name].tree
            return node

        tree = rewritten(_parsed(text), resolved)
        too_deep = isinstance(tree, Call) and tree.depth > MAX_DEPTH
        if too_deep or any(count > _MOST_NODES for count, _ in enumerate(walk(tree))):
            raise ValueError(f"{quoted(text)} is too long with its definitions. Simplify them.")
        return Expression(text, tree)

    def __repr__(self) -> str:
        return f"Equations({self.expressions!r})"

    def __call__(self, t: Any, y: Any, params: Mapping[str, Any]) -> jax.Array:
        values = {**params, TIME: t, **dict(zip(self.expressions, y, strict=True))}
        return jnp.stack([jnp.asarray(e(values), y.dtype) for e in self.expressions.values()])


def _parsed(text: str) -> Node:
    """A paper ends its equations with a comma."""
    return parse(text.rstrip(",; ") if isinstance(text, str) else text)


def _in_order_of_use(definitions: Mapping[str, str]) -> list[str]:
    def used(text: str) -> list[str]:
        tree = _parsed(text)
        called = [node.function for node in walk(tree) if isinstance(node, Call)]
        return [name for name in (*names_in(tree), *called) if name in definitions]

    sorter = graphlib.TopologicalSorter({name: used(text) for name, text in definitions.items()})
    try:
        return list(sorter.static_order())
    except graphlib.CycleError as error:
        name = error.args[1][0]
        raise ValueError(
            f"The definition of {name} depends on itself. If it is a state, write d{name}/dt = ..."
        ) from None


def only_as_order(node: Node, symbol: str, moving: Collection[str] = ()) -> bool:
    """Whether `symbol` stands only in `gammafn`, or in powers of what is not `moving`."""
    if not isinstance(node, Call):
        return node != Name(symbol)
    if node.function == "gammafn":
        return True
    is_constant_power = node.function == "^" and not set(names_in(node.arguments[0])) & set(moving)
    parts = node.arguments[:1] if is_constant_power else node.arguments
    return all(only_as_order(part, symbol, moving) for part in parts)


def always_raised(expressions: Collection[Expression]) -> set[str]:
    """The names that stand only under a power q, as in `r^q`."""

    def hidden(node: Node) -> Node:
        if isinstance(node, Call) and node.function == "^" and node.arguments[1] == Name(ORDER):
            return Name(ORDER)
        return node

    bare = {name for e in expressions for name in names_in(rewritten(e.tree, hidden))}
    return {name for e in expressions for name in e.names} - bare - {ORDER}
