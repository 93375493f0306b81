"""Figures of which inputs matter."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from .._support.names import as_label as _label
from .._support.names import plain_name as _plain_name
from .._support.style import BLUE as _BLUE
from .._support.style import GREY as _GREY
from .._support.style import ORANGE as _ORANGE
from .._support.style import line_style as _line_style
from ._axes import _axes, _legend

if TYPE_CHECKING:
    import xarray as xr

    from .._analysis.identifiability import Identifiability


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
