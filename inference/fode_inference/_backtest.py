"""Refit a study up to each of several dates, and score its forecasts of what came next."""

import dataclasses
import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fode_jax._batches.cluster import run_tasks
from fode_jax._support.folders import Contents, require_writable, staged
from fode_jax._support.names import derivative_named, require_known
from fode_jax._support.output import write_frame
from fode_jax._support.progress import reporting

from ._forecasts import tables
from ._forecasts.baseline import baseline
from ._forecasts.refits import Forecast, Refitter, Task, rows_ahead
from ._reporting import backtest_chart
from ._reporting.pages import write_backtest
from ._study.preparation.prepare import prepare
from ._study.schema.sections import StudyLike, as_study
from ._study.setup import Setup
from ._study.variants import under_derivative
from ._tables.table import clock_of

CONTENTS = Contents(
    ("hub", "backtest.png", "backtest.pdf", "forecasts.csv", "backtest.html", "scores.csv")
)
_FEWEST_TIMES = 5
_BASELINE_DRAWS = 4000
# The usual horizon: two weeks of daily rows, and otherwise so many rows.
_DAYS, _ROWS = 14, 4


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest:
    """`forecasts` has a row for each model, date and value ahead, with its scores and quantiles."""

    forecasts: pd.DataFrame = dataclasses.field(repr=False)
    verdicts: list[str]
    warnings: list[str]
    _setup: Setup = dataclasses.field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """The mean scores of each column under each model. Lower WIS and CRPS are better."""
        return tables.means(self.forecasts)

    @property
    def by_horizon(self) -> pd.DataFrame:
        """The same for each horizon, which counts a column's usual intervals."""
        return tables.means(self.forecasts, "horizon")

    def quantiles(self, model: str) -> pd.DataFrame:
        """One model's forecasts, in the format of the forecast hubs.

        Args:
            model: Its name, as in `table`.

        Returns:
            A row for each forecast and quantile.
        """
        require_known("model", [model], self.forecasts["model"].unique())
        return tables.for_the_hubs(self.forecasts[self.forecasts["model"] == model], self._setup)

    def plot(self) -> Figure:
        """Draw the forecasts over the data, and their scores by horizon.

        Returns:
            The figure.
        """
        return backtest_chart.draw(self._setup, self.forecasts, self.by_horizon)

    def save(self, folder: str | os.PathLike, *, force: bool = False) -> None:
        """Write the scores, the forecasts, each model's quantiles, and a page that shows them.

        Args:
            folder: Where to write it.
            force: Replace an earlier result in the folder.

        Raises:
            FileExistsError: If the folder holds other files, or an earlier result and `force` is
                not set.
        """
        require_writable(Path(folder), CONTENTS, force)
        with staged(Path(folder), CONTENTS, force) as stage:
            write_frame(stage / "scores.csv", self.by_horizon)
            write_frame(stage / "forecasts.csv", self.forecasts)
            (stage / "hub").mkdir()
            for model in self.forecasts["model"].unique():
                write_frame(stage / "hub" / f"{model}.csv", self.quantiles(model))
            write_backtest(stage, self.plot, backtest=self)


def _dates(setup: Setup, given: Any, horizon: float) -> list[float]:
    """A count of them goes back from the end, a horizon at a time."""
    clock, times = clock_of(setup.table), setup.observed_times
    if isinstance(given, numbers.Integral):
        if given < 1:
            raise ValueError(f"A backtest needs at least 1 date, not {given}.")
        targets = times[-1] - horizon * (np.arange(int(given)) + 1 - 1e-9)
        dates = times[np.maximum(np.searchsorted(times, targets, "right") - 1, 0)].tolist()
    else:
        listed = given if np.iterable(given) and not isinstance(given, str) else [given]
        dates = [clock.time(date, "A backtest's date") for date in listed]
    if not dates:
        raise ValueError("A backtest needs at least 1 date.")
    for date in dates:
        for o in setup.observations:
            if (count := len(np.unique(o.times[o.times <= date]))) < _FEWEST_TIMES:
                raise ValueError(
                    f"Up to {clock.text(date)}, {o.name} has {count} times, and a fit needs "
                    f"{_FEWEST_TIMES}. Use later or fewer dates, or a shorter horizon."
                )
        if not any(len(rows_ahead(o, date, horizon)) for o in setup.observations):
            raise ValueError(
                f"There is no row to score in the {horizon:g} after {clock.text(date)}. "
                "Use an earlier date, or a longer horizon."
            )
    return sorted(set(dates))


def backtest(
    study: StudyLike,
    *,
    dates: int | Sequence[Any] = 4,
    horizon: float | None = None,
    derivatives: Sequence[str] | None = None,
    scheduler: Any = None,
    out: str | os.PathLike | None = None,
    force: bool = False,
    progress: bool | None = None,
) -> Backtest:
    """Score a study's forecasts against what came next, beside a naive baseline.

    Args:
        study: A `Study`, or the path of its file.
        dates: The times or dates to fit up to, or how many to take from the end of the data.
        horizon: How far ahead, in the table's units. By default 14 daily rows, or 4 of any other.
        derivatives: Those to compare. By default the study's own.
        scheduler: A dask Client or its address.
        out: A folder for the scores.
        force: Replace an earlier backtest there.
        progress: Show a bar, or lines where there is no terminal.

    Returns:
        The forecasts and their scores.

    Raises:
        ValueError: If the study or its table has a mistake.
    """
    study = as_study(study)
    if study.sampler.method == "prior":
        raise ValueError('A backtest needs a fit, not method = "prior".')
    whole = prepare(study)
    if horizon is None:
        horizon = _DAYS if whole.spacing == 1 and whole.table.start else _ROWS * whole.spacing
    if not (isinstance(horizon, numbers.Real) and 0 < horizon < np.inf):
        raise ValueError(f"horizon must be a positive length of time, not {horizon!r}.")
    cutoffs = _dates(whole, dates, horizon)
    listed = [derivatives] if isinstance(derivatives, str) else derivatives
    models = list(dict.fromkeys(map(derivative_named, listed or [study.model.derivative])))
    studies = {model: under_derivative(study, model) for model in models}
    setups = {(m, x): prepare(studies[m], whole.table, until=x) for m in models for x in cutoffs}
    if out is not None:
        require_writable(Path(out), CONTENTS, force)
    with reporting(progress) as update:
        refitter, tasks, found = Refitter(setups, horizon), list[Task](), {}
        for model, date in setups:
            update("Searching for the modes", len(tasks) / len(setups))
            tasks.append(refitter.with_modes(model, date, [x for x in tasks if x.model == model]))
        update("Fitting and forecasting", 0)
        for task, forecast in run_tasks(Refitter, (setups, horizon), tasks, scheduler):
            found[task.model, task.date] = forecast
            update("Fitting and forecasting", len(found) / len(tasks))
    result = _scored(whole, horizon, {key: found[key] for key in setups})
    if out is not None:
        result.save(out, force=force)
    return result


def _scored(setup: Setup, horizon: float, found: dict[tuple[str, float], Forecast]) -> Backtest:
    clock, rng = clock_of(setup.table), np.random.default_rng([setup.study.sampler.seed, 9])
    for date in dict.fromkeys(date for _, date in found):
        draws = {
            o.name: baseline(o, date, rows_ahead(o, date, horizon), _BASELINE_DRAWS, rng)
            for o in setup.observations
        }
        found[tables.BASELINE, date] = Forecast(draws, [])
    by_model: dict[str, list[pd.DataFrame]] = {}
    warnings = [remark.text for remark in setup.remarks if remark.level == "warning"]
    for (model, date), (draws, doubts) in found.items():
        parts = (tables.scored(setup, o, date, horizon, draws[o.name]) for o in setup.observations)
        by_model.setdefault(model, []).extend(parts)
        warnings += [f"The {model} fit up to {clock.text(date)}: {doubt}" for doubt in doubts]
    forecasts = tables.in_common(by_model)
    if forecasts.empty:
        raise ValueError("No value could be forecast by every model. Use later dates.")
    return Backtest(forecasts, list(tables.verdicts(forecasts)), warnings, setup)
