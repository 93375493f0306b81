"""Redraw the numerical study of each published model, from its equations."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from . import models, plots
from ._analysis.basins import basins
from ._analysis.continuation import continuation
from ._analysis.diagrams import bifurcation_diagram
from ._analysis.maps import stability_map
from ._analysis.survey import equilibria
from ._derivatives import Caputo, Conformable, Derivative
from ._support.style import grid
from .models._model import Model

Figures = Iterator[tuple[str, Figure]]
# A label, a derivative, and keywords of `simulate`.
Run = tuple[str, Derivative, dict[str, Any]]


def _orders(scenario: str, *orders: float) -> list[Run]:
    return [(f"q = {q:g}", Caputo(q), {"scenario": scenario}) for q in orders]


def _overlay(model: Model, horizon: float, columns: dict[str, list[Run]]) -> Figure:
    """A row for each state and a titled column for each set of runs."""
    figure, axes = grid(len(model.states), len(columns))
    ts = np.linspace(0, horizon, 1501)
    for (title, runs), column in zip(columns.items(), axes.T, strict=True):
        for label, derivative, options in runs:
            sol = model.simulate(derivative, ts, **options)
            for state, ax in zip(model.states, column, strict=True):
                plots.time_series(sol, model.states, only=state, label=label, ax=ax)
        for ax in column:
            ax.get_legend().remove()
        column[0].legend(
            title=title,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=2,
            frameon=False,
            fontsize=9,
        )
    return figure


def _salton_sea(model: Model) -> Figures:
    for scenario in ("bistable", "coexistence", "strong_predation"):
        kinds = {"Caputo": Caputo, "Khalil": Conformable}
        columns = {
            name: [(f"q = {q}", kind(q), {"scenario": scenario}) for q in (0.9, 0.8, 0.7)]
            for name, kind in kinds.items()
        }
        yield scenario, _overlay(model, 200, columns | {"ordinary": _orders(scenario, 1)})
    figure, axes = grid(2, 2, width=5.6, height=3.2)
    ts = np.r_[0, np.geomspace(0.01, 2000, 4000)]
    starts = {"S": np.linspace(0.5, 25, 24), "Y": np.linspace(1, 90, 24)}
    for q, (portrait, basin) in zip((1.0, 0.9), axes, strict=True):
        for scenario in ("bistable", "bistable_disease_free"):
            label = "from " + ", ".join(f"{x:g}" for x in model.scenarios[scenario].y0)
            sol = model.simulate(Caputo(q), ts, scenario=scenario)
            plots.phase_portrait(sol, model.states, x="S", y="Y", label=label, ax=portrait)
        stable = [e.y[::2] for e in equilibria(model, scenario="bistable") if e.critical_order > 1]
        portrait.plot(*np.transpose(stable), "k*", ms=10)
        portrait.set_title(f"Caputo q = {q:g}; stars are the attractors")
        found = basins(
            model, Caputo(q), starts, 20_000, scenario="bistable_disease_free", rtol=1e-5
        )
        plots.basins(found, ax=basin).set_title("basins, from I = 1.35")
    yield "bistability", figure


def _branches_and_map(
    model: Model, scenario: str, q: float, parameter: str, bounds: tuple[float, float]
) -> Figure:
    figure, ((left, right),) = grid(1, 2, width=6, height=3.6)
    values, state = np.linspace(*bounds, 81), model.states[0]
    diagram = bifurcation_diagram(
        model, Caputo(q), parameter, values, 2000, scenario=scenario, rtol=1e-5
    )
    plots.bifurcation_diagram(diagram, state, ax=left)
    plots.branches(
        continuation(model, Caputo(q), parameter, bounds, scenario=scenario), state, ax=left
    )
    left.set_title(f"Caputo q = {q:g}")
    orders = Caputo(np.linspace(0.7, 1, 61))
    plots.stability_map(
        stability_map(model, orders, parameter, values, scenario=scenario), ax=right
    )
    return figure


def _infected_prey_holling(model: Model) -> Figures:
    columns = {
        "set 1": _orders("set1", 1, 0.94),
        "set 2": _orders("set2", 1, 0.92, 0.84, 0.76, 0.64),
    }
    yield (
        "orders",
        _overlay(model, 600, columns | {"set 2, alpha = 0.41": _orders("set2_alpha041", 0.92)}),
    )
    yield "hopf", _branches_and_map(model, "set2", 0.92, "alpha", (0.1, 0.5))


def _infected_predator(model: Model) -> Figures:
    names = ("e1_stable", "e2_stable", "e3_stable", "e4_order_hopf")
    yield "attractors", _overlay(model, 400, {name: _orders(name, 1, 0.9) for name in names})
    yield "harvest", _branches_and_map(model, "e4_stable", 1.0, "H", (0.01, 0.5))


def _varied(scenario: str, q: float, parameter: str, *values: float) -> list[Run]:
    return [
        (f"{parameter} = {x:g}", Caputo(q), {"scenario": scenario, "params": {parameter: x}})
        for x in values
    ]


def _infected_prey_linear(model: Model) -> Figures:
    columns = {
        "baseline": _orders("baseline", 1, 0.75, 0.2, 0.1),
        "q = 0.9, by transmission": _varied("baseline", 0.9, "gamma", 0.5, 0.6, 0.91),
        "q = 0.9, by competition": _varied("baseline", 0.9, "beta", 0.1, 0.2, 0.4, 0.8),
    }
    yield "runs", _overlay(model, 100, columns)


def _shared_resource(model: Model) -> Figures:
    columns = {
        "a = 0.5": _orders("fig2_a05", 0.4, 0.7, 0.9),
        "q = 0.5, by claim": _varied("fig2_a05", 0.5, "a", 0.3, 0.4, 0.5),
        "q = 0.5, by supply": _varied("fig3_f005", 0.5, "f", 0.05, 0.07, 0.09),
    }
    yield "runs", _overlay(model, 500, columns)


STUDIES: dict[str, Callable[[Model], Figures]] = {
    study.__name__.lstrip("_"): study
    for study in (
        _salton_sea,
        _infected_prey_holling,
        _infected_predator,
        _infected_prey_linear,
        _shared_resource,
    )
}


def redraw(name: str) -> dict[str, Figure]:
    return {f"{name}_{title}": figure for title, figure in STUDIES[name](models.get(name))}
