"""Maps of a plane."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch

from .._support.names import as_label as _label
from .._support.style import COLOURS as _COLOURS
from ._axes import _axes, _legend

if TYPE_CHECKING:
    import xarray as xr


def _regions(
    ax: Axes, grid: "xr.DataArray", codes: np.ndarray, names: Sequence[str], blank: Sequence[str]
) -> Axes:
    """Regions told apart by hatching as well as colour."""
    x, y = (grid[dim].values for dim in grid.dims[-2:])
    hatches = ["", "//", "\\\\", "..", "xx", "--", "||"]
    handles = []
    colours = [
        to_rgba("0.92") if name in blank else to_rgba(_COLOURS[i % len(_COLOURS)], 0.6)
        for i, name in enumerate(names)
    ]
    ax.pcolormesh(
        x,
        y,
        codes.T,
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=len(names) - 0.5,
        rasterized=True,
    )
    for i in np.unique(codes):
        hatch = "" if names[i] in blank else hatches[i % len(hatches)]
        if hatch and min(codes.shape) > 1:
            ax.contourf(x, y, i == codes.T, [0.5, 1.5], colors="none", hatches=[hatch])
        handles.append(Patch(facecolor=colours[i], hatch=hatch, label=_label(names[i])))
    ax.set(xlabel=_label(grid.dims[-2]), ylabel=_label(grid.dims[-1]))
    return _legend(ax, handles)


def stability_map(stable: "xr.DataArray", *, ax: Axes | None = None) -> Axes:
    """Which equilibria are stable, over a parameter and the order."""
    kinds = stable["equilibrium"].values
    texts = np.array(
        [
            [" and ".join(kinds[cell]) or "none stable" for cell in row]
            for row in np.moveaxis(stable.values, 0, -1)
        ]
    )
    names, codes = np.unique(texts, return_inverse=True)
    return _regions(_axes(ax), stable, codes.reshape(texts.shape), list(names), ["none stable"])


def basins(found: "xr.Dataset", *, ax: Axes | None = None) -> Axes:
    """The basins of attraction over a grid of two starts."""
    if found["basin"].ndim != 2:
        raise ValueError(
            "Basins can be drawn over exactly two states. Select the others with .sel."
        )
    names = [*(f"to {name}" for name in found["attractor"].values), "failed", "undecided"]
    return _regions(
        _axes(ax), found["basin"], found["basin"].values % len(names), names, ["undecided"]
    )
