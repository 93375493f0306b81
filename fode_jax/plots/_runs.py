"""Draw single runs, as time series and as phase portraits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._analysis.equilibria.equilibrium import titled
from .._analysis.equilibria.stability import STABLE
from .._support.names import require_known
from .._support.style import line_style
from .._support.typeset import typeset
from ._axes import equilibrium_colour, legend, new_axes, order_style

if TYPE_CHECKING:
    from .._analysis.equilibria.equilibrium import Equilibrium
    from .._derivatives import Derivative
    from .._solvers.solution import Solution


def _columns(solution: "Solution", states: Sequence[str] | None) -> dict[str, np.ndarray]:
    if isinstance(solution.ys, dict):
        return {name: np.asarray(values) for name, values in solution.ys.items()}
    columns = np.asarray(solution.ys).reshape(len(solution.ts), -1).T
    return dict(zip(states or [f"y{i}" for i in range(len(columns))], columns, strict=True))


def _style(ax: Axes, order: Any, given: dict[str, Any]) -> dict[str, Any]:
    if order is None:
        return line_style(len(ax.lines)) | given
    return order_style(ax, order) | given


def time_series(
    solution: "Solution",
    states: Sequence[str] | None = None,
    *,
    only: str | None = None,
    label: str | None = None,
    order: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the states against time.

    Args:
        solution: One run.
        states: The names of its columns, such as `model.states`.
        only: The one state to draw. With a `label`, runs can then be laid over each other.
        label: For this run, in the legend.
        order: The line then has that order's colour.
        ax: Where to draw it. By default, on new axes.
        style: Keywords of Matplotlib's `plot`.

    Returns:
        The axes.
    """
    ax, columns = new_axes(ax), _columns(solution, states)
    for name in [only] if only else columns:
        text = label if only and label else f"{name}, {label}" if label else name
        own = _style(ax, order, {} if only else {"linestyle": _style(ax, None, {})["linestyle"]})
        ax.plot(solution.ts, columns[name], label=typeset(text), **own | style)
    ax.set(xlabel="time", ylabel=typeset(only or "size"))
    return legend(ax)


def phase_portrait(
    solution: "Solution",
    states: Sequence[str] | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    label: str | None = None,
    order: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw one state against another, with a dot at the start.

    Args:
        solution: One run.
        states: The names of its columns, such as `model.states`.
        x: The state along the bottom; by default the first.
        y: The state up the side; by default the second.
        z: A third state, for three dimensions.
        label: For this run, in the legend.
        order: The line then has that order's colour.
        ax: Where to draw it. By default, on new axes.
        style: Keywords of Matplotlib's `plot`.

    Returns:
        The axes.

    Raises:
        ValueError: If there are fewer than two states, or a name is unknown.
    """
    ax, columns = new_axes(ax, "3d" if z else None), _columns(solution, states)
    if len(columns) < 2:
        raise ValueError("A phase portrait needs two states. Use time_series.")
    if bool(z) != (ax.name == "3d"):
        raise ValueError(
            'z goes with axes that are made with projection="3d", and only with those.'
        )
    names = [x or list(columns)[0], y or list(columns)[1], *([z] if z else [])]
    require_known("state", names, columns)
    start = {"marker": "o", "markersize": 5, "markevery": [0], "linewidth": 1.1}
    own = _style(ax, order, start | style)
    ax.plot(*(columns[name] for name in names), label=label and typeset(label), **own)
    ax.set(**{f"{axis}label": typeset(name) for axis, name in zip("xyz", names, strict=False)})
    for axis in "xyz" if z else ():
        getattr(ax, f"{axis}axis").set_major_locator(MaxNLocator(5))
    return legend(ax)


def equilibria(
    points: Sequence["Equilibrium"],
    derivative: "Derivative",
    states: Sequence[str],
    *,
    ax: Axes | None = None,
) -> Axes:
    """Mark equilibria in a phase portrait: with stars if they are stable, and otherwise crosses.

    Args:
        points: From `fj.equilibria`.
        derivative: It decides which are stable.
        states: The two or three that the portrait has on its axes.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax = new_axes(ax, "3d" if len(states) == 3 else None)
    for at in points:
        place = [[at.y[list(at.model.states).index(state)]] for state in states]
        verdict, colour = at.stability(derivative), equilibrium_colour(ax, at.label)
        marker, size = ("*", 13) if verdict == STABLE else ("X", 7)
        label = typeset(f"{titled(at.model.equilibrium_names, at.label)}, {verdict}")
        ax.plot(*place, marker, ms=size, color=colour, mec="black", mew=0.6, label=label, zorder=5)
    return legend(ax)
