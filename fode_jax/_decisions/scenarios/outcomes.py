"""Outcomes that a user writes, such as `total(I) + 10*final(D)`: one number for each run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._support.names import require_known
from ...models._definition import parse_for
from ...models._expansion import added_name
from ...models._expression import TIME, Expression
from ...models._syntax import Call, Name, Node, quoted, rewritten
from ..ensemble import Ensemble
from .series import Count, Course, Series

SUMMARIES: dict[str, Callable[[Course], Any]] = {
    "total": lambda course: course.total,
    "peak": lambda course: course.values.max(axis=1),
    "peak_time": lambda course: course.times[course.values.argmax(axis=1)],
    "lowest": lambda course: course.values.min(axis=1),
    "final": lambda course: course.values[:, -1],
}


class Outcome(NamedTuple):
    """An expression in the parameters, and in summaries of series."""

    expression: Expression
    parts: Sequence[tuple[str, Series]]

    def __call__(self, ensemble: Ensemble, courses: Mapping[str, Course]) -> np.ndarray:
        values = dict(ensemble.params)
        for i, (summary, series) in enumerate(self.parts):
            values[added_name("summary", i)] = SUMMARIES[summary](courses[series.name])
        return np.broadcast_to(self.expression(values), ensemble.size)


def read_outcome(
    name: str, text: str, ensemble: Ensemble, known: Sequence[Series], until: float
) -> Outcome:
    """Within a summary stands one of the `known` series, or any expression in the model."""
    parts: list[tuple[str, Series]] = []
    by_name = {series.name: series for series in known}

    def summarised(node: Node) -> Node:
        if not isinstance(node, Call) or node.function not in SUMMARIES or len(node.arguments) != 1:
            return node
        inner, is_total = node.arguments[0], node.function == "total"
        series = by_name.get(inner.name) if isinstance(inner, Name) else None
        if series is None or (is_total and series.counting is None):
            expression = series.expression if series else ensemble.read(text, is_total, inner)
            count = Count(until - ensemble.t0, until) if is_total else None
            series = Series(added_name(f"of_{name}", len(parts)), expression, count)
        parts.append((node.function, series))
        return Name(added_name("summary", len(parts) - 1))

    tree = parse_for(ensemble.model, ensemble.calendar.as_numbers(text))
    expression = Expression(text, rewritten(tree, summarised))
    names = set(expression.names) - {added_name("summary", i) for i in range(len(parts))}
    if moving := names & {*by_name, *ensemble.model.definitions, *ensemble.varying, TIME}:
        raise ValueError(
            f"In {quoted(text)}: an outcome is one number for a whole run, so put {min(moving)} "
            f"in one of {', '.join(f'{summary}()' for summary in SUMMARIES)}."
        )
    require_known("parameter", sorted(names), ensemble.parameters)
    return Outcome(expression, parts)
