"""Map which equilibria are stable over a grid of two inputs."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from ..._derivatives import Derivative
from ..._support.names import require_known
from ..._support.precision import in_float64
from ...models._binding import checked_params, needs_order
from ...models._model import Model
from ..equilibria.equilibrium import Equilibrium, numbered, titled
from ..equilibria.stability import STABLE
from ..equilibria.survey import Scope, bound_at_rest, listed, survey_under
from .refinement import refined

# In between, a cell starts from the equilibria of its neighbours.
_FULL_SEARCH_EVERY = 16


class _Cell(NamedTuple):
    point: np.ndarray
    attractors: list[Equilibrium]


def _numbers(places: np.ndarray, attractors: list[list[Equilibrium]]) -> list[list[int]]:
    """Tell apart the attractors of one face, by their likeness to those where all exist."""
    most = max(map(len, attractors))
    if most < 2:
        return [[1] * len(own) for own in attractors]
    full = [cell for cell, own in enumerate(attractors) if len(own) == most]
    usual, numbers = np.array([at.number for at in attractors[full[0]]]), []
    for own, nearest in zip(attractors, KDTree(places[full]).query(places)[1], strict=True):
        theirs = np.array([at.y for at in attractors[full[nearest]]])
        ours = np.reshape([at.y for at in own], (-1, 1, theirs.shape[1]))
        gaps = np.abs(ours - theirs) / (np.abs(ours) + np.abs(theirs) + 1e-300)
        numbers.append(usual[linear_sum_assignment(gaps.sum(axis=-1))[1]].tolist())
    return numbers


def _merge_beyond_a_cusp(numbers: list[list[int]], sources: np.ndarray) -> list[list[int]]:
    """Where one attractor turns smoothly into another, a border would pass for a bifurcation."""
    alone = np.array([own[0] if len(own) == 1 else 0 for own in numbers])[sources]
    neighbours = (alone[1:], alone[:-1]), (alone[:, 1:], alone[:, :-1])
    if any(np.any((a != b) & (a > 0) & (b > 0)) for a, b in neighbours):
        first = min(number for own in numbers for number in own)
        return [[first] if len(own) == 1 else own for own in numbers]
    return numbers


def _by_label(cells: list[_Cell], names: list[str], sources: np.ndarray) -> dict[str, np.ndarray]:
    """For each kind of equilibrium, where on the grid it is stable."""
    places = np.array([cell.point for cell in cells])
    places = places / np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1)
    stable = {}
    for name in names:
        own = [[at for at in cell.attractors if at.name == name] for cell in cells]
        numbers = _merge_beyond_a_cusp(_numbers(places, own), sources)
        for number in sorted({number for row in numbers for number in row}) or [1]:
            stable[numbered(name, number)] = np.array([number in row for row in numbers])[sources]
    return stable


@in_float64
def stability_map(
    model: Model,
    derivative: Derivative,
    parameter: str,
    values: Any,
    params: Mapping[str, float] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
    scaling: str = "none",
    against: tuple[str, Any] | None = None,
    refine: int = 0,
    population: float | None = None,
    negative: bool | None = None,
) -> xr.DataArray:
    """Map where each kind of equilibrium is stable, over a parameter and the order.

    Args:
        model: The model.
        derivative: It holds a vector of orders, as for a batch: `Caputo(np.linspace(0.5, 1, 51))`.
        parameter: The name of the one to vary.
        values: Its values.
        params: The value of each parameter. These override those of the `scenario`.
        y0: A start. The search also looks where it leads, and keeps the totals that it has.
        scenario: The name of one of the model's sets of parameters and start.
        scaling: "none", or whether the "rates" or "all" the parameters are raised to the power q.
        against: A second parameter and its values, in place of the orders.
        refine: How many times to halve the spacing of the grid, along the edges of its regions.
        population: The size of the total that the equations conserve, in place of a start.
        negative: Whether to search below zero. By default, if the equations lead there.

    Returns:
        True or false, by equilibrium and by the two axes.

    Raises:
        ValueError: If a name or a value is wrong, or the model depends on time.
    """
    second, levels = against or ("order", derivative.q)
    varied = [parameter, second] if against else [parameter]
    model, params, y0 = bound_at_rest(model, params, y0, scenario, varied)
    require_known("parameter", varied, model.parameters)
    if against and second == parameter:
        raise ValueError(f"The map needs two different parameters, not {parameter} twice.")
    scope, names = Scope(y0, population, negative, scenario), dict[str, None]()
    cells: list[_Cell] = []
    kinds: dict[tuple, int] = {}

    surveyed: dict[tuple[float, float], list[Equilibrium]] = {}
    spans = np.array([np.ptp(values) or 1, np.ptp(levels) or 1])

    def find(value: float, level: float) -> list[Equilibrium]:
        if (value, level) not in surveyed:
            changes = dict(zip(varied, (value, level), strict=False))
            at, places = checked_params(model, {**(params or {}), **changes}, scenario), [*surveyed]
            own = scope
            if len(places) % _FULL_SEARCH_EVERY:
                gaps = np.linalg.norm((np.array(places) - (value, level)) / spans, axis=1)
                nearby = [e.y for i in np.argsort(gaps)[:3] for e in surveyed[places[i]]]
                own = dataclasses.replace(scope, nearby=nearby)
            surveyed[value, level] = listed(survey_under(model, under(level), at, scaling, own))
        return surveyed[value, level]

    def under(level: float) -> Derivative:
        return derivative if against else derivative.with_order(level)

    def classify(points: np.ndarray) -> np.ndarray:
        codes = []
        for value, level in points.tolist():
            moves = against or needs_order(model, scaling, params)
            found, own = find(value, level if moves else 1.0), under(level)
            names.update(dict.fromkeys(at.name for at in found))
            attractors = [at for at in found if at.stability(own) == STABLE]
            cells.append(_Cell(np.array([value, level]), attractors))
            codes.append(kinds.setdefault(tuple(at.name for at in attractors), len(kinds)))
        return np.array(codes)

    grid = refined([np.ravel(x).astype(float) for x in (values, levels)], refine, classify)
    stable = _by_label(cells, list(names), grid.sources)
    cube = np.array(list(stable.values()), bool)
    coords = {"equilibrium": list(stable), parameter: grid.axes[0], second: grid.axes[1]}
    found = xr.DataArray(cube.reshape(-1, *grid.codes.shape), coords, list(coords), name="stable")
    titles = [titled(model.equilibrium_names, label) for label in stable]
    return found.assign_coords(title=("equilibrium", titles))
