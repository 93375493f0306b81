"""A prior's power or factor with its numbers taken out, so that new ones need no compilation."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx

from fode_jax.models._expression import Expression
from fode_jax.models._syntax import Call, Name, Node, spelt_out

from .modules import Module


class Formula(Module):
    template: Expression = eqx.field(static=True)  # in the orders, and in #0, #1, ...
    numbers: list[float]

    def __init__(self, expression: Expression) -> None:
        numbers: list[float] = []

        def blanked(node: Node) -> Node:
            part = Expression(expression.text, node)
            if not part.names:
                numbers.append(part({}))
                return Name(f"#{len(numbers) - 1}")
            if isinstance(node, Call):
                return Call(node.function, tuple(map(blanked, node.arguments)))
            return node

        tree = blanked(expression.tree)
        self.template, self.numbers = Expression(spelt_out(tree), tree), numbers

    def __call__(self, orders: Mapping[str, Any]) -> Any:
        return self.template({**orders, **{f"#{i}": x for i, x in enumerate(self.numbers)}})
