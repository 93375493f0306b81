"""Define the fields of a `Model`, check them, and answer questions about its equations."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from .._solvers.problem.arrays import refuse_dates
from .._support.names import require_known
from ._equations import Equations
from ._expression import CONSTANTS, ORDER, TIME, Expression
from ._structure import stem_of
from ._structured import StructuredEquations
from ._syntax import Name, Node, calls_in, is_name, parse, quoted

MAX_PARAMETERS = 1000


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A named set of parameters and a start. `source` says whose the values are."""

    params: Mapping[str, float]
    y0: tuple[float, ...]
    source: str = ""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Definition:
    """The fields of a `Model`, which describes them."""

    function: Callable[[Any, Any, Mapping[str, Any]], Any]
    states: Sequence[str]
    parameters: Sequence[str]
    _: dataclasses.KW_ONLY
    name: str = "custom"
    description: str = ""
    citation: str = ""
    meanings: Mapping[str, str] = dataclasses.field(default_factory=dict)
    defaults: Mapping[str, float] = dataclasses.field(default_factory=dict)
    rates: Sequence[str] | None = None
    ranges: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    scenarios: Mapping[str, Scenario] = dataclasses.field(default_factory=dict)
    breaks: Sequence[float] = ()
    covariates: Mapping[str, tuple[Any, Any]] = dataclasses.field(default_factory=dict)
    infected: Sequence[str] = ()
    thresholds: Mapping[str, str] = dataclasses.field(default_factory=dict)
    equations: Mapping[str, str] | None = None
    definitions: Mapping[str, str] = dataclasses.field(default_factory=dict)
    dose_parameters: tuple[str, ...] = ()
    equilibrium_names: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for field in ("states", "parameters", "infected", "rates"):
            names = getattr(self, field)
            if isinstance(names, str):
                raise TypeError(f"{field} must be a list of names, such as [{names!r}].")
            object.__setattr__(self, field, None if names is None else tuple(names))
        series = {name: _covariate(name, *pair) for name, pair in self.covariates.items()}
        object.__setattr__(self, "covariates", series)
        function = self.function if isinstance(self.function, Equations) else None
        if list(self.definitions) != list(function.written_definitions if function else ()):
            raise ValueError("Give definitions to Model.from_equations, with the equations.")
        names = collections.Counter(
            [*self.states, *self.parameters, *self.covariates, *self.definitions]
        )
        whole = stem_of if structured(self) else lambda name: name
        taken = {TIME} if "pi" in self.parameters else {TIME, "pi"}
        for name in names:
            if not is_name(whole(name)) or whole(name) in taken or names[name] > 1:
                raise ValueError(
                    f"{quoted(str(name))} cannot name a state, parameter, covariate or definition. "
                    "Use each name once, made of a letter then letters, digits or _; "
                    "t and pi are taken."
                )
        parameters = whole_parameters(self)
        valued = [*self.defaults, *self.ranges, *(self.rates or ())]
        require_known("parameter", map(whole, valued), parameters)
        object.__setattr__(self, "infected", tuple(entries_of_states(self, self.infected)))
        require_known("state", self.infected, self.states)
        for text in self.thresholds.values():
            require_known(
                "parameter",
                (function.read_whole if function else Expression)(text).names,
                [*parameters, *implied_names(self)],
            )


def structured(model: Definition) -> StructuredEquations | None:
    """Its equations, if it has groups or space."""
    return model.function if isinstance(model.function, StructuredEquations) else None


def whole_parameters(model: Definition) -> list[str]:
    """With each vector and matrix as one."""
    if (function := structured(model)) is None:
        return list(model.parameters)
    return list(dict.fromkeys([*map(stem_of, model.parameters), *(function.arrays or ())]))


def entries_of_states(model: Definition, names: Collection[str]) -> list[str]:
    """These names, with that of a whole state replaced by those of its entries."""
    if (function := structured(model)) is None:
        return list(names)
    return [x for name in names for x in function.structure.entries(name, name in function.vectors)]


def written(model: Definition) -> Mapping[str, Expression]:
    """The equations as the text has them: with groups, one for all the entries of a state."""
    return model.function.written if isinstance(model.function, Equations) else {}


def expressions(model: Definition) -> Mapping[str, Expression]:
    """Each state's equation; none for a model that is a Python function."""
    return model.function.expressions if isinstance(model.function, Equations) else {}


def defined(model: Definition) -> Mapping[str, Expression]:
    """Each definition, in terms of the states and parameters."""
    return model.function.definitions if isinstance(model.function, Equations) else {}


def read_expression(model: Definition, text: str, tree: Node | None = None) -> Expression:
    """One that may use the model's definitions. It is the `tree`, if that is part of the text."""
    read = model.function.read if isinstance(model.function, Equations) else Expression
    return read(text, tree)


def read_each(model: Definition, name: str, text: str) -> Mapping[str, Expression]:
    """By name, an expression for each entry of the text's value."""
    if isinstance(model.function, Equations):
        return model.function.read_each(name, text)
    return {name: Expression(text)}


def parse_for(model: Definition, text: str) -> Node:
    """With groups or space, the text may name entries, as in `I[old]`."""
    return model.function.parse(text) if isinstance(model.function, Equations) else parse(text)


def uses_order(model: Definition) -> bool:
    """Whether q stands for the order in its equations."""
    in_text = isinstance(model.function, Equations) and model.function.uses_order
    return in_text and ORDER not in model.parameters


def implied_names(model: Definition) -> list[str]:
    """Those that have a value unless a call gives them another: pi, and the order."""
    names = model.function.names if isinstance(model.function, Equations) else []
    own = (*model.parameters, *model.states, *model.covariates)
    constants = [name for name in CONSTANTS if name in names and name not in own]
    return [*constants, ORDER] if uses_order(model) else constants


Defined = TypeVar("Defined", bound=Definition)


def with_given(model: Defined, names: Collection[str]) -> Defined:
    """With those of its implied names that are given as parameters."""
    given = tuple(name for name in implied_names(model) if name in names)
    return _with_parameters(model, given) if given else model


@functools.lru_cache(maxsize=32)
def _with_parameters(model: Any, names: tuple[str, ...]) -> Any:
    return dataclasses.replace(model, parameters=(*model.parameters, *names))


@functools.lru_cache(maxsize=32)
def with_dose_parameters(model: Any, names: tuple[str, ...]) -> Any:
    parameters, of_doses = (*model.parameters, *names), (*model.dose_parameters, *names)
    return dataclasses.replace(model, parameters=parameters, dose_parameters=of_doses)


def delays(model: Definition) -> tuple[Expression, ...]:
    return model.function.delays if isinstance(model.function, Equations) else ()


def uses(model: Definition, *functions: str) -> bool:
    """Whether its equations call any of these."""
    return any(calls_in(e.tree, *functions) for e in written(model).values())


def unscaled_parameters(model: Definition) -> set[str]:
    """Times and amounts, which are never raised to the power q."""
    of_delays = {name for delay in delays(model) for name in delay.names}
    return switch_parameters(model) | of_delays | set(model.dose_parameters)


def switch_times(model: Definition) -> list[Expression]:
    return model.function.switch_times if isinstance(model.function, Equations) else []


def switch_parameters(model: Definition) -> set[str]:
    return {name for time in switch_times(model) for name in time.names}


def moments_in(texts: Collection[Expression]) -> set[str]:
    """The names that stand for a point in time: in `after(t1)`, or in `t - t1`."""
    found = {time.tree for text in texts for time in text.switch_times}
    for text in texts:
        found |= {x.arguments[1] for x in calls_in(text.tree, "-") if x.arguments[0] == Name(TIME)}
    return {node.name for node in found if isinstance(node, Name)}


def _covariate(name: str, times: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    refuse_dates(f"The times of the covariate {name!r}", times)
    times, values = np.asarray(times, float), np.asarray(values, float)
    if times.ndim == 1 and times.shape == values.shape:
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        if len(times) > 1 and np.all(np.diff(times) > 0) and np.isfinite([times, values]).all():
            return times, values
    raise ValueError(
        f"The covariate {name!r} needs at least two increasing times, with one finite value each."
    )
