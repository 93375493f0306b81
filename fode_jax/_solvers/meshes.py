"""One mesh for several similar problems."""

import functools
from collections.abc import Sequence

import numpy as np


def merge_edges(problems: Sequence[Sequence[np.ndarray]], share: float) -> np.ndarray:
    """Steps that are everywhere short enough for `share` of the problems, in all their parts."""
    rows = [row for parts in problems for row in parts]
    union = np.unique(np.concatenate(rows))

    def density(row: np.ndarray) -> np.ndarray:
        return 1 / np.diff(row)[np.searchsorted(row, union[:-1], side="right") - 1]

    wanted = np.quantile([np.max(list(map(density, p)), axis=0) for p in problems], share, axis=0)
    steps = np.r_[0, np.cumsum(wanted * np.diff(union))]
    # Edges that all meshes share include the breaks, and must stay exactly.
    anchors = functools.reduce(np.intersect1d, rows)
    merged = []
    for start, end in zip(anchors[:-1], anchors[1:], strict=True):
        first, last = np.interp([start, end], union, steps)
        levels = np.linspace(first, last, max(int(np.ceil(last - first - 0.2)), 1) + 1)
        merged += [start, *np.interp(levels[1:-1], steps, union)]
    return np.r_[merged, 1.0]
