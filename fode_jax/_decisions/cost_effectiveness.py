"""Rank strategies by incremental cost-effectiveness (Drummond et al. 2015, chapter 4)."""

import math
from collections.abc import Mapping

import pandas as pd


def cost_effectiveness(strategies: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """Rank strategies by what each further unit of effect costs.

    Args:
        strategies: (cost, effect) for each, by its name. More effect is better.

    Returns:
        A row for each strategy, from the cheapest on. Its `status` is "dominated" if another costs
        no more and does no less, and "extendedly dominated" if a mixture of two others does. The
        rest are "efficient", and their `icer` is the further cost for each further unit of effect,
        over the efficient strategy before. Of two equal strategies the first is kept.

    Examples:
        >>> fj.cost_effectiveness({"none": (0, 0), "masks": (100, 20)}).loc["masks", "icer"].item()
        5.0
    """
    for name, pair in strategies.items():
        if len(pair) != 2 or not all(map(math.isfinite, pair)):
            raise ValueError(f"The strategy {name!r} needs a finite cost and effect, not {pair}.")
    names = sorted(strategies, key=lambda name: (strategies[name][0], -strategies[name][1]))

    def ratio(cheaper: str, dearer: str) -> float:
        (cost, effect), (more_cost, more_effect) = strategies[cheaper], strategies[dearer]
        return (more_cost - cost) / (more_effect - effect)

    status, frontier = dict.fromkeys(names, "efficient"), names[:1]
    for name in names[1:]:
        if strategies[name][1] <= strategies[frontier[-1]][1]:
            status[name] = "dominated"
            continue
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], name):
            status[frontier.pop()] = "extendedly dominated"
        frontier.append(name)
    ratios = dict(zip(frontier[1:], map(ratio, frontier, frontier[1:]), strict=True))
    rows = [(name, *strategies[name], status[name], ratios.get(name, math.nan)) for name in names]
    columns = ["strategy", "cost", "effect", "status", "icer"]
    return pd.DataFrame(rows, columns=columns).set_index("strategy")
