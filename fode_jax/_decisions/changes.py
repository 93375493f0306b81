"""Read changes such as `t1=t1-7, beta=beta/2@30`, and apply them to an ensemble."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._derivatives import Ordinary
from .._support.names import apart, require_known
from ..models._definition import parse_for, written
from ..models._doses import dosed_entries, read_dose
from ..models._driven import Drive, Values
from ..models._expansion import added_name, substituted
from ..models._expression import DELAY, MEMORY, ORDER, SWITCHES, TIME, Expression
from ..models._shapes import entries_named, in_one_entry
from ..models._syntax import Call, Name, Node, Number, calls_in, quoted, rewritten
from .ensemble import Ensemble

# In a change, this name stands for the amount of each of the baseline's doses.
_DOSES = "doses"
_NEVER = 1e30
# Each entry that changes during a run adds to the compiled program.
_MOST_TIMED_ENTRIES = 100


class Formula(NamedTuple):
    """The new value of a name. It may read a parameter at another time, as in `beta(t + 7)`."""

    name: str
    value: Expression
    lookups: tuple[tuple[str, Expression], ...] = ()  # a parameter, and the time

    def __call__(self, t: Any, now: Values, at: Callable[[Any], Values]) -> Any:
        values = {**now, TIME: t}
        for i, (name, time) in enumerate(self.lookups):
            values[added_name("lookup", i)] = at(jnp.asarray(time(values), float))[name]
        return self.value(values)


class Change(NamedTuple):
    """It holds after `since`, up to `until`."""

    formula: Formula
    since: float = -_NEVER
    until: float = _NEVER

    @property
    def is_dated(self) -> bool:
        return self.since > -_NEVER


class Changes(NamedTuple):
    changes: Sequence[Change] = ()
    doses: Sequence[tuple[str, tuple[Any, ...]]] = ()  # further ones, each with its state


def _inputs(ensemble: Ensemble) -> dict[str, Any]:
    """The parameters, the starts and the orders, by name."""
    states, q = ensemble.model.states, ensemble.derivative.q
    orders = {ORDER: q} if q.ndim == 1 else {f"q_{s}": q[:, i] for i, s in enumerate(states)}
    starts = {f"{state}_0": ensemble.y0[:, i] for i, state in enumerate(states)}
    named = {name: ensemble.params[name] for name in ensemble.parameters}
    return ({} if isinstance(ensemble.derivative, Ordinary) else orders) | starts | named


def _formula(name: str, text: str, known: Sequence[str], ensemble: Ensemble) -> Formula:
    lookups: list[tuple[str, Expression]] = []
    parameters = ensemble.parameters

    def looked_up(node: Node) -> Node:
        if not (isinstance(node, Call) and node.function in parameters and node.arguments):
            return node
        lookups.append((node.function, Expression(text, node.arguments[0])))
        return Name(added_name("lookup", len(lookups) - 1))

    value = Expression(text, rewritten(parse_for(ensemble.model, text), looked_up))
    keys = [added_name("lookup", i) for i in range(len(lookups))]
    for part in (value, *(time for _, time in lookups)):
        require_known("parameter", [x for x in part.names if x not in (*keys, TIME)], known)
        if found := calls_in(part.tree, *SWITCHES, DELAY, MEMORY):
            raise ValueError(
                f"In {quoted(text)}: a change takes no {found[0].function}(). Say when it holds "
                "with @, as in beta=beta/2@30 or beta=beta/2@30..60."
            )
    return Formula(name, value, tuple(lookups))


def _known_time(text: str, ensemble: Ensemble) -> float:
    time = Expression(text)
    require_known("parameter", time.names, ensemble.parameters)
    if np.ndim(value := time(ensemble.params)):
        raise ValueError(f"The time {quoted(text)} differs between draws. Give a number or a date.")
    return float(value)


def _formulas(name: str, text: str, known: Sequence[str], ensemble: Ensemble) -> list[Formula]:
    """One for each entry, if the name is that of a vector or a matrix."""
    require_known("parameter", entries := entries_named(ensemble.model, [name]), known)
    if entries == [name]:
        return [_formula(name, text, known, ensemble)]
    texts = (
        in_one_entry(text, entry[entry.index("[") + 1 : entry.index("]")], set(known))
        for entry in entries
    )
    return [_formula(*pair, known, ensemble) for pair in zip(entries, texts, strict=True)]


def _dose(text: str, span: Sequence[str], ensemble: Ensemble, label: str) -> tuple[Any, ...]:
    model = ensemble.model
    parts = [read_dose(model, x, False) for x in span] + [
        read_dose(model, text, len(span) == 1, label)
    ]
    known = [*ensemble.parameters, *model.states, TIME]
    require_known("name", [name for part in parts for name in part.names], known)
    return tuple(part if part.names else part({}) for part in parts)


def read_changes(given: str | Mapping[str, Any], ensemble: Ensemble, until: float) -> Changes:
    """From `NAME=VALUE`, with `@TIME` or `@START..END` after it, or `TIME:` before it.

    If NAME is a state, the value is a dose.
    """
    if isinstance(given, Mapping):
        given = ";".join(f"{name}={value}" for name, value in given.items())
    text = ensemble.calendar.as_numbers(given.replace("..", " .. "))
    known = [*_inputs(ensemble), *([_DOSES] if ensemble.doses else [])]
    changes, doses = [], []
    for part in (x for item in text.split(";") if item.strip() for x in apart(item)):
        target, _, value = (x.strip() for x in part.partition("="))
        (before, _, name), (value, at, after) = target.rpartition(":"), value.partition("@")
        spans = [x.split("..") for x in (before or after).split(",")] if before or at else []
        if not value or (before and at) or any(len(span) > 2 for span in spans):
            raise ValueError(
                f"Write a change as NAME=VALUE, NAME=VALUE@TIME or NAME=VALUE@START..END, "
                f"not {quoted(part.strip())}."
            )
        name = re.sub(r"\s*,\s*", ",", name.strip())
        if name in (*ensemble.model.states, *written(ensemble.model)):
            if not spans:
                raise ValueError(
                    f"{name} is a state. Change its start with {name}_0=VALUE, or give it a dose "
                    f"with {name}=AMOUNT@TIME."
                )
            for entry, label in dosed_entries(ensemble.model, name):
                doses += [(entry, _dose(value, span, ensemble, label)) for span in spans]
            continue
        formulas = _formulas(name, value, known, ensemble)
        times = [[_known_time(time, ensemble) for time in span] for span in spans] or [[]]
        changes += [Change(formula, *own) for formula in formulas for own in times]
        if len(formulas) > _MOST_TIMED_ENTRIES and _is_timed(changes[-1], ensemble):
            raise ValueError(
                f"{name} has too many entries to change during a run. Multiply it by a number in "
                "the equations, and change that."
            )
        if not all(x.since < min(x.until, until) for x in changes):
            raise ValueError(
                f"The change of {name} never holds: it must begin before its own end, and before "
                f"the end of the run, {ensemble.calendar.text(until)}."
            )
    keys = [(change.formula.name, change.since) for change in changes]
    if twice := next((name for name, since in keys if keys.count((name, since)) > 1), None):
        raise ValueError(f"{twice} is changed twice at the same time. Keep one.")
    return Changes(sorted(changes, key=lambda change: change.since), doses)


@dataclasses.dataclass(frozen=True)
class _Replacing:
    """A drive that puts formulas in place of parameters, each between two times of its own."""

    formulas: tuple[tuple[int, Formula], ...]

    def __call__(self, t: Any, now: Values, at: Callable[[Any], Values]) -> Values:
        new: dict[str, Any] = {}
        for i, formula in self.formulas:
            holds = (t > now[added_name("since", i)]) & (t <= now[added_name("until", i)])
            before = {**now, **new}[formula.name]
            new[formula.name] = jnp.where(holds, formula(t, now, at), before)
        return new


def _is_timed(change: Change, ensemble: Ensemble) -> bool:
    """Whether it must be worked out at each moment."""
    name, value, lookups = change.formula
    moves = lookups or {name, *value.names} & {*ensemble.varying, TIME}
    return name != _DOSES and bool(change.is_dated or moves)


def require_in_range(ensemble: Ensemble, name: str, values: Any) -> None:
    low, high = ensemble.model.ranges.get(name, (-math.inf, math.inf))
    low = low if ensemble.unraised(name) == name else max(low, 0)
    values = np.ravel(values)
    if (bad := values[~(np.isfinite(values) & (values >= low) & (values <= high))]).size:
        raise ValueError(
            f"{name} would be {bad[0]:g}, but must be finite and in [{low:g}, {high:g}]."
        )


def _rescaled(ensemble: Ensemble, change: Change) -> dict[str, list[tuple[Any, ...]]]:
    """The doses with new amounts. Under a dated change, those that begin from its time on."""

    def entry(*parts: Any) -> tuple[Any, ...]:
        *times, amount = parts
        start = times[0](ensemble.params) if isinstance(times[0], Expression) else times[0]
        if np.ptp(is_due := 1 * ((change.since <= start) & (start < change.until))):
            raise ValueError("A dose is before that time in some draws, and after it in others.")
        if not np.all(is_due):
            return parts
        old = amount.tree if isinstance(amount, Expression) else Number(float(amount))
        value = change.formula.value
        new = Expression(value.text, substituted(value.tree, {_DOSES: old}))
        return *times, new if new.names else new({})

    return {state: [entry(*x) for x in entries] for state, entries in ensemble.doses.items()}


def _dependent_starts(ensemble: Ensemble, new: Mapping[str, Any]) -> dict[str, float]:
    if ensemble.starts is None:
        return {}
    numbers = {name: np.asarray(value).item() for name, value in new.items()}
    params = {name: numbers[name] for name in ensemble.params if name in numbers}
    given = {s: numbers[f"{s}_0"] for s in ensemble.model.states if f"{s}_0" in numbers}
    starts = {f"{state}_0": x for state, x in ensemble.starts(params, given).items()}
    return {name: x for name, x in starts.items() if name not in ensemble.params}


def _with_constants(ensemble: Ensemble, given: Changes) -> Ensemble:
    """With the changes that give new values for a whole run."""
    inputs, new = _inputs(ensemble), {}
    for change in given.changes:
        name, value, _ = change.formula
        if name == _DOSES and name not in inputs:
            ensemble = dataclasses.replace(ensemble, doses=_rescaled(ensemble, change))
        elif not _is_timed(change, ensemble):
            new[name] = value(inputs)
            require_in_range(ensemble, name, new[name])
    doses = {state: list(entries) for state, entries in ensemble.doses.items()}
    for state, entry in given.doses:
        doses.setdefault(state, []).append(entry)
    new = _dependent_starts(ensemble, new) | new
    params = ensemble.params | {name: new.pop(name) for name in ensemble.params if name in new}
    q, y0 = ensemble.derivative.q.copy(), ensemble.y0.copy()
    for i, state in enumerate(ensemble.model.states):
        y0[:, i] = new.get(f"{state}_0", y0[:, i])
        if f"q_{state}" in new:
            q[:, i] = new[f"q_{state}"]
    q[:] = new.get(ORDER, q)
    ensemble.derivative.check_order(q)
    derivative = ensemble.derivative.with_order(q)
    return dataclasses.replace(ensemble, derivative=derivative, params=params, y0=y0, doses=doses)


def changed(ensemble: Ensemble, variants: Sequence[Changes]) -> list[Ensemble]:
    """The ensemble under each set of changes. All have the same drives, and so compile once.

    Changes with no time read the baseline's values, and dated ones read the outcome of those.
    """
    timed = [
        (k, x) for k, own in enumerate(variants) for x in own.changes if _is_timed(x, ensemble)
    ]
    stages = [
        tuple((i, x.formula) for i, (_, x) in enumerate(timed) if x.is_dated == is_dated)
        for is_dated in (False, True)
    ]
    replacing: list[Drive] = [_Replacing(stage) for stage in stages if stage]
    drives = (*ensemble.drives, *replacing)
    varying = tuple(dict.fromkeys([*ensemble.varying, *(x.formula.name for _, x in timed)]))
    times = [time for _, x in timed for time in x[1:] if abs(time) < _NEVER]
    breaks = np.union1d(times, ensemble.options.get("breaks", ()))
    options = ensemble.options | ({"breaks": breaks} if len(breaks) else {})
    found = []
    for k, variant in enumerate(variants):
        own, gates = _with_constants(ensemble, variant), {}
        for i, (owner, (formula, since, until)) in enumerate(timed):
            gates[added_name("since", i)] = since if owner == k else _NEVER
            gates[added_name("until", i)] = until
            if owner == k:
                _require_may_vary(own, formula)
        params = own.params | gates
        found.append(
            dataclasses.replace(own, params=params, drives=drives, varying=varying, options=options)
        )
    return found


def _require_may_vary(ensemble: Ensemble, formula: Formula) -> None:
    if formula.name not in ensemble.params or formula.name in ensemble.timeless:
        raise ValueError(
            f"{formula.name} is a start, an order, the time of a switch, a delay or part of a "
            "dose, so it has one value for the whole run. Change it with no time."
        )
    if others := (set(formula.value.names) & set(_inputs(ensemble))) - set(ensemble.params):
        raise ValueError(f"A change that depends on time cannot use {min(others)}.")
