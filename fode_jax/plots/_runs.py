"""Figures of single runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from .._support.names import as_label as _label
from .._support.style import line_style as _line_style
from ._axes import _axes, _legend

if TYPE_CHECKING:
    from .._solvers.solution import Solution


def _columns(solution: "Solution", states: Sequence[str] | None) -> dict[str, np.ndarray]:
    if isinstance(solution.ys, dict):
        return {name: np.asarray(values) for name, values in solution.ys.items()}
    columns = np.asarray(solution.ys).reshape(len(solution.ts), -1).T
    return dict(zip(states or [f"y{i}" for i in range(len(columns))], columns, strict=True))


def time_series(
    solution: "Solution",
    states: Sequence[str] | None = None,
    *,
    only: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The states against time. With `only` and `label`, runs can be laid over each other."""
    ax, columns = _axes(ax), _columns(solution, states)
    for name in [only] if only else columns:
        text = label if only and label else f"{name}, {label}" if label else name
        ax.plot(solution.ts, columns[name], label=_label(text), **_line_style(len(ax.lines)))
    ax.set(xlabel="time", ylabel=_label(only or "size"))
    return _legend(ax)


def phase_portrait(
    solution: "Solution",
    states: Sequence[str] | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """State `y` against state `x`, by default the first two. A dot marks the start."""
    ax, columns = _axes(ax), _columns(solution, states)
    if len(columns) < 2:
        raise ValueError("A phase portrait needs two states. Use time_series.")
    x, y = x or list(columns)[0], y or list(columns)[1]
    style: dict[str, Any] = _line_style(len(ax.lines)) | {
        "marker": "o",
        "markevery": [0],
        "linewidth": 1.2,
    }
    ax.plot(columns[x], columns[y], label=label and _label(label), **style)
    ax.set(xlabel=_label(x), ylabel=_label(y))
    return _legend(ax)
