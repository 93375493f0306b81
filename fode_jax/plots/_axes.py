"""Give all figures their axes and legends, and keep track of what each colour stands for."""

import itertools
import weakref
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support.names import plain_name
from .._support.style import DASHES, lettered, tidy, write_figure
from .._support.typeset import typeset

# Okabe and Ito's for orders, and Tol's muted ones for equilibria, so that neither means the other.
_OF_ORDERS = (
    "#000000",
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#777777",
)
_OF_EQUILIBRIA = (
    *("#332288", "#CC6677", "#44AA99", "#DDCC77", "#882255"),
    *("#88CCEE", "#999933", "#AA4499", "#117733"),
)
_USUAL_ORDERS = {1.0: 0, 0.9: 1, 0.8: 2, 0.7: 3}
_taken: weakref.WeakKeyDictionary[Any, dict[str, dict[Hashable, int]]] = weakref.WeakKeyDictionary()


def new_axes(ax: Axes | None, projection: str | None = None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        keywords = {"projection": projection}
        _, ax = plt.subplots(figsize=(6.4, 4), layout="constrained", subplot_kw=keywords)
    return tidy(ax)


def legend(ax: Axes) -> Axes:
    """Beside the axes, where it hides nothing. A label that repeats is listed once."""
    if by_label := {handle.get_label(): handle for handle in ax.get_legend_handles_labels()[0]}:
        beside = (1.15 if ax.name == "3d" else 1.01, 1)
        keywords: dict[str, Any] = {
            "frameon": False,
            "fontsize": 9,
            "loc": "upper left",
            "bbox_to_anchor": beside,
        }
        ax.legend(handles=list(by_label.values()), **keywords)
    return ax


def _place(ax: Axes, kind: str, key: Any, usual: Mapping[Any, int], count: int) -> int:
    """The same number for the same key throughout a figure; the usual one, if that is free."""
    taken = _taken.setdefault(ax.figure, {}).setdefault(kind, {})
    if key not in taken:
        wanted = [usual[key]] if key in usual else []
        choices = itertools.chain(wanted, range(len(usual), count), itertools.count(bool(usual)))
        taken[key] = next(place for place in choices if place not in taken.values())
    return taken[key]


def share_colours(figures: Iterable[Figure], new: Figure) -> None:
    """Let a new figure go on with the colours of the first of those before it."""
    if (first := next(iter(figures), None)) is not None:
        _taken[new] = _taken.setdefault(first, {})


def order_style(ax: Axes, order: Any) -> dict[str, Any]:
    """For one order, or one for each state."""
    orders = np.ravel(order).tolist()
    order = orders[0] if len(set(orders)) == 1 else tuple(orders)
    place = _place(ax, "order", order, _USUAL_ORDERS, len(_OF_ORDERS))
    return {"color": _OF_ORDERS[place % len(_OF_ORDERS)], "linestyle": DASHES[place % len(DASHES)]}


def equilibrium_place(ax: Axes, label: str) -> int:
    return _place(ax, "equilibrium", label, {}, 0)


def equilibrium_colour(ax: Axes, label: str) -> str:
    return _OF_EQUILIBRIA[equilibrium_place(ax, label) % len(_OF_EQUILIBRIA)]


def input_label(name: str, states: Collection[str] = ()) -> str:
    """A start is S₀, but that of R would pass for the reproduction number."""
    if name == "order":
        return typeset("order q")
    is_symbol = typeset(name).startswith("$") and name != "R_0"
    return typeset(name if is_symbol else plain_name(name, states))


def save(figure: Figure, path: Any, *, dpi: float = 300) -> None:
    """Write a figure for a journal: with a letter on each panel, and TrueType fonts in a PDF.

    Args:
        figure: The figure.
        path: The file, whose ending gives the format.
        dpi: Dots per inch.
    """
    write_figure(lettered(figure), path, dpi=dpi)
