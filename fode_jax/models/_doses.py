"""Read a model's doses, whose times and amounts may be text, and prepare them for `solve`."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

from .._solvers.problem.arrays import as_array, as_times
from .._solvers.problem.event_spec import require_entries
from .._support.names import require_known
from ._alike import named_states
from ._definition import (
    Defined,
    Definition,
    entries_of_states,
    implied_names,
    read_expression,
    structured,
    with_dose_parameters,
)
from ._expression import DELAY, MEMORY, TIME, Expression
from ._structure import Grid
from ._syntax import calls_in, quoted


@dataclasses.dataclass(frozen=True)
class TimeOf:
    """Times that are written in the parameters. Equal text compiles once."""

    expressions: tuple[Expression, ...]

    def __call__(self, params: Mapping[str, Any]) -> Any:
        return as_times("A time", [expression(params) for expression in self.expressions])


@dataclasses.dataclass(frozen=True)
class AmountOf:
    expression: Expression
    states: tuple[str, ...]

    def __call__(self, t: Any, y: Any, params: Mapping[str, Any]) -> Any:
        states = {} if y is None else named_states({s: i for i, s in enumerate(self.states)}, y)
        return self.expression({**params, **states, TIME: t})


def read_dose(model: Definition, text: str, may_use_states: bool, label: str = "") -> Expression:
    """With a `label`, it is that group's part of a dose to a whole state."""
    function = structured(model)
    expression = (
        function.read_entry(text, label) if function and label else read_expression(model, text)
    )
    moving = {*model.covariates, *(() if may_use_states else (*model.states, TIME))}
    if (used := moving.intersection(expression.names)) or calls_in(expression.tree, DELAY, MEMORY):
        raise ValueError(
            f"In {quoted(text)}: a dose cannot use {min(used, default='the past')}. Write times "
            "and infusions in parameters. Only an amount that is given at once may use states."
        )
    return expression


def read_entries(model: Definition, doses: Any) -> dict[str, list[tuple[Any, ...]]]:
    """Each state's doses, with an expression in place of each text."""
    if not isinstance(doses, Mapping):
        raise TypeError(f'Give doses by state: {{"{model.states[0]}": [(time, amount), ...]}}.')
    require_known("state", entries_of_states(model, doses), model.states)

    def entry(state: str, label: str, parts: Any) -> tuple[Any, ...]:
        *times, amount = parts
        if isinstance(amount, str):
            amount = read_dose(model, amount, len(times) == 1, label)
        elif label:
            amount = _part_of(model, state, amount, label)
        return *(read_dose(model, x, False) if isinstance(x, str) else x for x in times), amount

    found: dict[str, list[tuple[Any, ...]]] = {}
    for state, entries in doses.items():
        require_entries(state, entries)
        for name, label in dosed_entries(model, state):
            found.setdefault(name, []).extend(entry(state, label, x) for x in entries)
    return found


def dosed_entries(model: Definition, state: str) -> list[tuple[str, str]]:
    """The names and labels of the entries of a whole state. Any other has itself, with no label."""
    if (function := structured(model)) is None or state not in function.vectors:
        return [(state, "")]
    if isinstance(structure := function.structure, Grid):
        raise ValueError(
            f"A dose goes to one cell, such as {structure.entries(state)[0]}. For all the cells, "
            "write a short pulse in the equation, with between()."
        )
    return list(zip(structure.entries(state), structure.labels, strict=True))


def _part_of(model: Definition, state: str, amount: Any, label: str) -> Any:
    function = structured(model)
    assert function is not None
    amounts, size = (
        function.structure.vector_or_matrix(f"A dose of {state}", amount),
        function.structure.size,
    )
    if amounts.shape not in ((), (size,)):
        raise ValueError(f"A dose of {state} has shape {amounts.shape}, but needs {(size,)}.")
    return amounts[function.structure.places[label]] if amounts.ndim else amounts


def with_parameters_of(model: Defined, doses: Any) -> Defined:
    """With the parameters that only these doses use."""
    if doses is None:
        return model
    parts = [
        x for entries in read_entries(model, doses).values() for entry in entries for x in entry
    ]
    return with_names_in(model, [x for x in parts if isinstance(x, Expression)])


def with_names_in(
    model: Defined, expressions: list[Expression], given: Collection[str] = ()
) -> Defined:
    """A constant such as pi is a parameter too if it is `given` a value."""
    known = {*model.states, *model.parameters, *implied_names(model), TIME}
    names = dict.fromkeys(
        name for e in expressions for name in e.names_with(given) if name not in known
    )
    return with_dose_parameters(model, tuple(names)) if names else model


def as_arrays(doses: Any) -> Any:
    """With its numbers as arrays, so that new ones do not compile again."""

    def converted(x: Any) -> Any:
        return x if isinstance(x, str | Mapping) or callable(x) else as_array(x, float)

    return {state: [tuple(map(converted, x)) for x in entries] for state, entries in doses.items()}


def for_solve(model: Definition, doses: Any) -> dict[int, list[tuple[Any, ...]]]:
    def entry(*parts: Any) -> tuple[Any, ...]:
        *times, amount = parts
        if isinstance(amount, Expression):
            amount = AmountOf(amount, tuple(model.states))
        return *(TimeOf((x,)) if isinstance(x, Expression) else x for x in times), amount

    read = read_entries(model, doses)
    return {model.states.index(state): [entry(*x) for x in read[state]] for state in read}


def at_known_times(model: Definition, doses: Any) -> dict[int, list[tuple[Any, ...]]]:
    """Those whose times need no parameter."""
    return {
        place: [entry for entry in entries if not any(map(callable, entry[:-1]))]
        for place, entries in for_solve(model, doses).items()
    }
