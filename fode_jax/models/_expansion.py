"""Make a larger model from a model: with new equations in terms of the old, and further states."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from ._equations import Equations
from ._expression import DELAY, SWITCHES, TIME, Expression
from ._model import Model
from ._syntax import Call, Name, Node, call, spelt_out

# Stored results hold names with this prefix.
_ADDED = "rival__"


def added_name(kind: str, *places: int) -> str:
    """The name of a parameter or state that an expansion adds. No user would choose it."""
    return _ADDED + "_".join([kind, *map(str, places)])


def is_added(name: str) -> bool:
    return name.startswith(_ADDED)


class Expansion(NamedTuple):
    """New equations in terms of the old ones, whose right-hand sides are `added_name("f", i)`."""

    equations: Mapping[str, Node]  # for the model's states, and then any new ones, which start at 0
    parameters: Mapping[str, float]  # the new ones, with their fixed values
    replaced: Mapping[str, Node]  # what some of the old parameters become


def substituted(tree: Node, trees: Mapping[str, Node]) -> Node:
    """With these trees in place of their names, but not in a delay's lag or a switch's time."""
    if not isinstance(tree, Call):
        return trees.get(tree.name, tree) if isinstance(tree, Name) else tree
    changed = 0 if tree.function in SWITCHES else 1 if tree.function == DELAY else None
    first = [substituted(argument, trees) for argument in tree.arguments[:changed]]
    return call(tree.function, *first, *tree.arguments[len(first) :])


def _expression(tree: Node) -> Expression:
    return Expression(spelt_out(tree), tree)


def _python_function(model: Model, expansion: Expansion) -> Callable[..., Any]:
    equations = [_expression(tree) for tree in expansion.equations.values()]
    replaced = {name: _expression(tree) for name, tree in expansion.replaced.items()}

    def function(t: Any, y: Any, params: Mapping[str, Any]) -> Any:
        values = {**params, **dict(zip(expansion.equations, y, strict=True)), TIME: t}
        own = {**params, **{name: new(values) for name, new in replaced.items()}}
        rates = jnp.asarray(model.function(t, y[: len(model.states)], own))
        values |= {added_name("f", i): rate for i, rate in enumerate(rates)}
        return jnp.stack([equation(values) for equation in equations])

    return function


def expand_model(model: Model, expansion: Expansion) -> Model:
    """The expanded model. One made from text stays text, and so keeps its delays and switches."""
    if isinstance(model.function, Equations):
        rates = {
            added_name("f", i): substituted(equation.tree, expansion.replaced)
            for i, equation in enumerate(model.function.expressions.values())
        }
        function: Callable[..., Any] = model.function.updated(
            {s: _expression(substituted(tree, rates)) for s, tree in expansion.equations.items()}
        )
    else:
        function = _python_function(model, expansion)
    parameters = (*model.parameters, *expansion.parameters)
    return dataclasses.replace(
        model,
        function=function,
        states=[*expansion.equations],
        parameters=parameters,
        equations=None,
    )


def with_states(model: Model, added: Mapping[str, Node]) -> Model:
    """The model with these further equations, and its own as they are."""
    if not isinstance(model.function, Equations):
        own = {state: Name(added_name("f", i)) for i, state in enumerate(model.states)}
        return expand_model(model, Expansion({**own, **added}, {}, {}))
    function = model.function.updated({state: _expression(x) for state, x in added.items()})
    return dataclasses.replace(
        model, function=function, states=[*model.states, *added], equations=None
    )
