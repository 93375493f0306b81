"""Bind the values of a call to a model: its parameters, start, orders and breaks."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._checks import is_concrete
from .._derivatives import Derivative, FluxMemory, FluxMemoryOfSome
from .._solvers.problem.arrays import as_array, refuse_dates
from .._solvers.problem.event_spec import Breaks
from .._support.names import require_known
from ._definition import (
    Definition,
    Scenario,
    defined,
    entries_of_states,
    expressions,
    implied_names,
    structured,
    switch_times,
    unscaled_parameters,
    uses,
    uses_order,
    whole_parameters,
    written,
)
from ._doses import TimeOf
from ._entries import without_structure
from ._equations import Equations, always_raised
from ._expression import MEMORY, ORDER, Expression, power_of
from ._fluxes import other_exits
from ._shapes import entries_named, given_values, is_unbound, read_arrays, read_start
from ._units import infer_units

SCALINGS = ("none", "rates", "all")


def _scenario(model: Definition, name: str | None) -> Scenario | None:
    if name is not None:
        require_known("scenario", [name], model.scenarios)
    return None if name is None else model.scenarios[name]


def checked_params(
    model: Definition, params: Mapping[str, Any] | None, scenario: str | None
) -> dict[str, Any]:
    """Every parameter's value, checked."""
    values = given_values(model, params, scenario)
    if (function := structured(model)) is not None and function.arrays is None:
        params = values = {name: x for name, (x, _) in read_arrays(function, values).items()}
    if fixed := [name for name in params or {} if name in model.definitions]:
        raise ValueError(
            f"{fixed[0]} is defined as {model.definitions[fixed[0]]}, so it takes no value. "
            "Change what it is made of, or remove its definition."
        )
    names = [*model.parameters, *(name for name in implied_names(model) if name in (params or {}))]
    require_known("parameter", params or {}, names)
    if missing := [name for name in model.parameters if name not in values]:
        hint = f", or name a scenario: {', '.join(model.scenarios)}" if model.scenarios else ""
        raise ValueError(
            f"No value for {', '.join(missing)}. Give each in params (-p NAME=VALUE){hint}."
        )
    checked = {}
    for name in names:
        value = checked[name] = _number(values[name])
        low, high = model.ranges.get(name, (-math.inf, math.inf))
        # In a batch, a bad member fails alone.
        is_one_run = isinstance(value, float) or (is_unbound(model) and is_concrete(value))
        for x in (np.min(value), np.max(value)) if is_one_run else ():
            if not (low <= x <= high and math.isfinite(x)):
                raise ValueError(f"{name} = {x:g} must be finite and in [{low:g}, {high:g}].")
    return checked


def checked_start(
    model: Definition,
    y0: Any,
    scenario: str | None,
    batched: bool = False,
    params: Mapping[str, Any] | None = None,
) -> Any:
    """The initial states, on the last axis. With groups or space they may use the `params`."""
    chosen, by_state = _scenario(model, scenario), False
    has_every_entry = isinstance(y0, Mapping) and y0.keys() == set(model.states)
    if (function := structured(model)) is not None and not has_every_entry:
        y0 = read_start(function, y0, params or {}, chosen and chosen.y0)
    if y0 is None or isinstance(y0, Mapping):
        require_known("state", y0 or {}, model.states)
        values = dict(
            zip(model.states, chosen.y0, strict=True) if chosen and not function else ()
        ) | dict(y0 or {})
        if missing := [state for state in model.states if state not in values]:
            raise ValueError(
                f"No initial value for {', '.join(missing)}. Give each in y0 (--y0 STATE=VALUE)."
            )
        y0, by_state = [values[state] for state in model.states], True
    xp: Any = np if is_concrete(y0) else jnp
    if by_state or (isinstance(y0, list | tuple) and len(set(map(np.shape, y0))) > 1):
        y0 = xp.stack(xp.broadcast_arrays(*y0), axis=-1)
    y0 = xp.atleast_1d(as_array(y0, None))
    if batched and len(model.states) == 1 and y0.ndim == 1:
        y0 = y0[:, None]
    if y0.shape[-1] != len(model.states):
        each = f"{len(model.states)} entries" if function else ", ".join(model.states)
        raise ValueError(f"y0 has shape {y0.shape}, but needs a value for each of {each}.")
    return y0


def in_state_order(model: Definition, derivative: Derivative) -> Derivative:
    """The derivative with a dict of orders put in the order of the states."""
    if not isinstance(derivative, Derivative):
        raise TypeError(f"Give a derivative such as fj.Caputo(0.9), not {derivative!r}.")
    if not isinstance(derivative.q, Mapping):
        return derivative
    given = {x: q for name, q in derivative.q.items() for x in entries_of_states(model, [name])}
    require_known("state", given, model.states)
    if len(given) < len(model.states):
        raise ValueError(f"Give an order for each of {', '.join(written(model) or model.states)}.")
    orders = [given[state] for state in model.states]
    xp: Any = np if is_concrete(orders) else jnp
    return derivative.with_order(xp.stack(xp.broadcast_arrays(*orders), axis=-1))


def _joined(parts: Sequence[Any]) -> Any:
    xp: Any = np if is_concrete(parts) else jnp
    return xp.concatenate([xp.ravel(xp.asarray(part, float)) for part in (np.zeros(0), *parts)])


def _named_breaks(model: Definition, extra: Any) -> list[Any]:
    refuse_dates("breaks", model.breaks)
    refuse_dates("breaks", extra)
    return [model.breaks, () if extra is None else extra]


def break_times(model: Definition, params: Mapping[str, Any], extra: Any = None) -> Any:
    knots = [times for times, _ in model.covariates.values()]
    switches = [time(params) for time in switch_times(model)]
    return _joined([*_named_breaks(model, extra), switches, *knots])


def moving_breaks(model: Definition, extra: Any = None) -> Breaks:
    """The same times, for a solve in which they may move."""
    knots = _joined([times for times, _ in model.covariates.values()])
    numbers = [time({}) for time in switch_times(model) if not time.names]
    named = _joined([*_named_breaks(model, extra), numbers])
    # Each apart, so that one which stays costs a gradient nothing.
    written = [TimeOf((time,)) for time in switch_times(model) if time.names]
    return Breaks(knots, (np.unique(named) if is_concrete(named) else named, *written))


def for_fluxes(model: Definition, derivative: Derivative, warn: bool = True) -> Derivative:
    """With the states that have memory, if the derivative puts it on fluxes."""
    if not isinstance(derivative, FluxMemory):
        return derivative
    if not isinstance(model.function, Equations) or not uses(model, MEMORY):
        raise ValueError(
            "The flux derivative needs equation text that marks the flux with memory, "
            "as in dI/dt = beta*S*I/N - memory(gamma*I)."
        )
    for doubt in other_exits(model.function.parts) if warn else ():
        warnings.warn(doubt, stacklevel=3)
    return FluxMemoryOfSome(derivative.q, model.function.remembering)


def require_covariates(model: Definition, t0: Any, ts: Any) -> None:
    if not model.covariates or not is_concrete(t0, ts):
        return
    refuse_dates("ts", ts)
    refuse_dates("t0", t0)
    first, last = np.min(ts) if t0 is None else t0, np.max(ts)
    for name, (times, _) in model.covariates.items():
        if first < times[0] or last > times[-1]:
            raise ValueError(
                f"The covariate {name!r} is known from {times[0]:g} to {times[-1]:g}, but is "
                f"needed from {first:g} to {last:g}. Extend it, or shorten the run."
            )


@functools.lru_cache(maxsize=32)
def _rate_names(model: Definition) -> Sequence[str]:
    if model.rates is not None:
        return model.rates
    if written(model):
        texts = {
            s: Expression(e.text, without_structure(e.tree)) for s, e in written(model).items()
        }
        units = infer_units(texts, whole_parameters(model), [*texts, *model.covariates])
        powers = {name: round(units.per_time(name), 6) for name in whole_parameters(model)}
        if units.absorbs_time and set(powers.values()) <= {0, 1, -1}:
            return [name for name, power in powers.items() if power]
    raise ValueError('scaling="rates" needs to know the rates of this model. Give it rates=[...].')


def powered_names(model: Definition, scaling: str) -> list[str]:
    """The parameters that `scaling` raises to the power q."""
    require_known("scaling", [scaling], SCALINGS)
    if scaling != "none" and uses_order(model):
        raise ValueError("These equations raise their rates to q themselves. Leave scaling out.")
    if scaling == "none":
        return []
    names = _rate_names(model) if scaling == "rates" else whole_parameters(model)
    function = structured(model)
    arrays = (function and function.arrays) or {}
    if held := [name for name in names if name in arrays and arrays[name].held]:
        raise ValueError(
            f"Here scaling cannot raise the array {held[0]} to the power q. Write the powers in "
            f"the equations, as in {held[0]}^q, and leave scaling out."
        )
    unscaled = unscaled_parameters(model)
    return [name for name in entries_named(model, names) if name not in unscaled]


def raised_in_text(model: Definition) -> list[str]:
    """The parameters that the equations raise to the power q themselves."""
    if not uses_order(model):
        return []
    raised = always_raised([*expressions(model).values(), *defined(model).values()])
    return [name for name in model.parameters if name in raised]


def needs_order(model: Definition, scaling: str, params: Mapping[str, Any] | None = None) -> bool:
    """Whether the right-hand side changes with the order."""
    return scaling != "none" or (uses_order(model) and ORDER not in (params or {}))


def scaled_params(
    model: Definition, params: Mapping[str, Any], q: Any, scaling: str
) -> dict[str, Any]:
    """The values that the right-hand side takes at this order."""
    names, takes_order = powered_names(model, scaling), needs_order(model, "none", params)
    if (names or takes_order) and (q is None or np.size(q) != 1):
        what = f"scaling={scaling!r}" if names else "A power q in the equations"
        raise ValueError(f"{what} needs one order for all the states.")
    if takes_order:
        return {**params, ORDER: _number(np.reshape(q, ()))}
    return raised_to_order(params, names, q)


def raised_to_order(params: Mapping[str, Any], names: Sequence[str], q: Any) -> dict[str, Any]:
    for name in names:
        if is_concrete(params[name]) and np.any(np.asarray(params[name]) < 0):
            raise ValueError(f"{name} is negative, so it cannot be raised to the power q.")
    return {**params, **{name: _power(params[name], q) for name in names}}


def _number(value: Any) -> Any:
    if not is_concrete(value):
        return jnp.asarray(value) * 1.0
    array = np.asarray(value, float)
    return array if array.ndim else float(array)


def _power(value: Any, q: Any) -> Any:
    if is_concrete(value, q):
        return value ** float(np.ravel(q)[0])
    return power_of(value, jnp.reshape(q, ()))
