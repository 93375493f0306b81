"""Evaluate many expressions at once, with those of one form as a single expression of vectors.

The compiled program then grows with the number of forms, and not with the number of equations.
"""

import collections
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._solvers.numerics.linear import FEW_STATES
from ._expression import DELAY, EARLIER, MEMORY, STATES, applied, evaluated
from ._syntax import Call, Name, Node, Number
from ._terms import terms

_LONG_SUM = 8


def named_states(places: Mapping[str, int], y: Any) -> dict[str, Any]:
    """What an expression needs to find the states, which are on the first axis of `y`.

    Many of them stay in their vector.
    """
    return {STATES: (places, y)} if len(places) > FEW_STATES else dict(zip(places, y, strict=True))


def stacked(trees: Sequence[Node], values: Mapping[str, Any], dtype: Any) -> Any:
    """A vector with the value of each."""
    if not trees:
        return jnp.zeros(0, dtype)
    if STATES not in values:
        return jnp.stack([jnp.asarray(evaluated(tree, values), dtype) for tree in trees])
    families = collections.defaultdict(list)
    for i, tree in enumerate(trees):
        families[_form(tree, values[STATES][0])].append(i)
    parts = [
        jnp.broadcast_to(jnp.asarray(_column([trees[i] for i in own], values), dtype), len(own))
        for own in families.values()
    ]
    return _picked(jnp.concatenate(parts), np.argsort(np.concatenate(list(families.values()))))


def _form(node: Node, states: Mapping[str, int]) -> Hashable:
    if not isinstance(node, Call):
        return "number" if isinstance(node, Number) else node.name in states
    # A whole exponent has a rule of its own, and each delay has its own values.
    is_kept = node.function == DELAY or (node.function == "^" and _is_number(node.arguments[1]))
    free = node.arguments[: 1 if is_kept else None]
    return node.function, *(_form(x, states) for x in free), *node.arguments[len(free) :]


def _is_number(node: Node) -> bool:
    return isinstance(node, Number) or isinstance(node, Call) and node.function == "neg"


def _picked(vector: Any, places: Any) -> Any:
    """By a slice if that will do, since its gradient costs less than a gather's."""
    stride = places[1] - places[0] if len(places) > 1 else 1
    if stride > 0 and np.all(np.diff(places) == stride):
        return jnp.asarray(vector)[int(places[0]) : int(places[-1]) + 1 : int(stride)]
    return jnp.asarray(vector)[np.asarray(places)]


def _column(nodes: Sequence[Any], values: Mapping[str, Any]) -> Any:
    """Of nodes with one form: a vector, or one number if they are all the same."""
    distinct = {node: i for i, node in enumerate(dict.fromkeys(nodes))}
    first, (places, y) = nodes[0], values[STATES]
    if len(distinct) < len(nodes):
        found = _column(list(distinct), values)
        return _picked(found, [distinct[node] for node in nodes]) if np.ndim(found) else found
    if not isinstance(first, Call) and len(nodes) == 1:
        return evaluated(first, values)
    if isinstance(first, Number):
        return np.array([node.value for node in nodes])
    if isinstance(first, Name) and first.name in places:
        return _picked(y, [places[node.name] for node in nodes])
    if isinstance(first, Name):
        return jnp.stack([evaluated(node, values) for node in nodes])
    if first.function in (DELAY, MEMORY):
        is_past = first.function == DELAY and EARLIER in values
        then = values[EARLIER][first.arguments[1]] if is_past else values
        return _column([node.arguments[0] for node in nodes], then)
    if len(parts := terms(first)) >= _LONG_SUM:
        found = stacked([term for node in nodes for _, term in terms(node)], values, y.dtype)
        totals = jnp.sum(found.reshape(len(nodes), -1) * np.array([x for x, _ in parts]), axis=1)
        return totals if len(nodes) > 1 else totals[0]
    arguments = [_column(own, values) for own in zip(*(x.arguments for x in nodes), strict=True)]
    return applied(first.function, arguments, values)
