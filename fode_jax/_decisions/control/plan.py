"""Define `ControlPlan`: the best schedule of controls, and what follows from it."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.figure import Figure

from ..._support.intervals import tails
from ..._support.names import require_known
from ..._support.precision import in_float64
from ..._support.progress import reporting
from ..cost_effectiveness import cost_effectiveness
from ..ensemble import Ensemble
from ..figures import Panel, curves_table, draw
from .objective import Objective, Run
from .problem import Goal, Problem, read_problem, read_term
from .schedule import Schedule
from .search import INSIDE
from .verification import TOLERANCE, Checks, ControlError, Verified, verified_optimum

_WITHOUT, _WITH = "without control", "with control"
_MOST_CONTROLS_RANKED = 5
# Of the expected cost, as the draws that a plan is made on estimate it.
_LARGEST_SAMPLING_ERROR = 0.2
LEVEL = 0.9


def _summary(draws: Any) -> dict[str, float]:
    lower, median, upper = np.quantile(draws, tails(LEVEL))
    return {"mean": np.mean(draws), "median": median, "lower": lower, "upper": upper}


class ControlPlan:
    """An optimal schedule that has passed its checks. Made by `optimal_control`.

    For a fit, or for values with an axis of members, it is planned on some of the draws and judged
    on all of them. Courses over time are then medians, and costs are means.
    """

    @in_float64
    def __init__(
        self, ensemble: Ensemble, goal: Goal, draws: int, without_memory: Callable[[], Ensemble]
    ) -> None:
        if draws < 1:
            raise ValueError(f"draws must be at least 1, not {draws}.")
        self._goal, self._draws, self._without_memory = goal, draws, without_memory
        self._problem = read_problem(ensemble, goal)
        self._objective = Objective(self._problem)
        self._verified = self._solved(self._problem)
        self.warnings = [*self._verified.doubts, *self._doubts_of_draws()]
        for warning in self.warnings:
            warnings.warn(warning, stacklevel=5)

    def _doubts_of_draws(self) -> Iterator[str]:
        costs = self._run.cost[self._run.status == 0]
        if failed := len(self._run.cost) - len(costs):
            yield f"{failed} draws fail under this schedule, and are left out."
        error = costs.std() / np.sqrt(self._draws)
        if len(costs) > self._draws and error > _LARGEST_SAMPLING_ERROR * abs(costs).mean():
            yield (
                f"The cost differs so much between draws that {self._draws} of them give its mean "
                f"only to within {error:.2g}, so another schedule may be better. Plan on more "
                "draws, or to an earlier end."
            )

    def _solved(self, problem: Problem, active: Any = True) -> Verified:
        size = problem.ensemble.size
        rows = np.linspace(0, size - 1, min(self._draws, size)).astype(int)
        planned = dataclasses.replace(problem, ensemble=problem.ensemble.members(rows))
        with reporting(None) as update:
            return verified_optimum(
                Objective(planned), np.broadcast_to(active, len(problem.names)), update
            )

    def __repr__(self) -> str:
        return f"ControlPlan({', '.join(self._problem.names)}; cost {self.cost:.8g})"

    @property
    def _schedule(self) -> Schedule:
        return self._verified.optimum.found.schedule

    @functools.cached_property
    def _run(self) -> Run:
        is_whole = self._problem.ensemble.size <= self._draws
        return self._verified.run if is_whole else self._objective.run(self._schedule)

    @functools.cached_property
    def _idle_run(self) -> Run:
        return self._objective.run(self._schedule.idle())

    def _band(self, run: Run, values: np.ndarray) -> Float[np.ndarray, "3 time ..."]:
        """Over the members that could be solved. If none could, as far as they got."""
        kept = values[run.status == 0] if (run.status == 0).any() else values
        return np.quantile(kept[:, self._distinct], tails(LEVEL), axis=0)

    @property
    def _distinct(self) -> np.ndarray:
        return np.unique(self._run.ts, return_index=True)[1]

    @property
    def cost(self) -> float:
        """The least cost, from a precise solve."""
        return float(self._run.cost[self._run.status == 0].mean())

    @property
    def cost_without_control(self) -> float:
        """With each control at the model's own value. NaN if that run blows up."""
        return float(self._idle_run.cost[self._run.status == 0].mean())

    @property
    def has_memory(self) -> bool:
        """Whether any order differs from 1, so that `loss_without_memory` has something to say."""
        return bool(np.any(self._problem.ensemble.derivative.q != 1))

    @property
    def checks(self) -> Checks:
        """The errors of the answer, and the costs that each start of the search reached."""
        return self._verified.checks

    @property
    def ts(self) -> Float[np.ndarray, " time"]:
        """The times of `controls`, `states` and `ys`, from the origin to the end."""
        return self._run.ts[self._distinct]

    @property
    def controls(self) -> dict[str, Float[np.ndarray, " time"]]:
        """Each control over time."""
        values = self._band(self._run, self._run.controls)[1]
        return dict(zip(self._problem.names, values.T, strict=True))

    @property
    def ys(self) -> Float[np.ndarray, "time state"]:
        """The states under control."""
        return self._band(self._run, self._run.ys)[1]

    @property
    def states(self) -> dict[str, Float[np.ndarray, " time"]]:
        """The same, by name."""
        return dict(zip(self._problem.ensemble.model.states, self.ys.T, strict=True))

    @property
    def schedule(self) -> pd.DataFrame:
        """The controls at their nodes. With `every`, each row holds from its time to the next."""
        nodes, values, _ = self._schedule
        # The search stays just inside the bounds.
        near = 2 * INSIDE * self._problem.units
        for bound in self._problem.bounds:
            values = np.where(abs(values - bound) < near, bound, values)
        table = pd.DataFrame(values, nodes[: len(values)], self._problem.names).rename_axis("time")
        if (calendar := self._problem.ensemble.calendar).start is not None:
            table.insert(0, "date", calendar.dates(table.index), allow_duplicates=True)
        return table

    @property
    def costate(self) -> pd.DataFrame:
        """What adding one unit to a state's rate, for one unit of time, would add to the cost."""
        times, values = self._verified.optimum.costate
        states = self._problem.ensemble.model.states
        return pd.DataFrame(values.mean(axis=0), times, states).rename_axis("time")

    def _outcomes(self, run: Run) -> dict[str, dict[str, float]]:
        problem, ok = self._problem, self._run.status == 0
        found = {"cost": _summary(run.cost[ok])}
        names = [f"total of {x.text}" for x in problem.budgets]
        names += [f"peak of {x.text}" for x in problem.ceilings]
        used, excess = (
            x[ok].T for x in (np.c_[run.totals, run.highest], self._objective.excess(run))
        )
        for name, values, own in zip(names, used, excess, strict=True):
            found[name] = _summary(values) | {"chance_over_limit": np.mean(~(own <= TOLERANCE))}
        for i, state in enumerate(problem.ensemble.model.states):
            course = run.ys[ok][:, run.ts >= problem.start, i]
            found.setdefault(f"peak of {state}", _summary(course.max(axis=1)))
            found[f"final {state}"] = _summary(course[:, -1])
        return found

    @property
    @np.errstate(invalid="ignore")
    def outcomes(self) -> pd.DataFrame:
        """The cost, the limits and the states with and without control, with 90% intervals."""
        rows = {
            (name, label): row
            for label, run in ((_WITH, self._run), (_WITHOUT, self._idle_run))
            for name, row in self._outcomes(run).items()
        }
        rows["cost", "saved"] = _summary(
            (self._idle_run.cost - self._run.cost)[self._run.status == 0]
        )
        order = list(dict.fromkeys(name for name, _ in rows))
        table = pd.DataFrame.from_dict(rows, "index").rename_axis(["outcome", "case"])
        return table.loc[order]

    def _panels(self) -> list[Panel]:
        problem, runs = self._problem, {_WITHOUT: self._idle_run, _WITH: self._run}
        names = (*problem.names, *problem.ensemble.model.states)
        bands = {
            label: self._band(run, np.concatenate([run.controls, run.ys], axis=-1))
            for label, run in runs.items()
        }
        return [
            Panel(
                name,
                self.ts,
                {label: band[..., i] for label, band in bands.items()},
                marks=[limit.value for limit in problem.ceilings if limit.text == name],
                may_be_log=name not in problem.names,
            )
            for i, name in enumerate(names)
        ]

    @property
    def curves(self) -> pd.DataFrame:
        """Each control and state over time, with and without control."""
        return curves_table(self._panels(), "case", self._problem.ensemble.calendar)

    def _drawn(self, panels: Sequence[Panel]) -> Figure:
        ensemble = self._problem.ensemble
        return draw(panels, ensemble.calendar, LEVEL if ensemble.size > 1 else None)

    def plot(self, series: Sequence[str] | None = None) -> Figure:
        """Draw the controls and the states, with and without control.

        Args:
            series: The names to draw, in place of the states.

        Returns:
            The figure.
        """
        panels = {panel.name: panel for panel in self._panels()}
        series = [series] if isinstance(series, str) else series
        require_known("series", series or (), panels)
        return self._drawn([panels[name] for name in series or panels])

    def plot_costate(self) -> Figure:
        """Draw the costate of each state.

        Returns:
            The figure.
        """
        times, values = self._verified.optimum.costate
        band, states = (
            np.quantile(values, tails(LEVEL), axis=0),
            self._problem.ensemble.model.states,
        )
        return self._drawn(
            [
                Panel(f"costate of {state}", times, {_WITHOUT: None, _WITH: band[..., i]})
                for i, state in enumerate(states)
            ]
        )

    @in_float64
    def loss_without_memory(self) -> pd.DataFrame:
        """What comes of a schedule that is planned at q = 1, if this model is the truth.

        Returns:
            The `outcomes` of that schedule, and in the row "loss" how much more it costs.

        Raises:
            ControlError: If no optimum is found at q = 1.
        """
        other = self._solved(read_problem(self._without_memory(), self._goal))
        run = self._objective.run(other.optimum.found.schedule)
        rows = {"loss": _summary((run.cost - self._run.cost)[self._run.status == 0])}
        return pd.DataFrame.from_dict(rows | self._outcomes(run), "index").rename_axis("outcome")

    @in_float64
    def strategies(self, spending: str, harm: str) -> pd.DataFrame:
        """Optimise each subset of the controls, and rank them as `cost_effectiveness` does.

        Args:
            spending: An expression whose integral is a strategy's cost.
            harm: An expression. A strategy's effect is how much it lowers the integral of this.

        Returns:
            A row for each subset. One with no optimum is listed with the reason.
        """
        problem, names = self._problem, self._problem.names
        if len(names) > _MOST_CONTROLS_RANKED:
            raise ValueError(f"Strategies are ranked for at most {_MOST_CONTROLS_RANKED} controls.")
        terms = [read_term(problem.ensemble, names, text, True) for text in (spending, harm)]
        counting, idle = Objective(problem, terms), self._schedule.idle()
        runs, reasons = {"none": counting.run(idle)}, {}
        subsets = (x for n in range(len(names)) for x in itertools.combinations(names, n + 1))
        for subset in subsets:
            try:
                found = self._solved(problem, np.isin(names, subset))
            except ControlError as error:
                reasons[" + ".join(subset)] = str(error)
                continue
            runs[" + ".join(subset)] = counting.run(found.optimum.found.schedule)
            for doubt in found.doubts:
                warnings.warn(f"For {' + '.join(subset)}: {doubt}", stacklevel=3)
        ok = np.all([run.status == 0 for run in runs.values()], axis=0)
        means = {name: run.totals[ok, -2:].mean(axis=0) for name, run in runs.items()}
        table = cost_effectiveness({n: (x[0], means["none"][1] - x[1]) for n, x in means.items()})
        table["objective"] = [runs[name].cost[ok].mean() for name in table.index]
        for name, reason in reasons.items():
            table.loc[name, "status"] = reason
        return table
