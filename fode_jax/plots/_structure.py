"""Draw the runs of models with groups or space, and their dispersion relations."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from .._support.names import as_label, require_known
from .._support.style import BLUE, DASHES, GREY, ORANGE, line_style, tidy
from .._support.typeset import typeset
from ._axes import legend, new_axes, order_style

if TYPE_CHECKING:
    from .._analysis.equilibria.turing import Turing
    from .._solvers.solution import Solution
    from ..models._model import Model


def _vectors(model: "Model", solution: "Solution") -> dict[str, np.ndarray]:
    return {s: x for s, x in model.by_state(np.asarray(solution.ys)).items() if x.ndim > 1}


def group_grid(count: int) -> tuple[int, int]:
    """The rows and columns of panels for so many groups."""
    columns = min(count, max(4, math.ceil(math.sqrt(count))))
    return math.ceil(count / columns), columns


def by_group(
    solution: "Solution",
    model: "Model",
    states: Sequence[str] | str | None = None,
    *,
    label: str | None = None,
    order: Any = None,
    axes: Any = None,
) -> np.ndarray:
    """Small multiples: a panel for each group or patch, with the states against time.

    Args:
        solution: Of the model.
        model: With groups or patches.
        states: Those to draw; by default all.
        label: For this run, in the legend.
        order: The lines then have that order's colour, and dashes tell the states apart.
        axes: Those of an earlier call, to lay another run over it.

    Returns:
        The axes, by row and column. They share their scales.
    """
    if not model.groups:
        raise ValueError("by_group needs a model with groups or patches.")
    vectors = _vectors(model, solution)
    require_known(
        "state", names := [states] if isinstance(states, str) else states or vectors, vectors
    )
    if axes is None:
        import matplotlib.pyplot as plt

        rows, columns = group_grid(len(model.groups))
        keywords: dict[str, Any] = {
            "figsize": (1.6 + 1.9 * columns, 0.7 + 1.5 * rows),
            "layout": "constrained",
        }
        _, axes = plt.subplots(rows, columns, sharex=True, sharey=True, squeeze=False, **keywords)
    axes = np.atleast_2d(axes)
    for place, (group, ax) in enumerate(zip(model.groups, axes.flat, strict=False)):
        for i, name in enumerate(names):
            style = line_style(i)
            if order is not None:
                style = order_style(ax, order) | {"linestyle": DASHES[i % len(DASHES)]}
            text = typeset(f"{name}, {label}" if label else name)
            ax.plot(solution.ts, vectors[name][:, place], label=text, linewidth=1.2, **style)
        tidy(ax).set_title(as_label(group), fontsize=10)
        if place + axes.shape[1] >= len(model.groups):
            ax.set_xlabel("time")
            ax.tick_params(labelbottom=True)
    for ax in axes.flat[len(model.groups) :]:
        ax.set_visible(False)
    for ax in axes[:, 0]:
        ax.set_ylabel(typeset(next(iter(names)) if len(names) == 1 else "size"))
    legend(axes[0, min(len(model.groups), axes.shape[1]) - 1])
    return axes


def _field(solution: "Solution", model: "Model", state: str | None) -> tuple[str, np.ndarray]:
    if not model.positions:
        raise ValueError("This figure needs a model on a line or a rectangle.")
    fields = _vectors(model, solution)
    require_known("state", [state := state or next(iter(fields))], fields)
    return state, fields[state]


def _coloured(ax: Axes, across: Any, up: Any, values: np.ndarray, name: str) -> None:
    cells = ax.pcolormesh(across, up, values.T, shading="nearest", rasterized=True)
    # As an inset, the bar stays as tall as a map whose aspect is fixed.
    ax.figure.colorbar(cells, cax=ax.inset_axes((1.04, 0, 0.04, 1)), label=typeset(name))


def space_time(
    solution: "Solution", model: "Model", state: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """One state of a model on a line, as a colour over time and position.

    Args:
        solution: Of the model.
        model: On a line.
        state: By default the first.
        ax: Where to draw it.

    Returns:
        The axes.

    Raises:
        ValueError: If the model is not on a line.
    """
    state, values = _field(solution, model, state)
    if values.ndim > 2:
        raise ValueError("space_time draws a line. For a rectangle, use snapshot.")
    _coloured(ax := new_axes(ax), np.asarray(solution.ts), model.positions["x"], values, state)
    ax.set(xlabel="time", ylabel="position")
    return ax


def snapshot(
    solution: "Solution",
    model: "Model",
    state: str | None = None,
    time: float | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """One state at one time: a map of a rectangle, or a curve along a line.

    Args:
        solution: Of the model.
        model: On a line or a rectangle.
        state: By default the first.
        time: The nearest of the solution's is drawn; by default the last.
        ax: Where to draw it.

    Returns:
        The axes.

    Raises:
        ValueError: If the model has no cells.
    """
    (state, values), ts, ax = _field(solution, model, state), np.asarray(solution.ts), new_axes(ax)
    row = -1 if time is None else int(np.argmin(np.abs(ts - time)))
    if values.ndim == 2:
        style = line_style(len(ax.lines))
        ax.plot(model.positions["x"], values[row], label=f"time {ts[row]:g}", **style)
        ax.set(xlabel="position", ylabel=typeset(state))
        return legend(ax)
    _coloured(ax, model.positions["x"], model.positions["y"], values[row], state)
    ax.set(xlabel="position $x$", ylabel="position $y$", aspect="equal")
    ax.set_title(f"time {ts[row]:g}", fontsize=10)
    return ax


def dispersion(analysis: "Turing", *, ax: Axes | None = None) -> Axes:
    """The growth of each wave, with the unstable bands shaded and the waves that fit marked.

    Args:
        analysis: From `fj.turing`.
        ax: Where to draw it.

    Returns:
        The axes.
    """
    ax, curve, modes = new_axes(ax), analysis.dispersion(), analysis.modes
    ks = curve["wavenumber"].values
    for low, high in analysis.bands:
        ax.axvspan(low, min(high, ks[-1]), color=ORANGE, alpha=0.12, lw=0, label="unstable band")
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(ks, curve["growth"], color=BLUE, label=typeset(f"q = {curve.attrs['order']:g}"))
    if modes.sizes["wavenumber"]:
        ax.plot(
            modes["wavenumber"], modes["growth"], "o", ms=4, color=ORANGE, label="waves that fit"
        )
    ax.set(xlabel="wavenumber", ylabel="rate of growth", xlim=ks[[0, -1]])
    return legend(ax)
