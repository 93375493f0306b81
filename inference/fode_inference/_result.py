"""A finished fit."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import fode_jax as fj
from fode_jax._decisions.control.optimal_control import PLANNING_DRAWS
from fode_jax._decisions.control.problem import Bounds, Goal
from fode_jax._decisions.scenarios.comparison import Given, Questions, compare
from fode_jax._support.folders import require_writable
from fode_jax._support.names import require_known
from fode_jax._support.precision import in_float64
from fode_jax._support.progress import reporting

from ._checks.findings import Finding
from ._density.posterior import Posterior
from ._evidence import scores
from ._evidence.bayes_factor import BayesFactor
from ._evidence.memory.verdict import Memory
from ._evidence.odds import bridge_to
from ._pipeline import completed, judged, marginal_likelihood, with_ordinary
from ._reporting import charts
from ._reporting.pages import write_result
from ._results import decisions, outlook, prediction, storage
from ._results.record import Record
from ._results.reproduction import summary_times
from ._sampling import arviz
from ._sampling.bridge import Estimate
from ._sampling.choice import sampler_for
from ._study.schema.sections import Study
from ._tables.table import clock_of


class Result:
    """The draws of a fit, with its study and data. Made by `fit` or `load`."""

    def __init__(self, record: Record) -> None:
        self._record, self._setup = record, record.setup

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        if self._record.is_poor:
            state = ", a POOR fit"
        method = self.sampler or self._record.facts.method
        return f"Result({self.model.name}, {self.study.model.derivative}, {method}{state})"

    @functools.cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: InferenceData under ArviZ 0.x, a DataTree under 1.x."""
        return arviz.as_idata(self._record.tree)

    @property
    def study(self) -> Study:
        """The study, with every default written out. In a new fit those are chosen afresh."""
        return self._setup.study

    @property
    def model(self) -> fj.Model:
        return self._setup.model

    @property
    def sampler(self) -> str | None:
        """What made the draws: "nuts", or with process noise "population". None without chains."""
        return self._record.facts.sampler

    @property
    def findings(self) -> list[Finding]:
        """Failures, warnings and notes, in that order."""
        return self._record.findings

    @property
    def converged(self) -> bool:
        """Whether the fit has no failure among its findings. A poor fit is one."""
        return self._record.converged

    @property
    def finished(self) -> bool:
        """False if a time limit or an interrupt left work to do. The same fit then goes on."""
        return self._record.facts.unfinished is None

    @property
    def memory(self) -> Memory:
        """Whether the data need memory. An older result fits the rivals now, if it needs them."""
        with reporting(None) as update:
            self._record = judged(self._record, update)
        assert self._record.facts.memory is not None
        return self._record.facts.memory

    @property
    def ordinary(self) -> "Result":
        """The fit of the same study at q = 1, whose rates are ordinary ones.

        Unless the answer is "yes", it is saved with this one. Otherwise it is fitted on first use.
        """
        if not self._setup.operator.order_names:
            return self
        with reporting(None) as update:
            self._record = with_ordinary(self._record, update)
        assert self._record.ordinary is not None
        return Result(self._record.ordinary)

    @property
    def dates(self) -> pd.DataFrame:
        """The median and 90% interval of each fitted time, as dates. Empty without a calendar."""
        return self._record.dates

    @property
    def mode(self) -> dict[str, Any] | None:
        """The values at the highest point found, on the sampler's unconstrained scale."""
        return self._record.facts.mode

    @property
    def modes(self) -> pd.DataFrame:
        """A row for each mode of the posterior, with its `weight` and each quantity's median."""
        return self._record.mode_table

    @property
    def solver_check(self) -> dict[str, Any] | None:
        """From precise solves of the draws: `pareto_k`, `shifts` in sds, `failed_solves`."""
        check = self._record.facts.solver_check
        return None if check is None else dataclasses.asdict(check)

    def _require_chains(self, purpose: str) -> None:
        if (method := self._record.facts.method) != "nuts":
            raise ValueError(f'{purpose} needs a full fit, not method = "{method}".')

    def summary(self) -> pd.DataFrame:
        """Summarise the posterior.

        Returns:
            The mean, sd and quantiles of each quantity, with ESS and R-hat for a full fit.
        """
        return self._record.whole_summary.copy()

    def predict(
        self,
        ts: Any,
        *,
        changes: Mapping[Any, Mapping[str, Any]] | None = None,
        doses: Mapping[str, Any] | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Simulate the model under each draw.

        Args:
            ts: The times. If the table had dates, they may be dates.
            changes: What if: `{1925: {"alpha": "alpha/2"}}` halves alpha after 1925.
            doses: Further ones, as in `Model.simulate`: `{"prey": [(1925, "-0.5*prey")]}`.
            draws: About so many draws are used. None takes all.
            seed: Of the random numbers.

        Returns:
            Draws of each state, definition and varying rate, and of `<column>_mean` and
            `<column>_predicted`.

        Raises:
            ValueError: If a time or a change cannot be used.
        """
        options = {"changes": changes, "doses": doses, "draws": draws, "seed": seed}
        return prediction.predict(self._record, ts, **options)

    def reproduction_number(self, ts: Any = None, **options: Any) -> xr.DataArray:
        """R(t), from the next-generation matrix at each time's states and rates.

        Args:
            ts: The times. By default, the origin and the times of the data.
            options: Further keywords of `predict`.

        Returns:
            Its draws.

        Raises:
            ValueError: If the study names no infected states, or R(t) is not defined.
        """
        ts = summary_times(self._setup) if ts is None else ts
        return prediction.reproduction_number(self._record, ts, **options)

    def plot_rival(self) -> Figure:
        """Draw the best fit with memory beside the best without.

        Returns:
            The figure.

        Raises:
            ValueError: If no rival was fitted.
        """
        if not self.memory.scores or (chart := charts.rivals(self._record)) is None:
            raise ValueError(f"No rival was fitted. {self.memory.text}")
        return chart()

    def plot(self) -> Figure:
        """Draw the data with the fit's bands, as in the report.

        Returns:
            The figure.
        """
        return charts.fit(self._record)()

    def forecast(
        self, ts: Any = None, *, until: Any = None, level: float = 0.9, **options: Any
    ) -> pd.DataFrame:
        """Forecast each observed column.

        Args:
            ts: The times, or dates.
            until: A last time or date, in place of `ts`. Each column then keeps its own intervals.
            level: The probability within each band.
            options: Further keywords of `predict`.

        Returns:
            Its median at each time, with a credible band for its mean and a predictive band for new
            data.

        Raises:
            ValueError: Unless just one of `ts` and `until` is given.
        """
        if (ts is None) == (until is None):
            raise ValueError("Give a forecast either its times, or its end as until=.")
        if ts is not None:
            return prediction.bands(self._record, ts, level, **options)
        own = prediction.own_times(self._setup, clock_of(self._setup.table).time(until, "until"))
        table = prediction.bands(
            self._record, np.unique(np.hstack([*own.values()])), level, **options
        )
        is_own = [(table["column"] == name) & table["time"].isin(x) for name, x in own.items()]
        return table[np.any(is_own, axis=0)].reset_index(drop=True)

    @in_float64
    def scenarios(
        self,
        changes: Given,
        *,
        until: Any,
        groups: Sequence[str] | None = None,
        draws: int | None = 1000,
        seed: int = 0,
        **questions: Any,
    ) -> fj.Scenarios:
        """Run each draw under the baseline and each scenario, as `fj.scenarios` does.

        Args:
            changes: Those of each scenario, by its name: `{"earlier": "t1=t1-7"}`.
            until: A time, or a date.
            groups: The series to run, if not all.
            draws: About so many are used. None takes all.
            seed: Of the random numbers.
            questions: `counts`, `outcomes`, `above`, `below` and `level`.

        Returns:
            The outcomes of each scenario, and what it averts.

        Raises:
            ValueError: If a change cannot be read, or the fit is of a kind that has no scenarios.
        """
        require_known("keyword", questions, Questions._fields)
        end = clock_of(self._setup.table).time(until, "until")
        groups = [groups] if isinstance(groups, str) else groups
        subjects = decisions.subjects(self._record, end, groups, draws, seed)
        return compare(subjects, changes, end, Questions(**questions))

    @in_float64
    def optimal_control(
        self,
        controls: Bounds,
        *,
        cost: str | None = None,
        until: Any,
        group: str | None = None,
        draws: int = PLANNING_DRAWS,
        judged_on: int | None = 400,
        seed: int = 0,
        **goal: Any,
    ) -> fj.ControlPlan:
        """The one schedule with the least expected cost, as `fj.optimal_control` finds it.

        Args:
            controls: The lower and upper bound of each: `{"u": (0, 0.9)}`.
            cost: The expression whose integral is minimised.
            until: The end, as a time or a date.
            group: The series to control, if there are several.
            draws: So many are used for planning.
            judged_on: About so many give its cost and outcomes. None takes all.
            seed: Of the random numbers.
            goal: `final_cost`, `budget`, `ceiling`, `every`, `changes` and `start`. Control starts
                at the last observation, or at the origin if `until` is no later than that.

        Returns:
            The schedule, with its cost and its checks.

        Raises:
            ValueError: If a name is unknown, or the fit is of a kind that cannot be controlled.
            ControlError: If a limit cannot be met, or the search did not converge.
        """
        require_known("keyword", goal, Goal._fields)
        own, counts = Goal(controls, cost, until, **goal), (draws, judged_on)
        return decisions.control_plan(
            self._record, lambda: self.ordinary._record, own, group, counts, seed
        )

    @in_float64
    def dynamics(self, *, draws: int = 200) -> outlook.Dynamics:
        """Find the equilibria and R0 under each draw.

        Args:
            draws: About so many are used.

        Returns:
            The posterior of R0, and of each equilibrium, its stability and its critical order.

        Raises:
            ValueError: If the model depends on time.
        """
        return outlook.dynamics(self._setup, self._record.thinned(draws))

    def design(self, *, draws: int | None = None) -> fj.Design:
        """The draws of the model's inputs.

        Args:
            draws: About so many draws are used. None takes all.

        Returns:
            A design for `fj.sweep` or `fj.global_sensitivity`.
        """
        setup, model = self._setup, self.model
        inputs = {*setup.operator.order_names, *model.parameters, *(f"{s}_0" for s in model.states)}
        if setup.past_ages:
            warnings.warn(
                "A design's runs begin from a constant past, and not from the fitted one. "
                "Forecasts and scenarios keep that.",
                stacklevel=2,
            )
        columns = outlook.shared_columns(setup, self._record.thinned(draws))
        return fj.Design({name: values for name, values in columns.items() if name in inputs})

    def loo(self) -> scores.Loo:
        """Leave-one-out predictive accuracy, by Pareto-smoothed importance sampling.

        Returns:
            The expected log predictive density, with its error.

        Raises:
            ValueError: If this was not a full fit.
        """
        self._require_chains("PSIS-LOO")
        correlated = any(o.ar1 for o in self._setup.observations)
        return scores.loo(self._record.z, self._record.log_likelihood, correlated)

    def marginal_likelihood(self) -> Estimate:
        """The log marginal likelihood, by bridge sampling.

        Returns:
            Its value, with its Monte Carlo error.

        Raises:
            ValueError: If this was not a full fit.
        """
        self._require_chains("The marginal likelihood")
        return self._marginal_likelihood

    @functools.cached_property
    def _marginal_likelihood(self) -> Estimate:
        return marginal_likelihood(self._record)

    def holdout_score(self, share: float = 0.2) -> Estimate:
        """Fit again without the last times, and score the forecast of those.

        Args:
            share: Of the times, which are left out.

        Returns:
            The log score, with its error.

        Raises:
            ValueError: If this was not a full fit.
        """
        self._require_chains("A held-out score")
        return scores.holdout_score(self._setup, share)

    def bayes_factor(self, method: str = "auto") -> BayesFactor:
        """The odds that the data give the ordinary model, q = 1, against this one.

        Args:
            method: "savage_dickey", or "bridge", which also fits the ordinary model. "auto" takes
                the first unless it is rough, or the fit has the second already.

        Returns:
            The odds, with their error.

        Raises:
            ValueError: If this was not a full fit with a free order, under a derivative that is
                ordinary at q = 1.
        """
        require_known("method", [method], ["auto", "savage_dickey", "bridge"])
        self._require_chains("A Bayes factor")
        direct = self._record.facts.bayes_factor
        if direct is None:
            raise ValueError(
                "This needs a fitted order, and a derivative that is ordinary at q = 1. "
                "Use fi.compare for any other pair of models."
            )
        bridge = self._record.facts.bridge
        will_do = bridge is None and not (direct.rough and self.converged)
        if method == "savage_dickey" or (method == "auto" and will_do):
            return self._record.doubted(direct)
        return self._record.doubted(bridge or self._bridge_to_ordinary())

    def _bridge_to_ordinary(self) -> BayesFactor:
        with reporting(None) as update:
            plain = sampler_for(Posterior(self._setup, ordinary=True), update)
            return bridge_to(
                plain, self.marginal_likelihood(), self._setup, self._record.quantities
            )

    def save(
        self,
        folder: str | os.PathLike,
        *,
        force: bool = False,
        dynamics: outlook.Dynamics | None = None,
    ) -> None:
        """Write the result folder, with its report.

        Args:
            folder: Where to write it.
            force: Replace an earlier result in the folder.
            dynamics: `result.dynamics()`, to add that section to the report.

        Raises:
            FileExistsError: If the folder holds other files, or an earlier result and `force` is
                not set.
        """
        require_writable(Path(folder), storage.CONTENTS, force)
        with reporting(None) as update:
            self._record = judged(self._record, update)
            if self._record.tree.attrs["format_version"] == storage.FORMAT_VERSION:
                self._record = completed(self._record, update)
        write_result(Path(folder), self._record, force, dynamics)


def record_of(result: Result) -> Record:
    """For this project's own modules: a record is not part of the public interface."""
    return result._record


def load(folder: str | os.PathLike, *, model: fj.Model | None = None) -> Result:
    """Open a saved result.

    Args:
        folder: The `out` of a fit.
        model: Needed only if the fit was of a Python function, which a file cannot hold.

    Returns:
        The result.

    Raises:
        ValueError: If the folder holds none, or one from a later release.
    """
    return Result(storage.read_record(folder, model))
