"""Figures of equilibria and their bifurcations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from .._analysis.stability import margins as _margins
from .._support.names import as_label as _label
from .._support.style import COLOURS as _COLOURS
from .._support.style import GREY as _GREY
from ._axes import _axes, _legend

if TYPE_CHECKING:
    import xarray as xr

    from .._analysis.continuation import Continuation
    from .._analysis.equilibria import Equilibrium
    from .._derivatives import Derivative

_MARKERS = "osD^vPX"
_BIFURCATION_MARKERS = {"hopf": "o", "transcritical": "s", "fold": "^"}


def eigenvalues(
    equilibria: Sequence["Equilibrium"], derivative: "Derivative", *, ax: Axes | None = None
) -> Axes:
    """Eigenvalues against the region where they are unstable: Matignon's sector, for Caputo.

    Unequal orders have no such region, so none is drawn.
    """
    ax = _axes(ax)
    values = np.concatenate([[0], *(e.eigenvalues for e in equilibria)])
    reach = 1.15 * np.nanmax(np.abs([values.real, values.imag])) or 1
    if np.size(derivative.q) == 1:
        axis = np.linspace(-reach, reach, 400)
        margins = _margins(axis[None] + 1j * axis[:, None], derivative)
        ax.contourf(axis, axis, margins, [-2, 0], colors=[_GREY], alpha=0.18)
        ax.fill(
            [],
            [],
            color=_GREY,
            alpha=0.18,
            lw=0,
            label=f"unstable at q = {np.ravel(derivative.q)[0]:g}",
        )
    for draw in (ax.axhline, ax.axvline):
        draw(0, color=_GREY, lw=0.5)
    for i, e in enumerate(equilibria):
        style: dict[str, Any] = {
            "marker": _MARKERS[i % len(_MARKERS)],
            "color": _COLOURS[i % len(_COLOURS)],
            "mfc": "none",
        }
        label = _label(f"{e.name} (q* = {e.critical_order:.3g})")
        ax.plot(e.eigenvalues.real, e.eigenvalues.imag, ls="", mew=1.4, label=label, **style)
    ax.set(
        xlim=(-reach, reach),
        ylim=(-reach, reach),
        aspect="equal",
        xlabel="real part",
        ylabel="imaginary part",
    )
    return _legend(ax)


def branches(continuation: "Continuation", state: str, *, ax: Axes | None = None) -> Axes:
    """One state along each branch of equilibria: solid where stable, dotted where not."""
    ax, column = _axes(ax), continuation.states.index(state)
    names = list(dict.fromkeys(branch.name for branch in continuation.branches))
    labels = {name: _label(name) for name in names}
    for branch in continuation.branches:
        colour, sizes = _COLOURS[names.index(branch.name) % len(_COLOURS)], branch.ys[:, column]
        ax.plot(branch.values, sizes, ":", color=colour, lw=1.2)
        ax.plot(
            branch.values,
            np.where(branch.stable, sizes, np.nan),
            color=colour,
            lw=2.2,
            label=labels.pop(branch.name, None),
        )
    ax.plot([], [], ":", color="black", label="unstable")
    for kind, marker in _BIFURCATION_MARKERS.items():
        if points := [(p.value, p.y[column]) for p in continuation.points if p.kind == kind]:
            ax.plot(
                *np.transpose(points), marker, color="black", mfc="white", label=kind.capitalize()
            )
    ax.set(xlabel=_label(continuation.parameter), ylabel=_label(state))
    return _legend(ax)


def bifurcation_diagram(diagram: "xr.Dataset", state: str, *, ax: Axes | None = None) -> Axes:
    """The long-run range of one state; it opens where the runs oscillate."""
    ax, (parameter,) = _axes(ax), diagram["ok"].dims
    low, high = (diagram[name].sel(state=state).values for name in ("low", "high"))
    ax.fill_between(
        diagram[parameter].values,
        low,
        high,
        color=_GREY,
        alpha=0.25,
        lw=0.8,
        label="range of late runs",
    )
    ax.set(xlabel=_label(parameter), ylabel=_label(state))
    return _legend(ax)
