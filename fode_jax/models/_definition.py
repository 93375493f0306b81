"""What a model is made of, checked."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._solvers.inputs import refuse_dates
from .._support.names import require_known
from ._expression import CONSTANTS, TIME, Expression
from ._syntax import is_name, quoted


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

    def __post_init__(self) -> None:
        for field in ("states", "parameters", "infected", "rates"):
            names = getattr(self, field)
            if isinstance(names, str):
                raise TypeError(f"{field} must be a list of names, such as [{names!r}].")
            object.__setattr__(self, field, None if names is None else tuple(names))
        series = {name: _covariate(name, *pair) for name, pair in self.covariates.items()}
        object.__setattr__(self, "covariates", series)
        names = [*self.states, *self.parameters, *self.covariates]
        for name in names:
            if not is_name(name) or name == TIME or name in CONSTANTS or names.count(name) > 1:
                raise ValueError(
                    f"{quoted(str(name))} cannot name a state, parameter or covariate. Use each "
                    "name once, made of a letter then letters, digits or _; t and pi are taken."
                )
        require_known(
            "parameter", [*self.defaults, *self.ranges, *(self.rates or ())], self.parameters
        )
        require_known("state", self.infected, self.states)
        for text in self.thresholds.values():
            require_known("parameter", Expression(text).names, self.parameters)


class Equations:
    """The right-hand side of a model made from text."""

    def __init__(self, equations: Mapping[str, str]) -> None:
        self.expressions = {state: Expression(text) for state, text in equations.items()}
        self.switch_times = [time for e in self.expressions.values() for time in e.switch_times]

    def __repr__(self) -> str:
        return f"Equations({self.expressions!r})"

    def __call__(self, t: Any, y: Any, params: Mapping[str, Any]) -> jax.Array:
        values = {**params, TIME: t, **dict(zip(self.expressions, y, strict=True))}
        return jnp.stack([jnp.asarray(e(values), y.dtype) for e in self.expressions.values()])


def expressions(model: Definition) -> dict[str, Expression]:
    """Each state's equation; none for a model that is a Python function."""
    return model.function.expressions if isinstance(model.function, Equations) else {}


def switch_times(model: Definition) -> list[Expression]:
    return model.function.switch_times if isinstance(model.function, Equations) else []


def switch_parameters(model: Definition) -> set[str]:
    return {name for time in switch_times(model) for name in time.names}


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
