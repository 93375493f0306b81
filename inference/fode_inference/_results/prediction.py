"""Trajectories and new data under the posterior, with the memory of the whole past."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fode_jax._decisions.ensemble import Calendar
from fode_jax._support.intervals import tails
from fode_jax._support.names import require_known
from fode_jax.models._binding import require_covariates
from fode_jax.models._definition import parse_for, unscaled_parameters
from fode_jax.models._expression import TIME, Expression

from .._density.choice import paths_of
from .._density.posterior import Posterior
from .._density.protocol import ModelPath
from .._density.system import Changes
from .._study.dates import dated
from .._study.doses import Regimen, read_doses, require_in_order
from .._study.observations.observation import Observation
from .._study.observations.reporting import lag_names
from .._study.preparation.combinations import require_solvable
from .._study.setup import Setup
from .._tables.table import clock_of
from .derived import courses
from .record import Record
from .reproduction import Reproduction, along, summary_times

# New values at each time for a band, whose edges then wander by a fiftieth of its sd,
_FOR_A_BAND = 12_000
# as far as there is room for them.
_MOST_VALUES = 6_000_000
_SUMMARISED_DRAWS = 600
_MOST_TIMES, _ROUNDING = 20_000, 1e-6


def replicate_at(
    observation: Observation,
    times: np.ndarray,
    mean: np.ndarray,
    values: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """New data around `mean[draw, group, time]`."""
    groups = np.repeat(np.arange(mean.shape[1]), len(times))
    design = observation.at(np.tile(times, mean.shape[1]), groups)
    return design.simulate(mean.reshape(len(mean), -1), values, rng).reshape(mean.shape)


def many_replicates(
    observation: Observation,
    times: np.ndarray,
    mean: np.ndarray,
    values: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Several for each draw, so that their quantiles are smooth in time."""
    count = max(min(_FOR_A_BAND // len(mean), _MOST_VALUES // mean.size), 1)
    repeated = {name: x.repeat(count, axis=0) if x.ndim == 2 else x for name, x in values.items()}
    return replicate_at(observation, times, mean.repeat(count, axis=0), repeated, rng)


def _changes(setup: Setup, changes: Mapping[Any, Mapping[str, Any]]) -> Changes:
    parsed, clock = [], clock_of(setup.table)

    def read(text: str) -> Expression:
        return Expression(text, parse_for(setup.model, text))

    for time, change in changes.items():
        if not isinstance(change, Mapping):
            raise ValueError(
                'Write changes as {time: {parameter: value}}: {1925: {"alpha": "alpha/2"}}.'
            )
        new = {
            name: read(dated(x, clock) if isinstance(x, str) else repr(clock.time(x, name)))
            for name, x in change.items()
        }
        require_known(
            "parameter", [*new, *(n for e in new.values() for n in e.names)], setup.parameters
        )
        dosing = {name for own in setup.doses for x in own.expressions for name in x.names}
        dosing |= {name for o in setup.observations if o.lag for name in lag_names(o.lag.given)}
        if switches := (unscaled_parameters(setup.model) | dosing).intersection(new):
            raise ValueError(
                f"{min(switches)!r} is the time of a switch, a delay, or part of a dose or a lag, "
                "which cannot change from a time on. Change it for the whole run with `fode "
                "scenarios`."
            )
        if of_kernel := set(setup.operator.parameters).intersection(new):
            raise ValueError(
                f"{min(of_kernel)!r} belongs to the kernel, which cannot change in time."
            )
        for name, expression in new.items():
            low, high = setup.model.ranges.get(name, (-np.inf, np.inf))
            if not expression.names and not low <= expression({}) <= high:
                raise ValueError(f"{name} = {expression.text} is outside [{low:g}, {high:g}].")
        parsed.append((clock.time(time, "A change's time"), new))
    return parsed


def _further_doses(setup: Setup, doses: Mapping[str, Any]) -> list[Regimen]:
    if not isinstance(doses, Mapping) or any(isinstance(own, str) for own in doses.values()):
        raise ValueError('Write doses as {state: [(time, amount), ...]}: {"N": [(30, "-0.5*N")]}.')
    read = read_doses(doses, setup.model, setup.table, setup.groups)
    found = [regimen.with_fixed(setup.fixed) for regimen in read]
    names = [name for regimen in found for x in regimen.expressions for name in x.names]
    require_known("name", names, [*setup.parameters, *setup.model.states, TIME])
    require_in_order(found, setup.origin)
    require_solvable(dataclasses.replace(setup, doses=[*setup.doses, *found]))
    if any(regimen.time_expressions for regimen in found):
        raise ValueError("A further dose needs a known time.")
    return found


def as_times(setup: Setup, given: Any) -> np.ndarray:
    """Numbers, or for a table of dates also dates."""
    array = np.atleast_1d(np.asarray(given))
    if array.dtype.kind in "fiu":
        return array.astype(float)
    clock = clock_of(setup.table)
    return np.reshape([clock.time(one, "ts") for one in array.ravel()], array.shape)


class _Simulation(NamedTuple):
    """Draws of a fit's model at some times."""

    ts: np.ndarray
    values: dict[str, np.ndarray]
    path: ModelPath
    changes: Changes
    rng: np.random.Generator
    coords: dict[str, Any]

    def labelled(self, arrays: Mapping[str, np.ndarray], setup: Setup) -> xr.Dataset:
        """From arrays of [draw, group, time]."""
        dims, shape = ("chain", "draw", "group", "time"), (len(self.coords["chain"]), -1)
        variables = {name: (dims, x.reshape(*shape, *x.shape[1:])) for name, x in arrays.items()}
        return _without_lone_group(xr.Dataset(variables, self.coords), setup)


def _without_lone_group(found: xr.Dataset, setup: Setup) -> xr.Dataset:
    return found if setup.groups else found.squeeze("group", drop=True)


def _simulate(
    record: Record,
    ts: Any,
    changes: Mapping[Any, Mapping[str, Any]] | None = None,
    doses: Mapping[str, Any] | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> _Simulation:
    setup = record.setup
    ts = as_times(setup, ts)
    if ts.ndim != 1 or not ts.size or not np.isfinite(ts).all() or np.any(np.diff(ts) < 0):
        raise ValueError("ts must be a vector of finite times in increasing order.")
    if ts[0] < setup.origin:
        raise ValueError(
            f"ts begins at {ts[0]:g}, before the origin {setup.origin:g} of the model."
        )
    require_covariates(setup.model, setup.origin, ts)
    kept, posterior = record.thinned(draws), Posterior(setup)
    z = record.z[:, record.thinning(draws)].reshape(-1, posterior.sites.size)
    rng, parsed = np.random.default_rng(seed), _changes(setup, changes or {})
    added = _further_doses(setup, doses or {})
    level, is_fitted = record.facts.filter_level, record.kind == "posterior"
    found = paths_of(posterior, ts, level, changes=parsed, doses=added, fitted=is_fitted).at(z, rng)
    if failed := np.mean(~found.ok):
        warnings.warn(
            f"{failed:.1%} of the draws blow up before ts ends, and are NaN there.", stacklevel=4
        )
    coords: dict[str, Any] = {"chain": kept["chain"], "draw": kept["draw"]}
    coords |= {"group": list(setup.groups) or [""], "time": ts}
    if (start := setup.table.start) is not None:
        coords["date"] = ("time", Calendar(start).dates(ts))
    return _Simulation(ts, posterior.values(z), found, parsed, rng, coords)


def predict(record: Record, ts: Any, **options: Any) -> xr.Dataset:
    setup, found = record.setup, _simulate(record, ts, **options)
    ts, values, path, changes, rng, _ = found
    arrays = dict(zip(setup.model.states, np.moveaxis(path.states, -1, 0), strict=True))
    for o in setup.observations:
        arrays[f"{o.name}_mean"] = path.means[o.name]
        arrays[f"{o.name}_predicted"] = replicate_at(o, ts, path.means[o.name], values, rng)
    others = courses(setup, values, path, changes, ts).items()
    taken = (*arrays, *found.coords)
    arrays |= {f"{name}_derived" if name in taken else name: x for name, x in others}
    return found.labelled(arrays, setup)


def reproduction_number(record: Record, ts: Any, **options: Any) -> xr.DataArray:
    setup, found = record.setup, _simulate(record, ts, **options)
    draws, _, doubts = along(setup, found.values, found.path, found.changes, found.ts)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return found.labelled({"R": draws}, setup)["R"]


def reproduction_summary(record: Record, until: float) -> Reproduction:
    """The stored one if it serves. `until` is NaN for the end of the data."""
    if record.reproduction is not None and math.isnan(until):
        return record.reproduction
    setup = record.setup
    times = summary_times(setup)
    if not math.isnan(until):
        if not until > setup.origin:
            raise ValueError(f"R(t) must end after the origin, {setup.origin:g}.")
        times = np.union1d(times, np.hstack([*own_times(setup, until).values()]))
        times = np.r_[times[times < until], until]
    _, values, path, *_ = _simulate(record, times, draws=_SUMMARISED_DRAWS)
    return Reproduction.of(*along(setup, values, path, (), times), times)


def bands(record: Record, ts: Any, level: float, **options: Any) -> pd.DataFrame:
    shares, tables = tails(level), {}
    setup, (ts, values, path, _, rng, coords) = record.setup, _simulate(record, ts, **options)
    del coords["chain"], coords["draw"]
    for o in setup.observations:
        means = path.means[o.name]
        mean, new = (
            np.nanquantile(x, shares, axis=0)
            for x in (means, many_replicates(o, ts, means, values, rng))
        )
        columns = {"median": mean[1], "credible_low": mean[0], "credible_high": mean[2]}
        columns |= {"predictive_low": new[0], "predictive_high": new[2]}
        found = xr.Dataset({name: (("group", "time"), x) for name, x in columns.items()}, coords)
        tables[o.name] = _without_lone_group(found, setup).to_dataframe()
    table = pd.concat(tables, names=["column"]).reset_index()
    return table[[*table.columns.drop(list(columns)), *columns]]


def own_times(setup: Setup, until: float) -> dict[str, np.ndarray]:
    """For each column, times at its usual interval, from its first row until it covers `until`."""
    found = {}
    for o in setup.observations:
        first, last = o.times.min(), o.times.max()
        stride = o.interval if o.is_incidence else o.usual_lag
        before, after = (last - first) / stride + _ROUNDING, (until - last) / stride - _ROUNDING
        if before + after > _MOST_TIMES:
            raise ValueError(f"That is over {_MOST_TIMES} intervals of {o.name}. End it sooner.")
        found[o.name] = last + stride * np.arange(-math.floor(before), math.ceil(after) + 1)
    return found
