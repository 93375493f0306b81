"""The right-hand side of a model made from text, with its definitions written into it."""

import copy
import functools
import graphlib
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import jax

from ._alike import named_states, stacked
from ._expression import (
    DELAY,
    EARLIER,
    MEMORY,
    ORDER,
    OVER_TIME,
    SWITCHES,
    THRESHOLDS,
    TIME,
    Expression,
)
from ._fluxes import Parts, split
from ._structure import stem_of
from ._syntax import (
    MAX_DEPTH,
    Call,
    Name,
    Node,
    Number,
    call,
    calls_in,
    is_name,
    names_in,
    parse,
    quoted,
    rewritten,
    spelt_out,
    walk,
)
from ._terms import terms

# Definitions that use each other twice double in length at every level.
_MOST_NODES = 20_000


class Equations:
    """`written` has the equations as the text has them, which with groups are of whole vectors.

    `expressions` has one for each single number, and so has `definitions`.
    """

    def __init__(
        self,
        equations: Mapping[str, str],
        definitions: Mapping[str, str] | None = None,
        covariates: Collection[str] = (),
    ) -> None:
        definitions = definitions or {}
        self._covariates = set(covariates)
        self._moving = {*equations, *definitions, *covariates}
        self.written_definitions: dict[str, Expression] = {}
        for name in _in_order_of_use({name: self._parsed(x) for name, x in definitions.items()}):
            self.written_definitions[name] = self.read_whole(definitions[name])
        self.written_definitions = {name: self.written_definitions[name] for name in definitions}
        self.written = {state: self.read_whole(text) for state, text in equations.items()}
        trees = [e.tree for e in (*self.written.values(), *self.written_definitions.values())]
        self.names = list(dict.fromkeys(name for tree in trees for name in names_in(tree)))
        is_free = ORDER in self.names and ORDER not in self._moving
        self.uses_order = is_free and all(only_as_order(x, ORDER, self._moving) for x in trees)

    @property
    def expressions(self) -> Mapping[str, Expression]:
        return self.written

    @property
    def definitions(self) -> Mapping[str, Expression]:
        return self.written_definitions

    @functools.cached_property
    def places(self) -> dict[str, int]:
        return {state: i for i, state in enumerate(self.expressions)}

    @functools.cached_property
    def switch_times(self) -> list[Expression]:
        return list(dict.fromkeys(x for e in self.written.values() for x in e.switch_times))

    @functools.cached_property
    def delays(self) -> tuple[Expression, ...]:
        lags = [x.arguments[1] for e in self.written.values() for x in calls_in(e.tree, DELAY)]
        return tuple(Expression(_label(lag), lag) for lag in dict.fromkeys(lags))

    @functools.cached_property
    def gaps(self) -> tuple[Expression, ...]:
        """How far each switch on the state is beyond its threshold."""
        found = (x for e in self.expressions.values() for x in calls_in(e.tree, *THRESHOLDS))
        trees = (call("-", *x.arguments[:: 1 if x.function == "above" else -1]) for x in found)
        return tuple(Expression(spelt_out(tree), tree) for tree in dict.fromkeys(trees))

    def updated(self, expressions: Mapping[str, Expression]) -> "Equations":
        """With these equations in place of the old ones, or for further states."""
        changed = copy.copy(self)
        changed.written = {**self.written, **expressions}
        changed.forget()
        return changed

    def forget(self) -> None:
        """Drop what was worked out from the equations, in a copy that will have others."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(self, name)

    @functools.cached_property
    def parts(self) -> dict[str, Parts]:
        """Each equation's terms without memory, and with it."""
        moving = {*self._moving, *self.places}
        return {state: split(e, moving) for state, e in self.expressions.items()}

    @property
    def remembering(self) -> tuple[int, ...]:
        return tuple(i for i, x in enumerate(self.parts.values()) if x.remembered is not None)

    def parse(self, text: str) -> Node:
        return parse(text)

    def _parsed(self, text: str) -> Node:
        """A paper ends its equations with a comma."""
        return self.parse(text.rstrip(",; ") if isinstance(text, str) else text)

    def _prepared(self, text: str, tree: Node) -> Node:
        return tree

    def read(self, text: str, tree: Node | None = None) -> Expression:
        """An expression for a single number."""
        return self.read_whole(text, tree)

    def read_each(self, name: str, text: str, tree: Node | None = None) -> Mapping[str, Expression]:
        """One for each entry of the text's value, by the entry's name."""
        return {name: self.read(text, tree)}

    def read_whole(self, text: str, tree: Node | None = None) -> Expression:
        """An expression that may use the definitions, and may write a state as `N(t)`."""

        def resolved(node: Node) -> Node:
            if isinstance(node, Call) and node.function in self._moving:
                node = self._at_its_time(node, resolved)
            if isinstance(node, Name) and node.name in self.written_definitions:
                return self.written_definitions[node.name].tree
            return node

        tree = rewritten(self._prepared(text, tree or self._parsed(text)), resolved)
        too_deep = isinstance(tree, Call) and tree.depth > MAX_DEPTH
        if too_deep or any(count > _MOST_NODES for count, _ in enumerate(walk(tree))):
            raise ValueError(f"{quoted(text)} is too long with its definitions. Simplify them.")
        expression = Expression(text, tree)
        for delayed in calls_in(tree, DELAY):
            self._check_delay(text, *delayed.arguments)
        if any(calls_in(x, DELAY, MEMORY, *SWITCHES) for x in calls_in(tree, *THRESHOLDS)):
            raise ValueError(
                f"In {quoted(text)}: above() and below() take the present states, with no switch, "
                "delay or memory. For a switch on the past, write a smooth one with tanh."
            )
        return expression

    def _at_its_time(self, node: Call, resolved: Callable[[Node], Node]) -> Node:
        """`N(t)` is N, and `N(t - tau)` is delayed."""
        (sign, first), *lags = terms(node.arguments[0]) if len(node.arguments) == 1 else [(0, node)]
        if (sign, first) != (1, Name(TIME)) or any(sign > 0 for sign, _ in lags):
            return node
        if not lags:
            return Name(node.function)
        lag = functools.reduce(functools.partial(call, "+"), (lag for _, lag in lags))
        return call(DELAY, resolved(Name(node.function)), lag)

    def _check_delay(self, text: str, delayed: Node, lag: Node) -> None:
        if {*self._moving, TIME} & set(Expression(text, lag).names):
            problem = "a delay must be constant: a number, or written in the parameters."
        elif calls_in(delayed, DELAY, MEMORY, *SWITCHES, *THRESHOLDS):
            problem = "delay() cannot hold a switch, memory() or another delay. Add up the times."
        elif covariates := self._covariates.intersection(names_in(delayed)):
            problem = f"the covariate {min(covariates)} cannot be delayed. Shift its times instead."
        else:
            return
        raise ValueError(f"In {quoted(text)}: {problem}")

    def __repr__(self) -> str:
        return f"Equations({self.written!r})"

    def values_at(self, t: Any, y: Any, params: Mapping[str, Any]) -> dict[str, Any]:
        """All that an expression may use at one moment."""
        return {**params, TIME: t, **named_states(self.places, y)}

    def _values(self, t: Any, y: Any, params: Mapping[str, Any], lagged: Any) -> dict[str, Any]:
        at = self.values_at
        if lagged is None:
            return at(t, y, params)
        earlier, params_at = {}, params.get(OVER_TIME, lambda _: params)
        for lag, own in zip(self.delays, lagged, strict=True):
            then = t - lag(params)
            earlier[lag.tree] = at(then, own, params_at(then))
        return at(t, y, params) | {EARLIER: earlier}

    def __call__(self, t: Any, y: Any, params: Mapping[str, Any], lagged: Any = None) -> jax.Array:
        """`lagged` has the states for each of the `delays`."""
        return _stacked(self.expressions.values(), self._values(t, y, params, lagged), y.dtype)

    def in_parts(
        self, t: Any, y: Any, params: Mapping[str, Any], lagged: Any = None
    ) -> tuple[jax.Array, jax.Array]:
        values = self._values(t, y, params, lagged)
        plain, remembered = zip(*self.parts.values(), strict=True)
        return _stacked(plain, values, y.dtype), _stacked(remembered, values, y.dtype)


def _stacked(expressions: Iterable[Any], values: Mapping[str, Any], dtype: Any) -> jax.Array:
    return stacked([Number(0.0) if e is None else e.tree for e in expressions], values, dtype)


def _label(node: Node) -> str:
    """Text for a delay, by which a user can name it."""
    if isinstance(node, Number):
        return f"{node.value:.12g}"
    if isinstance(node, Name):
        return node.name
    parts = [f"({_label(x)})" if isinstance(x, Call) else _label(x) for x in node.arguments]
    is_operator = not is_name(node.function)
    return node.function.join(parts) if is_operator else f"{node.function}({', '.join(parts)})"


def _in_order_of_use(definitions: Mapping[str, Node]) -> list[str]:
    def used(tree: Node) -> list[str]:
        called = [node.function for node in walk(tree) if isinstance(node, Call)]
        return [name for name in (*map(stem_of, names_in(tree)), *called) if name in definitions]

    sorter = graphlib.TopologicalSorter({name: used(tree) for name, tree in definitions.items()})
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
