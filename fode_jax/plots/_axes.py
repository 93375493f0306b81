"""What all figures share."""

from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes

from .._support.style import tidy as _tidy

if TYPE_CHECKING:
    pass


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
