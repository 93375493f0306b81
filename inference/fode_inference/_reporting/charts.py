"""Choose what each figure shows. A chart is a function of `figures` with its plain arguments."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import interpolate, stats

from .._checks.model_checks import autocorrelation
from .._checks.replication import RANKED_DRAWS
from .._density.posterior import Posterior
from .._evidence.memory.two_fits import has_log_time
from .._results.record import Record
from .._results.reproduction import Reproduction
from .._sampling.summary import BAND_LEVELS, Scalars
from .._study.observations.observation import Observation
from .._study.setup import Setup
from . import figures
from .painting import Chart

_MOST_PANELS = 18
_MOST_PAIRS = 10
_MOST_ORDERS = 8
_MOST_LAGS = 20
_PRIOR_DRAWS = 20_000
# Data that span more than this ratio go on a log scale.
_WIDE_RANGE = 30


def of_report(record: Record) -> dict[str, Chart]:
    priors = _prior_draws(record.setup)

    def marginals(numbers: Scalars) -> list[figures.Marginal]:
        return [_marginal(record.setup, name, x.ravel(), priors) for name, x in numbers.items()]

    shown = _shown(record, _MOST_PANELS)
    charts: dict[str, Chart] = {
        "priors": partial(figures.prior_and_posterior, marginals(shown), record.kind),
        "fit": fit(record),
    }
    if names := record.setup.free_orders[:_MOST_ORDERS]:
        orders = marginals({name: record.quantities[name] for name in names})
        charts["order"] = partial(figures.order, orders, record.kind, _profile(record))
    if record.reproductions:
        charts["reproduction_number"] = reproduction(record.reproductions)
    if record.setup.time_varying:
        charts["time_varying"] = _time_varying(record)
    if (chart := rivals(record)) is not None:
        charts["rivals"] = chart
    if record.facts.method != "prior":
        charts |= {"pairs": _pairs(record), "residuals": _residuals(record)}
    if record.facts.method == "nuts":
        charts["traces"] = partial(
            figures.traces, {record.setup.label(n): x for n, x in shown.items()}
        )
    return charts


def fit(record: Record) -> Chart:
    def bands(column: str, group: int) -> list[np.ndarray]:
        return [record.band(column, "mean")[:, group], record.band(column, "predicted")[:, group]]

    return _with_bands(record, record.band_times, bands, BAND_LEVELS[-1] - BAND_LEVELS[0], [])


def _courses(
    record: Record, times: np.ndarray, bands: Mapping[str, Mapping[str, np.ndarray]]
) -> tuple[list[figures.Course], figures.Timeline]:
    """From each quantity's `bands` under each model. Groups that are alike share a panel."""
    setup, shown = record.setup, []
    for name, own in bands.items():
        are_alike = all(np.all(band == band[:, :1]) for band in own.values())
        labels = [name] if are_alike else [f"{name}, {group}" for group in setup.groups]
        shown += [
            figures.Course(label, {model: band[:, i] for model, band in own.items()})
            for i, label in enumerate(labels)
        ]
    timeline = figures.Timeline(record.time_label, times, setup.times[-1], start=setup.table.start)
    return shown[:_MOST_PANELS], timeline


def reproduction(found: Sequence[tuple[Record, Reproduction]]) -> Chart:
    bands = {f"{record.setup.operator.name}: median and 90%": own.band for record, own in found}
    return partial(figures.courses, *_courses(found[0][0], found[0][1].times, {"R(t)": bands}), 1)


def _time_varying(record: Record) -> Chart:
    bands = {n: {"median and 90%": record.curve_band(n)} for n in record.setup.time_varying}
    return partial(figures.courses, *_courses(record, record.band_times, bands), None)


def rivals(record: Record) -> Chart | None:
    if (fits := record.two_fits) is None:
        return None

    def bands(column: str, group: int) -> list[np.ndarray]:
        return list(fits.bands[column][:, :, group])

    timeline = figures.Timeline(
        record.time_label,
        fits.times,
        record.setup.times[-1],
        is_log=has_log_time(record.setup) and not record.setup.table.start,
        start=record.setup.table.start,
    )
    labels = f"with memory: {fits.names[0]}", f"without: {fits.names[1][:40]}"
    return partial(figures.two_fits, _series(record, bands, 1), timeline, labels)


def forecast(record: Record, table: pd.DataFrame, level: float, changes: Sequence[float]) -> Chart:
    def bands(column: str, group: int) -> list[np.ndarray]:
        rows = table[table["column"] == column]
        if "group" in rows:
            rows = rows[rows["group"] == record.setup.groups[group]]
        # Columns may have intervals of their own.
        return [
            np.array([np.interp(times, rows["time"], rows[x]) for x in (low, "median", high)])
            for low, high in ((f"{x}_low", f"{x}_high") for x in ("credible", "predictive"))
        ]

    times = np.unique(table["time"])
    return _with_bands(record, times, bands, level, changes)


def _with_bands(
    record: Record,
    times: np.ndarray,
    bands: Callable[[str, int], list[np.ndarray]],
    level: float,
    changes: Sequence[float],
) -> Chart:
    timeline = figures.Timeline(
        record.time_label, times, record.setup.times[-1], changes, start=record.setup.table.start
    )
    return partial(figures.data_with_bands, _series(record, bands), timeline, level)


def _series(
    record: Record, bands: Callable[[str, int], list[np.ndarray]], log_beyond: float = _WIDE_RANGE
) -> list[figures.Series]:
    setup = record.setup

    def series(o: Observation, group: int) -> figures.Series:
        own, (curve, other) = o.groups == group, bands(o.name, group)
        label = f"{o.name}, {setup.groups[group]}" if setup.groups else o.name
        if o.trials is not None:
            label = f"share of {label}"
        wide = o.values.max() > log_beyond * o.values.min() or record.kind == "prior"
        prefers_log, values = o.noise == "lognormal" and wide, o.values[own]
        if o.since is not None and np.ptp(lengths := (o.times - o.since)[own]) > o.interval / 2:
            # The curve is for the usual interval.
            label, values = f"{label}, for its usual interval", values * o.interval / lengths
        return figures.Series(label, o.times[own], values, curve, other, prefers_log, o.sides[own])

    shown = [(o, group) for o in setup.observations for group in np.unique(o.groups)]
    return [series(*pair) for pair in shown[:_MOST_PANELS]]


def _shown(record: Record, most: int) -> Scalars:
    """Shared quantities first, then those of single groups."""
    axes = record.setup.axes
    numbers = {
        name: x for name, x in record.numbers.items() if record.setup.quantity(name) not in axes
    }
    return {name: numbers[name] for name in sorted(numbers, key=lambda name: "[" in name)[:most]}


def _prior_draws(setup: Setup) -> dict[str, np.ndarray]:
    posterior = Posterior(setup)
    found = posterior.quantities(posterior.prior_draws(np.random.default_rng(0), _PRIOR_DRAWS))
    return {name: x.reshape(len(x), -1)[:, 0] for name, x in found.items()}


def _marginal(
    setup: Setup, name: str, draws: np.ndarray, priors: Mapping[str, np.ndarray]
) -> figures.Marginal:
    low, high = np.quantile(draws, [0.002, 0.998])
    heights, edges = np.histogram(draws, 36, (low, high), density=True)
    quantity, label = setup.quantity(name), setup.label(name)
    if quantity.endswith("_by_group"):
        return figures.Marginal(label, edges, heights, None)
    margin, sample = (high - low) / 2, priors[quantity]
    first = max(low - margin, min(sample.min(), low))
    last = min(high + margin, max(sample.max(), high))
    grid = np.linspace(first, last, 100)
    if (prior := setup.free.get(quantity)) and prior.is_plain and not setup.ordering:
        curve = prior.law.pdf(grid)
    else:
        # A histogram whose bars hold equal shares of the prior's draws.
        marks = np.quantile(sample, np.linspace(0, 1, 61))
        bars = 1 / 60 / np.maximum(np.diff(marks), 1e-300)
        curve = np.interp(grid, (marks[1:] + marks[:-1]) / 2, bars)
    return figures.Marginal(label, edges, heights, np.array([grid, curve]))


def _profile(record: Record) -> np.ndarray | None:
    """Places and heights of the first order's density, from the walk along its ridge."""
    if (profile := record.profile) is None:
        return None
    grid = np.linspace(profile[0, 0], profile[0, -1], 400)
    heights = np.exp(interpolate.PchipInterpolator(*profile)(grid))
    return np.array([grid, heights / np.trapezoid(heights, grid)])[:, heights > 1e-3]


def _pairs(record: Record) -> Chart:
    draws = {record.setup.label(name): x.ravel() for name, x in _shown(record, _MOST_PAIRS).items()}
    correlations = np.atleast_2d(np.corrcoef(stats.rankdata(list(draws.values()), axis=1)))
    return partial(figures.pairs, draws, correlations)


def _residuals(record: Record) -> Chart:
    columns = []
    for o in record.setup.observations[: _MOST_PANELS // 2]:
        values, label = o.residuals(record.median_fit(o.name)), o.name[:16]
        if o.noise == "lognormal":
            label = f"log {label}"
        elif o.is_discrete:
            label = f"root {label}"
        longest = np.clip(np.bincount(o.groups).max() // 3, 1, _MOST_LAGS)
        by_lag = [autocorrelation(values, o.groups, lag) for lag in range(1, longest + 1)]
        columns.append(figures.Residuals(label, o.times, o.groups, values, by_lag))
    return partial(figures.residuals, columns, record.time_label, record.setup.table.start)


def ranks(table: pd.DataFrame) -> Chart:
    """With the band that 99% of uniform bars fall in."""
    band = stats.binom.ppf([0.005, 0.995], len(table), 0.1)
    return partial(
        figures.ranks, {name: table[name].to_numpy() for name in table}, RANKED_DRAWS, band
    )
