"""Define `Scenarios`: what each scenario leads to, and how much it averts."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..._support.intervals import tails
from ..._support.names import require_known
from ..cost_effectiveness import cost_effectiveness
from ..ensemble import Calendar
from ..figures import Panel, curves_table, draw

BASELINE = "baseline"
_CHANCES = ("above", "below")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """The outcomes of the baseline and of each scenario: `found["earlier"]["cases"]["averted"]`.

    Attributes:
        draws: A row for each draw, and a column for each scenario, series and measure. What is
            averted is the baseline's value less the scenario's, in the same draw.
        level: The probability within each interval.
    """

    draws: pd.DataFrame
    level: float
    _panels: Sequence[Panel]
    _marks: Mapping[tuple[str, str], float]
    _calendar: Calendar

    def __repr__(self) -> str:
        return f"Scenarios({', '.join(self.names)}; {len(self.draws)} draws)"

    @property
    def names(self) -> list[str]:
        """The baseline, and then the scenarios."""
        return list(self.draws.columns.unique("scenario"))

    @property
    def table(self) -> pd.DataFrame:
        """The mean, median and interval of each measure. A chance has only its mean."""
        values = self.draws.to_numpy(float)
        with np.errstate(invalid="ignore"):
            band = np.quantile(values, tails(self.level), axis=0)
        band[:, self.draws.columns.isin(_CHANCES, "measure")] = np.nan
        columns = {"mean": values.mean(axis=0), "median": band[1]}
        return pd.DataFrame(columns | {"lower": band[0], "upper": band[2]}, self.draws.columns)

    def to_dict(self) -> dict[str, dict[str, dict[str, Any]]]:
        """The table as nested dicts.

        Returns:
            The figures by scenario, series and measure. With a calendar, peaks have dates too.
        """
        found: dict[str, dict[str, dict[str, Any]]] = {}
        for (scenario, series, measure), row in self.table.to_dict("index").items():
            own = found.setdefault(scenario, {}).setdefault(series, {})
            own[measure] = row
            if measure in _CHANCES:
                own[measure] = {"level": self._marks[series, measure], "chance": row["mean"]}
            if measure == "peak_time" and self._calendar.start is not None:
                own["peak_date"] = {key: self._calendar.text(time) for key, time in row.items()}
        return found

    def __getitem__(self, scenario: str) -> dict[str, dict[str, Any]]:
        return self.to_dict()[scenario]

    @property
    def count_intervals(self) -> dict[str, float]:
        """For each count, the length of time whose events make one value, such as its peak."""
        return {panel.name: panel.interval for panel in self._panels if panel.interval}

    @property
    def curves(self) -> pd.DataFrame:
        """The median and the interval of each series over time, under each scenario."""
        return curves_table(self._panels, "scenario", self._calendar)

    def plot(self, series: Sequence[str] | None = None) -> Figure:
        """Draw the baseline, the scenarios and any data.

        Args:
            series: The names to draw. By default, the measured series come first.

        Returns:
            The figure.
        """
        panels = {panel.name: panel for panel in self._panels}
        series = [series] if isinstance(series, str) else series
        require_known("series", series or (), panels)
        marked = {name for name, _ in self._marks}
        asked = [x.name for x in self._panels if x.data or x.interval or x.name in marked]
        shown = [
            panels[name]._replace(marks=[x for (own, _), x in self._marks.items() if own == name])
            for name in series or asked or panels
        ]
        return draw(shown, self._calendar, self.level if len(self.draws) > 1 else None)

    def cost_effectiveness(self, cost: str | Mapping[str, float], harm: str) -> pd.DataFrame:
        """Rank the scenarios by their mean cost, and by the mean of the harm that they avert.

        Args:
            cost: The name of a count or an outcome, or each scenario's cost as a number.
            harm: The name of a count or an outcome.

        Returns:
            The table of `fj.cost_effectiveness`.

        Raises:
            ValueError: If a name is unknown.
        """
        means = self.table["mean"]
        effects = means[means.index.isin(["averted"], "measure")].droplevel("measure").unstack()
        named = [harm, cost] if isinstance(cost, str) else [harm]
        require_known("count or outcome", named, effects.columns)
        if isinstance(cost, str):
            own = means[means.index.isin(["total", "value"], "measure")]
            costs = own.droplevel("measure").unstack()[cost].to_dict()
        else:
            require_known("scenario", cost, self.names)
            costs = {BASELINE: 0.0, **cost}
        if missing := [name for name in self.names if name not in costs]:
            raise ValueError(f"The scenario {missing[0]!r} has no cost. Give one for each.")
        return cost_effectiveness({name: (costs[name], effects[harm][name]) for name in self.names})
