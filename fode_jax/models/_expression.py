"""Evaluate equation text on named values, allowing only a fixed list of operations."""

import math
import operator
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from .._checks import is_concrete
from .._support.names import unknown_name
from ._syntax import Call, Name, Node, Number, dates_in, names_in, parse, quoted, spelt_out, walk

TIME, ORDER = "t", "q"
CONSTANTS = dict.fromkeys(("pi", "π", "\N{MATHEMATICAL ITALIC SMALL PI}"), math.pi)
SWITCHES = {"after": 1, "between": 2}
THRESHOLDS = {"above": operator.gt, "below": operator.lt}
DELAY, MEMORY = "delay", "memory"
# Among the values, this key has each delay's tree, with the values of that long ago.
EARLIER = "#earlier"
# Among parameters that vary in time, this key has a function that gives them at another time.
OVER_TIME = "#over_time"
# Many states are not taken apart. This key then has the place of each, and their vector.
STATES = "#states"
# What only a model with groups or space has. The function under the last key works them out.
PRODUCT, SUM, LAPLACIAN, ENTRY, OF_VECTORS = "@", "#sum", "#laplacian", "#entry", "#of_vectors"

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_UNARY = ("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tan", "sinh", "cosh", "tanh")
# Each function's name in NumPy and JAX. `gamma` is left free for a rate.
_ARRAY_NAMES = {name: name for name in _UNARY} | {
    "ln": "log",
    "neg": "negative",
    "min": "minimum",
    "max": "maximum",
}
_ARITY = dict.fromkeys([*_UNARY, "ln", "gammafn"], 1) | {"min": 2, "max": 2} | SWITCHES
_ARITY |= dict.fromkeys([*THRESHOLDS, DELAY], 2) | {MEMORY: 1}
FUNCTIONS = tuple(_ARITY)
_OF_VECTORS = {PRODUCT: 2, SUM: 1, LAPLACIAN: 1, ENTRY: None}


class Expression:
    """Checked equation text. Call it with a value for each of its `names`."""

    def __init__(self, text: str, tree: Node | None = None) -> None:
        self.text = text
        self.tree = parse(text) if tree is None else tree
        if dates := dates_in(self.tree):
            raise ValueError(
                f"In {quoted(text)}: {dates[0]} is a date, and there is no calendar to count it "
                "from. Write the time as a number, or use a study whose table has dates. "
                "For arithmetic, put spaces around the signs."
            )
        calls = [node for node in walk(self.tree) if isinstance(node, Call)]
        for call in calls:
            self._check(call)
        self.switch_times = [
            Expression(text, time)
            for call in calls
            if call.function in SWITCHES
            for time in call.arguments
        ]
        names = [name for name in names_in(self.tree) if name not in CONSTANTS]
        self.names = tuple(dict.fromkeys(names + [TIME] * bool(self.switch_times)))

    def _check(self, call: Call) -> None:
        if call.function == "^" and call.arguments[0] == Name("e") and names_in(call.arguments[1]):
            warnings.warn(
                f"In {quoted(self.text)}, e is a parameter. For Euler's number write exp(...).",
                stacklevel=2,
            )
        if call.function in ("sum", "laplacian"):
            raise ValueError(
                f"In {quoted(self.text)}: {call.function}() needs a model with groups or space."
            )
        if call.function not in (*_ARITY, *_OPERATORS, *_OF_VECTORS, "neg"):
            raise ValueError(
                f"In {quoted(self.text)}: {unknown_name('function', call.function, _ARITY)} "
                f"To multiply, write {call.function[:80]}*(...)."
            )
        wanted = _ARITY.get(call.function) or _OF_VECTORS.get(
            call.function, 2 - (call.function == "neg")
        )
        if wanted not in (None, len(call.arguments)) or call.keywords:
            name = call.function.lstrip("#")
            raise ValueError(f"In {quoted(self.text)}: {name} takes {wanted} plain argument(s).")

    def names_with(self, given: Collection[str]) -> list[str]:
        """Its `names`, and the constants that are `given` another meaning."""
        return [*self.names, *(x for x in names_in(self.tree) if x in CONSTANTS and x in given)]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return evaluated(self.tree, values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"Expression({spelt_out(self.tree)})"


def evaluated(node: Node, values: Mapping[str, Any]) -> Any:
    if isinstance(node, Number):
        return node.value
    if isinstance(node, Name):
        if node.name not in values and node.name in values.get(STATES, [()])[0]:
            places, y = values[STATES]
            return y[places[node.name]]
        is_constant = node.name in CONSTANTS and node.name not in values
        return CONSTANTS[node.name] if is_constant else values[node.name]
    function = node.function
    if function in (DELAY, MEMORY):
        # With no past given, as at an equilibrium, both are the present value.
        is_past = function == DELAY and EARLIER in values
        return evaluated(
            node.arguments[0], values[EARLIER][node.arguments[1]] if is_past else values
        )
    arguments = [evaluated(argument, values) for argument in node.arguments]
    if function in _OF_VECTORS:
        return values[OF_VECTORS](node, arguments)
    return applied(function, arguments, values)


def applied(function: str, arguments: list[Any], values: Mapping[str, Any]) -> Any:
    """A function or an operator, on the values of its arguments."""
    if function in SWITCHES:
        t = values[TIME]
        on = (t > arguments[0]) & (t <= (arguments[1] if function == "between" else math.inf))
        return (np if is_concrete(on) else jnp).where(on, 1.0, 0.0)
    if function in THRESHOLDS:
        on = THRESHOLDS[function](*arguments)
        return (np if is_concrete(on) else jnp).where(on, 1.0, 0.0)
    if is_concrete(arguments):
        return _with_numpy(function, arguments)
    if function == "^" and isinstance(power := arguments[1], float) and power.is_integer():
        # A whole power is defined, and differentiable, for a base of any sign.
        return arguments[0] ** (int(power) if abs(power) <= 64 else power)
    if function in ("^", "sqrt"):
        return power_of(*arguments)
    if function == "gammafn":
        return jax.scipy.special.gamma(arguments[0])
    return (_OPERATORS.get(function) or getattr(jnp, _ARRAY_NAMES[function]))(*arguments)


def power_of(base: Any, exponent: Any = None) -> Any:
    """base^exponent, or the square root, with finite derivatives where the base is exactly 0.

    The slope by the base is infinite there, and would turn a change of 0 into NaN.
    """
    is_regular = jnp.abs(base) > 0
    safe = jnp.where(is_regular, base, 1.0)
    if exponent is None:
        return jnp.where(is_regular, jnp.sqrt(safe), 0 * base)
    at_zero = base * (exponent == 1) + jnp.where(exponent < 0, jnp.inf, 1.0 * (exponent == 0))
    return jnp.where(is_regular, safe**exponent, at_zero)


def _with_numpy(function: str, arguments: list[Any]) -> Any:
    """Known values stay known inside jit, and overflow to infinity instead of raising."""
    if function == "gammafn":
        apply = scipy.special.gamma
    else:
        apply = _OPERATORS.get(function) or getattr(np, _ARRAY_NAMES[function])
    with np.errstate(all="ignore"):
        result = apply(*(np.asarray(argument, float) for argument in arguments))
    return float(result) if np.ndim(result) == 0 else result
