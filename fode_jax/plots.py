"""Figures. Each function draws on `ax`, or on new axes, and returns the axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch

from ._analysis.stability import margins as _margins
from ._support.names import as_label as _label
from ._support.names import plain_name as _plain_name
from ._support.style import BLUE as _BLUE
from ._support.style import COLOURS as _COLOURS
from ._support.style import GREY as _GREY
from ._support.style import ORANGE as _ORANGE
from ._support.style import line_style as _line_style
from ._support.style import tidy as _tidy

if TYPE_CHECKING:
    import xarray as xr

    from ._analysis.continuation import Continuation
    from ._analysis.equilibria import Equilibrium
    from ._analysis.identifiability import Identifiability
    from ._derivatives import Derivative
    from ._solvers.solution import Solution

__all__ = [
    "basins",
    "bifurcation_diagram",
    "branches",
    "correlations",
    "eigenvalues",
    "elasticities",
    "indices",
    "phase_portrait",
    "stability_map",
    "time_series",
]

_MARKERS = "osD^vPX"
_BIFURCATION_MARKERS = {"hopf": "o", "transcritical": "s", "fold": "^"}


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    return _tidy(ax)


def _legend(ax: Axes, handles: Any = None) -> Axes:
    """Beside the axes, where it hides nothing."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if handles:
        ax.legend(
            handles=handles, frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1.01, 1)
        )
    return ax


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


def elasticities(
    found: "xr.Dataset", output: str, *, most: int = 6, ax: Axes | None = None
) -> Axes:
    """The elasticity of one output over time, to the `most` influential inputs."""
    ax, values = _axes(ax), found["elasticity"].sel(output=output)
    strongest = np.argsort(-abs(values).fillna(0).mean("time").values)[:most]
    for i, k in enumerate(strongest):
        name = _plain_name(values["input"].values[k], list(found["output"].values))
        ax.plot(values["time"], values[:, k], label=_label(name), **_line_style(i))
    ax.axhline(0, color=_GREY, lw=0.5)
    ax.set(xlabel="time", ylabel=_label(f"elasticity of {output}"))
    return _legend(ax)


def indices(
    found: "xr.Dataset", output: str, summary: str = "final", *, ax: Axes | None = None
) -> Axes:
    """The global sensitivity indices of one summary of one state."""
    ax, own = _axes(ax), found.sel(output=output, summary=summary)
    shown = {
        "sobol": {"ST": "total", "S1": "first order"},
        "morris": {"mu_star": "mean absolute effect", "sigma": "sd of the effect"},
        "derivative": {"ST_bound": "bound on the total index"},
    }[found.attrs["method"]]
    own = own.sortby(next(iter(shown)))
    rows = np.arange(own.sizes["input"])
    for i, (key, label) in enumerate(shown.items()):
        offset = 0.38 * ((len(shown) - 1) / 2 - i)
        ax.barh(
            rows + offset,
            own[key],
            0.36,
            xerr=own.get(f"{key}_conf"),
            label=label,
            color=(_BLUE, _ORANGE)[i],
            hatch="//" * i,
        )
    states = list(found["output"].values)
    ax.set_yticks(rows, [_label(_plain_name(name, states)) for name in own["input"].values])
    ax.set(xlabel=_label(f"sensitivity of the {summary} {output}"))
    return _legend(ax)


def correlations(found: "Identifiability", *, ax: Axes | None = None) -> Axes:
    """How the estimates of the inputs would trade off against each other."""
    ax, names = _axes(ax), [_label(_plain_name(name, found.states)) for name in found.correlations]
    image = ax.imshow(found.correlations, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right")
    ax.set_yticks(range(len(names)), names)
    ax.figure.colorbar(image, ax=ax, label="correlation of the estimates")
    return ax
