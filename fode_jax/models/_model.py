"""A right-hand side with named states and parameters."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_concrete
from .._derivatives import Derivative
from .._solvers.inputs import as_array
from .._solvers.solution import Solution
from .._solvers.solve import solve
from .._support.names import require_known
from ._expression import CONSTANTS, TIME, Expression
from ._syntax import is_name, quoted
from ._units import infer_units

SCALINGS = ("none", "rates", "all")
MAX_STATES = 500
MAX_PARAMETERS = 1000


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A named set of parameters and a start. `source` says whose the values are."""

    params: Mapping[str, float]
    y0: tuple[float, ...]
    source: str = ""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """D y = function(t, y, params): `y` is a vector in the order of `states`, `params` a dict.

    Attributes:
        defaults: Values for parameters that a call leaves out.
        rates: The parameters that carry 1/time. Inferred for equation text.
        ranges: Closed intervals that parameters must lie in.
        breaks: Times at which `function` jumps.
        covariates: Measured series, as (times, values). They reach `function` in `params`.
        infected: The states that carry the disease, for the reproduction number.
        thresholds: Named expressions in the parameters, such as R0.
        equations: The text that the model was made from, if it was.
    """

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

    @classmethod
    def from_equations(cls, equations: Mapping[str, str], **details: Any) -> "Model":
        """A model from {state: right-hand side}. Every other name but t and pi is a parameter.

        Keywords are those of `Model`. The text is parsed, and never executed.
        """
        if not isinstance(equations, Mapping) or not 0 < len(equations) <= MAX_STATES:
            raise ValueError(
                f'Give from 1 to {MAX_STATES} equations as a dict, such as {{"N": "r*N"}}.'
            )
        function = _Equations(equations)
        given = {*equations, *details.get("covariates", ()), TIME}
        used = dict.fromkeys(name for e in function.expressions.values() for name in e.names)
        parameters = [name for name in used if name not in given]
        if len(parameters) > MAX_PARAMETERS:
            raise ValueError(f"The equations have more than {MAX_PARAMETERS} parameters.")
        for time in function.switch_times:
            if moving := given.intersection(time.names):
                raise ValueError(
                    f"In {quoted(time.text)}: the time of a switch must be a number or a "
                    f"parameter, so it cannot depend on {min(moving)!r}."
                )
        return cls(function, tuple(equations), parameters, equations=dict(equations), **details)

    def __repr__(self) -> str:
        return f"Model({self.name!r}, states={self.states}, parameters={self.parameters})"

    def rhs(self, t: Any, y: Any, params: Mapping[str, Any]) -> jax.Array:
        """The vector of rates; a right-hand side for `fj.solve`."""
        measured = {
            name: jnp.interp(t, *(x.astype(jnp.result_type(y)) for x in series))
            for name, series in self.covariates.items()
        }
        return jnp.asarray(self.function(t, y, {**params, **measured}))

    def simulate(
        self,
        derivative: Derivative,
        ts: Any,
        params: Mapping[str, Any] | None = None,
        y0: Any = None,
        *,
        scenario: str | None = None,
        scaling: str = "none",
        **options: Any,
    ) -> Solution:
        """Solve the model. `ys` has a row for each time and a column for each state.

        `params` and `y0` override the `scenario`. `scaling` raises "none", the "rates" or "all"
        of the parameters to the power q. Other keywords go to `fj.solve`.
        """
        params, y0 = self._params(params, scenario), self._start(y0, scenario)
        for name, ndim in [
            *((n, np.ndim(x)) for n, x in params.items()),
            ("Each start", y0.ndim - 1),
        ]:
            if ndim:
                raise ValueError(f"{name} must be one number. For many, use fj.simulate_batch.")
        derivative = self._ordered(derivative)
        breaks = self._break_times(params, options.pop("breaks", None))
        self._require_covariates(options.get("t0"), ts)
        if len(breaks) > 100 and not {"mesh", "method", "max_steps"} & options.keys():
            options["max_steps"] = 4096 + 32 * len(breaks)
        args = self._scaled(params, derivative.q, scaling)
        return solve(self.rhs, derivative, y0, ts, args, breaks=breaks, **options)

    def evaluate(
        self,
        expression: str,
        params: Mapping[str, Any] | None = None,
        *,
        scenario: str | None = None,
    ) -> Any:
        """The value of a threshold such as "R0", or of any expression in the parameters."""
        parsed = Expression(self.thresholds.get(expression, expression))
        require_known("parameter", parsed.names, [*self.parameters, *self.thresholds])
        values = self._params(params, scenario)
        values |= {name: Expression(text)(values) for name, text in self.thresholds.items()}
        return parsed(values)

    def _scenario(self, name: str | None) -> Scenario | None:
        if name is not None:
            require_known("scenario", [name], self.scenarios)
        return None if name is None else self.scenarios[name]

    def _params(self, params: Mapping[str, Any] | None, scenario: str | None) -> dict[str, Any]:
        """Every parameter's value, checked."""
        if not isinstance(params, Mapping | None):
            raise TypeError(f"params must be a dict with the keys {self.parameters}.")
        chosen = self._scenario(scenario)
        require_known("parameter", params or {}, self.parameters)
        values = {**self.defaults, **(chosen.params if chosen else {}), **(params or {})}
        if missing := [name for name in self.parameters if name not in values]:
            hint = f", or name a scenario: {', '.join(self.scenarios)}" if self.scenarios else ""
            raise ValueError(
                f"No value for {', '.join(missing)}. Give each in params (-p NAME=VALUE){hint}."
            )
        checked = {}
        for name in self.parameters:
            value = checked[name] = _number(values[name])
            low, high = self.ranges.get(name, (-math.inf, math.inf))
            # In a batch, a bad member fails alone.
            if isinstance(value, float) and not (low <= value <= high and math.isfinite(value)):
                raise ValueError(f"{name} = {value:g} must be finite and in [{low:g}, {high:g}].")
        return checked

    def _start(self, y0: Any, scenario: str | None, batched: bool = False) -> Any:
        """The initial states, on the last axis."""
        chosen, by_state = self._scenario(scenario), False
        if y0 is None or isinstance(y0, Mapping):
            require_known("state", y0 or {}, self.states)
            values = dict(zip(self.states, chosen.y0, strict=True) if chosen else ()) | dict(
                y0 or {}
            )
            if missing := [state for state in self.states if state not in values]:
                raise ValueError(
                    f"No initial value for {', '.join(missing)}. Give each in y0 (--y0 "
                    "STATE=VALUE)."
                )
            y0, by_state = [values[state] for state in self.states], True
        xp: Any = np if is_concrete(y0) else jnp
        if by_state or (isinstance(y0, list | tuple) and len(set(map(np.shape, y0))) > 1):
            y0 = xp.stack(xp.broadcast_arrays(*y0), axis=-1)
        y0 = xp.atleast_1d(as_array(y0, None))
        if batched and len(self.states) == 1 and y0.ndim == 1:
            y0 = y0[:, None]
        if y0.shape[-1] != len(self.states):
            raise ValueError(
                f"y0 has shape {y0.shape}, but needs a value for each of {', '.join(self.states)}."
            )
        return y0

    def _ordered(self, derivative: Derivative) -> Derivative:
        """The derivative with a dict of orders put in the order of the states."""
        if not isinstance(derivative, Derivative):
            raise TypeError(f"Give a derivative such as fj.Caputo(0.9), not {derivative!r}.")
        if not isinstance(derivative.q, Mapping):
            return derivative
        require_known("state", derivative.q, self.states)
        if len(derivative.q) < len(self.states):
            raise ValueError(f"Give an order for each of {', '.join(self.states)}.")
        orders = [derivative.q[state] for state in self.states]
        xp: Any = np if is_concrete(orders) else jnp
        return derivative.with_order(xp.stack(xp.broadcast_arrays(*orders), axis=-1))

    @property
    def _expressions(self) -> dict[str, Expression]:
        return self.function.expressions if isinstance(self.function, _Equations) else {}

    @functools.cached_property
    def _switch_parameters(self) -> set[str]:
        times = [time for e in self._expressions.values() for time in e.switch_times]
        return {name for time in times for name in time.names}

    def _break_times(self, params: Mapping[str, Any], extra: Any = None) -> Any:
        switches = [time(params) for e in self._expressions.values() for time in e.switch_times]
        knots = [times for times, _ in self.covariates.values()]
        parts = [self.breaks, switches, *knots, () if extra is None else extra]
        xp: Any = np if is_concrete(parts) else jnp
        return xp.concatenate([xp.ravel(xp.asarray(part, float)) for part in parts])

    def _require_covariates(self, t0: Any, ts: Any) -> None:
        if not self.covariates or not is_concrete(t0, ts):
            return
        first, last = np.min(ts) if t0 is None else t0, np.max(ts)
        for name, (times, _) in self.covariates.items():
            if first < times[0] or last > times[-1]:
                raise ValueError(
                    f"The covariate {name!r} is known from {times[0]:g} to {times[-1]:g}, but is "
                    f"needed from {first:g} to {last:g}. Extend it, or shorten the run."
                )

    @functools.cached_property
    def _rate_names(self) -> Sequence[str]:
        if self.rates is not None:
            return self.rates
        if self._expressions:
            units = infer_units(
                self._expressions, self.parameters, [*self.states, *self.covariates]
            )
            powers = {name: round(units.per_time(name), 6) for name in self.parameters}
            if units.absorbs_time and set(powers.values()) <= {0, 1, -1}:
                return [name for name, power in powers.items() if power]
        raise ValueError(
            'scaling="rates" needs to know the rates of this model. Give it rates=[...].'
        )

    def _powered(self, scaling: str) -> list[str]:
        """The parameters that `scaling` raises to the power q."""
        require_known("scaling", [scaling], SCALINGS)
        names = (
            () if scaling == "none" else self._rate_names if scaling == "rates" else self.parameters
        )
        return [name for name in names if name not in self._switch_parameters]

    def _scaled(self, params: Mapping[str, Any], q: Any, scaling: str) -> dict[str, Any]:
        names = self._powered(scaling)
        if not names:
            return dict(params)
        if q is None or np.size(q) != 1:
            raise ValueError(f"scaling={scaling!r} needs one order for all the states.")
        for name in names:
            if is_concrete(params[name]) and np.any(np.asarray(params[name]) < 0):
                raise ValueError(f"{name} is negative, so it cannot be raised to the power q.")
        return {**params, **{name: _power(params[name], q) for name in names}}


class _Equations:
    """The right-hand side of a model made from text."""

    def __init__(self, equations: Mapping[str, str]) -> None:
        self.expressions = {state: Expression(text) for state, text in equations.items()}
        self.switch_times = [time for e in self.expressions.values() for time in e.switch_times]

    def __call__(self, t: Any, y: Any, params: Mapping[str, Any]) -> jax.Array:
        values = {**params, TIME: t, **dict(zip(self.expressions, y, strict=True))}
        return jnp.stack([jnp.asarray(e(values), y.dtype) for e in self.expressions.values()])


def _number(value: Any) -> Any:
    if not is_concrete(value):
        return jnp.asarray(value) * 1.0
    array = np.asarray(value, float)
    return array if array.ndim else float(array)


def _power(value: Any, q: Any) -> Any:
    """value^q, with a finite gradient by q where the value is 0."""
    if is_concrete(value, q):
        return value ** float(np.ravel(q)[0])
    zero, q = value == 0, jnp.reshape(q, ())
    return jnp.where(zero, value * (q == 1), jnp.where(zero, 1.0, value) ** q)


def _covariate(name: str, times: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
    times, values = np.asarray(times, float), np.asarray(values, float)
    if times.ndim == 1 and times.shape == values.shape:
        times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        if len(times) > 1 and np.all(np.diff(times) > 0) and np.isfinite([times, values]).all():
            return times, values
    raise ValueError(
        f"The covariate {name!r} needs at least two increasing times, with one finite value each."
    )
