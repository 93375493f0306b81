"""Draw maps of a plane: regions of stability, basins of attraction, and R0."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb

from .._support.style import BLUE, GREY
from .._support.typeset import typeset
from ._axes import equilibrium_colour, equilibrium_place, input_label, legend, new_axes

if TYPE_CHECKING:
    import xarray as xr

_HATCHES = ("", "//", "\\\\", "..", "xx", "--", "||")
_BLANKS = {"none stable": "0.94", "undecided": "0.94", "failed": "0.45"}


def _regions(
    ax: Axes, grid: "xr.DataArray", codes: np.ndarray, labels: Sequence[str], titles: Sequence[str]
) -> Axes:
    """Regions told apart by hatching as well as colour."""
    states = [str(dim).removesuffix("_0") for dim in grid.dims]
    x, y = (grid[dim].values for dim in grid.dims[-2:])
    colours: list[Any] = ["white"] * len(labels)
    for i in np.unique(codes).tolist():
        if labels[i] in _BLANKS:
            colours[i], hatch = _BLANKS[labels[i]], ""
        else:
            colours[i] = 0.5 + 0.5 * np.array(to_rgb(equilibrium_colour(ax, labels[i])))
            hatch = _HATCHES[equilibrium_place(ax, labels[i]) % len(_HATCHES)]
        if hatch and min(codes.shape) > 1:
            hatched = ax.contourf(x, y, i == codes.T, [0.5, 1.5], colors="none", hatches=[hatch])
            hatched.set(edgecolor="white", linewidth=0)
        key = {"facecolor": colours[i], "edgecolor": "white", "hatch": hatch, "linewidth": 0}
        ax.fill([], [], label=typeset(titles[i]), **key)
    limits: dict[str, Any] = {"vmin": -0.5, "vmax": len(labels) - 0.5}
    ax.pcolormesh(x, y, codes.T, cmap=ListedColormap(colours), rasterized=True, zorder=0, **limits)
    ax.set(xlabel=input_label(str(grid.dims[-2]), states))
    ax.set(ylabel=input_label(str(grid.dims[-1]), states))
    return legend(ax)


def stability_map(stable: "xr.DataArray", *, ax: Axes | None = None) -> Axes:
    """Draw which equilibria are stable, over two parameters or a parameter and the order.

    Args:
        stable: From `fj.stability_map`.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    sets, codes = np.unique(stable.values.reshape(len(stable), -1).T, axis=0, return_inverse=True)
    labels, titles = (
        [" and ".join(names.values[own]) or "none stable" for own in sets]
        for names in (stable["equilibrium"], stable.coords.get("title", stable["equilibrium"]))
    )
    return _regions(new_axes(ax), stable, codes.reshape(stable.shape[1:]), labels, titles)


def basins(found: "xr.Dataset", *, ax: Axes | None = None) -> Axes:
    """Draw the basins of attraction over a grid of one or two starts.

    Args:
        found: From `fj.basins`.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    basin, ax = found["basin"], new_axes(ax)
    if basin.ndim == 1:
        basin = basin.expand_dims({"": [0, 1]}, axis=1)
        ax.set(yticks=[], ylim=(0, 1))
    if basin.ndim != 2:
        raise ValueError("Basins can be drawn over one or two states. Select the others with .sel.")
    labels = [*found["attractor"].values, "failed", "undecided"]
    titles = [
        *(f"to {name}" for name in found.get("title", found["attractor"]).values),
        *labels[-2:],
    ]
    return _regions(ax, basin, basin.values % len(labels), labels, titles)


def reproduction_map(found: "xr.DataArray", *, ax: Axes | None = None) -> Axes:
    """Draw R0 along one parameter or over two, with a line where it is 1.

    Args:
        found: From `fj.reproduction_map`.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax, axes = new_axes(ax), [found[dim].values for dim in found.dims]
    labels = [input_label(str(dim)) for dim in found.dims]
    if found.ndim == 1:
        ax.plot(*axes, found.values, color=BLUE)
        ax.axhline(1, color=GREY, ls="--", lw=1)
        ax.set(xlabel=labels[0], ylabel=typeset("R0"))
        return ax
    if found.ndim != 2:
        raise ValueError("R0 can be drawn over one or two parameters. Select the others with .sel.")
    filled = ax.contourf(*axes, found.values.T, 12, cmap="YlOrBr")
    bar = ax.figure.colorbar(filled, ax=ax, label=typeset("R0"))
    if found.min() < 1 < found.max():
        threshold = ax.contour(*axes, found.values.T, [1], colors="black", linewidths=1.8)
        ax.clabel(threshold, fmt={1: typeset("R0 = 1")})
        bar.add_lines(threshold)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax
