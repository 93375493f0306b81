"""Draw the figures of a report from plain arrays. Nothing here needs JAX."""

import datetime as dt
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fode_jax._support.style import BLUE, COLOURS, GREY, ORANGE, lettered, panels, show_dates
from fode_jax._support.typeset import typeset

# Points that are drawn of a pair or a trace. More would look the same.
_MOST_POINTS = 500
# A log scale that spans less has no two ticks.
_LOG_RANGE = 10


class Series(NamedTuple):
    """One column of one group, with its bands as low, median and high."""

    label: str
    times: Float[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]
    curve: Float[np.ndarray, "3 time"]
    other: Float[np.ndarray, "3 time"]  # new data, or a rival's curve
    prefers_log: bool
    sides: Float[np.ndarray, " row"]  # 1 where censored below a limit, and -1 above


class Course(NamedTuple):
    """A quantity over time, with a band as low, median and high for each of some models."""

    label: str
    bands: Mapping[str, Float[np.ndarray, "3 time"]]


class Timeline(NamedTuple):
    label: str
    times: Float[np.ndarray, " time"]  # of the bands
    last_observed: float
    changes: Sequence[float] = ()
    is_log: bool = False
    start: dt.datetime | None = None  # the date at time 0


class Marginal(NamedTuple):
    name: str
    edges: Float[np.ndarray, " bin+1"]
    heights: Float[np.ndarray, " bin"]
    prior: Float[np.ndarray, "2 point"] | None  # places and heights


class Residuals(NamedTuple):
    label: str
    times: Float[np.ndarray, " row"]
    groups: Int[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]
    autocorrelations: list[float]  # from lag 1


def data_with_bands(series: Sequence[Series], timeline: Timeline, level: float) -> Figure:
    def draw(ax: Axes, one: Series) -> None:
        for band, alpha, name in ((one.other, 0.15, "predictive"), (one.curve, 0.35, "credible")):
            label = f"{level:.0%} {name} band"
            ax.fill_between(timeline.times, *band[::2], color=BLUE, alpha=alpha, lw=0, label=label)
        ax.plot(timeline.times, one.curve[1], color=BLUE, label="median")

    return _over_the_data(series, timeline, draw, 3)


def two_fits(series: Sequence[Series], timeline: Timeline, labels: Sequence[str]) -> Figure:
    def draw(ax: Axes, one: Series) -> None:
        styles = zip((one.curve, one.other), labels, (BLUE, ORANGE), ("-", "--"), strict=True)
        for band, label, colour, dashes in styles:
            ax.fill_between(timeline.times, *band[::2], color=colour, alpha=0.22, lw=0)
            ax.plot(timeline.times, band[1], color=colour, ls=dashes, label=typeset(label))

    return _over_the_data(series, timeline, draw, 2)


def courses(shown: Sequence[Course], timeline: Timeline, threshold: float | None) -> Figure:
    figure, axes = panels(len(shown), 1 if len(shown) <= 3 else 2, height=2.3, top=0.35)
    times = timeline.times
    for ax, course in zip(axes, shown, strict=True):
        styles = zip(course.bands.items(), (BLUE, ORANGE), ("-", "--"), strict=False)
        for (label, band), colour, dashes in styles:
            ax.fill_between(times, *band[::2], color=colour, alpha=0.25, lw=0)
            ax.plot(times, band[1], color=colour, ls=dashes, label=label)
        if threshold is not None:
            ax.axhline(threshold, color="black", lw=0.8)
        if times[-1] > timeline.last_observed:
            ax.axvline(timeline.last_observed, color=GREY, ls=":", label="forecast begins")
            bands = np.array(list(course.bands.values()))
            keep_in_view(ax, bands[..., times <= timeline.last_observed])
        ax.set(xlabel=typeset(timeline.label), ylabel=typeset(course.label[:32]))
        show_dates(ax, timeline.start, 7 if len(shown) <= 3 else 4)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    return lettered(figure)


def _over_the_data(
    series: Sequence[Series], timeline: Timeline, draw: Callable[[Axes, Series], None], keys: int
) -> Figure:
    """With so many `keys` in a row of the legend."""
    figure, axes = panels(len(series), 1 if len(series) <= 3 else 2, height=2.3, top=0.6)
    for ax, one in zip(axes, series, strict=True):
        draw(ax, one)
        size = 3.5 if len(one.times) < 80 else 2
        seen = one.sides == 0
        ax.plot(one.times[seen], one.values[seen], "o", color="black", ms=size, label="data")
        for side, marker, label in ((1, "v", "below a limit"), (-1, "^", "above a limit")):
            if (beyond := one.sides == side).any():
                points = one.times[beyond], one.values[beyond]
                ax.plot(*points, marker, color="black", mfc="white", ms=size + 1.5, label=label)
        if timeline.times[-1] > timeline.last_observed:
            ax.axvline(timeline.last_observed, color=GREY, ls=":", label="forecast begins")
        for i, time in enumerate(timeline.changes):
            ax.axvline(time, color=ORANGE, ls="--", label=None if i else "change")
        _frame(ax, one, timeline)
        ax.set(xlabel=typeset(timeline.label), ylabel=typeset(one.label[:32]))
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        if timeline.is_log:
            ax.set_xscale("log")
        show_dates(ax, timeline.start, 7 if len(series) <= 3 else 4)
    handles = {
        key: x for ax in axes for x, key in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="upper center", ncols=keys, frameon=False)
    return lettered(figure)


def _frame(ax: Axes, series: Series, timeline: Timeline) -> None:
    """Keep the data and their median in view, however wide the bands or high the forecast."""
    shown = np.r_[series.values, series.curve[1, timeline.times <= timeline.last_observed]]
    low, high = np.nanmin(shown), np.nanmax(shown)
    if series.prefers_log and 0 < _LOG_RANGE * low < high:
        ax.set_yscale("log", nonpositive="mask")
        ax.minorticks_off()
        ax.set_ylim(*np.clip(ax.get_ylim(), low / 100, high * 100))
    else:
        keep_in_view(ax, shown)


def keep_in_view(ax: Axes, values: np.ndarray) -> None:
    """These values get at least a third of the axis, which goes little below 0 unless they do."""
    low, high = np.nanmin(values), np.nanmax(values)
    reach = high - low or 1
    lowest = low - reach if low < 0 else max(low - reach, -0.05 * high)
    ax.set_ylim(*np.clip(ax.get_ylim(), lowest, high + reach))


def _density(ax: Axes, marginal: Marginal, kind: str) -> None:
    if marginal.prior is not None:
        ax.plot(*marginal.prior, color=ORANGE, ls="--", label="prior")
    label = f"{kind} draws"
    ax.stairs(marginal.heights, marginal.edges, fill=True, color=BLUE, alpha=0.6, label=label)
    ax.set(xlabel=typeset(marginal.name[:30]), yticks=[], ylim=(0, 1.15 * marginal.heights.max()))
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(3))


def prior_and_posterior(marginals: Sequence[Marginal], kind: str) -> Figure:
    figure, axes = panels(len(marginals), 3, height=1.5, top=0.4, left=0.25)
    for ax, marginal in zip(axes, marginals, strict=True):
        _density(ax, marginal, kind)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper center", ncols=2, frameon=False)
    return lettered(figure)


def order(
    marginals: Sequence[Marginal], kind: str, profile: Float[np.ndarray, "2 point"] | None
) -> Figure:
    """The `profile` is of the first order."""
    figure, axes = panels(len(marginals), 2, height=2, left=0.25)
    for ax, marginal in zip(axes, marginals, strict=True):
        _density(ax, marginal, kind)
        ax.axvline(1, color="black", ls=":", label="ordinary model")
        ax.xaxis.set_major_locator(MaxNLocator(6))
    if profile is not None:
        axes[0].plot(*profile, color="black", lw=1, label="profile")
        axes[0].set_ylim(top=max(axes[0].get_ylim()[1], 1.05 * profile[1].max()))
    axes[0].legend(frameon=False, fontsize=9)
    return lettered(figure)


def _short(name: str) -> str:
    """Both ends of a long name, which has its group at the end."""
    return typeset(name if len(name) <= 17 else f"{name[:9]}…{name[-7:]}")


def _to_unit(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.001, 0.999])
    return np.clip((values - low) / ((high - low) or 1), 0, 1)


def pairs(
    draws: Mapping[str, Float[np.ndarray, " draw"]], correlations: Float[np.ndarray, "name name"]
) -> Figure:
    """All panels share one axes, which draws many times faster than a grid of them."""
    names, count = [_short(name) for name in draws], len(draws)
    figure, (ax,) = panels(1, 1, height=6.6, left=1.35, bottom=1.15)
    scaled = [0.06 + 0.88 * _to_unit(x)[:: max(len(x) // _MOST_POINTS, 1)] for x in draws.values()]
    cells = [(i, j) for i in range(count) for j in range(i)]
    x = np.ravel([j + scaled[j] for _, j in cells])
    y = np.ravel([count - 1 - i + scaled[i] for i, _ in cells])
    ax.plot(x, y, ".", ms=1.5, alpha=0.35, color=BLUE, mew=0, rasterized=True)
    for i, j in cells:
        weight = "bold" if abs(correlations[i, j]) > 0.7 else "normal"
        ax.text(
            i + 0.5,
            count - 0.5 - j,
            f"{correlations[i, j]:.2f}",
            ha="center",
            va="center",
            weight=weight,
        )
    for draw in (ax.hlines, ax.vlines):
        draw(range(count + 1), 0, count, color="0.85", lw=0.6)
    ax.set(xlim=(0, count), ylim=(0, count))
    ax.set_xticks(np.arange(count) + 0.5, names, rotation=45, ha="right")
    ax.set_yticks(np.arange(count) + 0.5, names[::-1])
    return figure


def traces(draws: dict[str, Float[np.ndarray, "chain draw"]]) -> Figure:
    figure, (ax,) = panels(1, 1, height=0.8 + 0.45 * len(draws), left=1.35, top=0.4)
    for row, values in enumerate(reversed(draws.values())):
        stride = max(values.shape[1] // _MOST_POINTS, 1)
        for chain, path in enumerate(_to_unit(values)):
            label = f"chain {chain}" if row == 0 and chain < 6 else None
            colour = COLOURS[chain % len(COLOURS)]
            ax.plot(
                range(0, len(path), stride),
                row + 0.85 * path[::stride],
                lw=0.4,
                color=colour,
                label=label,
            )
    ax.set_yticks(np.arange(len(draws)) + 0.42, [_short(name) for name in reversed(draws)])
    ax.set(xlabel="draw", ylim=(-0.1, len(draws)))
    for line in figure.legend(loc="upper center", ncols=6, frameon=False).get_lines():
        line.set_linewidth(2)
    return figure


def residuals(columns: Sequence[Residuals], time_label: str, start: dt.datetime | None) -> Figure:
    figure, axes = panels(2 * len(columns), 2, height=1.9)
    for column, left, right in zip(columns, axes[::2], axes[1::2], strict=True):
        for group in np.unique(column.groups):
            own, colour = column.groups == group, COLOURS[group % len(COLOURS)]
            left.plot(column.times[own], column.values[own], "o-", ms=3, lw=0.6, color=colour)
        left.axhline(0, color=GREY, lw=0.8)
        left.set(xlabel=typeset(time_label), ylabel=typeset(f"{column.label}: residual"))
        by_chance = 2 / math.sqrt(len(column.values))
        right.axhspan(-by_chance, by_chance, color=GREY, alpha=0.2, lw=0)
        lags = 1 + np.arange(len(column.autocorrelations))
        right.bar(lags, column.autocorrelations, 0.5, color=BLUE)
        right.set(
            xlabel="observations apart", ylabel="autocorrelation", ylim=(-1, 1), yticks=[-1, 0, 1]
        )
        for ax in (left, right):
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=ax is right, steps=[1, 2, 5, 10]))
        show_dates(left, start, 4)
    return lettered(figure)


def ranks(
    by_name: Mapping[str, Int[np.ndarray, " replication"]], most: int, band: Sequence[float]
) -> Figure:
    """Histograms of ranks from 0 to `most`, in ten bars, over their expected `band`."""
    figure, axes = panels(len(by_name), 3, height=1.7)
    edges = np.linspace(-0.5, most + 0.5, 11).tolist()
    for ax, (name, values) in zip(axes, by_name.items(), strict=True):
        ax.axhspan(band[0], band[1], color=GREY, alpha=0.25, lw=0)
        ax.hist(values, edges, color=BLUE, alpha=0.8, rwidth=0.9)
        ax.set(xlabel=typeset(f"rank of {name[:20]}"), ylabel="count")
    return lettered(figure)
