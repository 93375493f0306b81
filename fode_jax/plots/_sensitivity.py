"""Draw the results of sensitivity and identifiability analyses."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from .._support.style import BLUE, GREY, ORANGE, line_style
from .._support.typeset import typeset
from ._axes import input_label, legend, new_axes

if TYPE_CHECKING:
    import xarray as xr

    from .._analysis.sensitivity.identifiability import Identifiability

_INDICES = {
    "sobol": {"ST": "total", "S1": "first order"},
    "morris": {"mu_star": "mean absolute effect", "sigma": "sd of the effect"},
    "derivative": {"ST_bound": "bound on the total index"},
}


def elasticities(
    found: "xr.Dataset", output: str, *, most: int = 6, ax: Axes | None = None
) -> Axes:
    """Draw the elasticities of one output over time.

    Args:
        found: From `fj.sensitivity`.
        output: Its name.
        most: So many of the most influential inputs are drawn.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax, values = new_axes(ax), found["elasticity"].sel(output=output)
    strongest = np.argsort(-abs(values).fillna(0).mean("time").values)[:most]
    for i, k in enumerate(strongest):
        name = input_label(values["input"].values[k], list(found["output"].values))
        ax.plot(values["time"], values[:, k], label=name, **line_style(i))
    ax.axhline(0, color=GREY, lw=0.5)
    ax.set(xlabel="time", ylabel=typeset(f"elasticity of {output}"))
    return legend(ax)


def _signed_bars(
    ax: Axes, values: "xr.DataArray", labels: list[str], errors: object = None
) -> None:
    rows, colours = np.arange(len(values)), np.where(values > 0, ORANGE, BLUE)
    bars = ax.barh(rows, values, 0.7, color=colours, xerr=errors)
    if errors is None:
        ax.bar_label(
            bars, [f"{x:+.3g}".replace("-", "−") for x in values.values], padding=3, size=8
        )
    ax.axvline(0, color="black", lw=0.6)
    ax.set_yticks(rows, labels)
    ax.use_sticky_edges = False
    ax.margins(x=0.16, y=0.02)


def elasticity_bars(found: "xr.Dataset", *, ax: Axes | None = None) -> Axes:
    """Draw the sensitivity indices of R0 that are not zero, with the strongest on top.

    Args:
        found: From `fj.reproduction_sensitivity`.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax, values = new_axes(ax), found["elasticity"]
    values = values.sortby(abs(values))
    values = values[values != 0]
    _signed_bars(ax, values, [input_label(name) for name in values["input"].values])
    ax.set(xlabel=typeset("sensitivity index of R0"))
    return ax


def indices(
    found: "xr.Dataset",
    output: str,
    summary: str = "final",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw global sensitivity indices.

    Args:
        found: From `fj.global_sensitivity` or `fj.reproduction_indices`.
        output: The name of a state, or "R0".
        summary: For a state: "final", "peak", "minimum" or "mean".
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax, own, subject, states = new_axes(ax), found, output, []
    if "output" in found.dims:
        states = list(found["output"].values)
        own, subject = found.sel(output=output, summary=summary), f"the {summary} {output}"
    if found.attrs["method"] == "prcc":
        own = own.sortby(abs(own["prcc"]))
        errors = np.abs([own[key] - own["prcc"] for key in ("prcc_low", "prcc_high")])
        _signed_bars(ax, own["prcc"], [input_label(x, states) for x in own["input"].values], errors)
        ax.set(xlim=(-1.05, 1.05), xlabel=typeset(f"partial rank correlation with {subject}"))
        return ax
    shown = _INDICES[found.attrs["method"]]
    own = own.sortby(next(iter(shown)))
    rows = np.arange(own.sizes["input"])
    for i, (key, label) in enumerate(shown.items()):
        style: dict[str, Any] = {"label": label, "color": (BLUE, ORANGE)[i], "hatch": "//" * i}
        offset = 0.38 * ((len(shown) - 1) / 2 - i)
        ax.barh(rows + offset, own[key], 0.36, xerr=own.get(f"{key}_conf"), **style)
    ax.set_yticks(rows, [input_label(name, states) for name in own["input"].values])
    ax.set(xlabel=typeset(f"sensitivity of {subject}"))
    return legend(ax)


def correlations(found: "Identifiability", *, ax: Axes | None = None) -> Axes:
    """Draw how the estimates of the inputs would trade off against each other.

    Args:
        found: From `fj.identifiability`.
        ax: Where to draw it. By default, on new axes.

    Returns:
        The axes.
    """
    ax, names = new_axes(ax), [input_label(name, found.states) for name in found.correlations]
    image = ax.imshow(found.correlations, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right")
    ax.set_yticks(range(len(names)), names)
    ax.figure.colorbar(image, ax=ax, label="correlation of the estimates")
    return ax
