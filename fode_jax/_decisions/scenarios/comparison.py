"""Define `scenarios`, which runs every member of an ensemble under each scenario."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._derivatives import Derivative
from ..._solvers.solution import SolveError, Status
from ..._support.intervals import tails
from ..._support.names import within
from ..._support.precision import in_float64
from ...models._definition import read_each, structured
from ...models._expansion import added_name
from ...models._expression import Expression
from ...models._model import Model
from ...models._syntax import Name, quoted
from ..changes import Changes, changed, read_changes, require_in_range
from ..ensemble import Ensemble
from ..figures import Panel
from .outcomes import SUMMARIES, read_outcome
from .result import BASELINE, Scenarios
from .series import Count, Course, Series, courses, output_times

Given = str | Sequence[str] | Mapping[str, str | Mapping[str, Any]]
# A count with no table has about this many intervals, or up to ten times more.
_INTERVALS = 50


class Questions(NamedTuple):
    """What to report beyond the usual. `scenarios` describes each."""

    counts: Mapping[str, str] | None = None
    outcomes: Mapping[str, str] | None = None
    above: Mapping[str, float] | None = None
    below: Mapping[str, float] | None = None
    level: float = 0.9


class Subject(NamedTuple):
    """What the scenarios are run on. A fit of several series has one for each."""

    ensemble: Ensemble
    columns: Sequence[Series] = ()
    suffix: str = ""


@in_float64
def scenarios(
    model: Model,
    derivative: Derivative,
    changes: Given,
    *,
    until: float,
    params: Mapping[str, Any] | None = None,
    y0: Any = None,
    counts: Mapping[str, str] | None = None,
    outcomes: Mapping[str, str] | None = None,
    above: Mapping[str, float] | None = None,
    below: Mapping[str, float] | None = None,
    level: float = 0.9,
    scenario: str | None = None,
    scaling: str = "none",
    **options: Any,
) -> Scenarios:
    """Run a model under its baseline and under each scenario, and compare them.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        changes: The changes of each scenario by its name: `{"late": "t1=t1+7, beta=beta/2@30"}`.
        until: The end of the runs.
        params: As in `simulate_batch`. Where the order, a parameter or `y0` has an axis of members,
            each member is one draw.
        y0: The start, in the order of the states or by their names.
        counts: Fluxes to add up over time, by name: `{"cases": "beta*S*I/N"}`.
        outcomes: Further numbers to report, by name. Each is written in the parameters and in
            `total`, `peak`, `peak_time`, `lowest` and `final` of any expression.
        above: For some series, a level whose chance of being passed is wanted.
        below: The same for falling below a level.
        level: The probability within each interval.
        scenario: The name of one of the model's sets of parameters and start.
        scaling: "none", or whether the "rates" or "all" the parameters are raised to the power q.
        options: `t0`, `doses`, `history`, `past`, `breaks` and `max_step`, as in `Model.simulate`.

    Returns:
        The outcomes of each, and what it averts.

    Raises:
        ValueError: If a name is unknown, or a value is missing or out of range.
        SolveError: If the equations cannot be solved up to the last time.
    """
    ensemble = Ensemble.of(model, derivative, params, y0, scenario, scaling, options, changes)
    questions = Questions(counts, outcomes, above, below, level)
    return compare([Subject(ensemble)], changes, until, questions)


def _by_name(given: Given) -> Mapping[str, Any]:
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        parts = (text.partition(":") for text in ([given] if isinstance(given, str) else given))
        pairs = [(name.strip(), text) for name, _, text in parts]
    names = [name for name, _ in pairs]
    for name, text in pairs or [("", "")]:
        if not name or not text or "=" in name and not isinstance(given, Mapping):
            raise ValueError(
                f"A scenario needs a name and a change, as in earlier:t1=t1-7, not {quoted(name)}."
            )
        if name == BASELINE or names.count(name) > 1:
            raise ValueError(f"The name {quoted(name)} is taken. Give each scenario its own.")
    return dict(pairs)


def _plain(name: str) -> Expression:
    return Expression(name, Name(name))


def _total_and_parts(ensemble: Ensemble, name: str, text: str) -> dict[str, Expression]:
    """What a count adds up. For a vector that is its total, and each group's part too."""
    each = read_each(ensemble.model, name, ensemble.calendar.as_numbers(text))
    if name in each:
        return {name: ensemble.read(text, True)}
    return {name: ensemble.read(f"sum({text})", True), **(each if ensemble.model.groups else {})}


def _reported(subject: Subject, questions: Questions, until: float) -> list[Series]:
    """The table's columns, the user's counts, the states, and whatever else has a level."""
    ensemble, found = subject.ensemble, {series.name: series for series in subject.columns}
    interval = 10.0 ** math.floor(math.log10((until - ensemble.t0) / _INTERVALS))
    for name, text in (questions.counts or {}).items():
        if name in (*found, *ensemble.model.states):
            raise ValueError(f"The count {quoted(name)} needs a name that no series has.")
        for label, own in _total_and_parts(ensemble, name, text).items():
            found[label] = Series(label, own, Count(interval, ensemble.t0))
    function = structured(ensemble.model)
    for state in function.vectors if function else ():
        found[f"sum({state})"] = Series(f"sum({state})", ensemble.read(f"sum({state})", False))
    for state in (x for x in ensemble.model.states if not (ensemble.model.positions and "[" in x)):
        if state not in found or found[state].counting or found[state].expression != _plain(state):
            name = f"{state}_state" if state in found else state
            found[name] = Series(name, _plain(state))
    for text in (*(questions.above or ()), *(questions.below or ())):
        if text not in found:
            found[text] = Series(text, ensemble.read(text, False, more=found))
    if taken := set(questions.outcomes or ()) & set(found):
        raise ValueError(f"The outcome {quoted(min(taken))} needs a name that no series has.")
    return list(found.values())


def _measures(
    name: str, own: Course, baseline: Course, questions: Questions
) -> Iterator[tuple[str, np.ndarray]]:
    peak = SUMMARIES["peak"](own)
    if own.total is not None:
        yield from {"total": own.total, "averted": baseline.total - own.total}.items()
        yield "averted_share", 1 - own.total / baseline.total
    yield from {"peak": peak, "peak_averted": SUMMARIES["peak"](baseline) - peak}.items()
    yield "peak_time", SUMMARIES["peak_time"](own)
    if own.total is None:
        yield "final", SUMMARIES["final"](own)
    if (high := (questions.above or {}).get(name)) is not None:
        yield "above", peak > high
    if (low := (questions.below or {}).get(name)) is not None:
        yield "below", SUMMARIES["lowest"](own) < low


def _band(course: Course, ok: np.ndarray, level: float) -> np.ndarray:
    # Sorting first makes the quantiles several times quicker.
    return np.quantile(np.sort(course.values[ok].T), tails(level), axis=1, overwrite_input=True)


@np.errstate(divide="ignore", invalid="ignore")
def _run(
    subject: Subject, named: Mapping[str, Any], until: float, questions: Questions
) -> tuple[pd.DataFrame, list[Panel]]:
    """Each measure in the members that all scenarios could solve, and the bands of each series."""
    variants = [Changes()]
    for name, text in named.items():
        with within(f"the scenario {quoted(name)}"):
            variants.append(read_changes(text, subject.ensemble, until))
            changed(subject.ensemble, variants[-1:])
    ensembles = dict(zip([BASELINE, *named], changed(subject.ensemble, variants), strict=True))
    baseline, reported = ensembles[BASELINE], _reported(subject, questions, until)
    outcomes = {
        name: read_outcome(name, text, baseline, reported, until)
        for name, text in (questions.outcomes or {}).items()
    }
    limited = {
        name: Series(added_name(name), _plain(baseline.unraised(name)))
        for name in baseline.varying
        if name in baseline.model.ranges
    }
    parts = [series for outcome in outcomes.values() for _, series in outcome.parts]
    wanted = {series.name: series for series in (*reported, *parts, *limited.values())}
    ts = output_times([*ensembles.values()], [*wanted.values()], until)
    runs, ok = {}, np.ones(baseline.size, bool)
    for scenario, ensemble in ensembles.items():
        found, status = courses(ensemble, [*wanted.values()], ts)
        runs[scenario] = dict(zip(wanted, found, strict=True))
        with within(f"the scenario {quoted(scenario)}"):
            for name, series in limited.items():
                require_in_range(ensemble, name, runs[scenario][series.name].values)
        ok &= _solved(scenario, status, ok)
    draws: dict[tuple[str, str, str], np.ndarray] = {}
    for scenario, own in runs.items():
        for name in (series.name for series in reported):
            measures = _measures(name, own[name], runs[BASELINE][name], questions)
            draws |= {(scenario, name + subject.suffix, kind): x for kind, x in measures}
        for name, outcome in outcomes.items():
            value, before = outcome(ensembles[scenario], own), outcome(baseline, runs[BASELINE])
            draws[scenario, name + subject.suffix, "value"] = value
            draws[scenario, name + subject.suffix, "averted"] = before - value
    levelled = {*(questions.above or ()), *(questions.below or ())}
    of_one_group = {x.name for x in reported if x.name.endswith("]")} - levelled
    panels = [
        Panel(
            x.name + subject.suffix,
            runs[BASELINE][x.name].times,
            {name: _band(own[x.name], ok, questions.level) for name, own in runs.items()},
            x.data,
            x.counting.interval if x.counting else None,
        )
        for x in reported
        if x.data is not None or x.name not in of_one_group
    ]
    return pd.DataFrame(draws)[ok], panels


def _solved(scenario: str, status: np.ndarray, so_far: np.ndarray) -> np.ndarray:
    if (failed := status[so_far & (status != 0)]).size:
        cause = Status(failed[0])
        if failed.size == so_far.sum():
            raise SolveError(f"Under {quoted(scenario)} the solve ends with {cause.message}", cause)
        warnings.warn(
            f"{failed.size} of {len(status)} draws fail under {quoted(scenario)}, and are left "
            f"out of every scenario, which may bias the comparison. {cause.message}",
            stacklevel=2,
        )
    return status == 0


@in_float64
def compare(
    subjects: Sequence[Subject], given: Given, until: float, questions: Questions
) -> Scenarios:
    first, named = subjects[0].ensemble, _by_name(given)
    tails(questions.level)
    first.require_end(until)
    draws, panels = zip(*(_run(x, named, until, questions) for x in subjects), strict=True)
    table = pd.concat(draws, axis=1, join="inner")
    table = table.rename_axis(index="draw", columns=["scenario", "series", "measure"])
    shown = [panel for row in zip(*panels, strict=True) for panel in row]
    levels = {"above": questions.above or {}, "below": questions.below or {}}
    marks = {
        (name + subject.suffix, side): mark
        for subject in subjects
        for side, own in levels.items()
        for name, mark in own.items()
    }
    return Scenarios(table, questions.level, shown, marks, first.calendar)
