"""The figures of a report."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from fode_jax._support.names import as_label
from fode_jax._support.style import BLUE, COLOURS, GREY, ORANGE, panels

from .._density.parameters import Parameters
from .._evidence.diagnostics import autocorrelation, scalars

if TYPE_CHECKING:
    from .._result import Result

_MOST_PANELS = 18
_MOST_PAIRS = 10


def fit_and_forecast(result: "Result") -> Figure:
    fitted = result._tree["fitted"]

    def bands(name: str, group: int) -> Any:
        return [fitted[f"{name}_{kind}"].values[:, group] for kind in ("mean", "predicted")]

    return _data_with_bands(result, fitted["time"].values, bands, 0.9, [])


def forecast(result: "Result", table: pd.DataFrame, level: float, changes: list[float]) -> Figure:
    def bands(name: str, group: int) -> Any:
        rows = table[table["column"] == name]
        rows = rows[rows["group"] == result._setup.groups[group]] if "group" in rows else rows
        return [
            rows[[f"{kind}_low", "median", f"{kind}_high"]].to_numpy().T
            for kind in ("credible", "predictive")
        ]

    return _data_with_bands(result, table["time"].unique(), bands, level, changes)


def _data_with_bands(
    result: "Result",
    times: np.ndarray,
    bands: Callable[[str, int], Any],
    level: float,
    changes: list[float],
) -> Figure:
    setup = result._setup
    series = [(o, g) for o in setup.observations for g in np.unique(o.groups)][:_MOST_PANELS]
    figure, axes = panels(len(series), 1 if len(series) <= 3 else 2, height=2.3, top=0.6)
    for ax, (o, group) in zip(axes, series, strict=True):
        mean, new = bands(o.name, group)
        own, values = o.groups == group, o.values[o.groups == group]
        ax.fill_between(
            times, new[0], new[2], color=BLUE, alpha=0.15, lw=0, label=f"{level:.0%} of new data"
        )
        ax.fill_between(
            times, mean[0], mean[2], color=BLUE, alpha=0.35, lw=0, label=f"{level:.0%} of the curve"
        )
        ax.plot(times, mean[1], color=BLUE, label="median")
        ax.plot(
            o.times[own], values, "o", color="black", ms=3.5 if own.sum() < 80 else 2, label="data"
        )
        if times[-1] > setup.times[-1]:
            ax.axvline(setup.times[-1], color=GREY, ls=":", label="forecast begins")
        for i, time in enumerate(changes):
            ax.axvline(time, color=ORANGE, ls="--", label=None if i else "change")
        # Keep the data and the median in view, however wide the bands are.
        low, high = np.nanmin(np.r_[values, mean[1]]), np.nanmax(np.r_[values, mean[1]])
        if (
            o.noise == "lognormal"
            and low > 0
            and (o.values.max() > 30 * o.values.min() or result._kind == "prior")
        ):
            ax.set_yscale("log", nonpositive="mask")
            ax.minorticks_off()
            ax.set_ylim(*np.clip(ax.get_ylim(), low / 100, high * 100))
        else:
            reach = 2 * (high - low) or 1
            ax.set_ylim(*np.clip(ax.get_ylim(), low - reach, high + reach))
        name = f"{o.name}, {setup.groups[group]}" if setup.groups else o.name
        ax.set(xlabel=as_label(result._time_label), ylabel=as_label(name[:32]))
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    return figure


def _prior_draws(result: "Result") -> dict[str, np.ndarray]:
    setup, parameters = result._setup, Parameters(result._setup)
    z = parameters.sample(np.random.default_rng(0), 40_000)
    orders = dict.fromkeys(setup.operator.absent_orders, 1.0) | setup.fixed
    for site in parameters.sites[: len(setup.free)]:
        draw = site.prior.constrain(z[:, site.positions.start], np)[0]
        orders[site.quantity] = site.prior.value(draw, orders)
    return orders  # type: ignore[return-value]


def _density(
    ax: Any, result: "Result", name: str, draws: np.ndarray, priors: Mapping[str, np.ndarray]
) -> None:
    quantity = name.partition("[")[0]
    low, high = np.quantile(draws, [0.002, 0.998])
    if prior := result._setup.free.get(quantity):
        margin = (high - low) / 2
        limits = np.quantile(priors[quantity], [0, 1])
        grid = np.linspace(
            max(low - margin, min(limits[0], low)), min(high + margin, max(limits[1], high)), 100
        )
        if prior.is_plain:
            height = prior.law.pdf(grid)
        else:
            edges = np.quantile(priors[quantity], np.linspace(0, 1, 61))
            height = np.interp(
                grid, (edges[1:] + edges[:-1]) / 2, 1 / 60 / np.maximum(np.diff(edges), 1e-300)
            )
        ax.plot(grid, height, color=ORANGE, ls="--", label="prior")
    counts, edges = np.histogram(draws, 36, (low, high), density=True)
    ax.stairs(counts, edges, fill=True, color=BLUE, alpha=0.6, label=f"{result._kind} draws")
    ax.set(xlabel=as_label(name[:30]), yticks=[], ylim=(0, 1.15 * counts.max()))
    ax.spines["left"].set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(3))


def prior_and_posterior(result: "Result") -> Figure:
    draws, priors = _shown(result, _MOST_PANELS), _prior_draws(result)
    figure, axes = panels(len(draws), 3, height=1.5, top=0.4, left=0.25)
    for ax, (name, values) in zip(axes, draws.items(), strict=True):
        _density(ax, result, name, values.ravel(), priors)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="upper center", ncols=2, frameon=False)
    return figure


def order(result: "Result", names: list[str]) -> Figure:
    figure, axes = panels(len(names), min(len(names), 2), height=2, left=0.25)
    priors = _prior_draws(result)
    for ax, name in zip(axes, names, strict=True):
        _density(ax, result, name, result._draws[name].values.ravel(), priors)
        ax.axvline(1, color="black", ls=":", label="ordinary model")
        ax.xaxis.set_major_locator(MaxNLocator(6))
    axes[0].legend(frameon=False, fontsize=9)
    return figure


def _shown(result: "Result", most: int) -> dict[str, np.ndarray]:
    """Shared quantities first, then those of single groups."""
    everything = scalars(result._draws)
    return {name: everything[name] for name in sorted(everything, key=lambda n: "[" in n)[:most]}


def _short(name: str) -> str:
    """Both ends of a long name, which has its group at the end."""
    return as_label(name if len(name) <= 15 else f"{name[:8]}…{name[-6:]}")


def _to_unit(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.001, 0.999])
    return np.clip((values - low) / ((high - low) or 1), 0, 1)


def pairs(result: "Result") -> Figure:
    """All panels share one axes, which draws many times faster than a grid of them."""
    draws = {name: values.ravel() for name, values in _shown(result, _MOST_PAIRS).items()}
    names, count = [_short(name) for name in draws], len(draws)
    figure, (ax,) = panels(1, 1, height=6.6, left=1.35, bottom=1.15)
    scaled = [0.06 + 0.88 * _to_unit(x)[:: max(len(x) // 500, 1)] for x in draws.values()]
    correlations = np.atleast_2d(np.corrcoef(stats.rankdata(list(draws.values()), axis=1)))
    cells = [(i, j) for i in range(count) for j in range(i)]
    x, y = (np.concatenate([[], *parts]) for parts in (
        [j + scaled[j] for i, j in cells], [count - 1 - i + scaled[i] for i, j in cells]
    ))  # fmt: skip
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


def traces(result: "Result") -> Figure:
    draws = _shown(result, _MOST_PANELS)
    figure, (ax,) = panels(1, 1, height=0.8 + 0.45 * len(draws), left=1.35, top=0.4)
    for row, values in enumerate(reversed(draws.values())):
        stride = max(values.shape[1] // 500, 1)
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


def residuals(result: "Result") -> Figure:
    setup = result._setup
    observations = setup.observations[: _MOST_PANELS // 2]
    figure, axes = panels(2 * len(observations), 2, height=1.9)
    for o, left, right in zip(observations, axes[::2], axes[1::2], strict=True):
        errors = o.residuals(result._tree["fitted"][f"{o.name}_median"].values)
        for group in np.unique(o.groups):
            own = o.groups == group
            left.plot(
                o.times[own], errors[own], "o-", ms=3, lw=0.6, color=COLOURS[group % len(COLOURS)]
            )
        left.axhline(0, color=GREY, lw=0.8)
        scale = "log " if o.noise == "lognormal" else "root " if o.is_count else ""
        left.set(
            xlabel=as_label(result._time_label),
            ylabel=as_label(f"{scale}{o.name[:16]}: residual"),
        )
        lags = np.arange(1, min(max(np.bincount(o.groups).max() // 3, 1), 20) + 1)
        right.axhspan(*(np.array([-2, 2]) / math.sqrt(len(errors))), color=GREY, alpha=0.2, lw=0)
        right.bar(lags, [autocorrelation(errors, o.groups, lag) for lag in lags], 0.5, color=BLUE)
        right.set(
            xlabel="observations apart", ylabel="autocorrelation", ylim=(-1, 1), yticks=[-1, 0, 1]
        )
        for ax in (left, right):
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=ax is right, steps=[1, 2, 5, 10]))
    return figure


def ranks(table: pd.DataFrame, most: int) -> Figure:
    """Histograms of ranks from 0 to `most`, over the band that 99% of uniform bars fall in."""
    figure, axes = panels(table.shape[1], 3, height=1.7)
    low, high = stats.binom.ppf([0.005, 0.995], len(table), 0.1)
    for ax, name in zip(axes, table, strict=True):
        ax.axhspan(low, high, color=GREY, alpha=0.25, lw=0)
        ax.hist(
            table[name],
            np.linspace(-0.5, most + 0.5, 11).tolist(),
            color=BLUE,
            alpha=0.8,
            rwidth=0.9,
        )
        ax.set(xlabel=as_label(f"rank of {name[:20]}"), ylabel="count")
    return figure
