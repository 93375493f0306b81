"""The chance of each answer on memory, for a planned design and a true order."""

import math
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd
from scipy import stats

from .._study.setup import Setup
from .._study.variants import nests_ordinary

ANSWERS = ("yes", "unclear", "no")
_CONFIDENCE = 0.9


def require_orders(orders: Sequence[float], experiments: int, setup: Setup, source: Setup) -> None:
    if experiments < 1:
        raise ValueError("The chances of the answers need at least 1 experiment.")
    if not nests_ordinary(setup) or not nests_ordinary(source):
        raise ValueError("The chances of the answers need a study whose order is fitted.")
    for name in source.free_orders:
        low, high = source.free[name].bounds({})
        if outside := [q for q in orders if not (low < q < high or q == 1)]:
            raise ValueError(
                f"q = {outside[0]:g} is not inside the prior of {name}, which runs from {low:g} to "
                f"{high:g}. Choose another, or widen the prior."
            )


def chances(answers: Mapping[float, Sequence[str]]) -> pd.DataFrame:
    """A row for each true order: the share of each answer, and Wilson intervals for yes and no."""
    rows = {}
    for q, own in answers.items():
        rows[q] = {answer: own.count(answer) / len(own) for answer in ANSWERS}
        for answer in ("yes", "no"):
            test = stats.binomtest(own.count(answer), len(own))
            low, high = test.proportion_ci(_CONFIDENCE, "wilson")
            rows[q] |= {f"{answer}_low": low, f"{answer}_high": high}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("q")


def sentences(table: pd.DataFrame, experiments: int) -> Iterator[str]:
    for q, row in table.iterrows():
        yes, no = (
            f"{row[x]:.0%} ({math.floor(100 * row[f'{x}_low'])}% to "
            f"{math.ceil(100 * row[f'{x}_high'])}%)"
            for x in ("yes", "no")
        )
        yield (
            f'If q is {q:g}, the chance of a "yes" is {yes}, and of a "no" {no}. '
            f"Those are 90% intervals from {experiments} simulated experiments."
        )
