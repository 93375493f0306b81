"""Draw the runs of a model with groups or space, for `fode simulate`."""

import dataclasses
from collections.abc import Mapping
from typing import Any


def of_structure(model: Any, runs: Mapping[tuple[str, str], tuple[Any, Any]]) -> dict[str, Any]:
    """`runs` has each one's order and solution, by the name of its derivative and its order."""
    from fode_jax import plots
    from fode_jax._support.style import grid
    from fode_jax.plots._structure import group_grid

    labelled = {
        name if name == "ordinary" else f"{name.replace('_', '-').title()}, q = {text}": (
            q,
            dataclasses.replace(sol, ys=sol.ys[:, : len(model.states)]),
        )
        for (name, text), (q, sol) in runs.items()
    }
    first = next(iter(labelled.values()))[1]
    states = [state for state, x in model.by_state(first.ys).items() if x.ndim > 1]
    figures = {}
    for state in states if model.groups else ():
        shape = group_grid(len(model.groups))
        figure, axes = grid(*shape, width=2.4, height=1.7, sharex=True, sharey=True)
        for label, (q, sol) in labelled.items():
            plots.by_group(sol, model, state, label=label, order=q, axes=axes)
        figures[f"{state}_by_group"] = figure
    if model.positions:
        is_line = len(model.positions) == 1
        figure, rows = grid(len(labelled), len(states), width=3.8, height=3)
        for (label, (_, sol)), row in zip(labelled.items(), rows, strict=True):
            for state, ax in zip(states, row, strict=True):
                (plots.space_time if is_line else plots.snapshot)(sol, model, state, ax=ax)
                ax.set_title(", ".join(filter(None, [label, ax.get_title()])), fontsize=10)
        figures["space_time" if is_line else "snapshot"] = figure
    return figures
