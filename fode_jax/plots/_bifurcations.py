"""Draw equilibria, their eigenvalues and their bifurcations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from .._analysis.equilibria.equilibrium import numbered, titled
from .._analysis.equilibria.stability import margins
from .._support.style import GREY
from .._support.typeset import typeset
from ._axes import equilibrium_colour, input_label, legend, new_axes

if TYPE_CHECKING:
    import xarray as xr

    from .._analysis.bifurcations.continuation import Branch, Continuation
    from .._analysis.bifurcations.curves import BifurcationCurve
    from .._analysis.equilibria.equilibrium import Equilibrium
    from .._derivatives import Derivative

_MARKERS = "osD^vPX"
_BIFURCATION_MARKERS = {"hopf": "o", "transcritical": "s", "pitchfork": "D", "fold": "^"}
_BIFURCATION_DASHES = {"hopf": "-", "transcritical": "--", "pitchfork": "-.", "fold": ":"}


def eigenvalues(
    equilibria: Sequence["Equilibrium"], derivative: "Derivative", *, ax: Axes | None = None
) -> Axes:
    """Draw eigenvalues against the region where they are unstable: Matignon's sector, for Caputo.

    Args:
        equilibria: From `fj.equilibria`.
        derivative: It sets the region. Unequal orders have none, so none is drawn.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax = new_axes(ax)
    values = np.concatenate([[0], *(e.eigenvalues for e in equilibria)])
    reach = 1.15 * np.nanmax(np.abs([values.real, values.imag])) or 1
    if np.size(derivative.q) == 1:
        axis = np.linspace(-reach, reach, 400)
        inside = margins(axis[None] + 1j * axis[:, None], derivative)
        ax.contourf(axis, axis, inside, [-2, 0], colors=[GREY], alpha=0.18)
        label = typeset(f"unstable at q = {np.ravel(derivative.q)[0]:g}")
        ax.fill([], [], color=GREY, alpha=0.18, lw=0, label=label)
    for draw in (ax.axhline, ax.axvline):
        draw(0, color=GREY, lw=0.5)
    for i, e in enumerate(equilibria):
        style: dict[str, Any] = {
            "marker": _MARKERS[i % len(_MARKERS)],
            "color": equilibrium_colour(ax, e.label),
            "mfc": "none",
        }
        label = typeset(
            f"{titled(e.model.equilibrium_names, e.label)}: q* = {e.critical_order:.3g}"
        )
        ax.plot(e.eigenvalues.real, e.eigenvalues.imag, ls="", mew=1.4, label=label, **style)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="real part", ylabel="imaginary part")
    return legend(ax)


def _stable_stretches(branch: "Branch") -> list[np.ndarray]:
    """The indices of each stable stretch. One ends where the branch turns back, too."""
    changes = np.diff(branch.stable.astype(int)) != 0
    slopes = np.sign(np.diff(branch.values))
    changes[1:] |= slopes[1:] * slopes[:-1] < 0
    pieces = np.split(np.arange(len(branch.values)), np.flatnonzero(changes) + 1)
    return [piece for piece in pieces if branch.stable[piece[0]] and len(piece) > 1]


def _number(branch: "Branch", own: np.ndarray, all_of_them: list[tuple["Branch", Any]]) -> int:
    """The place of a stable stretch among those of the same face that it coexists with."""
    place = 1
    for other, theirs in all_of_them:
        ours_x, theirs_x = branch.values[own], other.values[theirs]
        low, high = max(ours_x.min(), theirs_x.min()), min(ours_x.max(), theirs_x.max())
        if other.name == branch.name and low < high:
            mine = branch.ys[own[np.argmin(np.abs(ours_x - (low + high) / 2))]]
            rival = other.ys[theirs[np.argmin(np.abs(theirs_x - (low + high) / 2))]]
            place += (rival.min() < 0, *rival) < (mine.min() < 0, *mine)
    return place


def branches(continuation: "Continuation", state: str, *, ax: Axes | None = None) -> Axes:
    """Draw one state along each branch of equilibria: solid where stable, dotted where not.

    Args:
        continuation: From `fj.continuation`.
        state: The state to draw.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax, column = new_axes(ax), continuation.states.index(state)
    stretches = [(b, own) for b in continuation.branches for own in _stable_stretches(b)]
    for branch, own in stretches:
        label = numbered(branch.name, _number(branch, own, stretches))
        title = typeset(titled(continuation.equilibrium_names, label))
        colour = equilibrium_colour(ax, label)
        ax.plot(branch.values[own], branch.ys[own, column], color=colour, lw=2.4, label=title)
    for branch in continuation.branches:
        never_stable = all(branch.name != other.name for other, _ in stretches)
        title = typeset(titled(continuation.equilibrium_names, branch.name))
        style: dict[str, Any] = {"color": equilibrium_colour(ax, branch.name), "lw": 1.3}
        style |= {"label": title if never_stable else None, "zorder": 1.5}
        ax.plot(branch.values, branch.ys[:, column], ":", **style)
    ax.plot([], [], ":", color="black", label="dotted: unstable")
    for point in continuation.points:
        label = f"{point.direction} {point.kind}".strip().capitalize()
        marker = _BIFURCATION_MARKERS[point.kind]
        face = "black" if point.direction in ("backward", "subcritical") else "white"
        ax.plot(point.value, point.y[column], marker, color="black", mfc=face, label=label)
    ax.set(xlabel=input_label(continuation.parameter), ylabel=typeset(state))
    return legend(ax)


def bifurcation_curves(curves: Sequence["BifurcationCurve"], *, ax: Axes | None = None) -> Axes:
    """Draw curves in a plane of two parameters. They are faint where no stable state is at stake.

    Args:
        curves: From `fj.bifurcation_curves`.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax = new_axes(ax)
    for curve in curves:
        x, y = curve.values.T
        style: dict[str, Any] = {"ls": _BIFURCATION_DASHES[curve.kind]}
        style["marker"] = _BIFURCATION_MARKERS[curve.kind] if len(x) == 1 else ""
        ax.plot(x, y, color=to_rgba("black", 0.35), lw=0.8, **style)
        y = np.where(curve.changes_stability, y, np.nan)
        ax.plot(x, y, color="black", lw=1.6, label=curve.kind.capitalize(), **style)
        ax.set(xlabel=input_label(curve.parameters[0]), ylabel=input_label(curve.parameters[1]))
    return legend(ax)


def bifurcation_diagram(diagram: "xr.Dataset", state: str, *, ax: Axes | None = None) -> Axes:
    """Draw the long-run range of one state. It opens where the runs oscillate.

    Args:
        diagram: From `fj.bifurcation_diagram`.
        state: The state to draw.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax, (parameter,) = new_axes(ax), diagram["ok"].dims
    low, high = (diagram[name].sel(state=state).values for name in ("low", "high"))
    values = diagram[parameter].values
    ax.fill_between(values, low, high, color=GREY, alpha=0.25, lw=0.8, label="range of late runs")
    ax.set(xlabel=input_label(str(parameter)), ylabel=typeset(state))
    return legend(ax)


def successive_maxima(diagram: "xr.Dataset", state: str, *, ax: Axes | None = None) -> Axes:
    """Draw a dot for each late peak of one state.

    Args:
        diagram: From `fj.successive_maxima`.
        state: The state to draw.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax, (parameter,) = new_axes(ax), diagram["ok"].dims
    maxima = diagram["maxima"].sel(state=state).values
    values = np.repeat(diagram[parameter].values, maxima.shape[1])
    ax.plot(values, maxima.ravel(), ".", color="black", ms=2.5, mew=0, rasterized=True)
    ax.set(xlabel=input_label(str(parameter)), ylabel=typeset(f"maxima of {state}"))
    return ax
